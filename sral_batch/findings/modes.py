"""Recognise the findings of several modes that are one fault. They are shown as one, and accepted as one."""

from collections.abc import Callable, Hashable, Sequence
from string import Template

from sral_batch.tables.rows.findings import FindingRow

SAME_DB = 0.005
"""Half a stored step. Figures of two modes that differ by less are the same."""


def by_fault(
    rows: Sequence[FindingRow], apart: Callable[[FindingRow], Hashable] = lambda _: None
) -> list[list[FindingRow]]:
    """Group, in their order, findings that differ only in mode and by rounding, unless `apart` tells them apart."""
    groups: list[list[FindingRow]] = []
    latest: dict[Hashable, list[FindingRow]] = {}
    for row in rows:
        key = (row["template"], row["status"] == "resolved", apart(row))
        if row["template"] and key in latest and all(_agree(row, other) for other in latest[key]):
            latest[key].append(row)
        else:
            latest[key] = [row]
            groups.append(latest[key])
    return groups


def _agree(one: FindingRow, other: FindingRow) -> bool:
    """Whether two findings with one template are of different modes, and state the same figures but for rounding."""
    figures = zip(_stated(one), _stated(other), strict=True)
    return one["mode"] != other["mode"] and all(abs(own - theirs) <= SAME_DB for own, theirs in figures)


def _stated(row: FindingRow) -> list[float]:
    """The figures that a finding's template has a field for."""
    fields = Template(row["template"] or "").get_identifiers()
    figures = {"size": row["size_db"], "slope": row["slope"]}
    return [value for name, value in figures.items() if name in fields and value is not None]
