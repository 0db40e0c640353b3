"""The stages of `correct`: write the corrected copies of each job's products, then list them all."""

from functools import partial
from pathlib import Path
from typing import cast

from sral_batch import layout
from sral_batch.archive.remote.store import Parts
from sral_batch.archive.sources import printable
from sral_batch.config.settings import AuditSettings
from sral_batch.correction.corrected_copy import correct_product
from sral_batch.correction.listing import write_corrections
from sral_batch.errors import RunError, Unfetched, UnreadableProduct
from sral_batch.execution.readers import isolated
from sral_batch.pipeline.manifests import CorrectionsManifest, CorrectManifest, Outcome
from sral_batch.pipeline.publish import prune_stage
from sral_batch.pipeline.stages.context import Context
from sral_batch.pipeline.stages.downloads import Downloads
from sral_batch.reading.level1 import AuditedProduct, audited_products
from sral_batch.tables.rows.products import CorrectionRow, ProductRow
from sral_batch.tables.storage import writing


def _correct(
    settings: AuditSettings, dest: Path, drafts: Path, downloads: Downloads | None, product: AuditedProduct
) -> CorrectionRow:
    """Correct one product in a reader process. A failure becomes a row with the status `refused`."""

    def work(audited: AuditedProduct) -> CorrectionRow:
        return isolated(correct_product, (audited, settings, dest, drafts), settings.limits.max_seconds)

    try:
        return downloads.opening(product, Parts.ALL, work) if downloads else work(product)
    except UnreadableProduct as error:
        cause = str(error)
    except Unfetched as error:
        cause = f"it could not be fetched: {error}"
    return CorrectionRow(product=product.name.product, status="refused", message=printable(cause))


def run(context: Context) -> Outcome:
    """Write the corrected copies of a job's products."""
    manifest = context.manifest(CorrectManifest)
    products = list(audited_products(cast(list[ProductRow], manifest.rows)).values())
    settings = context.with_run_options(manifest.settings)
    downloads = Downloads(context, settings.limits) if context.job.downloads else None
    task = partial(_correct, settings, Path(manifest.dest), Path(manifest.drafts), downloads)
    with writing(context.folder, "corrections") as table:

        def write(_: AuditedProduct, row: CorrectionRow) -> None:
            table.add_row(row)
            context.advance(1)

        (downloads or context.workers).for_each(task, products, write)
    return Outcome()


def list_corrections(context: Context) -> Outcome:
    """Write corrections.csv from the rows of all jobs. Raises RunError if a product was refused."""
    manifest, index = context.manifest(CorrectionsManifest), context.index
    listing = Path(manifest.dest, layout.CORRECTIONS)
    rows = write_corrections(
        listing, [layout.job_folder("correct", key) for key in index.jobs["correct"]], manifest.skipped
    )
    for stage in ("correct", "corrections"):
        prune_stage(Path(), stage, {index.key, *index.jobs["correct"]})
    if refused := [row for row in rows if row["status"] == "refused"]:
        first = f"{refused[0]['product']}: {refused[0]['message']}"
        raise RunError(f"{len(refused)} of {len(rows)} products refused, as {listing} lists. The first is {first}")
    return Outcome()
