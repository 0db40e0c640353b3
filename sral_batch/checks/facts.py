"""What a check is given, and how it states its outcomes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from sral_batch.compare.evidence import ReprocessingEvidence
from sral_batch.compare.streams import of_streams
from sral_batch.physics.arrays import Indices, Mask
from sral_batch.results import Results
from sral_batch.tables.codes import CheckOutcome
from sral_batch.tables.frames import PROCESSING, index_in, is_in
from sral_batch.tables.storage import schema

COLUMNS = (
    "product", "mode", "verdict", "reason", "superseded", "satellite", "header_satellite", "product_type", *PROCESSING,
    "n_records", "n_fill", "n_repeated", "cause_size_db", "declared_calibration", "fitted_calibration", "offset_db",
)  # fmt: skip
"""The columns of the products table that are loaded once for all checks."""
PROCESSINGS = ("reference_processing", "candidate_processing")
ALWAYS_STATED = ("product", "mode", "superseded", *PROCESSINGS)
"""The columns of the table checks that say what was checked. The others describe a fault."""


@dataclass(frozen=True)
class Facts:
    """A run's tables, and the evidence on its reprocessings."""

    results: Results
    reprocessings: list[ReprocessingEvidence]

    @cached_property
    def modes(self) -> pd.DataFrame:
        """A row per product and mode: the COLUMNS of the products table, and two more.

        `number` is the product's position in `products`. `unread` is why it could not be read, or null.
        """
        rows = self.results.frame("products", COLUMNS)
        return rows.assign(number=pd.factorize(rows["product"])[0], unread=rows["reason"].where(rows["mode"].isna()))

    @cached_property
    def products(self) -> pd.DataFrame:
        """A row per product: the first of `modes`, with no mode."""
        _, firsts = np.unique(self.modes["number"], return_index=True)
        return self.modes.take(firsts).drop(columns="mode").reset_index(drop=True)

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """The rows of the table pairs that are not between two streams, with their counts of twins."""
        rows = self.results.frame("pairs", [*PROCESSINGS, "reference", "candidate", "mode", "n_matched", "n_power_all"])
        return rows[~of_streams(rows)]

    @cached_property
    def differences(self) -> pd.DataFrame:
        """The table differences."""
        return self.results.frame("differences")

    @cached_property
    def losses(self) -> pd.DataFrame:
        """The reprocessings' rows of the table twin_losses. There must be a reprocessing."""
        return pd.concat(each.losses for each in self.reprocessings)

    @cached_property
    def candidates(self) -> pd.DataFrame:
        """The `candidates` of all reprocessings, each with its PROCESSINGS and whether it is of `level2`."""
        return _joined((each.candidates.assign(level2=each.level2), each) for each in self.reprocessings)

    @cached_property
    def references(self) -> pd.DataFrame:
        """The `references` of all reprocessings, each with its PROCESSINGS."""
        return _joined((each.references, each) for each in self.reprocessings)

    def is_reprocessed(self, names: "pd.Series[str]") -> Mask:
        """Which of these products are of platform R, or are a candidate by the config."""
        on_platform = self.products["product"][self.products["platform"] == "R"]
        return np.asarray(is_in(names, on_platform) | is_in(names, self.candidates["product"]))

    def numbers(self, names: "pd.Series[str]") -> Indices:
        """The position in `products` of each of these products."""
        return np.asarray(index_in(names, self.products["product"]) if len(names) else [], np.intp)

    def total(self, values: "pd.Series[Any]") -> Indices:
        """For each product, the sum of a value of its rows of `modes`. A null counts as 0."""
        sums = np.bincount(self.modes["number"], values.to_numpy(float, na_value=0), len(self.products))
        return sums.astype(np.intp)

    def about(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Add `unread` and `superseded` to rows that name a `product`, so that `outcomes` takes them."""
        own = self.products[["unread", "superseded"]].take(self.numbers(rows["product"]))
        return rows.reset_index(drop=True).assign(**own.reset_index(drop=True))


def _joined(parts: Iterable[tuple[pd.DataFrame, ReprocessingEvidence]]) -> pd.DataFrame:
    """Join the rows of several reprocessings, and say in each row which it is of."""
    labelled = [rows.assign(**{key: str(dict(each.keys)[key]) for key in PROCESSINGS}) for rows, each in parts]
    return pd.concat(labelled, ignore_index=True) if labelled else _no_candidates()


def _no_candidates() -> pd.DataFrame:
    types = dict.fromkeys(["product", *PROCESSINGS], "str") | dict.fromkeys(["has_reference", "level2"], "bool")
    return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in types.items()})


Check = Callable[[Facts], pa.Table]


def outcomes(rows: pd.DataFrame, failed: ArrayLike, fault: Any, not_run: Any = None, **extent: Any) -> pa.Table:
    """A check's rows of the table checks, one for each of some `rows` that `Facts` has given or added to.

    Those in the mask `failed` fail, for the reason `fault`. Of the others, those with a reason in `not_run` were not
    run, nor were products that could not be read. The rest pass. `extent` gives further columns for those that fail.
    Each value is one for all rows, or a column.
    """
    layout = schema("checks")

    def column(values: Any, name: str) -> pa.Array:
        kind = layout.field(name).type
        if np.ndim(values) == 0:
            return pa.repeat(pa.scalar(values, kind), len(rows))
        return pa.array(values, from_pandas=True).cast(kind) if len(rows) else pa.array([], kind)

    has_failed = pa.array(pd.Series(failed, rows.index).to_numpy(bool, na_value=False))
    why_not = pc.coalesce(column(not_run, "reason"), column(rows["unread"], "reason"))
    otherwise = pc.if_else(pc.is_valid(why_not), CheckOutcome.NOT_RUN.value, CheckOutcome.PASSED.value)
    columns = {name: column(rows[name], name) for name in ALWAYS_STATED if name in rows}
    columns |= {name: pc.if_else(has_failed, column(values, name), None) for name, values in extent.items()}
    columns["outcome"] = pc.if_else(has_failed, CheckOutcome.FAILED.value, otherwise)
    columns["reason"] = pc.if_else(has_failed, column(fault, "reason"), why_not)
    return pa.table({field.name: columns.get(field.name, pa.nulls(len(rows), field.type)) for field in layout}, layout)


def extent_of(rows: pd.DataFrame) -> dict[str, Any]:
    """Those columns of some rows that describe a fault in the table checks, as `outcomes` takes them."""
    return {name: rows[name] for name in ("size_db", "n_records", "start", "stop", "surface", "other") if name in rows}
