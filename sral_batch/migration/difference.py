"""The difference in scale factor between two products of one stretch of track, split by cause."""

from dataclasses import dataclass

import numpy as np

from sral_batch.audit.judgement import judge
from sral_batch.audit.learnt import learnt_remarks
from sral_batch.audit.ordering import Indices, selection
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.extract import Extract, Records
from sral_batch.migration.matching import Match
from sral_batch.physics import budget
from sral_batch.physics.budget import Floats, Mode
from sral_batch.physics.calibration import SIDES
from sral_batch.tables.rows.migration import PairRow
from sral_batch.tables.rows.products import ProductRow
from sral_batch.tables.verdicts import Verdict

Selection = Indices | slice

SAME_ORBIT = (5.0, 0.05)
"""In metres of altitude and metres a second. Within it the budget is linear to 2e-6 dB, so the means will do."""


@dataclass(frozen=True)
class Calibrated:
    """One mode's records, and the constants that they carry."""

    records: Records
    calibration: str
    """Its fitted one, else that of its residual."""
    constants_db: Floats | float
    """Their sum: one for all valid records, or each one's own, with NaN where it has none."""
    remarks: tuple[str, ...]


def calibrated(extract: Extract, rows: dict[str, ProductRow], settings: AuditSettings) -> dict[str, Calibrated]:
    """The modes that were compared with the budget. What the numbers carry counts, not what the name says."""
    found: dict[str, Calibrated] = {}
    # Only where records stray can they carry different constants, and only there is judging again worth its time.
    even = all(row["verdict"] in (Verdict.CONSISTENT, Verdict.NOT_AUDITABLE) for row in rows.values())
    judgements = {} if even else {each.comparison.mode: each for each in judge(extract, settings)}
    for mode, records in extract.modes.items():
        row = rows[mode]
        if not row["n_compared"]:
            continue
        name = row["fitted_calibration"] or row["calibration"] or ""
        remarks = learnt_remarks([name], settings)
        if judgement := judgements.get(mode):
            if judgement.is_mixed:
                names = list(dict.fromkeys(segment.calibration for segment in judgement.segments))
                remarks = [f"{extract.name.product} holds {' and '.join(names)}: each record has its own constants"]
                remarks += learnt_remarks(names, settings)
            found[mode] = Calibrated(records, name, judgement.record_constants_db(settings), tuple(remarks))
            continue
        by_side = [settings.calibrations.get(name).constants(extract.satellite, side, mode) for side in SIDES]
        side_a, side_b = (budget.constants_db(mode, each) if each else np.nan for each in by_side)
        on_b = records.side == 1
        constants_db = np.where(on_b, side_b, side_a) if on_b.any() else side_a
        found[mode] = Calibrated(records, name, constants_db, tuple(remarks))
    return found


def difference(mode: Mode, reference: Calibrated, candidate: Calibrated, matched: Match) -> PairRow:
    row = PairRow(
        reference_calibration=reference.calibration,
        candidate_calibration=candidate.calibration,
        n_matched=0,
        message=matched.message,
    )
    if not len(matched):
        return row
    row["message"] = "; ".join(filter(None, dict.fromkeys((matched.message, *reference.remarks, *candidate.remarks))))
    old, new = selection(matched.reference), selection(matched.candidate)
    constants = np.atleast_1d(_at(candidate.constants_db, new) - _at(reference.constants_db, old))
    if not np.isfinite(constants).all():
        constants = np.broadcast_to(constants, len(matched))
        known = np.isfinite(constants)
        old, new, constants = matched.reference[known], matched.candidate[known], constants[known]
        left_out = f"{len(matched) - len(constants)} of {len(matched)} matches left out: their side has no constants"
        row["message"] = "; ".join(filter(None, (row["message"], left_out)))
        if not len(constants):
            return row

    before, after = reference.records, candidate.records
    delta = after.scale_factor_db[new] - before.scale_factor_db[old]
    row["n_matched"] = len(delta)
    row["delta_mean_db"] = float(delta.mean())
    row["delta_std_db"] = float(delta.std())
    row["delta_constants_db"] = float(constants.mean())
    row["delta_agc_db"] = float((after.agc_db[new] - before.agc_db[old]).mean())
    row["delta_sig0_cal_db"] = float((after.sig0_cal_db[new] - before.sig0_cal_db[old]).mean())
    row["delta_geometry_db"] = _delta_geometry_db(mode, _orbit(before, old), _orbit(after, new))
    explained = row["delta_constants_db"] + row["delta_agc_db"] + row["delta_sig0_cal_db"] + row["delta_geometry_db"]
    row["delta_unexplained_db"] = row["delta_mean_db"] - explained
    return row


def _at(values: Floats | float, records: Selection) -> Floats | float:
    return values[records] if isinstance(values, np.ndarray) else values


def _orbit(records: Records, at: Selection) -> list[Floats]:
    return [values[at] for values in (records.altitude_m, records.speed_m_s) if values is not None]


def _delta_geometry_db(mode: Mode, before: list[Floats], after: list[Floats]) -> float:
    if all(map(np.array_equal, before, after)):
        return 0.0
    if all(np.abs(new - old).max() <= most for old, new, most in zip(before, after, SAME_ORBIT, strict=False)):
        before, after = ([values.mean(keepdims=True) for values in orbit] for orbit in (before, after))
    return float((budget.geometry_db(mode, *after) - budget.geometry_db(mode, *before)).mean())
