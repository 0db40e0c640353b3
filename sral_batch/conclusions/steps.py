"""Steps in a series of product means, told apart from drift, rounding noise and single bad products."""

from dataclasses import dataclass
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sral_batch.physics.budget import Floats

DAY_S = 86400.0
YEAR_S = 365.25 * DAY_S
WINDOW = 5
"""Products on each side whose medians give a step's size."""
SPANS = 3
"""Stretches on each side that tell how much the series drifts over a gap."""
NOISE_SIGMAS = 6
STORED_STEP_DB = 0.01


class Step(NamedTuple):
    before: int
    after: int
    size_db: float
    doubt_db: float


class Steps(NamedTuple):
    steps: list[Step]
    kept: NDArray[np.intp]
    """The positions that are not single bad products."""


@dataclass(frozen=True)
class _Series:
    time_s: Floats
    value_db: Floats
    threshold_db: float
    fastest_drift_db_s: float

    def slopes(self, at: int, first: int, last: int, span_s: float) -> list[float]:
        """Over stretches on both sides of the gap after `at`, each about `span_s` long or longer."""
        time, value = self.time_s, self.value_db
        least_s = max(0.6 * span_s, 1.0)
        slopes = []
        for here, direction in ((at, -1), (at + 1, 1)):
            for _ in range(SPANS):
                goal = time[here] + direction * least_s
                there = int(np.searchsorted(time, goal) if direction > 0 else np.searchsorted(time, goal, "right") - 1)
                if not first <= there <= last:
                    break
                slopes.append(float((value[there] - value[here]) / (time[there] - time[here])))
                here = there
        return slopes

    def drift(self, slopes: list[float], fewest: int) -> tuple[float, float]:
        """The slope to expect within a gap, and its doubt."""
        if len(slopes) < fewest:
            return 0.0, self.fastest_drift_db_s
        slope = median(slopes)
        # A drift may bend within a gap: allow half of it, or twice the scatter of the slopes.
        scatter = median(abs(each - slope) for each in slopes)
        return slope, max(abs(slope) / 2, min(2 * scatter, self.fastest_drift_db_s))

    def jumps(self) -> list[int]:
        """The gaps over which the series changes by more than drift and noise."""
        changes, gaps = np.diff(self.value_db), np.diff(self.time_s)
        jumps = []
        # Over a long gap, drift may hide a step that runs against it.
        for at in np.flatnonzero((np.abs(changes) > self.threshold_db / 2) | (gaps > DAY_S)).tolist():
            # These stretches may hold other steps, so it takes several to trust their median.
            slope, doubt = self.drift(self.slopes(at, 0, len(changes), gaps[at]), SPANS)
            if abs(changes[at] - slope * gaps[at]) > self.threshold_db + doubt * gaps[at]:
                jumps.append(at)
        return jumps

    def step(self, at: int, first: int, last: int) -> tuple[float, float]:
        """Size and doubt of the jump between the levels first..at and at+1..last, from medians on each side."""
        time = self.time_s
        gap = float(time[at + 1] - time[at])
        # A median does not reach across a gap much longer than the step's own.
        reach = max(2 * gap, DAY_S)
        before = slice(max(first, at + 1 - WINDOW, int(np.searchsorted(time, time[at] - reach))), at + 1)
        after = slice(at + 1, min(last + 1, at + 1 + WINDOW, int(np.searchsorted(time, time[at + 1] + reach, "right"))))
        # Between dense products a slope is mostly noise, which the distance of the medians would magnify.
        apart = float(np.median(time[after]) - np.median(time[before]))
        slopes = self.slopes(at, first, last, apart if gap < DAY_S else gap)
        slope, doubt = self.drift(slopes, 1)[0], self.drift(slopes, SPANS)[1]
        old, new = (np.median(self.value_db[side] - slope * (time[side] - time[at])) for side in (before, after))
        return float(new - old), doubt * gap


def find_steps(time_s: Floats, value_db: Floats, min_step_db: float, fastest_drift_db_per_year: float) -> Steps:
    """Steps between levels that each hold for at least two products. Times ascend.

    `fastest_drift_db_per_year` is what a gap is granted when the series is too short to show its drift.
    """
    kept = np.arange(len(time_s))
    threshold = max(min_step_db, NOISE_SIGMAS * _noise_db(value_db))
    while len(kept) >= 4:
        series = _Series(time_s[kept], value_db[kept], threshold, fastest_drift_db_per_year / YEAR_S)
        bounds = [-1, *series.jumps(), len(kept) - 1]
        alone = [last for first, last in pairwise(bounds) if last - first == 1]
        if not alone:
            steps = [
                Step(int(kept[at]), int(kept[at + 1]), *series.step(at, first + 1, last))
                for first, at, last in zip(bounds, bounds[1:], bounds[2:], strict=False)
            ]
            return Steps([step for step in steps if abs(step.size_db) > threshold + step.doubt_db], kept)
        kept = np.delete(kept, alone)
    return Steps([], kept)


def _noise_db(value_db: Floats) -> float:
    """The scatter from product to product, unmoved by steps and by a steady drift."""
    if len(value_db) < 20:
        return 0.0
    changes = np.diff(value_db)
    return float(1.4826 * np.median(np.abs(changes - np.median(changes))) / np.sqrt(2))


def drift_db_per_year(time_s: Floats, value_db: Floats, found: Steps) -> tuple[float, float] | None:
    """One least-squares slope through all levels, and its error. None if they span less than a day."""
    levels = np.split(found.kept, np.searchsorted(found.kept, [step.after for step in found.steps]))
    span_s = sum(float(np.ptp(time_s[level])) for level in levels if len(level))
    freedom = len(found.kept) - len(levels) - 1
    if span_s < DAY_S or freedom < 1:
        return None
    years = np.concatenate([time_s[level] - time_s[level].mean() for level in levels]) / YEAR_S
    change = np.concatenate([value_db[level] - value_db[level].mean() for level in levels])
    slope = float(years @ change / (years @ years))
    error = float(np.sqrt(np.square(change - slope * years).sum() / freedom / (years @ years)))
    # Rounding errors are shared by neighbouring products, so that more of them do not average it away.
    return slope, max(error, STORED_STEP_DB / np.sqrt(12) * YEAR_S / span_s)
