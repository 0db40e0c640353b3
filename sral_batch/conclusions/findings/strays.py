"""Products whose sig0_cal lies far off its series. One product is no step, but the newest may be the start of one."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from sral_batch.conclusions.findings.scope import among
from sral_batch.conclusions.results import Results
from sral_batch.conclusions.series import chains
from sral_batch.tables.frames import records_of

SERIES = ["satellite", "product_type", "series", "mode"]
FAR = 2
"""In smallest visible steps. A single product is noisier than a level."""


def strays(results: Results) -> pd.DataFrame:
    """Their rows of trend_points, with `off_db`, `is_newest`, and the last product before them that was fitted."""
    if not results.frame("drift", ["n_left_out"])["n_left_out"].any():
        return pd.DataFrame()
    points = results.frame("trend_points").sort_values("time", kind="stable")
    left_out = points["left_out"].astype(bool)
    series = points.assign(fitted=points["product"].mask(left_out)).groupby(SERIES)
    rows = points.assign(
        off_db=points["sig0_cal_db"] - points["fit_db"],
        is_newest=series.cumcount(ascending=False) == 0,
        product_before=series["fitted"].ffill(),
    )[left_out].merge(results.frame("drift", [*SERIES, "smallest_step_db"]), on=SERIES)
    least_db = results.config.min_step_db
    return rows[rows["off_db"].abs() >= FAR * rows["smallest_step_db"].fillna(least_db).clip(lower=least_db)]


def onsets(results: Results) -> Iterator[dict[str, Any]]:
    """The strays that end a series, as the rows of changes that they become if the next product stays with them."""
    rows = strays(results)
    if rows.empty or (rows := rows[rows["is_newest"] & rows["product_before"].notna()]).empty:
        return
    products = results.frame("products", chains.COLUMNS)
    ends = products[among(products["product"], pd.concat([rows["product_before"], rows["product"]]))]
    headers = {row["product"]: row for row in ends.to_dict("records")}
    for row in records_of(rows):
        yield {key: row[key] for key in (*SERIES, "time", "product_before")} | {
            "quantity": "sig0_cal",
            "step_db": row["off_db"],
            "product_after": row["product"],
            "header_changes": chains.header_changes(headers[row["product_before"]], headers[row["product"]]),
            "alone": True,
        }
