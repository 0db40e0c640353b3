"""Rows about time series."""

from datetime import datetime
from typing import Annotated, TypedDict

from sral_batch.tables.columns import Column, db, table, text, time


class SeriesKeys(TypedDict):
    satellite: str
    product_type: str
    series: str
    mode: str


class ChangeRow(SeriesKeys):
    """A row per step in a time series."""

    quantity: Annotated[str, text("residual (under fixed_calibration), sig0_cal, or a Level-2 system_bias")]
    time: Annotated[datetime, time("Start of the first product after the step")]
    step_db: Annotated[float, db("After minus before, less the drift in between")]
    drift_doubt_db: Annotated[float, db("How much of it unseen drift between the two products could account for")]
    product_before: Annotated[str, text("The last product at the old level")]
    product_after: Annotated[str, text("The first product at the new level")]
    header_changes: Annotated[str, text("What differs between the two in name and header; empty if nothing does")]


class DriftRow(SeriesKeys):
    """A row per time series and mode."""

    start: datetime
    stop: datetime
    n_products: int
    drift_db_per_year: Annotated[
        float | None, Column("real", "dB year-1", "Slope of sig0_cal, with steps and bad products taken out")
    ]
    drift_error_db_per_year: Annotated[
        float | None, Column("real", "dB year-1", "Its standard error, and no less than rounding allows")
    ]


TABLES = {"changes": table(ChangeRow), "drift": table(DriftRow)}
