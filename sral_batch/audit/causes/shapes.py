"""Faults that are known by the residual's shape alone, with a size that is fitted to it."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from sral_batch.audit.causes.evidence import Evidence, Match, Proposal
from sral_batch.audit.placement import FIT_PERCENT, STRETCH
from sral_batch.extracts.extract import Records
from sral_batch.physics.budget import Floats

Rest = tuple[Evidence, ...]
ROUNDED_FIELDS = 3
"""The tolerance allows for the rounding of so many."""
SAMPLE = 1000
TRIMMINGS = 4


def isolated_records(own: Evidence, rest: Rest) -> Iterator[Proposal]:
    fits = own.n_past > 0 and own.is_scattered(own.past)
    yield Proposal(Match(own.n_compared, own.n_past, fits), f"{own.n_past} of {own.n_compared}")


def constant_bias(own: Evidence, rest: Rest) -> Iterator[Proposal]:
    match, scattered = own.match(own.median_db), own.is_scattered(own.past)
    if match.n_left and not scattered:
        # Rounding can be lopsided, so that the level which holds every record is not their median.
        centred = own.match(float(np.nanmin(own.residual_db) + np.nanmax(own.residual_db)) / 2)
        match = match if centred.n_left else centred
    # A median that one rounding could give is no bias, even if taking it off lets a slight outlier in.
    slight = abs(own.median_db) <= own.tolerance_db / ROUNDED_FIELDS and scattered
    yield Proposal(match._replace(fits=match.fits and not slight), f"{own.median_db:+.3f} dB")


def follows(quantity: Callable[[Records], Floats], own: Evidence, rest: Rest) -> Iterator[Proposal]:
    """A straight line. It counts only if it rises by more than the tolerance: rounding makes smaller slopes."""
    every = quantity(own.records)
    usable = own.compared & np.isfinite(every)
    x, y = (every, own.residual_db) if usable.all() else (every[usable], own.residual_db[usable])
    if len(x) < STRETCH or not (span := float(np.ptp(x))):
        return
    origin = x[0]
    x, every = x - origin, every - origin
    slope, level = _line(x, y)
    match = own.match(level + slope * every)
    if match.n_left and (kept := _without_outliers(x, y, own.tolerance_db)) is not None:
        line = _line(x[kept], y[kept])
        if (again := own.match(line[1] + line[0] * every)).n_left < match.n_left:
            (slope, level), match = line, again
    fits = match.fits and abs(slope) * span > own.tolerance_db
    left = np.minimum(np.abs(y - level - slope * x), own.tolerance_db) if fits else np.zeros(1)
    detail = f"{slope * span:+.3f} dB over the product"
    yield Proposal(match._replace(fits=fits), detail, slope, float(np.sqrt(np.mean(left**2))))


def _line(x: Floats, y: Floats) -> tuple[float, float]:
    """Slope and level, by least squares."""
    centre = x.mean()
    spread = x - centre
    squares = float(np.square(spread).sum())
    slope = float((spread * y).sum()) / squares if squares else 0.0
    return slope, float(y.mean() - slope * centre)


def _without_outliers(x: Floats, y: Floats, tolerance_db: float) -> NDArray[np.bool_] | None:
    """The records near the line that most of a sample follows. None if there is no such line."""
    step = max(1, len(x) // SAMPLE)
    xs, ys = x[::step], y[::step]
    # A sample can hold more than its share of the outliers, so twice the share is trimmed.
    n_kept = len(xs) * (2 * FIT_PERCENT - 100) // 100
    miss = np.abs(ys - np.median(ys))
    for _ in range(TRIMMINGS):
        kept = np.argpartition(miss, n_kept)[:n_kept]
        slope, level = _line(xs[kept], ys[kept])
        miss = np.abs(ys - level - slope * xs)
    if np.count_nonzero(miss <= 2 * tolerance_db) < n_kept:
        return None
    near: NDArray[np.bool_] = np.abs(y - level - slope * x) <= 2 * tolerance_db
    return near
