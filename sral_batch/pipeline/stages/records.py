"""The records stage: write every record of a job's products, a Parquet file for each, from their extracts."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from sral_batch import layout
from sral_batch.audit.rows import record_blocks
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import UnreadableProduct
from sral_batch.execution.workers import in_batches
from sral_batch.extracts.loader import ExtractLoader
from sral_batch.pipeline.manifests import RecordsManifest
from sral_batch.pipeline.outcomes import Outcome
from sral_batch.pipeline.stages.context import Context, problem_row
from sral_batch.pipeline.stages.extract_job import ExtractJob, StoredProduct
from sral_batch.tables.rows.products import ProblemRow
from sral_batch.tables.storage import write_long_blocks

FEW_VALUED = ("scale_factor_db", "offset_db", "corrected_db")
"""Products store scale factors in steps of 0.01 dB, so a pass has some hundreds of values in these columns."""


def run(context: Context) -> Outcome:
    """Write the records of the products that this job's audit could read."""
    job = ExtractJob(context, context.manifest(RecordsManifest).settings)
    products = [product for product in job.audited_products().values() if product.audited.rows]
    (root := context.folder.absolute() / layout.RECORDS).mkdir(exist_ok=True)
    write = partial(_write_records, job.settings, root)
    batches = in_batches(products, context.workers.width())
    job.for_each_batch(write, batches, lambda _, problems: job.problems.extend(problems))
    return job.finish()


def _write_records(
    settings: AuditSettings, root: Path, loader: ExtractLoader, products: Sequence[StoredProduct]
) -> list[ProblemRow]:
    problems = []
    for product in products:
        name = product.audited.name
        try:
            extract = product.extract(loader)
        except UnreadableProduct as error:
            problems.append(problem_row("records", product.audited.source.path, error.failure))
            continue
        # Readers cannot join a null partition to numbered ones, so a name with no cycle goes to cycle 0.
        path = root / f"satellite={name.satellite}" / f"cycle={name.cycle or 0}" / f"{name.product}.parquet"
        write_long_blocks(path, "records", record_blocks(extract, not product.is_current, settings), FEW_VALUED)
    return problems
