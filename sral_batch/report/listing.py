"""The report's tables as rows of text. Each is capped, and modes that agree share a row."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from sral_batch.archive.names import LEVELS
from sral_batch.physics.channels import MODES
from sral_batch.report.sentences import shortened
from sral_batch.report.text_tables import TextTable
from sral_batch.tables.frames import records_of
from sral_batch.tables.modes import SAME_DB, in_mode_order, merge_modes, side_by_side

MAX_ROWS = 30


@dataclass(frozen=True)
class Cell:
    """How a column is shown: its heading, the text of a value, and its CSS class."""

    heading: str
    show: Callable[[Any], str] = str
    style: str = ""
    mode_tolerance: float = 0.0
    """By how much the modes may differ in this column, and still share a row."""


@dataclass(frozen=True)
class Listing:
    """A table of the report, ready for the template."""

    cells: list[Cell]
    rows: list[list[str]]
    shown: int
    """How many of the `total` source rows are shown. A row that two modes share counts twice."""
    total: int
    table: str
    """The Parquet table that holds all the rows."""


def number(heading: str, pattern: str = ",", mode_tolerance: float = 0.0) -> Cell:
    """A column of numbers in this format."""
    return Cell(heading, lambda value: format(value, pattern), "number", mode_tolerance)


def db(heading: str, mode_tolerance: float = SAME_DB) -> Cell:
    """A column of signed values in dB."""
    # z keeps a rounded zero from showing a minus sign.
    return number(f"{heading} (dB)", "+z.3f", mode_tolerance)


def time(heading: str, pattern: str = "%Y-%m-%d %H:%M:%S") -> Cell:
    """A column of times."""
    return Cell(heading, lambda moment: format(moment, pattern), "whole")


def day(heading: str) -> Cell:
    """A column of dates."""
    return time(heading, "%Y-%m-%d")


def name(heading: str) -> Cell:
    """A column of product names or paths."""
    return Cell(heading, style="name")


def header_changes(text: str) -> str:
    """The text of a header_changes value on the page."""
    return shortened(text) or "nothing in the headers"


SATELLITE, MODE = Cell("Satellite"), Cell("Mode", str.upper)
TYPE = Cell("Type", lambda kind: LEVELS[kind] if kind.startswith("SR_1") else f"L2 {kind[5:].strip('_')}", "whole")
RECORDS = number("Records", mode_tolerance=math.inf)
PROCESSINGS = {"reference_processing": Cell("Reference"), "candidate_processing": Cell("Candidate")}


def unless_empty(make: Callable[[pd.DataFrame], Listing], frame: pd.DataFrame) -> Listing:
    """Call `make` only if the frame has rows. Most are empty, and pandas groups none as slowly as a thousand."""
    return make(frame) if len(frame) else Listing([], [], 0, 0, "")


def listing(
    frame: pd.DataFrame, table: str, cells: Mapping[str, Cell], cap: int = MAX_ROWS, total: int | None = None
) -> Listing:
    """Show these columns of a frame in at most `cap` rows. Give `total` if the frame is only a part of a table."""
    exact = [column for column, cell in cells.items() if column != "mode" and not cell.mode_tolerance]

    def texts(row: dict[str, Any]) -> tuple[str, ...]:
        return tuple(_text(cells[column], row[column]) for column in exact)

    source_rows = records_of(frame.head(len(MODES) * cap)[list(cells)])
    groups = merge_modes(source_rows, texts, partial(_agree, cells))[:cap]
    rows = [_merged_texts(in_mode_order(group), cells) for group in groups]
    return Listing(list(cells.values()), rows, sum(map(len, groups)), len(frame) if total is None else total, table)


def of_text(text: TextTable, table: str, cap: int = 200) -> Listing:
    """Show a table that was made for the terminal."""
    cells = [Cell(heading, style="number" if heading in text.numbers else "whole") for heading in text.headings[:-1]]
    rows = list(map(list, text.rows[:cap]))
    return Listing([*cells, Cell(text.headings[-1], style="prose")], rows, len(rows), len(text.rows), table)


def _text(cell: Cell, value: object) -> str:
    return "none" if value is None else cell.show(value)


def _merged_texts(rows: list[dict[str, Any]], cells: Mapping[str, Cell]) -> list[str]:
    """The text of each cell in the one line that the rows of several modes share."""
    return [side_by_side(_text(cell, row[column]) for row in rows) for column, cell in cells.items()]


def _agree(cells: Mapping[str, Cell], one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Whether two rows agree within each column's mode_tolerance. A null agrees only with a null."""
    return all(
        one[column] is other[column]
        if None in (one[column], other[column])
        else abs(one[column] - other[column]) <= cell.mode_tolerance
        for column, cell in cells.items()
        if cell.mode_tolerance
    )
