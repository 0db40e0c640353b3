"""Choose the extracts that `prune` frees. One that could not be made again is spared, unless asked for."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from sral_batch import layout
from sral_batch.archive.names import known_name
from sral_batch.catalogue.model import Catalogue
from sral_batch.catalogue.storage import open_catalogue, write_catalogue
from sral_batch.catalogue.unused import ExtractUse
from sral_batch.catalogue.updates import without_roles
from sral_batch.extracts.kept import kept_selections
from sral_batch.extracts.repack import Surplus, repack, surplus
from sral_batch.extracts.store import Store
from sral_batch.pipeline.finished import FinishedRun
from sral_batch.pipeline.lock import locked
from sral_batch.pipeline.path_checks import check_writable, owner_of


@dataclass(frozen=True)
class Pruning:
    """What `prune` would delete from a store."""

    out: Path
    catalogue: Catalogue
    store: Store
    surpluses: list[Surplus]
    damaged: list[Path]
    removed: set[str]
    """The products with an extract that could not be made again, as their files are gone, changed or remote."""
    kept: set[str]
    """The other products whose extracts the last run did not use, but a run with keep_removed relies on."""
    include_removed: bool
    """Whether the extracts of both are freed too."""

    @property
    def n_extracts(self) -> int:
        return sum(each.n_extracts for each in self.surpluses)

    @property
    def n_bytes(self) -> int:
        return sum(each.n_bytes for each in self.surpluses) + sum(path.stat().st_size for path in self.damaged)

    def carry_out(self) -> None:
        check_writable(self.store.folder)
        if self.include_removed and self.removed:
            write_catalogue(self.out / layout.CATALOGUE, without_roles(self.catalogue, self.removed))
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
        catalogue, store = open_catalogue(out, run.extracts), Store.scan(run.extracts)
        archives = (*run.summary["archive_roots"], *run.config.archives)
        last_run = ExtractUse(catalogue, store, archives, run.settings.limits)
        wanted = [entry for product in store.entries for entry in last_run.used(product)]
        traces = [entry for product in store.entries for entry in last_run.last_traces(product)]
        removed = {entry.product for entry in traces}
        relied_on = [entry for product in _kept_products(store) - removed for entry in last_run.unreplaced(product)]
        surpluses = list(surplus(store, wanted if include_removed else [*wanted, *traces, *relied_on]))
        damaged = [path for path in store.set_aside() if path.exists()] + [store.folder / n for n in store.damaged]
        kept = {entry.product for entry in relied_on}
        yield Pruning(out, catalogue, store, surpluses, damaged, removed, kept, include_removed)


def _kept_products(store: Store) -> set[str]:
    """The store's products that some run with keep_removed has selected."""
    selections = kept_selections(store.folder)
    return {product for product in store.entries if any(each.selects(known_name(product)) for each in selections)}
