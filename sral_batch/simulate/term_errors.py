"""Errors in one term of the radar budget over part of a track: the faults of a simulated reprocessing."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

import numpy as np

from sral_batch.physics import budget
from sral_batch.physics.arrays import Floats, Mask
from sral_batch.physics.channels import KU_MODES, Mode
from sral_batch.reading.cf import EPOCH
from sral_batch.reading.level1 import VELOCITY_STEMS

Term = Literal["agc", "sig0_cal", "geometry", "unexplained"]
STEMS: dict[Term, str] = {
    "agc": "agc_ku",
    "sig0_cal": "sig0_cal_ku",
    "geometry": "alt",
    "unexplained": "scale_factor_ku",
}
"""The variable that is wrong, by term."""


@dataclass(frozen=True)
class TermError:
    """A term that is wrong from `start` to `stop`.

    The scale factor follows a wrong input, so the product stays consistent and only its twin shows the error.
    `unexplained` is an error in the scale factor alone.
    """

    term: Term
    start: datetime
    stop: datetime
    size_db: float = 0.0
    late_records: int = 0
    """Each record gets the value of the one so many before it, which leaves the mean as it is."""
    modes: tuple[Mode, ...] = KU_MODES
    surface: int | None = None
    """The only surf_type over which it is wrong."""

    def applied(self, mode: Mode, values: Mapping[str, Any]) -> dict[str, Floats]:
        """The wrong variable by its stem, from one mode's right ones."""
        right = values[STEMS[self.term]]
        wrong = right[np.maximum(np.arange(len(right)) - self.late_records, 0)]
        if self.term == "geometry":  # The term is all but linear in the logarithm of the altitude.
            db_per_percent = geometry_db(mode, {**values, "alt": 1.01 * right}) - geometry_db(mode, values)
            wrong = wrong * 1.01 ** (self.size_db / db_per_percent)
        else:
            wrong = wrong + self.size_db
        return {STEMS[self.term]: np.where(self._touches(mode, values), wrong, right)}

    def _touches(self, mode: Mode, values: Mapping[str, Any]) -> Mask:
        start_s, stop_s = ((each - EPOCH).total_seconds() for each in (self.start, self.stop))
        within = (values["time"] >= start_s) & (values["time"] < stop_s) & (mode in self.modes)
        return np.asarray(within if self.surface is None else within & (values["surf_type"] == self.surface))


def geometry_db(mode: Mode, values: Mapping[str, Any]) -> Floats:
    """The part of the budget that follows from altitude and speed, from one mode's variables by stem."""
    speed = budget.satellite_speed_m_s(*(values[stem] for stem in VELOCITY_STEMS))
    return np.asarray(budget.geometry_db(mode, values["alt"], speed))
