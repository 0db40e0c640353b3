"""A track's usable records in order of time, each once."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from sral_batch.extracts.model import Records, Track
from sral_batch.physics.arrays import Floats, Indices, Mask, as_slice

NOMINAL_SPACING_S = 0.05
SAME_TIME_S = 1e-3
"""No two measurements are closer in time: bursts are 12.7 ms apart."""
SAME_PLACE_DEG = 1e-4
"""11 m, where bursts are 85 m apart."""
OCEAN = 0


def apart_deg(one: Track, here: Indices, other: Track, there: Indices) -> Floats:
    """The angle between neighbouring positions. NaN where either is missing."""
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


@dataclass(frozen=True)
class OrderedTrack:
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


STEP_SHARE = 0.55
"""Twins lie up to half a step apart, since two processings need not sample the track at the same points."""
SAME_ALTITUDE_M = 0.2
"""Two orbit solutions agree better than this."""
FEW = 10
LEAST_SHARE = 0.1
"""Fewer than this of those that could match may have done so by chance."""
MOST_SHARE = 0.9
SAMPLE = 200

Distance = Callable[[Track, Indices, Track, Indices], Floats]


@dataclass(frozen=True)
class Match:
    reference: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    """Positions in the reference's track, in order of time."""
    candidate: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    """That of each one's twin. No record is used twice."""
    message: str = ""
    """Why none match, or a remark if few do."""

    def __len__(self) -> int:
        return len(self.reference)


def match(reference: OrderedTrack, candidate: OrderedTrack, within_s: tuple[float, float] | None = None) -> Match:
    """The twins among the usable records. `within_s` is when both should have records, in seconds since 2000."""
    sides = {"reference": reference, "candidate": candidate}
    for label, side in sides.items():
        if not side.usable.any():
            return Match(message=f"the {label} has no valid record")
        if not len(side.records):
            return Match(message=f"the {label}'s records have no time")

    remarks = []
    if _are_alike(reference, candidate):
        old = new = reference.records
        if not candidate.usable.all():
            old = new = old[candidate.usable[old]]
        if not len(old):
            return Match(message="no record is valid on both sides")
    else:
        for label, side in sides.items():
            if side.is_coarse:
                return Match(message=f"the {label}'s times are too coarse to tell its records apart")
        spacing_s = min(reference.spacing_s, candidate.spacing_s)
        old, new = nearest_in_time(reference.time_s, candidate.time_s, spacing_s)
        if not len(old):
            return Match(message="their names overlap, but no records match in time")
        old, new = reference.records[as_slice(old)], candidate.records[as_slice(new)]
        held, n_unplaced = _in_place(reference, old, candidate, new)
        n_held = int(np.count_nonzero(held))
        if n_held < len(old):
            remarks.append(
                f"{len(old) - n_held} of the {len(old)} records that match in time are not at the same place:"
                " a clock or the positions are wrong"
            )
            old, new = old[held], new[held]
        could = max(len(held), _n_possible(reference, candidate))
        if n_held < LEAST_SHARE * could:
            return Match(message=remarks[0] if remarks else f"only {n_held} of {could} records match in time")
        if n_unplaced:
            remarks.append(f"{n_unplaced} matched without a position")

    expected = max(_n_expected(reference, candidate, within_s), len(old))
    if len(old) < MOST_SHARE * expected:
        remarks.insert(0, f"only {len(old)} of {expected} records match")
    elif len(old) < FEW:
        remarks.insert(0, f"only {len(old)} {'record matches' if len(old) == 1 else 'records match'}")
    return Match(old, new, "; ".join(remarks))


def nearest_in_time(reference_s: Floats, candidate_s: Floats, spacing_s: float) -> tuple[Indices, Indices]:
    """Positions, in two sorted arrays, of the times that are nearest, within half a spacing. None is used twice."""
    # A microsecond's leeway settles records that lie exactly halfway, all to the same side.
    reach = spacing_s / 2 + 1e-6
    first, end = _between(reference_s, candidate_s[0] - spacing_s, candidate_s[-1] + spacing_s)
    offset, last = _between(candidate_s, reference_s[0] - spacing_s, reference_s[-1] + spacing_s)
    old_s, new_s = reference_s[first:end], candidate_s[offset:last]
    if not len(old_s) or not len(new_s):
        return np.empty(0, np.intp), np.empty(0, np.intp)
    if len(old_s) == len(new_s) and np.abs(new_s - old_s).max() < SAME_TIME_S / 2:
        return np.arange(first, end), np.arange(offset, last)
    # Interpolation walks along sorted times, where a binary search would start afresh for each.
    between = np.interp(new_s - 1e-6, old_s, np.arange(-0.5, len(old_s) - 1))
    nearest = np.ceil(between, out=between).astype(np.intp)
    distance = np.abs(new_s - old_s[nearest])
    close = np.flatnonzero(distance <= reach)
    nearest = nearest[close]
    if len(again := np.flatnonzero(nearest[1:] == nearest[:-1])):
        rivals = np.union1d(again, again + 1)
        rivals = rivals[np.lexsort((distance[close[rivals]], nearest[rivals]))]
        losers = rivals[1:][nearest[rivals[1:]] == nearest[rivals[:-1]]]
        nearest, close = np.delete(nearest, losers), np.delete(close, losers)
    return nearest + first, close + offset


def _between(time_s: Floats, start_s: float, stop_s: float) -> tuple[int, int]:
    return int(np.searchsorted(time_s, start_s)), int(np.searchsorted(time_s, stop_s, "right"))


def _n_between(side: OrderedTrack, start_s: float, stop_s: float) -> int:
    first, end = _between(side.time_s, start_s, stop_s)
    return end - first


def _n_possible(reference: OrderedTrack, candidate: OrderedTrack) -> int:
    """Of the side with fewer, the usable records during the other's."""
    return min(
        _n_between(one, other.time_s[0], other.time_s[-1])
        for one, other in ((reference, candidate), (candidate, reference))
    )


def _n_expected(reference: OrderedTrack, candidate: OrderedTrack, within_s: tuple[float, float] | None) -> int:
    """Of the side with more, the usable records while both have records or should have."""
    starts, stops = zip(*(side.track.time_s[side.timed[[0, -1]]] for side in (reference, candidate)), strict=True)
    spans = [(max(starts), min(stops)), *([within_s] if within_s else [])]
    return max(_n_between(side, *span) for side in (reference, candidate) for span in spans)


def _are_alike(reference: OrderedTrack, candidate: OrderedTrack) -> bool:
    """Record for record, they have the same time and place."""
    one, other = reference.track, candidate.track
    return (
        np.array_equal(one.time_s, other.time_s)
        and (reference.is_plain or reference.is_coarse)
        and np.array_equal(one.lat, other.lat)
        and np.array_equal(one.lon, other.lon)
    )


def _in_place(reference: OrderedTrack, old: Indices, candidate: OrderedTrack, new: Indices) -> tuple[Mask, int]:
    """Which matches hold, and how many of those have no position."""
    check = partial(_near, reference, candidate)
    held, placed = check(old, new, apart_deg, SAME_PLACE_DEG)
    unplaced = np.flatnonzero(~placed)
    if not len(unplaced) or np.count_nonzero(held) < MOST_SHARE * np.count_nonzero(placed):
        return held, 0
    # The altitude changes along the track too, and so gives a wrong clock away.
    level, known = check(old[unplaced], new[unplaced], _apart_m, SAME_ALTITUDE_M)
    if np.count_nonzero(level) < MOST_SHARE * np.count_nonzero(known):
        return held, 0
    held[unplaced] = level | ~known
    return held, int(np.count_nonzero(held[unplaced]))


def _near(
    reference: OrderedTrack, candidate: OrderedTrack, old: Indices, new: Indices, apart: Distance, same: float
) -> tuple[Mask, Mask]:
    """Which matches lie within about half a step of each other, and of which that can be told."""
    distance = apart(reference.track, old, candidate.track, new)
    side, records = (reference, old) if reference.spacing_s <= candidate.spacing_s else (candidate, new)
    sure = same
    if len(records) > 10 * SAMPLE:  # The steps are much alike, so few records need their own worked out.
        steps = _step(side, records[:: len(records) // SAMPLE], apart)
        sure += STEP_SHARE * float(np.quantile(np.nan_to_num(steps), 0.1))
    near = distance <= sure
    if len(doubtful := np.flatnonzero(distance > sure)):
        near[doubtful] = distance[doubtful] <= same + STEP_SHARE * _step(side, records[doubtful], apart)
    return near, ~np.isnan(distance)


def _step(side: OrderedTrack, records: Indices, apart: Distance) -> Floats:
    """How far the track moves in one spacing at these records. NaN where no neighbour tells."""
    track, step = side.track, np.full(len(records), np.nan)
    order = side.timed if side.is_plain else side.records
    at = records if side.is_plain else np.searchsorted(side.time_s, track.time_s[records])
    for direction in (1, -1):
        open_ = np.flatnonzero(np.isnan(step))
        here, there = records[open_], order[np.clip(at[open_] + direction, 0, len(order) - 1)]
        elapsed_s = np.abs(track.time_s[there] - track.time_s[here])
        elapsed_s[(elapsed_s < side.spacing_s / 2) | (elapsed_s > 20 * side.spacing_s)] = np.nan
        step[open_] = apart(track, here, track, there) * (side.spacing_s / elapsed_s)
    return step


def _apart_m(one: Track, here: Indices, other: Track, there: Indices) -> Floats:
    if isinstance(one, Records) and isinstance(other, Records):
        return np.abs(one.altitude_m[here] - other.altitude_m[there])
    return np.full(len(here), np.nan)
