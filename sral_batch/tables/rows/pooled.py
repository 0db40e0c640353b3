"""The rows of the tables that pool the records of many products, which the report draws."""

from datetime import datetime
from typing import Annotated, TypedDict

from sral_batch.tables.columns import Column, count, db, text

QUANTILES = {
    "residual_p01_db": 0.01,
    "residual_p05_db": 0.05,
    "residual_p25_db": 0.25,
    "residual_median_db": 0.5,
    "residual_p75_db": 0.75,
    "residual_p95_db": 0.95,
    "residual_p99_db": 0.99,
}


def _quantile(share: float) -> Column:
    return db(f"Quantile {share:g} of the residual, from the histogram")


def _with(verdict: str) -> Column:
    return count(f"Products with the verdict {verdict}")


class CycleKeys(TypedDict):
    """The columns by which products are pooled into cycles."""

    satellite: str
    product_type: str
    line: str | None
    collection: str | None
    platform: str | None
    timeliness: str | None
    calibration: str | None
    cycle: int | None
    mode: str | None


CYCLE_KEYS = tuple(CycleKeys.__annotations__)


class CycleRow(CycleKeys):
    """A row per processing, calibration, cycle and mode, pooled over records."""

    start: datetime
    stop: datetime
    n_products: int
    n_records: int
    n_compared: int
    n_outliers: int
    n_over_note_limit: int
    residual_mean_db: float
    residual_std_db: float
    residual_min_db: float
    residual_max_db: float
    sig0_cal_mean_db: float | None
    residual_p01_db: Annotated[float, _quantile(0.01)]
    residual_p05_db: Annotated[float, _quantile(0.05)]
    residual_p25_db: Annotated[float, _quantile(0.25)]
    residual_median_db: Annotated[float, _quantile(0.5)]
    residual_p75_db: Annotated[float, _quantile(0.75)]
    residual_p95_db: Annotated[float, _quantile(0.95)]
    residual_p99_db: Annotated[float, _quantile(0.99)]
    n_products_consistent: Annotated[int, _with("consistent")]
    n_products_not_auditable: Annotated[int, _with("not_auditable")]
    n_products_outliers: Annotated[int, _with("outliers")]
    n_products_other_calibration: Annotated[int, _with("other_calibration")]
    n_products_unexplained: Annotated[int, _with("unexplained")]
    n_products_unreadable: Annotated[int, _with("unreadable")]
    n_products_unfetched: Annotated[int, _with("unfetched")]


class HistogramRow(CycleKeys):
    """The histogram of the residual for each row of the table cycles: a row per bin that is not empty."""

    residual_db: Annotated[float, db("Centre of the bin: 0.0001 dB wide up to 1 dB, 0.001 dB up to 32 dB, then 1 dB")]
    n_records: int


class ProfileRow(CycleKeys):
    """Each row of the table cycles, split by 2-degree band of latitude and by surface type."""

    lat: float
    surface: Annotated[str, text("ocean, enclosed_sea_or_lake, continental_ice, land or unknown")]
    n_within: Annotated[int, count("Records within the tolerance; the mean and standard deviation are over these")]
    residual_mean_db: float
    residual_std_db: float
    n_outliers: int


class CellRow(TypedDict):
    """A row per satellite, level and 2-degree cell of the map."""

    satellite: str
    lat: float
    lon: Annotated[float, Column("real", "degrees_east", "Longitude of the cell's centre, -180 to 180")]
    n_products: Annotated[int, count("Products that cross the cell, judged from 200 points of each track")]
    n_outliers: int
    processing_level: Annotated[int, count("1 or 2")]


class PassRow(TypedDict):
    """The residual along the pass of a few example products: a row per group of consecutive records."""

    role: Annotated[
        str, text("Why it is an example: typical (the longest consistent product), or the worst with some verdict")
    ]
    score: Annotated[
        float,
        Column("real", "1", "What it was chosen by: its number of records if typical, else its largest residual in dB"),
    ]
    product: str
    mode: str
    verdict: str
    record: int
    lat: float
    residual_min_db: float
    residual_max_db: float
    processing_level: Annotated[int, count("1 or 2; each has its own examples")]
