"""Find the products that cover the same track, by their names: counterparts, later issues, and missing products."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby

from sral_batch.archive.names import ProductName
from sral_batch.intervals import Interval, IntervalSet, overlap, share_track
from sral_batch.tables.rows.products import MissingRow


def overlapping(
    left: Sequence[ProductName], right: Sequence[ProductName], meet: Callable[[Interval, Interval], bool] = share_track
) -> Iterator[tuple[ProductName, ProductName]]:
    """Yield every pair of a left and a right product whose intervals `meet`, in one sweep through time."""
    events = sorted(
        (name.interval_s, group, at) for group, names in enumerate((left, right)) for at, name in enumerate(names)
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
        covered = _covered(issues)
        for old, new in overlapping(covered, issues if covered else [], _touch):
            if new.created > old.created:
                found[old.product].append((new.product, new.interval_s))
    return {product: tuple(sorted(later)) for product, later in found.items()}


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


def _processing(name: ProductName) -> tuple[str | None, ...]:
    """Give the fields that two issues of one product have in common."""
    return name.satellite, name.product_type, name.line, name.collection, name.platform, name.timeliness


def _touch(one: Interval, other: Interval) -> bool:
    start, stop = overlap(one, other)
    return stop > start


def _covered(issues: list[ProductName]) -> list[ProductName]:
    """Select the products of one processing that are mostly covered by those created after them."""
    later, covered = IntervalSet(), []
    for _, group in groupby(sorted(issues, key=lambda name: name.created, reverse=True), lambda name: name.created):
        together = list(group)
        covered += [name for name in together if later.covers_most_of(name.interval_s)]
        for name in together:
            later.add(name.interval_s)
    return covered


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
        for name, other in overlapping(wanted, there if wanted else []):
            start, stop = overlap(name.interval_s, other.interval_s)
            if 2 * (stop - start) > min(end - begin for begin, end in (name.interval_s, other.interval_s)):
                issues[name.product].append(other)
    return issues
