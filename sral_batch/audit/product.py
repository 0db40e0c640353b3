"""Audit one product. This runs in a reader process, so it imports no table library."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import Source, printable
from sral_batch.audit import geography
from sral_batch.audit.judgement import Judgement, judge
from sral_batch.audit.statistics import Histogram, Moments
from sral_batch.config.settings import NOTE_LIMIT_DB, AuditSettings
from sral_batch.physics.budget import Floats
from sral_batch.reading import decoding
from sral_batch.reading.product import Product, open_product
from sral_batch.tables.verdicts import Verdict


@dataclass
class ModeAudit:
    row: dict[str, Any]
    """Its row of the products table."""
    moments: Moments = field(default_factory=Moments)
    histogram: Histogram = field(default_factory=Histogram)
    outliers: dict[str, Any] | None = None
    profile: geography.Profile | None = None
    trace: dict[str, Any] | None = None
    track_cells: NDArray[np.intp] | None = None
    outlier_cells: tuple[NDArray[np.intp], NDArray[np.intp]] | None = None


def audit_source(name: ProductName, source: Source, settings: AuditSettings) -> list[ModeAudit]:
    """Raises UnreadableProduct if this copy cannot be read."""
    with open_product(name, source, settings.limits, with_manifest=settings.verify_md5) as product:
        unverified = settings.verify_md5 and not product.verify_md5()
        header = product.header
        shared = name.columns() | source.columns()
        shared |= {
            "header_satellite": header.satellite,
            "processing_baseline": header.processing_baseline,
            "ipf_version": header.ipf_version,
            "characterisation": header.characterisation,
            "simulated": header.simulated,
            "unpacked_size": product.measurement.content.size,
            "target_calibration": settings.target_calibration,
        }
        audits: list[ModeAudit] = []
        for judgement in judge(product, settings):
            if unverified:
                judgement.remarks.append("MD5 not verified: no manifest gives one")
            # Both modes follow one ground track.
            tracked = any(audit.track_cells is not None for audit in audits)
            audits.append(_summarise(product, judgement, settings, with_track=not tracked))
            audits[-1].row |= shared
        return audits


def unreadable(name: ProductName, source: Source, cause: str) -> list[ModeAudit]:
    verdict = {"mode": None, "verdict": Verdict.UNREADABLE.value, "message": printable(cause)}
    counts = dict.fromkeys(("n_records", "n_compared", "n_outliers", "n_over_note_limit"), 0)
    return [ModeAudit(name.columns() | source.columns() | verdict | counts)]


def _summarise(product: Product, judgement: Judgement, settings: AuditSettings, with_track: bool) -> ModeAudit:
    comparison, every = judgement.comparison, judgement.residual_db
    compared = np.isfinite(every)
    residual = every if compared.all() else every[compared]
    size = np.abs(every)
    is_outlier = size > settings.tolerance_db
    moments = Moments.of(residual)
    row: dict[str, Any] = {
        "mode": comparison.mode,
        "declared_calibration": judgement.declaration.calibration,
        "declared_by": judgement.declaration.evidence,
        "fitted_calibration": judgement.fitted,
        "calibration": judgement.calibration,
        "verdict": judgement.verdict.value,
        "message": judgement.message,
        "offset_db": judgement.offset_db,
        "n_records": comparison.n_records,
        "n_fill": comparison.n_records - comparison.n_valid,
        "n_no_constants": comparison.n_valid - moments.count,
        "n_compared": moments.count,
        "n_outliers": int(np.count_nonzero(is_outlier)),
        "n_over_note_limit": int(np.count_nonzero(size > NOTE_LIMIT_DB)),
    }
    if not moments.count:
        return ModeAudit(row)

    median = float(np.median(residual))
    # The first fit is the reference calibration's, where the satellite has it.
    fixed = next(iter(judgement.fits.values()))
    row |= {
        "residual_mean_db": moments.mean,
        "residual_std_db": moments.std,
        "residual_median_db": median,
        "residual_min_db": moments.minimum,
        "residual_max_db": moments.maximum,
        "fixed_calibration": fixed.calibration,
        "fixed_residual_db": median + fixed.mean_db - judgement.fits[judgement.calibration or ""].mean_db,
        "sig0_cal_mean_db": float(comparison.records.sig0_cal_db[compared].mean()),
    }
    audit = ModeAudit(row, moments, Histogram.of(residual))

    mode = comparison.mode
    lat = product.field("lat", mode)
    audit.profile = geography.profile(every, is_outlier, lat, product.field("surf_type", mode))
    audit.trace = geography.trace(every, lat)
    if with_track:
        sampled = geography.spaced(len(lat), geography.TRACK_POINTS)
        audit.track_cells = geography.cells(lat[sampled], product.field("lon", mode, sampled))[0]
    if row["n_outliers"]:
        positions = np.flatnonzero(is_outlier)
        lon = product.field("lon", mode, positions)
        audit.outlier_cells = geography.cells(lat[positions], lon)
        worst = np.sort(np.argsort(-size[positions], kind="stable")[: settings.max_outliers])
        audit.outliers = record_columns(
            product, judgement, settings, positions[worst], lat[positions[worst]], lon[worst]
        )
    return audit


def record_columns(
    product: Product,
    judgement: Judgement,
    settings: AuditSettings,
    positions: NDArray[np.intp],
    lat: Floats,
    lon: Floats,
) -> dict[str, Any]:
    """Time, place, residual and inputs of the records at these positions."""
    comparison, records = judgement.comparison, judgement.comparison.records
    calibration = settings.calibrations.get(judgement.calibration) if judgement.calibration else None
    return {
        "record": positions,
        "time": decoding.to_datetime64(product.field("time", comparison.mode, positions)),
        "lat": lat,
        "lon": lon,
        "scale_factor_db": records.scale_factor_db[positions],
        "recomputed_db": comparison.recomputed_db(calibration, positions) if calibration else None,
        "residual_db": judgement.residual_db[positions],
        "altitude_m": records.altitude_m[positions],
        "speed_m_s": None if records.speed_m_s is None else records.speed_m_s[positions],
        "agc_db": records.agc_db[positions],
        "sig0_cal_db": records.sig0_cal_db[positions],
    }
