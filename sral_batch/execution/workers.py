"""Map a function over a job's products with dask."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar
from uuid import uuid4

from sral_batch.errors import RunError
from sral_batch.fingerprint import code_digest

if TYPE_CHECKING:
    from distributed import Client


Item = TypeVar("Item")
Result = TypeVar("Result")

# Results are taken in waves of this many a worker, so that memory does not grow with the job.
WAVE, WAVE_OF_BATCHES = 16, 1
LARGEST_WAVE = 1024
WAVES_UNDER_WAY = 3
"""The next waves keep the workers busy while one waits for its last task."""
WORKER_WAIT_SECONDS = 600


@dataclass(frozen=True)
class Workers:
    """Local threads that each drive one reader process, or the workers of a dask.distributed cluster."""

    count: int = 1
    scheduler: str | None = None
    progress: Callable[[int], None] | None = None
    """Told how many more items are done."""

    @cached_property
    def _turns(self) -> threading.Semaphore:
        """Two maps may be under way at once, and share the cores."""
        return threading.Semaphore(self.count)

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Results in the order of the items, so that every way of running gives the same tables."""
        return self._map(function, items, WAVE, lambda _: 1)

    def map_batches(
        self, function: Callable[[Sequence[Item]], Result], batches: Sequence[Sequence[Item]]
    ) -> Iterator[Result]:
        return self._map(function, batches, WAVE_OF_BATCHES, len)

    def width(self) -> int:
        """How many tasks can run at once."""
        if self.scheduler is None:
            return self.count
        with self._dask() as pool:
            return pool.count()

    def _map(
        self, function: Callable[[Item], Result], items: Sequence[Item], a_worker: int, size: Callable[[Item], int]
    ) -> Iterator[Result]:
        if not items:
            return
        progress, turns = self.progress or (lambda _: None), self._turns

        def here(item: Item) -> Result:
            with turns:
                result = function(item)
            progress(size(item))
            return result

        def results(wave: Sequence[Item], future: Future[Sequence[Result]]) -> Sequence[Result]:
            done = future.result()
            if self.scheduler:  # A cluster's workers cannot reach the caller.
                progress(sum(map(size, wave)))
            return done

        with self._dask() as pool, ThreadPoolExecutor(WAVES_UNDER_WAY) as waiting:
            first, under_way = 0, deque[tuple[Sequence[Item], Future[Sequence[Result]]]]()
            while first < len(items) or under_way:
                if first < len(items) and len(under_way) < WAVES_UNDER_WAY:
                    wave = items[first : first + min(a_worker * pool.count(), LARGEST_WAVE)]
                    calls = [partial(function if self.scheduler else here, item) for item in wave]
                    under_way.append((wave, waiting.submit(pool.run, calls)))
                    first += len(wave)
                else:
                    yield from results(*under_way.popleft())

    @contextmanager
    def _dask(self) -> Iterator["_Threads | _Cluster"]:
        if self.scheduler is None:
            with ThreadPoolExecutor(self.count) as executor:
                yield _Threads(executor, self.count)
            return
        from distributed import Client

        try:
            client = Client(self.scheduler, set_as_default=False)
        except (OSError, ValueError) as error:
            raise RunError(f"cannot reach the dask scheduler {self.scheduler}: {error}") from None
        with client:
            cluster = _Cluster(client, self.scheduler)
            cluster.await_worker()
            yield cluster


def _compute(get: Callable[..., Any], calls: Sequence[Callable[[], Result]]) -> Sequence[Result]:
    # Bound in a call, an item is opaque to dask, which would search tuples for tasks.
    name = f"product-{uuid4().hex}"
    graph = {(name, index): (call,) for index, call in enumerate(calls)}
    results: Sequence[Result] = get(graph, list(graph))
    return results


@dataclass(frozen=True)
class _Threads:
    executor: ThreadPoolExecutor
    threads: int

    def count(self) -> int:
        return self.threads

    def run(self, calls: Sequence[Callable[[], Result]]) -> Sequence[Result]:
        from dask.threaded import get

        return _compute(partial(get, pool=self.executor), calls)


@dataclass(frozen=True)
class _Cluster:
    """Workers come and go, so each task checks for itself that its worker has our version."""

    client: "Client"
    address: str

    def count(self) -> int:
        return sum(self.client.nthreads().values()) or 1

    def await_worker(self) -> None:
        """An adaptive cluster starts a worker only for a task, so waiting for one without a task never ends."""
        probe = self.client.submit(_if_same_version(bool), key=f"probe-{uuid4().hex}", priority=1)
        while True:
            try:
                self._unwrapped(probe.result(timeout=WORKER_WAIT_SECONDS))
                return
            except TimeoutError:
                if not self.client.nthreads():  # Otherwise they are busy, and our turn will come.
                    raise RunError(
                        f"the dask scheduler {self.address} has no worker, after {WORKER_WAIT_SECONDS} seconds"
                    ) from None

    def run(self, calls: Sequence[Callable[[], Result]]) -> Sequence[Result]:
        answers = _compute(self.client.get, [_if_same_version(call) for call in calls])
        return [self._unwrapped(answer) for answer in answers]

    def _unwrapped(self, answer: list[Result]) -> Result:
        if not answer:
            raise RunError(f"a worker of {self.address} has another version of sral-batch, or none: install this one")
        return answer[0]


def _if_same_version(call: Callable[[], Result]) -> Callable[[], list[Result]]:
    """A task that gives `[call()]`, or `[]` on a worker with other code.

    It travels by value, with the call sealed inside, since other code may not even be able to unpickle it.
    """
    import cloudpickle

    digest, sealed = code_digest(), cloudpickle.dumps(call)

    def task() -> list[Any]:
        import pickle

        try:
            from sral_batch.fingerprint import code_digest
        except ImportError:
            return []
        return [pickle.loads(sealed)()] if code_digest() == digest else []

    return task
