"""Intervals of time, in whole seconds as product names give them."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

Interval = tuple[int, int]

NAME_PRECISION_S = 2
"""Names round both ends to a second, so neighbours seem to overlap by up to this much."""


class IntervalSet:
    """A union of spans."""

    def __init__(self, spans: Iterable[Interval] = ()) -> None:
        self._starts: list[int] = []
        self._stops: list[int] = []
        for span in sorted(spans):
            self.add(span)

    def __iter__(self) -> Iterator[Interval]:
        return zip(self._starts, self._stops, strict=True)

    def add(self, span: Interval) -> None:
        first, last = bisect_left(self._stops, span[0]), bisect_right(self._starts, span[1])
        start, stop = span
        if first < last:
            start, stop = min(start, self._starts[first]), max(stop, self._stops[last - 1])
        self._starts[first:last], self._stops[first:last] = [start], [stop]

    def gaps(self, span: Interval) -> Iterator[Interval]:
        """The parts of a span that the timeline lacks."""
        start, stop = span
        for index in range(bisect_right(self._stops, start), bisect_left(self._starts, stop)):
            if self._starts[index] > start:
                yield start, self._starts[index]
            start = self._stops[index]
        if start < stop:
            yield start, stop

    def covers_most_of(self, span: Interval) -> bool:
        return 2 * sum(stop - start for start, stop in self.gaps(span)) < span[1] - span[0]


def overlap(one: Interval, other: Interval) -> Interval:
    return max(one[0], other[0]), min(one[1], other[1])


def share_track(one: Interval, other: Interval) -> bool:
    """Whether they overlap by more than the rounding of their names can feign."""
    start, stop = overlap(one, other)
    return stop - start > NAME_PRECISION_S or 2 * (stop - start) > min(one[1] - one[0], other[1] - other[0])
