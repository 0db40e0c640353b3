"""A product to audit: its copies, the order in which they are tried, and which of them have to be opened."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import Source
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.md5_validity import md5_holds
from sral_batch.extracts.model import TO_FETCH, Copy, Entry, Location
from sral_batch.extracts.store import Store
from sral_batch.intervals import Interval
from sral_batch.pipeline.index import Rereading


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

    @property
    def is_remote(self) -> bool:
        """Whether one of the copies is at a remote service."""
        return self.present and any(source.service for source, _ in (*self.copies, *self.stand_ins))

    @property
    def has_old_extract(self) -> bool:
        """Whether the product is there, and the store has only extracts of it that may be old."""
        stored = [entry for _, entry in self.copies if entry and entry.location]
        return self.present and bool(stored) and all(entry.is_renewable for entry in stored) and not self.unread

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

    def with_stored_entries(self, store: Store, settings: AuditSettings, rereading: Rereading) -> "Item":
        """The item with the store's entry for each copy that need not be read again. A removed product has its own."""
        if not self.present:
            return self
        sources = [source for source, _ in (*self.copies, *self.stand_ins)]
        stored = dict(store.copies(self.name.product, sources, settings.limits))
        stamps = dict(zip(sources, self.md5_stamps, strict=settings.verify_md5))

        def usable_entry(copy: Copy) -> Entry | None:
            entry = stored[copy.source]
            return entry if entry and _spares_reading(entry, copy.source, stamps.get(copy.source), rereading) else None

        item = self.with_entries(usable_entry)
        return item._replace(known=tuple(store.locations(self.name.product))) if item.unread else item


def _spares_reading(entry: Entry, source: Source, md5_stamp: str | None, rereading: Rereading) -> bool:
    """Whether a stored entry stands for reading its file. `md5_stamp` is given if the run verifies MD5s."""
    failures = [failure for failure in (entry.failure, *entry.passed_over) if failure]
    if rereading.everything or any(each.is_transient or each.reason == TO_FETCH.reason for each in failures):
        return False
    if (entry.may_mislead and not source.service) or (entry.is_renewable and rereading.old_extracts):
        return False
    if md5_stamp is not None:
        if not md5_holds(entry, source, md5_stamp):
            return False
        failures += [entry.md5.failure] if entry.md5 and entry.md5.failure else []
    return not (failures and rereading.failures)
