"""Find the products that cover the same track, by their names: counterparts, later issues, and missing products."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from operator import attrgetter

import numpy as np

from sral_batch.archive.names import ProductName
from sral_batch.intervals import (
    Interval,
    IntervalSet,
    Seconds,
    length_s,
    overlapping_rows,
    share_most,
    share_track,
    shared_s,
)
from sral_batch.physics.arrays import Mask
from sral_batch.tables.rows.products import MissingRow


def sensing_intervals(names: Iterable[ProductName]) -> Seconds:
    """A row for each product, with its `interval_s`."""
    names = list(names)
    starts, stops = (
        np.fromiter(map(datetime.timestamp, map(attrgetter(end), names)), np.int64) for end in ("start", "stop")
    )
    return np.column_stack([starts, np.maximum(stops, starts + 1)])


def overlapping(
    left: Sequence[ProductName], right: Sequence[ProductName], meet: Callable[[Seconds, Seconds], Mask] = share_track
) -> Iterator[tuple[ProductName, ProductName]]:
    """Yield every pair of a left and a right product whose intervals overlap and `meet`, in order of time.

    That is the order of the product that begins later, and then of the other.
    """
    # A reprocessing may be a small part of its reference, of which the rest need not be looked at.
    left, right = _within_period(left, right), _within_period(right, left)
    left_s, right_s = sensing_intervals(left), sensing_intervals(right)
    pairs = np.column_stack(overlapping_rows(left_s, right_s))
    pairs = pairs[meet(left_s[pairs[:, 0]], right_s[pairs[:, 1]])]
    starts, stops = np.concatenate([left_s, right_s]).T
    rank_in_time = np.argsort(np.lexsort((stops, starts)))
    ranks = rank_in_time[pairs[:, 0]], rank_in_time[len(left) + pairs[:, 1]]
    for own, other in pairs[np.lexsort((np.minimum(*ranks), np.maximum(*ranks)))].tolist():
        yield left[own], right[other]


def later_issues(names: Iterable[ProductName]) -> dict[str, tuple[tuple[str, Interval], ...]]:
    """Find the products of which later issues of the same processing cover more than half.

    Returns, by product, the name and interval of each later issue that overlaps it.
    """
    processings = defaultdict(list)
    for name in names:
        processings[_processing(name)].append(name)
    found = defaultdict(list)
    for issues in processings.values():
        for old, new in _mostly_overlapped(issues):
            if new.issue > old.issue:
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
    issues = other_issues(lacking, held)
    for name in lacking:
        others = issues.get(name.product, [])
        yield MissingRow(
            **name.columns(),
            older_issue=any(other.created < name.created for other in others),
            held=max(others, key=lambda other: other.created).product if others else None,
        )


def _within_period(names: Sequence[ProductName], others: Sequence[ProductName]) -> list[ProductName]:
    """Select the products that may reach into the period of some others."""
    if not others:
        return []
    second = timedelta(seconds=1)  # The least that an `interval_s` lasts, even if the name stops before it starts.
    starts, stops = [name.start for name in others], [name.stop for name in others]
    first, last = min(starts), max(max(starts), max(stops))
    return [
        name for name in names if name.start - last <= second and (name.stop >= first or first - name.start <= second)
    ]


def _processing(name: ProductName) -> tuple[str | None, ...]:
    """Give the fields that two issues of one product have in common."""
    return name.satellite, name.product_type, name.line, name.collection, name.platform, name.timeliness


def _mostly_overlapped(issues: list[ProductName]) -> Iterator[tuple[ProductName, ProductName]]:
    """Yield each product of which the others may cover more than half, with each other one that overlaps it.

    Most products only touch their two neighbours, and are left out.
    """
    sensing_s = sensing_intervals(issues)
    pairs = np.column_stack(overlapping_rows(sensing_s, sensing_s))
    own, other = pairs[pairs[:, 0] != pairs[:, 1]].T
    overlapped_s = np.bincount(own, shared_s(sensing_s[own], sensing_s[other]), len(issues))
    is_doubtful = (2 * overlapped_s > length_s(sensing_s))[own]
    for at, other_at in zip(own[is_doubtful].tolist(), other[is_doubtful].tolist(), strict=True):
        yield issues[at], issues[other_at]


def other_issues(lacking: Sequence[ProductName], held: Sequence[ProductName]) -> dict[str, list[ProductName]]:
    """Find the issues that are held of each lacking product.

    Two issues may begin a second apart, so they are recognised by sharing most of the shorter one.
    """
    groups: dict[tuple[str | None, ...], tuple[list[ProductName], list[ProductName]]] = defaultdict(lambda: ([], []))
    for group, names in enumerate((lacking, held)):
        for name in names:
            groups[_processing(name)][group].append(name)
    issues = defaultdict(list)
    for wanted, there in groups.values():
        for name, other in overlapping(wanted, there, share_most):
            issues[name.product].append(other)
    return issues
