"""Prepare a series for the model: estimate its noise, find outliers and obvious steps, and average it into bins."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sral_batch.physics.arrays import Floats, Indices

DAY = 1 / 365.25
"""A day in years, the unit of time here."""
ROUNDING_DB = 0.01 / 12**0.5
"""The standard deviation of rounding to the stored step."""
CLOSE = 3 * DAY
"""Products this close can be compared with no model of the drift."""
TARGET_BINS = 300
"""The model's cost grows with the cube of its bins, so longer series are averaged into about this many."""
MAX_STEP_CANDIDATES = 30
"""The most places of each kind that get bin edges of their own, because a step or an outlier may lie there."""


class Step(NamedTuple):
    """A step between two products of a series, with its size and standard error."""

    before: int
    """The position of the last product before the step."""
    after: int
    size_db: float
    error_db: float


@dataclass(frozen=True)
class Bins:
    """Consecutive products, averaged: each bin's first position, count, mean, first and last time, and mean value."""

    first: Indices
    count: Indices
    time: Floats
    start: Floats
    stop: Floats
    value_db: Floats

    @classmethod
    def of(cls, time: Floats, value_db: Floats, first: Indices) -> "Bins":
        """Average a series into bins that begin at the positions `first`."""
        count = np.diff(first, append=len(time))
        mean_time, mean_db = (np.add.reduceat(each, first) / count for each in (time, value_db))
        return cls(first, count, mean_time, time[first], time[first + count - 1], mean_db)


def scatter_db(time: Floats, value_db: Floats) -> float:
    """The scatter of values about the line through their neighbours, unmoved by drift and by a few steps."""
    if len(time) < 12:
        return 0.0
    elapsed = time[2:] - time[:-2]
    share = np.divide(time[1:-1] - time[:-2], elapsed, out=np.full(len(elapsed), 0.5), where=elapsed > 0)
    off = value_db[1:-1] - (1 - share) * value_db[:-2] - share * value_db[2:]
    off = np.abs(off) / np.sqrt(1 + share**2 + (1 - share) ** 2)
    # A median alone would jump between zero and a stored step.
    ordinary = off[off <= 3.5 * max(1.4826 * float(np.median(off)), ROUNDING_DB)]
    return float(np.sqrt(np.mean(ordinary**2)))


def without_outliers(time: Floats, value_db: Floats, least_db: float, max_drift_db_per_year: float) -> Indices:
    """Positions of all products but those that jump from both close neighbours by more than `least_db` plus drift."""
    kept = np.arange(len(time))
    while len(kept) >= 4:
        elapsed = np.diff(time[kept])
        jumped = (np.abs(np.diff(value_db[kept])) > least_db + max_drift_db_per_year * elapsed) & (elapsed <= CLOSE)
        isolated = np.r_[True, jumped] & np.r_[jumped, True]
        # A good product between two outliers jumps too. So those far from the local median go first.
        around = np.lib.stride_tricks.sliding_window_view(np.pad(value_db[kept], 4, mode="reflect"), 9)[isolated]
        far_off = np.abs(value_db[kept][isolated] - np.median(around, axis=1)) > least_db / 2
        if far_off.any():
            isolated[isolated] = far_off
        if not isolated.any() or isolated.all():
            break
        kept = kept[~isolated]
    return kept


def obvious_steps(time: Floats, value_db: Floats, least_db: float, noise_db: float) -> list[Step]:
    """Jumps of more than `least_db` between close products, with a steady neighbour before and after.

    They are sized from their neighbours, without the model, since there may be thousands.
    """
    close = np.diff(time) <= CLOSE
    jumped = np.abs(np.diff(value_db)) > least_db
    steady = np.r_[False, close & (np.abs(np.diff(value_db)) <= least_db / 2), False]
    steps = []
    for at in np.flatnonzero(close & jumped & steady[:-2] & steady[2:]).tolist():
        first, last = at, at + 1
        while at - first < 7 and steady[first] and time[at] - time[first - 1] <= CLOSE / 2:
            first -= 1
        while last - at < 8 and steady[last + 1] and time[last + 1] - time[at + 1] <= CLOSE / 2:
            last += 1
        old, new = value_db[first : at + 1], value_db[at + 1 : last + 1]
        # Neighbours share their rounding, so that it does not average away.
        variance = noise_db**2 * (1 / len(old) + 1 / len(new)) + ROUNDING_DB**2
        steps.append(Step(at, at + 1, float(new.mean() - old.mean()), variance**0.5))
    return steps


def bin_starts(time: Floats, value_db: Floats, least_db: float, noise_db: float) -> Indices:
    """The position of each bin's first product. No bin reaches over a long gap, or a likely place for a step."""
    if len(time) <= 40:
        return np.arange(len(time))
    gaps = np.diff(time)
    width = max(float(np.minimum(gaps, 10 * DAY).sum()) / TARGET_BINS, DAY)
    even = np.flatnonzero(np.diff(np.floor((time - time[0]) / width))) + 1
    if len(time) <= TARGET_BINS + 4 * MAX_STEP_CANDIDATES and len(even) > len(time) / 4:
        return np.arange(len(time))
    while len(even) > 1.2 * TARGET_BINS:
        width *= 1.15
        even = np.flatnonzero(np.diff(np.floor((time - time[0]) / width))) + 1
    long = gaps > max(5 * float(np.median(gaps)), DAY)
    longest = np.argsort(-gaps)[: min(int(long.sum()), MAX_STEP_CANDIDATES)] + 1
    # What drifts over a gap is no sign of a step beside it.
    joined_db = np.r_[0, np.cumsum(np.where(long, 0, np.diff(value_db)))]
    window = int(np.clip(2 * (noise_db / 0.0025) ** 2, 3, 200))
    candidates = [
        *_step_candidates(joined_db, 1, max(1.5 * least_db, 6 * noise_db)),
        *_step_candidates(joined_db, min(window, len(time) // 4), least_db),
    ]
    starts = np.unique(np.concatenate([[0], even, longest, candidates])).astype(np.intp)
    return starts[(starts >= 0) & (starts < len(time))]


def _step_candidates(value_db: Floats, window: int, least_db: float) -> list[int]:
    """Bin edges around the places where the means of `window` products before and after differ most."""
    total = np.r_[0, np.cumsum(value_db)]
    at = np.arange(1, len(value_db))
    first, last = np.maximum(at - window, 0), np.minimum(at + window, len(value_db))
    change = (total[last] - total[at]) / (last - at) - (total[at] - total[first]) / (at - first)
    score = np.abs(change) * np.sqrt(2 / window / (1 / (last - at) + 1 / (at - first)))
    found: list[int] = []
    for _ in range(MAX_STEP_CANDIDATES):
        best = int(score.argmax())
        if score[best] < least_db:
            break
        found += [best + 1 + shift for shift in (-window, -1, 0, 1, window)]
        score[max(best - window + 1, 0) : best + window] = 0
    return found
