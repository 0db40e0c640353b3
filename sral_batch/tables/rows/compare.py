"""The rows of the tables that compare two processings."""

from datetime import datetime
from typing import Annotated, TypedDict

from sral_batch.tables.columns import Column, count, db, flag, text, time

DELTA_PARTS = tuple(f"delta_{part}_db" for part in ("constants", "agc", "sig0_cal", "geometry", "unexplained"))
MIXED_SURFACES = "mixed"
"""The `surface` of a difference that lies over several."""
STATES = ("passed", "differing", "missing", "unjudged")
"""What can have become of a product of the reference."""
Seam = Annotated[bool, flag("The products are of neighbouring passes, and overlap only by a few seconds")]
Term = Annotated[str, text("agc, sig0_cal, geometry, unexplained, power, or sigma0 for their sum")]
POWER = "power"
"""The term of a difference in Pu. It is no part of the scale factor."""
SIGMA0 = "sigma0"
"""The term of a difference in sigma0 beyond the constants, where no single term is past the limit."""
RECORDS, WAVEFORMS = "records", "waveforms"
"""With SIGMA0, the values of `what` in twin_losses."""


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


class PowerDeltas(TypedDict, total=False):
    """The mean difference in Pu and in sigma0 over the sampled twins, candidate minus reference."""

    n_power: Annotated[
        int, count("Sampled twins behind delta_power_db and delta_sigma0_db; null unless both have waveforms")
    ]
    delta_power_db: Annotated[float, db("Mean Pu, candidate minus reference")]
    delta_power_error_db: Annotated[float, db("Standard error of delta_power_db")]
    delta_sigma0_db: Annotated[
        float, db("Mean sigma0 as delivered, candidate minus reference. Add it to the reference to join the two")
    ]
    delta_sigma0_error_db: Annotated[float, db("Standard error of delta_sigma0_db")]
    power_over_ocean: Annotated[
        bool, flag("The twins of n_power are over the open ocean. False if there were none, and all surfaces count")
    ]


class PairPower(PowerDeltas, total=False):
    """The columns of the pairs table that rest on the waveforms."""

    n_power_all: Annotated[int, count("Sampled twins whose power was compared, over all surfaces")]
    n_power_lost: Annotated[int, count("Sampled twins with a valid waveform in the reference alone")]
    delta_remaining_db: Annotated[
        float, db("delta_sigma0_db less the constants, and less any fault of the reference's own scale factor")
    ]
    delta_remaining_error_db: Annotated[float, db("Its standard error")]


class _PairKeys(TypedDict, total=False):
    reference: str
    candidate: str
    mode: str


class Overlap(TypedDict, total=False):
    """The interval that the two products of a pair share."""

    start: Annotated[datetime, time("Start of their overlap, from the names")]
    stop: Annotated[datetime, time("End of their overlap")]


class _Pair(_PairKeys, Deltas, Overlap, PairCycleKeys, total=False):
    message: str
    seam: Seam


class PairRow(_Pair, PairPower, total=False):
    """A row per pair of products that overlap in time, and mode."""


class PooledPairs(TypedDict):
    """The extent and number of the pairs in a pooled row."""

    start: datetime
    stop: datetime
    n_pairs: Annotated[int, count("Pairs with matched records")]


class PairCycleRow(PairCycleKeys, PooledPairs, Deltas, PowerDeltas):
    """A row per pair of processings, cycle of the candidate and mode, pooled over records."""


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
    in_period: Annotated[bool, flag("It reaches into the period that acceptance judges")]
    reason: Annotated[
        str,
        text("not_delivered, unusable, lost, land or added; see migration.md"),
    ]


class ComparisonColumns(TypedDict):
    """The columns that identify a comparison."""

    satellite: str
    product_type: str
    reference_processing: str
    candidate_processing: str


COMPARISON = tuple(ComparisonColumns.__annotations__)


class MedianKeys(ComparisonColumns):
    """The columns by which pairs are grouped into pair_medians."""

    reference_calibration: str
    candidate_calibration: str
    mode: str


class PairMedianRow(MedianKeys):
    """A row per pair of processings, pair of calibrations and mode: the difference in a typical pair of products."""

    n_pairs: Annotated[int, count("Pairs with matched records, without seams")]
    delta_median_db: Annotated[
        float, db("delta_mean_db of the median pair; with an even number, the lower of the two. Its parts follow")
    ]
    delta_constants_db: float
    delta_agc_db: float
    delta_sig0_cal_db: float
    delta_geometry_db: float
    delta_unexplained_db: float
    delta_q25_db: Annotated[float, db("Lower quartile of the pairs' delta_mean_db")]
    delta_q75_db: Annotated[float, db("Upper quartile")]


class _Difference(TypedDict):
    reference: str
    candidate: str
    mode: str
    start: Annotated[datetime, time("Time of the first record that is off")]
    stop: Annotated[datetime, time("End of the last")]
    surface: Annotated[str, text("ocean, enclosed_sea_or_lake, continental_ice, land or unknown; mixed for several")]
    term: Term
    size_db: Annotated[
        float,
        db(
            "Candidate minus reference: the median size over the differing records, with the sign of most"
            " of them. For power, the mean"
        ),
    ]
    n_records: Annotated[int, count("The records that are off by more than max_delta_db; for power, the sampled twins")]


class DifferenceRow(_Difference, ComparisonColumns):
    """A row per interval in which a term of the candidate departs from the reference's: at most 20 a pair and mode."""

    mean_db: Annotated[float, db("Mean over those records. It is near 0 where the sign changes, as with a late AGC")]
    largest_db: Annotated[float, db("The largest among them")]
    n_intervals: Annotated[int, count("The number of intervals of this term in this pair and mode, listed or not")]
    cycle: Annotated[int | None, count("The candidate's cycle")]
    seam: Seam


class DifferenceTraceRow(_Difference, ComparisonColumns):
    """A row per sampled twin in and around the largest difference of each comparison and term, for the report."""

    weight_db: Annotated[float, db("The absolute difference summed over its records. The largest such sum was chosen")]
    time: datetime
    lat: float
    reference_db: Annotated[float, db("The term in the reference; for unexplained, its residual")]
    candidate_db: Annotated[float, db("The same in the candidate")]
    departure_db: Annotated[float, db("Their difference, less what the SAR phase or a fault of the reference explains")]


class _Loss(TypedDict):
    reference: str
    candidate: str
    mode: str
    what: Annotated[str, text("records; waveforms, of the sample; or at Level 2 sigma0, over the ocean")]
    n_due: Annotated[int, count("How many valid ones the reference has in the period that both products' names cover")]
    n_lost: Annotated[int, count("How many of those the twin does not account for")]
    n_ocean_due: Annotated[int, count("As n_due, without those that are known to be off the ocean")]
    n_ocean_lost: Annotated[int, count("How many of n_ocean_due the twin does not account for")]
    lost_s: Annotated[float, Column("real", "s", "The time that the lost ones stand for")]
    reason: Annotated[str | None, text("How most of them were lost, or why that is not known; null if none is lost")]
    start: Annotated[datetime | None, time("Time of the first that is lost")]
    stop: Annotated[datetime | None, time("Time of the last")]
    surface: Annotated[str | None, text("The surface that they lie over, as in differences")]


class TwinLossRow(_Loss, ComparisonColumns):
    """A row per pair, mode and kind of value: what the reference has and the twin has lost."""


class AcceptanceCycleRow(ComparisonColumns):
    """A row per reprocessing and cycle of the reference, with the reference's products in the period by outcome."""

    cycle: int | None
    start: datetime
    stop: datetime
    n_passed: Annotated[
        int, count("The reference's products that were compared with a twin product, and nothing is wrong")
    ]
    n_differing: Annotated[int, count("Those whose twin product has failed a check")]
    n_missing: Annotated[int, count("Those that have no twin product")]
    n_unjudged: Annotated[int, count("The rest, of which nothing could be compared")]


class AcceptanceFaultRow(ComparisonColumns):
    """A row per product of a reprocessing that has failed a check."""

    product: str
    start: datetime
    stop: datetime
    fault: Annotated[str, text("unreadable, or else the reason for which it has failed the check")]
    check: Annotated[str, text("The first check that it has failed")]


class AcceptanceReasonRow(ComparisonColumns):
    """A row per reason for the status of a reprocessing."""

    reason: Annotated[str, text("In words")]


class JoiningOffsetRow(MedianKeys):
    """A row per reprocessing of Level 1, pair of calibrations and mode: the offset measured on sound twins."""

    offset_db: Annotated[float, db("Add it to the reference's sigma0 to join the candidate's")]
    error_db: Annotated[float, db("Standard error of offset_db")]
    constants_db: Annotated[float, db("The part of it that is due to the constants")]
    remaining_db: Annotated[float, db("The rest, as from sig0_cal or the waveforms")]
    measured_on: Annotated[str, text("sigma0; or scale_factor, where there are no waveforms to show a change of power")]
    over_ocean: Annotated[bool, flag("It is measured over the open ocean. Otherwise all surfaces count")]
    n_records: Annotated[int, count("The twins that it is measured on")]


class _Verdict(ComparisonColumns):
    status: Annotated[str, text("failed, incomplete, unjudged or passed")]
    passed: Annotated[bool, flag("The status is passed")]
    delivered: Annotated[
        float | None,
        Column(
            "real", "1", "The share of the reference's products in the period that have a twin product, by duration"
        ),
    ]
    covered: Annotated[
        float | None,
        Column("real", "1", "The share of the reference's valid ocean records in the period that have a valid twin"),
    ]
    reasons: Annotated[str, text("Why it has this status, in words; empty if it passes")]
    message: Annotated[
        str, text("The measured offsets, what it has mended, what was not judged, and how to select a trial period")
    ]
    start: Annotated[
        datetime | None, time("Start of the period in which the reference needs twins; null if there is none")
    ]
    stop: Annotated[datetime | None, time("End of that period")]


class _Acceptance(_Verdict, Deltas):
    n_reference_records: Annotated[int, count("The reference's records that covered is a share of")]
    n_pairs: Annotated[int, count("Pairs of products with matched records")]
    n_pairs_differing: Annotated[int, count("Those that have a row in differences")]
    worst_delta_db: Annotated[
        float | None,
        db("The largest size_db in differences; with none, a pair's largest mean of AGC + sig0_cal + geometry"),
    ]
    n_gaps: Annotated[int, count("The candidate's gaps in the period, not counting land")]
    n_need_attention: Annotated[int, count("The candidate's products that have a fault of their own")]
    n_reference_outside: Annotated[int, count("The reference's products that lie wholly outside the period")]
    n_candidate_outside: Annotated[int, count("The candidate's products that lie wholly outside the period")]
    n_differences: Annotated[
        int, count("The intervals that differ, including any that the table differences has no room for")
    ]
    n_mended: Annotated[int, count("The reference's products that are at fault where their twin product is sound")]
    mended: Annotated[str, text("Their faults, in words; empty if there is none")]
    not_judged: Annotated[str, text("What was not judged, in words; empty if all was")]
    trial_start: Annotated[datetime | None, time("If too little is covered: start of the longest delivered period")]
    trial_stop: Annotated[datetime | None, time("End of that period")]


class ModePower(PowerDeltas, total=False):
    """The PowerDeltas of both modes if they agree, or else of the only one whose power is past the limit."""

    power_mode: Annotated[
        str, text("The mode that the power columns describe; null if they hold for both, or are null")
    ]


class AcceptanceRow(_Acceptance, ModePower):
    """A row per satellite, product type and pair of processings. A mean is null if SAR and PLRM disagree on it."""

    declared: Annotated[str, text("What expect_power_db and expect_calibration ask of it, in words; empty if nothing")]
    joining_offsets: Annotated[str, text("Its rows of the table joining_offsets in words; empty with no waveforms")]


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
