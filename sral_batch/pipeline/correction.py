"""Plan the corrected copies of a finished run's products."""

import shutil
import uuid
from collections import defaultdict
from pathlib import Path
from typing import Any

from sral_batch import atomic
from sral_batch.archive.names import known_name
from sral_batch.archive.sources import lies_in_product
from sral_batch.config.documents import validate
from sral_batch.config.model import Config
from sral_batch.correction.listing import why_not
from sral_batch.errors import RunError, UsageError
from sral_batch.physics.calibration import Calibrations
from sral_batch.pipeline import layout
from sral_batch.pipeline.index import Index, Job, weight_mb
from sral_batch.pipeline.plan import Plan, shard_of
from sral_batch.tables.shards import AUDITED_COLUMNS
from sral_batch.tables.storage import read_table

EXTRA_BYTES = 200_000
"""For a copy's manifest and its rewritten chunks, on top of a fiftieth of its size."""


def load_summary(out: Path) -> dict[str, Any]:
    summary: dict[str, Any] = atomic.read_json(out / layout.SUMMARY, {})
    if "archive_roots" not in summary or not (out / layout.TABLES / "products.parquet").is_file():
        raise UsageError(f"{out} holds no results: make them with sral-batch run")
    return summary


def check_destination(out: Path, dest: Path) -> None:
    real = dest.resolve()
    for root in load_summary(out)["archive_roots"]:
        if real.is_relative_to(root):
            raise UsageError(f"the destination {dest} lies inside the archive {root}, which is never written to")
    if lies_in_product(real):
        raise UsageError(f"the destination {dest} lies inside a product, which is never written to")
    own = (layout.WORK, layout.TABLES, layout.FIGURES, layout.RECORDS)
    if real == out.resolve() or any(real.is_relative_to(out.resolve() / part) for part in own):
        raise UsageError(f"the destination {dest} is taken by the results; choose a folder of its own")
    if real.exists() and not real.is_dir():
        raise UsageError(f"the destination {dest} is a file, not a folder")


def plan_correction(out: Path, dest: Path, cores: int, scheduler: str | None, scratch: str | None) -> Plan:
    """Every job runs every time, and passes over the copies that are already right."""
    summary = load_summary(out)
    config = validate(Config, summary["config"], str(out / layout.SUMMARY))
    settings = config.audit_settings(Calibrations.from_json(summary["constants"])).to_json()
    by_product = defaultdict(list)
    for row in read_table(out / layout.TABLES, "products", AUDITED_COLUMNS).to_pylist():
        by_product[row["product"]].append(row)
    skipped = {product: reason for product, rows in by_product.items() if (reason := why_not(rows))}
    sizes = {product: rows[0]["unpacked_size"] for product, rows in by_product.items() if product not in skipped}
    _check_space(dest, sizes)

    shards = defaultdict(list)
    for product in sizes:
        shards[shard_of(known_name(product))].append(product)
    index = Index(uuid.uuid4().hex[:16], len(sizes), {"correct": {}}, True, scheduler, scratch)
    places = {"dest": str(dest), "drafts": str(drafts_folder(dest, index.key))}
    plan = Plan(out, index, {("corrections", index.key): places | {"skipped": skipped}})
    for shard, products in sorted(shards.items()):
        key = f"{shard}-{index.key}"
        # Copying and hashing a product takes about ten times as long as auditing it.
        index.jobs["correct"][key] = Job(len(products), 10 * weight_mb([sizes[product] for product in products]))
        rows = [row for product in products for row in by_product[product]]
        plan.manifests["correct", key] = places | {"rows": rows, "settings": settings}
    index.share_cores(cores)
    return plan


def drafts_folder(dest: Path, key: str) -> Path:
    return dest / layout.WORK / f"drafts-{key}"


def prepare_destination(dest: Path, key: str) -> None:
    for old in list((dest / layout.WORK).glob("drafts-*")):
        # Renamed first: a reader that outlived its run must not move a half-deleted copy into place.
        shutil.rmtree(old.rename(old.with_name(f"drafts-{uuid.uuid4().hex}")), ignore_errors=True)
    drafts_folder(dest, key).mkdir(parents=True)


def _check_space(dest: Path, sizes: dict[str, int]) -> None:
    needed = sum(
        size * 1.02 + EXTRA_BYTES for product, size in sizes.items() if not (dest / f"{product}.SEN3").exists()
    )
    free = shutil.disk_usage(next(folder for folder in (dest, *dest.parents) if folder.exists())).free
    if needed > free:
        raise RunError(
            f"not enough free space in {dest}: the copies need {needed / 1e6:,.0f} MB, {free / 1e6:,.0f} MB are free"
        )
