"""What each selected product holds, as arrays by its position among them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sral_batch.audit.ordering import Indices, Mask
from sral_batch.conclusions.results import Results
from sral_batch.migration.covered import Holding
from sral_batch.migration.sides import Side
from sral_batch.migration.stretches import MODES, Stretches, key_of
from sral_batch.migration.twins import n_in_union
from sral_batch.reading.decoding import EPOCH_UNIX_S
from sral_batch.tables import storage
from sral_batch.tables.verdicts import NEEDS_ATTENTION

STRETCH_TYPES = ("i4", "i1", "f8", "f8", "i4", "i4", "i4")
"""The narrowest that will do, for each column of the stretches table."""


class Holdings:
    def __init__(self, results: Results) -> None:
        self._folder = results.folder
        self.names = results.selected
        self._products = pa.array([name.product for name in self.names], pa.string())
        self.spans_s = np.array([name.span_s for name in self.names], np.float64).reshape(-1, 2)
        self.duration_s = self.spans_s[:, 1] - self.spans_s[:, 0]
        products = results.frame("products", ["product", "verdict", "superseded"])
        self._superseded = self._among(products["product"][products["superseded"].fillna(False)])
        self.having = {
            verdict: self._among(products["product"][products["verdict"] == verdict]) for verdict in NEEDS_ATTENTION
        }
        """For each verdict that needs attention, the products that have it in any mode."""

    def of(self, side: Side) -> Holding:
        products = _positions(pa.array([name.product for name in side.names], pa.string()), self._products)
        products = products[~self._superseded[products]]
        held = np.zeros(len(self.names), bool)
        held[products] = True
        return Holding(products, self._stretches[held[self._stretches.product]])

    def n_twins(self, candidate_processing: str, ocean: bool) -> Indices:
        """By product and mode, the valid records that have a twin in this processing."""
        twins = self._twins.filter(pc.equal(self._twins["candidate_processing"], candidate_processing))
        columns = ("ocean_first", "ocean_end", "n_ocean_twins") if ocean else ("first", "end", "n_twins")
        keys = key_of(twins["reference"].to_numpy().astype(np.intp), twins["mode"].to_numpy())
        firsts, ends, counts = (twins[column].to_numpy() for column in columns)
        return n_in_union(keys, firsts, ends, counts, len(MODES) * len(self.names))

    def _among(self, products: "pd.Series[str]") -> Mask:
        found = pc.is_in(self._products, pa.array(products, pa.string()))
        return np.asarray(found.to_numpy(zero_copy_only=False), bool)

    @cached_property
    def _twins(self) -> pa.Table:
        return pa.concat_tables(self._numbered("twins", "reference"))

    @cached_property
    def _stretches(self) -> Stretches:
        columns: list[list[NDArray[Any]]] = [[] for _ in STRETCH_TYPES]
        for part in self._numbered("stretches", "product"):
            for held, column, dtype in zip(columns, part.columns, STRETCH_TYPES, strict=True):
                held.append(column.to_numpy().astype(dtype))
        product, mode, start_s, stop_s, *counts = (np.concatenate(columns.pop(0)) for _ in STRETCH_TYPES)
        start_s += EPOCH_UNIX_S
        stop_s += EPOCH_UNIX_S
        return Stretches(product, mode, start_s, stop_s, *counts)

    def _numbered(self, name: str, product: str) -> Iterator[pa.Table]:
        """A table with numbers for its products and modes. Their names would not fit in memory."""

        def numbered(part: pa.Table) -> pa.Table:
            for column, values in ((product, self._products), ("mode", pa.array(MODES))):
                part = part.set_column(part.column_names.index(column), column, pc.index_in(part[column], values))
            return part.filter(pc.is_valid(part[product]))

        yield numbered(storage.schema(name).empty_table())
        if storage.table_path(self._folder, name).exists():
            with storage.open_table(self._folder, name) as file:
                for group in range(file.num_row_groups):
                    yield numbered(file.read_row_group(group, use_threads=False))


def _positions(products: pa.Array, among: pa.Array) -> Indices:
    return np.asarray(pc.index_in(products, among).to_numpy(), np.intp)
