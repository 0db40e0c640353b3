"""What the summary and the report both do with loaded tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sral_batch.tables.verdicts import SEVERITY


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
