"""Rows that name what is wrong, and where a product switches calibration."""

from datetime import datetime
from typing import Annotated, TypedDict

from sral_batch.tables.columns import count, db, table, text, time


class CauseRow(TypedDict):
    """A row per cause, satellite, processing and mode, with biases of different sizes apart."""

    cause: Annotated[str, text("What the records are consistent with; see causes.md")]
    satellite: str
    processing: Annotated[str, text("Line, collection and platform, as 'marine 005 O'; at Level 2, 'L2 marine 005 O'")]
    mode: Annotated[str, text("sar or plrm")]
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


class SegmentRow(TypedDict):
    """A row per stretch of records on one calibration, in each mode that switches between calibrations."""

    product: str
    mode: Annotated[str, text("sar or plrm")]
    start: Annotated[datetime | None, time("Time of its first record that has one")]
    stop: Annotated[datetime | None, time("Time of its last record that has one")]
    first_record: Annotated[int, count("Position in the product, from 0")]
    last_record: Annotated[int, count("Position of its last record; the next stretch begins after it")]
    fitted_calibration: Annotated[str, text("What the stretch's records match")]
    offset_db: float | None


TABLES = {"causes": table(CauseRow), "segments": table(SegmentRow, "audit")}
