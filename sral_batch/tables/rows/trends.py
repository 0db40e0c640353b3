"""The rows of the tables about time series."""

from datetime import datetime
from typing import Annotated, TypedDict

from sral_batch.tables.columns import Column, count, db, flag, text, time


class SeriesKeys(TypedDict):
    """The columns that identify a time series."""

    satellite: str
    product_type: str
    series: str
    mode: str


class ChangeRow(SeriesKeys):
    """A row per step or ramp in a time series."""

    quantity: Annotated[
        str,
        text("residual (under fixed_calibration), sig0_cal, satellite_difference, system_bias or ku_minus_c"),
    ]
    time: Annotated[datetime, time("Start of the first product after a sharp step; the time at which a ramp begins")]
    step_db: Annotated[float, db("After minus before, less the drift in between. Of a ramp, its whole size")]
    drift_doubt_db: Annotated[float, db("How much of step_db drift and noise could account for: three standard errors")]
    product_before: Annotated[
        str, text("The last product before the step, or the first of a series that begins on the ramp")
    ]
    product_after: Annotated[
        str, text("The first product after the step, or the last of a series that ends on the ramp")
    ]
    header_changes: Annotated[str, text("How those two products differ in name and header; empty if they do not")]
    duration_days: Annotated[float, Column("real", "day", "0 for a sharp step, and 10 for a ramp")]
    time_doubt_days: Annotated[
        float | None, Column("real", "day", "For a ramp: the uncertainty of its time, at three standard errors")
    ]
    share_seen: Annotated[
        float,
        Column("real", "1", "The share of a ramp that lies within the series. If under 1, step_db is extrapolated"),
    ]


def _rate(description: str) -> Column:
    return Column("real", "dB year-1", description)


class DriftRow(SeriesKeys):
    """A row per time series and mode."""

    start: datetime
    stop: datetime
    n_products: Annotated[int, count("Products in the fit")]
    drift_db_per_year: Annotated[
        float | None,
        _rate("Mean slope of the ageing of sig0_cal from start to stop; `trend` has the slope at each time"),
    ]
    drift_error_db_per_year: Annotated[float | None, _rate("Its standard error, and no less than rounding allows")]
    smallest_step_db: Annotated[
        float | None,
        db("The smallest sharp step of sig0_cal that would be found wherever it lay; null if none would"),
    ]
    typical_step_db: Annotated[
        float | None, db("The same at the series' median place, away from long gaps and the ends")
    ]
    typical_ramp_db: Annotated[float | None, db("The same for a ramp; null if the series is too short to hold one")]
    n_left_out: Annotated[int, count("Single outlying products, which the fit leaves out")]


class TrendRow(SeriesKeys):
    """A row per time series, mode and cycle."""

    cycle: int | None
    time: Annotated[datetime, time("Mean start of the cycle's products")]
    n_products: Annotated[int, count("Products in the fit")]
    sig0_cal_db: Annotated[float, db("Mean sig0_cal of those products; fit_db if there is none")]
    fit_db: Annotated[float, db("Mean of the fit at those products: ageing, yearly cycle, steps and ramps")]
    drift_db_per_year: Annotated[
        float | None, _rate("Slope of the ageing at that time, without the yearly cycle and the steps")
    ]
    drift_error_db_per_year: Annotated[float | None, _rate("Its standard error, allowing for correlated noise")]


class TrendPointRow(SeriesKeys):
    """A row per product and mode of a time series."""

    product: str
    time: Annotated[datetime, time("Start of sensing")]
    sig0_cal_db: Annotated[float, db("Mean sig0_cal over the compared records")]
    fit_db: Annotated[float, db("The fit there: ageing, yearly cycle, steps and ramps")]
    left_out: Annotated[bool, flag("It is an outlier, and is not in the fit")]
