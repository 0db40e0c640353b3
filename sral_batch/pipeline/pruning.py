"""Free the extracts that a results folder's last run did not use."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from sral_batch.extracts.repacking import Surplus, repack, surplus
from sral_batch.extracts.store import Store
from sral_batch.pipeline.finished import Finished
from sral_batch.pipeline.lock import locked
from sral_batch.pipeline.places import check_writable, owner_of


@dataclass(frozen=True)
class Pruning:
    out: Path
    store: Store
    surpluses: list[Surplus]
    damaged: list[Path]
    n_removed: int
    """The products that lose their last extract, and that the last run did not find in its archives."""

    @property
    def n_extracts(self) -> int:
        return sum(each.n_extracts for each in self.surpluses)

    @property
    def n_bytes(self) -> int:
        return sum(each.n_bytes for each in self.surpluses) + sum(path.stat().st_size for path in self.damaged)

    def carry_out(self) -> None:
        check_writable(self.store.folder)
        # Whole packs go first, which makes room for rewriting the others.
        for each in sorted(self.surpluses, key=lambda each: bool(each.kept)):
            repack(self.store.folder, owner_of(self.out), each.kept, [each.pack])
        for path in self.damaged:
            path.unlink(missing_ok=True)


@contextmanager
def pruning(out: Path, dry_run: bool) -> Iterator[Pruning]:
    Finished.at(out)  # Before the lock would make a folder.
    with ExitStack() as held:
        if not dry_run:
            held.enter_context(locked(out))
        run = Finished.at(out)
        store = Store.scan(run.extracts)
        wanted = run.entries(store)
        spared = {entry.product for entry in wanted} | set(run.listed())
        removed = [product for product in store.entries.keys() - spared if store.places(product)]
        damaged = [path for path in store.set_aside() if path.exists()] + [store.folder / n for n in store.damaged]
        yield Pruning(out, store, list(surplus(store, wanted)), damaged, len(removed))
