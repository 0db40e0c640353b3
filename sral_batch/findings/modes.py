"""Recognise the findings of several modes that are one fault. They are shown as one, and accepted as one."""

from collections.abc import Callable, Hashable, Sequence
from string import Template

from sral_batch.tables.modes import SAME_DB, merge_modes
from sral_batch.tables.rows.findings import FindingRow


def by_fault(
    rows: Sequence[FindingRow], apart: Callable[[FindingRow], Hashable] = lambda _: None
) -> list[list[FindingRow]]:
    """Group, in their order, findings that differ only in mode and by rounding, unless `apart` tells them apart."""

    def key(row: FindingRow) -> Hashable:
        # Only a finding with a template can be worded for several modes.
        return (row["template"], row["status"] == "resolved", apart(row)) if row["template"] else id(row)

    return merge_modes(rows, key, _agree)


def _agree(one: FindingRow, other: FindingRow) -> bool:
    """Whether two findings with one template state the same figures but for rounding."""
    return all(abs(own - theirs) <= SAME_DB for own, theirs in zip(_stated(one), _stated(other), strict=True))


def _stated(row: FindingRow) -> list[float]:
    """The figures that a finding's template has a field for."""
    fields = Template(row["template"] or "").get_identifiers()
    figures = {"size": row["size_db"], "slope": row["slope"]}
    return [value for name, value in figures.items() if name in fields and value is not None]
