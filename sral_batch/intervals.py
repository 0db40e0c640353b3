"""Intervals of time: sets of them, and how two overlap.

An interval is a start and a stop in seconds, whole or not. It holds its start and not its stop, and is empty unless it
stops after it starts. Many intervals are the rows of an array. Whole seconds stay whole.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Interval = tuple[int, int]
"""A start and a stop in Unix seconds, as product names give them."""
Intervals: TypeAlias = NDArray[Any] | Sequence[float] | Sequence[Sequence[float]]
"""One interval, or rows of them. A function that takes these gives one value, or one for each row."""
Seconds: TypeAlias = NDArray[Any]

NAME_PRECISION_S = 2
"""Names round both ends to a second, so neighbours seem to overlap by up to this much."""
LONGEST_SEAM_S = 12
"""Two processings cut their passes up to 8 s apart, and names are rounded."""


class IntervalSet:
    """A union of finite intervals, with the operators |, & and - of a set. It never changes.

    Iterating gives its parts in order of time. They neither overlap nor touch, and none is empty:

    >>> list(IntervalSet([(5, 9), (0, 3), (3, 4)]) - IntervalSet([(6, 7)]))
    [(0, 4), (5, 6), (7, 9)]
    """

    def __init__(self, intervals: Iterable[Sequence[float]] | NDArray[Any] = ()) -> None:
        rows = as_rows(intervals)
        if np.isinf(rows).any():
            raise ValueError("a set cannot hold an endless interval")
        by_start = _in_order(rows)
        starts, stops = rows[:, 0][by_start], rows[:, 1][by_start]
        reached = np.maximum.accumulate(stops)
        begins_part = np.ones(len(starts), bool)
        begins_part[1:] = starts[1:] > reached[:-1]
        ends_part = np.roll(begins_part, -1)
        self.parts: Seconds = np.column_stack([starts[begins_part], reached[ends_part]])
        """A row of start and stop for each part."""
        self.parts.flags.writeable = False

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        return map(tuple, self.parts.tolist())

    def __len__(self) -> int:
        return len(self.parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, IntervalSet) and np.array_equal(self.parts, other.parts)

    def __repr__(self) -> str:
        return f"IntervalSet({list(self)})"

    def __or__(self, other: "IntervalSet") -> "IntervalSet":
        return IntervalSet(np.concatenate([self.parts, other.parts]))

    def __and__(self, other: "IntervalSet") -> "IntervalSet":
        pieces = self._between_edges(other)
        return IntervalSet(pieces[self.contains(pieces[:, 0]) & other.contains(pieces[:, 0])])

    def __sub__(self, other: "IntervalSet") -> "IntervalSet":
        pieces = self._between_edges(other)
        return IntervalSet(pieces[self.contains(pieces[:, 0]) & ~other.contains(pieces[:, 0])])

    def _between_edges(self, other: "IntervalSet") -> Seconds:
        """The intervals from each start or stop of two sets to the next. Each lies wholly in or out of either set."""
        edges = np.sort(np.concatenate([self.parts.ravel(), other.parts.ravel()]), kind="stable")
        return np.column_stack([edges[:-1], edges[1:]])

    @property
    def length_s(self) -> float:
        """The total length of its parts."""
        return float(length_s(self.parts).sum())

    def holes(self) -> "IntervalSet":
        """What it lacks between its first part and its last."""
        return IntervalSet(self.parts.ravel()[1:-1].reshape(-1, 2))

    def widened(self, by_s: float) -> "IntervalSet":
        """The set with each part longer at both ends, or shorter if `by_s` is negative. Parts may join or vanish."""
        return IntervalSet(self.parts + np.array([-by_s, by_s]))

    def contains(self, times_s: ArrayLike) -> NDArray[np.bool_]:
        """For each time, whether the set holds it. It does not hold NaN."""
        return np.asarray(self._n_edges_until(times_s) % 2 == 1)

    def covers(self, intervals: Intervals) -> NDArray[np.bool_]:
        """For each interval, whether the set holds all of it. That is so if it is empty, but not if an end is NaN."""
        starts, stops = _ends(intervals)
        crosses_no_edge = self._n_edges_until(starts) == np.searchsorted(self.parts.ravel(), stops)
        return np.asarray((self.contains(starts) & crosses_no_edge) | (stops <= starts))

    def covers_most_of(self, intervals: Intervals) -> Any:
        """For each interval, whether the set holds more than half of it. For a single one that is a plain bool."""
        is_most = 2 * self.overlap_s(intervals) > np.maximum(length_s(intervals), 0)
        return is_most if is_most.ndim else bool(is_most)

    def overlap_s(self, intervals: Intervals) -> Seconds:
        """For each interval, how much of it the set holds. The intervals may be endless."""
        starts, stops = _ends(intervals)
        return np.asarray(np.maximum(self._length_before(stops) - self._length_before(starts), 0))

    def parts_meeting(self, rows: Seconds) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Every interval and part that share some time, as the interval's position and the part's, sorted by both.

        It gives what `overlapping_rows` does, but need not sort.
        """
        firsts = np.searchsorted(self.parts[:, 1], rows[:, 0], "right")
        ends = np.searchsorted(self.parts[:, 0], rows[:, 1])
        return expand_ranges(firsts, np.where(length_s(rows) > 0, ends, firsts))

    def _n_edges_until(self, times_s: ArrayLike) -> NDArray[np.intp]:
        """Count the starts and stops up to each time. The count is odd within a part."""
        return np.searchsorted(self.parts.ravel(), np.asarray(times_s), "right")

    def _length_before(self, times_s: Seconds) -> Seconds:
        """How much of the set lies before each time."""
        if not len(self):
            return np.zeros_like(times_s)
        starts, stops = self.parts.T
        earlier_parts_s = np.cumsum(stops - starts) - (stops - starts)
        part = np.maximum(np.searchsorted(starts, times_s) - 1, 0)
        return np.asarray(earlier_parts_s[part] + (np.clip(times_s, starts[part], stops[part]) - starts[part]))


def as_rows(intervals: Iterable[Sequence[float]] | NDArray[Any]) -> Seconds:
    """Intervals as an array with a row of start and stop for each, also if there is none."""
    rows = intervals if isinstance(intervals, np.ndarray) else np.array(list(intervals))
    return rows if len(rows) else np.zeros((0, 2), np.int64)


def length_s(intervals: Intervals) -> Seconds:
    """The stop minus the start of each interval."""
    starts, stops = _ends(intervals)
    return np.asarray(stops - starts)


def shared_s(one: Intervals, other: Intervals) -> Seconds:
    """By how much two intervals overlap, row by row. Where they lie apart, it is minus the time between them."""
    (starts, stops), (other_starts, other_stops) = _ends(one), _ends(other)
    return np.asarray(np.minimum(stops, other_stops) - np.maximum(starts, other_starts))


def share_most(one: Intervals, other: Intervals) -> NDArray[np.bool_]:
    """Whether two intervals overlap by more than half of the shorter, row by row."""
    return np.asarray(2 * shared_s(one, other) > np.minimum(length_s(one), length_s(other)))


def share_track(one: Intervals, other: Intervals) -> NDArray[np.bool_]:
    """Whether two intervals overlap by more than the rounding of names, or by more than half of the shorter."""
    return np.asarray((shared_s(one, other) > NAME_PRECISION_S) | share_most(one, other))


def is_seam(one: Intervals, other: Intervals) -> NDArray[np.bool_]:
    """Whether two intervals overlap no more than a pass does with its neighbour in another processing."""
    overlap_s, shorter_s = shared_s(one, other), np.minimum(length_s(one), length_s(other))
    return np.asarray((overlap_s <= LONGEST_SEAM_S) & (2 * overlap_s < shorter_s))


def share_more_than_seam(one: Intervals, other: Intervals) -> NDArray[np.bool_]:
    """Whether two intervals share track, and not only as neighbours do."""
    return share_track(one, other) & ~is_seam(one, other)


def share_track_with(rows: Seconds, others: Seconds) -> NDArray[np.bool_]:
    """Which intervals share more than a seam at each end with some others taken together, or most of their time."""
    return np.asarray(IntervalSet(others).overlap_s(rows) > np.minimum(2 * LONGEST_SEAM_S, length_s(rows) / 2))


def overlapping_rows(one: Seconds, other: Seconds) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Every two intervals of two arrays that share some time, as their positions in each, sorted by both in turn.

    The intervals may come in any order, and overlap within their own array. The work grows with the pairs found.
    """
    # Of two that overlap, one begins within the other. Where they begin together, only the first search counts it.
    around, within = _starts_within(one, other, "left")
    other_around, own_within = _starts_within(other, one, "right")
    own, theirs = np.concatenate([around, own_within]), np.concatenate([within, other_around])
    order = np.argsort(own * len(other) + theirs, kind="stable")
    return own[order], theirs[order]


def _starts_within(outer: Seconds, inner: Seconds, side: Any) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The positions of each outer interval and of an inner one that begins within it, and is not empty.

    With `side` "right", one that begins at the same time does not count.
    """
    by_start = _in_order(inner)
    starts = inner[:, 0][by_start]
    around, within = expand_ranges(np.searchsorted(starts, outer[:, 0], side), np.searchsorted(starts, outer[:, 1]))
    return around, by_start[within]


def _in_order(rows: Seconds) -> NDArray[np.intp]:
    """The positions of the intervals that are not empty, in order of start."""
    order = np.argsort(rows[:, 0], kind="stable")
    return order[(length_s(rows) > 0)[order]]


def expand_ranges(firsts: NDArray[np.intp], ends: NDArray[np.intp]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """List every integer of the ranges [first, end). Returns the position of each one's range, and the integers."""
    lengths = np.maximum(ends - firsts, 0)
    owner = np.repeat(np.arange(len(lengths)), lengths)
    return owner, np.arange(len(owner)) + (firsts - np.cumsum(lengths) + lengths)[owner]


def _ends(intervals: Intervals) -> tuple[Seconds, Seconds]:
    """The starts and the stops of one interval or of rows of them."""
    rows = np.asarray(intervals) if len(intervals) else as_rows(())
    return rows[..., 0], rows[..., 1]
