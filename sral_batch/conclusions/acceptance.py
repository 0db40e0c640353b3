"""What follows from the pairs: their pool by cycle, the gaps, and the verdict on each reprocessing."""

import pandas as pd

from sral_batch.conclusions.results import Results
from sral_batch.migration.coverage import coverage_rows
from sral_batch.migration.sides import choose_sides
from sral_batch.tables.frames import pool
from sral_batch.tables.rows.migration import DELTA_PARTS, PAIR_CYCLE_KEYS


def conclude(results: Results) -> None:
    results.add("pair_cycles", _pair_cycles(results.frame("pairs")))
    products = results.frame("products", ["product", "mode"])
    unreadable = set(products["product"][products["mode"].isna()])
    for sides in choose_sides(results.selected, results.config):
        results.add("coverage", coverage_rows(sides, unreadable, results.config.min_gap_s))


def _pair_cycles(pairs: pd.DataFrame) -> pd.DataFrame:
    keys = list(PAIR_CYCLE_KEYS)
    matched = pairs[pairs["n_matched"] > 0]
    extent = matched.groupby(keys, dropna=False).agg(
        start=("start", "min"), stop=("stop", "max"), n_pairs=("start", "size")
    )
    return pool(matched, keys, "n_matched", "delta_mean_db", "delta_std_db", DELTA_PARTS).merge(
        extent.reset_index(), on=keys
    )
