"""The selected products that a service lists and the archives lack."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from sral_batch.archive.names import ProductName
from sral_batch.conclusions.results import Results
from sral_batch.migration.spans import overlap, overlapping
from sral_batch.tables.rows.remote import MissingRow


def conclude(results: Results) -> None:
    if results.catalogued is not None:
        results.add("missing", missing(results.catalogued, results.held))


def missing(catalogued: Sequence[ProductName], held: Sequence[ProductName]) -> Iterator[MissingRow]:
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


def _other_issues(lacking: Sequence[ProductName], held: Sequence[ProductName]) -> dict[str, list[ProductName]]:
    """Two issues of a product may begin a second apart, so they are known by sharing most of the shorter one."""
    sides: dict[tuple[str | None, ...], tuple[list[ProductName], list[ProductName]]] = defaultdict(lambda: ([], []))
    for side, names in enumerate((lacking, held)):
        for name in names:
            processing = name.satellite, name.product_type, name.line, name.collection, name.platform, name.timeliness
            sides[processing][side].append(name)
    issues = defaultdict(list)
    for wanted, there in sides.values():
        for name, other in overlapping(wanted, there if wanted else []):
            start, stop = overlap(name.span_s, other.span_s)
            if 2 * (stop - start) > min(end - begin for begin, end in (name.span_s, other.span_s)):
                issues[name.product].append(other)
    return issues
