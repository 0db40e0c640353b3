"""Share out a job's work: as one dask graph on local threads or a dask.distributed cluster, or over a process pool."""

import math
import multiprocessing
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from sral_batch.errors import RunError
from sral_batch.fingerprint import code_digest

if TYPE_CHECKING:
    from distributed import Client


Item = TypeVar("Item")
Result = TypeVar("Result")

WORKER_WAIT_SECONDS = 600
MAX_TASKS = 400
"""More items than this share their tasks: the time to build a chain of delayed calls grows with its square."""
MAX_PROCESSES = 8


@dataclass(frozen=True)
class Workers:
    """Local threads that each drive one reader process, or the workers of a dask.distributed cluster."""

    n_threads: int = 1
    scheduler: str | None = None
    """The cluster's address. None for local threads."""

    def width(self) -> int:
        """The number of tasks that can run at once."""
        if self.scheduler is None:
            return self.n_threads
        with _connected(self.scheduler) as client:
            return sum(client.nthreads().values()) or 1

    def for_each(
        self, function: Callable[[Item], Result], items: Sequence[Item], consume: Callable[[Item, Result], None]
    ) -> None:
        """Call `function` on the items in parallel, and `consume` on each item and its result.

        `consume` runs in this process, one call at a time and in the order of the items, so that every way of running
        gives the same tables. A result is dropped once it is consumed, so memory does not grow with the job.
        """
        if not items:
            return
        if self.scheduler is None:
            _on_threads(self.n_threads, function, items, consume)
        else:
            _on_cluster(self.scheduler, function, items, consume)


def in_batches(items: Sequence[Item], threads: int, largest: int = 16) -> list[Sequence[Item]]:
    """Cut items into batches that shrink towards the end, so that the threads finish together."""
    batches, first = [], 0
    while first < len(items):
        size = min(max((len(items) - first) // (2 * threads), 1), largest)
        batches.append(items[first : first + size])
        first += size
    return batches


@contextmanager
def parallel_map(n_processes: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """Give the block a `map` that shares its calls among processes, for Python code that threads do not speed up.

    The processes are forks, so only a command or a job may ask for more than one, and no notebook. The function, its
    arguments and its results are pickled. Take the results within the block.
    """
    if n_processes < 2:
        yield map
        return
    pool = ProcessPoolExecutor(min(n_processes, MAX_PROCESSES), multiprocessing.get_context("fork"), _end_with_parent)
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)


def _end_with_parent() -> None:
    """Make a pool's process end if its parent is killed. It would otherwise wait for work for ever."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            signal.raise_signal(signal.SIGKILL)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides.
    threading.Thread(target=watch, daemon=True).start()


def _on_threads(
    n_threads: int, function: Callable[[Item], Result], items: Sequence[Item], consume: Callable[[Item, Result], None]
) -> None:
    """Compute a graph of tasks that work on the items, and of a chain of tasks that consume their results in turn."""
    from dask.delayed import delayed  # A tidy archive's plan imports this module, and needs no dask.

    per_task = math.ceil(len(items) / MAX_TASKS)

    # Items are passed by position, since dask would search their tuples and lists for tasks.
    def work(first: int) -> list[Result]:
        return [function(item) for item in items[first : first + per_task]]

    def consume_after(_: None, first: int, results: list[Result]) -> None:
        for at, result in enumerate(results, first):
            consume(items[at], result)

    chain: Any = None
    for first in range(0, len(items), per_task):
        chain = delayed(consume_after)(chain, first, delayed(work)(first))
    with ThreadPoolExecutor(n_threads) as threads:
        chain.compute(scheduler=threads, optimize_graph=False)


def _on_cluster(
    address: str, function: Callable[[Item], Result], items: Sequence[Item], consume: Callable[[Item, Result], None]
) -> None:
    """Submit a graph with a task for each item, and fetch the results in turn: `consume` writes this job's files."""
    from dask.delayed import delayed

    with _connected(address) as client:
        tasks = [delayed(_if_same_version(partial(function, item)))() for item in items]
        futures = deque(client.compute(tasks))
        for item in items:
            consume(item, _checked(futures.popleft().result(), address))


@contextmanager
def _connected(address: str) -> Iterator["Client"]:
    """A client of a cluster that has at least one worker."""
    from distributed import Client

    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(f"cannot reach the dask scheduler {address}: {error}") from None
    with client:
        # An adaptive cluster starts a worker only for a task, so waiting for one without a task would never end.
        probe = client.submit(_if_same_version(bool), pure=False, priority=1)
        while True:
            try:
                _checked(probe.result(timeout=WORKER_WAIT_SECONDS), address)
                break
            except TimeoutError:
                if not client.nthreads():  # Otherwise they are busy, and our turn will come.
                    raise RunError(
                        f"the dask scheduler {address} has no worker, after {WORKER_WAIT_SECONDS} seconds"
                    ) from None
        yield client


def _if_same_version(call: Callable[[], Result]) -> Callable[[], list[Result]]:
    """Wrap a call as a task that gives `[call()]`, or `[]` on a worker with another version of sral-batch.

    Workers come and go, so every task checks for itself. The call stays pickled until then, since other code may not
    even be able to unpickle it.
    """
    import cloudpickle

    digest, pickled = code_digest(), cloudpickle.dumps(call)

    def task() -> list[Any]:
        import pickle

        try:
            from sral_batch.fingerprint import code_digest
        except ImportError:
            return []
        return [pickle.loads(pickled)()] if code_digest() == digest else []

    return task


def _checked(answer: list[Result], address: str) -> Result:
    """The result of a task from `_if_same_version`."""
    if not answer:
        raise RunError(f"a worker of {address} has another version of sral-batch, or none: install this one")
    return answer[0]
