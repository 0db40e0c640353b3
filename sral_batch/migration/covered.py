"""The period that two processings both span, and how many of the reference's records in it have a twin."""

from typing import NamedTuple

import numpy as np

from sral_batch.audit.ordering import Indices
from sral_batch.migration.spans import NAME_PRECISION_S
from sral_batch.migration.stretches import MODES, Stretches
from sral_batch.physics.budget import Floats

Period = tuple[float, float]

SEAM_S = 2 * NAME_PRECISION_S
"""Two products that are not paired can share so much track, their names being rounded."""


class Holding(NamedTuple):
    """What one side holds, without its superseded products."""

    products: Indices
    stretches: Stretches


class Covered(NamedTuple):
    n_twinned: int
    n_records: int


def extent(side: Holding, spans_s: Floats) -> Period | None:
    """By the names, so that a hollow first or last product lies within. The records only undo their rounding."""
    if not len(side.products):
        return None
    start, stop = float(spans_s[side.products, 0].min()), float(spans_s[side.products, 1].max())
    stretches = side.stretches
    # The mode that begins last and the one that ends first, so that neither seems to lack a record.
    modes = [stretches.mode == mode for mode in np.unique(stretches.mode)]
    firsts, lasts = [stretches.start_s[m].min() for m in modes], [stretches.stop_s[m].max() for m in modes]
    return (
        max((float(first) for first in firsts if abs(first - start) <= NAME_PRECISION_S), default=start),
        min((float(last) for last in lasts if abs(last - stop) <= NAME_PRECISION_S), default=stop),
    )


def period_of(reference: Period | None, candidate: Period | None) -> Period | None:
    if reference is None or candidate is None:
        return None
    start, stop = max(reference[0], candidate[0]), min(reference[1], candidate[1])
    return (start, stop) if stop > start else None


def covered(
    reference: Stretches, candidate: Stretches, n_twins: Indices, period: Period, spans_s: Floats, ocean: bool
) -> Covered:
    """`n_twins` is by key, and like the result counts either all valid records or those that may be over ocean."""

    def by_key(stretches: Stretches) -> Floats:
        return np.bincount(stretches.key, _counted(stretches, ocean), len(n_twins)).astype(np.float64)

    total, inside = by_key(reference), by_key(reference.cut(*period))
    twinned = n_twins.astype(np.float64)
    at_an_end = reference.start_s < spans_s[reference.product, 0] + SEAM_S
    at_an_end |= reference.stop_s > spans_s[reference.product, 1] - SEAM_S
    for mode in range(len(MODES)):
        own, other = reference[at_an_end & (reference.mode == mode)], candidate[candidate.mode == mode]
        twinned += _in_seams(own, other, spans_s, ocean, len(n_twins))
    # Where a count was taken from times, it can be out by a record at either end.
    estimated = (np.abs(inside - total) > 1e-3) | (twinned > n_twins)
    inside = np.where(estimated & (twinned > 0) & (inside - twinned < 2), np.minimum(twinned, total), inside)
    return Covered(int(np.rint(np.minimum(twinned, inside)).sum()), int(np.rint(inside).sum()))


def _counted(stretches: Stretches, ocean: bool) -> Floats:
    return stretches.n_valid - stretches.n_land if ocean else stretches.n_valid


def _in_seams(reference: Stretches, candidate: Stretches, spans_s: Floats, ocean: bool, n_keys: int) -> Floats:
    """The records whose twins lie in a neighbour that overlaps too briefly to be paired. They go by time alone."""
    candidate = candidate[np.argsort(candidate.start_s)]
    pieces, other = reference.meeting(candidate.start_s, candidate.stop_s)
    own_s, other_s = spans_s[pieces.product], spans_s[candidate.product[other]]
    shared_s = np.minimum(own_s[:, 1], other_s[:, 1]) - np.maximum(own_s[:, 0], other_s[:, 0])
    shorter_s = np.minimum(own_s[:, 1] - own_s[:, 0], other_s[:, 1] - other_s[:, 0])
    paired = (shared_s > NAME_PRECISION_S) | (2 * shared_s > shorter_s)
    # A longer overlap of the records than of the names is a wrong clock.
    seams = ~paired & (shared_s >= -NAME_PRECISION_S) & (pieces.duration_s <= SEAM_S)
    first_s, last_s = np.full(n_keys, np.inf), np.full(n_keys, -np.inf)
    np.minimum.at(first_s, pieces.key[paired], pieces.start_s[paired])
    np.maximum.at(last_s, pieces.key[paired], pieces.stop_s[paired])
    pieces, at_start = pieces[seams], (other_s[:, 0] < own_s[:, 0])[seams]
    key = pieces.key
    beyond = pieces.cut(np.where(at_start, -np.inf, last_s[key]), np.where(at_start, first_s[key], np.inf))
    counts = np.zeros((n_keys, 2))
    np.maximum.at(counts, (key, at_start.astype(np.intp)), _counted(beyond, ocean))
    found: Floats = counts.sum(axis=1)
    return found
