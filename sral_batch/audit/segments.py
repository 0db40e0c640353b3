"""Segments: which calibration each record is on, where one mode of a product holds more than one."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sral_batch.audit.residuals import ModeResiduals
from sral_batch.config.settings import DEFAULT_TOLERANCE_DB
from sral_batch.physics.arrays import Indices
from sral_batch.physics.calibration import Calibration

FIT_PERCENT = 90
"""A calibration fits when at least this share of the compared records match it."""
MIN_SEGMENT_RECORDS = 10
"""This many consecutive records on another calibration make a segment. Fewer are isolated records."""
NO_FIT = -1
"""In place of a calibration's index, for a record that matches none."""


class Segment(NamedTuple):
    """Consecutive records of a product on one calibration. Both ends are included."""

    first_record: int
    last_record: int
    calibration: str


@dataclass(frozen=True)
class Segmentation:
    """How the records of one mode divide between several calibrations."""

    calibrations: tuple[str, ...]
    """Their names, the main one first."""
    n_matching: tuple[int, ...]
    """For each calibration, the records that match it and none before it."""
    index_by_record: Indices
    """For each record, the index of its calibration in `calibrations`."""
    segments: tuple[Segment, ...]
    """Together they cover every record. Empty if only isolated records leave the main calibration."""
    n_isolated: int
    """The records that match another calibration than their segment's."""

    @property
    def segment_calibrations(self) -> set[str]:
        """The calibrations that have a segment, or all of them where there are no segments."""
        return {segment.calibration for segment in self.segments} or set(self.calibrations)


class _Streaks(NamedTuple):
    """Streaks of consecutive records that match one calibration, as arrays with an item per streak.

    Fill does not end a streak, nor do a few records that match nothing.
    """

    first: Indices
    last: Indices
    calibration: Indices
    n_records: Indices


def is_most(count: int, total: int) -> bool:
    """Whether `count` is at least FIT_PERCENT of `total`."""
    return count * 100 >= FIT_PERCENT * total


def distinguishable(residuals: ModeResiduals, ranked: Sequence[Calibration], tolerance_db: float) -> list[Calibration]:
    """Drop each calibration that is so close to an earlier one that rounding could carry a record between them."""
    apart_db = 2 * min(tolerance_db, DEFAULT_TOLERANCE_DB)
    kept: list[tuple[Calibration, dict[str, float]]] = []
    for calibration in ranked:
        sums = residuals.sums_db(calibration)
        if all(any(abs(sums[side] - other.get(side, np.inf)) > apart_db for side in sums) for _, other in kept):
            kept.append((calibration, sums))
    return [calibration for calibration, _ in kept]


def segment_records(
    residuals: ModeResiduals, ranked: Sequence[Calibration], compared: NDArray[np.bool_], tolerance_db: float
) -> Segmentation | None:
    """Divide the `compared` records between calibrations. Each takes the first in `ranked` that it matches.

    None unless most records match some calibration, and not all the same one.
    """
    fits, names, counts = np.full(residuals.n_records, NO_FIT), list[str](), list[int]()
    for calibration in ranked:
        misfit_db = residuals.misfit_db(residuals.residual_db(calibration))
        matching = (misfit_db <= tolerance_db) & compared & (fits == NO_FIT)
        if matching.any():
            fits[matching] = len(names)
            names.append(calibration.name)
            counts.append(int(np.count_nonzero(matching)))
    n_compared = int(np.count_nonzero(compared))
    if len(names) < 2 or not is_most(sum(counts), n_compared):
        return None
    streaks = _streaks(fits, compared)
    firsts, indices = _segment_starts(streaks, fits, one_fits=is_most(counts[0], n_compared))
    ends = [*firsts[1:], len(fits)]
    by_segment = np.repeat(indices, np.subtract(ends, firsts))
    segments = [Segment(first, end - 1, names[index]) for first, end, index in zip(firsts, ends, indices, strict=True)]
    return Segmentation(
        tuple(names),
        tuple(counts),
        _assign_records(by_segment, streaks),
        tuple(segments) if len(segments) > 1 else (),
        int(np.count_nonzero((fits != NO_FIT) & (fits != by_segment))),
    )


def _streaks(fits: Indices, compared: NDArray[np.bool_]) -> _Streaks:
    """Find the streaks in `fits`, which holds each record's calibration index or NO_FIT."""
    at = np.flatnonzero(fits != NO_FIT)
    n_unfit_between = np.diff(np.cumsum(compared)[at]) - 1
    begins = np.flatnonzero(np.r_[True, (np.diff(fits[at]) != 0) | (n_unfit_between >= MIN_SEGMENT_RECORDS)])
    ends = np.r_[begins[1:], len(at)]
    return _Streaks(at[begins], at[ends - 1], fits[at[begins]], ends - begins)


def _segment_starts(streaks: _Streaks, fits: Indices, one_fits: bool) -> tuple[list[int], list[int]]:
    """The first record and the calibration index of each segment. `one_fits`: the main one fits the whole mode."""
    is_anchor = streaks.n_records >= MIN_SEGMENT_RECORDS
    if not one_fits and len(streaks.calibration) == len(np.unique(streaks.calibration)):
        is_anchor[:] = True  # A product too short for long streaks, with just one on each calibration.
    if not is_anchor[streaks.calibration != 0].any():
        return [0], [0]
    # A short streak of the main calibration counts too, if it is at either end or is that calibration's longest.
    is_anchor[[0, -1]] |= streaks.calibration[[0, -1]] == 0
    is_anchor[np.argmax(streaks.n_records * (streaks.calibration == 0))] = True
    anchors = np.flatnonzero(is_anchor).tolist()
    firsts, indices = [0], [int(streaks.calibration[anchors[0]])]
    for before, after in pairwise(anchors):
        if (index := int(streaks.calibration[after])) != indices[-1]:
            gap = int(streaks.last[before]) + 1
            firsts.append(gap + _best_boundary(fits[gap : streaks.first[after]], indices[-1], index))
            indices.append(index)
    return firsts, indices


def _best_boundary(fits: Indices, before: int, after: int) -> int:
    """The cut between two segments that leaves the fewest records in the wrong one. Of equal cuts, the middle."""
    if not len(fits):
        return 0
    score = np.r_[0, np.cumsum((fits == before).astype(int) - (fits == after))]
    best = np.flatnonzero(score == score.max())
    return int(best[len(best) // 2])


def _assign_records(by_segment: Indices, streaks: _Streaks) -> Indices:
    """The calibration index of each record: that of the streak that it lies in, or else that of its segment."""
    records, first, last = np.arange(len(by_segment)), streaks.first.copy(), streaks.last.copy()
    # At an end of the product there are neighbours on one side only.
    if first[0] < MIN_SEGMENT_RECORDS:
        first[0] = 0
    if last[-1] >= len(by_segment) - MIN_SEGMENT_RECORDS:
        last[-1] = len(by_segment) - 1
    streak = np.searchsorted(first, records, side="right") - 1
    return np.where((streak >= 0) & (records <= last[streak]), streaks.calibration[streak], by_segment)
