"""Operations on tables that are loaded as pandas frames: pooling, lookups and labels."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sral_batch.errors import Reason
from sral_batch.physics.arrays import Floats, Mask
from sral_batch.physics.channels import KU_MODES, MODES
from sral_batch.tables.codes import SEVERITY

Texts: TypeAlias = "pd.Series[Any] | Sequence[str] | pa.Array | pa.ChunkedArray"

PROCESSING = ["line", "collection", "platform"]
"""The columns that name a processing."""
NOT_HELD = (Reason.LRM, Reason.NO_ENHANCED_FILE, Reason.NO_BAND, Reason.OLD_EXTRACT)
"""The reasons for which a mode has no record, and the product is not at fault."""


def in_ku_band(rows: pd.DataFrame) -> "pd.Series[bool]":
    """Which rows are of SAR or PLRM, or of no mode."""
    return rows["mode"].isna() | rows["mode"].isin(KU_MODES)


def modes_in(rows: pd.DataFrame) -> list[str]:
    """SAR and PLRM, and the modes of other bands that these rows have."""
    return [mode for mode in MODES if mode in KU_MODES or (rows["mode"] == mode).any()]


def severities(products: pd.DataFrame) -> "pd.Series[int]":
    """The SEVERITY of each row's verdict."""
    return pd.Series(index_in(products["verdict"], list(SEVERITY)), products.index)


def records_of(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """A frame's rows as dicts with None for null, as JSON and templates need them."""
    if not len(frame):
        return []
    values = frame.to_numpy(object, copy=True)
    values[pd.isna(values)] = None
    keys = list(map(str, frame.columns))
    return [dict(zip(keys, row, strict=True)) for row in values.tolist()]


def pool(
    frame: pd.DataFrame, keys: Sequence[str], count: str, mean: str, std: str, other_means: Sequence[str] = ()
) -> pd.DataFrame:
    """Pool rows of statistics into one row for each key, in order of key. A null key comes last.

    The other arguments name columns. The result has the total `count`, the means weighted by it, and the `std` of all
    values about the pooled `mean`. A null figure adds nothing to its sum.
    """
    frame = frame.loc[frame[count] > 0, [*keys, count, mean, std, *other_means]]
    group = frame.groupby(list(keys), dropna=False).ngroup().to_numpy()
    counts = frame[count].to_numpy(np.float64)
    totals = np.bincount(group, counts)
    share = counts / totals[group]

    def weighted_mean(values: Floats) -> Floats:
        return np.bincount(group, np.where(np.isnan(values), 0, share * values)).astype(np.float64)

    means = {name: weighted_mean(frame[name].to_numpy(np.float64)) for name in (mean, *other_means)}
    off_centre = frame[mean].to_numpy(np.float64) - means[mean][group]
    spread = np.sqrt(weighted_mean(frame[std].to_numpy(np.float64) ** 2 + off_centre**2))
    figures = {**means, std: spread, count: totals.astype(np.int64)}
    _, firsts = np.unique(group, return_index=True)
    return frame[list(keys)].iloc[firsts].reset_index(drop=True).assign(**figures)


def is_level2(rows: pd.DataFrame) -> "pd.Series[bool]":
    """For each row, whether it is of Level 2, by its processing_level or else its product_type."""
    if "processing_level" in rows:
        return rows["processing_level"].fillna(1) == 2
    return rows["product_type"].str.startswith("SR_2", na=False)


def unix_seconds(times: "pd.Series[Any]") -> Floats:
    """Times as seconds since 1970."""
    return np.asarray((times.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s"))


def intervals_of(rows: pd.DataFrame) -> Floats:
    """The columns start and stop as rows of seconds since 1970. NaN where a time is null."""
    return np.column_stack([unix_seconds(rows["start"]), unix_seconds(rows["stop"])])


def index_in(values: Texts, among: Texts) -> NDArray[np.int64]:
    """Each text's first position in `among`, or -1. Done in Arrow: pandas would make a Python object of every text."""
    return np.array(pc.index_in(_in_arrow(values), _in_arrow(among)).fill_null(-1), np.int64)


def _in_arrow(texts: Texts) -> "pa.Array | pa.ChunkedArray":
    # pa.array would take a chunked array apart into Python objects.
    return (texts if isinstance(texts, pa.ChunkedArray) else pa.array(texts, from_pandas=True)).cast(pa.large_string())


def is_in(values: Texts, among: Texts) -> Mask:
    """For each text, whether `among` has it."""
    return index_in(values, among) >= 0


def processing_name(row: Mapping[Any, Any]) -> str:
    """A row's columns of PROCESSING, as 'marine 005 O', for use beside its product type."""
    return " ".join(filter(None, map(row.get, PROCESSING)))


def processing_label(row: Mapping[Any, Any]) -> str:
    """A row's processing, as 'marine 005 O' or 'L2 marine 005 O': Level 2 is never pooled with Level 1.

    The row has the columns of PROCESSING, and `level2`.
    """
    return " ".join(filter(None, ["L2" * bool(row["level2"]), processing_name(row)]))


def changed_fields(before: Mapping[Any, Any], after: Mapping[Any, Any], fields: Sequence[str]) -> str:
    """Those of some columns in which two rows differ, as 'field: old -> new; ...'."""
    old, new = ({key: "none" if pd.isna(row[key]) else row[key] for key in fields} for row in (before, after))
    return "; ".join(f"{key}: {old[key]} -> {new[key]}" for key in fields if old[key] != new[key])


def lacks_scale_factor(products: pd.DataFrame) -> "pd.Series[bool]":
    """Which rows are of Level-2 products with no enhanced file. They cannot be audited, and that is no fault."""
    return products["reason"] == Reason.NO_ENHANCED_FILE
