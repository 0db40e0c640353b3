"""The audit's tables: the rows of one product, and the statistics that pool over the products of a job."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import Source, printable
from sral_batch.audit import statistics
from sral_batch.audit.causes.diagnosis import diagnose
from sral_batch.audit.declared import disagreement
from sral_batch.audit.sampled_sigma0 import sampled_sigma0
from sral_batch.audit.statistics import BIN_DB, Histogram, Moments
from sral_batch.audit.verdict import Judgement, judge, with_other_bands
from sral_batch.baselines import baseline_of
from sral_batch.config.settings import NOTE_LIMIT_DB, AuditSettings
from sral_batch.errors import Failure, Reason
from sral_batch.extracts.model import Extract, Reading
from sral_batch.physics.arrays import Floats, Indices, middle_values
from sral_batch.reading import cf
from sral_batch.tables.codes import Verdict
from sral_batch.tables.rows.pooled import CYCLE_KEYS, QUANTILES
from sral_batch.tables.rows.products import ProductRow, SegmentRow
from sral_batch.tables.schemas import TableRow

Columns = dict[str, Any]


@dataclass
class ModeAudit:
    """One row of the products table, with the statistics of that mode's residuals that other tables pool."""

    row: ProductRow
    moments: Moments = field(default_factory=Moments)
    histogram: Histogram = field(default_factory=Histogram)
    outliers: dict[str, Any] | None = None
    """The columns of the outliers table, for the worst records."""
    profile: statistics.Profile | None = None
    trace: dict[str, Any] | None = None
    """The residual along the pass, in case the product becomes an example in the passes table."""
    track_cells: NDArray[np.intp] | None = None
    """The map cells that the track crosses. Only one mode of a product has them."""
    outlier_cells: tuple[NDArray[np.intp], NDArray[np.intp]] | None = None
    """The map cells with outliers, and the number in each."""


@dataclass
class ProductAudit:
    """All that the audit of one product adds to the tables."""

    modes: list[ModeAudit]
    other_rows: list[TableRow] = field(default_factory=list)
    """Rows of other tables than products, each with its table's name."""
    other_columns: list[tuple[str, Columns]] = field(default_factory=list)
    """The same, for rows that come as a block of columns."""


def summarise_product(
    source: Source, reading: Reading, judgements: list[Judgement], settings: AuditSettings
) -> ProductAudit:
    """Turn a readable product's Ku-band judgements into the rows and statistics of all its bands, with any causes."""
    extract = reading.extract
    assert extract is not None
    judgements = with_other_bands(judgements, extract, settings)
    broken = [*reading.passed_over, *filter(None, [extract.damage])]
    audits: list[ModeAudit] = []
    for judgement, diagnosis in zip(judgements, diagnose(judgements, settings), strict=True):
        row = _product_row(extract, source, judgement, settings)
        row.update(sampled_sigma0(judgement, settings))  # type: ignore[typeddict-item]
        if diagnosis:
            row["cause"], row["other_causes"] = diagnosis.cause, ",".join(diagnosis.other_causes)
            row["cause_slope"] = diagnosis.slope
            row["message"] += f"; {diagnosis.message}"
        row["unpacked_size"] = reading.unpacked_size
        row["md5_verified"] = settings.verify_md5 and reading.md5 is not None and reading.md5.verified
        if settings.verify_md5 and not row["md5_verified"]:
            cause = "no manifest gives one" if reading.md5 else "it has left the archive"
            row["message"] = "; ".join(filter(None, (row["message"], f"MD5 not verified: {cause}")))
        row["message"] = "; ".join(filter(None, (row["message"], *(printable(each.message) for each in broken))))
        # All modes follow one ground track, so the map takes it from the first.
        tracked = any(audit.track_cells is not None for audit in audits)
        audits.append(_with_statistics(row, judgement, settings, with_track=not tracked))
    segments = (row for judgement in judgements for row in segment_rows(extract.name.product, judgement))
    return ProductAudit(audits, [("segments", row) for row in segments])


def unreadable_product(name: ProductName, source: Source, failure: Failure) -> ProductAudit:
    """The single row, with no mode, of a product that could not be read or fetched."""
    no_fault = {Reason.UNFETCHED: Verdict.UNFETCHED, Reason.REMOVED: Verdict.NOT_AUDITABLE}
    verdict = no_fault.get(failure.reason, Verdict.UNREADABLE)
    row = _base_row(name, source, None, verdict, printable(failure.message))
    row["reason"] = failure.reason.value
    row["n_records"] = row["n_compared"] = row["n_outliers"] = row["n_over_note_limit"] = 0
    return ProductAudit([ModeAudit(row)])


def _base_row(name: ProductName, source: Source, mode: str | None, verdict: Verdict, message: str) -> ProductRow:
    """The columns of the products table that need only the product's name and file."""
    row = cast(ProductRow, {**name.columns(), **source.columns()})
    row.update({"mode": mode, "verdict": verdict.value, "message": message, "offset_db": None})
    row.update({"superseded": False, "present": True, "offsets_by_record": False, "learnt": False})
    row.update({"misnamed": False, "md5_verified": False, "old_extract": False})
    row["baseline"] = baseline_of(None, name.collection)
    return row


def _product_row(extract: Extract, source: Source, judgement: Judgement, settings: AuditSettings) -> ProductRow:
    """One mode's row of the products table, without the statistics of its residuals."""
    header, residuals = extract.header, judgement.residuals
    times_s = residuals.records.time_s
    times_s = times_s[np.isfinite(times_s)] if residuals.records.n_no_time else times_s
    return _base_row(extract.name, source, residuals.mode, judgement.verdict, judgement.message) | {
        "offset_db": judgement.offset_db,
        "reason": judgement.reason and judgement.reason.value,
        "misnamed": disagreement(extract.name, header) is not None,
        "corrected_to": header.mark,
        "header_satellite": header.satellite,
        "processing_baseline": header.processing_baseline,
        "baseline": baseline_of(header.processing_baseline, extract.name.collection),
        "ipf_version": header.ipf_version,
        "characterisation": header.characterisation,
        "simulated": header.simulated,
        "declared_calibration": judgement.declaration.calibration,
        "declared_by": judgement.declaration.evidence,
        "fitted_calibration": judgement.fitted,
        "calibration": judgement.calibration,
        "target_calibration": settings.target_calibration,
        "n_records": residuals.n_records,
        "n_fill": residuals.n_fill,
        "n_no_time": residuals.records.n_no_time,
        "n_no_position": residuals.records.n_no_position,
        "n_repeated": residuals.records.n_repeated,
        "n_lrm": residuals.n_lrm,
        "n_lrm_axis": extract.n_lrm or 0,
        "n_nominal_speed": residuals.n_nominal_speed,
        "n_segments": len(judgement.segments),
        "n_isolated": judgement.segmentation.n_isolated if judgement.segmentation else 0,
        "first_time": cf.to_datetime(times_s.min()) if len(times_s) else None,
        "last_time": cf.to_datetime(times_s.max()) if len(times_s) else None,
        "offsets_by_record": judgement.is_mixed and judgement.has_offsets,
        "learnt": judgement.is_learnt,
        "old_extract": extract.is_renewable,
    }


def _with_statistics(row: ProductRow, judgement: Judgement, settings: AuditSettings, with_track: bool) -> ModeAudit:
    """Add the statistics of the residuals to `row`, and return it with those that are pooled."""
    residuals, all_residual_db = judgement.residuals, judgement.residual_db
    records, compared = residuals.records, np.isfinite(all_residual_db)
    chosen = slice(None) if compared.all() else compared
    residual = all_residual_db[chosen]
    size = residuals.misfit_db(all_residual_db)
    is_outlier = size > judgement.tolerance_db
    moments = Moments.of(residual)
    row["n_no_constants"] = residuals.n_valid - moments.count
    row["n_compared"] = moments.count
    row["n_outliers"] = int(np.count_nonzero(is_outlier))
    row["n_over_note_limit"] = int(np.count_nonzero(size > NOTE_LIMIT_DB))
    if not moments.count:
        return ModeAudit(row)

    median = sum(middle_values(residual)) / 2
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

    audit.profile = statistics.profile(all_residual_db, is_outlier, records.lat, records.surface)
    audit.trace = statistics.trace(all_residual_db, records.lat)
    if with_track:
        sampled = statistics.spaced(len(all_residual_db), statistics.TRACK_POINTS)
        audit.track_cells = statistics.cells(records.lat[sampled], records.lon[sampled])[0]
    if row["n_outliers"]:
        positions = np.flatnonzero(is_outlier)
        audit.outlier_cells = statistics.cells(records.lat[positions], records.lon[positions])
        worst = np.sort(np.argsort(-size[positions], kind="stable")[: settings.max_outliers])
        audit.outliers = record_columns(judgement, settings, positions[worst])
    return audit


def segment_rows(product: str, judgement: Judgement) -> Iterator[SegmentRow]:
    """The rows of the segments table for one mode. There are none unless it switches calibration."""
    if not (segments := judgement.segments):
        return
    for first, last, calibration in segments:
        times = judgement.residuals.records.time_s[first : last + 1]
        times = times[~np.isnan(times)]
        yield SegmentRow(
            product=product,
            mode=judgement.residuals.mode,
            start=cf.to_datetime(times[0]) if len(times) else None,
            stop=cf.to_datetime(times[-1]) if len(times) else None,
            first_record=first,
            last_record=last,
            fitted_calibration=calibration,
            offset_db=judgement.offsets_db[calibration],
        )


def record_blocks(extract: Extract, superseded: bool, settings: AuditSettings) -> Iterator[dict[str, Any]]:
    """The columns of the records table for one product: a block for each mode."""
    about = {key: getattr(extract.name, key) for key in ("product", "collection", "platform", "timeliness")}
    for judgement in with_other_bands(judge(extract, settings), extract, settings):
        residuals, offsets = judgement.residuals, judgement.record_offsets_db(settings)
        yield {
            **record_columns(judgement, settings, slice(None)),
            **about,
            "mode": residuals.mode,
            "offset_db": offsets,
            "corrected_db": residuals.records.scale_factor_db + offsets,
            "calibration": judgement.calibration,
            "fitted_calibration": _fitted_by_record(judgement),
            "superseded": superseded,
        }


def record_columns(judgement: Judgement, settings: AuditSettings, positions: Indices | slice) -> dict[str, Any]:
    """The time, position, residual and budget inputs of the records at these positions, as columns."""
    residuals, records = judgement.residuals, judgement.residuals.records
    calibration = settings.calibrations.get(judgement.calibration) if judgement.calibration else None
    return {
        "record": np.arange(residuals.n_records)[positions],
        "time": cf.to_datetime64(records.time_s[positions]),
        "lat": records.lat[positions],
        "lon": records.lon[positions],
        "scale_factor_db": records.scale_factor_db[positions],
        "recomputed_db": residuals.recomputed_db(calibration, positions) if calibration else None,
        "residual_db": judgement.residual_db[positions],
        "altitude_m": records.altitude_m[positions],
        "speed_m_s": None if records.speed_m_s is None else records.speed_m_s[positions],
        "agc_db": records.agc_db[positions],
        "sig0_cal_db": records.sig0_cal_db[positions],
    }


def _fitted_by_record(judgement: Judgement) -> NDArray[np.object_] | str | None:
    segmentation = judgement.segmentation
    return (
        np.array(segmentation.calibrations, object)[segmentation.index_by_record] if segmentation else judgement.fitted
    )


@dataclass
class _CycleStatistics:
    """The running statistics behind one row of the cycles table."""

    moments: Moments = field(default_factory=Moments)
    histogram: Histogram = field(default_factory=Histogram)
    profile: Floats = field(default_factory=lambda: np.zeros((4, statistics.N_CLASSES)))
    counts: Counter[str] = field(default_factory=Counter)
    times: list[datetime] = field(default_factory=list)
    sig0_cal_sum_db: float = 0.0

    def add(self, audit: ModeAudit) -> None:
        row = audit.row
        self.moments += audit.moments
        self.histogram += audit.histogram
        if audit.profile:
            self.profile[:, audit.profile.classes] += audit.profile.sums
        self.counts.update(
            n_records=row["n_records"], n_outliers=row["n_outliers"], n_over_note_limit=row["n_over_note_limit"]
        )
        self.counts.update(("n_products", f"n_products_{row['verdict']}"))
        times = [*self.times, row["start"], row["stop"]]
        self.times = [min(times), max(times)]
        self.sig0_cal_sum_db += row.get("sig0_cal_mean_db", 0.0) * row["n_compared"]

    def row(self) -> Columns:
        """The row of the cycles table, without its keys."""
        moments = self.moments
        # A bin's centre may lie just outside the records in it.
        quantiles = {
            column: min(max(self.histogram.quantile_db(share), moments.minimum), moments.maximum)
            for column, share in QUANTILES.items()
        }
        return {
            **{f"n_products_{verdict}": 0 for verdict in Verdict},
            **self.counts,
            **quantiles,
            "start": self.times[0],
            "stop": self.times[1],
            "n_compared": moments.count,
            "residual_mean_db": moments.mean,
            "residual_std_db": moments.std,
            "residual_min_db": moments.minimum,
            "residual_max_db": moments.maximum,
            "sig0_cal_mean_db": self.sig0_cal_sum_db / moments.count if moments.count else None,
        }


class PooledStatistics:
    """Statistics pooled over products, for the tables cycles, histograms, profiles, cells and passes.

    Its memory does not grow with the number of products.
    """

    def __init__(self) -> None:
        self._cycles: dict[tuple[Any, ...], _CycleStatistics] = defaultdict(_CycleStatistics)
        self._cells: dict[tuple[int, str], Any] = defaultdict(
            lambda: np.zeros((2, statistics.N_BANDS * statistics.N_COLUMNS), np.int64)
        )
        self._examples: dict[tuple[int, str], tuple[float, list[ModeAudit]]] = {}

    def add(self, audits: list[ModeAudit]) -> None:
        """Add the modes of one product, unless it is superseded."""
        if audits[0].row["superseded"]:
            return
        for audit in audits:
            self._cycles[tuple(audit.row.get(key) for key in CYCLE_KEYS)].add(audit)
            cells = self._cells[_processing_level(audit.row), audit.row["satellite"]]
            if audit.track_cells is not None:
                cells[0, audit.track_cells] += 1
            if audit.outlier_cells is not None:
                cells[1, audit.outlier_cells[0]] += audit.outlier_cells[1]
        self._keep_if_example([audit for audit in audits if audit.trace is not None])

    def _keep_if_example(self, audits: list[ModeAudit]) -> None:
        """Keep a product as an example if it is the longest consistent one, or the furthest off with its verdict."""
        scores = [(f"worst {a.row['verdict']}", max(-a.moments.minimum, a.moments.maximum)) for a in audits]
        if audits and all(audit.row["verdict"] == Verdict.CONSISTENT for audit in audits):
            scores.append(("typical", sum(audit.moments.count for audit in audits)))
        for role, score in scores:
            key = _processing_level(audits[0].row), role
            best = self._examples.get(key)
            # Ties go to the first name, so that the result does not depend on how the products fell into jobs.
            if best is None or (-score, audits[0].row["product"]) < (-best[0], best[1][0].row["product"]):
                self._examples[key] = score, audits

    def cycles(self) -> list[Columns]:
        """The rows of the cycles table."""
        return [keys | cycle.row() for keys, cycle in self._keyed()]

    def histograms(self) -> Iterator[Columns]:
        """The columns of the histograms table: a block for each row of cycles."""
        for keys, cycle in self._keyed():
            yield keys | {"residual_db": cycle.histogram.bins * BIN_DB, "n_records": cycle.histogram.counts}

    def profiles(self) -> Iterator[Columns]:
        """The columns of the profiles table: a block for each row of cycles."""
        return (keys | statistics.profile_columns(cycle.profile) for keys, cycle in self._keyed())

    def cells(self) -> Iterator[Columns]:
        """The columns of the cells table: a block for each level and satellite."""
        for (level, satellite), counts in self._cells.items():
            yield {"processing_level": level, "satellite": satellite} | statistics.cell_columns(counts)

    def passes(self) -> Iterator[Columns]:
        """The columns of the passes table: a block for each mode of each example product."""
        for (level, role), (score, audits) in sorted(self._examples.items()):
            for audit in audits:
                about = {key: audit.row.get(key) for key in ("product", "mode", "verdict")}
                yield about | {"processing_level": level, "role": role, "score": float(score)} | (audit.trace or {})

    def _keyed(self) -> Iterator[tuple[Columns, _CycleStatistics]]:
        for key in sorted(self._cycles, key=str):
            yield dict(zip(CYCLE_KEYS, key, strict=True)), self._cycles[key]


def _processing_level(row: ProductRow) -> int:
    return 2 if row["level"] == "L2" else 1
