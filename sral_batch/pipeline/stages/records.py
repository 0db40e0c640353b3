"""Write every record of a job's products, one Parquet file a product, from their extracts."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from sral_batch.audit.rows import record_blocks
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import UnreadableProduct
from sral_batch.extracts.loader import ExtractLoader, ReadLog, StoreConfig, with_loader
from sral_batch.pipeline.manifests import Outcome, RecordsManifest
from sral_batch.pipeline.stages.context import Context, JobOutput, StoredProduct, in_batches, problem_row
from sral_batch.tables.rows.products import ProblemRow
from sral_batch.tables.storage import writing_file


def _write(
    loader: ExtractLoader, products: Sequence[StoredProduct], settings: AuditSettings, root: Path
) -> list[ProblemRow]:
    problems = []
    for kept in products:
        name = kept.audited.name
        try:
            extract = kept.extract(loader)
        except UnreadableProduct as error:
            problems.append(problem_row("records", kept.audited.source.path, error.failure))
            continue
        # Readers cannot join a null partition to numbered ones, so a name with no cycle goes to cycle 0.
        path = root / f"satellite={name.satellite}" / f"cycle={name.cycle or 0}" / f"{name.product}.parquet"
        with writing_file(path, "records") as table:
            for block in record_blocks(extract, not kept.is_current, settings):
                table.add_columns(block)
    return problems


def _in_reader(
    store_config: StoreConfig, settings: AuditSettings, root: Path, products: Sequence[StoredProduct]
) -> tuple[list[ProblemRow], ReadLog]:
    return with_loader(store_config, _write, products, settings, root)


def run(context: Context) -> Outcome:
    part = JobOutput(context, context.running(context.manifest(RecordsManifest).settings))
    products = [kept for kept in part.audited().values() if kept.audited.rows]
    task = partial(_in_reader, part.store_config, part.settings, context.folder.absolute())
    for problems, log in context.workers.map_batches(task, in_batches(products, context.workers.width())):
        part.log.add(log)
        part.problems += problems
    return part.outcome()
