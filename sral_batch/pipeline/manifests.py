"""What the plan tells each job, and what a finished job tells the next plan."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sral_batch.archive.discovery import Problem
from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import Source
from sral_batch.config.settings import AuditSettings
from sral_batch.config.sites import Site
from sral_batch.extracts.entries import Copy, Place
from sral_batch.migration.spans import Span


class Item(NamedTuple):
    """A product to audit."""

    name: ProductName
    copies: list[Copy]
    present: bool = True
    """False if only its extracts are left."""
    later: tuple[tuple[str, Span], ...] = ()
    """The later issues that supersede it, if they turn out to have valid records."""
    known: tuple[Place, ...] = ()
    """Its extracts in the store, where it is to be read again."""

    @property
    def unread(self) -> list[Source]:
        return [source for source, entry in self.copies if entry is None and not source.problem]


@dataclass(frozen=True)
class AuditManifest:
    settings: AuditSettings
    items: list[Item]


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
