"""What the stages that work on products share: their extracts, their batches, and their parts of the tables."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

from sral_batch import atomic
from sral_batch.archive.sources import printable
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import Unfetched, UnreadableProduct
from sral_batch.extracts import columns
from sral_batch.extracts.entries import Copy, Place
from sral_batch.extracts.extract import Extract
from sral_batch.extracts.supply import Receipt, Shelf, Supply
from sral_batch.pipeline import layout
from sral_batch.pipeline.manifests import Outcome
from sral_batch.pipeline.stages.context import Context
from sral_batch.reading.audited import CHANGED, Audited, audited_products
from sral_batch.tables.rows.products import ProblemRow
from sral_batch.tables.schemas import tables_of
from sral_batch.tables.storage import TableWriter, read_table, writing

Each = TypeVar("Each")


class Kept(NamedTuple):
    """An audited product, and where its extract lies."""

    audited: Audited
    place: Place | None

    @property
    def is_current(self) -> bool:
        """It was read, and no later issue replaces it."""
        return any(not row["superseded"] for row in self.audited.rows.values())

    def extract(self, supply: Supply) -> Extract:
        """One that has been damaged since the audit is made again. Raises UnreadableProduct if it cannot be."""
        name, source, rows = self.audited.name, self.audited.source, self.audited.rows
        if self.place and (found := supply.load(name, self.place)):
            return found[0]
        present = all(row["present"] for row in rows.values())
        if present and source.has_changed():
            raise UnreadableProduct(CHANGED)
        try:
            reading = supply.obtain(name, Copy(source), present).reading
        except Unfetched as error:
            raise UnreadableProduct(str(error)) from None
        if reading.extract is None:
            raise UnreadableProduct(reading.failure)
        if self.place and columns.checksum(reading.extract, columns.about(reading.extract)) != self.place.checksum:
            raise UnreadableProduct(CHANGED)
        return reading.extract


@dataclass
class Part:
    """One job's share of a stage, and what it has met so far."""

    context: Context
    settings: AuditSettings
    receipt: Receipt = field(default_factory=Receipt)
    problems: list[ProblemRow] = field(default_factory=list)

    @property
    def shelf(self) -> Shelf:
        index = self.context.index
        return Shelf(index.extracts, index.owner, self.settings.limits, self.settings.verify_md5)

    def audited(self) -> dict[str, Kept]:
        """The products of the audit jobs that this one follows."""
        folders = [layout.job_folder("audit", key) for key in self.context.job.audits]
        places = {
            row["product"]: Place(row["pack"], row["number"], row["checksum"])
            for folder in folders
            for row in read_table(folder, "copies").to_pylist()
            if row["counts"] and row["pack"]
        }
        products = audited_products(row for folder in folders for row in read_table(folder, "products").to_pylist())
        return {product: Kept(audited, places.get(product)) for product, audited in products.items()}

    @contextmanager
    def writing(self) -> Iterator[dict[str, TableWriter]]:
        """This job's part of each table of its stage."""
        with ExitStack() as tables:
            yield {
                name: tables.enter_context(writing(self.context.folder, name)) for name in tables_of(self.context.stage)
            }

    def outcome(self) -> Outcome:
        """Writes the job's problems."""
        with writing(self.context.folder, "problems") as table:
            for problem in self.problems:
                table.add_row(problem)
        return Outcome(
            failures=len(self.problems),
            stale=self.receipt.stale or any(CHANGED in problem["message"] for problem in self.problems),
            read=sorted(self.receipt.read),
            packs={pack: atomic.stamp(Path(self.shelf.folder, pack)) for pack in sorted(self.receipt.packs)},
        )


def problem(stage: str, product: Audited, error: Exception) -> ProblemRow:
    return ProblemRow(stage=stage, path=printable(product.source.path), message=printable(str(error)))


def in_batches(items: Sequence[Each], threads: int, largest: int = 16) -> list[Sequence[Each]]:
    """Batches that shrink towards the end, so that the threads finish together."""
    batches, first = [], 0
    while first < len(items):
        size = min(max((len(items) - first) // (2 * threads), 1), largest)
        batches.append(items[first : first + size])
        first += size
    return batches
