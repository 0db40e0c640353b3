"""Intervals of time, in whole seconds as product names give them."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

Interval = tuple[int, int]
"""A start and a stop, in Unix seconds."""

NAME_PRECISION_S = 2
"""Names round both ends to a second, so neighbours seem to overlap by up to this much."""
LONGEST_SEAM_S = 12
"""Two processings cut their passes up to 8 s apart, and names are rounded."""


class IntervalSet:
    """A union of intervals. Iterating gives its disjoint parts in order of time."""

    def __init__(self, intervals: Iterable[Interval] = ()) -> None:
        self._starts: list[int] = []
        self._stops: list[int] = []
        for interval in sorted(intervals):
            self.add(interval)

    def __iter__(self) -> Iterator[Interval]:
        return zip(self._starts, self._stops, strict=True)

    def add(self, interval: Interval) -> None:
        """Add an interval, merging it with those that it overlaps or touches."""
        first, last = bisect_left(self._stops, interval[0]), bisect_right(self._starts, interval[1])
        start, stop = interval
        if first < last:
            start, stop = min(start, self._starts[first]), max(stop, self._stops[last - 1])
        self._starts[first:last], self._stops[first:last] = [start], [stop]

    def gaps(self, interval: Interval) -> Iterator[Interval]:
        """The parts of an interval that lie outside the set."""
        start, stop = interval
        for index in range(bisect_right(self._stops, start), bisect_left(self._starts, stop)):
            if self._starts[index] > start:
                yield start, self._starts[index]
            start = self._stops[index]
        if start < stop:
            yield start, stop

    def covers_most_of(self, interval: Interval) -> bool:
        """Whether the set holds more than half of an interval."""
        return 2 * sum(stop - start for start, stop in self.gaps(interval)) < interval[1] - interval[0]


def overlap(one: Interval, other: Interval) -> Interval:
    """The intersection of two intervals. Its stop is before its start if they lie apart."""
    return max(one[0], other[0]), min(one[1], other[1])


def share_track(one: Interval, other: Interval) -> bool:
    """Whether two intervals overlap by more than the rounding of names, or by more than half of the shorter."""
    start, stop = overlap(one, other)
    return stop - start > NAME_PRECISION_S or 2 * (stop - start) > min(one[1] - one[0], other[1] - other[0])


def is_seam(one: Interval, other: Interval) -> bool:
    """Whether two intervals overlap no more than a pass does with its neighbour in another processing."""
    start, stop = overlap(one, other)
    return stop - start <= LONGEST_SEAM_S and 2 * (stop - start) < min(one[1] - one[0], other[1] - other[0])
