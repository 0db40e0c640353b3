"""The instrument's internal calibration CAL1, and the sig0_cal that a processor averages from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

import numpy as np

from sral_batch.physics.arrays import Floats
from sral_batch.reading.cf import EPOCH
from sral_batch.simulate import noise

DAY, YEAR_DAYS = timedelta(days=1), 365.25
PER_DAY = 4
WINDOW = 10 * DAY
LOOK_AHEAD = {"NR": timedelta(0), "ST": timedelta(0), "NT": WINDOW / 2}
"""How far the window reaches past the sensing time. That NT centres it is assumed."""
AGEING = {"S3A": (datetime(2019, 1, 1, tzinfo=UTC), 1.03, 0.21), "S3B": (datetime(2021, 7, 1, tzinfo=UTC), 0.5, 0.15)}
"""A date, with the level in dB and the slope in dB a year then. All but S3B's slope are from real marine products."""
AGEING_YEARS = 7.0
"""The time constant with which S3A's slope falls from 0.21 to 0.16 dB a year in two years."""
WHITE_DB, SLOW_DB, SLOW_DAYS, YEARLY_DB = 0.01, 0.003, 20, 0.005


@dataclass(frozen=True)
class Cal1:
    """One satellite's CAL1: ageing, a yearly cycle, slow noise, white noise and any jumps."""

    satellite: str
    seed: int = 0
    jumps_db: Mapping[datetime, float] = field(default_factory=dict)
    """Changes of the instrument, by their time. Each shows in sig0_cal as a ramp as long as the window."""

    def sig0_cal_db(self, sensed: datetime, timeliness: str = "NT", created: datetime | None = None) -> float:
        """The mean over ten days, as a product of this timeliness has it. The window ends by its creation."""
        end = sensed + LOOK_AHEAD[timeliness]
        last = int((min(end, created or end) - EPOCH) / DAY * PER_DAY)
        return float(self._measured_db(last - np.arange(WINDOW.days * PER_DAY, dtype=np.float64)).mean())

    def _measured_db(self, number: Floats) -> Floats:
        """The calibrations with these numbers, counted from 2000."""
        days, (date, level_db, slope) = number / PER_DAY, AGEING[self.satellite]
        years = (days - (date - EPOCH) / DAY) / YEAR_DAYS
        ageing = level_db - slope * AGEING_YEARS * np.expm1(-years / AGEING_YEARS)
        knot, part = np.divmod(days / SLOW_DAYS, 1)
        before, after = (noise.centred(knot + each, "slow", self.satellite, self.seed) for each in (0, 1))
        white = WHITE_DB * noise.centred(number, "white", self.satellite, self.seed)
        jumps = sum(size_db * (days >= (time - EPOCH) / DAY) for time, size_db in self.jumps_db.items())
        slow = SLOW_DB * (before + part * (after - before)) + YEARLY_DB * np.sin(2 * np.pi * years)
        return np.asarray(ageing + slow + white + jumps)
