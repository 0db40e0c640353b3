"""Operations on tables that are loaded as pandas frames: pooling, lookups and labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sral_batch.errors import Reason
from sral_batch.physics.arrays import Floats, Mask
from sral_batch.physics.channels import KU_MODES, MODES
from sral_batch.tables.codes import SEVERITY

PROCESSING = ["line", "collection", "platform"]
"""The columns that name a processing."""
FEW_REPEATS = 10
"""So many repeated records, half a second of them, are no fault of a product."""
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
    return pd.Series(index_in(products["verdict"], pd.Series(list(SEVERITY))), products.index)


def worst_rows(products: pd.DataFrame) -> pd.DataFrame:
    """Reduce the products table to one row a product: that of the mode with the worst verdict."""
    order = severities(products).sort_values(ascending=False, kind="stable").index
    return products.loc[order].drop_duplicates("product")


def records_of(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """A frame's rows as dicts with None for null, as JSON and templates need them."""
    values = frame.to_numpy(object, copy=True)
    values[pd.isna(values)] = None
    keys = list(map(str, frame.columns))
    return [dict(zip(keys, row, strict=True)) for row in values.tolist()]


def pool(
    frame: pd.DataFrame, keys: Sequence[str], count: str, mean: str, std: str, other_means: Sequence[str] = ()
) -> pd.DataFrame:
    """Pool rows of statistics by key: the total `count`, the means weighted by it, and `std` about `mean`."""
    frame = frame[frame[count] > 0]
    groups = [frame[key] for key in keys]
    weight = frame[count].astype(np.float64)
    share = weight / weight.groupby(groups, dropna=False).transform("sum")
    terms = frame[[mean, *other_means]].mul(share, axis=0)
    centre = terms[mean].groupby(groups, dropna=False).transform("sum")
    terms[std] = share * (frame[std] ** 2 + (frame[mean] - centre) ** 2)
    terms[count] = frame[count]
    pooled = terms.groupby(groups, dropna=False).sum()
    pooled[std] = np.sqrt(pooled[std])
    return pooled.reset_index()


def is_level2(rows: pd.DataFrame) -> "pd.Series[bool]":
    """For each row, whether it is of Level 2, by its processing_level or else its product_type."""
    if "processing_level" in rows:
        return rows["processing_level"].fillna(1) == 2
    return rows["product_type"].str.startswith("SR_2", na=False)


def unix_seconds(times: "pd.Series[Any]") -> Floats:
    """Times as seconds since 1970."""
    return np.asarray((times - pd.Timestamp(0, tz="UTC")).dt.total_seconds(), np.float64)


def index_in(values: "pd.Series[Any]", among: "pd.Series[Any]") -> NDArray[np.int64]:
    """Each text's first position in `among`, or -1. Done in Arrow: pandas would make a Python object of every text."""
    ours, theirs = (pa.array(each, from_pandas=True).cast(pa.large_string()) for each in (values, among))
    return np.array(pc.index_in(ours, theirs).fill_null(-1), np.int64)


def is_in(values: "pd.Series[Any]", among: "pd.Series[Any]") -> Mask:
    """For each text, whether `among` has it."""
    return index_in(values, among) >= 0


def processing_labels(products: pd.DataFrame) -> list[str]:
    """Each row's processing, as 'marine 005 O' or 'L2 marine 005 O': Level 2 is never pooled with Level 1."""
    parts = [
        np.where(is_level2(products), "L2", ""),
        *(products[key].to_numpy(object, na_value="") for key in PROCESSING),
    ]
    return [" ".join(filter(None, row)) for row in zip(*parts, strict=True)]


def lacks_scale_factor(products: pd.DataFrame) -> "pd.Series[bool]":
    """Which rows are of Level-2 products with no enhanced file. They cannot be audited, and that is no fault."""
    return products["reason"] == Reason.NO_ENHANCED_FILE


def mostly_invalid(products: pd.DataFrame) -> pd.DataFrame:
    """A row for each product with under half of a band's records valid, or none, but for the reasons NOT_HELD."""
    read = products[products["mode"].notna()]
    is_excused = (read["n_records"] == 0) & read["reason"].isin(NOT_HELD)
    n_valid = read["n_records"] - read["n_fill"].fillna(0)
    doubtful = read["product"][~is_excused & ((2 * n_valid < read["n_records"]) | (n_valid == 0))]
    if doubtful.empty:
        return read.head(0).assign(n_valid=n_valid.head(0))
    rows = read.assign(n_valid=n_valid)[is_in(read["product"], doubtful) & ~is_excused]
    totals = rows.groupby(["product", in_ku_band(rows)])[["n_valid", "n_records"]].transform("sum")
    is_poor = (2 * totals["n_valid"] < totals["n_records"]) | (totals["n_valid"] == 0)
    return rows.assign(n_valid=totals["n_valid"])[is_poor].drop_duplicates("product")


def with_repeats(products: pd.DataFrame) -> pd.DataFrame:
    """The rows of the products table in which more than a few records are repeated."""
    return products[products["n_repeated"].fillna(0) > FEW_REPEATS]
