"""The table twin_profiles: the mean difference of twins in each place, from the sums of the compare jobs."""

from typing import cast

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from sral_batch.compare.profile_sums import KEYS, TWIN_SUMS, place_columns
from sral_batch.compare.record_differences import STEP_DB
from sral_batch.physics.arrays import Floats
from sral_batch.reading.sigma0_variables import OCEAN_SIGMA0
from sral_batch.results import Results
from sral_batch.tables.frames import is_in
from sral_batch.tables.rows.profiles import PROFILE_KEYS, SUMS

BY_PLACE = [*PROFILE_KEYS, "place"]
SAME_OFFSET_DB = 1e-6
ROUNDING_DB = STEP_DB / np.sqrt(6)
"""The standard deviation of the difference of two values that are stored in steps."""


def add_twin_profiles(results: Results) -> None:
    """Add twin_profiles. The Level-2 tables must have been written."""
    if not len(results.table(TWIN_SUMS, ["place"])):
        return
    revised, sums = _revised_cycles(results), None
    for part in results.row_groups(TWIN_SUMS):
        rows = part.to_pandas(use_threads=False)
        if len(revised):
            rows = rows.merge(revised, "left_anti", on=list(KEYS))
        sums = pd.concat([sums, rows]).groupby(BY_PLACE, dropna=False, as_index=False)[list(SUMS)].sum()
    results.add("twin_profiles", profile_rows(cast(pd.DataFrame, sums)))


def profile_rows(sums: pd.DataFrame) -> pd.DataFrame:
    """The rows of twin_profiles, from rows of twin_sums that have been summed by place.

    Neighbouring twins can share their noise, and a pair can have an error of its own. So the error of a mean is the
    largest that the scatter gives: between twins, between blocks of 20 s, or between pairs. Twins that agree to the
    last digit still have their rounding, which a block may share.
    """
    total = {name: sums[name].to_numpy(float) for name in SUMS}
    n_records, mean_db = total["n_records"], total["sum_db"] / total["n_records"]

    def variance(n_clusters: Floats, squares: Floats, products: Floats, weights: Floats) -> Floats:
        """The variance of the mean, from the scatter between clusters of twins. 0 where there is only one."""
        scatter = (squares - 2 * mean_db * products + mean_db**2 * weights).clip(0) / n_records**2
        return np.where(n_clusters > 1, scatter * n_clusters / (n_clusters - 1).clip(1), 0)

    variances = [variance(n_records, total["record_squares"], total["sum_db"], n_records)]
    variances.append(ROUNDING_DB**2 / total["n_blocks"])
    for kind in ("block", "pair"):
        parts = (total[f"{kind}_{part}"] for part in ("squares", "products", "weights"))
        variances.append(variance(total[f"n_{kind}s"], *parts))
    return sums.astype({"n_records": int, "n_pairs": int}).assign(
        **place_columns(sums["place"].to_numpy(np.intp)),
        delta_sigma0_db=mean_db,
        error_db=np.where(total["n_blocks"] > 1, np.sqrt(np.max(variances, axis=0)), np.nan),
    )


def _revised_cycles(results: Results) -> pd.DataFrame:
    """The KEYS of the sums that have a Level-2 product whose own offset was overruled or withdrawn by its Level 1.

    A compare job knows only a product's own offset, and one pair cannot be taken out of a sum again.
    """
    of_ocean, columns = pc.field("variable").isin(list(OCEAN_SIGMA0.values())), ["product", "variable", "offset_db"]
    own, final = (results.frame(name, columns, of_ocean) for name in ("level2_own_offsets", "level2_offsets"))
    both = own.dropna().merge(final, on=["product", "variable"], suffixes=("", "_final"))
    revised = both["product"][~((both["offset_db"] - both["offset_db_final"]).abs() <= SAME_OFFSET_DB)]
    if revised.empty:
        return pd.DataFrame()
    pairs = results.frame("level2_pairs", ["reference", "candidate", "variable", *KEYS], of_ocean)
    return pairs.loc[is_in(pairs["reference"], revised) | is_in(pairs["candidate"], revised), list(KEYS)]
