"""Choose the steps and ramps of a binned series by stepwise generalised least squares.

A ramp is a weighted sum of steps before a few bins, so the normal equations of the steps serve for both.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sral_batch.physics.arrays import Floats
from sral_batch.trends import ramps
from sral_batch.trends.model import Change, Model, Scales
from sral_batch.trends.screening import DAY, RAMP

RAMP_COST = 6.0
"""By how much a ramp must lower chi-square more than a step does, since its start is fitted too."""
COLLINEAR = 1e-6
"""A change cannot be fitted if the chosen ones leave less than this share of its weight."""
UNFITTABLE_DB = 1e5
"""Such a change is given a larger error than this."""


class RampEstimate(NamedTuple):
    """A ramp's whole size, its standard error, and the years by which its start may be off."""

    size_db: float
    error_db: float
    doubt: float


class Regression:
    """The fit of some chosen changes, and what any further one would add to it.

    In its methods a change is significant from `sigmas` standard errors and a size of `least_db`. The size of a ramp
    is here the part of it that the series holds.
    """

    def __init__(self, model: Model, scales: Scales, changes: Iterable[Change]) -> None:
        self._model = model
        self._matrix, self._moments, self._ramp_diagonal = model.normal_equations(scales)
        self._choose(changes)

    def _choose(self, changes: Iterable[Change]) -> None:
        """Fit these changes and a constant."""
        self.changes = sorted(changes)
        columns = self._model.as_steps(self.changes)
        self._cross = self._matrix @ columns
        self._covariance = np.linalg.inv(columns.T @ self._cross)
        sizes = self._covariance @ (columns.T @ self._moments)
        self._unexplained = self._moments - self._cross @ sizes
        self.size_db, self.error_db = sizes[1:], np.sqrt(np.abs(np.diag(self._covariance)))[1:]

    def _without(self, change: Change) -> list[Change]:
        return [each for each in self.changes if each != change]

    def _added(self, diagonal: Floats, cross: Floats, moments: Floats) -> tuple[Floats, Floats]:
        """The size and error of each of some changes, were it added. One that cannot be has no size."""
        weight = diagonal - ((cross @ self._covariance) * cross).sum(axis=1)
        free = weight > COLLINEAR * np.abs(diagonal)
        weight = np.where(free, weight, (2 * UNFITTABLE_DB) ** -2)
        return free * moments / weight, weight**-0.5

    def _added_steps(self) -> tuple[Floats, Floats]:
        return self._added(np.diag(self._matrix), self._cross, self._unexplained)

    def _added_ramps(self, columns: Floats, diagonal: Floats | None = None) -> tuple[Floats, Floats]:
        diagonal = self._model.diagonal(self._matrix, columns) if diagonal is None else diagonal
        return self._added(diagonal, columns.T @ self._cross, columns.T @ self._unexplained)

    def step_estimates(self) -> tuple[Floats, Floats]:
        """The size and error of a step before each bin: as fitted if it is chosen, else if it were added."""
        size, error = self._added_steps()
        for at, change in enumerate(self.changes):
            if not change.is_ramp:
                size[change.at], error[change.at] = self.size_db[at], self.error_db[at]
        return size, error

    def whole_ramp_errors(self) -> Floats:
        """The error that a further ramp would have, at each place where the series would hold all of it."""
        _, columns, share = self._model.ramp_grid
        return self._added_ramps(columns, self._ramp_diagonal)[1][share > 0.999]

    def ramp_estimate(self, ramp: Change) -> RampEstimate:
        """Size a chosen ramp, allowing for every start within three standard errors."""
        chosen, starts = self.changes, ramp.start + np.linspace(-RAMP, RAMP, 81)
        self._choose(self._without(ramp))
        columns, share = ramps.as_steps(self._model.bins, starts)
        size, error = self._added_ramps(columns)
        self._choose(chosen)
        gain, whole_db, own = (size / error) ** 2, size / share, len(starts) // 2
        likely = gain >= gain[own] - 9
        error_db = max(error[own] / share[own], np.abs(whole_db[likely] - whole_db[own]).max() / 3)
        doubt = float(np.abs(starts[likely] - ramp.start).max() + starts[1] - starts[0])
        return RampEstimate(float(whole_db[own]), float(error_db), doubt)

    def best(self, sigmas: float, least_db: float) -> tuple[float, list[Change]]:
        """The most significant step, ramp or excursion of a few bins that is not yet chosen, and its size in errors."""
        size, error = self._added_steps()
        score = np.where(np.abs(size) >= least_db, np.abs(size) / error, 0)
        best = float(score.max()), [Change(int(score.argmax()))]
        starts, columns, _ = self._model.ramp_grid
        if len(starts):
            score = _ramp_scores(*self._added_ramps(columns, self._ramp_diagonal), least_db)
            if score.max() > best[0]:
                best = float(score.max()), [self._model.ramp(starts[score.argmax()])]
            if best[0] >= sigmas - 1:
                score_there, change = self._best_near(best[1][0], least_db)
                best = score_there, [change]
        diagonal, free = np.diag(self._matrix), size != 0
        for width in range(1, min(4, len(size))):
            height, error = self._added(
                diagonal[width:] + diagonal[:-width] - 2 * np.diag(self._matrix, width),
                self._cross[:-width] - self._cross[width:],
                self._unexplained[:-width] - self._unexplained[width:],
            )
            score = np.where(free[width:] & free[:-width] & (np.abs(height) >= least_db), np.abs(height) / error, 0)
            if score.max() > best[0]:
                best = float(score.max()), [Change(int(score.argmax())), Change(int(score.argmax()) + width)]
        return best

    def _best_near(self, change: Change, least_db: float) -> tuple[float, Change]:
        """The step or ramp that fits best about where this one lies, and its size in errors. It must not be chosen."""
        bins = self._model.bins
        size, error = self._added_steps()
        first, last = change.at - 3, change.at + 3
        if change.is_ramp:
            first, last = np.searchsorted(bins.time, [change.start, change.start + RAMP]).tolist()
        near = slice(max(min(first, len(size) - 1), 0), last + 1)
        score = np.where(np.abs(size) >= least_db, np.abs(size) / error, 0)[near]
        best = float(score.max()), Change(near.start + int(score.argmax()))
        if not self._model.ages:
            return best
        starts: Floats
        if change.is_ramp:
            starts = change.start + np.linspace(-RAMP, RAMP, 41)
        else:  # The ramps that hold the product before the step, or the one after.
            ends = np.array([bins.stop[change.at - 1], bins.start[change.at]])
            starts = np.unique(ends[:, None] - np.linspace(0, RAMP, 21))
        for spacing in (DAY / 20, DAY / 200, 0):
            score = _ramp_scores(*self._added_ramps(ramps.as_steps(bins, starts)[0]), least_db)
            # If the series holds neither end of the ramp, many starts fit alike.
            alike = starts[score >= score.max() * (1 - 1e-6)]
            start = float(alike[len(alike) // 2])
            if score.max() < 0.8 * best[0]:
                break
            starts = start + spacing * np.arange(-10, 11, dtype=np.float64)
        return (float(score.max()), self._model.ramp(start)) if score.max() > best[0] else best

    def include(self, changes: Iterable[Change]) -> None:
        """Choose these changes too, but for a step that the chosen ones already make up."""
        for change in changes:
            if change.is_ramp or self._added_steps()[1][change.at] < UNFITTABLE_DB:
                self._choose([*self.changes, change])

    def add(self, sigmas: float, least_db: float) -> None:
        """Choose changes, the most significant first, until no significant one is left."""
        time = self._model.bins.time
        for _ in time:
            score, found = self.best(sigmas, least_db)
            if score < sigmas:
                return
            self.include(found)
            # A ramp that was placed without its neighbour is misplaced, and further changes would patch that up.
            moment = time[min(found[0].at, len(time) - 1)]
            for _ in range(4):
                near = [each for each in self.changes if abs(time[min(each.at, len(time) - 1)] - moment) < 2 * RAMP]
                if not 2 <= len(near) <= 4 or not any(each.is_ramp for each in near):
                    break
                self.relocate(near)

    def prune(self, sigmas: float, least_db: float) -> None:
        """Drop changes, the weakest first, until all that remain are significant."""
        while self.changes:
            merit = np.abs(self.size_db) / np.maximum(self.error_db * sigmas, least_db)
            if merit.min() >= 1:
                return
            self._choose(self._without(self.changes[int(merit.argmin())]))

    def relocate(self, changes: list[Change]) -> None:
        """Give each of these changes the place and shape that fit best nearby, now that the others are known."""
        for change in changes:
            self._choose(self._without(change))
            score, moved = self._best_near(change, 0.0)
            if score:
                self._choose([*self.changes, moved])


def _ramp_scores(size_db: Floats, error_db: Floats, least_db: float) -> Floats:
    """The sizes of ramps in errors, less their cost. 0 for one that is too small."""
    return np.asarray(np.sqrt(np.maximum((size_db / error_db) ** 2 - RAMP_COST, 0)) * (np.abs(size_db) >= least_db))
