"""The matched records of one mode of two products, and each term of the radar budget on both sides.

Locals named `old` and `new` are of the reference and of the candidate.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sral_batch.audit.identify import learnt_remarks
from sral_batch.audit.verdict import Judgement, judge, with_other_bands
from sral_batch.compare.collocate import Match
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.model import Extract, Records
from sral_batch.physics import budget
from sral_batch.physics.arrays import Floats, Indices, Mask, as_slice
from sral_batch.physics.calibration import SIDES, Calibration
from sral_batch.physics.channels import Mode, channel_of
from sral_batch.tables.codes import Verdict
from sral_batch.tables.rows.products import ProductRow

Selection = Indices | slice

SAME_ORBIT = (5.0, 0.05)
"""A change of altitude (m) and speed (m/s) within which the budget is linear to 2e-6 dB, so that means will do."""
SAME_INSTANT_S = 2e-6
"""Extracts hold times to the microsecond."""
LONGEST_SPACING_S = 0.055
"""The AGC is set every 0.0509 s. Records that are further apart have been thinned, and miss some of its values."""


@dataclass(frozen=True)
class CalibratedRecords:
    """One mode's records, and the calibration constants that they carry."""

    records: Records
    calibration: str
    """The fitted calibration, or else the one that the residual was taken with."""
    constants_db: Floats | float
    """The sum of the constants: one number for all valid records, or one for each, with NaN where it has none."""
    remarks: tuple[str, ...]
    misfits: Mask | None = None
    """The records whose scale factor does not fit these constants. None if all do."""


def calibrated_records(
    extract: Extract, rows: dict[str, ProductRow], settings: AuditSettings
) -> dict[str, CalibratedRecords]:
    """The constants that each audited mode of a product carries: those that its numbers fit, whatever its name says."""
    found: dict[str, CalibratedRecords] = {}
    # Only a product with a fault can mix calibrations, so only then is it worth the time to judge it again.
    uniform = all(row["verdict"] in (Verdict.CONSISTENT, Verdict.NOT_AUDITABLE) for row in rows.values())
    judged = [] if uniform else with_other_bands(judge(extract, settings), extract, settings)
    judgements = {each.residuals.mode: each for each in judged}
    for label, row in rows.items():
        mode = channel_of(label).mode
        if not row["n_compared"] or (records := extract.records(mode)) is None:
            continue
        name = row["fitted_calibration"] or row["calibration"] or ""
        remarks = learnt_remarks([name], settings)
        if not channel_of(mode).is_published:
            remarks.append(channel_of(mode).fitted_remark)
        if judgement := judgements.get(mode):
            found[mode] = _as_judged(extract, judgement, name, remarks, settings)
        else:
            constants_db = _constants_by_side_db(records, settings.calibrations.get(name), extract.satellite, mode)
            found[mode] = CalibratedRecords(records, name, constants_db, tuple(remarks))
    return found


def _as_judged(
    extract: Extract, judgement: Judgement, calibration: str, remarks: list[str], settings: AuditSettings
) -> CalibratedRecords:
    """One mode of a product that has a fault, in which each record carries the constants that it was found to fit."""
    if judgement.is_mixed:
        names = list(dict.fromkeys(segment.calibration for segment in judgement.segments))
        remarks = [f"{extract.name.product} holds {' and '.join(names)}: each record has its own constants"]
        remarks += learnt_remarks(names, settings)
    residuals, carried_db = judgement.residuals, judgement.record_constants_db(settings)
    misfits = residuals.misfit_db(residuals.implied_db - carried_db) > judgement.tolerance_db
    return CalibratedRecords(residuals.records, calibration, carried_db, tuple(remarks), misfits)


def _constants_by_side_db(records: Records, calibration: Calibration, satellite: str, mode: Mode) -> Floats | float:
    """The sum of a calibration's constants for each record's side, or NaN. One number if none is of side B."""
    by_side = [calibration.constants(satellite, side, mode) for side in SIDES]
    side_a, side_b = (budget.constants_db(mode, each) if each else np.nan for each in by_side)
    on_b = records.side == 1
    return np.where(on_b, side_b, side_a) if on_b.any() else side_a


@dataclass(frozen=True)
class Twins:
    """Twins that have constants on both sides, in order of time. Each difference is candidate minus reference.

    A difference that is the same for all twins may be an array of one value.
    """

    mode: Mode
    reference: CalibratedRecords
    candidate: CalibratedRecords
    old: Selection
    new: Selection
    constants_db: Floats

    @classmethod
    def of(cls, mode: Mode, reference: CalibratedRecords, candidate: CalibratedRecords, matched: Match) -> "Twins":
        """Take the matches, less those on an instrument side that has no constants."""
        old, new = as_slice(matched.reference), as_slice(matched.candidate)
        constants = np.atleast_1d(_select(candidate.constants_db, new) - _select(reference.constants_db, old))
        if not np.isfinite(constants).all():
            constants = np.broadcast_to(constants, len(matched))
            known = np.isfinite(constants)
            old, new, constants = matched.reference[known], matched.candidate[known], constants[known]
        return cls(mode, reference, candidate, old, new, constants)

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, positions: Indices) -> "Twins":
        """The twins at these positions."""
        old, new = (at.start + positions if isinstance(at, slice) else at[positions] for at in (self.old, self.new))
        constants_db = self.constants_db[positions] if len(self.constants_db) > 1 else self.constants_db
        return Twins(self.mode, self.reference, self.candidate, old, new, constants_db)

    @cached_property
    def time_s(self) -> Floats:
        """The candidate's times."""
        return self.candidate.records.time_s[self.new]

    def both(self, field: str) -> tuple[Floats, Floats]:
        """A field of the records, in the reference and in the candidate."""
        return getattr(self.reference.records, field)[self.old], getattr(self.candidate.records, field)[self.new]

    @cached_property
    def scale_factor_db(self) -> Floats:
        return self._difference("scale_factor_db")

    @cached_property
    def agc_db(self) -> Floats:
        return self._difference("agc_db")

    @cached_property
    def sig0_cal_db(self) -> Floats:
        return self._difference("sig0_cal_db")

    @cached_property
    def geometry_db(self) -> Floats:
        """The part of the budget that follows from altitude and speed."""
        old, new = self.orbits
        if all(map(np.array_equal, old, new)):
            return np.zeros(1)
        if all(np.abs(after - before).max() <= most for before, after, most in zip(old, new, SAME_ORBIT, strict=False)):
            old, new = ([values.mean(keepdims=True) for values in orbit] for orbit in (old, new))
        return np.asarray(budget.geometry_db(self.mode, *new) - budget.geometry_db(self.mode, *old))

    @property
    def unexplained_db(self) -> Floats:
        """What the constants and the three terms leave of the difference in scale factor."""
        return self.scale_factor_db - self.constants_db - self.agc_db - self.sig0_cal_db - self.geometry_db

    @cached_property
    def orbits(self) -> tuple[list[Floats], list[Floats]]:
        """In the reference and in the candidate: the altitude, and the speed if the mode has one."""
        return _orbit(self.reference.records, self.old), _orbit(self.candidate.records, self.new)

    def _difference(self, field: str) -> Floats:
        old, new = self.both(field)
        return new - old


def _select(values: Floats | float, records: Selection) -> Floats | float:
    """The values at these records. A single number stands for all of them."""
    return values[records] if isinstance(values, np.ndarray) else values


def _orbit(records: Records, at: Selection) -> list[Floats]:
    return [values[at] for values in (records.altitude_m, records.speed_m_s) if values is not None]
