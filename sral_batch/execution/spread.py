"""Map a function over a shard's products with dask."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar
from uuid import uuid4

from sral_batch.errors import RunError
from sral_batch.fingerprint import code_digest

Item = TypeVar("Item")
Result = TypeVar("Result")

# Results are taken in waves of this many a worker, so that memory does not grow with the shard.
WAVE = 64
LARGEST_WAVE = 1024
WORKER_WAIT_SECONDS = 600


@dataclass(frozen=True)
class Workers:
    """Local threads that each drive one reader process, or the workers of a dask.distributed cluster."""

    count: int = 1
    scheduler: str | None = None
    progress: Callable[[int, int], None] | None = None

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Results in the order of the items, so that every way of running gives the same tables."""
        if not items:
            return
        with self._dask() as (get, count):
            wave, token = min(WAVE * count, LARGEST_WAVE), uuid4().hex
            for first in range(0, len(items), wave):
                # Bound in a partial, an item is opaque to dask, which would search tuples for tasks.
                graph = {
                    (f"product-{token}", index): (partial(function, item),)
                    for index, item in enumerate(items[first : first + wave], first)
                }
                yield from get(graph, list(graph))
                if self.progress:
                    self.progress(first + len(graph), len(items))

    @contextmanager
    def _dask(self) -> Iterator[tuple[Callable[..., Any], int]]:
        if self.scheduler is None:
            from dask.threaded import get

            with ThreadPoolExecutor(self.count) as pool:
                yield partial(get, pool=pool), self.count
            return
        from distributed import Client

        try:
            client = Client(self.scheduler, set_as_default=False)
        except (OSError, ValueError) as error:
            raise RunError(f"cannot reach the dask scheduler {self.scheduler}: {error}") from None
        with client:
            try:
                client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
            except TimeoutError:
                raise RunError(f"the dask scheduler {self.scheduler} has no worker") from None
            if any(digest != code_digest() for digest in client.run(code_digest).values()):
                raise RunError(f"a worker of {self.scheduler} has another version of sral-batch: install this one")
            yield client.get, sum(client.nthreads().values()) or 1
