"""The rows of the tables that compare two processings."""

from datetime import datetime
from typing import Annotated, TypedDict

from sral_batch.tables.columns import Column, count, db, flag, text, time

DELTA_PARTS = tuple(f"delta_{part}_db" for part in ("constants", "agc", "sig0_cal", "geometry", "unexplained"))


class PairCycleKeys(TypedDict, total=False):
    """The columns by which pairs are pooled into pair_cycles."""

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
    """The mean difference in scale factor, candidate minus reference, and its parts."""

    n_matched: Annotated[int, count("Records matched in time and position, and valid in both products")]
    delta_mean_db: float
    delta_std_db: float
    delta_constants_db: float
    delta_agc_db: float
    delta_sig0_cal_db: float
    delta_geometry_db: float
    delta_unexplained_db: float


class _PairKeys(TypedDict, total=False):
    reference: str
    candidate: str
    mode: str


class Overlap(TypedDict, total=False):
    """The interval that the two products of a pair share."""

    start: Annotated[datetime, time("Start of their overlap, from the names")]
    stop: Annotated[datetime, time("End of their overlap")]


class PairRow(_PairKeys, Deltas, Overlap, PairCycleKeys, total=False):
    """A row per two products that share track, and mode."""

    message: str


class PooledPairs(TypedDict):
    """The extent and number of the pairs in a pooled row."""

    start: datetime
    stop: datetime
    n_pairs: Annotated[int, count("Pairs with matched records")]


class PairCycleRow(PairCycleKeys, PooledPairs, Deltas):
    """A row per two processings, the candidate's cycle and mode, pooled over records."""


class CoverageRow(TypedDict):
    """A row per interval in which one processing has valid records and the other has none."""

    satellite: str
    product_type: str
    start: Annotated[datetime, time("Start of the gap, to the second")]
    stop: Annotated[datetime, time("End of the gap")]
    duration_s: int
    missing_from: Annotated[str, text("reference or candidate; an unreadable product counts as missing")]
    reference_processing: str
    candidate_processing: str
    product: Annotated[str, text("The product that has the records; of several, the one that has most")]
    modes: Annotated[str, text("The modes that are missing, at least in part: sar, plrm, or 'sar, plrm'")]
    n_records: Annotated[int, count("The valid records that the other processing has there, over these modes")]
    ocean_share: Annotated[float | None, Column("real", "1", "Their share over ocean; null if no surface is given")]
    in_period: Annotated[bool, flag("It reaches into the common period of the two, which acceptance judges")]


class ComparisonColumns(TypedDict):
    """The columns that identify a comparison."""

    satellite: str
    product_type: str
    reference_processing: str
    candidate_processing: str


class _Verdict(ComparisonColumns):
    passed: Annotated[bool, flag("False if there is any reason against the candidate, or no evidence for it")]
    covered: Annotated[
        float | None,
        Column("real", "1", "The share of the reference's valid ocean records in the period that have a valid twin"),
    ]
    reasons: Annotated[str, text("Why it fails, in words; empty if it passes")]
    message: Annotated[str, text("What was not judged, as what lies outside the period; empty if all was")]
    start: Annotated[
        datetime | None, time("Start of the period that both processings reach over; null if there is none")
    ]
    stop: Annotated[datetime | None, time("End of that period")]


class AcceptanceRow(_Verdict, Deltas):
    """A row per satellite, product type and two processings. Both modes are pooled."""

    n_reference_records: Annotated[int, count("The records of which covered is a share")]
    n_pairs: Annotated[int, count("Pairs of products with matched records")]
    n_pairs_differing: Annotated[int, count("Those that differ by more than max_delta_db beyond their constants")]
    worst_delta_db: Annotated[float | None, db("The largest difference of a pair beyond its constants, with its sign")]
    n_gaps: Annotated[int, count("The candidate's gaps in the period")]
    n_need_attention: Annotated[int, count("The candidate's products in the period that need attention")]
    n_reference_outside: Annotated[int, count("The reference's products that lie wholly outside the period")]
    n_candidate_outside: Annotated[int, count("The same for the candidate")]
    judged: Annotated[bool, flag("False if only the lack of enhanced Level-2 files keeps it from passing: no finding")]


class ValidIntervalRow(TypedDict):
    """A row per product, mode and interval of valid records."""

    product: str
    mode: str
    start_s: Annotated[float, Column("real", "s", "Time of its first record, since 2000")]
    stop_s: Annotated[float, Column("real", "s", "When the record after its last is due")]
    n_valid: Annotated[int, count("Valid records; one that is repeated counts once")]
    n_ocean: Annotated[int, count("Those over ocean")]
    n_land: Annotated[int, count("Those over any other surface. The rest have none given")]


class TwinRangeRow(TypedDict):
    """A row per pair, mode and range of the reference's records that have a valid twin."""

    reference: str
    candidate_processing: str
    mode: str
    first: Annotated[int, count("Where it begins among the reference's valid records, in order of time")]
    end: Annotated[int, count("Where it ends, exclusive")]
    n_twins: Annotated[int, count("Those with a twin: all, unless many short ranges were joined")]
    ocean_first: Annotated[int, count("As first, among the valid records that are not known to be off the ocean")]
    ocean_end: Annotated[int, count("As end, among those")]
    n_ocean_twins: Annotated[int, count("As n_twins, among those")]
