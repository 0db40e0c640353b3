"""Find where two copies of one product disagree in the records that both hold.

A cut copy agrees with its source, since what only one of them has is not compared. So does a corrected one, since the
values that a correction changes are then left out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sral_batch.extracts.model import SAME_PLACE_DEG, SAME_TIME_S, Disagreement, Extract, Track
from sral_batch.physics.arrays import Floats, Indices

SAME_DB = 0.006
"""Just over half of the step in which products store decibels."""
TOLERANCES = {
    "scale_factor_db": SAME_DB,
    "agc_db": SAME_DB,
    "sig0_cal_db": SAME_DB,
    "pu_db": SAME_DB,
    "altitude_m": 0.5,
    "speed_m_s": 0.01,
    "side": 0,
    "surface": 0,
    "lat": SAME_PLACE_DEG,
    "lon": SAME_PLACE_DEG,
}
"""By how much each field of the records may differ. A copy that was saved in single precision stays within that."""


class _Compared(NamedTuple):
    """One variable in the records that two copies share."""

    variable: str
    mode: str | None
    difference: Floats
    tolerance: float
    time_s: Floats


def disagreement(counting: Extract, other: Extract) -> Disagreement | None:
    """The variable in which most of the shared records of two copies differ. None if the copies agree."""
    found = filter(None, map(_records_that_differ, [*_of_modes(counting, other), *_of_sigma0(counting, other)]))
    return max(found, key=lambda each: each.n_records, default=None)


def _records_that_differ(compared: _Compared) -> Disagreement | None:
    differs = np.abs(compared.difference) > compared.tolerance
    if not differs.any():
        return None
    values, time_s = compared.difference[differs], compared.time_s[differs]
    time_s = time_s[np.isfinite(time_s)]
    return Disagreement(
        variable=compared.variable,
        mode=compared.mode,
        n_records=len(values),
        size_db=float(np.median(values)) if compared.tolerance == SAME_DB else None,
        interval_s=(float(time_s.min()), float(time_s.max())) if len(time_s) else None,
    )


def _of_modes(counting: Extract, other: Extract) -> Iterator[_Compared]:
    """Compare each field of the records, in every mode that both copies have."""
    for mode in (*counting.modes, *counting.bands):
        ours, theirs = counting.records(mode), other.records(mode)
        if ours is None or theirs is None:
            continue
        own, others = _shared_records(ours, theirs)
        time_s = ours.time_s[own]
        left_out = {"speed_m_s"} if ours.speed_from_positions else set()
        if counting.header.mark != other.header.mark:
            left_out.add("scale_factor_db")
        for field, tolerance in TOLERANCES.items():
            before, after = getattr(ours, field), getattr(theirs, field)
            if before is not None and after is not None and field not in left_out:
                difference = after[others] - before[own]
                if field == "lon":
                    difference = (difference + 180) % 360 - 180
                yield _Compared(field, mode, difference, tolerance, time_s)
        if all(len(_distinct_times(track)[0]) == len(track.time_s) for track in (ours, theirs)):
            yield _Compared("time", mode, theirs.time_s[others] - time_s, SAME_TIME_S, time_s)


def _of_sigma0(counting: Extract, other: Extract) -> Iterator[_Compared]:
    """Compare each Level-2 variable that both copies have, in one unit and on one calibration."""
    for variable, ours in counting.sigma0.items():
        theirs = other.sigma0.get(variable)
        if theirs and (ours.corrected_to, ours.other_unit) == (theirs.corrected_to, theirs.other_unit):
            track = counting.track_of(variable)
            own, others = _shared_records(track, other.track_of(variable))
            difference_db = theirs.sigma0_db[others] - ours.sigma0_db[own]
            yield _Compared(variable, None, difference_db, SAME_DB, track.time_s[own])


def _shared_records(one: Track, other: Track) -> tuple[Indices, Indices]:
    """The positions in each track of the records that both hold: all if they lie at the same places, else by time."""
    if len(one.lat) == len(other.lat) and np.allclose(one.lat, other.lat, rtol=0, atol=SAME_PLACE_DEG):
        return np.arange(len(one.lat)), np.arange(len(one.lat))
    (times, own), (other_times, others) = _distinct_times(one), _distinct_times(other)
    _, in_one, in_other = np.intersect1d(times, other_times, assume_unique=True, return_indices=True)
    return own[in_one], others[in_other]


def _distinct_times(track: Track) -> tuple[Floats, Indices]:
    """The times that tell one record from all others, in steps of SAME_TIME_S, and the positions of those records."""
    times, records, counts = np.unique(np.rint(track.time_s / SAME_TIME_S), return_index=True, return_counts=True)
    is_distinct = (counts == 1) & np.isfinite(times)
    return times[is_distinct], records[is_distinct]
