"""Fit a time series with its steps. `fit_series` is the way in.

`screening` first removes outliers and obvious steps, and bins the rest. Stepwise regression under the covariance of
`model` then chooses the bins that a step comes before, in turn with the sizes of the noise and the splines.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sral_batch.physics.arrays import Floats, Indices
from sral_batch.trends import screening
from sral_batch.trends.model import MIN_SCALES, Curves, Model, Scales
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


@dataclass(frozen=True)
class SeriesFit:
    """A fitted series: its steps, its outliers, and the fitted values and slopes."""

    steps: list[Step]
    """The steps of at least `min_step_db`, in order of time."""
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
    """Fit a series as ageing, a yearly cycle, steps and noise. The times must ascend, and the values be finite.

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
        starts = screening.bin_starts(time[kept], rest_db[kept], least_db, noise_db)
        bins = Bins.of(time[kept], rest_db[kept], starts)
        model = Model(bins, float(time[-1]), ages, removed_variance_db2[kept[bins.first + bins.count // 2]])
        scales = _first_guess(model, noise_db)
        if len(kept) < MIN_PRODUCTS:
            regression = Regression(model, scales, [])
            break
        scales, regression = search_steps(model, scales, sigmas, least_db)
        edges = np.r_[bins.first[[0, *regression.steps]], len(kept)]
        isolated = edges[:-1][np.diff(edges) == 1]  # A product with a step before and after it is an outlier.
        if not len(isolated) or not rounds_left or len(isolated) == len(kept):
            break
        kept = np.delete(kept, isolated)

    size_db, error_db = regression.estimates()
    fitted = _in_full_series(
        kept,
        [Step(bins.first[at] - 1, bins.first[at], float(size_db[at]), float(error_db[at])) for at in regression.steps],
    )
    curves = model.curves(scales, regression.steps)
    steps_db = removed_db + _step_function(len(time), fitted, [step.size_db for step in fitted])
    # For the slope, allow also for steps that are only suspected, and for one at each change of processor.
    conservative = Regression(model, scales, regression.steps)
    for at in np.flatnonzero(np.isin(bins.first, np.searchsorted(kept, switches)))[:MAX_SWITCHES].tolist():
        if at and at not in conservative.steps:
            conservative.toggle(at)
    conservative.add(SUSPECTED_SIGMAS, least_db)
    return SeriesFit(
        _reported([*obvious, *fitted], kept, min_step_db),
        kept,
        _detection_limit(model, regression, sigmas, min_step_db, noise_db),
        time_s,
        steps_db + curves.weights[-len(fitted) - 1],
        model,
        scales,
        curves,
        curves if conservative.steps == regression.steps else model.curves(scales, conservative.steps),
    )


class Regression:
    """Stepwise generalised least squares, with a possible step before every bin.

    It holds the normal equations for all of them, with the chosen steps swept in (Goodnight, 1979). In its methods a
    step is significant from `sigmas` standard errors and a size of `least_db`.
    """

    def __init__(self, model: Model, scales: Scales, steps: Sequence[int]) -> None:
        values = model.bins.value_db - model.bins.value_db[0]
        precision = np.linalg.inv(model.covariance(scales))
        # A step's column is 1 from its bin on, so products with it are sums from the end.
        half = np.cumsum(precision[::-1], axis=0)[::-1]
        self._matrix = np.column_stack([np.cumsum(half[:, ::-1], axis=1)[:, ::-1], half @ values])
        self._chosen = np.zeros(len(values), bool)
        for at in (0, *steps):
            self.toggle(at)

    @property
    def steps(self) -> list[int]:
        """The bins that a chosen step comes before."""
        return [int(at) for at in np.flatnonzero(self._chosen)[1:]]

    def toggle(self, at: int) -> None:
        """Choose the step before bin `at`, or drop it if it is chosen: one sweep of the matrix."""
        matrix = self._matrix
        pivot = matrix[at, at]
        row, column = matrix[at] / pivot, matrix[:, at].copy()
        matrix -= np.outer(column, row)
        matrix[at], matrix[:, at], matrix[at, at] = row, -column / pivot, 1 / pivot
        self._chosen[at] = not self._chosen[at]

    def estimates(self) -> tuple[Floats, Floats]:
        """The size and error of the step before each bin: as fitted if it is chosen, else if it were added."""
        diagonal, last = np.maximum(np.diag(self._matrix), 1e-12), self._matrix[:, -1]
        return np.where(self._chosen, last, last / diagonal), np.sqrt(np.where(self._chosen, diagonal, 1 / diagonal))

    def best(self, least_db: float) -> tuple[float, list[int]]:
        """The most significant step, or excursion of a few bins, not yet chosen: its size in errors, and its bins."""
        size, error = self.estimates()
        score = np.where(~self._chosen & (np.abs(size) >= least_db), np.abs(size) / error, 0)
        best = float(score.max()), [int(score.argmax())]
        diagonal, last = np.diag(self._matrix), self._matrix[:, -1]
        for width in range(1, min(4, len(size))):
            weight = np.maximum(diagonal[width:] + diagonal[:-width] - 2 * np.diag(self._matrix[:, :-1], width), 1e-12)
            height = np.abs(last[:-width] - last[width:]) / weight
            free = ~self._chosen[width:] & ~self._chosen[:-width] & (height >= least_db)
            score = np.where(free, height * np.sqrt(weight), 0)
            if score.max() > best[0]:
                best = float(score.max()), [int(score.argmax()), int(score.argmax()) + width]
        return best

    def add(self, sigmas: float, least_db: float) -> None:
        """Choose steps, the most significant first, until no significant one is left."""
        while (best := self.best(least_db))[0] >= sigmas:
            for at in best[1]:
                self.toggle(at)

    def prune(self, sigmas: float, least_db: float) -> None:
        """Drop steps, the weakest first, until all that remain are significant."""
        while steps := self.steps:
            size, error = (each[steps] for each in self.estimates())
            merit = np.minimum(np.abs(size) / error / sigmas, np.abs(size) / least_db)
            if merit.min() >= 1:
                return
            self.toggle(steps[int(merit.argmin())])

    def relocate(self) -> None:
        """Move each step to where it fits best nearby, now that the others are known."""
        for at in self.steps:
            self.toggle(at)
            size, error = self.estimates()
            near = slice(max(at - 3, 0), at + 4)
            self.toggle(near.start + int(np.where(self._chosen, -1, np.abs(size) / error)[near].argmax()))


def search_steps(model: Model, scales: Scales, sigmas: float, least_db: float) -> tuple[Scales, Regression]:
    """Choose the steps and estimate the scales in turn. Returns the scales, and the regression with its steps chosen.

    Each depends on the other: a step that is left in passes for noise, and noise that is underrated passes for steps.
    """
    steps: list[int] = []
    for iteration in range(5):
        regression = Regression(model, scales, steps)
        regression.prune(sigmas, least_db)
        # The first pass takes too many steps, so that none is left in the series to swell the noise.
        threshold = sigmas - (iteration == 0)
        regression.add(threshold, least_db)
        regression.relocate()
        regression.prune(threshold, least_db)
        if iteration and regression.steps == steps:
            break
        steps = regression.steps
        scales = model.likeliest_scales(scales, steps)
    # The splines may have bent to a step in a gap. Fit them again with the best near miss taken out.
    score, near_miss = Regression(model, scales, steps).best(least_db)
    if score >= sigmas / 2:
        steps = sorted([*steps, *near_miss])
        scales = model.likeliest_scales(scales, steps)
    while True:
        regression = Regression(model, scales, steps)
        regression.prune(sigmas, least_db)
        if regression.steps != steps:
            steps = regression.steps
            scales = model.likeliest_scales(scales, steps)
            continue
        size, error = regression.estimates()
        doubtful = sorted((abs(size[at]) / error[at], at) for at in steps if abs(size[at]) < CERTAIN_SIGMAS * error[at])
        if not doubtful:
            return scales, regression
        # The noise was measured with these steps taken out. Would a noisier series do as well without them?
        with_all = model.deviance(scales, steps)[0]
        for dropped in ({doubtful[0][1]}, {at for _, at in doubtful})[: len(doubtful)]:
            rest = [at for at in steps if at not in dropped]
            noisier = model.likeliest_scales(scales, rest)
            if model.deviance(noisier, rest)[0] - with_all < len(dropped) * sigmas**2:
                scales, steps = noisier, rest
                break
        else:
            return scales, regression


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


def _reported(steps: list[Step], kept: Indices, min_step_db: float) -> list[Step]:
    """The steps to report: merged where they lie between the same kept products, large enough, and not at an end."""
    merged: dict[int, Step] = {}
    for step in steps:
        at = int(np.searchsorted(kept, step.after))
        if 2 <= at <= len(kept) - 2:
            other = merged.get(at, Step(0, 0, 0.0, 0.0))
            error_db = float(np.hypot(step.error_db, other.error_db))
            merged[at] = Step(int(kept[at - 1]), int(kept[at]), step.size_db + other.size_db, error_db)
    return sorted(step for step in merged.values() if abs(step.size_db) >= min_step_db - 1e-9)


def _detection_limit(
    model: Model, regression: Regression, sigmas: float, min_step_db: float, noise_db: float
) -> DetectionLimit | None:
    """The size of step that the search would find 99 times in 100. None if the series has no place for a step."""
    bins, (size_db, error_db) = model.bins, regression.estimates()
    places = np.flatnonzero((bins.first >= 2) & (bins.first <= bins.count.sum() - 2))
    if not len(places):
        return None
    limit_db = np.maximum(min_step_db, sigmas * error_db[places]) + SIGMAS_99_PERCENT * error_db[places]
    worst, anywhere_db, typical_db = int(places[limit_db.argmax()]), float(limit_db.max()), float(np.median(limit_db))
    # Over a long gap the splines can bend to a step, which its error does not show. So insert one, and search for it.
    if anywhere_db > 1.5 * typical_db:
        after = np.arange(len(bins.time)) >= worst
        base_db = bins.value_db - after * size_db[worst] * (worst in regression.steps)
        for sign in (-1, 1):
            for _ in range(8):
                tried = replace(model, bins=replace(bins, value_db=base_db + sign * anywhere_db * after))
                least_db = min(min_step_db, MIN_FITTED_STEP_DB)
                if worst in search_steps(tried, _first_guess(tried, noise_db), sigmas, least_db)[1].steps:
                    break
                anywhere_db *= 1.5
    return DetectionLimit(anywhere_db, typical_db)
