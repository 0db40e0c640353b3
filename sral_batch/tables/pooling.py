"""Pool rows of means into means over their records."""

from collections.abc import Sequence

import numpy as np
import pandas as pd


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
