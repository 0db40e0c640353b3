"""Walk archives and list the products in them, from names, sizes and times alone."""

import os
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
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
from sral_batch.execution.forks import map_all

NO_MEASUREMENT_FILE = Failure(Reason.NO_MEASUREMENT_FILE, "the folder holds no netCDF measurement file")
FOLDERS_A_FORK = 2000
"""Fewer product folders are listed sooner than a fork starts."""
_NAME, _IS_PLAIN_FILE = attrgetter("name"), methodcaller("is_file", follow_symlinks=False)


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
        listing.real_folders.add(os.path.dirname(os.path.realpath(archive)))
        parent = folder_name(os.path.basename(os.path.dirname(archive)))
        if parent and could_be_measurement(os.path.basename(archive)):
            listing.found.append(Found(parent, Source.of(archive)))
        else:
            _take_file(listing, archive)
        return listing

    entered: set[object] = set()
    signatures, real_paths = [], RealPaths()
    for path in excluded:
        entered.add(os.path.realpath(path))
        with suppress(OSError):  # A bind mount may show it under another path.
            signatures.append(_signature(path, sorted(os.listdir(path))))
    # Links wait until the real folders are done, so that a product is listed under its own path.
    folders = [_Folder(archive, os.path.basename(archive), os.path.realpath(archive), tuple(signatures))]
    links, products = deque[_Folder](), list[tuple[_Folder, ProductName]]()

    def queue(folder: _Folder) -> None:
        if (name := folder_name(folder.name)) and name.level:
            products.append((folder, name))
        else:
            folders.append(folder)

    listing.real_folders.add(folders[0].real)
    while folders or products or links:
        if not folders:
            if not products:
                queue(links.popleft())
            folders += _take_usual_products(listing, products, entered, cores)
            products.clear()
            continue
        folder = folders.pop()
        try:
            inner, above = _enter(listing, folder, entered, real_paths)
        except OSError as error:
            if folder.path == archive:
                raise UsageError(f"{subject} cannot be listed: {error.strerror}") from None
            problem = Failure(Reason.NO_ACCESS, f"the folder cannot be listed: {error.strerror}")
            if name := folder_name(folder.name):
                listing.found.append(Found(name, Source(folder.path, problem=problem)))
            else:
                listing.problems.append(Problem(folder.path, problem))
            continue
        for entry in inner:
            if entry.is_symlink():
                links.append(_Folder(entry.path, entry.name, real_paths.of(entry.path), above))
                if not folder_name(entry.name):
                    listing.roots.add(links[-1].real)
            else:
                queue(_Folder(entry.path, entry.name, f"{folder.real.rstrip('/')}/{entry.name}", above))
    return listing


def _take_usual_products(
    listing: Listing, products: list[tuple[_Folder, ProductName]], entered: set[object], cores: int
) -> list[_Folder]:
    """Add the product folders that hold just the usual files, as a mission's 200,000 do. Returns the other folders."""
    others = []
    for (folder, name), sources in zip(products, map_all(_usual_files, products, cores, FOLDERS_A_FORK), strict=True):
        if not sources:
            others.append(folder)
        elif (identity := (folder.real, name.product)) not in entered:
            entered.add(identity)
            listing.found += [Found(name, source) for source in sources]
    return others


def _usual_files(product: tuple[_Folder, ProductName]) -> list[Source]:
    """The measurement files in a product's folder. Empty if it cannot be listed, or holds anything unusual."""
    folder, name = product
    with suppress(OSError), os.scandir(folder.path) as scan:
        entries = list(scan)
        if all(map(_IS_PLAIN_FILE, entries)):
            files = usual_product_files(tuple(sorted(map(_NAME, entries))), name.level)
            return [Source.of(f"{folder.path}/{file}") for file in files]
    return []


def _signature(folder: str, names: list[str]) -> int:
    """Hash a folder's inode and names. The inode alone may be another folder's too, as on a union file system."""
    status = os.stat(folder)
    return hash((status.st_dev, status.st_ino, status.st_ctime_ns, *names))


def _enter(
    listing: Listing, folder: _Folder, entered: set[object], real_paths: RealPaths
) -> tuple[list[os.DirEntry[str]], tuple[int, ...]]:
    """Add a folder's files to the listing. Returns the subfolders to enter next, and their `above`."""
    name, above = folder_name(folder.name), folder.above
    if name and not name.level:
        listing.found.append(Found(name, Source(folder.path)))
        return [], above
    # One product folder may be linked under several names, and each name counts.
    identity = (folder.real, name.product) if name else folder.real
    if identity in entered:
        return [], above
    entered.add(identity)
    with os.scandir(folder.path) as scan:
        entries = sorted(scan, key=_NAME)
    if name is None:
        # A file server that follows links itself shows a loop as folders without end.
        if (signature := _signature(folder.path, [entry.name for entry in entries])) in above:
            return [], above
        above = (*above, signature)
        listing.real_folders.add(folder.real)
    files, folders = list[os.DirEntry[str]](), list[os.DirEntry[str]]()
    for entry in entries:
        if folder_name(entry.name) or not (is_ignored(entry.name) or is_home_trash(entry.path)):
            (folders if _is_folder(entry) else files).append(entry)
            if entry.is_symlink():
                listing.real_folders.add(os.path.dirname(real_paths.of(entry.path)))
    return _take_entries(listing, folder.path, name, files, folders), above


def _take_entries(
    listing: Listing,
    folder: str,
    name: ProductName | None,
    files: list[os.DirEntry[str]],
    folders: list[os.DirEntry[str]],
) -> list[os.DirEntry[str]]:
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


def _is_folder(entry: os.DirEntry[str]) -> bool:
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
