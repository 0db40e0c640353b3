"""Write the corrected copies of a job's products."""

from functools import partial
from pathlib import Path
from typing import cast

from sral_batch.archive.sources import printable
from sral_batch.config.settings import AuditSettings
from sral_batch.correction.corrected_copy import correct_product
from sral_batch.errors import UnreadableProduct
from sral_batch.execution.isolation import isolated
from sral_batch.pipeline.manifests import CorrectManifest, Outcome
from sral_batch.pipeline.stages.context import Context
from sral_batch.reading.audited import Audited, audited_products
from sral_batch.tables.rows.products import CorrectionRow, ProductRow
from sral_batch.tables.storage import writing


def _correct(settings: AuditSettings, dest: Path, drafts: Path, product: Audited) -> CorrectionRow:
    try:
        return isolated(correct_product, (product, settings, dest, drafts), settings.limits.max_seconds)
    except UnreadableProduct as error:
        return CorrectionRow(product=product.name.product, status="refused", message=printable(str(error)))


def run(context: Context) -> Outcome:
    manifest = context.manifest(CorrectManifest)
    products = list(audited_products(cast(list[ProductRow], manifest.rows)).values())
    task = partial(_correct, context.running(manifest.settings), Path(manifest.dest), Path(manifest.drafts))
    with writing(context.folder, "corrections") as table:
        for row in context.workers.map(task, products):
            table.add_row(row)
    return Outcome()
