"""Pool the pairs' differences in power and sigma0, and find those that only many pairs together can show."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sral_batch.compare.power import LEAST_SCATTER_DB, as_normal
from sral_batch.compare.record_differences import STEP_DB
from sral_batch.compare.streams import of_streams
from sral_batch.physics.arrays import Floats, Indices, Mask
from sral_batch.tables.rows.compare import COMPARISON, MIXED_SURFACES, POWER, SIGMA0, PowerDeltas

QUANTITIES = {"delta_power_db": "delta_power_error_db", "delta_sigma0_db": "delta_sigma0_error_db"}
"""Each mean, with its error."""
FEWEST_PAIRS = 5
"""From this many pairs on, an error is at least what their scatter gives."""
SIGMAS = 5.0
"""A pooled difference must be this many errors from 0."""
MARGINS = ((("cycle",), 3.0), ((), 0.0))
"""The keys within a comparison and mode by which pairs are pooled in turn, and the errors by which each mean must pass
the limit. Of a hundred cycles that are just under it, noise would carry one over."""


def pooled_power(pairs: pd.DataFrame, keys: Sequence[str], error_of: dict[str, str] = QUANTITIES) -> pd.DataFrame:
    """The PowerDeltas of each group of pairs, over its sampled twins: those of the open ocean, if it has any.

    `error_of` names the columns to average, each with that of its error. Groups keep the order in which they came.
    """
    rows = _counting(pairs, keys)
    group = rows.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy().astype(np.intp)
    n_power = rows["n_power"].to_numpy(float)
    totals = np.bincount(group, n_power)
    share = n_power / totals[group]
    figures: dict[str, Any] = {"n_power": totals.astype(int)}
    for mean, error in error_of.items():
        means, errors = rows[mean].to_numpy(float), rows[error].to_numpy(float)
        figures[mean], figures[error] = _mean_and_error(group, share, means, errors)
    _, firsts = np.unique(group, return_index=True)
    return rows[[*keys, "power_over_ocean"]].take(firsts).assign(**figures)


def _mean_and_error(group: Indices, share: Floats, means: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Each group's weighted mean and its standard error, from each pair's group, weight, mean and error."""

    def total(values: Floats | Mask) -> Floats:
        return np.bincount(group, np.where(np.isnan(values), 0, values)).astype(np.float64)

    n_pairs, pooled = np.bincount(group), total(share * means)
    within = total((share * errors) ** 2)
    between = total((share * (means - pooled[group])) ** 2)
    between *= n_pairs / np.where(n_pairs > 1, n_pairs - 1, np.nan)
    # A pair with one sampled twin has no error of its own.
    needs_between = (n_pairs >= FEWEST_PAIRS) | (total(np.isnan(errors)) > 0)
    return pooled, np.sqrt(np.maximum(within, np.where(needs_between, between, 0)))


def _counting(pairs: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """The pairs that count in their group's means."""
    has_power = pairs["n_power"].to_numpy(int, na_value=0) > 0
    over_ocean = has_power & pairs["power_over_ocean"].to_numpy(bool, na_value=False)
    group = pairs.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
    group_has_ocean = np.isin(group, group[over_ocean])
    counts: Mask = has_power & (over_ocean | ~group_has_ocean)
    return pairs[counts]


def with_power(pooled: pd.DataFrame, pairs: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """Add the PowerDeltas to rows that pool these pairs by these keys. They are null where no power was compared."""
    return pooled.merge(pooled_power(pairs, keys)[[*keys, *PowerDeltas.__annotations__]], how="left", on=list(keys))


def shared_differences(pairs: pd.DataFrame, differences: pd.DataFrame, limit_db: float) -> pd.DataFrame:
    """Rows of differences for the pairs that are not surely past the limit one by one, but are so together.

    That is in their power, or else, if they differ in no term, in what remains of sigma0 beyond the constants.
    """
    pairs = pairs[(pairs["n_power"].fillna(0) > 0) & ~of_streams(pairs)]
    untold = _without(pairs, differences[differences["term"] == POWER])
    power = _past_limit_together(untold, "delta_power_db", "delta_power_error_db", limit_db)
    untold = _without(_without(pairs, differences), power)
    sigma0 = _past_limit_together(untold, "delta_remaining_db", "delta_remaining_error_db", limit_db + STEP_DB)
    return pd.concat([power.assign(term=POWER), sigma0.assign(term=SIGMA0)], ignore_index=True)[differences.columns]


def _without(pairs: pd.DataFrame, told: pd.DataFrame) -> pd.DataFrame:
    """The rows of pairs whose products and mode are in no row of `told`."""
    own, others = (pd.MultiIndex.from_frame(each[["reference", "candidate", "mode"]]) for each in (pairs, told))
    return pairs[~own.isin(others)]


def _past_limit_together(pairs: pd.DataFrame, mean: str, error: str, limit_db: float) -> pd.DataFrame:
    """The pairs of each group whose column `mean` is surely past the limit, as differences of the group's size."""
    found = []
    for within, margin in MARGINS:
        groups = [*COMPARISON, "mode", *within]
        pooled = pooled_power(pairs, groups, {mean: error})
        size_db, n_twins = pooled[mean].abs(), pooled["n_power"].astype(float)
        error_db = pooled[error].clip(lower=LEAST_SCATTER_DB / np.sqrt(n_twins))
        is_sure = as_normal(size_db / error_db, (n_twins - 1).clip(lower=1)) > SIGMAS
        off = pooled[is_sure & (size_db > limit_db + margin * error_db)]
        sizes = off[groups].assign(size_db=off[mean])
        found.append(_counting(pairs, groups).merge(sizes, on=groups))
        pairs = pairs[pairs.merge(sizes, how="left", on=groups)["size_db"].isna().to_numpy()]
    rows = pd.concat(found, ignore_index=True)
    return rows.assign(
        surface=np.where(rows["power_over_ocean"].astype(bool), "ocean", MIXED_SURFACES),
        n_records=rows["n_power"],
        mean_db=rows["size_db"],
        largest_db=rows[mean],
        n_intervals=1,
    )
