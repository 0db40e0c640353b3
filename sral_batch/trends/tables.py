"""The steps in each time series, and the ageing that sig0_cal shows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sral_batch.results import Results
from sral_batch.tables.frames import is_in, records_of, unix_seconds
from sral_batch.tables.rows.trends import ChangeRow, DriftRow, SeriesKeys
from sral_batch.trends.changepoints import SeriesFit, fit_series
from sral_batch.trends.screening import Step
from sral_batch.trends.series import SERIES_COLUMNS, header_changes, time_series

COLUMNS = (*SERIES_COLUMNS, "n_compared", "cycle", "fixed_residual_db", "sig0_cal_mean_db")
DOUBT_ERRORS = 3


def add_trends(results: Results) -> None:
    least_db = results.config.min_step_db
    changes: list[ChangeRow] = []
    products = results.frame("products", COLUMNS)
    for keys, series in time_series(products[products["n_compared"] > 0]):
        rows = series[np.isfinite(series["fixed_residual_db"])]
        values = rows["fixed_residual_db"].to_numpy(np.float64)
        if len(values) and np.ptp(values) >= least_db / 2:
            fit = fit_series(unix_seconds(rows["start"]), values, least_db, ages=False)
            changes += _changes(keys, rows, "residual", fit.steps)
        if len(rows := series[np.isfinite(series["sig0_cal_mean_db"])]):
            values = rows["sig0_cal_mean_db"].to_numpy(np.float64)
            fit = fit_series(unix_seconds(rows["start"]), values, least_db, switches=_switches(rows))
            changes += _changes(keys, rows, "sig0_cal", fit.steps)
            points = _points(rows, fit)
            results.add("drift", [_drift(keys, rows, fit)])
            results.add("trend", _trend(points, fit).assign(**keys))
            results.add("trend_points", points.assign(**keys))
    results.add("changes", sorted(changes, key=lambda row: (row["satellite"], row["time"])))


def _switches(rows: pd.DataFrame) -> list[int]:
    """Where each processor and characterisation file begins."""
    fields = ["collection", "platform", "processing_baseline", "ipf_version", "characterisation"]
    return [int(at) for at in np.flatnonzero(~rows.duplicated(fields))[1:]]


def _changes(keys: SeriesKeys, rows: pd.DataFrame, quantity: str, steps: list[Step]) -> Iterator[ChangeRow]:
    ends = rows.iloc[[at for step in steps for at in (step.before, step.after)]].to_dict("records") if steps else []
    for step, old, new in zip(steps, ends[::2], ends[1::2], strict=True):
        yield ChangeRow(
            **keys,
            quantity=quantity,
            time=new["start"],
            step_db=step.size_db,
            drift_doubt_db=DOUBT_ERRORS * step.error_db,
            product_before=old["product"],
            product_after=new["product"],
            header_changes=header_changes(old, new),
        )


def _drift(keys: SeriesKeys, rows: pd.DataFrame, fit: SeriesFit) -> DriftRow:
    slope, error = fit.mean_slope() or (None, None)
    anywhere_db, typical_db = fit.detection_limit or (None, None)
    return DriftRow(
        **keys,
        start=rows["start"].min(),
        stop=rows["stop"].max(),
        n_products=len(fit.kept),
        drift_db_per_year=slope,
        drift_error_db_per_year=error,
        smallest_step_db=anywhere_db,
        typical_step_db=typical_db,
        n_left_out=len(rows) - len(fit.kept),
    )


def _points(rows: pd.DataFrame, fit: SeriesFit) -> pd.DataFrame:
    left_out = np.ones(len(rows), bool)
    left_out[fit.kept] = False
    points = rows[["product", "cycle"]].assign(time=rows["start"], sig0_cal_db=rows["sig0_cal_mean_db"])
    return points.assign(fit_db=fit.values_db(), left_out=left_out)


def _trend(points: pd.DataFrame, fit: SeriesFit) -> pd.DataFrame:
    good = ~points["left_out"]
    # A cycle of nothing but bad products keeps its row, and the fit stands in for them.
    used = points[good | ~good.groupby(points["cycle"], dropna=False).transform("any")]
    used = used.assign(
        n_products=~used["left_out"], sig0_cal_db=used["sig0_cal_db"].mask(used["left_out"], used["fit_db"])
    )
    cycles = used.groupby("cycle", dropna=False).agg(
        {"time": "mean", "sig0_cal_db": "mean", "fit_db": "mean", "n_products": "sum"}
    )
    slope, error = fit.slopes(unix_seconds(cycles["time"])) or (np.nan, np.nan)
    trend = cycles.reset_index().assign(drift_db_per_year=slope, drift_error_db_per_year=error)
    return trend.assign(time=trend["time"].dt.round("s")).sort_values("time")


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
    products = results.frame("products", SERIES_COLUMNS)
    ends = products[is_in(products["product"], pd.concat([rows["product_before"], rows["product"]]))]
    headers = {row["product"]: row for row in ends.to_dict("records")}
    for row in records_of(rows):
        yield {key: row[key] for key in (*SERIES, "time", "product_before")} | {
            "quantity": "sig0_cal",
            "step_db": row["off_db"],
            "product_after": row["product"],
            "header_changes": header_changes(headers[row["product_before"]], headers[row["product"]]),
            "alone": True,
        }
