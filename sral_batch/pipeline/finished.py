"""A finished run, for the commands that work from its results, and the extracts that it no longer needs."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from sral_batch import atomic, layout, shell
from sral_batch.archive.sources import Source
from sral_batch.config.model import Config
from sral_batch.config.settings import AuditSettings
from sral_batch.config.yaml_input import validate
from sral_batch.errors import UsageError
from sral_batch.extracts.model import Entry
from sral_batch.extracts.repack import Surplus, repack, surplus
from sral_batch.extracts.store import Store
from sral_batch.physics.calibration import Calibrations
from sral_batch.pipeline.lock import locked
from sral_batch.pipeline.path_checks import check_writable, owner_of
from sral_batch.tables.storage import read_table, table_path

FILE_COLUMNS = ("product", "file", "file_size", "file_mtime_ns")


@dataclass(frozen=True)
class FinishedRun:
    """A results folder and its summary."""

    out: Path
    summary: dict[str, Any]

    @classmethod
    def at(cls, out: Path) -> "FinishedRun":
        """Open a results folder. Raises UsageError if it holds no results."""
        summary = atomic.read_json(out / layout.SUMMARY, {})
        if "archive_roots" not in summary or not table_path(out / layout.TABLES, "products").is_file():
            raise UsageError(f"{out} holds no results: make them with {shell.run_command(out)}")
        return cls(out, summary)

    @cached_property
    def config(self) -> Config:
        return validate(Config, self.summary["config"], str(self.out / layout.SUMMARY))

    @cached_property
    def settings(self) -> AuditSettings:
        """The run's settings, with the constants that it had."""
        return self.config.audit_settings(Calibrations.from_json(self.summary["constants"]))

    @property
    def extracts(self) -> Path:
        """The folder of the run's extracts, also if the results have been moved since."""
        return Path(self.config.extracts or self.out / layout.EXTRACTS)

    def rows(self, table: str, *columns: str) -> Iterator[Any]:
        """Yield the rows of one of the run's tables, with these columns."""
        for batch in read_table(self.out / layout.TABLES, table, columns or None).to_batches(10_000):
            yield from batch.to_pylist()

    def listed(self) -> Iterator[str]:
        """The names of the products that the run found in its archives."""
        return (row["product"] for row in self.rows("inventory", "product"))

    def entries(self, store: Store) -> list[Entry]:
        """The store's entries that the run used: for every copy of its products, and for removed ones that it kept."""
        sources = defaultdict(list)
        for row in self.rows("inventory", *FILE_COLUMNS, "status"):
            if row["status"] in ("selected", "duplicate"):
                sources[row["product"]].append(Source.from_row(row))
        copies = [
            copy for product, files in sources.items() for copy in store.copies(product, files, self.settings.limits)
        ]
        rows = self.rows("products", *FILE_COLUMNS, "present")
        removed = {row["product"]: Source.from_row(row) for row in rows if not row["present"]}
        for product in removed.keys() & store.entries.keys():
            copies += store.kept_copies(product, removed[product])
        return [entry for _, entry in copies if entry]

    def entry(self, store: Store, row: Any) -> Entry | None:
        """The store's entry for the copy in a row of the products table."""
        return store.entry_for(row["product"], Source.from_row(row))


@dataclass(frozen=True)
class Pruning:
    """What `prune` would delete from a store."""

    out: Path
    store: Store
    surpluses: list[Surplus]
    damaged: list[Path]
    n_removed: int
    """The number of products that lose their last extract, and that the last run did not find in its archives."""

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
    """Find what the last run into a folder did not use. Unless it is a dry run, the folder is locked for the block."""
    FinishedRun.at(out)  # Before the lock would make a folder.
    with ExitStack() as held:
        if not dry_run:
            held.enter_context(locked(out))
        run = FinishedRun.at(out)
        store = Store.scan(run.extracts)
        wanted = run.entries(store)
        spared = {entry.product for entry in wanted} | set(run.listed())
        removed = [product for product in store.entries.keys() - spared if store.locations(product)]
        damaged = [path for path in store.set_aside() if path.exists()] + [store.folder / n for n in store.damaged]
        yield Pruning(out, store, list(surplus(store, wanted)), damaged, len(removed))
