"""The rows of the tables that take each piece of track once: the one series, and what is derived from it."""

from datetime import datetime
from typing import Annotated, TypedDict

from sral_batch.tables.columns import Column, count, db, flag, text, time

KU_MINUS_C = "ku_minus_c"
"""Stands in for the mode in the rows that hold Level 2's difference of the bands. It is also a quantity of changes."""
SATELLITE_DIFFERENCE = "satellite_difference"
"""The quantity of changes for a step between two satellites."""
TANDEM, OCEAN_MEAN = "tandem", "ocean_mean"

KuMode = Annotated[str, text("sar or plrm")]
FirstRecord = Annotated[datetime, time("Time of its first record")]
LastRecord = Annotated[datetime, time("Time of its last record")]
Baselines = Annotated[str, text("The baselines of its products, as '005.01, 005.02', the one with most records first")]


def _seconds(description: str) -> Column:
    return Column("real", "s", f"{description}, since 2000")


class RecordIntervalRow(TypedDict):
    """A row per product, mode and interval with records. The best product for each time is chosen from these."""

    product: str
    mode: Annotated[str, text("sar or plrm. The C band has the records of PLRM")]
    start_s: Annotated[float, _seconds("Time of the first record")]
    stop_s: Annotated[float, _seconds("Time of the last record")]
    is_valid: Annotated[
        bool, flag("True for an interval of valid records; false for the one row that spans all the mode's records")
    ]


class OceanRow(TypedDict):
    """A row per product, mode and short interval, with the mean sigma0 of its records over the open ocean."""

    product: str
    mode: Annotated[str, text("sar or plrm; or ku_minus_c, for which sigma0_db is that difference")]
    start_s: Annotated[float, _seconds("Time of the first record")]
    stop_s: Annotated[float, _seconds("Time of the last record")]
    lat: Annotated[float, Column("real", "degrees_north", "Latitude of the middle record")]
    lon: Annotated[float, Column("real", "degrees_east", "Its longitude")]
    time_s: Annotated[float, _seconds("Its time")]
    n_records: int
    sigma0_db: Annotated[float, db("As delivered")]
    offset_db: Annotated[float | None, db("The records' mean offset at Level 1; null if they have none")]
    n_independent: Annotated[float, Column("real", "1", "How many independent measurements the records amount to")]


class Sigma0SeriesRow(TypedDict):
    """A row per satellite, product type, mode and cycle: mean sigma0 over the open ocean, with each piece of track
    once. Level 1 has no atmosphere; Level 2 has its ocean sigma0 at 1 Hz.
    """

    satellite: str
    product_type: str
    mode: KuMode
    cycle: int | None
    start: FirstRecord
    stop: LastRecord
    sigma0_db: Annotated[float, db("The mean as delivered")]
    corrected_db: Annotated[
        float | None, db("The same on the target's constants, with no system bias; null if no record has an offset")
    ]
    error_db: Annotated[float, db("Standard error of either mean, from the weather")]
    processings: Annotated[
        str, text("Where its records come from, such as 'marine 006 R, marine 005 O', the largest share first")
    ]
    baselines: Baselines
    n_products: int
    n_faulty: Annotated[
        int, count("Its products that have failed a check. They are used where no sound product has the track")
    ]
    n_left_out: Annotated[
        int, count("Products left out of the means because they have no offset, while others have one")
    ]
    n_records: Annotated[int, count("Sampled records at Level 1, and records at 1 Hz at Level 2")]


class SatelliteDifferenceRow(TypedDict):
    """A row per pair of satellites, product type, mode and cycle: ocean sigma0 of the later minus the earlier."""

    satellite: Annotated[str, text("The later satellite")]
    reference_satellite: Annotated[str, text("The earlier one")]
    product_type: str
    mode: KuMode
    cycle: Annotated[int | None, count("The later satellite's cycle")]
    start: FirstRecord
    stop: LastRecord
    method: Annotated[
        str, text("tandem: at the same places, minutes apart. ocean_mean: between their means of the same days")
    ]
    delta_sigma0_db: Annotated[float, db("The difference of sigma0 as delivered")]
    delta_corrected_db: Annotated[
        float | None, db("With both on the target's constants, and no system bias; null if either has no offset")
    ]
    error_db: Annotated[float, db("Standard error of either difference")]
    lag_s: Annotated[
        float | None,
        Column("real", "s", "In tandem, the time by which the later satellite follows the other; negative if it leads"),
    ]
    n_days: Annotated[int, count("The number of days that it is measured on")]
    n_records: Annotated[int, count("The later satellite's records that it is measured on")]
    baselines: Baselines
    reference_baselines: Annotated[
        str, text("The baselines of the earlier satellite's products, the one with most records first")
    ]


class DualFrequencyRow(TypedDict):
    """A row per satellite, processing and cycle of Level 2: PLRM ocean sigma0 in the Ku band minus that in the C band,
    as delivered, where the C band has 11.0 to 11.6 dB.
    """

    satellite: str
    product_type: str
    processing: str
    line: str | None
    collection: str | None
    platform: str | None
    cycle: int | None
    start: FirstRecord
    stop: LastRecord
    ku_minus_c_db: Annotated[float, db("The mean over the open ocean. It includes both bands' system biases")]
    error_db: Annotated[float, db("Standard error of ku_minus_c_db")]
    n_records: Annotated[int, count("Records at 1 Hz")]
    n_products: int
    baselines: Baselines
