"""A track's usable records in order of time, each once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sral_batch.extracts.extract import Track
from sral_batch.physics.budget import Floats

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

NOMINAL_SPACING_S = 0.05
SAME_TIME_S = 1e-3
"""No two measurements are closer in time: bursts are 12.7 ms apart."""
SAME_PLACE_DEG = 1e-4
"""11 m, where bursts are 85 m apart."""
OCEAN = 0


def selection(records: Indices) -> Indices | slice:
    """A slice where one will do, since it copies nothing."""
    in_a_row = len(records) and records[-1] - records[0] == len(records) - 1 and (records[1:] > records[:-1]).all()
    return slice(records[0], records[-1] + 1) if in_a_row else records


def apart_deg(one: Track, here: Indices, other: Track, there: Indices) -> Floats:
    """The angle between neighbouring positions. NaN where either is missing."""
    at, other_at = selection(here), selection(there)
    lat, other_lat = one.lat[at], other.lat[other_at]
    with np.errstate(invalid="ignore", over="ignore"):
        east = one.lon[at] - other.lon[other_at]
        around = np.flatnonzero(np.abs(east) > 180)
        east[around] = (east[around] + 180) % 360 - 180
        east *= np.cos(lat.astype(np.float32) * np.float32(np.pi / 180))  # Many times faster, and good enough.
        east *= east
        angle: Floats = lat - other_lat
        angle *= angle
        angle += east
    angle[(lat > 90) | (lat < -90) | (other_lat > 90) | (other_lat < -90)] = np.nan
    return np.sqrt(angle, out=angle)


@dataclass(frozen=True)
class Ordered:
    """All is worked out when first asked for, and once, however many products face this one."""

    track: Track
    usable: Mask

    @cached_property
    def _steps_s(self) -> Floats:
        return np.diff(self.track.time_s)

    @cached_property
    def is_plain(self) -> bool:
        """Every record has a time, later than that of the one before."""
        return len(self._steps_s) > 0 and bool(self._steps_s.min() > SAME_TIME_S)

    @cached_property
    def timed(self) -> Indices:
        """The records that have a time, usable or not, in its order."""
        time = self.track.time_s
        if self.is_plain:
            return np.arange(len(time))
        known = np.flatnonzero(np.isfinite(time))
        return known[np.argsort(time[known], kind="stable")]

    @cached_property
    def spacing_s(self) -> float:
        """The usual step from one record to the next."""
        steps = self._steps_s
        if not self.is_plain:
            steps = np.diff(self.track.time_s[self.timed])
            steps = steps[steps > SAME_TIME_S]
        if not len(steps):
            return NOMINAL_SPACING_S
        # The lower median: of two steps, one may be a gap.
        sample = np.sort(steps[:: len(steps) // 500 | 1])
        return float(sample[(len(sample) - 1) // 2])

    @cached_property
    def is_coarse(self) -> bool:
        """Most records share their time with one that was taken elsewhere, as when times are stored as float32."""
        return not self.is_plain and 2 * int(np.count_nonzero(self._shared(self.timed)[1])) > len(self.timed)

    @cached_property
    def records(self) -> Indices:
        """The usable records that have a time. Of one that is repeated, the first."""
        if self.is_plain:
            return self.timed if self._is_whole else np.flatnonzero(self.usable)
        records = self.timed[self.usable[self.timed]]
        same_time, elsewhere = self._shared(records)
        return np.delete(records, same_time[~elsewhere])

    @cached_property
    def time_s(self) -> Floats:
        return self.of_records(self.track.time_s)

    @property
    def steps_s(self) -> Floats:
        """From each of `records` to the next."""
        return self._steps_s if self._is_whole else np.diff(self.time_s)

    @cached_property
    def _is_whole(self) -> bool:
        return self.is_plain and bool(self.usable.all())

    def of_records(self, values: Floats) -> Floats:
        return values if self._is_whole else values[self.records]

    def _shared(self, records: Indices) -> tuple[Indices, Mask]:
        """Which of these have the time of the one before, and whether each of those lies elsewhere."""
        later = np.flatnonzero(np.diff(self.track.time_s[records]) <= SAME_TIME_S) + 1
        return later, apart_deg(self.track, records[later], self.track, records[later - 1]) > SAME_PLACE_DEG
