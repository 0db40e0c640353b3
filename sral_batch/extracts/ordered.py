"""Put a track's records in order of time, and tell a repeated record from one that only shares its time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sral_batch.extracts.model import SAME_PLACE_DEG, SAME_TIME_S, Track
from sral_batch.physics.arrays import Floats, Indices, Mask, as_slice

NOMINAL_SPACING_S = 0.05
"""The step between 20 Hz records, assumed for a track that has no step of its own."""


@dataclass(frozen=True)
class OrderedTrack:
    """A track's usable records in order of time, with repeated ones dropped.

    Each property is computed once, when first needed, however many products are matched with this one.
    """

    track: Track
    usable: Mask

    @cached_property
    def timed(self) -> Indices:
        """Positions of the records that have a time, usable or not, in order of time."""
        time = self.track.time_s
        if self.track.is_increasing:
            return np.arange(len(time))
        known = np.flatnonzero(np.isfinite(time))
        return known[np.argsort(time[known], kind="stable")]

    @cached_property
    def spacing_s(self) -> float:
        """The median time from one record to the next."""
        steps = self.track.steps_s
        if not self.track.is_increasing:
            steps = np.diff(self.track.time_s[self.timed])
            steps = steps[steps > SAME_TIME_S]
        if not len(steps):
            return NOMINAL_SPACING_S
        # The lower median: of two steps, one may be a gap.
        sample = np.sort(steps[:: len(steps) // 500 | 1])
        return float(sample[(len(sample) - 1) // 2])

    @cached_property
    def is_coarse(self) -> bool:
        """Whether most records share their time with one taken elsewhere, as when times are stored as float32."""
        if self.track.is_increasing:
            return False
        _, elsewhere = self._same_time_as_previous(self.timed)
        return 2 * int(np.count_nonzero(elsewhere)) > len(self.timed)

    @cached_property
    def records(self) -> Indices:
        """Positions of the usable records that have a time, in order of time. Of a repeated record, the first."""
        if self.track.is_increasing:
            return self.timed if self._keeps_all else np.flatnonzero(self.usable)
        records = self.timed[self.usable[self.timed]]
        same_time, elsewhere = self._same_time_as_previous(records)
        return np.delete(records, same_time[~elsewhere])

    @cached_property
    def time_s(self) -> Floats:
        """The times of `records`."""
        return self.of_records(self.track.time_s)

    @property
    def steps_s(self) -> Floats:
        """The time from each of `records` to the next."""
        return self.track.steps_s if self._keeps_all else np.diff(self.time_s)

    @cached_property
    def _keeps_all(self) -> bool:
        """Whether `records` is the whole track as it is stored."""
        return self.track.is_increasing and bool(self.usable.all())

    def around(self, time_s: Floats) -> tuple[Indices, Indices]:
        """For each time, the timed records before and after it, usable or not. Beyond an end, both are that end's."""
        after = np.searchsorted(self.track.time_s[self.timed], time_s)
        return self.timed[(after - 1).clip(min=0)], self.timed[after.clip(max=len(self.timed) - 1)]

    def nearest(self, time_s: Floats) -> tuple[Indices, Floats]:
        """For each time, the nearest timed record, usable or not, and how many seconds away that is."""
        before, after = self.around(time_s)
        before_s, after_s = (np.abs(self.track.time_s[each] - time_s) for each in (before, after))
        return np.where(before_s <= after_s, before, after), np.minimum(before_s, after_s)

    def of_records(self, values: Floats) -> Floats:
        """Select `records` from an array that has a value for every record of the track."""
        return values if self._keeps_all else values[self.records]

    def _same_time_as_previous(self, records: Indices) -> tuple[Indices, Mask]:
        """Positions in `records` that have the time of the one before, and whether each lies at another place."""
        later = np.flatnonzero(np.diff(self.track.time_s[records]) <= SAME_TIME_S) + 1
        return later, apart_deg(self.track, records[later], self.track, records[later - 1]) > SAME_PLACE_DEG


def apart_deg(one: Track, here: Indices, other: Track, there: Indices) -> Floats:
    """The angle between nearby positions of two tracks, record by record. NaN where either position is missing."""
    at, other_at = as_slice(here), as_slice(there)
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
