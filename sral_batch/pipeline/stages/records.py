"""Write every record of a job's products, one Parquet file a product, from their extracts."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from sral_batch.config.settings import AuditSettings
from sral_batch.errors import UnreadableProduct
from sral_batch.extracts.supply import Receipt, Shelf, Supply, supplied
from sral_batch.migration.records import record_blocks
from sral_batch.pipeline.manifests import Outcome, RecordsManifest
from sral_batch.pipeline.stages.context import Context
from sral_batch.pipeline.stages.parts import Kept, Part, in_batches, problem
from sral_batch.tables.rows.products import ProblemRow
from sral_batch.tables.storage import writing_file


def _write(supply: Supply, products: Sequence[Kept], settings: AuditSettings, root: Path) -> list[ProblemRow]:
    problems = []
    for kept in products:
        name = kept.audited.name
        try:
            extract = kept.extract(supply)
        except UnreadableProduct as error:
            problems.append(problem("records", kept.audited, error))
            continue
        # Readers cannot join a null partition to numbered ones, so a name with no cycle goes to cycle 0.
        path = root / f"satellite={name.satellite}" / f"cycle={name.cycle or 0}" / f"{name.product}.parquet"
        with writing_file(path, "records") as table:
            for block in record_blocks(extract, not kept.is_current, settings):
                table.add_columns(block)
    return problems


def _in_reader(
    shelf: Shelf, settings: AuditSettings, root: Path, products: Sequence[Kept]
) -> tuple[list[ProblemRow], Receipt]:
    return supplied(shelf, _write, products, settings, root)


def run(context: Context) -> Outcome:
    part = Part(context, context.running(context.manifest(RecordsManifest).settings))
    products = [kept for kept in part.audited().values() if kept.audited.rows]
    task = partial(_in_reader, part.shelf, part.settings, context.folder.absolute())
    for problems, receipt in context.workers.map_batches(task, in_batches(products, context.workers.width())):
        part.receipt.add(receipt)
        part.problems += problems
    return part.outcome()
