"""Prepare a series for the model: estimate its noise, find outliers and obvious steps, and average it into bins."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sral_batch.physics.arrays import Floats, Indices

DAY = 1 / 365.25
"""A day in years, the unit of time here."""
ROUNDING_DB = 0.01 / 12**0.5
"""The standard deviation of rounding to the stored step."""
CLOSE = 3 * DAY
"""Products this close can be compared with no model of the drift."""
RAMP_DAYS = 10.0
"""sig0_cal is a mean over this many days, so a jump of the instrument is a ramp of this length."""
RAMP = RAMP_DAYS * DAY
MAX_RAMP_DB = 5.0
"""Neighbouring products that differ by more than a ramp of this size would make them are not taken to lie on one."""
MAX_RAMP_CANDIDATES = 10
"""The most places that get narrow bins, because a ramp may lie there."""
TARGET_BINS = 300
"""The model's cost grows with the cube of its bins, so longer series are averaged into about this many."""
MAX_STEP_CANDIDATES = 30
"""The most places of each kind that get bin edges of their own, because a step or an outlier may lie there."""


class Ramp(NamedTuple):
    """When a ramp begins and by how much that may be off, in years, and the share of it that its series holds."""

    start: float
    doubt: float
    share: float


class Step(NamedTuple):
    """A sharp step or a ramp between two products of a series, with its whole size and standard error."""

    before: int
    """The position of the last product before the step."""
    after: int
    size_db: float
    error_db: float
    ramp: Ramp | None = None

    @property
    def seen_db(self) -> float:
        """The part of its size that the series holds."""
        return self.size_db * (self.ramp.share if self.ramp else 1)


@dataclass(frozen=True)
class Bins:
    """Consecutive products, averaged: each bin's first position, count, mean, first and last time, and mean value."""

    first: Indices
    count: Indices
    time: Floats
    start: Floats
    stop: Floats
    value_db: Floats
    product_time: Floats
    """The time of every product."""

    @cached_property
    def summed_time(self) -> Floats:
        """For each position, the sum of the times of the products before it."""
        return np.asarray(np.r_[0, np.cumsum(self.product_time)])

    @classmethod
    def of(cls, time: Floats, value_db: Floats, first: Indices) -> "Bins":
        """Average a series into bins that begin at the positions `first`."""
        count = np.diff(first, append=len(time))
        mean_time, mean_db = (np.add.reduceat(each, first) / count for each in (time, value_db))
        return cls(first, count, mean_time, time[first], time[first + count - 1], mean_db, time)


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
    """Positions of all products but those that jump from both close neighbours by more than `least_db` plus drift.

    In a quantity that drifts, products that may lie on a ramp are kept, for the model to judge.
    """
    kept = np.arange(len(time))
    while len(kept) >= 4:
        elapsed, rise_db = np.diff(time[kept]), np.diff(value_db[kept])
        jumped = (np.abs(rise_db) > least_db + max_drift_db_per_year * elapsed) & (elapsed <= CLOSE)
        isolated = np.r_[True, jumped] & np.r_[jumped, True]
        if max_drift_db_per_year:
            gentle = np.abs(rise_db) <= least_db + MAX_RAMP_DB * elapsed / RAMP
            on_slope = (rise_db[:-1] * rise_db[1:] > 0) & gentle[:-1] & gentle[1:]
            isolated &= ~np.pad(on_slope, 1, mode="edge")
        # A good product between two outliers jumps too. So those far from the local median go first.
        around = np.lib.stride_tricks.sliding_window_view(np.pad(value_db[kept], 4, mode="reflect"), 9)[isolated]
        far_off = np.abs(value_db[kept][isolated] - np.median(around, axis=1)) > least_db / 2
        if far_off.any():
            isolated[isolated] = far_off
        if not isolated.any() or isolated.all():
            break
        kept = kept[~isolated]
    if len(time) == 3:  # Too few for the model. One is an outlier if it differs from two that agree.
        allowed_db = least_db + max_drift_db_per_year * np.abs(time[:, None] - time)
        n_differing = (np.abs(value_db[:, None] - value_db) > allowed_db).sum(axis=1)
        return kept[n_differing < 2] if n_differing.sum() == 4 else kept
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


def is_sharp(step: Step, time: Floats, value_db: Floats) -> bool:
    """Whether the products within hours of a step show half of it, if there are any. Bins of a day cannot tell."""
    moment = (time[step.before] + time[step.after]) / 2
    first, end = np.searchsorted(time, [moment - DAY / 4, moment + DAY / 4])
    old, new = value_db[first : step.before + 1][-8:], value_db[step.after : end][:8]
    if min(len(old), len(new)) < 4:
        return True
    return any(float(np.median(new[:n]) - np.median(old[-n:])) / step.size_db >= 0.5 for n in (2, 8))


def bin_starts(time: Floats, value_db: Floats, least_db: float, noise_db: float, ramps: bool) -> Indices:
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
    narrow = np.searchsorted(time, _ramp_edges(time, joined_db, least_db) if ramps and width > 2 * DAY else [])
    starts = np.unique(np.concatenate([[0], even, longest, candidates, narrow])).astype(np.intp)
    return starts[(starts >= 0) & (starts < len(time))]


def _ramp_edges(time: Floats, value_db: Floats, least_db: float) -> Floats:
    """Times for bin edges in the newest days, and around the places where the series changes most in ten days."""
    days = Bins.of(time, value_db, np.flatnonzero(np.diff(np.floor(time / DAY), prepend=-1)))

    def rise_db(over: float) -> Floats:
        early, late = (np.interp(days.time + side * over / 2, days.time, days.value_db) for side in (-1, 1))
        return np.asarray(late - early)

    change_db = rise_db(RAMP)
    score = np.abs(change_db - np.median(change_db))
    least_db = max(least_db, 5 * float(np.median(score)))
    sharp = np.abs(rise_db(2 * DAY)) > 0.7 * score
    edges = [time[-1] - DAY * np.array([1, 2, 4, 7])]
    while len(edges) <= MAX_RAMP_CANDIDATES and score[best := int(score.argmax())] >= least_db:
        away = np.abs(days.time - days.time[best])
        if not sharp[away <= RAMP / 2].any():
            edges.append(days.time[best] + RAMP * np.linspace(-0.75, 0.75, 7))
        score[away < RAMP] = 0
    return np.concatenate(edges)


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
