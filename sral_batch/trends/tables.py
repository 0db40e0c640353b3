"""The tables changes, drift, trend and trend_points: the steps in each time series, and the ageing of sig0_cal."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sral_batch.physics.arrays import Floats
from sral_batch.results import Results
from sral_batch.tables.frames import unix_seconds
from sral_batch.tables.rows.trends import ChangeRow, DriftRow, SeriesKeys
from sral_batch.trends.changepoints import SeriesFit, fit_series
from sral_batch.trends.screening import DAY, RAMP_DAYS, Step
from sral_batch.trends.series import SERIES_COLUMNS, header_changes, time_series

COLUMNS = (*SERIES_COLUMNS, "n_compared", "cycle", "fixed_residual_db", "sig0_cal_mean_db")
DOUBT_SIGMAS = 3
"""The standard errors of a step that make its drift_doubt_db."""
SERIES = ["satellite", "product_type", "series", "mode"]


def add_trends(results: Results, by_cycle: bool = True) -> None:
    """Fit the residual and sig0_cal of every time series, and add the four tables to the results.

    Without `by_cycle` the table trend is left out, from which no finding follows.
    """
    least_db = results.config.min_step_db
    changes: list[ChangeRow] = []
    products = results.frame("products", COLUMNS)
    for keys, series in time_series(products[products["n_compared"] > 0]):
        rows = _with_finite(series, "fixed_residual_db")
        values = rows["fixed_residual_db"].to_numpy(np.float64)
        if len(values) and np.ptp(values) >= least_db / 2:
            fit = fit_series(unix_seconds(rows["start"]), values, least_db, ages=False)
            changes += _changes(keys, rows, "residual", fit.steps)
        if len(rows := _with_finite(series, "sig0_cal_mean_db")):
            values = rows["sig0_cal_mean_db"].to_numpy(np.float64)
            fit = fit_series(unix_seconds(rows["start"]), values, least_db, switches=_switches(rows))
            changes += _changes(keys, rows, "sig0_cal", fit.steps)
            points = _points(keys, rows, fit)
            results.add("drift", [_drift(keys, rows, fit)])
            if by_cycle:
                results.add("trend", _trend(keys, points, fit))
            results.add("trend_points", points)
    results.add("changes", sorted(changes, key=lambda row: (row["satellite"], row["time"])))


def _with_finite(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    is_finite = np.isfinite(rows[column].to_numpy(np.float64))
    return rows if is_finite.all() else rows[is_finite]


def _switches(rows: pd.DataFrame) -> list[int]:
    """Positions of the first product of each processor and characterisation file after the first."""
    fields = ["collection", "platform", "processing_baseline", "ipf_version", "characterisation"]
    return [int(at) for at in np.flatnonzero(~rows.duplicated(fields))[1:]]


def _changes(keys: SeriesKeys, rows: pd.DataFrame, quantity: str, steps: list[Step]) -> Iterator[ChangeRow]:
    """A row of the changes table for each step or ramp in a series of products."""
    ends = rows.iloc[[at for step in steps for at in (step.before, step.after)]].to_dict("records") if steps else []
    for step, old, new in zip(steps, ends[::2], ends[1::2], strict=True):
        ramp = step.ramp
        yield ChangeRow(
            **keys,
            quantity=quantity,
            time=(rows["start"].iloc[0] + pd.Timedelta(days=ramp.start / DAY)).round("s") if ramp else new["start"],
            step_db=step.size_db,
            drift_doubt_db=DOUBT_SIGMAS * step.error_db,
            product_before=old["product"],
            product_after=new["product"],
            header_changes=header_changes(old, new),
            duration_days=RAMP_DAYS if ramp else 0.0,
            time_doubt_days=ramp.doubt / DAY if ramp else None,
            share_seen=ramp.share if ramp else 1.0,
        )


def _drift(keys: SeriesKeys, rows: pd.DataFrame, fit: SeriesFit) -> DriftRow:
    """A series' row of the drift table."""
    slope, error = fit.mean_slope() or (None, None)
    anywhere_db, typical_db, ramp_db = fit.detection_limit or (None, None, None)
    return DriftRow(
        **keys,
        start=rows["start"].min(),
        stop=rows["stop"].max(),
        n_products=len(fit.kept),
        drift_db_per_year=slope,
        drift_error_db_per_year=error,
        smallest_step_db=anywhere_db,
        typical_step_db=typical_db,
        typical_ramp_db=ramp_db,
        n_left_out=len(rows) - len(fit.kept),
    )


def _points(keys: SeriesKeys, rows: pd.DataFrame, fit: SeriesFit) -> pa.Table:
    """A series' rows of trend_points."""
    left_out = np.ones(len(rows), bool)
    left_out[fit.kept] = False
    copied = {"product": "product", "cycle": "cycle", "time": "start", "sig0_cal_db": "sig0_cal_mean_db"}
    return pa.table(
        {key: pa.repeat(value, len(rows)) for key, value in keys.items()}
        | {key: pa.array(rows[column]) for key, column in copied.items()}
        | {"fit_db": pa.array(fit.values_db(), from_pandas=True), "left_out": left_out}
    )


def _trend(keys: SeriesKeys, points: pa.Table, fit: SeriesFit) -> list[dict[str, Any]]:
    """A series' rows of the trend table: its points averaged by cycle, and the slope there."""
    cycles = pc.unique(points["cycle"]).sort()
    cycle, is_good = pc.index_in(points["cycle"], cycles).to_numpy(), ~points["left_out"].to_numpy()
    n_good = np.bincount(cycle, is_good)
    # A cycle of nothing but bad products keeps its row, and the fit stands in for them.
    is_used = is_good | (n_good == 0)[cycle]

    def mean(values: Floats) -> Floats:
        return np.bincount(cycle[is_used], values[is_used]) / np.bincount(cycle[is_used])

    fit_db, time_s = points["fit_db"].to_numpy(), mean(points["time"].cast(pa.int64()).to_numpy() / 1e6)
    slope, error = fit.slopes(time_s) or np.full((2, len(time_s)), np.nan)
    figures = {
        "sig0_cal_db": mean(np.where(is_good, points["sig0_cal_db"].to_numpy(), fit_db)),
        "fit_db": mean(fit_db),
        "n_products": n_good.astype(int),
        "drift_db_per_year": slope,
        "drift_error_db_per_year": error,
    }
    numbers = cycles.to_pylist()
    return [
        {**keys, "cycle": numbers[at], "time": datetime.fromtimestamp(round(time_s[at]), UTC)}
        | {key: values[at] for key, values in figures.items()}
        for at in np.argsort(time_s, kind="stable")
    ]
