"""Rows of radar cross sections."""

from datetime import datetime
from typing import Annotated, TypedDict

from sral_batch.tables.columns import count, db, table, time


class _Over(TypedDict):
    site: str | None
    product: str
    satellite: str


class _Power(TypedDict, total=False):
    pu_db: float
    scale_rcs_dbsqm: float
    rcs_dbsqm: float
    max_rcs_dbsqm: float
    atmosphere_db: float
    rcs_calibration: str


class _Burst(TypedDict):
    record: int
    time: datetime | None
    lat: float
    lon: float


class BurstRow(_Over, _Burst, _Power):
    """A row per burst of an L1A product."""


class _Pass(TypedDict):
    time: Annotated[datetime | None, time("Time of the first burst")]
    n_bursts: Annotated[int, count("Bursts with a cross section")]


class SitePassRow(_Over, _Pass, _Power, total=False):
    """A row per L1A pass over a site, with means of the bursts' dB values."""

    rcs_std_db: Annotated[float, db("Standard deviation of the cross section over bursts")]


TABLES = {"rcs": table(BurstRow, "rcs"), "rcs_passes": table(SitePassRow, "rcs")}
