"""A job's downloads: threads that fetch ahead of its readers, within the connections of the whole run.

Only one job that downloads runs at a time, so it may use every connection. It reads what it fetched on its
own machine, also when the run has a dask cluster: no worker needs the credentials or the scratch.
"""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from sral_batch.archive.remote.services import Services
from sral_batch.archive.remote.store import Parts
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Limits
from sral_batch.execution.workers import Workers
from sral_batch.layout import bytes_file
from sral_batch.pipeline.stages.context import Context
from sral_batch.reading.level1 import AuditedProduct, NotOnDisk

Item = TypeVar("Item")
Result = TypeVar("Result")

SPARE_THREADS = 2
"""Threads for each reader: one whose product is being read, and one that waits. Each holds a product in scratch."""
COUNT_EVERY_S = 0.5


class Downloads:
    """The threads and connections of a job that downloads."""

    def __init__(self, context: Context, limits: Limits) -> None:
        self._context = context
        self._services = Services(limits, self._count)
        self.readers = threading.Semaphore(context.workers.n_threads)
        """Held while a thread uses a reader process, so that there are no more of those than cores."""
        self._threads = limits.access.max_connections + SPARE_THREADS * context.workers.n_threads
        self._counting = threading.Lock()
        self._bytes, self._written_at = 0, 0.0

    def for_each(
        self, function: Callable[[Item], Result], items: Sequence[Item], consume: Callable[[Item, Result], None]
    ) -> None:
        """As `Workers.for_each`, on enough threads to fill the connections. The first error ends every download."""

        def stopping_on_error(step: Callable[..., Any], *arguments: Any) -> Any:
            self._services.check()
            try:
                return step(*arguments)
            except Exception as error:
                self._services.stop(error)
                raise

        with self._services:
            try:
                steps = partial(stopping_on_error, function), partial(stopping_on_error, consume)
                Workers(self._threads).for_each(steps[0], items, steps[1])
            finally:
                self._write_count()

    @contextmanager
    def reading(self, source: Source, parts: Parts = Parts.MEASUREMENT) -> Iterator[Source]:
        """Download a source if it is remote, wait for a free reader, and yield the copy on disk."""
        with self._services.local(source, parts) as local, self.readers:
            yield local

    def opening(self, audited: AuditedProduct, parts: Parts, work: Callable[[AuditedProduct], Result]) -> Result:
        """Call `work` on a product, and download the product only if the work comes to open it."""
        with suppress(NotOnDisk), self.readers:
            return work(audited)
        with self.reading(audited.source, parts) as local:
            return work(audited._replace(fetched=local))

    def _count(self, n_bytes: int) -> None:
        with self._counting:
            self._bytes += n_bytes
            if time.monotonic() - self._written_at >= COUNT_EVERY_S:
                self._written_at = time.monotonic()
                self._write_count()

    def _write_count(self) -> None:
        with suppress(OSError):
            bytes_file(self._context.stage, self._context.key).write_text(str(self._bytes))
