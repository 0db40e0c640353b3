"""The tables that sum up the compare jobs' rows: pair_cycles, pair_medians, and the differences that count."""

import pandas as pd

from sral_batch.compare.pooled_power import shared_differences, with_power
from sral_batch.compare.record_differences import TRACE_KEYS, trace_rank
from sral_batch.compare.streams import without_window_effects
from sral_batch.results import Results
from sral_batch.tables.frames import pool, records_of
from sral_batch.tables.rows.compare import COMPARISON, DELTA_PARTS, PAIR_CYCLE_KEYS, MedianKeys


def add_pair_tables(results: Results) -> None:
    """Add pair_cycles and pair_medians, and reduce differences and difference_traces to what is published."""
    if (pairs := results.frame("pairs")).empty:
        return
    if len(matched := pairs[pairs["n_matched"] > 0]):
        results.add("pair_cycles", _pair_cycles(matched))
        results.add("pair_medians", _pair_medians(matched[~matched["seam"].astype(bool)]))
    reduce_differences(results, pairs)


def reduce_differences(results: Results, pairs: pd.DataFrame) -> None:
    """Reduce differences and difference_traces to what is published, with the power that only many pairs show."""
    differences = results.frame("differences")
    if pairs["n_power"].any():
        expected_db = pairs["mode"].map(results.config.expect_power_db).astype(float).fillna(0.0)
        judged = pairs.assign(**{mean: pairs[mean] - expected_db for mean in ("delta_power_db", "delta_remaining_db")})
        shared = shared_differences(judged, differences, results.config.max_delta_db)
        differences = pd.concat([differences, shared], ignore_index=True) if len(shared) else differences
    if differences.empty:
        return
    differences = without_window_effects(_without_repeats_in_seams(differences), results)
    results.add("differences", differences)
    keys = [*TRACE_KEYS, "reference", "candidate", "mode"]
    traces = results.frame("difference_traces").merge(differences[keys].drop_duplicates())
    firsts = traces.drop_duplicates(keys)
    ranked = pd.DataFrame(sorted(records_of(firsts), key=trace_rank), columns=keys).astype(firsts.dtypes[keys])
    results.add("difference_traces", ranked.drop_duplicates(list(TRACE_KEYS))[keys].merge(traces))


def pooled_deltas(pairs: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The mean difference and its parts over all twins, by key."""
    return pool(pairs, keys, "n_matched", "delta_mean_db", "delta_std_db", DELTA_PARTS)


def _pair_cycles(pairs: pd.DataFrame) -> pd.DataFrame:
    keys = list(PAIR_CYCLE_KEYS)
    extents = pairs.groupby(keys, dropna=False).agg(
        start=("start", "min"), stop=("stop", "max"), n_pairs=("start", "size")
    )
    return with_power(pooled_deltas(pairs, keys).merge(extents.reset_index(), on=keys), pairs, keys)


def _pair_medians(pairs: pd.DataFrame) -> pd.DataFrame:
    """The middle pair of each group, the lower of two: an average of them might describe no product."""
    ordered = pairs.sort_values(["delta_mean_db", "candidate", "reference"])
    deltas = ordered.groupby(list(MedianKeys.__annotations__))["delta_mean_db"]
    n_pairs = deltas.transform("size")
    quartiles = {  # Taken inwards, so that one faulty pair in three moves neither.
        "delta_q25_db": deltas.transform("quantile", 0.25, interpolation="higher").clip(upper=ordered["delta_mean_db"]),
        "delta_q75_db": deltas.transform("quantile", 0.75, interpolation="lower"),
    }
    rows = ordered.assign(n_pairs=n_pairs, delta_median_db=ordered["delta_mean_db"], **quartiles)
    return rows[deltas.cumcount() == (n_pairs - 1) // 2].sort_values(list(MedianKeys.__annotations__))


def _without_repeats_in_seams(differences: pd.DataFrame) -> pd.DataFrame:
    """Drop a seam's rows if either of its products differs from its own twin in that term, which says it already."""
    is_seam = differences["seam"].astype(bool)
    keep = pd.Series(True, differences.index)
    for role in ("reference", "candidate"):
        keys = pd.MultiIndex.from_frame(differences[[*COMPARISON, role, "term"]])
        keep &= ~(is_seam & keys.isin(keys[~is_seam]))
    return differences[keep]
