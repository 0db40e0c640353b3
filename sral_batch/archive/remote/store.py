"""The interface of a remote store, and the checks on names and checksums that S3 and the Data Store share."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import IntEnum
from pathlib import Path

from sral_batch.archive import manifest
from sral_batch.archive.discovery import Listing
from sral_batch.archive.names import PACKED_SUFFIXES, is_ignored
from sral_batch.archive.remote.download import Downloader, Received
from sral_batch.archive.sources import Source
from sral_batch.errors import UnreadableProduct

LONGEST_PRODUCT = timedelta(hours=3)
"""More than an orbit. Stores file a product under the day on which it begins."""


@dataclass(frozen=True)
class ListingFilter:
    """The part of a run's selection that a service can apply. An empty field admits all.

    A listing may hold more than the filter admits, but never less.
    """

    satellites: tuple[str, ...] = ()
    levels: tuple[str, ...] = ()
    timeliness: tuple[str, ...] = ()
    cycles: tuple[int, ...] = ()
    start: datetime | None = None
    end: datetime | None = None

    def touches(self, first: datetime, after: datetime) -> bool:
        """Whether a selected product can begin in an interval, whose end is excluded."""
        return (self.start is None or after + LONGEST_PRODUCT > self.start) and (self.end is None or first <= self.end)

    def covers(self, first: datetime, after: datetime) -> bool:
        """Whether an interval lies wholly within the selected times."""
        return (self.start is None or self.start <= first) and (self.end is None or after <= self.end)


NO_FILTER = ListingFilter()


class Parts(IntEnum):
    """How much of a product to download. A zip or tar always comes whole."""

    MEASUREMENT = 1
    WITH_MANIFEST = 2
    ALL = 3


class RemoteStore(ABC):
    """A client of one service. It only reads, and makes one request at a time for each thread that calls it.

    Making one contacts nothing, and raises UsageError if credentials are missing.
    """

    def __init__(self, downloader: Downloader) -> None:
        self.downloader = downloader
        self.access = downloader.limits.access

    @abstractmethod
    def listing(self, address: str, selection: ListingFilter) -> Listing:
        """List the products at an address. Raises Unfetched unless the listing is complete."""

    @abstractmethod
    def fetch(self, source: Source, folder: Path, parts: Parts) -> Path:
        """Download a product into an empty folder, check it, and return the file that stands for `source.file`."""

    @abstractmethod
    def close(self) -> None:
        """Close idle connections, which count against a quota too."""


def is_safe_name(file: str) -> bool:
    """Whether a name from a service is safe to use for a file in scratch."""
    return bool(re.fullmatch(r"\w[\w.+=, ()-]{0,200}", file, re.ASCII))


def is_companion(file: str) -> bool:
    """Whether a file in a product's folder goes into a corrected copy."""
    return (
        is_safe_name(file)
        and not is_ignored(file)
        and file != manifest.NAME
        and not file.lower().endswith(PACKED_SUFFIXES)
    )


def scratch_path(folder: Path, file: str) -> Path:
    """Choose the path for a downloaded file. The readers take hints from its name, so a safe one is kept."""
    suffix = re.search(r"(\.[A-Za-z0-9]{1,4}){0,2}$", file)
    return folder / (file if is_safe_name(file) else f"fetched{suffix[0] if suffix else ''}")


def check_against_manifest(received: Received, stated: Path, file: str) -> str | None:
    """Check a download against the manifest at `stated`: the fault, "" if they agree, or None if it states no MD5."""
    try:
        manifest.check_size(stated.stat().st_size)
        md5 = manifest.stated_md5(stated.read_bytes(), file)
    except UnreadableProduct:  # A local copy with such a manifest is audited too.
        return None
    if md5 is None or not is_md5(md5):
        return None
    return "" if md5 == received.md5 else "its MD5 is not the one in its manifest"


def is_md5(text: str) -> bool:
    """Whether text has the form of an MD5 in lower-case hexadecimal."""
    return bool(re.fullmatch(r"[0-9a-f]{32}", text))
