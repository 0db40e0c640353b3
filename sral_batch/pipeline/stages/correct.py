"""Write the corrected copies of a job's products."""

from functools import partial
from pathlib import Path
from typing import cast

from sral_batch.archive.remote.store import Parts
from sral_batch.archive.sources import printable
from sral_batch.config.settings import AuditSettings
from sral_batch.correction.corrected_copy import correct_product
from sral_batch.errors import Unfetched, UnreadableProduct
from sral_batch.execution.isolation import isolated
from sral_batch.pipeline.manifests import CorrectManifest, Outcome
from sral_batch.pipeline.stages.context import Context
from sral_batch.pipeline.stages.downloads import Downloads
from sral_batch.reading.audited import Audited, audited_products
from sral_batch.tables.rows.products import CorrectionRow, ProductRow
from sral_batch.tables.storage import writing


def _correct(
    settings: AuditSettings, dest: Path, drafts: Path, downloads: Downloads | None, product: Audited
) -> CorrectionRow:
    def work(audited: Audited) -> CorrectionRow:
        return isolated(correct_product, (audited, settings, dest, drafts), settings.limits.max_seconds)

    try:
        return downloads.opening(product, Parts.ALL, work) if downloads else work(product)
    except UnreadableProduct as error:
        cause = str(error)
    except Unfetched as error:
        cause = f"it could not be fetched: {error}"
    return CorrectionRow(product=product.name.product, status="refused", message=printable(cause))


def run(context: Context) -> Outcome:
    manifest = context.manifest(CorrectManifest)
    products = list(audited_products(cast(list[ProductRow], manifest.rows)).values())
    settings = context.running(manifest.settings)
    downloads = Downloads(context, settings.limits) if context.job.downloads else None
    task = partial(_correct, settings, Path(manifest.dest), Path(manifest.drafts), downloads)
    with writing(context.folder, "corrections") as table:
        for row in (downloads or context.workers).map(task, products):
            table.add_row(row)
    return Outcome()
