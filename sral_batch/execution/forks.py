"""Share independent calls among forks of this process, for the steps that take a whole mission at once.

Those steps are Python on hundreds of megabytes of names and tables. Threads would wait for one another, and new
processes would have to be sent all of it. A fork has it already, and sends back only what its calls return.
"""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from multiprocessing.context import ForkProcess
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_CALLS = 256
"""A call's position is passed as one byte."""
MAX_PROCESSES = 8


def call_all(calls: Sequence[Callable[[], Result]], n_processes: int) -> list[Result]:
    """Make the calls on up to `n_processes` processes, and return their results in order.

    The first call is made in this process. Any other may be made in a fork, so it must leave its work in files or in a
    result that can be pickled. Calls that a fork did not finish are made again here, where they raise their errors.
    """
    n_forks = min(n_processes, len(calls), MAX_PROCESSES) - 1
    if n_forks < 1:
        return [call() for call in calls]
    waiting, filling = os.pipe()
    os.write(filling, bytes(range(1, len(calls))))
    os.close(filling)
    forks: list[tuple[ForkProcess, Connection]] = []
    try:
        with suppress(OSError):  # A machine that allows no more processes does the work in this one.
            forks.extend(_fork(calls, waiting) for _ in range(n_forks))
        results = {0: calls[0]()} | dict(_take_turns(calls, waiting))
        for _, pipe in forks:
            with suppress(EOFError, OSError):
                results |= pipe.recv()
    finally:
        os.close(waiting)
        for process, pipe in forks:
            pipe.close()
            process.kill()
            process.join(5)
    return [results[at] if at in results else call() for at, call in enumerate(calls)]


def map_all(function: Callable[[Item], Result], items: Sequence[Item], n_processes: int, least: int) -> list[Result]:
    """Apply a function to many items, as `call_all` would. A fork is worth its start only for `least` items or more."""
    size = max(least, math.ceil(len(items) / MAX_CALLS))

    def of_batch(first: int) -> list[Result]:
        return list(map(function, items[first : first + size]))

    batches = call_all([partial(of_batch, first) for first in range(0, len(items), size)], n_processes)
    return [result for batch in batches for result in batch]


def _take_turns(calls: Sequence[Callable[[], Result]], waiting: int) -> Iterator[tuple[int, Result]]:
    """Make the calls whose positions this process reads from the pipe `waiting`, until that is empty."""
    while position := os.read(waiting, 1):
        yield position[0], calls[position[0]]()


def _fork(calls: Sequence[Callable[[], Any]], waiting: int) -> tuple[ForkProcess, Connection]:
    """Start a fork that takes its turns. Returns it, and the pipe through which it sends its results."""
    ours, theirs = Pipe(duplex=False)

    def work() -> None:
        ours.close()
        with suppress(BaseException):  # `call_all` makes these calls again.
            theirs.send(dict(_take_turns(calls, waiting)))

    with theirs:
        process = ForkProcess(target=work, daemon=True)
        process.start()
    return process, ours
