"""Residuals: one mode's stored scale factors minus those of the radar budget, under any calibration."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sral_batch.extracts.model import Records
from sral_batch.physics import budget
from sral_batch.physics.arrays import Floats, Indices, Mask
from sral_batch.physics.budget import Constants
from sral_batch.physics.calibration import SIDES, Calibration
from sral_batch.physics.channels import Mode, channel_of
from sral_batch.physics.orbit import NOMINAL_SPEED_ERROR_DB, NOMINAL_SPEED_M_S


def geometry_db(mode: Mode, records: Records) -> Floats:
    """The terms of equation 10 that follow the orbit, for each record. Not finite where an input is invalid."""
    with np.errstate(all="ignore"):  # A speed or altitude of 0 is no more valid than a fill value.
        values: Floats = budget.geometry_db(mode, records.altitude_m, records.speed_m_s)
    return values


def implied_sum_db(records: Records, geometry: Floats) -> Floats:
    """The sum of equation 10's constant terms that each record implies. Not finite where an input is invalid.

    It is the stored scale factor less the geometry, AGC and sig0_cal: the only part that differs between calibrations.
    """
    with np.errstate(all="ignore"):
        return records.scale_factor_db - geometry - records.agc_db - records.sig0_cal_db


class CalibrationFit(NamedTuple):
    """How well one mode's records match one calibration."""

    calibration: str
    n_matching: int
    """The records whose residual is within the tolerance."""
    mean_db: float
    """The mean residual."""


class ModeResiduals:
    """One mode of one product, ready to be compared with any calibration.

    A record is valid if none of its inputs is fill, and it is not in LRM. A Level-2 record whose position gives no
    speed takes a nominal one, and has a wider tolerance for it.
    """

    def __init__(self, mode: Mode, satellite: str, records: Records, geometry: Floats | None = None) -> None:
        """`geometry` is the records' `geometry_db`, if another mode has it already."""
        self.mode, self.channel = mode, channel_of(mode)
        self.satellite = satellite
        self.records, nominal = _with_nominal_speed(records)
        self._allowance_db = None if nominal is None else NOMINAL_SPEED_ERROR_DB * nominal
        self.geometry_db = geometry_db(mode, self.records) if geometry is None else geometry
        self.implied_db = implied_sum_db(self.records, self.geometry_db)
        valid, self.n_lrm = np.isfinite(self.implied_db), 0
        if records.op_mode is not None:
            valid &= ~records.in_lrm
            self.n_lrm = int(np.count_nonzero(records.in_lrm))
        on_side = {side: valid & (records.side == flag) for flag, side in enumerate(SIDES)}
        self._sides = {side: _SideSums.of(self.implied_db, mask) for side, mask in on_side.items() if mask.any()}
        self.n_records = len(valid)
        self.n_by_side = {side: len(each.implied_db) for side, each in self._sides.items()}
        """The valid records, for each side that has any."""
        self.n_valid = sum(self.n_by_side.values())
        self.n_fill = self.n_records - self.n_valid - self.n_lrm
        self.n_nominal_speed = 0 if nominal is None else self.n_valid_among(nominal)

    def n_valid_among(self, records: Mask) -> int:
        """Count the valid records in a mask."""
        return sum(int(np.count_nonzero(side.mask & records)) for side in self._sides.values())

    def misfit_db(self, residual_db: Floats) -> Floats:
        """What is held to the tolerance: the size of each record's residual, less what a nominal speed may cost it."""
        size_db: Floats = np.abs(residual_db)
        return size_db if self._allowance_db is None else size_db - self._allowance_db

    def constants(self, calibration: Calibration, side: str) -> Constants | None:
        """A calibration's constants for this satellite and mode, on one side. None if it has none."""
        return calibration.constants(self.satellite, side, self.mode)

    def sides_of(self, calibration: Calibration) -> list[str]:
        """The sides with valid records for which a calibration has constants."""
        return [side for side in self._sides if self.constants(calibration, side)]

    def sums_db(self, calibration: Calibration) -> dict[str, float]:
        """The sum of a calibration's constant terms, for each side in `sides_of`."""
        found = {side: self.constants(calibration, side) for side in self._sides}
        return {side: budget.constants_db(self.mode, constants) for side, constants in found.items() if constants}

    def constants_db(self, calibration: Calibration) -> Floats:
        """The sum of the constant terms for each record. NaN where the record cannot be compared."""
        values = np.full(self.n_records, np.nan)
        for side, sum_db in self.sums_db(calibration).items():
            np.copyto(values, sum_db, where=self._sides[side].mask)
        return values

    def residual_db(self, calibration: Calibration) -> Floats:
        """The stored minus the recomputed scale factor of each record. NaN where it cannot be compared."""
        whole = [sum_db for side, sum_db in self.sums_db(calibration).items() if self.n_by_side[side] == self.n_records]
        residual: Floats = self.implied_db - (whole[0] if whole else self.constants_db(calibration))
        return residual

    def recomputed_db(self, calibration: Calibration, positions: Indices | slice) -> Floats:
        """The scale factor of equation 10 for the records at these positions, even where the stored one is fill."""
        records = self.records
        with np.errstate(all="ignore"):
            varying = self.geometry_db[positions] + records.agc_db[positions] + records.sig0_cal_db[positions]
        values, covered = np.full(len(varying), np.nan), np.isfinite(varying) & ~records.in_lrm[positions]
        for flag, side in enumerate(SIDES):
            if constants := self.constants(calibration, side):
                usable = (records.side[positions] == flag) & covered
                np.copyto(values, varying + budget.constants_db(self.mode, constants), where=usable)
        return values

    def fit(self, calibration: Calibration, tolerance_db: float, sides: list[str]) -> CalibrationFit:
        """Compare the valid records of these sides with a calibration."""
        matching, total_db, count = 0, 0.0, 0
        for side, sum_db in self.sums_db(calibration).items():
            if side in sides:
                matching += self._n_matching(self._sides[side], sum_db, tolerance_db)
                total_db += self._sides[side].total_db - self.n_by_side[side] * sum_db
                count += self.n_by_side[side]
        return CalibrationFit(calibration.name, matching, total_db / count if count else np.nan)

    def offsets_db(self, source: Calibration, target: Calibration) -> set[float | None]:
        """The distinct offsets from `source` to `target` over the compared sides, with None if the target lacks one."""
        offsets: set[float | None] = set()
        for side in self.sides_of(source):
            old, new = self.constants(source, side), self.constants(target, side)
            offsets.add(budget.offset_db(self.mode, old, new) if old and new and self.channel.is_published else None)
        return offsets

    def offset_db(self, source: Calibration, target: Calibration) -> float | None:
        """The offset from `source` to `target`. None unless one value serves every compared side."""
        offsets = self.offsets_db(source, target)
        return offsets.pop() if len(offsets) == 1 else None

    def takes_offset(self, fitted: Calibration) -> NDArray[np.bool_]:
        """Mask of the records that an offset from this calibration holds for.

        It leaves out a side with no constants and the records in LRM, where the offset would be a guess.
        """
        unknown = [flag for flag, side in enumerate(SIDES) if not self.constants(fitted, side)]
        return ~self.records.in_lrm & ~np.isin(self.records.side, unknown)

    def _n_matching(self, side: "_SideSums", sum_db: float, tolerance_db: float) -> int:
        """Count a side's valid records that are within their tolerance of a sum of constants."""
        if self._allowance_db is None:
            return side.n_within(sum_db, tolerance_db)
        return int(np.count_nonzero(side.mask & (self.misfit_db(self.implied_db - sum_db) <= tolerance_db)))


def _with_nominal_speed(records: Records) -> tuple[Records, Mask | None]:
    """Give the nominal speed to the records whose positions gave none. Also returns their mask, or None."""
    if not records.speed_from_positions or records.speed_m_s is None:
        return records, None
    if not (lacking := np.isnan(records.speed_m_s)).any():
        return records, None
    return replace(records, speed_m_s=np.where(lacking, NOMINAL_SPEED_M_S, records.speed_m_s)), lacking


class _SideSums(NamedTuple):
    """The implied sums of one instrument side's valid records, with their extremes and total."""

    mask: NDArray[np.bool_]
    implied_db: Floats
    least_db: float
    greatest_db: float
    total_db: float

    @classmethod
    def of(cls, implied_db: Floats, mask: NDArray[np.bool_]) -> "_SideSums":
        values = implied_db if mask.all() else implied_db[mask]
        return cls(mask, values, float(values.min()), float(values.max()), float(values.sum()))

    def n_within(self, constants_db: float, tolerance_db: float) -> int:
        """Count the records within the tolerance of a sum. The extremes nearly always show that it is all or none."""
        low, high = self.least_db - constants_db, self.greatest_db - constants_db
        if low > tolerance_db or high < -tolerance_db:
            return 0
        if low >= -tolerance_db and high <= tolerance_db:
            return len(self.implied_db)
        return int(np.count_nonzero(np.abs(self.implied_db - constants_db) <= tolerance_db))
