"""The rows of the tables that say which offset holds for which dates."""

from datetime import datetime
from typing import Annotated, TypedDict

from sral_batch.tables.columns import count, db, text
from sral_batch.tables.rows.products import Learnt


class _Series(TypedDict):
    satellite: str
    product_type: str
    processing: str
    timeliness: Annotated[str, text("NR, ST or NT; several, as 'NR, ST, NT', where they have one offset throughout")]
    mode: Annotated[str, text("sar or plrm")]
    variable: Annotated[str | None, text("The Level-2 sigma0 variable; null at Level 1")]
    start: datetime
    stop: datetime


class OffsetPeriodRow(_Series):
    """A row per satellite, product type, processing, baseline, mode or Level-2 variable, and period of one offset."""

    first_cycle: Annotated[int | None, count("The lowest cycle among its products")]
    last_cycle: Annotated[int | None, count("The highest cycle among its products")]
    offset_db: Annotated[
        float | None,
        db("Add it to the Level-1 scale factor or sigma0, or to the Level-2 variable. Null if there is none"),
    ]
    n_products: Annotated[int, count("Its products, with the exceptions and without superseded ones")]
    n_exceptions: Annotated[int, count("Those of them for which the offset does not hold")]
    cause: Annotated[str | None, text("The fault that its products have; if there are several, the commonest first")]
    calibration: Annotated[str | None, text("The calibration that its products fit; null with no offset")]
    target_calibration: str
    learnt: Learnt
    line: str | None
    collection: str | None
    platform: str | None
    baseline: Annotated[
        str | None, text("Such as 006.02; or the collection, such as 004, where its headers state none")
    ]


class OffsetExceptionRow(_Series):
    """A row per product and mode or variable for which the offset of its period does not hold."""

    product: str
    offset_db: Annotated[float | None, db("Its own offset, if it has one")]
    cause: Annotated[str, text("Its fault, or the reason why it could not be read or audited")]
    baseline: Annotated[str | None, text("The baseline of its period")]
