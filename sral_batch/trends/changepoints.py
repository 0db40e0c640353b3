"""Fit a time series with its steps and ramps. `fit_series` is the way in.

`screening` first removes outliers and obvious steps, and bins the rest. `regression` then chooses the steps and ramps
under the covariance of `model`, in turn with the sizes of the noise and the splines.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sral_batch.physics.arrays import Floats, Indices
from sral_batch.trends import ramps, screening
from sral_batch.trends.model import MIN_SCALES, Change, Curves, Model, Scales
from sral_batch.trends.regression import UNFITTABLE_DB, Regression
from sral_batch.trends.screening import DAY, ROUNDING_DB, Bins, Step

YEAR_S = 365.25 * 86400
MAX_DRIFT_DB_PER_YEAR = 2.0
"""The drift that is allowed between neighbouring products before the ageing has been fitted."""
MIN_FITTED_STEP_DB = 0.018
"""Steps from this size on are fitted, even if too small to be reported, so that they do not bend the ageing."""
MIN_PRODUCTS = 4
"""A step needs two products before it and two after."""
SUSPECTED_SIGMAS = 3.0
"""A step of this many standard errors is allowed for in the slope, though it is not reported."""
MAX_SWITCHES = 20
"""The most changes of processor at which the slope allows for an unseen step."""
SIGMAS_99_PERCENT = 2.33
"""A step that is this many standard errors past the threshold is found 99 times in 100."""
SLOPE_ERROR_FACTOR = 1.5
"""Widens the slopes' errors, since the noise is itself measured. benchmarks/trends.py shows that it is enough."""
CERTAIN_SIGMAS = 9.0
"""A step of this many standard errors is kept without testing a noisier model that lacks it."""


class DetectionLimit(NamedTuple):
    """The smallest step that would have been found: at the worst place in a series, and at its median place."""

    anywhere_db: float
    typical_db: float
    typical_ramp_db: float | None
    """The same for a ramp at the median place. None if the series is too short to hold one."""


@dataclass(frozen=True)
class SeriesFit:
    """A fitted series: its steps, its outliers, and the fitted values and slopes."""

    steps: list[Step]
    """The steps and ramps of which the series holds at least `min_step_db`, in order of time."""
    kept: Indices
    """Positions of the products in the fit: all but the outliers."""
    detection_limit: DetectionLimit | None
    """None if the series is too short to show a step."""
    _time_s: Floats
    _steps_db: Floats
    _model: Model
    _scales: Scales
    _curves: Curves
    _conservative_curves: Curves
    """The curves with suspected steps taken out too, since one that is real would bias the slope."""

    def _years(self, time_s: Floats) -> Floats:
        """Unix times as years since the first product, clipped to the series."""
        return np.asarray(np.clip((time_s - self._time_s[0]) / YEAR_S, 0, self._model.duration))

    def values_db(self) -> Floats:
        """The fit at every product, steps included."""
        grid = np.linspace(0, self._model.duration, 1500)
        years = self._years(self._time_s)
        grid = years if len(years) < len(grid) else grid
        columns = self._model.columns(grid, self._scales, yearly=True)
        return np.asarray(np.interp(years, grid, columns @ self._curves.weights[: columns.shape[1]]) + self._steps_db)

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
        """The mean slope of the ageing from each start to its stop, which are in years, and its error."""
        if len(self.kept) < 3 or np.ptp(self._time_s[self.kept]) < DAY * YEAR_S:
            return None
        early, late = (self._model.columns(time, self._scales, yearly=False) for time in (start, stop))
        rates = (late - early) / (stop - start)[:, None]
        n = rates.shape[1]
        variance = ((rates @ self._conservative_curves.covariance[:n, :n]) * rates).sum(axis=1)
        return rates @ self._conservative_curves.weights[:n], SLOPE_ERROR_FACTOR * np.sqrt(variance)


def fit_series(
    time_s: Floats, value_db: Floats, min_step_db: float, *, ages: bool = True, switches: Sequence[int] = ()
) -> SeriesFit:
    """Fit a series as ageing, a yearly cycle, steps, ramps and noise. The times must ascend, and the values be finite.

    `ages` is False for a quantity that should stay constant. `switches` are the positions of the first products of a
    new processor or auxiliary file. The slope allows for a step there, even for one that cannot be seen.
    """
    time = (time_s - time_s[0]) / YEAR_S
    least_db = min(min_step_db, MIN_FITTED_STEP_DB)
    noise_db = max(screening.scatter_db(time, value_db), ROUNDING_DB)
    # The more places are tried, the further the noise reaches at one of them.
    sigmas = float(np.sqrt(2 * np.log(150 * len(time))))
    jump_db = max(least_db, sigmas * 2**0.5 * noise_db)
    kept = screening.without_outliers(time, value_db, jump_db, MAX_DRIFT_DB_PER_YEAR * ages)

    obvious = _in_full_series(kept, screening.obvious_steps(time[kept], value_db[kept], 3 * jump_db, noise_db))
    removed_db = _step_function(len(time), obvious, [step.size_db for step in obvious])
    removed_variance_db2 = _step_function(len(time), obvious, [step.error_db**2 for step in obvious])
    rest_db = value_db - removed_db

    # The fit may show further outliers. Drop those, and fit again.
    for rounds_left in range(5, -1, -1):
        starts = screening.bin_starts(time[kept], rest_db[kept], least_db, noise_db, ages)
        bins = Bins.of(time[kept], rest_db[kept], starts)
        model = Model(bins, float(time[-1]), ages, removed_variance_db2[kept[bins.first + bins.count // 2]])
        scales = _first_guess(model, noise_db)
        if len(kept) < MIN_PRODUCTS:
            regression = Regression(model, scales, [])
            break
        scales, regression = search_steps(model, scales, sigmas, least_db)
        isolated = _isolated(model, regression, least_db)
        if not len(isolated) or not rounds_left or len(isolated) == len(kept):
            break
        kept = np.delete(kept, isolated)

    fitted = _in_full_series(kept, list(_fitted_steps(model, regression)))
    curves = model.curves(scales, regression.changes)
    steps_db = _with_fitted_steps(removed_db, fitted, time, first_bin=kept[: bins.count[0]])
    conservative = _with_suspected_steps(model, scales, regression, np.searchsorted(kept, switches), least_db)
    reported = _reported([*obvious, *fitted], time, kept, min_step_db, switches if ages else None)
    return SeriesFit(
        # The first day or two of a ramp, before it is sure, may pass for a small step between bins.
        [step for step in reported if step.ramp or not ages or screening.is_sharp(step, time, value_db)],
        kept,
        _detection_limit(model, regression, sigmas, min_step_db, noise_db),
        time_s,
        steps_db + curves.weights[-len(fitted) - 1],
        model,
        scales,
        curves,
        curves if conservative.changes == regression.changes else model.curves(scales, conservative.changes),
    )


def _with_fitted_steps(removed_db: Floats, steps: list[Step], time: Floats, first_bin: Indices) -> Floats:
    """Add the fitted steps and ramps to each product's `removed_db`. A ramp rises from the `first_bin` of products."""
    sharp = [step for step in steps if not step.ramp]
    steps_db = removed_db + _step_function(len(time), sharp, [step.size_db for step in sharp])
    for step in steps:
        if step.ramp:
            risen = ramps.risen(time, step.ramp.start)
            steps_db += step.size_db * (risen - risen[first_bin].mean())
    return steps_db


def _with_suspected_steps(
    model: Model, scales: Scales, regression: Regression, switches: Indices, least_db: float
) -> Regression:
    """The regression for the slope. It allows also for steps that are only suspected, and for one at each switch.

    `switches` are the positions, among the fitted products, of the first ones of a new processor.
    """
    conservative = Regression(model, scales, regression.changes)
    at_switch = np.flatnonzero(np.isin(model.bins.first, switches))[:MAX_SWITCHES]
    conservative.include(Change(at) for at in at_switch.tolist())
    conservative.add(SUSPECTED_SIGMAS, least_db)
    return conservative


def search_steps(model: Model, scales: Scales, sigmas: float, least_db: float) -> tuple[Scales, Regression]:
    """Choose the steps and estimate the scales in turn. Returns the scales, and the regression with its steps chosen.

    Each depends on the other: a step that is left in passes for noise, and noise that is underrated passes for steps.
    """
    scales, steps = _settled_steps(model, scales, sigmas, least_db)
    # The splines may have bent to a step in a gap. Fit them again with the best near miss taken out.
    regression = Regression(model, scales, steps)
    score, near_miss = regression.best(sigmas, least_db)
    if score >= sigmas / 2:
        regression.include(near_miss)
        steps = regression.changes
        scales = model.likeliest_scales(scales, steps)
    while True:
        regression = Regression(model, scales, steps)
        regression.prune(sigmas, least_db)
        if regression.changes != steps:
            steps = regression.changes
            scales = model.likeliest_scales(scales, steps)
        elif simpler := _without_doubtful_steps(model, scales, regression, sigmas):
            scales, steps = simpler
        else:
            return scales, regression


def _settled_steps(model: Model, scales: Scales, sigmas: float, least_db: float) -> tuple[Scales, list[Change]]:
    """Add, move and prune steps, and estimate the scales again, until the steps stay or five rounds are over."""
    steps: list[Change] = []
    for iteration in range(5):
        regression = Regression(model, scales, steps)
        regression.prune(sigmas, least_db)
        # The first pass takes too many steps, so that none is left in the series to swell the noise.
        threshold = sigmas - (iteration == 0)
        regression.add(threshold, least_db)
        regression.relocate(regression.changes)
        regression.prune(threshold, least_db)
        settled = [each[:2] for each in regression.changes] == [each[:2] for each in steps]
        steps = regression.changes
        if iteration and settled:
            break
        scales = model.likeliest_scales(scales, steps)
    return scales, steps


def _without_doubtful_steps(
    model: Model, scales: Scales, regression: Regression, sigmas: float
) -> tuple[Scales, list[Change]] | None:
    """The scales and steps of a noisier series that does as well without the most doubtful step, or without them all.

    None if there is no such series. The question is needed because the noise was measured with the steps taken out.
    """
    steps = regression.changes
    scores = zip(np.abs(regression.size_db) / regression.error_db, steps, strict=True)
    doubtful = sorted((score, step) for score, step in scores if score < CERTAIN_SIGMAS)
    if not doubtful:
        return None
    with_all = model.deviance(scales, steps)[0]
    for dropped in ({doubtful[0][1]}, {step for _, step in doubtful})[: len(doubtful)]:
        rest = [step for step in steps if step not in dropped]
        noisier = model.likeliest_scales(scales, rest)
        if model.deviance(noisier, rest)[0] - with_all < len(dropped) * sigmas**2:
            return noisier, rest
    return None


def _in_full_series(kept: Indices, steps: list[Step]) -> list[Step]:
    """Convert steps from positions among the kept products to positions among all."""
    return [step._replace(before=int(kept[step.before]), after=int(kept[step.after])) for step in steps]


def _step_function(length: int, steps: list[Step], heights: list[float]) -> Floats:
    """For each product, the sum of the heights of the steps before it."""
    rises = np.zeros(length)
    rises[[step.after for step in steps]] = heights
    return np.cumsum(rises)


def _first_guess(model: Model, noise_db: float) -> Scales:
    """Scales to start the search from. They come from medians, which steps still in the series do not move."""
    bins = model.bins
    between_bins = screening.scatter_db(bins.time, bins.value_db) ** 2 - noise_db**2 / float(np.median(bins.count))
    red_noise_db = max(2 * max(between_bins, 0) ** 0.5, 1.4 * MIN_SCALES.red_noise_db)
    return model.min_scales._replace(white_db=noise_db, red_noise_db=red_noise_db, correlation_time=32 * DAY, curve=1.5)


def _isolated(model: Model, regression: Regression, least_db: float) -> Indices:
    """Positions of the outliers that a fit shows: products with a step before and after them, or alone at a peak."""
    bins = model.bins
    sharp = np.zeros(len(bins.time) + 1, bool)
    sharp[[0, -1, *(change.at for change in regression.changes if not change.is_ramp)]] = True
    isolated = sharp[:-1] & sharp[1:]
    # Between sparse products a ramp can stand in for one of those steps.
    rise_db = (model.as_steps(regression.changes)[:, 1:] @ regression.size_db)[1:]
    if len(rise_db) >= 2:
        large = np.abs(rise_db) >= least_db
        comes_back = np.abs(rise_db[:-1] + rise_db[1:]) < np.abs(rise_db[1:]) / 4
        isolated[1:-1] |= large[:-1] & large[1:] & comes_back
        for end, inner in ((0, 1), (-1, -2)):
            isolated[end] |= large[end] and abs(rise_db[inner]) < min(least_db, abs(rise_db[end]) / 4)
    return np.asarray(bins.first[isolated & (bins.count == 1)])


def _fitted_steps(model: Model, regression: Regression) -> Iterator[Step]:
    """The regression's steps and ramps, with positions among the products in its bins."""
    for change, size_db, error_db in zip(regression.changes, regression.size_db, regression.error_db, strict=True):
        if change.is_ramp:
            whole = regression.ramp_estimate(change)
            yield ramps.step_of(model.bins.product_time, change.start, whole.doubt, whole.size_db, whole.error_db)
        else:
            after = int(model.bins.first[change.at])
            yield Step(after - 1, after, float(size_db), float(error_db))


def _reported(
    steps: list[Step], time: Floats, kept: Indices, min_step_db: float, switches: Sequence[int] | None
) -> list[Step]:
    """The steps to report: merged where they are one, large enough, and not at an end.

    `switches` is None for a quantity that has no ramps.
    """
    merged: dict[int, Step] = {}
    for step in steps:
        at = int(np.searchsorted(kept, step.after))
        if not step.ramp and 2 <= at <= len(kept) - 2:
            other = merged.get(at, Step(0, 0, 0.0, 0.0))
            error_db = float(np.hypot(step.error_db, other.error_db))
            merged[at] = Step(int(kept[at - 1]), int(kept[at]), step.size_db + other.size_db, error_db)
    steps = [*merged.values(), *(step for step in steps if step.ramp)]
    if switches is not None:
        steps = list(ramps.with_stairs_joined(steps, time, switches))
    return sorted((step for step in steps if abs(step.seen_db) >= min_step_db - 1e-9), key=lambda step: step[:2])


def _detection_limit(
    model: Model, regression: Regression, sigmas: float, min_step_db: float, noise_db: float
) -> DetectionLimit | None:
    """The size of step that the search would find 99 times in 100. None if the series has no place for a step."""
    bins, (size_db, error_db) = model.bins, regression.step_estimates()
    places = np.flatnonzero((bins.first >= 2) & (bins.first <= bins.count.sum() - 2) & (error_db < UNFITTABLE_DB))
    if not len(places):
        return None
    limit_db = np.maximum(min_step_db, sigmas * error_db[places]) + SIGMAS_99_PERCENT * error_db[places]
    worst, anywhere_db, typical_db = int(places[limit_db.argmax()]), float(limit_db.max()), float(np.median(limit_db))
    # Over a long gap the splines can bend to a step, which its error does not show. So insert one, and search for it.
    if anywhere_db > 1.5 * typical_db:
        after = np.arange(len(bins.time)) >= worst
        base_db = bins.value_db - after * size_db[worst] * (Change(worst) in regression.changes)
        for sign in (-1, 1):
            for _ in range(8):
                tried = replace(model, bins=replace(bins, value_db=base_db + sign * anywhere_db * after))
                least_db = min(min_step_db, MIN_FITTED_STEP_DB)
                found = search_steps(tried, _first_guess(tried, noise_db), sigmas, least_db)[1].changes
                if any(abs(change.at - worst) <= change.is_ramp for change in found):
                    break
                anywhere_db *= 1.5
    if not len(errors_db := regression.whole_ramp_errors()):
        return DetectionLimit(anywhere_db, typical_db, None)
    # Few ramps are certain at this size, so they must also beat a noisier fit.
    ramp_error_db = float(np.median(errors_db))
    ramp_db = max(min_step_db, CERTAIN_SIGMAS * ramp_error_db) + SIGMAS_99_PERCENT * ramp_error_db
    return DetectionLimit(anywhere_db, typical_db, max(ramp_db, typical_db))
