"""The content of `sral-batch explain`: why one product got its verdict, and one record's budget term by term."""

import math
from datetime import datetime
from typing import Any

import numpy as np

from sral_batch.archive.sources import Source, printable
from sral_batch.audit.causes.diagnosis import Diagnosis, HypothesisResult, diagnose
from sral_batch.audit.rows import segment_rows
from sral_batch.audit.verdict import Judgement, with_other_bands
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import UsageError
from sral_batch.extracts.model import Extract
from sral_batch.physics import budget
from sral_batch.physics.calibration import SIDES
from sral_batch.reading import cf

FORMAT_VERSION = 1
OFFSET_NOTE = (
    "An offset is for the scale factor, and for sigma0 made from Level 1. Do not add it to Level-2 ocean sigma0:"
    " that holds a system bias, which changes with the baseline too."
)


def explanation_of(
    extract: Extract, source: Source, judgements: list[Judgement], settings: AuditSettings, record: int | None
) -> dict[str, Any]:
    """Explain a product's Ku-band judgements and its other bands, as the JSON of `explain`.

    With no `record`, each mode shows its worst one.
    """
    judgements = with_other_bands(judgements, extract, settings)
    longest = max(judgement.residuals.n_records for judgement in judgements)
    if record is not None and not 0 <= record < longest:
        raise UsageError(f"--record {record}: the product has {longest} records, counted from 0")
    diagnoses = diagnose(judgements, settings)
    named = {name for each in judgements for name in (*each.fits, each.declaration.calibration)}
    return {
        "format_version": FORMAT_VERSION,
        "product": extract.name.product,
        "path": printable(source.path),
        "satellite": extract.satellite,
        "simulated": extract.header.simulated,
        "declared_calibration": judgements[0].declaration.calibration,
        "declared_by": judgements[0].declaration.evidence,
        "target_calibration": settings.target_calibration,
        "tolerance_db": judgements[0].tolerance_db,
        "learnt_calibrations": [
            name
            for name, each in settings.calibrations.by_name.items()
            if each.learnt and name in {*named, settings.target_calibration}
        ],
        "offset_note": OFFSET_NOTE,
        "modes": {
            each.residuals.mode: _verdict_fields(each, settings, record)
            | _cause_fields(each, diagnosis)
            | _segment_fields(extract, each)
            for each, diagnosis in zip(judgements, diagnoses, strict=True)
        },
    }


def _verdict_fields(judgement: Judgement, settings: AuditSettings, record: int | None) -> dict[str, Any]:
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
            name: {
                "share_matching": fit.n_matching / judgement.n_tested,
                "residual_mean_db": _finite_or_none(fit.mean_db),
            }
            for name, fit in judgement.fits.items()
        },
        "record": record,
        "budget": _budget_fields(judgement, settings, record) if usable and record is not None else None,
    }


def _cause_fields(judgement: Judgement, diagnosis: Diagnosis | None) -> dict[str, Any]:
    if diagnosis is None:
        return {
            "cause": None,
            "other_causes": [],
            "cause_size_db": None,
            "cause_message": "",
            "cause_seen_in": None,
            "hypotheses": [],
        }
    return {
        "cause": diagnosis.cause,
        "other_causes": diagnosis.other_causes,
        "cause_size_db": float(np.nanmedian(judgement.residual_db)),
        "cause_message": diagnosis.message,
        "cause_seen_in": diagnosis.seen_in or judgement.residuals.mode,
        "hypotheses": [_hypothesis_fields(result, result in diagnosis.named) for result in diagnosis.results],
    }


def _hypothesis_fields(result: HypothesisResult, named: bool) -> dict[str, Any]:
    variant = result.variant
    n_tested, n_left = (variant.match.n_tested, variant.match.n_left) if variant else (0, 0)
    return {
        "cause": result.cause,
        "named": named,
        "fits": bool(variant and variant.match.fits),
        "share_matching": 1 - n_left / n_tested if n_tested else None,
        "n_past_tolerance": n_left if n_tested else None,
        "calibration": result.intended,
        "detail": variant.detail if variant else "",
        "slope": variant.slope if variant else None,
    }


def _segment_fields(extract: Extract, judgement: Judgement) -> dict[str, Any]:
    def plain(value: object) -> object:
        return f"{value:%Y-%m-%dT%H:%M:%S.%f}Z" if isinstance(value, datetime) else value

    rows = segment_rows(extract.name.product, judgement)
    return {
        "offsets_by_record": judgement.is_mixed and judgement.has_offsets,
        "segments": [
            {key: plain(value) for key, value in row.items() if key not in ("product", "mode")} for row in rows
        ],
    }


def _budget_fields(judgement: Judgement, settings: AuditSettings, at: int) -> dict[str, Any]:
    """The terms of equation 10 for the record at this index, beside its stored scale factor."""
    mode, records = judgement.residuals.mode, judgement.residuals.records
    side = SIDES[int(records.side[at])]
    constants = settings.calibrations.require(judgement.calibration or "", judgement.residuals.satellite, side, mode)
    speed = None if records.speed_m_s is None else float(records.speed_m_s[at])
    terms = budget.budget_terms_db(
        mode, constants, records.altitude_m[at], speed, records.agc_db[at], records.sig0_cal_db[at]
    )
    (time,) = cf.to_datetime64(records.time_s[at : at + 1])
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


def _finite_or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None
