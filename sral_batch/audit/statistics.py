"""Statistics that merge: the pool of two is what the records of both would give."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

BIN_DB = 1e-4
# Past these sizes the bins widen, so that a wild product cannot make a histogram as long as itself.
WIDER_BINS = ((1.0, 10), (32.0, 10_000))
OUTERMOST_BIN_DB = 1000.0


@dataclass(frozen=True)
class Moments:
    count: int = 0
    mean: float = math.nan
    squares: float = 0.0
    """The sum of squared deviations from the mean."""
    minimum: float = math.nan
    maximum: float = math.nan

    @classmethod
    def of(cls, values: NDArray[np.float64]) -> "Moments":
        if not len(values):
            return cls()
        mean = float(values.mean())
        return cls(len(values), mean, float(np.square(values - mean).sum()), float(values.min()), float(values.max()))

    def __add__(self, other: "Moments") -> "Moments":
        """Chan's update, which keeps the spread of 0.003 dB beside a mean of 18."""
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
        """Over all the records, not as an estimate from a sample."""
        return math.sqrt(self.squares / self.count) if self.count else math.nan


def _nothing() -> NDArray[np.int64]:
    return np.empty(0, np.int64)


@dataclass(frozen=True)
class Histogram:
    """Counts of residuals on one fixed grid. Only occupied bins are kept."""

    bins: NDArray[np.int64] = field(default_factory=_nothing)
    """Centres in units of BIN_DB, ascending."""
    counts: NDArray[np.int64] = field(default_factory=_nothing)

    @classmethod
    def of(cls, values_db: NDArray[np.float64]) -> "Histogram":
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
        """The centre of the bin that holds the record of this rank."""
        if not len(self.bins):
            return math.nan
        below = np.cumsum(self.counts)
        return float(self.bins[np.searchsorted(below, share * below[-1])] * BIN_DB)
