"""Walk archives and list the products in them, from names, sizes and times alone."""

import os
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, field
from operator import attrgetter, methodcaller
from typing import NamedTuple

from sral_batch.archive.names import (
    ProductName,
    could_be_measurement,
    folder_name,
    is_ignored,
    is_never_product,
    named_product,
    product_files,
    usual_product_files,
)
from sral_batch.archive.passed_over import is_home_trash
from sral_batch.archive.paths import RealPaths
from sral_batch.archive.sources import Source
from sral_batch.errors import Failure, Reason, UsageError
from sral_batch.execution.readers import ReaderLost, isolated, stop_readers

NO_MEASUREMENT_FILE = Failure(Reason.NO_MEASUREMENT_FILE, "the folder holds no netCDF measurement file")
FOLDERS_A_BATCH = 2000
"""How many product folders a reader process is given at a time."""
FOLDERS_WORTH_READERS = 16_000
"""Fewer are listed sooner than a reader process starts."""
MAX_READERS = 8
BATCH_SECONDS = 3600
_NAME, _IS_PLAIN_FILE = attrgetter("name"), methodcaller("is_file", follow_symlinks=False)
_Entry = os.DirEntry[str]
_ProductFolder = tuple[str, str | None]
"""The path of a product's folder, and the product's level."""


class Found(NamedTuple):
    """One copy of a product, under the product's name."""

    name: ProductName
    source: Source


class Problem(NamedTuple):
    """A file or folder that may hide products, and that no product's row can report."""

    path: str
    failure: Failure


@dataclass
class Listing:
    """All that was found in one archive."""

    found: list[Found] = field(default_factory=list)
    unnamed: list[Source] = field(default_factory=list)
    """Files that must be opened to see whether they hold products."""
    problems: list[Problem] = field(default_factory=list)
    roots: set[str] = field(default_factory=set)
    """The real paths that the archive takes up: its own, and those of the folders that it links to."""
    real_folders: set[str] = field(default_factory=set)
    """The real paths of the folders that hold its products and links, and of those that the links lead into."""


class _Folder(NamedTuple):
    """A folder to enter."""

    path: str
    name: str
    real: str
    above: tuple[int, ...]
    """The `_signature` of each folder that the walk passed on its way here, and of the excluded ones."""


def list_archive(archive: str, excluded: Iterable[str] = (), subject: str | None = None, cores: int = 1) -> Listing:
    """List the products below a folder, or the one product at a path.

    Links are followed, and no folder is entered twice. `excluded` are folders to skip. `subject` is what error messages
    call the archive, if not "the archive PATH".
    """
    subject = subject or f"the archive {archive}"
    try:
        os.stat(archive)
    except FileNotFoundError:
        raise UsageError(f"{subject} does not exist") from None
    except OSError as error:
        raise UsageError(f"{subject} cannot be reached: {error.strerror}") from None
    listing = Listing(roots={os.path.realpath(archive)})
    if not os.path.isdir(archive):
        _take_single_product(listing, archive)
        return listing
    try:
        _Walk(listing, cores).run(archive, excluded)
    except OSError as error:
        raise UsageError(f"{subject} cannot be listed: {error.strerror}") from None
    return listing


def _take_single_product(listing: Listing, path: str) -> None:
    """Add the one file that was named as an archive. A measurement file takes the name of its folder."""
    listing.real_folders.add(os.path.dirname(os.path.realpath(path)))
    parent = folder_name(os.path.basename(os.path.dirname(path)))
    if parent and could_be_measurement(os.path.basename(path)):
        listing.found.append(Found(parent, Source.of(path)))
    else:
        _take_file(listing, path)


class _Walk:
    """One walk through an archive's folders, which adds what it finds to a listing."""

    def __init__(self, listing: Listing, cores: int) -> None:
        self._listing = listing
        self._contents = _FolderContents(cores)
        self._real_paths = RealPaths()
        self._entered: set[object] = set()
        # What waits to be entered, in this order. Links come last, so that a product is listed under its own path.
        self._folders: list[_Folder] = []
        self._products: list[tuple[_Folder, ProductName]] = []
        self._links: deque[_Folder] = deque()

    def run(self, archive: str, excluded: Iterable[str]) -> None:
        """Walk all below `archive` but the `excluded` folders. Raises OSError if `archive` itself cannot be listed."""
        top = _Folder(archive, os.path.basename(archive), os.path.realpath(archive), self._exclude(excluded))
        self._listing.real_folders.add(top.real)
        with closing(self._contents):
            self._enter(top)
            while self._folders or self._products or self._links:
                if self._folders:
                    self._enter_or_report(self._folders.pop())
                elif self._products:
                    self._take_usual_products()
                else:
                    self._queue(self._links.popleft())

    def _exclude(self, folders: Iterable[str]) -> tuple[int, ...]:
        """Keep the walk out of these folders. Returns their signatures: a bind mount may show one at another path."""
        signatures = []
        for path in folders:
            self._entered.add(os.path.realpath(path))
            with suppress(OSError):
                signatures.append(_signature(path, sorted(os.listdir(path))))
        return tuple(signatures)

    def _queue(self, folder: _Folder) -> None:
        name = folder_name(folder.name)
        if name and name.level:
            self._products.append((folder, name))
            self._contents.ask(folder.path, name.level)
        else:
            self._folders.append(folder)

    def _take_usual_products(self) -> None:
        """Add the waiting product folders that hold just the usual files, as a mission's do. Queue the others."""
        products, self._products = self._products, []
        for (folder, name), sources in zip(products, self._contents.take(), strict=True):
            if not sources:
                self._folders.append(folder)
            elif (identity := (folder.real, name.product)) not in self._entered:
                self._entered.add(identity)
                for source in sources:
                    self._listing.found.append(Found(name, source))

    def _enter_or_report(self, folder: _Folder) -> None:
        """Enter a folder. One that cannot be listed becomes a problem: its product's, if it is a product's folder."""
        try:
            self._enter(folder)
        except OSError as error:
            problem = Failure(Reason.NO_ACCESS, f"the folder cannot be listed: {error.strerror}")
            if name := folder_name(folder.name):
                self._listing.found.append(Found(name, Source(folder.path, problem=problem)))
            else:
                self._listing.problems.append(Problem(folder.path, problem))

    def _enter(self, folder: _Folder) -> None:
        """Add a folder's files to the listing, and queue its subfolders, unless the walk has been there."""
        name, above = folder_name(folder.name), folder.above
        if name and not name.level:
            self._listing.found.append(Found(name, Source(folder.path)))
            return
        # One product folder may be linked under several names, and each name counts.
        identity = (folder.real, name.product) if name else folder.real
        if identity in self._entered:
            return
        self._entered.add(identity)
        with os.scandir(folder.path) as scan:
            entries = sorted(scan, key=_NAME)
        if name is None:
            # A file server that follows links itself shows a loop as folders without end.
            if (signature := _signature(folder.path, [entry.name for entry in entries])) in above:
                return
            above = (*above, signature)
            self._listing.real_folders.add(folder.real)
        files, folders = self._files_and_folders(entries)
        for entry in _take_entries(self._listing, folder.path, name, files, folders):
            if entry.is_symlink():
                self._queue_link(entry, above)
            else:
                self._queue(_Folder(entry.path, entry.name, f"{folder.real.rstrip('/')}/{entry.name}", above))

    def _files_and_folders(self, entries: list[_Entry]) -> tuple[list[_Entry], list[_Entry]]:
        """Part a folder's entries into files and folders, without the ignored ones, and note where links lead."""
        files, folders = list[_Entry](), list[_Entry]()
        for entry in entries:
            if not folder_name(entry.name) and (is_ignored(entry.name) or is_home_trash(entry.path)):
                continue
            (folders if _is_folder(entry) else files).append(entry)
            if entry.is_symlink():
                self._listing.real_folders.add(os.path.dirname(self._real_paths.of(entry.path)))
        return files, folders

    def _queue_link(self, link: _Entry, above: tuple[int, ...]) -> None:
        real = self._real_paths.of(link.path)
        self._links.append(_Folder(link.path, link.name, real, above))
        if not folder_name(link.name):
            self._listing.roots.add(real)


class _FolderContents:
    """Lists product folders for a walk. Reader processes do that for a mission's, while the walk goes on.

    Threads would be slower than one, and a fork is not safe in a notebook.
    """

    def __init__(self, cores: int) -> None:
        self._n_readers = min(cores, MAX_READERS)
        self._threads: ThreadPoolExecutor | None = None
        self._begun: deque[Future[list[list[Source]]]] = deque()
        self._waiting: list[_ProductFolder] = []

    def ask(self, folder: str, level: str | None) -> None:
        """Add a product's folder to those that are to be listed."""
        self._waiting.append((folder, level))
        if self._threads is None and self._n_readers > 1 and len(self._waiting) >= FOLDERS_WORTH_READERS:
            self._threads = ThreadPoolExecutor(self._n_readers)
        while self._threads and len(self._waiting) >= FOLDERS_A_BATCH:
            batch, self._waiting = self._waiting[:FOLDERS_A_BATCH], self._waiting[FOLDERS_A_BATCH:]
            self._begun.append(self._threads.submit(_usual_files_by_reader, batch))

    def take(self) -> Iterator[list[Source]]:
        """Yield the `_usual_files` of each folder that was asked for since the last call, in order."""
        rest, self._waiting = self._waiting, []
        while self._begun:
            yield from self._begun.popleft().result()
        yield from _usual_files_in_batch(rest)

    def close(self) -> None:
        if self._threads:
            self._threads.shutdown(cancel_futures=True)
            stop_readers()


def _usual_files_by_reader(folders: list[_ProductFolder]) -> list[list[Source]]:
    try:
        return isolated(_usual_files_in_batch, (folders,), BATCH_SECONDS)
    except ReaderLost:  # The walk then enters these folders itself.
        return [[] for _ in folders]


def _usual_files_in_batch(folders: list[_ProductFolder]) -> list[list[Source]]:
    return [_usual_files(path, level) for path, level in folders]


def _usual_files(folder: str, level: str | None) -> list[Source]:
    """The measurement files in a product's folder. Empty if it cannot be listed, or holds anything unusual."""
    try:
        with os.scandir(folder) as scan:
            entries = list(scan)
        if not all(map(_IS_PLAIN_FILE, entries)):
            return []
    except OSError:
        return []
    files = usual_product_files(tuple(sorted(map(_NAME, entries))), level)
    return [Source.of(f"{folder}/{file}") for file in files]


def _signature(folder: str, names: list[str]) -> int:
    """Hash a folder's inode and names. The inode alone may be another folder's too, as on a union file system."""
    status = os.stat(folder)
    return hash((status.st_dev, status.st_ino, status.st_ctime_ns, *names))


def _take_entries(
    listing: Listing, folder: str, name: ProductName | None, files: list[_Entry], folders: list[_Entry]
) -> list[_Entry]:
    """Add the files of a plain folder, or of the product `name`'s. Returns the subfolders that may hold products."""
    if name is None:
        for entry in files:
            _take_file(listing, entry.path)
        return folders
    nested = [entry for entry in folders if folder_name(entry.name)]
    for entry in files:
        if named_product(entry.name) not in (name, None):  # Another product, dropped in the wrong folder.
            _take_file(listing, entry.path)
    paths = {entry.name: entry.path for entry in files}
    own = product_files(name, list(paths))
    for file in own:
        listing.found.append(Found(name, Source.of(paths[file])))
    if not own and not nested:
        listing.found.append(Found(name, Source(folder, problem=NO_MEASUREMENT_FILE)))
    return nested


def _is_folder(entry: _Entry) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # A link that loops, or that leads where we may not look. Taken as a file, it is reported.
        return False


def _take_file(listing: Listing, path: str) -> None:
    """Add a file to the listing: as a product, as a file to identify, or as a problem."""
    file = os.path.basename(path)
    if name := named_product(file):
        listing.found.append(Found(name, Source.of(path) if name.level else Source(path)))
    elif not is_never_product(file):
        source = Source.of(path)
        if source.problem:
            listing.problems.append(Problem(path, source.problem))
        elif os.path.isfile(path):
            listing.unnamed.append(source)
