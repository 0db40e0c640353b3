"""The rows of the tables about single products, their records, and groups of faulty products."""

from datetime import datetime
from typing import Annotated, TypedDict

from sral_batch.tables.columns import Column, count, db, flag, text, time

SLOPE = "For follows_agc, follows_altitude or follows_time: in dB per dB, per km or per second"
Learnt = Annotated[
    bool, flag("Its constants, or the target's, are not published: learnt by fit, or those of the C band")
]


class NameColumns(TypedDict):
    """The fields of a product's name."""

    product: str
    satellite: str
    product_type: str
    level: str | None
    start: datetime
    stop: datetime
    created: datetime | None
    duration_s: int | None
    cycle: int | None
    relative_orbit: int | None
    frame: int | None
    centre: str | None
    line: str | None
    platform: str | None
    timeliness: str | None
    collection: str | None


class FileColumns(TypedDict):
    """Where a product was found, and the size and time of its file then."""

    path: str
    file: str
    file_size: int
    file_mtime_ns: int


class InventoryRow(NameColumns, FileColumns):
    """A row per copy of a product that was found."""

    status: str
    message: Annotated[
        str, text("How a duplicate differs from the copy that the results come from; empty if it does not")
    ]


class CopyRow(TypedDict):
    """A row per copy of a selected product."""

    product: str
    file: str
    counts: Annotated[bool, flag("The products table has this copy")]
    message: str
    pack: Annotated[str | None, text("The file in the store that holds its extract")]
    number: Annotated[int | None, count("Which of the extracts there")]
    checksum: Annotated[str | None, text("Of the extract")]


class _Outcome(TypedDict):
    product: str
    mode: str | None
    verdict: str
    message: str
    offset_db: float | None


class _Audit(TypedDict, total=False):
    superseded: bool
    header_satellite: str | None
    processing_baseline: str | None
    ipf_version: str | None
    characterisation: str | None
    simulated: bool
    declared_calibration: str | None
    declared_by: str
    fitted_calibration: str | None
    calibration: str | None
    target_calibration: str
    n_records: int
    n_fill: int
    n_no_constants: int
    n_compared: int
    n_outliers: int
    n_over_note_limit: int
    residual_mean_db: float
    residual_std_db: float
    residual_median_db: float
    residual_min_db: float
    residual_max_db: float
    fixed_calibration: str
    fixed_residual_db: float
    sig0_cal_mean_db: float


class SampledSigma0(TypedDict, total=False):
    """The columns of the products table that rest on the sample of waveforms."""

    n_sampled: Annotated[int, count("Records with Pu and a scale factor; null with no waveforms, or an old extract")]
    sigma0_mean_db: Annotated[float, db("Their mean sigma0 as delivered, over all surfaces, with no atmosphere")]
    n_ocean_sampled: Annotated[
        int, count("The sampled records over the open ocean; if only some have an offset, just those")
    ]
    ocean_sigma0_db: Annotated[float, db("Their mean sigma0 as delivered")]
    ocean_corrected_db: Annotated[float, db("The same on the target's constants; null with no offset")]
    ocean_error_db: Annotated[float, db("The standard error of that mean, assuming the usual scatter of ocean sigma0")]


class _Product(_Outcome, NameColumns, _Audit, FileColumns, total=False):
    unpacked_size: int
    present: Annotated[bool, flag("False if it has left the archive, and is listed only because of keep_removed")]
    n_no_time: Annotated[int, count("Records whose time is a fill value, or lost. They are audited, but not paired")]
    n_no_position: Annotated[int, count("Records whose latitude or longitude is a fill value, or lost")]
    n_repeated: Annotated[int, count("Records that have the time and place of an earlier one. They are in n_records")]
    n_lrm: Annotated[int, count("Level-2 records left out for being in LRM")]
    n_lrm_axis: Annotated[int, count("Level 1: the product's LRM records, which are of neither mode, nor in n_records")]
    n_nominal_speed: Annotated[int, count("Valid Level-2 SAR records that took the nominal speed")]
    reason: Annotated[str | None, text("Why it could not be read or audited, as a code; null if it was audited")]
    misnamed: Annotated[bool, flag("Its name and its header disagree; the message says how")]
    corrected_to: Annotated[str | None, text("In a copy by sral-batch correct, the calibration that it was brought to")]
    md5_verified: Annotated[bool, flag("The run had verify_md5, and the file matches the MD5 in its manifest")]
    learnt: Learnt
    offsets_by_record: Annotated[bool, flag("It mixes calibrations: offset_db is null, but each record has an offset")]
    n_segments: Annotated[int, count("The number of its rows in the segments table: 0 unless it switches calibration")]
    cause: Annotated[
        str | None, text("The most specific fault that the records fit; null if consistent or not audited")
    ]
    other_causes: Annotated[str | None, text("The faults that they fit as well, separated by commas; empty if none")]
    cause_size_db: Annotated[float | None, db("Median residual, where there is a cause")]
    cause_slope: Annotated[float | None, Column("real", "1", SLOPE)]


class ProductRow(_Product, SampledSigma0, total=False):
    """A row per selected product and mode."""

    old_extract: Annotated[
        bool, flag("Its extract is from an earlier release, and lacks something that --upgrade-extracts would add")
    ]
    baseline: str | None
    first_time: Annotated[
        datetime | None, time("Time of the mode's earliest record. start comes from the name, and is rounded")
    ]
    last_time: Annotated[datetime | None, time("Time of its latest record")]
    n_isolated: Annotated[int, count("Records that fit another calibration than their segment, or than the product")]


class OffsetRow(TypedDict):
    """A row per product and mode that has an offset."""

    product: str
    mode: str
    satellite: str
    start: datetime
    stop: datetime
    superseded: bool
    fitted_calibration: str
    target_calibration: str
    offset_db: float
    learnt: Learnt
    baseline: str | None


class _Record(TypedDict):
    product: str
    mode: str
    record: int
    time: datetime | None
    lat: float
    lon: float
    scale_factor_db: float
    recomputed_db: float
    residual_db: float


class OutlierRow(_Record):
    """A row per record whose residual exceeds the tolerance: the worst max_outliers of each product and mode."""

    altitude_m: float
    speed_m_s: float | None
    agc_db: float
    sig0_cal_db: float


class RecordRow(_Record):
    """A row per record of a product, in records/; the partitions add satellite and cycle."""

    offset_db: float | None
    corrected_db: float | None
    calibration: str | None
    fitted_calibration: Annotated[
        str | None, text("The calibration that the record fits, or else that of its neighbours; null if there is none")
    ]
    collection: str | None
    platform: str | None
    timeliness: str | None
    superseded: bool


class ProblemRow(TypedDict):
    """A row per folder or file that was passed over, or product that a later stage could not read."""

    stage: Annotated[str, text("discovery, fetch, extracts, audit, compare, records or rcs")]
    path: Annotated[str, text("The folder or file")]
    message: str
    reason: Annotated[str, text("Why it was passed over, as a code")]


class UncheckedRow(TypedDict):
    """A row per satellite, processing and reason for which products or records were not checked."""

    satellite: Annotated[str | None, text("Null for files and folders that were passed over")]
    processing: Annotated[str | None, text("As 'marine 005 O'; at Level 2, 'L2 marine 005 O'")]
    reason: Annotated[str, text("Why, as a code")]
    n_products: Annotated[int, count("Products of which no record was checked. Each counts in one row")]
    n_records: Annotated[
        int | None, count("Unchecked records of n_products and n_partial, over all modes; null if none was read")
    ]
    start: datetime | None
    stop: datetime | None
    n_partial: Annotated[int, count("Further products, in which only some records or a mode have this reason")]
    modes: Annotated[str, text("The modes concerned, as 'sar, plrm'; empty if all are")]
    n_unlisted: Annotated[
        int, count("Items that the inventory lacks: missing or unmounted products, or paths in problems")
    ]


class CorrectionRow(TypedDict, total=False):
    """A row per product that `correct` was given or found a copy of, in DEST/corrections.csv."""

    product: str
    status: Annotated[str, text("corrected; skipped, with no copy; outdated, if an earlier copy stays; or refused")]
    sar_offset_db: Annotated[
        float | None, db("Added to the SAR scale factors, as the copy stores it. Only if corrected")
    ]
    plrm_offset_db: Annotated[float | None, db("Added to the PLRM scale factors")]
    message: str


class CauseRow(TypedDict):
    """A row per cause, satellite, processing and mode. Biases of different sizes have separate rows."""

    cause: Annotated[str, text("What the records are consistent with; see causes.md")]
    satellite: str
    processing: Annotated[str, text("Line, collection and platform, as 'marine 005 O'; at Level 2, 'L2 marine 005 O'")]
    mode: Annotated[str, text("sar, plrm or c")]
    n_products: Annotated[int, count("Products, superseded ones included")]
    n_superseded: Annotated[int, count("Those of them that later issues supersede")]
    start: datetime
    stop: datetime
    size_db: Annotated[float, db("Median of the products' cause_size_db")]
    verdict: Annotated[str, text("The worst among the products")]
    other_causes: Annotated[str, text("What else fits every one of them, separated by commas; empty if nothing does")]
    example: Annotated[str, text("The first of the products; one that is not superseded, if there is any")]
    header_change: Annotated[
        str, text("How the first product's header differs from that of the product before it; empty if it does not")
    ]
    explanation: Annotated[str, text("The cause in a sentence")]
    slope: Annotated[float | None, Column("real", "1", "Median of the products' cause_slope")]


class SegmentRow(TypedDict):
    """A row per segment: the records on one calibration, in a mode that switches between calibrations."""

    product: str
    mode: Annotated[str, text("sar, plrm or c")]
    start: Annotated[datetime | None, time("Time of its first record with a valid time")]
    stop: Annotated[datetime | None, time("Time of its last record with a valid time")]
    first_record: Annotated[int, count("Position in the product, from 0")]
    last_record: Annotated[int, count("Position of its last record; the next segment begins after it")]
    fitted_calibration: Annotated[str, text("The calibration that the segment's records match")]
    offset_db: float | None


class MissingRow(NameColumns):
    """A row per selected product that the catalogue lists and the archives lack."""

    older_issue: Annotated[bool, flag("The archives hold an earlier issue of it, of the same processing")]
    held: Annotated[
        str | None, text("The latest issue of it that the archives do hold, whether earlier or later than this one")
    ]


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
