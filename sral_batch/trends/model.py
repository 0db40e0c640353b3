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
from sral_batch.trends import ramps
from sral_batch.trends.screening import DAY, RAMP, ROUNDING_DB, Bins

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


# The bounds of the scales. Noise that lasts for weeks cannot be seen in a short series, so some is always assumed.
MIN_SCALES = Scales(0.7 * ROUNDING_DB, 0.002, 8 * DAY, 0.25, 0.004, 0.01)
MAX_SCALES = Scales(30.0, 30.0, 130 * DAY, 300.0, 30.0, 1.0)
SEARCH_FACTORS = Scales(1.3, 1.4, 2.0, 2.5, 2.5, 3.0)
"""The factor by which the search moves each scale."""


class Change(NamedTuple):
    """A step before a bin, or a ramp that is half over by that bin."""

    at: int
    is_ramp: bool = False
    start: float = 0.0
    """The time at which a ramp begins."""


class Curves(NamedTuple):
    """The least-squares weights of `Model.columns` and then of `Model.step_columns`, and their covariance."""

    weights: Floats
    covariance: Floats


@dataclass(frozen=True)
class Model:
    """The statistical model of one binned series. Times are in years since its first product."""

    bins: Bins
    duration: float
    """The time of the last product."""
    ages: bool
    """False for a quantity that should be constant: it is given a drift only if it shows one, and no ramp."""
    removed_variance_db2: Floats
    """For each bin, the variance of the sum of the obvious steps that were subtracted before it."""

    def basis(self, time: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Columns for the line and parabola, the curve, the bends and the yearly cycle, each of unit prior."""
        knots = np.arange(KNOTS) / KNOTS
        duration = max(self.duration, DAY)
        age, oldest = np.log1p(time)[:, None], np.log1p(duration)
        line = np.column_stack([0.7 * time, 0.7 * age, age**2]) * self.ages
        curve = np.maximum(age - oldest * knots, 0) ** 2 / 2 * np.sqrt(oldest / KNOTS)
        bend = np.maximum(time[:, None] - duration * knots, 0) * np.sqrt(duration / KNOTS)
        phase = 2 * np.pi * time
        yearly = np.column_stack([np.sin(phase), np.cos(phase), np.sin(2 * phase) / 4, np.cos(2 * phase) / 4])
        return line, curve * self.ages, bend, yearly * self.ages

    def columns(self, time: Floats, scales: Scales, *, yearly: bool) -> Floats:
        """The design matrix of the smooth parts at these times: `basis`, with each part multiplied by its scale."""
        line, curve, bend, cycle = self.basis(time)
        return np.hstack([line, scales.curve * curve, scales.bend * bend, scales.yearly_db * yearly * cycle])

    @cached_property
    def _smooth(self) -> list[Floats]:
        """The covariance of the bins that each part of `basis` gives at unit scale."""
        return [part @ part.T for part in self.basis(self.bins.time)]

    @cached_property
    def _correlations(self) -> dict[float, Floats]:
        """The cache of `_red_noise_correlation`."""
        return {}

    def _red_noise_correlation(self, correlation_time: float) -> Floats:
        """The correlation matrix of an Ornstein-Uhlenbeck process that is averaged over each bin."""
        if correlation_time not in self._correlations:
            bins = self.bins
            width = np.maximum((bins.stop - bins.start) / correlation_time, 1e-4)
            apart = np.maximum(bins.start[:, None] - bins.stop, 0)
            mean_decay = -np.expm1(-width) / width
            matrix = np.exp(-(apart + apart.T) / correlation_time) * np.outer(mean_decay, mean_decay)
            np.fill_diagonal(matrix, 2 * (1 - mean_decay) / width)
            self._correlations[correlation_time] = matrix
        return self._correlations[correlation_time]

    def noise(self, scales: Scales) -> Floats:
        """The covariance of the bins from white and red noise, rounding, and the errors of the subtracted steps."""
        matrix = scales.red_noise_db**2 * self._red_noise_correlation(scales.correlation_time)
        matrix[np.diag_indices_from(matrix)] += scales.white_db**2 / self.bins.count + SHARED_ROUNDING_DB**2
        if self.removed_variance_db2[-1]:
            matrix += np.minimum.outer(self.removed_variance_db2, self.removed_variance_db2)
        return matrix

    def covariance(self, scales: Scales) -> Floats:
        """The covariance of the bins from the noise and all smooth parts."""
        matrix = self.noise(scales)
        for size, part in zip((1, scales.curve, scales.bend, scales.yearly_db), self._smooth, strict=True):
            matrix += size**2 * part
        return matrix

    def ramp(self, start: float) -> Change:
        """The ramp that begins at this time."""
        return Change(int(np.searchsorted(self.bins.time, start + RAMP / 2)), True, float(start))

    @cached_property
    def ramp_grid(self) -> tuple[Floats, Floats, Floats]:
        """The starts of the ramps that a search tries first, and their `ramps.as_steps`.

        There is one around each bin, and there are some that reach past each end of the series.
        """
        time, within = self.bins.time, RAMP * np.array([0.1, 0.2, 0.35, 0.7])
        starts = np.r_[time - RAMP / 2, time[0] - RAMP + within, time[-1] - within]
        starts = np.unique(np.round(starts / DAY)) * DAY if self.ages else np.zeros(0)
        return starts, *ramps.as_steps(self.bins, starts)

    @cached_property
    def _ramp_columns(self) -> dict[float, Floats]:
        """The cache of `as_steps`, by a ramp's start."""
        return {}

    def as_steps(self, changes: Sequence[Change]) -> Floats:
        """A column for a constant and for each change, with the part of its rise that comes before each bin."""
        columns = np.zeros((len(self.bins.time), len(changes) + 1))
        for column, change in zip(columns.T, [Change(0), *changes], strict=True):
            if not change.is_ramp:
                column[change.at] = 1
                continue
            if change.start not in self._ramp_columns:
                self._ramp_columns[change.start] = ramps.as_steps(self.bins, np.array([change.start]))[0][:, 0]
            column[:] = self._ramp_columns[change.start]
        return columns

    def step_columns(self, steps: Sequence[Change]) -> Floats:
        """Design columns for a constant, and for each of these steps and ramps."""
        return np.cumsum(self.as_steps(steps), axis=0)

    @cached_property
    def _normal_equations(self) -> dict[Scales, tuple[Floats, Floats, Floats]]:
        """The cache of `normal_equations`."""
        return {}

    def normal_equations(self, scales: Scales) -> tuple[Floats, Floats, Floats]:
        """The matrix and the right side for a step before every bin, and the diagonal for the ramps of `ramp_grid`."""
        if scales not in self._normal_equations:
            # A step's column is 1 from its bin on, so products with it are sums from the end.
            half = np.cumsum(np.linalg.inv(self.covariance(scales))[::-1], axis=0)[::-1]
            matrix = np.ascontiguousarray(np.cumsum(half[:, ::-1], axis=1)[:, ::-1])
            moments = half @ (self.bins.value_db - self.bins.value_db[0])
            self._normal_equations[scales] = matrix, moments, self.diagonal(matrix, self.ramp_grid[1])
        return self._normal_equations[scales]

    @staticmethod
    def diagonal(matrix: Floats, columns: Floats) -> Floats:
        """The diagonal of `columns.T @ matrix @ columns`, for ramps in order of time. Each touches only a few bins."""
        parts = [np.zeros(0)]
        for first in range(0, columns.shape[1], 64):
            some = columns[:, first : first + 64]
            rows = np.flatnonzero(some.any(axis=1))
            parts.append((some[rows] * (matrix[np.ix_(rows, rows)] @ some[rows])).sum(axis=0))
        return np.concatenate(parts)

    def deviance(self, scales: Scales, steps: Sequence[Change]) -> tuple[float, float]:
        """Minus twice the log likelihood with these steps fitted, and the term that restricted likelihood adds."""
        known = np.column_stack([self.step_columns(steps), self.bins.value_db - self.bins.value_db[0]])
        n, m = known.shape
        # The Cholesky factor of the bordered matrix holds the whitened columns: numpy has no triangular solver.
        bordered = np.zeros((n + m, n + m))
        bordered[:n, :n], bordered[n:, :n], bordered[n:, n:] = self.covariance(scales), known.T, 1e30 * np.eye(m)
        factor = np.linalg.cholesky(bordered)
        pivots = np.abs(np.diag(np.linalg.qr(factor[n:, :n].T, mode="r")))
        misfit = pivots[m - 1] ** 2 if n >= m else 0.0
        # Of two explanations, prefer the quieter instrument.
        prior_cost = sum(
            np.log(getattr(scales, name) / getattr(self.min_scales, name)) for name in ("red_noise_db", "bend")
        )
        return float(2 * np.log(np.diag(factor)[:n]).sum() + misfit + prior_cost), float(
            2 * np.log(pivots[: m - 1]).sum()
        )

    @property
    def min_scales(self) -> Scales:
        """The lower bounds of the scales."""
        return MIN_SCALES if self.ages else MIN_SCALES._replace(bend=0.001)

    def likeliest_scales(self, scales: Scales, steps: Sequence[Change]) -> Scales:
        """Maximise the restricted likelihood by a search along one scale at a time, starting from `scales`."""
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
                for factor in (getattr(SEARCH_FACTORS, name), 1 / getattr(SEARCH_FACTORS, name)):
                    while True:
                        size = min(
                            max(getattr(scales, name) * factor, getattr(self.min_scales, name)),
                            getattr(MAX_SCALES, name),
                        )
                        moved = scales._replace(**{name: size})
                        if cost(moved) > cost(scales) - 0.1:
                            break
                        scales = moved
            if cost(scales) > cost(began) - 1:
                break
        return scales

    def curves(self, scales: Scales, steps: Sequence[Change]) -> Curves:
        """Fit the smooth parts and these steps by penalised generalised least squares."""
        smooth = self.columns(self.bins.time, scales, yearly=True)
        design = np.hstack([smooth, self.step_columns(steps)])
        weighted = np.linalg.solve(self.noise(scales), design)
        penalty = np.diag((np.arange(design.shape[1]) < smooth.shape[1]).astype(np.float64))
        covariance = np.asarray(np.linalg.inv(design.T @ weighted + penalty), np.float64)
        return Curves(covariance @ (weighted.T @ self.bins.value_db), covariance)
