"""Write every record of a shard's products, one Parquet file a product."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sral_batch.audit.audited import Audited, Failure, attempt
from sral_batch.audit.judgement import judge
from sral_batch.audit.product import record_columns
from sral_batch.config.settings import AuditSettings
from sral_batch.execution.outcome import Outcome
from sral_batch.execution.spread import Workers
from sral_batch.tables.shards import audited_in, write_problems
from sral_batch.tables.storage import writing_file


def write_records(audited: Audited, settings: AuditSettings, root: Path) -> None:
    name = audited.name
    about = {key: getattr(name, key) for key in ("product", "collection", "platform", "timeliness")}
    blocks = []
    with audited.open(settings.limits) as product:
        for judgement in judge(product, settings):
            mode, records = judgement.comparison.mode, judgement.comparison.records
            positions = np.arange(judgement.comparison.n_records)
            columns = record_columns(
                product, judgement, settings, positions, product.field("lat", mode), product.field("lon", mode)
            )
            offset = np.full(len(positions), np.nan)
            if judgement.fitted and judgement.offset_db is not None:
                offset[judgement.comparison.takes_offset(settings.calibrations.get(judgement.fitted))] = (
                    judgement.offset_db
                )
            extra = {
                "mode": mode,
                "offset_db": offset,
                "corrected_db": records.scale_factor_db + offset,
                "calibration": judgement.calibration,
                "superseded": audited.rows[mode]["superseded"],
            }
            blocks.append(columns | about | extra)
    # Readers cannot join a null partition to numbered ones, so a name with no cycle goes to cycle 0.
    path = root / f"satellite={name.satellite}" / f"cycle={name.cycle or 0}" / f"{name.product}.parquet"
    with writing_file(path, "records") as table:
        for block in blocks:
            table.add_columns(block)


def run(manifest: dict[str, Any], settings: AuditSettings, folder: Path, workers: Workers) -> Outcome:
    products = [product for product in audited_in(manifest["audits"]).values() if product.rows]
    results = workers.map(partial(attempt, write_records, settings, (folder.absolute(),)), products)
    return write_problems(folder, "records", [result for result in results if isinstance(result, Failure)])
