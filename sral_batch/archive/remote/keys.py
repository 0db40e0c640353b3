"""From a bucket's keys to products, by the rules that hold for files on a disk."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from sral_batch.archive.discovery import Found, Listing, Problem
from sral_batch.archive.names import LEVELS, folder_name
from sral_batch.archive.remote.selection import Selection
from sral_batch.archive.sources import Source
from sral_batch.archive.suffixes import (
    could_be_measurement,
    is_litter,
    is_measurement,
    is_promising,
    named_product,
    product_files,
)

# Only below a product type is a date known to be the sensing date. Elsewhere it may be that of a download.
_DATED = re.compile(r"(?:^|/)(SR_\d_[A-Z0-9_]{3,6})/(\d{4})(?:/(\d\d)(?:/(\d\d))?)?$")
SEARCH_DEPTH = 4
"""From a bucket's top to Sentinel-3/SRAL/TYPE/YYYY."""
MOST_FOLDERS = 40
"""Entering more folders than this one by one would cost more requests than listing all that is in them."""
NOT_IDENTIFIED = "not identified: its name is no product's, and nothing is downloaded only to see what it is"


def walk(
    prefix: str,
    selection: Selection,
    level: Callable[[str], tuple[list[str], list[Source]]],
    below: Callable[[str], list[Source]],
    depth: int = 0,
) -> list[Source]:
    """The files below a prefix, but for the folders TYPE/YYYY/MM/DD that can hold nothing selected."""
    if dated := _dated(prefix):
        kind, first, after = dated
        if not selection.touches(first, after) or (selection.levels and kind and kind not in selection.levels):
            return []
        descend = after - first > timedelta(days=1) and not selection.covers(first, after)
    else:
        descend = depth < SEARCH_DEPTH and bool(selection.levels or selection.start or selection.end)
    if not descend or folder_name(posixpath.basename(prefix)):
        return below(prefix)
    folders, files = level(prefix)
    if not folders or len(folders) > MOST_FOLDERS or any(folder_name(posixpath.basename(each)) for each in folders):
        return below(prefix)
    return files + [file for folder in folders for file in walk(folder, selection, level, below, depth + 1)]


def _dated(prefix: str) -> tuple[str | None, datetime, datetime] | None:
    """A folder's level and period."""
    if not (match := _DATED.search(prefix)):
        return None
    kind, year, month, day = match.groups()
    try:
        first = datetime(int(year), int(month or 1), int(day or 1), tzinfo=UTC)
        later = first + timedelta(days=1 if day else 31 if month else 366)
    except (ValueError, OverflowError):
        return None
    return LEVELS.get(kind.ljust(11, "_")), first, later if day else later.replace(day=1)


def products(address: str, files: list[Source]) -> Listing:
    top = _Folder()
    for source in files:
        *parents, file = steps = source.file.removeprefix(f"{address}/").split("/")
        if source.file.startswith(f"{address}/") and not any(map(is_litter, steps)):
            folder = top
            for parent in parents:
                folder = folder.folders[parent]
            folder.files[file] = source
    listing = Listing()
    _enter(listing, address, top)
    return listing


class _Folder:
    def __init__(self) -> None:
        self.files: dict[str, Source] = {}
        self.folders: dict[str, _Folder] = defaultdict(_Folder)


def _enter(listing: Listing, address: str, folder: _Folder) -> None:
    name = folder_name(posixpath.basename(address))
    if name and not name.level:
        listing.found.append(Found(name, Source(address)))
        return
    # Some tools mark a folder with an empty object of its name.
    files = {file: source for file, source in sorted(folder.files.items()) if source.size or file not in folder.folders}
    inner = [each for each in sorted(folder.folders) if not name or folder_name(each)]
    for file, source in files.items():
        if (own := named_product(file)) and own != name:
            listing.found.append(Found(own, source if own.level else Source(source.file)))
        elif not name and is_promising(file):
            listing.problems.append(Problem(source.file, NOT_IDENTIFIED))
    if name:
        copies = [files[file] for file in product_files(name, list(files))]
        if not copies and not inner and files:
            copies = [Source(address, problem="the folder holds no netCDF measurement file")]
        listing.found += [Found(name, source) for source in copies]
    for each in inner:
        _enter(listing, f"{address}/{each}", folder.folders[each])


def could_be_file(key: str) -> bool:
    file = posixpath.basename(key)
    return is_promising(file) or bool(named_product(file))


def one_product(source: Source) -> Listing:
    """A file that the user named. If nothing else tells what it is, its content has to."""
    folder, file = posixpath.split(source.file)
    name = (could_be_measurement(file) and folder_name(posixpath.basename(folder))) or named_product(file)
    return Listing(found=[Found(name, source)]) if name else Listing(unnamed=[source])


def has_folder(source: Source) -> bool:
    """Whether a manifest beside a file would be its product's."""
    return source.path != source.file or is_measurement(posixpath.basename(source.file))
