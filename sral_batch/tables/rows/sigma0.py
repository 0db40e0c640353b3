"""The rows of the tables on the mean sigma0 of the open ocean."""

from datetime import datetime
from typing import Annotated, TypedDict

from sral_batch.tables.columns import count, db, text, time


class Sigma0CycleRow(TypedDict):
    """A row per satellite, product type, processing, mode and cycle: mean sigma0 over the open ocean within 50 degrees
    of the equator, with no atmosphere. It is no absolute calibration.
    """

    satellite: str
    product_type: str
    processing: str
    line: str | None
    collection: str | None
    platform: str | None
    mode: Annotated[str, text("sar or plrm")]
    cycle: int | None
    start: datetime
    stop: datetime
    n_products: int
    n_left_out: Annotated[
        int, count("Products left out of the means because they have no offset, while others have one")
    ]
    n_records: Annotated[int, count("Sampled records")]
    sigma0_db: Annotated[float, db("Their mean sigma0 as delivered")]
    corrected_db: Annotated[float | None, db("The same on the target's constants; null if no product has an offset")]
    error_db: Annotated[float, db("Standard error of either mean, from the weather")]


class Sigma0StepRow(TypedDict):
    """A row per change of baseline and mode: the step of ocean sigma0, before and after the offsets are added."""

    satellite: str
    product_type: str
    mode: Annotated[str, text("sar or plrm")]
    time: Annotated[datetime, time("Start of the later baseline's first product")]
    processing_before: Annotated[str, text("The earlier processing, such as 'marine 005 O'")]
    baseline_before: Annotated[str, text("The earlier baseline, such as 005.01, or else the declared calibration")]
    processing_after: Annotated[str, text("The later processing")]
    baseline_after: Annotated[str, text("The later baseline, or else the declared calibration")]
    measured_on: Annotated[str, text("twins; or series: the means of up to a year before and after")]
    n_records: Annotated[int, count("Sampled twins, or the sampled records of both sides")]
    step_db: Annotated[float, db("Later minus earlier, as delivered")]
    remaining_db: Annotated[float, db("The same once both are on the target's constants")]
    error_db: Annotated[float | None, db("Standard error of remaining_db")]
