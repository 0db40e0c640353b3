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
    """A row per step in a time series."""

    quantity: Annotated[str, text("residual (under fixed_calibration), sig0_cal, or a Level-2 system_bias")]
    time: Annotated[datetime, time("Start of the first product after the step")]
    step_db: Annotated[float, db("After minus before, less the drift in between")]
    drift_doubt_db: Annotated[float, db("How much of it drift and noise could account for: three standard errors")]
    product_before: Annotated[str, text("The last product before the step")]
    product_after: Annotated[str, text("The first product after the step")]
    header_changes: Annotated[str, text("What differs between the two in name and header; empty if nothing does")]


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
        float | None, db("The smallest step of sig0_cal that could have been seen anywhere in it; null if none could")
    ]
    typical_step_db: Annotated[float | None, db("The same at its median place, away from long gaps and the ends")]
    n_left_out: Annotated[int, count("Single outlying products, which the fit leaves out")]


class TrendRow(SeriesKeys):
    """A row per time series, mode and cycle."""

    cycle: int | None
    time: Annotated[datetime, time("Mean start of the cycle's products")]
    n_products: Annotated[int, count("Products in the fit")]
    sig0_cal_db: Annotated[float, db("Mean sig0_cal of those products; fit_db if there is none")]
    fit_db: Annotated[float, db("Mean of the fit at them: ageing, yearly cycle and steps")]
    drift_db_per_year: Annotated[
        float | None, _rate("Slope of the ageing at that time, without the yearly cycle and the steps")
    ]
    drift_error_db_per_year: Annotated[float | None, _rate("Its standard error, allowing for correlated noise")]


class TrendPointRow(SeriesKeys):
    """A row per product and mode of a time series."""

    product: str
    time: Annotated[datetime, time("Start of sensing")]
    sig0_cal_db: Annotated[float, db("Mean sig0_cal over the compared records")]
    fit_db: Annotated[float, db("The fit there: ageing, yearly cycle and steps")]
    left_out: Annotated[bool, flag("It is an outlier, and is not in the fit")]
