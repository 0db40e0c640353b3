"""A job's downloads: threads that fetch ahead of its readers, within the connections of the whole run.

Only one job that downloads runs at a time, so it may use every connection. It reads what it fetched on its
own machine, also when the run has a dask cluster: no worker needs the credentials or the scratch.
"""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import TypeVar

from sral_batch.archive.remote.services import Services
from sral_batch.archive.remote.store import Parts
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Limits
from sral_batch.errors import RunError
from sral_batch.layout import bytes_file
from sral_batch.pipeline.stages.context import Context
from sral_batch.reading.level1 import AuditedProduct, NotOnDisk

Item = TypeVar("Item")
Result = TypeVar("Result")

SPARE_THREADS = 2
"""A reader's: one product being read and one waiting. Each thread holds one product in scratch."""
TELL_EVERY_S = 0.5


class Downloads:
    def __init__(self, context: Context, limits: Limits) -> None:
        self._context = context
        self._services = Services(limits, self._count)
        self._readers = threading.Semaphore(context.workers.count)
        self._threads = limits.access.max_connections + SPARE_THREADS * context.workers.count
        self._turn = threading.Lock()
        self._bytes, self._told = 0, 0.0

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Results in the order of the items. The first error ends every download."""

        def task(item: Item) -> Result:
            self._services.check()
            try:
                result = function(item)
            except Exception as error:
                self._services.stop(error)
                raise
            if self._context.workers.progress:
                self._context.workers.progress(1)
            return result

        with self._services, ThreadPoolExecutor(self._threads) as pool:
            try:
                yield from pool.map(task, items)
            finally:
                self._services.stop(RunError("the download was stopped"))
                self._tell()

    @contextmanager
    def reading(self, source: Source, parts: Parts = Parts.MEASUREMENT) -> Iterator[Source]:
        """A copy on disk, and the turn of a reader."""
        with self._services.local(source, parts) as local, self._readers:
            yield local

    @contextmanager
    def reader(self) -> Iterator[None]:
        with self._readers:
            yield

    def opening(self, audited: AuditedProduct, parts: Parts, work: Callable[[AuditedProduct], Result]) -> Result:
        """Do the work, and fetch the product only if the work comes to open it."""
        with suppress(NotOnDisk), self._readers:
            return work(audited)
        with self.reading(audited.source, parts) as local:
            return work(audited._replace(fetched=local))

    def _count(self, n_bytes: int) -> None:
        with self._turn:
            self._bytes += n_bytes
            if time.monotonic() - self._told >= TELL_EVERY_S:
                self._told = time.monotonic()
                self._tell()

    def _tell(self) -> None:
        with suppress(OSError):
            bytes_file(self._context.stage, self._context.key).write_text(str(self._bytes))
