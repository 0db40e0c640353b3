"""Find the products that cover the same track, by their names: counterparts, later issues, and missing products."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import timedelta
from math import inf

from sral_batch.archive.names import ProductName
from sral_batch.intervals import Interval, IntervalSet, overlap, share_track
from sral_batch.tables.rows.products import MissingRow


def overlapping(
    left: Sequence[ProductName], right: Sequence[ProductName], meet: Callable[[Interval, Interval], bool] = share_track
) -> Iterator[tuple[ProductName, ProductName]]:
    """Yield every pair of a left and a right product whose intervals `meet`, in one sweep through time."""
    if not (left and right):
        return
    # A reprocessing may be a small part of its reference, of which the rest need not be swept.
    events = sorted(
        (name.interval_s, group, at)
        for group, (names, others) in enumerate(((left, right), (right, left)))
        for at, name in _within_period(names, others)
    )
    running: list[list[tuple[Interval, int]]] = [[], []]
    for interval, group, at in events:
        running[1 - group] = [each for each in running[1 - group] if each[0][1] > interval[0]]
        for other_interval, other in running[1 - group]:
            if meet(interval, other_interval):
                yield (left[other], right[at]) if group else (left[at], right[other])
        running[group].append((interval, at))


def later_issues(names: Iterable[ProductName]) -> dict[str, tuple[tuple[str, Interval], ...]]:
    """Find the products of which later issues of the same processing cover more than half.

    Returns, by product, the name and interval of each later issue that overlaps it.
    """
    processings = defaultdict(list)
    for name in names:
        processings[_processing(name)].append(name)
    found = defaultdict(list)
    for issues in processings.values():
        for old, new in overlapping(list(_mostly_overlapped(issues)), issues, _touch):
            if new.created > old.created:
                found[old].append((new.product, new.interval_s))
    return {
        name.product: tuple(sorted(later))
        for name, later in found.items()
        if IntervalSet(interval for _, interval in later).covers_most_of(name.interval_s)
    }


def missing(catalogued: Sequence[ProductName], held: Sequence[ProductName]) -> Iterator[MissingRow]:
    """Yield a row for each catalogued product that the archives lack, with any other issue of it that they hold."""
    products = {name.product for name in held}
    lacking = [name for name in catalogued if name.product not in products]
    issues = _other_issues(lacking, held)
    for name in lacking:
        others = issues.get(name.product, [])
        yield MissingRow(
            **name.columns(),
            older_issue=any(other.created < name.created for other in others),
            held=max(others, key=lambda other: other.created).product if others else None,
        )


def _within_period(names: Sequence[ProductName], others: Sequence[ProductName]) -> list[tuple[int, ProductName]]:
    """Select, with their positions, the products that may reach into the period of some others."""
    second = timedelta(seconds=1)  # The least that an `interval_s` lasts, even if the name stops before it starts.
    starts, stops = [name.start for name in others], [name.stop for name in others]
    first, last = min(starts), max(max(starts), max(stops))
    return [
        (at, name)
        for at, name in enumerate(names)
        if name.start - last <= second and (name.stop >= first or first - name.start <= second)
    ]


def _processing(name: ProductName) -> tuple[str | None, ...]:
    """Give the fields that two issues of one product have in common."""
    return name.satellite, name.product_type, name.line, name.collection, name.platform, name.timeliness


def _touch(one: Interval, other: Interval) -> bool:
    start, stop = overlap(one, other)
    return stop > start


def _mostly_overlapped(issues: list[ProductName]) -> Iterator[ProductName]:
    """Select the products of which the others may cover more than half. Most only touch their two neighbours."""
    ordered = sorted(issues, key=lambda name: name.start)
    intervals = [name.interval_s for name in ordered]
    reached = intervals[0][0]
    for name, (start, stop), (next_start, _) in zip(ordered, intervals, [*intervals[1:], (inf, inf)], strict=True):
        if 2 * (max(reached - start, 0) + max(stop - next_start, 0)) > stop - start:
            yield name
        reached = max(reached, stop)


def _other_issues(lacking: Sequence[ProductName], held: Sequence[ProductName]) -> dict[str, list[ProductName]]:
    """Find the issues that are held of each lacking product.

    Two issues may begin a second apart, so they are recognised by sharing most of the shorter one.
    """
    groups: dict[tuple[str | None, ...], tuple[list[ProductName], list[ProductName]]] = defaultdict(lambda: ([], []))
    for group, names in enumerate((lacking, held)):
        for name in names:
            groups[_processing(name)][group].append(name)
    issues = defaultdict(list)
    for wanted, there in groups.values():
        for name, other in overlapping(wanted, there):
            start, stop = overlap(name.interval_s, other.interval_s)
            if 2 * (stop - start) > min(end - begin for begin, end in (name.interval_s, other.interval_s)):
                issues[name.product].append(other)
    return issues
