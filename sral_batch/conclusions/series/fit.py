"""Fit a series: its steps, its bad products, its ageing, and what could not have been seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sral_batch.conclusions.series import screening
from sral_batch.conclusions.series.model import LEAST, Curves, Model, Scales
from sral_batch.conclusions.series.screening import DAY, ROUNDING_DB, Bins, Positions, Step
from sral_batch.conclusions.series.search import Regression, search
from sral_batch.physics.budget import Floats

YEAR_S = 365.25 * 86400
FASTEST_DB_PER_YEAR = 2.0
"""What is granted between close products before the drift is known."""
SMALLEST_FITTED_DB = 0.018
"""Steps from this size on are fitted, even if they are too small to be reported, lest they bend the ageing."""
FEWEST = 4
"""A level holds for two products or more, so fewer than this show no step."""
SUSPECTED = 3.0
"""Errors from which a step is allowed for in the slope, though it is not reported."""
MOST_SWITCHES = 20
SURE = 2.33
"""A step that is this many errors past the threshold is found 99 times in 100."""
UNSURE_SCALES = 1.5
"""Widens the slopes' errors, since the noise is itself measured. benchmarks/trends.py shows that it is enough."""


class Sight(NamedTuple):
    """The smallest step that would have been found."""

    anywhere_db: float
    typical_db: float


@dataclass(frozen=True)
class Fit:
    steps: list[Step]
    """Those of at least the size that was asked for."""
    kept: Positions
    """The positions that are not single bad products."""
    sight: Sight | None
    """None if the series is too short to show a step."""
    _time_s: Floats
    _stairs_db: Floats
    _model: Model
    _scales: Scales
    _curves: Curves
    _wary_curves: Curves
    """With the steps that are only suspected taken out too, since one that is real would bias the slope."""

    def _years(self, time_s: Floats) -> Floats:
        return np.asarray(np.clip((time_s - self._time_s[0]) / YEAR_S, 0, self._model.span))

    def values_db(self) -> Floats:
        """The fit at every product, steps included."""
        grid = np.linspace(0, self._model.span, 1500)
        years = self._years(self._time_s)
        grid = years if len(years) < len(grid) else grid
        columns = self._model.columns(grid, self._scales, yearly=True)
        return np.asarray(np.interp(years, grid, columns @ self._curves.weights[: columns.shape[1]]) + self._stairs_db)

    def slopes(self, time_s: Floats) -> tuple[Floats, Floats] | None:
        """The slope of the ageing in dB a year at these times, and its error. None for less than a day of data."""
        years = self._years(time_s)
        return self._slopes(years, years + DAY / 10)

    def mean_slope(self) -> tuple[float, float] | None:
        """The ageing from the first good product to the last, over the time between them, and its error."""
        first, last = self._years(self._time_s[self.kept[[0, -1]]])
        found = self._slopes(np.array([first]), np.array([last]))
        return (float(found[0][0]), float(found[1][0])) if found else None

    def _slopes(self, start: Floats, stop: Floats) -> tuple[Floats, Floats] | None:
        if len(self.kept) < 3 or np.ptp(self._time_s[self.kept]) < DAY * YEAR_S:
            return None
        early, late = (self._model.columns(time, self._scales, yearly=False) for time in (start, stop))
        rates = (late - early) / (stop - start)[:, None]
        n = rates.shape[1]
        variance = ((rates @ self._wary_curves.covariance[:n, :n]) * rates).sum(axis=1)
        return rates @ self._wary_curves.weights[:n], UNSURE_SCALES * np.sqrt(variance)


def fit_series(
    time_s: Floats, value_db: Floats, min_step_db: float, *, ages: bool = True, switches: Sequence[int] = ()
) -> Fit:
    """Times ascend, and values are finite. `ages` is False for a quantity that should stay constant.

    `switches` are the first products of a new processor or auxiliary file. The slope allows for a step there, even
    for one that cannot be seen.
    """
    time = (time_s - time_s[0]) / YEAR_S
    least_db = min(min_step_db, SMALLEST_FITTED_DB)
    noise_db = max(screening.scatter_db(time, value_db), ROUNDING_DB)
    # The more places are tried, the further the noise reaches at one of them.
    sigmas = float(np.sqrt(2 * np.log(150 * len(time))))
    jump_db = max(least_db, sigmas * 2**0.5 * noise_db)
    kept = screening.without_lone_products(time, value_db, jump_db, FASTEST_DB_PER_YEAR * ages)

    plain = _among(kept, screening.plain_steps(time[kept], value_db[kept], 3 * jump_db, noise_db))
    taken_db = _stairs(len(time), plain, [step.size_db for step in plain])
    carried_db2 = _stairs(len(time), plain, [step.error_db**2 for step in plain])
    rest_db = value_db - taken_db

    for turns_left in range(5, -1, -1):
        starts = screening.bin_starts(time[kept], rest_db[kept], least_db, noise_db)
        bins = Bins.of(time[kept], rest_db[kept], starts)
        model = Model(bins, float(time[-1]), ages, carried_db2[kept[bins.first + bins.count // 2]])
        scales = _first_guess(model, noise_db)
        if len(kept) < FEWEST:
            regression = Regression(model, scales, [])
            break
        scales, regression = search(model, scales, sigmas, least_db)
        levels = np.r_[bins.first[[0, *regression.steps]], len(kept)]
        lone = levels[:-1][np.diff(levels) == 1]
        if not len(lone) or not turns_left or len(lone) == len(kept):
            break
        kept = np.delete(kept, lone)

    size_db, error_db = regression.estimates()
    fitted = _among(
        kept,
        [Step(bins.first[at] - 1, bins.first[at], float(size_db[at]), float(error_db[at])) for at in regression.steps],
    )
    curves = model.curves(scales, regression.steps)
    stairs_db = taken_db + _stairs(len(time), fitted, [step.size_db for step in fitted])
    wary = Regression(model, scales, regression.steps)
    for at in np.flatnonzero(np.isin(bins.first, np.searchsorted(kept, switches)))[:MOST_SWITCHES].tolist():
        if at and at not in wary.steps:
            wary.toggle(at)
    wary.add(SUSPECTED, least_db)
    return Fit(
        _reported([*plain, *fitted], kept, min_step_db),
        kept,
        _sight(model, regression, sigmas, min_step_db, noise_db),
        time_s,
        stairs_db + curves.weights[-len(fitted) - 1],
        model,
        scales,
        curves,
        curves if wary.steps == regression.steps else model.curves(scales, wary.steps),
    )


def _among(kept: Positions, steps: list[Step]) -> list[Step]:
    return [step._replace(before=int(kept[step.before]), after=int(kept[step.after])) for step in steps]


def _stairs(length: int, steps: list[Step], heights: list[float]) -> Floats:
    rises = np.zeros(length)
    rises[[step.after for step in steps]] = heights
    return np.cumsum(rises)


def _first_guess(model: Model, noise_db: float) -> Scales:
    """From medians, which the steps that are still in the series do not move."""
    bins = model.bins
    between_bins = screening.scatter_db(bins.time, bins.value_db) ** 2 - noise_db**2 / float(np.median(bins.count))
    wander_db = max(2 * max(between_bins, 0) ** 0.5, 1.4 * LEAST.wander_db)
    return model.least._replace(white_db=noise_db, wander_db=wander_db, memory=32 * DAY, curve=1.5)


def _reported(steps: list[Step], kept: Positions, min_step_db: float) -> list[Step]:
    """One step between any two good products, where two good products or more lie on each side."""
    merged: dict[int, Step] = {}
    for step in steps:
        at = int(np.searchsorted(kept, step.after))
        if 2 <= at <= len(kept) - 2:
            other = merged.get(at, Step(0, 0, 0.0, 0.0))
            error_db = float(np.hypot(step.error_db, other.error_db))
            merged[at] = Step(int(kept[at - 1]), int(kept[at]), step.size_db + other.size_db, error_db)
    return sorted(step for step in merged.values() if abs(step.size_db) >= min_step_db - 1e-9)


def _sight(model: Model, regression: Regression, sigmas: float, min_step_db: float, noise_db: float) -> Sight | None:
    bins, (size_db, error_db) = model.bins, regression.estimates()
    places = np.flatnonzero((bins.first >= 2) & (bins.first <= bins.count.sum() - 2))
    if not len(places):
        return None
    seen_db = np.maximum(min_step_db, sigmas * error_db[places]) + SURE * error_db[places]
    worst, anywhere_db, typical_db = int(places[seen_db.argmax()]), float(seen_db.max()), float(np.median(seen_db))
    # Over a long gap the splines can bend to a step, which its error does not tell. So put one in, and look for it.
    if anywhere_db > 1.5 * typical_db:
        after = np.arange(len(bins.time)) >= worst
        level_db = bins.value_db - after * size_db[worst] * (worst in regression.steps)
        for sign in (-1, 1):
            for _ in range(8):
                tried = replace(model, bins=replace(bins, value_db=level_db + sign * anywhere_db * after))
                least_db = min(min_step_db, SMALLEST_FITTED_DB)
                if worst in search(tried, _first_guess(tried, noise_db), sigmas, least_db)[1].steps:
                    break
                anywhere_db *= 1.5
    return Sight(anywhere_db, typical_db)
