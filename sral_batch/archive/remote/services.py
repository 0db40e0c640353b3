"""Folders for downloads. What a killed process left is removed by the next one that downloads."""

import fcntl
import os
import posixpath
import re
import shutil
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple, Self

from sral_batch.archive.discovery import Listing
from sral_batch.archive.names import folder_name
from sral_batch.archive.remote.download import Downloader, Refused, RetryPolicy
from sral_batch.archive.remote.store import ListingFilter, Parts, Store
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Limits
from sral_batch.config.spelling import checked_address
from sral_batch.errors import RunError, Unfetched, UsageError

PREFIX = "sral-batch-fetch-"
LOCK = "lock"
ABANDONED_S = 2 * 86400
"""For folders whose lock proves nothing: those of another host, or on a file system without locks."""


def _host() -> str:
    return re.sub(r"\W", "_", socket.gethostname(), flags=re.ASCII)


@contextmanager
def scratch_folder(scratch: str | None) -> Iterator[Path]:
    """A private folder, locked for as long as this process needs it."""
    try:
        # By its suffix, a walk through an archive passes over it.
        folder = Path(tempfile.mkdtemp(".tmp", f"{PREFIX}{_host()}-", scratch))
        lock = (folder / "new").open("wb")
    except OSError as error:
        place = scratch or tempfile.gettempdir()
        raise RunError(f"cannot download into the scratch folder {place}: {error.strerror}") from None
    try:
        with lock:
            # It gets its name once it is held, so that no sweep finds it free.
            with suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                (folder / "new").rename(folder / LOCK)
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def sweep(scratch: str | None) -> None:
    for folder in Path(scratch or tempfile.gettempdir()).glob(f"{PREFIX}*"):
        with suppress(OSError):
            status = folder.lstat()
            if status.st_uid == os.getuid() and (time.time() - status.st_mtime > ABANDONED_S or _is_free(folder)):
                shutil.rmtree(folder)


def _is_free(folder: Path) -> bool:
    """Raises OSError if the lock is held, or missing."""
    if not folder.name.startswith(f"{PREFIX}{_host()}-"):
        return False
    with (folder / LOCK).open("r+b") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    return True


class StoreKind(NamedTuple):
    scheme: str
    client: str
    """The library that it needs, which is imported only when such an archive is named."""
    module: str
    store: str


STORE_KINDS = (
    StoreKind("s3://", "obstore", "sral_batch.archive.remote.s3", "S3"),
    StoreKind("eumetsat:", "eumdac", "sral_batch.archive.remote.datastore", "DataStore"),
)

# A service that is down must not cost every one of 200,000 products its full backoff.
FAILURES_BEFORE_HASTE = 8
FAILURES_BEFORE_GIVING_UP = 100


class Services:
    """Threads may share one. `count` is told of the bytes as they arrive."""

    def __init__(self, limits: Limits, count: Callable[[int], None] = lambda _: None) -> None:
        self._limits, self._count = limits, count
        self._connections = threading.BoundedSemaphore(limits.access.max_connections)
        self._stores: dict[StoreKind, Store] = {}
        self._failures: dict[Store, int] = {}
        self._lock = threading.Lock()
        self._ended: Exception | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(RunError("the download was stopped"))
        for store in self._stores.values():
            store.close()

    def stop(self, cause: Exception) -> None:
        """Make every fetch, running or yet to come, raise the first cause given."""
        with self._lock:
            self._ended = self._ended or cause
            for store in self._stores.values():
                store.downloader.patience.stop()

    def check(self) -> None:
        if self._ended:
            raise self._ended

    def store(self, address: str) -> Store:
        """Raises UsageError if its client or its credentials are missing."""
        kind = next(kind for kind in STORE_KINDS if address.startswith(kind.scheme))
        with self._lock:
            if kind not in self._stores:
                if find_spec(kind.client) is None:
                    raise UsageError(
                        f"{kind.scheme} archives need {kind.client}: install it with pip install 'sral-batch[remote]'"
                    )
                downloader = Downloader(self._limits, RetryPolicy(self._limits.access.max_retries), self._count)
                sweep(self._limits.scratch)
                self._stores[kind] = getattr(import_module(kind.module), kind.store)(downloader)
            return self._stores[kind]

    def listing(self, address: str, selection: ListingFilter) -> Listing:
        address = checked_address(address)
        try:
            return self.store(address).listing(address, selection)
        except Unfetched as error:
            raise RunError(f"the listing of {address} could not be completed: {error}") from None

    @contextmanager
    def local(self, source: Source, parts: Parts = Parts.MEASUREMENT) -> Iterator[Source]:
        """A copy on disk, which is the source itself unless that is remote."""
        if source.problem or not source.service:
            yield source
            return
        store = self.store(source.file)
        with scratch_folder(self._limits.scratch) as scratch:
            # The readers take a folder with a product's name as holding that product's files alone.
            name = folder_name(posixpath.basename(source.path))
            folder = scratch / (f"{name.product}.SEN3" if name else "files")
            folder.mkdir()
            with self._connections, self._watched(store):
                path = store.fetch(source, folder, parts)
            yield Source.of(str(path))

    @contextmanager
    def _watched(self, store: Store) -> Iterator[None]:
        self.check()
        failures = self._failures.get(store, 0)
        if failures >= FAILURES_BEFORE_GIVING_UP:
            raise Unfetched(f"not tried, since the {FAILURES_BEFORE_GIVING_UP} products before it could not be fetched")
        store.downloader.patience.max_retries = self._limits.access.max_retries * (failures < FAILURES_BEFORE_HASTE)
        try:
            yield
        except Refused:  # It says nothing of the other products.
            raise
        except Unfetched:
            with self._lock:
                self._failures[store] = self._failures.get(store, 0) + 1
            raise
        except (UsageError, RunError) as error:
            self.stop(error)
            raise self._ended or error from None
        self._failures[store] = 0
