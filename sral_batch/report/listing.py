"""A table of the report, as rows of text. Each is capped, and shows once what is the same in SAR and PLRM."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from sral_batch.archive.names import LEVELS
from sral_batch.report.sentences import SAME_DB, shortened
from sral_batch.tables.frames import records_of

CAP = 30


@dataclass(frozen=True)
class Cell:
    """How a column is shown."""

    heading: str
    show: Callable[[Any], str] = str
    style: str = ""
    slack: float = 0.0
    """By how much the two modes may differ in it, and still share a row."""


@dataclass(frozen=True)
class Listing:
    cells: list[Cell]
    rows: list[list[str]]
    shown: int
    """The rows of the table that these stand for."""
    total: int
    table: str
    """The Parquet table that holds all of it."""


def number(heading: str, pattern: str = ",", slack: float = 0.0) -> Cell:
    return Cell(heading, lambda value: format(value, pattern), "number", slack)


def db(heading: str, slack: float = SAME_DB) -> Cell:
    # z keeps a rounded zero from showing a minus sign.
    return number(f"{heading} (dB)", "+z.3f", slack)


def time(heading: str, pattern: str = "%Y-%m-%d %H:%M:%S") -> Cell:
    return Cell(heading, lambda moment: format(moment, pattern), "whole")


def day(heading: str) -> Cell:
    return time(heading, "%Y-%m-%d")


def name(heading: str) -> Cell:
    return Cell(heading, style="name")


def header_changes(text: str) -> str:
    return shortened(text) or "nothing in the headers"


SATELLITE, MODE = Cell("Satellite"), Cell("Mode", str.upper)
TYPE = Cell("Type", lambda kind: LEVELS[kind] if kind.startswith("SR_1") else f"L2 {kind[5:].strip('_')}", "whole")
RECORDS = number("Records", slack=math.inf)
SIDES = {"reference_processing": Cell("Reference"), "candidate_processing": Cell("Candidate")}


def unless_empty(make: Callable[[pd.DataFrame], Listing], frame: pd.DataFrame) -> Listing:
    """Most tables of most runs are empty, and pandas takes as long to group no rows as a thousand."""
    return make(frame) if len(frame) else Listing([], [], 0, 0, "")


def listing(
    frame: pd.DataFrame, table: str, cells: Mapping[str, Cell], cap: int = CAP, total: int | None = None
) -> Listing:
    groups: list[list[dict[str, Any]]] = []
    waiting: dict[tuple[object, ...], list[list[dict[str, Any]]]] = {}
    for row in records_of(frame.head(2 * cap)[list(cells)]):
        key = tuple(_text(cell, row[column]) for column, cell in cells.items() if column != "mode" and not cell.slack)
        alike = waiting.setdefault(key, [])
        if twin := next((group for group in alike if len(group) == 1 and _same(group[0], row, cells)), None):
            twin.insert(row["mode"] != "sar", row)
        elif len(groups) < cap:
            groups.append([row])
            alike.append(groups[-1])
    rows = [
        [" / ".join(dict.fromkeys(_text(cell, row[column]) for row in group)) for column, cell in cells.items()]
        for group in groups
    ]
    return Listing(list(cells.values()), rows, sum(map(len, groups)), len(frame) if total is None else total, table)


def _text(cell: Cell, value: object) -> str:
    return "none" if value is None else cell.show(value)


def _same(one: dict[str, Any], other: dict[str, Any], cells: Mapping[str, Cell]) -> bool:
    return {one.get("mode"), other.get("mode")} == {"sar", "plrm"} and all(
        one[column] is other[column]
        if None in (one[column], other[column])
        else abs(one[column] - other[column]) <= cell.slack
        for column, cell in cells.items()
        if cell.slack
    )
