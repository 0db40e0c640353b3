"""The rule correct: write the corrected copies of a job's products."""

import os
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any, cast

from sral_batch.archive.names import known_name
from sral_batch.archive.remote.store import Parts
from sral_batch.archive.sources import printable
from sral_batch.config.settings import AuditSettings
from sral_batch.correction.destination import correct_product, failed_row, unplanned_row
from sral_batch.correction.existing_copy import copy_folder
from sral_batch.correction.listing import Status
from sral_batch.errors import Unfetched, UnreadableProduct
from sral_batch.execution.readers import isolated
from sral_batch.pipeline.manifests import CorrectManifest
from sral_batch.pipeline.outcomes import Outcome
from sral_batch.pipeline.stages.context import Context
from sral_batch.pipeline.stages.downloads import Downloads
from sral_batch.pipeline.stages.stored_order import in_stored_order
from sral_batch.reading.level1 import AuditedProduct, audited_products
from sral_batch.tables.rows.products import CorrectionRow, ProductRow
from sral_batch.tables.storage import writing


def _correct(
    settings: AuditSettings, dest: Path, drafts: Path, downloads: Downloads | None, product: AuditedProduct
) -> CorrectionRow:
    """Correct one product in a reader process. A failure becomes a row too."""

    def work(audited: AuditedProduct) -> CorrectionRow:
        return isolated(correct_product, (audited, settings, dest, drafts), settings.limits.max_seconds)

    try:
        return downloads.opening(product, Parts.ALL, work) if downloads else work(product)
    except UnreadableProduct as error:
        cause = str(error)
    except Unfetched as error:
        cause = f"it could not be fetched: {error}"
    name = product.name.product
    if not os.path.lexists(copy_folder(dest, name)):
        return CorrectionRow(product=name, status=Status.REFUSED.value, message=printable(cause))
    with downloads.readers if downloads else nullcontext():
        return _inspecting(name, failed_row, (product, cause, settings, dest), settings)


def _inspect(settings: AuditSettings, dest: Path, unplanned: tuple[str, str | None]) -> CorrectionRow:
    """Inspect the folder of a product that gets no copy in this run."""
    product, why_skipped = unplanned
    return _inspecting(product, unplanned_row, (known_name(product), why_skipped, settings, dest), settings)


def _inspecting(
    product: str, function: Callable[..., CorrectionRow], arguments: tuple[Any, ...], settings: AuditSettings
) -> CorrectionRow:
    """Get a product's row from a reader process, which a damaged copy may crash or hang."""
    try:
        return isolated(function, arguments, settings.limits.max_seconds)
    except UnreadableProduct as error:
        message = printable(f"its folder in the destination cannot be checked: {error}")
        return CorrectionRow(product=product, status=Status.REFUSED.value, message=message)


def run(context: Context) -> Outcome:
    """Write the corrected copies of a job's products, and inspect its share of the other folders."""
    manifest = context.manifest(CorrectManifest)
    products = list(audited_products(cast(list[ProductRow], manifest.rows)).values())
    settings = context.with_run_options(manifest.settings)
    products = in_stored_order(products, attrgetter("name", "source"), settings.limits, context.workers)
    downloads = Downloads(context, settings.limits) if context.job.downloads else None
    task = partial(_correct, settings, Path(manifest.dest), Path(manifest.drafts), downloads)
    with writing(context.folder, "corrections") as table:

        def write(_: object, row: CorrectionRow) -> None:
            table.add_row(row)
            context.advance(1)

        (downloads or context.workers).for_each(task, products, write)
        inspect = partial(_inspect, settings, Path(manifest.dest))
        context.workers.for_each(inspect, list(manifest.unplanned.items()), write)
    return Outcome()
