"""Why one product got its verdict, and one record's budget term by term."""

import math
from typing import Any

import numpy as np

from sral_batch.archive.sources import Source, printable
from sral_batch.audit.judgement import Judgement
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import UsageError
from sral_batch.extracts.extract import Extract
from sral_batch.physics import budget
from sral_batch.physics.calibration import SIDES
from sral_batch.reading import decoding

FORMAT_VERSION = 1


def explain(
    extract: Extract, source: Source, judgements: list[Judgement], settings: AuditSettings, record: int | None
) -> dict[str, Any]:
    """With no record named, each mode shows its worst one."""
    longest = max(judgement.comparison.n_records for judgement in judgements)
    if record is not None and not 0 <= record < longest:
        raise UsageError(f"--record {record}: the product has {longest} records, counted from 0")
    return {
        "format_version": FORMAT_VERSION,
        "product": extract.name.product,
        "path": printable(source.path),
        "satellite": extract.satellite,
        "simulated": extract.header.simulated,
        "declared_calibration": judgements[0].declaration.calibration,
        "declared_by": judgements[0].declaration.evidence,
        "target_calibration": settings.target_calibration,
        "tolerance_db": settings.tolerance_db,
        "modes": {each.comparison.mode: _mode(each, settings, record) for each in judgements},
    }


def _mode(judgement: Judgement, settings: AuditSettings, record: int | None) -> dict[str, Any]:
    compared = np.isfinite(judgement.residual_db)
    if record is None and compared.any():
        record = int(np.nanargmax(np.abs(judgement.residual_db)))
    usable = record is not None and record < len(compared) and compared[record]
    return {
        "verdict": judgement.verdict.value,
        "message": judgement.message,
        "calibration": judgement.calibration,
        "fitted_calibration": judgement.fitted,
        "offset_db": judgement.offset_db,
        "n_records": len(compared),
        "n_compared": int(compared.sum()),
        "fits": {
            name: {"share_matching": fit.n_matching / judgement.n_tested, "residual_mean_db": _number(fit.mean_db)}
            for name, fit in judgement.fits.items()
        },
        "record": record,
        "budget": _budget(judgement, settings, record) if usable and record is not None else None,
    }


def _budget(judgement: Judgement, settings: AuditSettings, at: int) -> dict[str, Any]:
    mode, records = judgement.comparison.mode, judgement.comparison.records
    side = SIDES[int(records.side[at])]
    constants = settings.calibrations.require(judgement.calibration or "", judgement.comparison.satellite, side, mode)
    speed = None if records.speed_m_s is None else float(records.speed_m_s[at])
    terms = budget.budget_terms_db(
        mode, constants, records.altitude_m[at], speed, records.agc_db[at], records.sig0_cal_db[at]
    )
    (time,) = decoding.to_datetime64(records.time_s[at : at + 1])
    recomputed, stored = float(sum(terms.values())), float(records.scale_factor_db[at])
    return {
        "time": None if np.isnat(time) else f"{time}Z",
        "side": side,
        "altitude_m": float(records.altitude_m[at]),
        "speed_m_s": speed,
        "terms_db": {name: float(value) + 0.0 for name, value in terms.items()},
        "recomputed_db": recomputed,
        "stored_db": stored,
        "residual_db": stored - recomputed,
    }


def _number(value: float) -> float | None:
    return value if math.isfinite(value) else None
