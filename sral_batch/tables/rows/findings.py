"""The rows of the findings table and their statuses, and those of the table overdue."""

from datetime import datetime
from typing import Annotated, TypedDict

from sral_batch.tables.columns import Column, count, db, flag, text, time

STATUSES = ("new", "open", "accepted", "resolved")
"""The statuses of a finding, in the order of the table."""
UNSETTLED = ("new", "open")
"""The statuses that need attention."""


class FindingRow(TypedDict):
    """A row per finding that the run selects, and per resolved one; the new ones first."""

    id: Annotated[str, text("What sral-batch accept takes. It stays the same from run to run")]
    kind: Annotated[str, text("verdict, step, stray, gap, no_data, repeated, check, difference or unmounted")]
    status: Annotated[str, text("new, open, accepted or resolved")]
    message: Annotated[str, text("What was found, in a sentence")]
    first_seen: Annotated[datetime, time("The first run that found it")]
    last_seen: Annotated[datetime, time("The last run that found it")]
    satellite: Annotated[str | None, text("Null for what was passed over")]
    processing: Annotated[str | None, text("As 'marine 005 O NT'; of two that are compared, the candidate")]
    mode: Annotated[str | None, text("sar or plrm; null if it is not of one mode")]
    verdict: Annotated[str | None, text("The worst verdict of its products")]
    cause: Annotated[str | None, text("As in the causes table")]
    start: Annotated[datetime | None, time("Start of what it touches")]
    stop: Annotated[datetime | None, time("End of what it touches")]
    size_db: Annotated[float | None, db("The median residual, the step, or the largest difference")]
    n_products: Annotated[int, count("Products that it touches, or files and folders that were passed over")]
    n_new_products: Annotated[int, count("Those of them that make it new")]
    example: Annotated[str | None, text("One of them, and a new one if there is any")]
    next_step: Annotated[str, text("What to do about it")]
    why: Annotated[str | None, text("The reason for which it was accepted, also if it has spread since")]
    slope: Annotated[
        float | None, Column("real", "1", "Of a cause that is a linear term: the median of its products' cause_slope")
    ]
    template: Annotated[str | None, text("Of a cause: the message with $mode, $size and $slope left open")]
    title: Annotated[str | None, text("What was found, in a few words")]
    expected: Annotated[bool | None, flag("It is an expected change of baseline, which needs no decision")]


class OverdueRow(TypedDict):
    """A row per stream and interval of track that has not come by its due time and the grace. Only with watch."""

    satellite: str
    product_type: str
    line: str
    timeliness: str
    start: Annotated[datetime, time("Start of the track that is lacking")]
    stop: Annotated[datetime, time("Its end; in a stream that has stopped, the end of what is overdue so far")]
    due: Annotated[datetime, time("When its start was due")]
    stopped_after: Annotated[datetime | None, time("If the stream has stopped, the end of its last product")]
    first_missed_in: Annotated[str | None, text("The timeliness in which the same outage showed first, if another")]
