"""Walk archives and list the products in them, from names, sizes and times alone."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from sral_batch.archive.names import (
    ProductName,
    could_be_measurement,
    folder_name,
    is_ignored,
    is_never_product,
    named_product,
    product_files,
)
from sral_batch.archive.sources import Source
from sral_batch.errors import Failure, Reason, UsageError

NO_MEASUREMENT_FILE = Failure(Reason.NO_MEASUREMENT_FILE, "the folder holds no netCDF measurement file")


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


def list_archive(archive: str, excluded: Iterable[str] = (), subject: str | None = None) -> Listing:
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
        parent = folder_name(os.path.basename(os.path.dirname(archive)))
        if parent and could_be_measurement(os.path.basename(archive)):
            listing.found.append(Found(parent, Source.of(archive)))
        else:
            _take_file(listing, archive)
        return listing

    entered: set[object] = {_identity(path) for path in excluded if os.path.isdir(path)}
    # Links wait until the real folders are done, so that a product is listed under its own path.
    folders, links = [archive], list[str]()
    while folders or links:
        folder = folders.pop() if folders else links.pop(0)
        try:
            inner = _enter(listing, folder, entered)
        except OSError as error:
            if folder == archive:
                raise UsageError(f"{subject} cannot be listed: {error.strerror}") from None
            problem = Failure(Reason.NO_ACCESS, f"the folder cannot be listed: {error.strerror}")
            if name := folder_name(os.path.basename(folder)):
                listing.found.append(Found(name, Source(folder, problem=problem)))
            else:
                listing.problems.append(Problem(folder, problem))
            continue
        for entry in inner:
            if entry.is_symlink():
                links.append(entry.path)
                if not folder_name(entry.name):
                    listing.roots.add(os.path.realpath(entry.path))
            else:
                folders.append(entry.path)
    return listing


def _identity(folder: str) -> tuple[int, int] | str:
    """Identify a folder, whatever path leads to it."""
    status = os.stat(folder)
    # Some network and object-store mounts have no inode numbers.
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(folder)


def _enter(listing: Listing, folder: str, entered: set[object]) -> list[os.DirEntry[str]]:
    """Add a folder's files to the listing, and return the subfolders to enter next."""
    name = folder_name(os.path.basename(folder))
    if name and not name.level:
        listing.found.append(Found(name, Source(folder)))
        return []
    # One product folder may be linked under several names, and each name counts.
    identity = (_identity(folder), name.product) if name else _identity(folder)
    if identity in entered:
        return []
    entered.add(identity)
    files, folders = list[os.DirEntry[str]](), list[os.DirEntry[str]]()
    with os.scandir(folder) as entries:
        for entry in sorted(entries, key=lambda entry: entry.name):
            if not is_ignored(entry.name):
                (folders if _is_folder(entry) else files).append(entry)
    if name is None:
        for entry in files:
            _take_file(listing, entry.path)
        return folders
    nested = [entry for entry in folders if folder_name(entry.name)]
    for entry in files:
        if named_product(entry.name) not in (name, None):  # Another product, dropped in the wrong folder.
            _take_file(listing, entry.path)
    sources = [Source.of(os.path.join(folder, file)) for file in product_files(name, [entry.name for entry in files])]
    if not sources and not nested:
        sources = [Source(folder, problem=NO_MEASUREMENT_FILE)]
    listing.found += [Found(name, source) for source in sources]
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
