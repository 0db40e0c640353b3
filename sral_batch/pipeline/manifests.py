"""What the plan tells each job, and what a finished job tells the next plan."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sral_batch.archive.discovery import Problem
from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import Source
from sral_batch.config.settings import AuditSettings
from sral_batch.config.sites import Site
from sral_batch.extracts.model import Copy, Entry, Location
from sral_batch.intervals import Interval


class Item(NamedTuple):
    """A product to audit."""

    name: ProductName
    copies: list[Copy]
    present: bool = True
    """False if only its extracts are left."""
    later: tuple[tuple[str, Interval], ...] = ()
    """The later issues that supersede it, if they turn out to have valid records."""
    known: tuple[Location, ...] = ()
    """Its extracts in the store, where it is to be read again."""

    @property
    def is_remote(self) -> bool:
        """Whether one of its copies could be downloaded."""
        return self.present and any(source.service for source, _ in self.copies)

    @property
    def tiers(self) -> list[list[Copy]]:
        """The copies on disks, then those of each service. A tier counts only if those before it gave no extract."""
        if len(self.copies) == 1 or not self.is_remote:
            return [self.copies]
        by_service = defaultdict(list)
        for copy in self.copies:
            by_service[copy.source.service].append(copy)
        order = sorted(by_service, key=lambda each: (bool(each), not any(entry for _, entry in by_service[each])))
        return [by_service[service] for service in order]

    @property
    def unread(self) -> list[Source]:
        """The copies that are sure to be opened."""
        for tier in self.tiers if self.present else ():
            unread = [source for source, entry in tier if entry is None and not source.problem]
            if unread or any(entry and entry.location for _, entry in tier):
                return unread
        return []

    def afresh(self, remote: bool) -> "Item":
        """With its copies to be read again: all of them, or only those on disks."""
        locations = tuple(entry.location for _, entry in self.copies if entry and entry.location)
        copies = [copy if copy.source.service and not remote else Copy(copy.source) for copy in self.copies]
        return self._replace(copies=copies, known=self.known + locations)


@dataclass(frozen=True)
class AuditManifest:
    settings: AuditSettings
    items: list[Item]


FETCHED = "fetched.json"


@dataclass
class Fetched:
    """What a fetch job tells its audit job."""

    run: str = ""
    entries: list[Entry] = field(default_factory=list)
    unfetched: dict[str, str] = field(default_factory=dict)
    """The cause, by file."""


@dataclass(frozen=True)
class CompareManifest:
    settings: AuditSettings
    pairs: list[tuple[ProductName, ProductName, str, str]]
    """Reference, candidate, and the labels of their processings."""


@dataclass(frozen=True)
class RecordsManifest:
    settings: AuditSettings


@dataclass(frozen=True)
class RcsManifest:
    settings: AuditSettings
    sites: list[Site]
    calibration: str
    atmosphere_db: float


class Listed(NamedTuple):
    name: ProductName
    status: str
    sources: list[Source]


@dataclass(frozen=True)
class TablesManifest:
    settings: AuditSettings
    config: dict[str, Any]
    """As summary.json gives it."""
    inventory: list[Listed]
    removed: list[ProductName]
    problems: list[Problem]
    store_problems: list[Problem]
    roots: list[str]
    warnings: list[str]
    catalogued: list[ProductName] | None = None


@dataclass(frozen=True)
class CorrectManifest:
    settings: AuditSettings
    dest: str
    drafts: str
    rows: list[dict[str, Any]]
    """Of the products table."""


@dataclass(frozen=True)
class CorrectionsManifest:
    dest: str
    skipped: dict[str, str]
    """Why, by product."""


@dataclass
class Outcome:
    """done.json."""

    failures: int = 0
    """Products that could not be read. --retry-unreadable runs such a job again."""
    stale: bool = False
    """The result must not be used again, as when a file changed between the listing and the reading."""
    constants: dict[str, str] = field(default_factory=dict)
    """The digest of each other satellite's constants that a header called for."""
    read: list[str] = field(default_factory=list)
    """The products that it opened."""
    run: str = ""
    packs: dict[str, list[int] | None] = field(default_factory=dict)
    """Size and time of the packs that the result rests on."""
    files: dict[str, int] | None = None
    """The size of each file that it wrote."""
