"""Every record of a product, with its offset."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sral_batch.audit.judgement import Judgement, judge
from sral_batch.audit.product import record_columns
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.extract import Extract


def record_blocks(extract: Extract, superseded: bool, settings: AuditSettings) -> Iterator[dict[str, Any]]:
    """The columns of the records table, mode by mode."""
    about = {key: getattr(extract.name, key) for key in ("product", "collection", "platform", "timeliness")}
    for judgement in judge(extract, settings):
        comparison, offsets = judgement.comparison, judgement.record_offsets_db(settings)
        yield {
            **record_columns(judgement, settings, np.arange(comparison.n_records)),
            **about,
            "mode": comparison.mode,
            "offset_db": offsets,
            "corrected_db": comparison.records.scale_factor_db + offsets,
            "calibration": judgement.calibration,
            "fitted_calibration": _fitted(judgement),
            "superseded": superseded,
        }


def _fitted(judgement: Judgement) -> NDArray[np.object_] | str | None:
    placement = judgement.placement
    return np.array(placement.calibrations, object)[placement.on] if placement else judgement.fitted
