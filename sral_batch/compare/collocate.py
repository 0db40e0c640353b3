"""Match the records of two products of the same track, by time and then by position.

A record's twin is the other product's record that is nearest in time, within half a spacing, provided that it also lies
within about half a step along the track. That second test catches a wrong clock. Locals named `old` and `new` hold
positions in the reference and in the candidate.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from sral_batch.extracts.model import SAME_PLACE_DEG, SAME_TIME_S, Records, Track
from sral_batch.extracts.ordered import OrderedTrack, apart_deg
from sral_batch.physics.arrays import Floats, Indices, Mask, as_slice

STEP_SHARE = 0.55
"""Twins lie up to half a step apart, since two processings need not sample the track at the same points. The step of
SAR records follows the altitude, and so may be some percent longer than usual."""
SAME_ALTITUDE_M = 0.2
"""Two orbit solutions agree better than this."""
FEW_MATCHES = 10
"""A pair with fewer matches than this gets a remark."""
MIN_SHARE = 0.1
"""If a smaller share of the possible matches is found, they may be chance, and none is kept."""
NEARLY_ALL = 0.9
"""The share of records that should match, or agree in position, where nothing is wrong."""
STEP_SAMPLE = 200
"""The number of records from which the typical distance between neighbours is estimated."""
Distance = Callable[[Track, Indices, Track, Indices], Floats]
"""How far apart two tracks are at pairs of records. NaN where it is not known."""


@dataclass(frozen=True)
class Match:
    """The twins that two tracks have. Its length is their number."""

    reference: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    """Positions in the reference's track, in order of time."""
    candidate: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    """The position of each one's twin in the candidate's track. No record is used twice."""
    message: str = ""
    """Why none match, or a remark if few do."""

    def __len__(self) -> int:
        return len(self.reference)


def match(reference: OrderedTrack, candidate: OrderedTrack, within_s: tuple[float, float] | None = None) -> Match:
    """Find the twins among the usable records of two tracks.

    `within_s` is the interval in which both should have records, in seconds since 2000. It serves only to remark on too
    few matches.
    """
    for role, ordered in (("reference", reference), ("candidate", candidate)):
        if not ordered.usable.any():
            return Match(message=f"the {role} has no valid record")
        if not len(ordered.records):
            return Match(message=f"the {role}'s records have no time")

    found = (_match_identical if _are_identical(reference, candidate) else _match_in_time)(reference, candidate)
    if not len(found):
        return found
    remarks = (_remark_on_count(len(found), _n_expected(reference, candidate, within_s)), found.message)
    return Match(found.reference, found.candidate, "; ".join(filter(None, remarks)))


def _match_identical(reference: OrderedTrack, candidate: OrderedTrack) -> Match:
    """Match two tracks that have the same records: each that is usable in both is its own twin."""
    records = reference.records
    if not candidate.usable.all():
        records = records[candidate.usable[records]]
    return Match(records, records) if len(records) else Match(message="no record is valid on both sides")


def _match_in_time(reference: OrderedTrack, candidate: OrderedTrack) -> Match:
    """Match the records that are nearest in time, and keep those at the same place. None match if too few do."""
    for role, ordered in (("reference", reference), ("candidate", candidate)):
        if ordered.is_coarse:
            return Match(message=f"the {role}'s times are too coarse to tell its records apart")
    old, new = nearest_in_time(reference.time_s, candidate.time_s, min(reference.spacing_s, candidate.spacing_s))
    if not len(old):
        return Match(message="their names overlap, but no records match in time")
    old, new = reference.records[as_slice(old)], candidate.records[as_slice(new)]
    confirmed, n_unplaced = _check_positions(reference, old, candidate, new)
    n_confirmed, remarks = int(np.count_nonzero(confirmed)), []
    if n_confirmed < len(old):
        remarks.append(
            f"{len(old) - n_confirmed} of the {len(old)} records that match in time are not at the same place:"
            " a clock or the positions are wrong"
        )
        old, new = old[confirmed], new[confirmed]
    n_possible = max(len(confirmed), _n_possible(reference, candidate))
    if n_confirmed < MIN_SHARE * n_possible:
        return Match(message=remarks[0] if remarks else f"only {n_confirmed} of {n_possible} records match in time")
    if n_unplaced:
        remarks.append(f"{n_unplaced} matched without a position")
    return Match(old, new, "; ".join(remarks))


def _remark_on_count(n_matched: int, n_expected: int) -> str:
    """A remark if the twins are clearly fewer than expected, or few at all. Else empty."""
    if n_matched < NEARLY_ALL * n_expected:
        return f"only {n_matched} of {n_expected} records match"
    if n_matched < FEW_MATCHES:
        return f"only {n_matched} {'record matches' if n_matched == 1 else 'records match'}"
    return ""


def nearest_in_time(reference_s: Floats, candidate_s: Floats, spacing_s: float) -> tuple[Indices, Indices]:
    """Match two sorted arrays of times one to one, each within about half a spacing. Returns positions in both."""
    reach = STEP_SHARE * spacing_s
    first, end = _range_between(reference_s, candidate_s[0] - spacing_s, candidate_s[-1] + spacing_s)
    offset, last = _range_between(candidate_s, reference_s[0] - spacing_s, reference_s[-1] + spacing_s)
    old_s, new_s = reference_s[first:end], candidate_s[offset:last]
    if not len(old_s) or not len(new_s):
        return np.empty(0, np.intp), np.empty(0, np.intp)
    if len(old_s) == len(new_s) and np.abs(new_s - old_s).max() < SAME_TIME_S / 2:
        return np.arange(first, end), np.arange(offset, last)
    # Interpolation walks along sorted times, where a binary search would start afresh for each. A microsecond's leeway
    # settles records that lie exactly halfway, all in the same direction.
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


def _range_between(time_s: Floats, start_s: float, stop_s: float) -> tuple[int, int]:
    """The range [first, end) of the sorted times that lie from `start_s` to `stop_s`."""
    return int(np.searchsorted(time_s, start_s)), int(np.searchsorted(time_s, stop_s, "right"))


def _n_between(ordered: OrderedTrack, start_s: float, stop_s: float) -> int:
    first, end = _range_between(ordered.time_s, start_s, stop_s)
    return end - first


def _n_possible(reference: OrderedTrack, candidate: OrderedTrack) -> int:
    """The most matches that there could be: the lesser of each track's usable records during the other's."""
    return min(
        _n_between(one, other.time_s[0], other.time_s[-1])
        for one, other in ((reference, candidate), (candidate, reference))
    )


def _n_expected(reference: OrderedTrack, candidate: OrderedTrack, within_s: tuple[float, float] | None) -> int:
    """The matches to expect: the most usable records of either track while both have, or should have, records."""
    starts, stops = zip(
        *(ordered.track.time_s[ordered.timed[[0, -1]]] for ordered in (reference, candidate)), strict=True
    )
    intervals = [(max(starts), min(stops)), *([within_s] if within_s else [])]
    return max(_n_between(ordered, *interval) for ordered in (reference, candidate) for interval in intervals)


def _are_identical(reference: OrderedTrack, candidate: OrderedTrack) -> bool:
    """Whether the two tracks have the same times and positions, record for record."""
    one, other = reference.track, candidate.track
    return (
        np.array_equal(one.time_s, other.time_s)
        and (reference.track.is_increasing or reference.is_coarse)
        and np.array_equal(one.lat, other.lat)
        and np.array_equal(one.lon, other.lon)
    )


def _check_positions(reference: OrderedTrack, old: Indices, candidate: OrderedTrack, new: Indices) -> tuple[Mask, int]:
    """Confirm matches by position, or else by altitude. Returns their mask, and how many lack a position."""
    check = partial(_within_half_step, reference, candidate)
    confirmed, placed = check(old, new, apart_deg, SAME_PLACE_DEG)
    unplaced = np.flatnonzero(~placed)
    if not len(unplaced) or np.count_nonzero(confirmed) < NEARLY_ALL * np.count_nonzero(placed):
        return confirmed, 0
    # The altitude changes along the track too, and so gives a wrong clock away.
    same_altitude, known = check(old[unplaced], new[unplaced], _altitude_apart_m, SAME_ALTITUDE_M)
    if np.count_nonzero(same_altitude) < NEARLY_ALL * np.count_nonzero(known):
        return confirmed, 0
    confirmed[unplaced] = same_altitude | ~known
    return confirmed, int(np.count_nonzero(confirmed[unplaced]))


def lie_apart(reference: OrderedTrack, old: Indices, candidate: OrderedTrack, new: Indices) -> Mask:
    """Which of some records that are close in time are known to lie more than about half a step apart."""
    near, placed = _within_half_step(reference, candidate, old, new, apart_deg, SAME_PLACE_DEG)
    return placed & ~near


def _within_half_step(
    reference: OrderedTrack, candidate: OrderedTrack, old: Indices, new: Indices, apart: Distance, same: float
) -> tuple[Mask, Mask]:
    """Masks of the matches that lie within `same` plus about half a step, and of those whose distance is known."""
    distance = apart(reference.track, old, candidate.track, new)
    ordered, records = (reference, old) if reference.spacing_s <= candidate.spacing_s else (candidate, new)
    surely_near = same
    if len(records) > 10 * STEP_SAMPLE:  # The steps are much alike, so few records need their own.
        steps = _distance_per_step(ordered, records[:: len(records) // STEP_SAMPLE], apart)
        surely_near += STEP_SHARE * float(np.quantile(np.nan_to_num(steps), 0.1))
    near = distance <= surely_near
    if len(doubtful := np.flatnonzero(distance > surely_near)):
        near[doubtful] = distance[doubtful] <= same + STEP_SHARE * _distance_per_step(ordered, records[doubtful], apart)
    return near, ~np.isnan(distance)


def _distance_per_step(ordered: OrderedTrack, records: Indices, apart: Distance) -> Floats:
    """How far the track moves in one spacing at these records. NaN where no neighbour is close enough in time."""
    track, step = ordered.track, np.full(len(records), np.nan)
    order = ordered.timed if ordered.track.is_increasing else ordered.records
    at = records if ordered.track.is_increasing else np.searchsorted(ordered.time_s, track.time_s[records])
    for direction in (1, -1):
        pending = np.flatnonzero(np.isnan(step))
        here, there = records[pending], order[np.clip(at[pending] + direction, 0, len(order) - 1)]
        elapsed_s = np.abs(track.time_s[there] - track.time_s[here])
        elapsed_s[(elapsed_s < ordered.spacing_s / 2) | (elapsed_s > 20 * ordered.spacing_s)] = np.nan
        step[pending] = apart(track, here, track, there) * (ordered.spacing_s / elapsed_s)
    return step


def _altitude_apart_m(one: Track, here: Indices, other: Track, there: Indices) -> Floats:
    """The difference in altitude, record by record. NaN for tracks that have no altitude."""
    if isinstance(one, Records) and isinstance(other, Records):
        return np.abs(one.altitude_m[here] - other.altitude_m[there])
    return np.full(len(here), np.nan)
