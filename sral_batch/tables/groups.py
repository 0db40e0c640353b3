"""Group, sort and match the rows of frames by some of their columns.

pandas takes milliseconds to set up each grouping, however few the rows, and a run groups dozens of small tables. These
functions take a tenth of that. Groups are in the order of their keys, and null is a key that comes last.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sral_batch.physics.arrays import Floats, Indices, Mask
from sral_batch.tables.arrays import from_column, to_rows

Columns: TypeAlias = pd.DataFrame | pa.Table | Mapping[str, Any]
"""A frame, an Arrow table, or arrays of one length by name."""


def aggregate(columns: Columns, keys: Sequence[str], **figures: tuple[str, str]) -> list[dict[str, Any]]:
    """A row for each group: its keys, its number of rows as `size`, and the figures.

    A figure is a column and one of Arrow's aggregations, as `start=("start", "min")`. They skip nulls.
    """
    needed = {*keys, *(column for column, _ in figures.values())}
    table = pa.table({name: from_column(columns[name]) for name in needed})
    groups = table.group_by(keys, use_threads=False).aggregate([([], "count_all"), *figures.values()])
    groups = groups.rename_columns([*keys, "size", *figures])
    return to_rows(groups.sort_by([(key, "ascending") for key in keys]))


class Groups:
    """Which group each row belongs to, for work with numpy."""

    def __init__(self, columns: Columns, keys: Sequence[str]) -> None:
        self.numbers: Indices = np.zeros(len(columns[keys[0]]), np.intp)
        """For each row, the number of its group, from 0."""
        for values in (from_column(columns[key]) for key in keys):
            if len(distinct := pc.unique(values)) > 1:
                ranks = pc.index_in(values, distinct.sort()).to_numpy()
                self.numbers = pd.factorize(self.numbers * len(distinct) + ranks, sort=True)[0]

    @cached_property
    def firsts(self) -> Indices:
        """The position of each group's first row."""
        return np.unique(self.numbers, return_index=True)[1]

    def positions(self) -> list[Indices]:
        """The positions of each group's rows, in their own order."""
        ends = np.cumsum(np.bincount(self.numbers))
        return np.split(np.argsort(self.numbers, kind="stable"), ends)[:-1]

    def sum(self, values: Floats | Mask) -> Floats:
        """The sum of these values in each group. NaN is skipped."""
        return np.asarray(np.bincount(self.numbers, np.where(np.isnan(values), 0, values)), np.float64)


def split(frame: pd.DataFrame, keys: Sequence[str]) -> Iterator[pd.DataFrame]:
    """The rows of each group. Where there is only one, they are not copied."""
    positions = Groups(frame, keys).positions()
    return iter([frame]) if len(positions) == 1 else map(frame.take, positions)


def in_order(frame: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """The rows sorted by these columns. Rows that are in order already are not copied."""
    table = pa.table({key: from_column(frame[key]) for key in keys})
    order = pc.sort_indices(table, [(key, "ascending") for key in keys]).to_numpy().astype(np.intp)
    return frame if (np.diff(order) > 0).all() else frame.take(order)


def matching_rows(left: Columns, right: Columns, keys: Sequence[str]) -> tuple[Indices, Indices]:
    """Every two rows that have the same texts as keys, as their positions on either side, in no set order."""

    def numbered(columns: Columns, position: str) -> pa.Table:
        table = pa.table({key: from_column(columns[key]).cast(pa.large_string()) for key in keys})
        return table.append_column(position, pa.array(np.arange(len(table))))

    both = numbered(left, "left").join(numbered(right, "right"), keys, join_type="inner", use_threads=False)
    return both["left"].to_numpy(), both["right"].to_numpy()
