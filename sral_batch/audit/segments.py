"""Which calibration each record is on, where a mode holds more than one."""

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
"""So many records in a row are no accident."""
NONE = -1


def is_most(count: int, total: int) -> bool:
    return count * 100 >= FIT_PERCENT * total


class Segment(NamedTuple):
    first_record: int
    last_record: int
    calibration: str


@dataclass(frozen=True)
class Placement:
    calibrations: tuple[str, ...]
    """The main one first."""
    n_matching: tuple[int, ...]
    """For each, the records that fit it and none before it."""
    on: Indices
    """For each record, which of the calibrations it is on."""
    stretches: tuple[Segment, ...]
    """They cover every record. Empty if no more than stray records leave the main calibration."""
    n_strays: int
    """Records that fit another calibration than their stretch's."""

    @property
    def held(self) -> set[str]:
        """The calibrations that have more than stray records."""
        return {stretch.calibration for stretch in self.stretches} or set(self.calibrations)


class _Runs(NamedTuple):
    """Records in a row that fit one calibration. Fill does not end a run, nor do a few that fit nothing."""

    first: Indices
    last: Indices
    on: Indices
    n_records: Indices


def place(
    residuals: ModeResiduals, ranked: Sequence[Calibration], compared: NDArray[np.bool_], tolerance_db: float
) -> Placement | None:
    """None unless most records fit some calibration, and not all the same. A record takes the first that it fits."""
    fits, names, counts = np.full(residuals.n_records, NONE), list[str](), list[int]()
    for calibration in ranked:
        matching = (np.abs(residuals.residual_db(calibration)) <= tolerance_db) & compared & (fits == NONE)
        if matching.any():
            fits[matching] = len(names)
            names.append(calibration.name)
            counts.append(int(np.count_nonzero(matching)))
    n_compared = int(np.count_nonzero(compared))
    if len(names) < 2 or not is_most(sum(counts), n_compared):
        return None
    runs = _runs(fits, compared)
    firsts, levels = _stretches(runs, fits, one_fits=is_most(counts[0], n_compared))
    ends = [*firsts[1:], len(fits)]
    around = np.repeat(levels, np.subtract(ends, firsts))
    stretches = [Segment(first, end - 1, names[level]) for first, end, level in zip(firsts, ends, levels, strict=True)]
    return Placement(
        tuple(names),
        tuple(counts),
        _with_runs(around, runs),
        tuple(stretches) if len(stretches) > 1 else (),
        int(np.count_nonzero((fits != NONE) & (fits != around))),
    )


def distinct(residuals: ModeResiduals, ranked: Sequence[Calibration], tolerance_db: float) -> list[Calibration]:
    """Of calibrations so close that rounding alone could carry a record from one to the other, the first."""
    apart_db = 2 * min(tolerance_db, DEFAULT_TOLERANCE_DB)
    kept: list[tuple[Calibration, dict[str, float]]] = []
    for calibration in ranked:
        sums = residuals.sums_db(calibration)
        if all(any(abs(sums[side] - other.get(side, np.inf)) > apart_db for side in sums) for _, other in kept):
            kept.append((calibration, sums))
    return [calibration for calibration, _ in kept]


def _runs(fits: Indices, compared: NDArray[np.bool_]) -> _Runs:
    at = np.flatnonzero(fits != NONE)
    n_unfit_between = np.diff(np.cumsum(compared)[at]) - 1
    begins = np.flatnonzero(np.r_[True, (np.diff(fits[at]) != 0) | (n_unfit_between >= MIN_SEGMENT_RECORDS)])
    ends = np.r_[begins[1:], len(at)]
    return _Runs(at[begins], at[ends - 1], fits[at[begins]], ends - begins)


def _stretches(runs: _Runs, fits: Indices, one_fits: bool) -> tuple[list[int], list[int]]:
    """The first record of each, and what it is on."""
    firm = runs.n_records >= MIN_SEGMENT_RECORDS
    if not one_fits and len(runs.on) == len(np.unique(runs.on)):
        firm[:] = True  # A product too short for long runs, with one plain run on each.
    if not firm[runs.on != 0].any():
        return [0], [0]
    # The main calibration needs no ten records to be believed at either end, or where it has the most.
    firm[[0, -1]] |= runs.on[[0, -1]] == 0
    firm[np.argmax(runs.n_records * (runs.on == 0))] = True
    anchors = np.flatnonzero(firm).tolist()
    firsts, levels = [0], [int(runs.on[anchors[0]])]
    for before, after in pairwise(anchors):
        if (level := int(runs.on[after])) != levels[-1]:
            gap = int(runs.last[before]) + 1
            firsts.append(gap + _cut(fits[gap : runs.first[after]], levels[-1], level))
            levels.append(level)
    return firsts, levels


def _cut(fits: Indices, before: int, after: int) -> int:
    """Where to part the records between two stretches so that the fewest are strays; of equals, in the middle."""
    if not len(fits):
        return 0
    score = np.r_[0, np.cumsum((fits == before).astype(int) - (fits == after))]
    best = np.flatnonzero(score == score.max())
    return int(best[len(best) // 2])


def _with_runs(around: Indices, runs: _Runs) -> Indices:
    """A record that fits nothing goes with the run that it lies in, or else with its stretch."""
    records, first, last = np.arange(len(around)), runs.first.copy(), runs.last.copy()
    # At an end of the product there are neighbours on one side only.
    if first[0] < MIN_SEGMENT_RECORDS:
        first[0] = 0
    if last[-1] >= len(around) - MIN_SEGMENT_RECORDS:
        last[-1] = len(around) - 1
    run = np.searchsorted(first, records, side="right") - 1
    return np.where((run >= 0) & (records <= last[run]), runs.on[run], around)
