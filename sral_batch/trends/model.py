"""Penalised splines for the ageing and the yearly cycle, by generalised least squares in correlated noise.

A penalty is the same as a Gaussian prior on the splines' weights, so all but the steps goes into one covariance
of the bins. The sizes of its parts are those under which the series is likeliest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sral_batch.physics.arrays import Floats
from sral_batch.trends.screening import DAY, ROUNDING_DB, Bins

KNOTS = 40
SHARED_ROUNDING_DB = 0.002
"""The part of the rounding that the products of a bin have in common."""


class Scales(NamedTuple):
    """The size of each part of a series, as a standard deviation."""

    white_db: float
    """Noise from product to product."""
    red_noise_db: float
    """Noise that is correlated in time."""
    correlation_time: float
    """The years in which that correlation falls to 1/e."""
    curve: float
    """Ageing that slows down: the third derivative of a spline in log(1 + years)."""
    bend: float
    """Changes of slope at any age, in dB a year over a year."""
    yearly_db: float


# Noise that lasts for weeks cannot be seen in a short series, and is granted all the same.
LEAST = Scales(0.7 * ROUNDING_DB, 0.002, 8 * DAY, 0.25, 0.004, 0.01)
MOST = Scales(30.0, 30.0, 130 * DAY, 300.0, 30.0, 1.0)
RUNGS = Scales(1.3, 1.4, 2.0, 2.5, 2.5, 3.0)
"""The factor by which the search moves each scale."""


class Curves(NamedTuple):
    """The fit's smooth parts, as weights of `Model.basis` and their covariance."""

    weights: Floats
    covariance: Floats


@dataclass(frozen=True)
class Model:
    bins: Bins
    span: float
    """The years from the first product, at time 0, to the last."""
    ages: bool
    """False for what should be constant: it is granted a drift only if it shows one."""
    carried_db2: Floats
    """For each bin, the variance of the sum of the steps that were taken off before it."""

    def basis(self, time: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Columns for the line and parabola, the curve, the bends and the yearly cycle, each of unit prior."""
        knots = np.arange(KNOTS) / KNOTS
        span = max(self.span, DAY)
        age, oldest = np.log1p(time)[:, None], np.log1p(span)
        line = np.column_stack([0.7 * time, 0.7 * age, age**2]) * self.ages
        curve = np.maximum(age - oldest * knots, 0) ** 2 / 2 * np.sqrt(oldest / KNOTS)
        bend = np.maximum(time[:, None] - span * knots, 0) * np.sqrt(span / KNOTS)
        turn = 2 * np.pi * time
        yearly = np.column_stack([np.sin(turn), np.cos(turn), np.sin(2 * turn) / 4, np.cos(2 * turn) / 4])
        return line, curve * self.ages, bend, yearly * self.ages

    def columns(self, time: Floats, scales: Scales, *, yearly: bool) -> Floats:
        line, curve, bend, cycle = self.basis(time)
        return np.hstack([line, scales.curve * curve, scales.bend * bend, scales.yearly_db * yearly * cycle])

    @cached_property
    def _smooth(self) -> list[Floats]:
        return [part @ part.T for part in self.basis(self.bins.time)]

    @cached_property
    def _wanders(self) -> dict[float, Floats]:
        return {}

    def _wander(self, correlation_time: float) -> Floats:
        """The correlation of an Ornstein-Uhlenbeck process, averaged over each bin's span."""
        if correlation_time not in self._wanders:
            bins = self.bins
            width = np.maximum((bins.stop - bins.start) / correlation_time, 1e-4)
            apart = np.maximum(bins.start[:, None] - bins.stop, 0)
            reach = -np.expm1(-width) / width
            matrix = np.exp(-(apart + apart.T) / correlation_time) * np.outer(reach, reach)
            np.fill_diagonal(matrix, 2 * (1 - reach) / width)
            self._wanders[correlation_time] = matrix
        return self._wanders[correlation_time]

    def noise(self, scales: Scales) -> Floats:
        matrix = scales.red_noise_db**2 * self._wander(scales.correlation_time)
        matrix[np.diag_indices_from(matrix)] += scales.white_db**2 / self.bins.count + SHARED_ROUNDING_DB**2
        if self.carried_db2[-1]:
            matrix += np.minimum.outer(self.carried_db2, self.carried_db2)
        return matrix

    def covariance(self, scales: Scales) -> Floats:
        matrix = self.noise(scales)
        for size, part in zip((1, scales.curve, scales.bend, scales.yearly_db), self._smooth, strict=True):
            matrix += size**2 * part
        return matrix

    def levels(self, steps: Sequence[int]) -> Floats:
        """Columns for the first level, and for a step before each of these bins."""
        return (np.arange(len(self.bins.time))[:, None] >= np.array([0, *steps])).astype(np.float64)

    def deviance(self, scales: Scales, steps: Sequence[int]) -> tuple[float, float]:
        """Minus twice the log likelihood at the best levels, and what restricted likelihood adds to it."""
        known = np.column_stack([self.levels(steps), self.bins.value_db - self.bins.value_db[0]])
        n, m = known.shape
        # The Cholesky factor of the bordered matrix holds the whitened columns: numpy has no triangular solver.
        bordered = np.zeros((n + m, n + m))
        bordered[:n, :n], bordered[n:, :n], bordered[n:, n:] = self.covariance(scales), known.T, 1e30 * np.eye(m)
        factor = np.linalg.cholesky(bordered)
        pivots = np.abs(np.diag(np.linalg.qr(factor[n:, :n].T, mode="r")))
        misfit = pivots[m - 1] ** 2 if n >= m else 0.0
        # Of two explanations, prefer the quieter instrument.
        unusual = sum(np.log(getattr(scales, name) / getattr(self.least, name)) for name in ("red_noise_db", "bend"))
        return float(2 * np.log(np.diag(factor)[:n]).sum() + misfit + unusual), float(2 * np.log(pivots[: m - 1]).sum())

    @property
    def least(self) -> Scales:
        return LEAST if self.ages else LEAST._replace(bend=0.001)

    def tuned(self, scales: Scales, steps: Sequence[int]) -> Scales:
        """The likeliest scales, by a search along one at a time."""
        names = Scales._fields if self.ages else ("white_db", "red_noise_db", "correlation_time", "bend")
        tried: dict[tuple[float, ...], float] = {}

        def cost(each: Scales) -> float:
            key = tuple(np.round(np.log(each), 6))
            if key not in tried:
                tried[key] = sum(self.deviance(each, steps))
            return tried[key]

        for _ in range(6):
            began = scales
            for name in names:
                for factor in (getattr(RUNGS, name), 1 / getattr(RUNGS, name)):
                    while True:
                        size = min(max(getattr(scales, name) * factor, getattr(self.least, name)), getattr(MOST, name))
                        moved = scales._replace(**{name: size})
                        if cost(moved) > cost(scales) - 0.1:
                            break
                        scales = moved
            if cost(scales) > cost(began) - 1:
                break
        return scales

    def curves(self, scales: Scales, steps: Sequence[int]) -> Curves:
        """Least squares for the splines' weights, followed by those of `levels`."""
        smooth = self.columns(self.bins.time, scales, yearly=True)
        design = np.hstack([smooth, self.levels(steps)])
        weighted = np.linalg.solve(self.noise(scales), design)
        penalty = np.diag((np.arange(design.shape[1]) < smooth.shape[1]).astype(np.float64))
        covariance = np.asarray(np.linalg.inv(design.T @ weighted + penalty), np.float64)
        return Curves(covariance @ (weighted.T @ self.bins.value_db), covariance)
