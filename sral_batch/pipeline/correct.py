"""Plan the corrected copies of a finished run's products."""

import os
import shutil
import uuid
from collections import defaultdict
from dataclasses import asdict, replace
from pathlib import Path

from sral_batch import layout
from sral_batch.archive.names import MEASUREMENT_FILES, folder_name, known_name
from sral_batch.archive.sources import Source, lies_in_product
from sral_batch.config.model import Config
from sral_batch.config.s3_endpoint import endpoint_in_environment
from sral_batch.config.settings import Access
from sral_batch.correction.listing import why_not_correctable
from sral_batch.errors import RunError, UsageError
from sral_batch.extracts.model import Copy
from sral_batch.physics.channels import KU_MODES
from sral_batch.pipeline import grouping
from sral_batch.pipeline.finished import FinishedRun
from sral_batch.pipeline.index import Index, Job, weight_mb
from sral_batch.pipeline.items import Item
from sral_batch.pipeline.json_files import json_text
from sral_batch.pipeline.manifests import CorrectionsManifest, CorrectManifest
from sral_batch.pipeline.path_checks import free_bytes
from sral_batch.pipeline.plan import Plan, may_download
from sral_batch.tables.rows.products import ProductRow

AUDITED_COLUMNS = (
    "product", "level", "mode", "verdict", "message", "superseded", "present", "calibration", "header_satellite",
    "offset_db", "n_records", "n_compared", "residual_mean_db", "file", "file_size", "file_mtime_ns", "unpacked_size",
    "offsets_by_record", "reason",
)  # fmt: skip
EXTRA_BYTES = 200_000
"""The space for a copy's manifest and its rewritten chunks, on top of a fiftieth of its size."""


def check_destination(out: Path, dest: Path) -> None:
    """Refuse a destination that lies in an archive, in a product, or among the run's own files."""
    real = dest.resolve()
    for root in FinishedRun.at(out).summary["archive_roots"]:
        if real.is_relative_to(root):
            raise UsageError(f"the destination {dest} lies inside the archive {root}, which is never written to")
    if lies_in_product(real):
        raise UsageError(f"the destination {dest} lies inside a product, which is never written to")
    own = (layout.WORK, layout.TABLES, layout.FIGURES, layout.RECORDS, layout.EXTRACTS)
    if real == out.resolve() or any(real.is_relative_to(out.resolve() / part) for part in own):
        raise UsageError(f"the destination {dest} is taken by the results; choose a folder of its own")
    if real.exists() and not real.is_dir():
        raise UsageError(f"the destination {dest} is a file, not a folder")


def plan_correction(config: Config, dest: Path, cores: int) -> Plan:
    """Plan the jobs of `correct`. Every job runs every time, and leaves the copies that it finds whole and right."""
    out = Path(config.out)
    run = FinishedRun.at(out)
    by_product = defaultdict[str, list[ProductRow]](list)
    for row in run.rows("products", *AUDITED_COLUMNS):
        if row["mode"] in (None, *KU_MODES):
            by_product[row["product"]].append(row)
    skipped = {product: reason for product, rows in by_product.items() if (reason := why_not_correctable(rows))}
    sizes = {product: rows[0]["unpacked_size"] for product, rows in by_product.items() if product not in skipped}
    _check_space(dest, sizes)
    found = _folders_in(dest)
    unplanned = {product: skipped.pop(product, None) for product in found if product not in sizes}

    key, access = uuid.uuid4().hex[:16], access_after(run.config, config)
    index = Index(key, len(sizes), {"correct": {}}, True, config.dask_scheduler, config.scratch, access)
    drafts = str(drafts_folder(dest, key))
    listing = CorrectionsManifest(str(dest), skipped, list(unplanned))
    plan = Plan(out, index, {layout.manifest_file("corrections", key): json_text(listing)})
    sizes |= {product: found[product] for product in unplanned}
    items = [Item(known_name(product), [Copy(Source("", size))]) for product, size in sorted(sizes.items())]
    for group in grouping.into_jobs(items) if items else ():
        job, products = f"{grouping.label([item.name for item in group])}-{key}", [item.name.product for item in group]
        # Copying and hashing a product takes about ten times as long as auditing it.
        index.jobs["correct"][job] = Job(len(products), 10 * weight_mb([sizes[product] for product in products]))
        planned = [product for product in products if product not in unplanned]
        may_download(index.jobs["correct"][job], [Source.from_row(by_product[each][0]) for each in planned])
        rows = [dict(row) for product in planned for row in by_product[product]]
        inspected = {product: unplanned[product] for product in products if product in unplanned}
        manifest = CorrectManifest(run.settings, str(dest), drafts, rows, inspected)
        plan.manifests[layout.manifest_file("correct", job)] = json_text(manifest)
    index.share_cores(cores)
    for each in () if config.dask_scheduler else index.jobs["correct"].values():
        # A copy waits on the disk, so even a small job gains by a second thread.
        each.threads = max(each.threads, min(2, cores, each.n_products))
    return plan


def drafts_folder(dest: Path, key: str) -> Path:
    """The folder in which copies are written before they are moved into place."""
    return dest / layout.WORK / f"drafts-{key}"


def prepare_destination(dest: Path, key: str) -> None:
    """Delete the unfinished copies of earlier runs, and make the folder for this run's."""
    for old in list((dest / layout.WORK).glob("drafts-*")):
        # Renamed first: a reader that outlived its run must not move a half-deleted copy into place.
        shutil.rmtree(old.rename(old.with_name(f"drafts-{uuid.uuid4().hex}")), ignore_errors=True)
    drafts_folder(dest, key).mkdir(parents=True)


def _folders_in(dest: Path) -> dict[str, int]:
    """The Level-1 products that have a NAME.SEN3 in the destination, with the size of each one's measurement file."""
    names = (folder_name(entry) for entry in (os.listdir(dest) if dest.is_dir() else ()) if entry.endswith(".SEN3"))
    return {
        name.product: Source.of(str(dest / f"{name.product}.SEN3" / MEASUREMENT_FILES[name.level or ""])).size
        for name in names
        if name and name.level in MEASUREMENT_FILES
    }


def _check_space(dest: Path, sizes: dict[str, int]) -> None:
    needed = sum(
        size * 1.02 + EXTRA_BYTES for product, size in sizes.items() if not (dest / f"{product}.SEN3").exists()
    )
    free = free_bytes(dest)
    if needed > free:
        raise RunError(
            f"not enough free space in {dest}: the copies need {needed / 1e6:,.0f} MB, {free / 1e6:,.0f} MB are free"
        )


def access_after(run: Config, given: Config) -> Access:
    """The remote access for a command that follows a run: that run's, but for the keys that `given` sets."""
    overruled = {key: value for key, value in asdict(given.access).items() if value != getattr(Access(), key)}
    if run.s3_endpoint and not given.s3_endpoint:
        overruled["s3_endpoint"] = endpoint_in_environment() or run.s3_endpoint
    return replace(run.access, **overruled)
