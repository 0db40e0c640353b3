"""The steps in each time series, and the ageing that sig0_cal shows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sral_batch.conclusions.results import Results
from sral_batch.conclusions.series import chains
from sral_batch.conclusions.series.chains import header_changes, seconds, time_series
from sral_batch.conclusions.series.fit import Fit, fit_series
from sral_batch.conclusions.series.screening import Step
from sral_batch.tables.rows.series import ChangeRow, DriftRow, SeriesKeys

COLUMNS = (*chains.COLUMNS, "n_compared", "cycle", "fixed_residual_db", "sig0_cal_mean_db")
DOUBT_ERRORS = 3


def conclude(results: Results) -> None:
    least_db = results.config.min_step_db
    changes: list[ChangeRow] = []
    products = results.frame("products", COLUMNS)
    for keys, series in time_series(products[products["n_compared"] > 0]):
        rows = series[np.isfinite(series["fixed_residual_db"])]
        values = rows["fixed_residual_db"].to_numpy(np.float64)
        if len(values) and np.ptp(values) >= least_db / 2:
            fit = fit_series(seconds(rows["start"]), values, least_db, ages=False)
            changes += _changes(keys, rows, "residual", fit.steps)
        if len(rows := series[np.isfinite(series["sig0_cal_mean_db"])]):
            values = rows["sig0_cal_mean_db"].to_numpy(np.float64)
            fit = fit_series(seconds(rows["start"]), values, least_db, switches=_switches(rows))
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


def _drift(keys: SeriesKeys, rows: pd.DataFrame, fit: Fit) -> DriftRow:
    slope, error = fit.mean_slope() or (None, None)
    anywhere_db, typical_db = fit.sight or (None, None)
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


def _points(rows: pd.DataFrame, fit: Fit) -> pd.DataFrame:
    left_out = np.ones(len(rows), bool)
    left_out[fit.kept] = False
    points = rows[["product", "cycle"]].assign(time=rows["start"], sig0_cal_db=rows["sig0_cal_mean_db"])
    return points.assign(fit_db=fit.values_db(), left_out=left_out)


def _trend(points: pd.DataFrame, fit: Fit) -> pd.DataFrame:
    good = ~points["left_out"]
    # A cycle of nothing but bad products keeps its row, and the fit stands in for them.
    used = points[good | ~good.groupby(points["cycle"], dropna=False).transform("any")]
    used = used.assign(
        n_products=~used["left_out"], sig0_cal_db=used["sig0_cal_db"].mask(used["left_out"], used["fit_db"])
    )
    cycles = used.groupby("cycle", dropna=False).agg(
        {"time": "mean", "sig0_cal_db": "mean", "fit_db": "mean", "n_products": "sum"}
    )
    slope, error = fit.slopes(seconds(cycles["time"])) or (np.nan, np.nan)
    trend = cycles.reset_index().assign(drift_db_per_year=slope, drift_error_db_per_year=error)
    return trend.assign(time=trend["time"].dt.round("s")).sort_values("time")
