"""Statistics of residuals that can be added up: moments, histograms, latitude profiles and map cells.

The sum of two is what the records of both together would give.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sral_batch.physics.arrays import Floats, run_starts

BIN_DB = 1e-4
# Past these sizes the bins widen, so that a wild product cannot make a histogram as long as itself.
WIDER_BINS = ((1.0, 10), (32.0, 10_000))
OUTERMOST_BIN_DB = 1000.0
CELL_DEG = 2
N_BANDS, N_COLUMNS = 180 // CELL_DEG, 360 // CELL_DEG
SURFACES = ("ocean", "enclosed_sea_or_lake", "continental_ice", "land", "unknown")
N_CLASSES = N_BANDS * len(SURFACES)
TRACE_POINTS = 600
TRACK_POINTS = 200
"""A half orbit is then sampled every degree, and no cell of the map is jumped over."""


@dataclass(frozen=True)
class Moments:
    """The count, mean, spread and extremes of a set of values."""

    count: int = 0
    mean: float = math.nan
    squares: float = 0.0
    """The sum of squared deviations from the mean."""
    minimum: float = math.nan
    maximum: float = math.nan

    @classmethod
    def of(cls, values: NDArray[np.float64]) -> "Moments":
        """The moments of these finite values."""
        if not len(values):
            return cls()
        mean = float(values.mean())
        return cls(len(values), mean, float(np.square(values - mean).sum()), float(values.min()), float(values.max()))

    def __add__(self, other: "Moments") -> "Moments":
        """Merge by Chan's update, which keeps a spread of 0.003 dB exact beside a mean of 18."""
        if not self.count or not other.count:
            return self if self.count else other
        count, shift = self.count + other.count, other.mean - self.mean
        return Moments(
            count,
            self.mean + shift * other.count / count,
            self.squares + other.squares + shift**2 * self.count * other.count / count,
            min(self.minimum, other.minimum),
            max(self.maximum, other.maximum),
        )

    @property
    def std(self) -> float:
        """The population standard deviation."""
        return math.sqrt(self.squares / self.count) if self.count else math.nan


def _empty() -> NDArray[np.int64]:
    return np.empty(0, np.int64)


@dataclass(frozen=True)
class Histogram:
    """Counts of residuals on one fixed grid. Only occupied bins are kept."""

    bins: NDArray[np.int64] = field(default_factory=_empty)
    """Centres in units of BIN_DB, ascending."""
    counts: NDArray[np.int64] = field(default_factory=_empty)

    @classmethod
    def of(cls, values_db: NDArray[np.float64]) -> "Histogram":
        """The histogram of these finite residuals."""
        if not len(values_db):
            return cls()
        steps, least_db, greatest_db = values_db / BIN_DB, values_db.min(), values_db.max()
        if max(-least_db, greatest_db) <= WIDER_BINS[0][0]:
            first = round(least_db / BIN_DB)
            bins = np.rint(steps, out=steps).astype(np.int64)
            bins -= first
            counts = np.bincount(bins)
            return cls(np.flatnonzero(counts) + first, counts[counts > 0])
        width, size = np.ones(len(steps)), np.abs(values_db)
        for limit_db, wider in WIDER_BINS:
            width[size > limit_db] = wider
        limit = OUTERMOST_BIN_DB / BIN_DB
        return cls(
            *np.unique((np.rint(steps.clip(-limit, limit) / width) * width).astype(np.int64), return_counts=True)
        )

    def __add__(self, other: "Histogram") -> "Histogram":
        bins, place = np.unique(np.concatenate([self.bins, other.bins]), return_inverse=True)
        counts = np.zeros(len(bins), np.int64)
        np.add.at(counts, place, np.concatenate([self.counts, other.counts]))
        return Histogram(bins, counts)

    def quantile_db(self, share: float) -> float:
        """The quantile at `share`, from 0 to 1, as the centre of its bin. NaN for an empty histogram."""
        if not len(self.bins):
            return math.nan
        below = np.cumsum(self.counts)
        return float(self.bins[np.searchsorted(below, share * below[-1])] * BIN_DB)


@dataclass(frozen=True)
class Profile:
    """Sums of residuals by class, where a class is one latitude band and surface type. Empty ones are left out."""

    classes: NDArray[np.intp]
    sums: Floats
    """Rows: records within the tolerance, their sum, their sum of squares, and the outliers."""


def _band(lat: Floats) -> NDArray[np.intp]:
    return np.minimum(((lat + 90) / CELL_DEG).astype(np.intp), N_BANDS - 1)


def profile(residual_db: Floats, is_outlier: NDArray[np.bool_], lat: Floats, surface: Floats) -> Profile:
    """Sum one mode's residuals by latitude band and surface type. Records with no latitude are left out."""
    placed = np.isfinite(residual_db) & (lat >= -90) & (lat <= 90)
    if not placed.all():
        residual_db, is_outlier, lat, surface = residual_db[placed], is_outlier[placed], lat[placed], surface[placed]
    if not len(lat):
        return Profile(np.empty(0, np.intp), np.empty((4, 0)))
    # A track stays in one class for hundreds of records, so each such block is summed first.
    edge = lat + 90
    edge /= CELL_DEG
    np.floor(edge, out=edge)
    starts = run_starts(edge, surface)
    counts, outliers = np.diff(starts, append=len(lat)), np.zeros(len(starts))
    if is_outlier.any():
        residual_db, outliers = np.where(is_outlier, 0, residual_db), np.add.reduceat(is_outlier, starts, dtype=float)
    block_sums = (
        counts - outliers,
        *(np.add.reduceat(each, starts) for each in (residual_db, residual_db**2)),
        outliers,
    )
    kind, unknown = surface[starts], len(SURFACES) - 1
    classes = _band(lat[starts]) * len(SURFACES) + np.where((kind >= 0) & (kind < unknown), kind, unknown).astype(int)
    sums = np.array([np.bincount(classes, each, N_CLASSES) for each in block_sums], np.float64)
    occupied = np.flatnonzero(sums[0] + sums[3])
    return Profile(occupied, sums[:, occupied])


def profile_columns(sums: Floats) -> dict[str, Any]:
    """The columns of the profiles table, from a profile's sums over all N_CLASSES."""
    occupied = np.flatnonzero(sums[0] + sums[3])
    count, total, squares, outliers = sums[:, occupied]
    band, surface = np.divmod(occupied, len(SURFACES))
    with np.errstate(invalid="ignore"):
        mean = total / count
        std = np.sqrt(np.maximum(squares / count - mean**2, 0))
    return {
        "lat": (band + 0.5) * CELL_DEG - 90,
        "surface": [SURFACES[index] for index in surface],
        "n_within": count.astype(np.int64),
        "residual_mean_db": mean,
        "residual_std_db": std,
        "n_outliers": outliers.astype(np.int64),
    }


def cells(lat: Floats, lon: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The map cells that these positions fall in, and the number of positions in each."""
    placed = (np.abs(lat) <= 90) & np.isfinite(lon)
    column = ((lon[placed] + 180) % 360 / CELL_DEG).astype(np.intp) % N_COLUMNS
    return np.unique(_band(lat[placed]) * N_COLUMNS + column, return_counts=True)


def cell_columns(counts: NDArray[np.int64]) -> dict[str, Any]:
    """The columns of the cells table. `counts` has a row of products and a row of outliers, by map cell."""
    occupied = np.flatnonzero(counts.any(axis=0))
    band, column = np.divmod(occupied, N_COLUMNS)
    return {
        "lat": (band + 0.5) * CELL_DEG - 90,
        "lon": (column + 0.5) * CELL_DEG - 180,
        "n_products": counts[0, occupied],
        "n_outliers": counts[1, occupied],
    }


def spaced(length: int, points: int) -> NDArray[np.intp]:
    """The indices of at most `points` evenly spaced records out of `length`, starting at 0."""
    return np.arange(0, length, max(1, -(-length // points)))


def trace(residual_db: Floats, lat: Floats) -> dict[str, Any]:
    """Thin a pass for plotting: the least and greatest residual of each block of records, so that no spike is lost."""
    starts = spaced(len(residual_db), TRACE_POINTS)
    return {
        "record": starts,
        "lat": lat[starts],
        "residual_min_db": np.fmin.reduceat(residual_db, starts),
        "residual_max_db": np.fmax.reduceat(residual_db, starts),
    }
