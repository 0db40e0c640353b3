"""What the summary and the report both do with loaded tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sral_batch.errors import Reason
from sral_batch.physics.arrays import Floats, Mask
from sral_batch.tables.codes import SEVERITY


def worst_rows(products: pd.DataFrame) -> pd.DataFrame:
    """One row a product: that of the mode with the worse verdict."""
    order = products["verdict"].map(SEVERITY).sort_values(ascending=False, kind="stable").index
    return products.loc[order].drop_duplicates("product")


def records_of(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows with None for null, as JSON and templates need them."""
    values = frame.to_numpy(object, copy=True)
    values[pd.isna(values)] = None
    keys = list(map(str, frame.columns))
    return [dict(zip(keys, row, strict=True)) for row in values.tolist()]


def pool(
    frame: pd.DataFrame, keys: Sequence[str], count: str, mean: str, std: str, other_means: Sequence[str] = ()
) -> pd.DataFrame:
    """A row per key: the total count, the means weighted by it, and the standard deviation about `mean`."""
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
    if "processing_level" in rows:
        return rows["processing_level"].fillna(1) == 2
    return rows["product_type"].str.startswith("SR_2", na=False)


def unix_seconds(times: "pd.Series[Any]") -> Floats:
    return np.asarray((times - pd.Timestamp(0, tz="UTC")).dt.total_seconds(), np.float64)


def index_in(values: "pd.Series[Any]", pool: "pd.Series[Any]") -> NDArray[np.int64]:
    """Where each text first is in the pool, or -1. pandas would make a Python object of every one."""
    ours, theirs = (pa.array(each, from_pandas=True).cast(pa.large_string()) for each in (values, pool))
    return np.array(pc.index_in(ours, theirs).fill_null(-1), np.int64)


def is_in(values: "pd.Series[Any]", pool: "pd.Series[Any]") -> Mask:
    return index_in(values, pool) >= 0


PROCESSING = ["line", "collection", "platform"]


def processing_labels(products: pd.DataFrame) -> list[str]:
    """As 'marine 005 O', or 'L2 marine 005 O': Level 2 is never pooled with Level 1."""
    parts = products[PROCESSING].fillna("").assign(level=np.where(is_level2(products), "L2", ""))
    return [" ".join(filter(None, row)) for row in parts[["level", *PROCESSING]].to_numpy()]


def lacks_scale_factor(products: pd.DataFrame) -> "pd.Series[bool]":
    """A Level-2 product with no enhanced file cannot be audited, and is none the worse for it."""
    return products["reason"] == Reason.NO_ENHANCED_FILE
