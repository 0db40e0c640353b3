"""Rows that hold two processings against each other."""

from datetime import datetime
from typing import Annotated, TypedDict

from sral_batch.tables.columns import count, table, text, time

DELTA_PARTS = tuple(f"delta_{part}_db" for part in ("constants", "agc", "sig0_cal", "geometry", "unexplained"))


class PairCycleKeys(TypedDict, total=False):
    satellite: str
    product_type: str
    reference_processing: str
    candidate_processing: str
    reference_timeliness: str | None
    candidate_timeliness: str | None
    reference_calibration: str
    candidate_calibration: str
    cycle: Annotated[int | None, count("The candidate's cycle")]
    mode: str


PAIR_CYCLE_KEYS = tuple(PairCycleKeys.__annotations__)


class Deltas(TypedDict, total=False):
    n_matched: int
    delta_mean_db: float
    delta_std_db: float
    delta_constants_db: float
    delta_agc_db: float
    delta_sig0_cal_db: float
    delta_geometry_db: float
    delta_unexplained_db: float


class _Twins(TypedDict, total=False):
    reference: str
    candidate: str
    mode: str


class _Overlap(TypedDict, total=False):
    start: Annotated[datetime, time("Start of their overlap, from the names")]
    stop: Annotated[datetime, time("End of their overlap")]


class PairRow(_Twins, Deltas, _Overlap, PairCycleKeys, total=False):
    """A row per two products of one stretch of track, and mode."""

    message: str


class _Pooled(TypedDict):
    start: datetime
    stop: datetime
    n_pairs: Annotated[int, count("Pairs with matched records")]


class PairCycleRow(PairCycleKeys, _Pooled, Deltas):
    """A row per two processings, the candidate's cycle and mode, pooled over records."""


class CoverageRow(TypedDict):
    """A row per stretch that one processing has and the other lacks."""

    satellite: str
    product_type: str
    start: datetime
    stop: datetime
    duration_s: int
    missing_from: Annotated[str, text("reference or candidate; an unreadable product counts as missing")]
    reference_processing: str
    candidate_processing: str


TABLES = {"pairs": table(PairRow, "compare"), "pair_cycles": table(PairCycleRow), "coverage": table(CoverageRow)}
