"""Merge the rows of SAR, PLRM and the C band that say the same, so that a person is told each thing once."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeVar

from sral_batch.physics.channels import MODES

Row = TypeVar("Row", bound=Mapping[str, Any])

SAME_DB = 0.005
"""Half a stored step. Figures of two modes that differ by less are the same."""


def merge_modes(
    rows: Iterable[Row], key: Callable[[Row], Hashable], agree: Callable[[Row, Row], bool] = lambda one, other: True
) -> list[list[Row]]:
    """Group the rows that differ only in their `mode`, or in their Level-2 `variable` if they have one.

    The rows of a group have the same `key`, and every two of them `agree` in their figures. A row with no mode stays
    alone. The groups, and the rows within each, keep the order in which they came.
    """
    groups: list[list[Row]] = []
    by_key: dict[Hashable, list[list[Row]]] = defaultdict(list)

    def belongs(row: Row, group: list[Row]) -> bool:
        return all(_measures(row) != _measures(other) and agree(row, other) for other in group)

    for row in rows:
        alike = by_key[key(row)] if row.get("mode") in MODES else []
        if group := next((each for each in alike if belongs(row, each)), None):
            group.append(row)
        else:
            groups.append([row])
            alike.append(groups[-1])
    return groups


def in_mode_order(rows: Iterable[Row]) -> list[Row]:
    """The rows of SAR, then those of PLRM and of the C band, then any with no mode. Otherwise in their own order."""
    return sorted(rows, key=lambda row: MODES.index(row["mode"]) if row.get("mode") in MODES else len(MODES))


def side_by_side(texts: Iterable[str]) -> str:
    """What the rows of a group say in one column, as '+0.201 / +0.199'. What several say alike stands once."""
    return " / ".join(dict.fromkeys(texts))


def _measures(row: Mapping[str, Any]) -> tuple[str, str | None]:
    return row["mode"], row.get("variable")
