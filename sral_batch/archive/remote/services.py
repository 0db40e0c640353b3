"""A run's connections to remote archives: list them, and give each product a temporary copy in scratch."""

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

from sral_batch import shell
from sral_batch.archive.discovery import Listing
from sral_batch.archive.names import folder_name
from sral_batch.archive.remote.download import Downloader, Refused, RetryPolicy
from sral_batch.archive.remote.store import ListingFilter, Parts, RemoteStore
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Limits
from sral_batch.config.spelling import checked_address
from sral_batch.errors import RunError, Unfetched, UsageError

PREFIX = "sral-batch-fetch-"
DONE_SUFFIX = ".done.tmp"
LOCK = "lock"
ABANDONED_S = 2 * 86400
"""The age at which a folder is removed if its lock proves nothing: on another host, or where there are no locks."""

# A service that is down must not cost every one of 200,000 products its full backoff.
FAILURES_BEFORE_NO_RETRIES = 8
FAILURES_BEFORE_GIVING_UP = 100


class StoreKind(NamedTuple):
    """A kind of remote archive: how its addresses begin, and the module and class that reach it."""

    scheme: str
    client: str
    """The library that it needs, which is imported only when such an archive is named."""
    module: str
    store: str


STORE_KINDS = (
    StoreKind("s3://", "obstore", "sral_batch.archive.remote.s3", "S3"),
    StoreKind("eumetsat:", "eumdac", "sral_batch.archive.remote.datastore", "DataStore"),
)


class Services:
    """The clients of all remote archives, within one quota of connections. Threads may share one.

    `count` is called with the size of each block that arrives.
    """

    def __init__(self, limits: Limits, count: Callable[[int], None] = lambda _: None) -> None:
        self._limits, self._count = limits, count
        self._connections = threading.BoundedSemaphore(limits.access.max_connections)
        self._stores: dict[StoreKind, RemoteStore] = {}
        self._failures: dict[RemoteStore, int] = {}
        self._lock = threading.Lock()
        self._stop_cause: Exception | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(RunError("the download was stopped"))
        for store in self._stores.values():
            store.close()

    def stop(self, cause: Exception) -> None:
        """Make every fetch, running or yet to come, raise the first cause given."""
        with self._lock:
            self._stop_cause = self._stop_cause or cause
            for store in self._stores.values():
                store.downloader.retries.stop()

    def check(self) -> None:
        """Raise the cause that was given to `stop`, if any."""
        if self._stop_cause:
            raise self._stop_cause

    def store(self, address: str) -> RemoteStore:
        """Get the client for an address. Raises UsageError if its library or its credentials are missing."""
        kind = next(kind for kind in STORE_KINDS if address.startswith(kind.scheme))
        with self._lock:
            if kind not in self._stores:
                if find_spec(kind.client) is None:
                    raise UsageError(
                        f"{kind.scheme} archives need {kind.client}: install it with {shell.install_command('remote')}"
                    )
                downloader = Downloader(self._limits, RetryPolicy(self._limits.access.max_retries), self._count)
                remove_abandoned_folders(self._limits.scratch)
                self._stores[kind] = getattr(import_module(kind.module), kind.store)(downloader)
            return self._stores[kind]

    def listing(self, address: str, selection: ListingFilter) -> Listing:
        """List the products at an address. Raises RunError unless the listing is complete."""
        address = checked_address(address)
        try:
            return self.store(address).listing(address, selection)
        except Unfetched as error:
            raise RunError(f"the listing of {address} could not be completed: {error}") from None

    @contextmanager
    def local(self, source: Source, parts: Parts = Parts.MEASUREMENT) -> Iterator[Source]:
        """Provide a product on disk: a remote one is downloaded, and removed afterwards. May raise Unfetched."""
        if source.problem or not source.service:
            yield source
            return
        store = self.store(source.file)
        with scratch_folder(self._limits.scratch) as scratch:
            # The readers take a folder with a product's name as holding that product's files alone.
            name = folder_name(posixpath.basename(source.path))
            folder = scratch / (f"{name.product}.SEN3" if name else "files")
            folder.mkdir()
            with self._connections, self._counting_failures(store):
                path = store.fetch(source, folder, parts)
            yield Source.of(str(path))

    @contextmanager
    def _counting_failures(self, store: RemoteStore) -> Iterator[None]:
        """Count a store's failed fetches in a row: after some there are no retries, and after more no tries."""
        self.check()
        failures = self._failures.get(store, 0)
        if failures >= FAILURES_BEFORE_GIVING_UP:
            raise Unfetched(f"not tried, since the {FAILURES_BEFORE_GIVING_UP} products before it could not be fetched")
        store.downloader.retries.max_retries = self._limits.access.max_retries * (failures < FAILURES_BEFORE_NO_RETRIES)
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
            raise self._stop_cause or error from None
        self._failures[store] = 0


@contextmanager
def scratch_folder(scratch: str | None) -> Iterator[Path]:
    """Make a private folder for downloads, locked while in use and removed afterwards."""
    try:
        # By its suffix, a walk through an archive passes over it.
        folder = Path(tempfile.mkdtemp(".tmp", f"{PREFIX}{_host()}-", scratch))
        lock = (folder / "new").open("wb")
    except OSError as error:
        parent = scratch or tempfile.gettempdir()
        raise RunError(f"cannot download into the scratch folder {parent}: {error.strerror}") from None
    try:
        with lock:
            # It gets its name once it is held, so that no other process takes the folder for abandoned.
            with suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                (folder / "new").rename(folder / LOCK)
            yield folder
    finally:
        # A kill during the removal may leave the folder without its lock, so its name says that it is done with.
        with suppress(OSError):
            folder = folder.rename(folder.with_suffix(DONE_SUFFIX))
        shutil.rmtree(folder, ignore_errors=True)


def remove_abandoned_folders(scratch: str | None) -> None:
    """Remove the download folders that this user's killed processes left in scratch."""
    for folder in Path(scratch or tempfile.gettempdir()).glob(f"{PREFIX}*"):
        with suppress(OSError):
            status = folder.lstat()
            if status.st_uid == os.getuid() and (time.time() - status.st_mtime > ABANDONED_S or _is_free(folder)):
                shutil.rmtree(folder)


def _host() -> str:
    return re.sub(r"\W", "_", socket.gethostname(), flags=re.ASCII)


def _is_free(folder: Path) -> bool:
    """Whether a folder is done with, or was made on this host and is unlocked. Raises OSError if that is unknown."""
    if folder.name.endswith(DONE_SUFFIX):
        return True
    if not folder.name.startswith(f"{PREFIX}{_host()}-"):
        return False
    with (folder / LOCK).open("r+b") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    return True
