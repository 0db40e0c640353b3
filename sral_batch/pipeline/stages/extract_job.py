"""What the stages that work on extracts share. The other stages do without it, and so without the netCDF readers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from sral_batch import layout
from sral_batch.catalogue.storage import read_pack_index
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import TRANSIENT, Reason, Unfetched, UnreadableProduct
from sral_batch.extracts import packs
from sral_batch.extracts.loader import ExtractLoader, ReadLog, StoreConfig, with_loader
from sral_batch.extracts.model import LOST, Copy, Extract, Location
from sral_batch.pipeline.items import Item
from sral_batch.pipeline.outcomes import Outcome
from sral_batch.pipeline.stages.context import Context
from sral_batch.reading.level1 import CHANGED, AuditedProduct, audited_products
from sral_batch.tables.rows.products import ProblemRow
from sral_batch.tables.schemas import tables_of
from sral_batch.tables.storage import TableWriter, read_table, writing

Each = TypeVar("Each")
Result = TypeVar("Result")

RETRIED = (Reason.CHANGED, *TRANSIENT)
"""A job with a problem of these reasons is repeated by the next run."""


class StoredProduct(NamedTuple):
    """An audited product, and where its extract lies."""

    audited: AuditedProduct
    location: Location | None

    @property
    def is_current(self) -> bool:
        """Whether the product could be read, and no later issue supersedes it."""
        return any(not row["superseded"] for row in self.audited.rows.values())

    def extract(self, loader: ExtractLoader) -> Extract:
        """Load the extract, or make it again if it has been damaged since the audit. May raise UnreadableProduct."""
        name, source, rows = self.audited.name, self.audited.source, self.audited.rows
        if self.location and (found := loader.load(name, self.location)):
            return found[0]
        present = all(row["present"] for row in rows.values())
        if present and source.has_changed():
            raise UnreadableProduct.of(CHANGED)
        try:
            reading = loader.obtain(name, Copy(source), present).reading
        except Unfetched as error:
            raise UnreadableProduct(str(error), reason=Reason.UNFETCHED) from None
        if (extract := reading.extract) is None:
            raise UnreadableProduct.of(reading.failure or LOST)
        if self.location and packs.checksum(extract, packs.header_of(extract)) != self.location.checksum:
            raise UnreadableProduct.of(CHANGED)
        return extract


@dataclass
class ExtractJob:
    """A job that works on extracts. It keeps track of what it read, and of the products that it had to pass over."""

    context: Context
    settings: AuditSettings
    log: ReadLog = field(default_factory=ReadLog)
    problems: list[ProblemRow] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.settings = self.context.with_run_options(self.settings)

    @property
    def store_config(self) -> StoreConfig:
        index = self.context.index
        return StoreConfig(index.extracts, index.owner, self.settings.limits, self.settings.verify_md5)

    def with_entries(self, items: Sequence[Item]) -> list[Item]:
        """Give each copy of these products the store's entry, if one spares reading it. The catalogue says where."""
        index = self.context.index
        # Where the results were in place, this job has been forced, and the rule discover has not run.
        catalogue = read_pack_index(layout.CATALOGUE if index.is_done else layout.DISCOVERED)
        store = catalogue.store(Path(index.extracts), [item.name.product for item in items])
        return [item.with_stored_entries(store, self.settings, index.rereading) for item in items]

    def audited_products(self) -> dict[str, StoredProduct]:
        """The products of the audit jobs that this job follows, by name."""
        folders = [layout.job_folder("audit", key) for key in self.context.job.audits]
        locations = {
            row["product"]: Location(row["pack"], row["number"], row["checksum"])
            for folder in folders
            for row in read_table(folder, "copies").to_pylist()
            if row["counts"] and row["pack"]
        }
        products = audited_products(row for folder in folders for row in read_table(folder, "products").to_pylist())
        return {product: StoredProduct(audited, locations.get(product)) for product, audited in products.items()}

    def for_each_batch(
        self,
        function: Callable[[ExtractLoader, Sequence[Each]], Result],
        batches: Sequence[Sequence[Each]],
        consume: Callable[[Sequence[Each], Result], None],
    ) -> None:
        """Call `function(loader, batch)` in reader processes, and `consume(batch, result)` here, in order."""

        def consume_logged(batch: Sequence[Each], answer: tuple[Result, ReadLog]) -> None:
            self.log.add(answer[1])
            consume(batch, answer[0])
            self.context.advance(len(batch))

        self.context.workers.for_each(partial(with_loader, self.store_config, function), batches, consume_logged)

    @contextmanager
    def writing(self) -> Iterator[dict[str, TableWriter]]:
        """Open this job's part of each table of its stage, by the table's name."""
        with ExitStack() as stack:
            folder = self.context.folder
            yield {name: stack.enter_context(writing(folder, name)) for name in tables_of(self.context.stage)}

    def finish(self) -> Outcome:
        """Write the job's problems, and return what the next plan must know of the job."""
        with writing(self.context.folder, "problems") as table:
            for problem in self.problems:
                table.add_row(problem)
        return Outcome(
            failures=len(self.problems),
            stale=self.log.stale or any(problem["reason"] in RETRIED for problem in self.problems),
            read=sorted(self.log.read),
        )
