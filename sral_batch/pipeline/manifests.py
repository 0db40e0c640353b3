"""The manifests, which hold all that each stage's result depends on, and the outcome that a finished job leaves."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

from sral_batch import typed
from sral_batch.archive.discovery import Problem
from sral_batch.archive.names import ProductName, known_name
from sral_batch.archive.sources import Source
from sral_batch.archive.volumes import Volumes
from sral_batch.config.settings import AuditSettings
from sral_batch.config.sites import Site
from sral_batch.extracts.model import Copy, Entry, Location
from sral_batch.intervals import Interval


class Item(NamedTuple):
    """A product to audit, with its copies."""

    name: ProductName
    copies: list[Copy]
    present: bool = True
    """False if it has left the archive, and only its extracts remain."""
    later: tuple[tuple[str, Interval], ...] = ()
    """The name and interval of each later issue that supersedes it, if that turns out to have valid records."""
    known: tuple[Location, ...] = ()
    """Its extracts in the store, if it is to be read again: an equal one is not stored twice."""
    stand_ins: tuple[Copy, ...] = ()
    """The later files of a Level-2 product, the best first. They are read only if the copies do not suffice."""
    md5_stamps: tuple[str, ...] = ()
    """With verify_md5, the `md5_stamp` of each copy and stand-in, so that a changed manifest gives a new job."""

    def to_json(self) -> tuple[object, ...]:
        """Store the name as its text. JSON takes the other fields as they are, far sooner than `typed.plain` would."""
        return self.name.product, *self[1:]

    @property
    def is_remote(self) -> bool:
        """Whether one of the copies is at a remote service."""
        return self.present and any(source.service for source, _ in (*self.copies, *self.stand_ins))

    @property
    def has_old_extract(self) -> bool:
        """Whether the product is there, and the store has only extracts of it that may be old."""
        stored = [entry for _, entry in self.copies if entry and entry.location]
        return self.present and bool(stored) and all(entry.may_be_old for entry in stored) and not self.unread

    @property
    def tiers(self) -> list[list[Copy]]:
        """The copies in the order in which they are tried: those on disk, then those of each service.

        A tier is used only if those before it gave no extract.
        """
        if len(self.copies) == 1 or not self.is_remote:
            return [self.copies]
        by_service = defaultdict(list)
        for copy in self.copies:
            by_service[copy.source.service].append(copy)
        order = sorted(by_service, key=lambda each: (bool(each), not any(entry for _, entry in by_service[each])))
        return [by_service[service] for service in order]

    def try_copies(self, attempt: Callable[[Copy], bool | None]) -> None:
        """Call `attempt` on each copy that is needed: tier by tier, and then on the stand-ins.

        It returns None if the copy gives no extract, and else whether the extract is complete.
        """
        outcomes: list[bool | None] = []
        for tier in self.tiers:
            outcomes += map(attempt, tier)
            if any(outcome is not None for outcome in outcomes):
                break
        for copy in self.stand_ins:
            if not any(outcomes):
                outcomes.append(attempt(copy))

    @property
    def unread(self) -> list[Source]:
        """The copies that the job is sure to open, since the store has no entry for them."""
        unread: list[Source] = []

        def attempt(copy: Copy) -> bool | None:
            if copy.entry is None and not copy.source.problem:
                unread.append(copy.source)
                return True  # Whether any later copy is needed is not known yet.
            return copy.entry.complete if copy.entry and copy.entry.location else None

        if self.present:
            self.try_copies(attempt)
        return unread

    def with_entries(self, entry_of: Callable[[Copy], Entry | None]) -> "Item":
        """The item with the entry of each copy and stand-in replaced."""
        copies, stand_ins = ([Copy(it.source, entry_of(it)) for it in each] for each in (self.copies, self.stand_ins))
        return self._replace(copies=copies, stand_ins=tuple(stand_ins))

    def to_read_again(self, remote: bool) -> "Item":
        """The item without the entries of its copies on disk, and with `remote` of the others too."""
        locations = tuple(entry.location for _, entry in (*self.copies, *self.stand_ins) if entry and entry.location)
        item = self.with_entries(lambda copy: copy.entry if copy.source.service and not remote else None)
        return item._replace(known=self.known + locations)

    def without_cache(self) -> "Item":
        """The item without what only saves work: the store's entries, which a first run does not have yet.

        The entry of a removed product is all that is left of it, so it stays, but for when and where it was stored.
        """

        def essential(copy: Copy) -> Entry | None:
            if self.present or (entry := copy.entry) is None:
                return None
            return entry._replace(read_ns=0, location=entry.location and Location("", 0, entry.location.checksum))

        if not self.known and not any(map(itemgetter(1), (*self.copies, *self.stand_ins))):
            return self
        return self.with_entries(essential)._replace(known=())


@dataclass(frozen=True)
class AuditManifest:
    """The inputs of an audit job, or of its fetch job."""

    settings: AuditSettings
    items: list[Item]


FETCHED = "fetched.json"


@dataclass
class Fetched:
    """What a fetch job leaves for its audit job: the entries that it stored, and the id of its run."""

    run: str = ""
    entries: list[Entry] = field(default_factory=list)
    unfetched: dict[str, str] = field(default_factory=dict)
    """Why each failed download failed, by file."""


@dataclass(frozen=True)
class CompareManifest:
    """The inputs of a compare job."""

    settings: AuditSettings
    pairs: list[tuple[ProductName, ProductName, str, str]]
    """The reference and the candidate of each pair, and the labels of their processings."""
    max_delta_db: float


@dataclass(frozen=True)
class RecordsManifest:
    """The inputs of a records job."""

    settings: AuditSettings


@dataclass(frozen=True)
class RcsManifest:
    """The inputs of a cross-section job."""

    settings: AuditSettings
    sites: list[Site]
    calibration: str
    atmosphere_db: float


class Listed(NamedTuple):
    """A product of the inventory: selected, filtered or unsupported."""

    name: ProductName
    status: str
    sources: list[Source]
    stand_ins: tuple[Source, ...] = ()
    """The later files of a Level-2 product. The inventory table lists only those that were needed."""

    def to_json(self) -> tuple[object, ...]:
        """As `Item.to_json`."""
        return self.name.product, *self[1:]

    @classmethod
    def from_json(cls, content: list[Any]) -> "Listed":
        """Undo `to_json`, in half the time that `typed.restore` takes to look into every field."""
        product, status, sources, stand_ins = content
        return cls(known_name(product), status, list(map(_source, sources)), tuple(map(_source, stand_ins)))


def _source(content: list[Any]) -> Source:
    return typed.restore(Source, content) if content[3] or content[4] else Source._make(content)


@dataclass(frozen=True)
class TablesManifest:
    """The inputs of the job that makes the tables."""

    settings: AuditSettings
    config: dict[str, Any]
    """The config keys that can change a result, as summary.json gives them."""
    inventory: list[Listed]
    removed: list[ProductName]
    problems: list[Problem]
    store_problems: list[Problem]
    roots: list[str]
    warnings: list[str]
    catalogued: list[ProductName] | None = None
    volumes: Volumes = field(default_factory=Volumes)


@dataclass(frozen=True)
class CorrectManifest:
    """The inputs of a job that writes corrected copies."""

    settings: AuditSettings
    dest: str
    drafts: str
    rows: list[dict[str, Any]]
    """Its products' rows of the products table."""
    unplanned: dict[str, str | None]
    """The products whose folders are only inspected, each with why it is skipped, or None if the run lacks it."""


@dataclass(frozen=True)
class CorrectionsManifest:
    """The inputs of the job that lists the corrections."""

    dest: str
    skipped: dict[str, str]
    """Why each product that has no job was skipped, by product."""
    unplanned: list[str]
    """The products whose folders the jobs only inspect."""


@dataclass
class Outcome:
    """The content of a job's `done.json`, from which the next plan decides whether the job's result still holds."""

    failures: int = 0
    """The number of copies that could not be read. --retry-unreadable repeats a job that has any."""
    n_renewable: int = 0
    """The number of its products that are there, and have an old extract. --upgrade-extracts repeats it for those."""
    stale: bool = False
    """Whether the result must not be used again, as when a file changed after its listing, or was out of reach."""
    read: list[str] = field(default_factory=list)
    """The products that the job opened."""
    run: str = ""
    packs: dict[str, list[int] | None] = field(default_factory=dict)
    """The size and time of each pack that the result rests on."""
    files: dict[str, int] | None = None
    """The size of each file that the job wrote."""
