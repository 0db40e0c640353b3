"""Which bins a step comes before: stepwise regression under the model's covariance."""

from collections.abc import Sequence

import numpy as np

from sral_batch.conclusions.series.model import Model, Scales
from sral_batch.physics.budget import Floats

BEYOND_DOUBT = 9.0
"""A step of this many errors is not weighed against a noisier series without it."""


class Regression:
    """The normal equations for a step before every bin, with the chosen ones swept in (Goodnight, 1979)."""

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
        return [int(at) for at in np.flatnonzero(self._chosen)[1:]]

    def toggle(self, at: int) -> None:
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
        """The most significant step, or excursion of a few bins, that is not chosen."""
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
        while (best := self.best(least_db))[0] >= sigmas:
            for at in best[1]:
                self.toggle(at)

    def prune(self, sigmas: float, least_db: float) -> None:
        while steps := self.steps:
            size, error = (each[steps] for each in self.estimates())
            merit = np.minimum(np.abs(size) / error / sigmas, np.abs(size) / least_db)
            if merit.min() >= 1:
                return
            self.toggle(steps[int(merit.argmin())])

    def settle(self) -> None:
        """Move each step to where it fits best nearby, now that the others are known."""
        for at in self.steps:
            self.toggle(at)
            size, error = self.estimates()
            near = slice(max(at - 3, 0), at + 4)
            self.toggle(near.start + int(np.where(self._chosen, -1, np.abs(size) / error)[near].argmax()))


def search(model: Model, scales: Scales, sigmas: float, least_db: float) -> tuple[Scales, Regression]:
    """Steps and scales in turn, since a step that is left in passes for noise, and noise for steps."""
    steps: list[int] = []
    for turn in range(5):
        regression = Regression(model, scales, steps)
        regression.prune(sigmas, least_db)
        # At first too many are taken, so that none is left in to swell the noise.
        bar = sigmas - (turn == 0)
        regression.add(bar, least_db)
        regression.settle()
        regression.prune(bar, least_db)
        if turn and regression.steps == steps:
            break
        steps = regression.steps
        scales = model.tuned(scales, steps)
    # The splines may have bent to a step in a gap. Stiffen them again with it taken out, and see.
    score, near_miss = Regression(model, scales, steps).best(least_db)
    if score >= sigmas / 2:
        steps = sorted([*steps, *near_miss])
        scales = model.tuned(scales, steps)
    while True:
        regression = Regression(model, scales, steps)
        regression.prune(sigmas, least_db)
        if regression.steps != steps:
            steps = regression.steps
            scales = model.tuned(scales, steps)
            continue
        size, error = regression.estimates()
        doubtful = sorted((abs(size[at]) / error[at], at) for at in steps if abs(size[at]) < BEYOND_DOUBT * error[at])
        if not doubtful:
            return scales, regression
        # The noise was measured with these steps taken out. Would a noisier series do as well without them?
        with_all = model.deviance(scales, steps)[0]
        for dropped in ({doubtful[0][1]}, {at for _, at in doubtful})[: len(doubtful)]:
            rest = [at for at in steps if at not in dropped]
            noisier = model.tuned(scales, rest)
            if model.deviance(noisier, rest)[0] - with_all < len(dropped) * sigmas**2:
                scales, steps = noisier, rest
                break
        else:
            return scales, regression
