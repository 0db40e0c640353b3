"""One mode's stored scale factors, held against the radar budget under any calibration."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sral_batch.extracts.extract import Records
from sral_batch.physics import budget
from sral_batch.physics.budget import Floats, Mode
from sral_batch.physics.calibration import SIDES, Calibration


class Fit(NamedTuple):
    calibration: str
    n_matching: int
    mean_db: float
    """Of the residuals."""


class Comparison:
    def __init__(self, mode: Mode, satellite: str, records: Records) -> None:
        self.mode = mode
        self.satellite = satellite
        self.records = records
        with np.errstate(all="ignore"):  # A speed or altitude of 0 is no more valid than a fill value.
            self.geometry_db: Floats = budget.geometry_db(mode, records.altitude_m, records.speed_m_s)
            # The constants that each record implies. Only they differ between calibrations.
            self._implied_db = records.scale_factor_db - self.geometry_db - records.agc_db - records.sig0_cal_db
        sound = np.isfinite(self._implied_db)
        on_side = {side: sound & (records.side == flag) for flag, side in enumerate(SIDES)}
        self._on_side = {side: mask for side, mask in on_side.items() if mask.any()}
        self.n_records = len(sound)
        self.n_by_side = {side: int(np.count_nonzero(mask)) for side, mask in self._on_side.items()}
        """The valid records, for each side that has any."""
        self.n_valid = sum(self.n_by_side.values())

    def sides_of(self, calibration: Calibration) -> list[str]:
        """The sides with valid records for which a calibration has constants."""
        return [side for side in self._on_side if calibration.constants(self.satellite, side)]

    def constants_db(self, calibration: Calibration) -> Floats:
        """The sum of the constant terms for each record. NaN where the record cannot be compared."""
        values = np.full(self.n_records, np.nan)
        for side, mask in self._on_side.items():
            if constants := calibration.constants(self.satellite, side):
                np.copyto(values, budget.constants_db(self.mode, constants), where=mask)
        return values

    def residual_db(self, calibration: Calibration) -> Floats:
        """Stored minus recomputed, for each record."""
        residual: Floats = self._implied_db - self.constants_db(calibration)
        return residual

    def recomputed_db(self, calibration: Calibration, positions: NDArray[np.intp]) -> Floats:
        """Equation 10 for these records, also where the stored value is fill."""
        records, values = self.records, np.full(len(positions), np.nan)
        varying = self.geometry_db[positions] + records.agc_db[positions] + records.sig0_cal_db[positions]
        for flag, side in enumerate(SIDES):
            if constants := calibration.constants(self.satellite, side):
                usable = (records.side[positions] == flag) & np.isfinite(varying)
                np.copyto(values, varying + budget.constants_db(self.mode, constants), where=usable)
        return values

    def fit(self, calibration: Calibration, tolerance_db: float, sides: list[str]) -> Fit:
        """How the records of these sides match a calibration."""
        matching, total_db, count = 0, 0.0, 0
        for side in sides:
            if constants := calibration.constants(self.satellite, side):
                whole = self.n_by_side[side] == self.n_records
                implied = self._implied_db if whole else self._implied_db[self._on_side[side]]
                residual = implied - budget.constants_db(self.mode, constants)
                matching += int(np.count_nonzero(np.abs(residual) <= tolerance_db))
                total_db, count = total_db + float(residual.sum()), count + len(residual)
        return Fit(calibration.name, matching, total_db / count if count else np.nan)

    def offsets_db(self, source: Calibration, target: Calibration) -> set[float | None]:
        """The offset of each compared side; None for one that the target has no constants for."""
        offsets: set[float | None] = set()
        for side in self.sides_of(source):
            old, new = source.constants(self.satellite, side), target.constants(self.satellite, side)
            offsets.add(budget.offset_db(self.mode, old, new) if old and new else None)
        return offsets

    def takes_offset(self, fitted: Calibration) -> NDArray[np.bool_]:
        """All records but those from a side that has no constants: for them the offset would be a guess."""
        unknown = [flag for flag, side in enumerate(SIDES) if not fitted.constants(self.satellite, side)]
        return ~np.isin(self.records.side, unknown)
