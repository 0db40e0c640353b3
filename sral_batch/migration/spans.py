"""Stretches of time, in whole seconds as product names give them."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby

from sral_batch.archive.names import ProductName

Span = tuple[int, int]

NAME_PRECISION_S = 2
"""Names round both ends to a second, so neighbours seem to overlap by up to this much."""


class Timeline:
    """A union of spans."""

    def __init__(self, spans: Iterable[Span] = ()) -> None:
        self._starts: list[int] = []
        self._stops: list[int] = []
        for span in sorted(spans):
            self.add(span)

    def __iter__(self) -> Iterator[Span]:
        return zip(self._starts, self._stops, strict=True)

    def add(self, span: Span) -> None:
        first, last = bisect_left(self._stops, span[0]), bisect_right(self._starts, span[1])
        start, stop = span
        if first < last:
            start, stop = min(start, self._starts[first]), max(stop, self._stops[last - 1])
        self._starts[first:last], self._stops[first:last] = [start], [stop]

    def gaps(self, span: Span) -> Iterator[Span]:
        """The parts of a span that the timeline lacks."""
        start, stop = span
        for index in range(bisect_right(self._stops, start), bisect_left(self._starts, stop)):
            if self._starts[index] > start:
                yield start, self._starts[index]
            start = self._stops[index]
        if start < stop:
            yield start, stop

    def covers_most_of(self, span: Span) -> bool:
        return 2 * sum(stop - start for start, stop in self.gaps(span)) < span[1] - span[0]


def overlap(one: Span, other: Span) -> Span:
    return max(one[0], other[0]), min(one[1], other[1])


def share_track(one: Span, other: Span) -> bool:
    """Whether they overlap by more than the rounding of their names can feign."""
    start, stop = overlap(one, other)
    return stop - start > NAME_PRECISION_S or 2 * (stop - start) > min(one[1] - one[0], other[1] - other[0])


def overlapping(
    left: Sequence[ProductName], right: Sequence[ProductName], meet: Callable[[Span, Span], bool] = share_track
) -> Iterator[tuple[ProductName, ProductName]]:
    """Every left and right product that share track, in one sweep through time."""
    events = sorted(
        (name.span_s, side, at) for side, names in enumerate((left, right)) for at, name in enumerate(names)
    )
    running: list[list[tuple[Span, int]]] = [[], []]
    for span, side, at in events:
        running[1 - side] = [each for each in running[1 - side] if each[0][1] > span[0]]
        for other_span, other in running[1 - side]:
            if meet(span, other_span):
                yield (left[other], right[at]) if side else (left[at], right[other])
        running[side].append((span, at))


def later_issues(names: Iterable[ProductName]) -> dict[str, tuple[tuple[str, Span], ...]]:
    """For each product of which later issues of the same processing cover more than half, those issues."""
    processings = defaultdict(list)
    for name in names:
        key = (name.satellite, name.product_type, name.line, name.collection, name.platform, name.timeliness)
        processings[key].append(name)
    found = defaultdict(list)
    for issues in processings.values():
        covered = _covered(issues)
        for old, new in overlapping(covered, issues if covered else [], _touch):
            if new.created > old.created:
                found[old.product].append((new.product, new.span_s))
    return {product: tuple(sorted(later)) for product, later in found.items()}


def _touch(one: Span, other: Span) -> bool:
    start, stop = overlap(one, other)
    return stop > start


def _covered(issues: list[ProductName]) -> list[ProductName]:
    later, covered = Timeline(), []
    for _, group in groupby(sorted(issues, key=lambda name: name.created, reverse=True), lambda name: name.created):
        together = list(group)
        covered += [name for name in together if later.covers_most_of(name.span_s)]
        for name in together:
            later.add(name.span_s)
    return covered
