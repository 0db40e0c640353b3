"""Find the strays: single products whose sig0_cal lies far off their series."""

from datetime import timedelta

import numpy as np
import pandas as pd

from sral_batch.results import Results
from sral_batch.trends.series import HEADER_FIELDS
from sral_batch.trends.tables import SERIES

NEAR = pd.Timedelta(days=35)
"""A product further from all fitted ones is held to its series' worst detection limit, not to the typical one."""
STRAY_FACTOR = 2
"""An outlier is a stray from this many times the detection limit: one product is noisier than a mean."""
SAME_SWITCH = timedelta(days=3)
"""For how long around a switch of processor its old and new products mingle, since some are made late or again."""


def strays(results: Results) -> pd.DataFrame:
    """The rows of trend_points that were left out of the fit and lie far from it.

    Added columns: `off_db`, the distance from the fit, and `is_first` and `is_newest`, whether it ends its series. With
    no stray, there may be only `product` and `off_db`.
    """
    rows = _far_from_fit(results)
    return rows if rows.empty else rows[~rows["product"].isin(_across_a_switch(rows, results))]


def _far_from_fit(results: Results) -> pd.DataFrame:
    """The `strays`, with the products that only lie on the other side of a switch of processor."""
    drift = results.frame("drift", [*SERIES, "n_left_out", "smallest_step_db", "typical_step_db"])
    if not drift["n_left_out"].any():
        return pd.DataFrame({"product": pd.array([], "str"), "off_db": []})
    points = results.frame("trend_points").sort_values("time", kind="stable")
    left_out = points["left_out"].astype(bool)
    series = points.assign(fitted=points["time"].mask(left_out)).groupby(SERIES)
    before, after = series["fitted"].ffill(), series["fitted"].bfill()
    rows = points.assign(
        off_db=points["sig0_cal_db"] - points["fit_db"],
        is_first=series.cumcount() == 0,
        is_newest=series.cumcount(ascending=False) == 0,
        near=(points["time"] - before <= NEAR) | (after - points["time"] <= NEAR),
    )[left_out].merge(drift, on=SERIES)
    least_db = results.config.min_step_db
    limit_db = rows["typical_step_db"].where(rows["near"], rows["smallest_step_db"]).fillna(least_db)
    return rows[rows["off_db"].abs() >= STRAY_FACTOR * limit_db.clip(lower=least_db)]


def _across_a_switch(rows: pd.DataFrame, results: Results) -> "pd.Series[str]":
    """Those of some far products that have the header and the value of the other side of a step nearby."""
    steps = results.frame("changes").query("quantity == 'sig0_cal' and header_changes != ''")
    pairs = rows.merge(steps, on=SERIES, suffixes=("", "_step"))
    pairs = pairs[(pairs["time"] - pairs["time_step"]).abs() <= SAME_SWITCH]
    pairs = pairs.assign(early=pairs["time"] < pairs["time_step"])
    expected_db = pairs["step_db"].where(pairs["early"], -pairs["step_db"])
    pairs = pairs[(pairs["off_db"] - expected_db).abs() <= results.config.min_step_db]
    if pairs.empty:
        return pairs["product"]
    fields = [field for field in HEADER_FIELDS if field != "fitted_calibration"]
    headers = results.frame("products", ["product", *fields]).drop_duplicates("product").set_index("product")
    columns = ("product", "product_before", "product_after")
    own, before, after = (headers.loc[pairs[column]].fillna("").to_numpy() for column in columns)
    like = np.where(pairs[["early"]], after, before)
    # A late product may have met a second switch too, so only the fields that changed at this one count.
    products: pd.Series[str] = pairs["product"][((own == like) | (before == after)).all(axis=1)]
    return products
