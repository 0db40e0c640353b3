"""Choose the extracts that `prune` frees. One that could not be made again is spared, unless asked for."""

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from sral_batch.archive.names import level2_rank
from sral_batch.archive.sources import Source
from sral_batch.extracts.model import Entry
from sral_batch.extracts.repack import Surplus, repack, surplus
from sral_batch.extracts.store import Store
from sral_batch.pipeline.finished import FILE_COLUMNS, FinishedRun
from sral_batch.pipeline.freed import add_freed
from sral_batch.pipeline.lock import locked
from sral_batch.pipeline.path_checks import check_writable, owner_of


@dataclass(frozen=True)
class Pruning:
    """What `prune` would delete from a store."""

    out: Path
    store: Store
    surpluses: list[Surplus]
    damaged: list[Path]
    removed: set[str]
    """The products with an extract that could not be made again, as their files are gone, changed or remote."""
    include_removed: bool
    """Whether those extracts are freed too."""

    @property
    def n_extracts(self) -> int:
        return sum(each.n_extracts for each in self.surpluses)

    @property
    def n_bytes(self) -> int:
        return sum(each.n_bytes for each in self.surpluses) + sum(path.stat().st_size for path in self.damaged)

    def carry_out(self) -> None:
        check_writable(self.store.folder)
        if self.include_removed:
            add_freed(self.out, self.removed)
        # Whole packs go first, which makes room for rewriting the others.
        for each in sorted(self.surpluses, key=lambda each: bool(each.kept)):
            repack(self.store.folder, owner_of(self.out), each.kept, [each.pack])
        for path in self.damaged:
            path.unlink(missing_ok=True)


@contextmanager
def pruning(out: Path, dry_run: bool, include_removed: bool = False) -> Iterator[Pruning]:
    """Find what can be freed after the last run into a folder. Unless it is a dry run, the folder is locked."""
    FinishedRun.at(out)  # Before the lock would make a folder.
    with ExitStack() as held:
        if not dry_run:
            held.enter_context(locked(out))
        run = FinishedRun.at(out)
        store = Store.scan(run.extracts)
        last_run = _LastRun(run, store)
        wanted = [entry for product in store.entries for entry in last_run.used(product)]
        traces = [entry for product in store.entries for entry in last_run.last_traces(product)]
        surpluses = list(surplus(store, wanted if include_removed else wanted + traces))
        damaged = [path for path in store.set_aside() if path.exists()] + [store.folder / n for n in store.damaged]
        yield Pruning(out, store, surpluses, damaged, {entry.product for entry in traces}, include_removed)


class _LastRun:
    """What the last run into a results folder found in its archives, and which entries of the store it used."""

    def __init__(self, run: FinishedRun, store: Store) -> None:
        self._store, self._limits = store, run.settings.limits
        roots = (*run.summary["archive_roots"], *run.config.archives)
        self._roots = tuple(os.path.join(root, "") for root in roots)
        self._listed: dict[str, list[Source]] = defaultdict(list)
        self._selected: set[str] = set()
        for row in run.rows("inventory", *FILE_COLUMNS, "status"):
            self._listed[row["product"]].append(Source.from_row(row))
            if row["status"] in ("selected", "duplicate"):
                self._selected.add(row["product"])
        rows = run.rows("products", *FILE_COLUMNS, "present")
        self._kept = {row["product"]: Source.from_row(row) for row in rows if not row["present"]}

    def used(self, product: str) -> list[Entry]:
        """List the entries of each copy of a product that the run found and selected."""
        sources = self._listed[product] if product in self._selected else []
        return [entry for _, entry in self._store.copies(product, sources, self._limits) if entry]

    def last_traces(self, product: str) -> list[Entry]:
        """List a product's unused entries that reading could not give again, and that no other extract replaces."""
        latest = [entry for _, entry in self._store.kept_copies(product) if entry]
        if product in self._kept and (audited := self._store.entry_for(product, self._kept[product])):
            return [audited, *(entry for entry in latest if _part(entry) != _part(audited))]
        used = [entry for entry in self.used(product) if entry.location]
        return [entry for entry in latest if not self._is_replaced(entry, used) and not self._is_on_disk(entry)]

    def _is_replaced(self, entry: Entry, used: list[Entry]) -> bool:
        """Whether the run used the same extract, or another of the same file of the product from the same archives."""
        is_ours = (entry.file + os.sep).startswith(self._roots)
        return any(
            each.location == entry.location or ((is_ours or each.file == entry.file) and _part(each) == _part(entry))
            for each in used
        )

    def _is_on_disk(self, entry: Entry) -> bool:
        """Whether the file that was read is still there, unchanged: where the run listed it, or in another archive."""
        if any(each.failure and each.read_ns > entry.read_ns for each in self._store.entries[entry.product]):
            return False  # It has failed to be read since.
        files = [source.file for source in self._listed.get(entry.product, ())]
        if not entry.file.startswith(self._roots):
            files.append(entry.file)
        sources = (Source(file, entry.size, entry.mtime_ns) for file in files)
        return any(not each.service and not each.has_changed() and os.access(each.file, os.R_OK) for each in sources)


def _part(entry: Entry) -> int:
    """Tell the enhanced, standard and reduced file of Level 2 apart, since none replaces another."""
    return level2_rank(os.path.basename(entry.file))
