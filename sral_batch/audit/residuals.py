"""One mode's stored scale factors, held against the radar budget under any calibration."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sral_batch.extracts.model import Records
from sral_batch.physics import budget
from sral_batch.physics.arrays import Floats
from sral_batch.physics.budget import Constants
from sral_batch.physics.calibration import SIDES, Calibration
from sral_batch.physics.channels import Mode


class Fit(NamedTuple):
    calibration: str
    n_matching: int
    mean_db: float
    """Of the residuals."""


class _Side(NamedTuple):
    """The valid records of one instrument side."""

    mask: NDArray[np.bool_]
    implied_db: Floats
    least_db: float
    greatest_db: float
    total_db: float

    @classmethod
    def of(cls, implied_db: Floats, mask: NDArray[np.bool_]) -> "_Side":
        values = implied_db if mask.all() else implied_db[mask]
        return cls(mask, values, float(values.min()), float(values.max()), float(values.sum()))

    def n_within(self, constants_db: float, tolerance_db: float) -> int:
        """Nearly always all or none, which the extremes settle without a pass over the records."""
        low, high = self.least_db - constants_db, self.greatest_db - constants_db
        if low > tolerance_db or high < -tolerance_db:
            return 0
        if low >= -tolerance_db and high <= tolerance_db:
            return len(self.implied_db)
        return int(np.count_nonzero(np.abs(self.implied_db - constants_db) <= tolerance_db))


class ModeResiduals:
    def __init__(self, mode: Mode, satellite: str, records: Records) -> None:
        self.mode = mode
        self.satellite = satellite
        self.records = records
        with np.errstate(all="ignore"):  # A speed or altitude of 0 is no more valid than a fill value.
            # The constants that each record implies. Only they differ between calibrations.
            self._implied_db = records.scale_factor_db - self._geometry_db() - records.agc_db - records.sig0_cal_db
        sound = np.isfinite(self._implied_db)
        self.omissions = records.omissions()
        for omission in self.omissions:
            sound &= ~omission.records
        on_side = {side: sound & (records.side == flag) for flag, side in enumerate(SIDES)}
        self._sides = {side: _Side.of(self._implied_db, mask) for side, mask in on_side.items() if mask.any()}
        self.n_records = len(sound)
        self.n_by_side = {side: len(each.implied_db) for side, each in self._sides.items()}
        """The valid records, for each side that has any."""
        self.n_valid = sum(self.n_by_side.values())
        self.n_omitted = sum(int(np.count_nonzero(omission.records)) for omission in self.omissions)
        self.n_fill = self.n_records - self.n_valid - self.n_omitted

    def constants(self, calibration: Calibration, side: str) -> Constants | None:
        return calibration.constants(self.satellite, side, self.mode)

    def sides_of(self, calibration: Calibration) -> list[str]:
        """The sides with valid records for which a calibration has constants."""
        return [side for side in self._sides if self.constants(calibration, side)]

    def sums_db(self, calibration: Calibration) -> dict[str, float]:
        """The sum of the constant terms, for each of those sides."""
        found = {side: self.constants(calibration, side) for side in self._sides}
        return {side: budget.constants_db(self.mode, constants) for side, constants in found.items() if constants}

    def constants_db(self, calibration: Calibration) -> Floats:
        """The sum of the constant terms for each record. NaN where the record cannot be compared."""
        values = np.full(self.n_records, np.nan)
        for side, sum_db in self.sums_db(calibration).items():
            np.copyto(values, sum_db, where=self._sides[side].mask)
        return values

    def residual_db(self, calibration: Calibration) -> Floats:
        """Stored minus recomputed, for each record."""
        whole = [sum_db for side, sum_db in self.sums_db(calibration).items() if self.n_by_side[side] == self.n_records]
        residual: Floats = self._implied_db - (whole[0] if whole else self.constants_db(calibration))
        return residual

    def recomputed_db(self, calibration: Calibration, positions: NDArray[np.intp]) -> Floats:
        """Equation 10 for these records, also where the stored value is fill."""
        records, values = self.records, np.full(len(positions), np.nan)
        with np.errstate(all="ignore"):
            varying = self._geometry_db(positions) + records.agc_db[positions] + records.sig0_cal_db[positions]
        covered = np.isfinite(varying) & self._covered()[positions]
        for flag, side in enumerate(SIDES):
            if constants := self.constants(calibration, side):
                usable = (records.side[positions] == flag) & covered
                np.copyto(values, varying + budget.constants_db(self.mode, constants), where=usable)
        return values

    def fit(self, calibration: Calibration, tolerance_db: float, sides: list[str]) -> Fit:
        """How the records of these sides match a calibration."""
        matching, total_db, count = 0, 0.0, 0
        for side, sum_db in self.sums_db(calibration).items():
            if side in sides:
                matching += self._sides[side].n_within(sum_db, tolerance_db)
                total_db += self._sides[side].total_db - self.n_by_side[side] * sum_db
                count += self.n_by_side[side]
        return Fit(calibration.name, matching, total_db / count if count else np.nan)

    def offsets_db(self, source: Calibration, target: Calibration) -> set[float | None]:
        """The offset of each compared side; None for one that the target has no constants for."""
        offsets: set[float | None] = set()
        for side in self.sides_of(source):
            old, new = self.constants(source, side), self.constants(target, side)
            offsets.add(budget.offset_db(self.mode, old, new) if old and new else None)
        return offsets

    def offset_db(self, source: Calibration, target: Calibration) -> float | None:
        """The one offset that serves every compared side, if there is one."""
        offsets = self.offsets_db(source, target)
        return offsets.pop() if len(offsets) == 1 else None

    def takes_offset(self, fitted: Calibration) -> NDArray[np.bool_]:
        """Not a side with no constants, nor what the budget does not cover: for them the offset would be a guess."""
        unknown = [flag for flag, side in enumerate(SIDES) if not self.constants(fitted, side)]
        return self._covered() & ~np.isin(self.records.side, unknown)

    def _geometry_db(self, positions: NDArray[np.intp] | slice = slice(None)) -> Floats:
        speed_m_s = None if self.records.speed_m_s is None else self.records.speed_m_s[positions]
        geometry_db: Floats = budget.geometry_db(self.mode, self.records.altitude_m[positions], speed_m_s)
        return geometry_db

    def _covered(self) -> NDArray[np.bool_]:
        covered = np.ones(self.n_records, bool)
        for omission in self.omissions:
            if not omission.takes_offset:
                covered &= ~omission.records
        return covered
