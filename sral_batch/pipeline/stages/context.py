"""What every stage is given."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

from sral_batch import atomic, layout, typed
from sral_batch.archive.sources import printable
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import Failure, Reason, Unfetched, UnreadableProduct
from sral_batch.execution.workers import Workers
from sral_batch.extracts import packs
from sral_batch.extracts.loader import ExtractLoader, ReadLog, StoreConfig
from sral_batch.extracts.model import LOST, Copy, Extract, Location
from sral_batch.pipeline.index import Index, Job
from sral_batch.pipeline.manifests import Outcome
from sral_batch.reading.level1 import CHANGED, AuditedProduct, audited_products
from sral_batch.tables.rows.products import ProblemRow
from sral_batch.tables.schemas import tables_of
from sral_batch.tables.storage import TableWriter, read_table, writing

Manifest = TypeVar("Manifest")


@dataclass(frozen=True)
class Context:
    """A job, which runs in the results folder."""

    index: Index
    stage: str
    key: str
    workers: Workers

    @property
    def folder(self) -> Path:
        return layout.job_folder(self.stage, self.key)

    @property
    def job(self) -> Job:
        return self.index.jobs[self.stage][self.key]

    def manifest(self, kind: type[Manifest]) -> Manifest:
        return typed.restore(kind, atomic.read_json(layout.manifest_file(self.stage, self.key)))

    def running(self, settings: AuditSettings) -> AuditSettings:
        """With what says only how to run. That is in no manifest, so that changing it outdates no job."""
        return replace(settings, limits=replace(settings.limits, scratch=self.index.scratch, access=self.index.access))


Each = TypeVar("Each")


class StoredProduct(NamedTuple):
    """An audited product, and where its extract lies."""

    audited: AuditedProduct
    location: Location | None

    @property
    def is_current(self) -> bool:
        """It was read, and no later issue replaces it."""
        return any(not row["superseded"] for row in self.audited.rows.values())

    def extract(self, loader: ExtractLoader) -> Extract:
        """One that has been damaged since the audit is made again. Raises UnreadableProduct if it cannot be."""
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
        if reading.extract is None:
            raise UnreadableProduct.of(reading.failure or LOST)
        if (
            self.location
            and packs.checksum(reading.extract, packs.header_of(reading.extract)) != self.location.checksum
        ):
            raise UnreadableProduct.of(CHANGED)
        return reading.extract


@dataclass
class JobOutput:
    """One job's share of a stage, and what it has met so far."""

    context: Context
    settings: AuditSettings
    log: ReadLog = field(default_factory=ReadLog)
    problems: list[ProblemRow] = field(default_factory=list)

    @property
    def store_config(self) -> StoreConfig:
        index = self.context.index
        return StoreConfig(index.extracts, index.owner, self.settings.limits, self.settings.verify_md5)

    def audited(self) -> dict[str, StoredProduct]:
        """The products of the audit jobs that this one follows."""
        folders = [layout.job_folder("audit", key) for key in self.context.job.audits]
        locations = {
            row["product"]: Location(row["pack"], row["number"], row["checksum"])
            for folder in folders
            for row in read_table(folder, "copies").to_pylist()
            if row["counts"] and row["pack"]
        }
        products = audited_products(row for folder in folders for row in read_table(folder, "products").to_pylist())
        return {product: StoredProduct(audited, locations.get(product)) for product, audited in products.items()}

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
            stale=self.log.stale or any(problem["reason"] == Reason.CHANGED for problem in self.problems),
            read=sorted(self.log.read),
            packs={pack: atomic.stamp(Path(self.store_config.folder, pack)) for pack in sorted(self.log.packs)},
        )


def problem_row(stage: str, path: str, failure: Failure) -> ProblemRow:
    return ProblemRow(
        stage=stage, path=printable(path), message=printable(failure.message), reason=failure.reason.value
    )


def in_batches(items: Sequence[Each], threads: int, largest: int = 16) -> list[Sequence[Each]]:
    """Batches that shrink towards the end, so that the threads finish together."""
    batches, first = [], 0
    while first < len(items):
        size = min(max((len(items) - first) // (2 * threads), 1), largest)
        batches.append(items[first : first + size])
        first += size
    return batches
