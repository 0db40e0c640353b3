"""One product's rows and statistics, from its extract."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import Source, printable
from sral_batch.audit import geography, level2, segments, validity
from sral_batch.audit.causes.diagnosis import diagnose
from sral_batch.audit.judgement import Judgement
from sral_batch.audit.statistics import Histogram, Moments
from sral_batch.config.settings import NOTE_LIMIT_DB, AuditSettings
from sral_batch.extracts.entries import MD5_VERIFIED
from sral_batch.extracts.extract import Extract
from sral_batch.extracts.making import Reading
from sral_batch.reading import decoding
from sral_batch.tables.rows.products import ProductRow
from sral_batch.tables.schemas import TableRow
from sral_batch.tables.verdicts import Verdict

FURTHER_ROWS: tuple[Callable[[Extract, list[Judgement], AuditSettings], Iterable[TableRow]], ...] = (
    segments.rows,
    validity.rows,
    level2.rows,
)
"""What a product adds to other tables."""


@dataclass
class ModeAudit:
    row: ProductRow
    moments: Moments = field(default_factory=Moments)
    histogram: Histogram = field(default_factory=Histogram)
    outliers: dict[str, Any] | None = None
    profile: geography.Profile | None = None
    trace: dict[str, Any] | None = None
    track_cells: NDArray[np.intp] | None = None
    outlier_cells: tuple[NDArray[np.intp], NDArray[np.intp]] | None = None


@dataclass
class ProductAudit:
    modes: list[ModeAudit]
    further: list[TableRow] = field(default_factory=list)


def summarise(source: Source, reading: Reading, judgements: list[Judgement], settings: AuditSettings) -> ProductAudit:
    extract = reading.extract
    assert extract is not None
    audits: list[ModeAudit] = []
    for judgement, diagnosis in zip(judgements, diagnose(judgements, settings), strict=True):
        row = _row(extract, source, judgement, settings)
        if diagnosis:
            row["cause"], row["other_causes"] = diagnosis.cause, ",".join(diagnosis.other_causes)
            row["cause_slope"] = diagnosis.slope
            row["message"] += f"; {diagnosis.message}"
        row["unpacked_size"] = reading.unpacked_size
        if settings.verify_md5 and reading.md5 != MD5_VERIFIED:
            cause = "no manifest gives one" if reading.md5 else "it has left the archive"
            row["message"] = "; ".join(filter(None, (row["message"], f"MD5 not verified: {cause}")))
        # Both modes follow one ground track.
        tracked = any(audit.track_cells is not None for audit in audits)
        audits.append(_with_statistics(row, judgement, settings, with_track=not tracked))
    return ProductAudit(audits, [row for rows in FURTHER_ROWS for row in rows(extract, judgements, settings)])


def unreadable(name: ProductName, source: Source, cause: str) -> ProductAudit:
    row = _begun(name, source, None, Verdict.UNREADABLE, printable(cause))
    row["n_records"] = row["n_compared"] = row["n_outliers"] = row["n_over_note_limit"] = 0
    return ProductAudit([ModeAudit(row)])


def _begun(name: ProductName, source: Source, mode: str | None, verdict: Verdict, message: str) -> ProductRow:
    row = cast(ProductRow, {**name.columns(), **source.columns()})
    row.update({"mode": mode, "verdict": verdict.value, "message": message, "offset_db": None})
    row.update({"superseded": False, "present": True, "offsets_by_record": False, "learnt": False})
    return row


def _row(extract: Extract, source: Source, judgement: Judgement, settings: AuditSettings) -> ProductRow:
    header, comparison = extract.header, judgement.comparison
    row = _begun(extract.name, source, comparison.mode, judgement.verdict, judgement.message) | {
        "offset_db": judgement.offset_db,
        "header_satellite": header.satellite,
        "processing_baseline": header.processing_baseline,
        "ipf_version": header.ipf_version,
        "characterisation": header.characterisation,
        "simulated": header.simulated,
        "declared_calibration": judgement.declaration.calibration,
        "declared_by": judgement.declaration.evidence,
        "fitted_calibration": judgement.fitted,
        "calibration": judgement.calibration,
        "target_calibration": settings.target_calibration,
        "n_records": comparison.n_records,
        "n_fill": comparison.n_fill,
        "n_no_time": comparison.records.n_no_time,
        "n_no_position": comparison.records.n_no_position,
        "n_lrm": 0,
        "n_no_speed": 0,
        "n_segments": len(judgement.segments),
        "offsets_by_record": judgement.is_mixed and judgement.has_offsets,
        "learnt": judgement.is_learnt,
    }
    for omission in comparison.omissions:
        row[omission.column] = int(np.count_nonzero(omission.records))
    return row


def _with_statistics(row: ProductRow, judgement: Judgement, settings: AuditSettings, with_track: bool) -> ModeAudit:
    comparison, every = judgement.comparison, judgement.residual_db
    records, compared = comparison.records, np.isfinite(every)
    chosen = slice(None) if compared.all() else compared
    residual = every[chosen]
    size = np.abs(every)
    is_outlier = size > judgement.tolerance_db
    moments = Moments.of(residual)
    row["n_no_constants"] = comparison.n_valid - moments.count
    row["n_compared"] = moments.count
    row["n_outliers"] = int(np.count_nonzero(is_outlier))
    row["n_over_note_limit"] = int(np.count_nonzero(size > NOTE_LIMIT_DB))
    if not moments.count:
        return ModeAudit(row)

    median = float(np.median(residual))
    # The first fit is the reference calibration's, where the satellite has it.
    fixed = next(iter(judgement.fits.values()))
    row["residual_mean_db"] = moments.mean
    row["residual_std_db"] = moments.std
    row["residual_median_db"] = median
    row["cause_size_db"] = median if row.get("cause") else None
    row["residual_min_db"] = moments.minimum
    row["residual_max_db"] = moments.maximum
    row["fixed_calibration"] = fixed.calibration
    row["fixed_residual_db"] = median + fixed.mean_db - judgement.fits[judgement.calibration or ""].mean_db
    row["sig0_cal_mean_db"] = float(records.sig0_cal_db[chosen].mean())
    audit = ModeAudit(row, moments, Histogram.of(residual))

    audit.profile = geography.profile(every, is_outlier, records.lat, records.surface)
    audit.trace = geography.trace(every, records.lat)
    if with_track:
        sampled = geography.spaced(len(every), geography.TRACK_POINTS)
        audit.track_cells = geography.cells(records.lat[sampled], records.lon[sampled])[0]
    if row["n_outliers"]:
        positions = np.flatnonzero(is_outlier)
        audit.outlier_cells = geography.cells(records.lat[positions], records.lon[positions])
        worst = np.sort(np.argsort(-size[positions], kind="stable")[: settings.max_outliers])
        audit.outliers = record_columns(judgement, settings, positions[worst])
    return audit


def record_columns(judgement: Judgement, settings: AuditSettings, positions: NDArray[np.intp]) -> dict[str, Any]:
    """Time, place, residual and inputs of the records at these positions."""
    comparison, records = judgement.comparison, judgement.comparison.records
    calibration = settings.calibrations.get(judgement.calibration) if judgement.calibration else None
    return {
        "record": positions,
        "time": decoding.to_datetime64(records.time_s[positions]),
        "lat": records.lat[positions],
        "lon": records.lon[positions],
        "scale_factor_db": records.scale_factor_db[positions],
        "recomputed_db": comparison.recomputed_db(calibration, positions) if calibration else None,
        "residual_db": judgement.residual_db[positions],
        "altitude_m": records.altitude_m[positions],
        "speed_m_s": None if records.speed_m_s is None else records.speed_m_s[positions],
        "agc_db": records.agc_db[positions],
        "sig0_cal_db": records.sig0_cal_db[positions],
    }
