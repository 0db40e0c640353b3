"""The rows of the findings table and their statuses, and those of the table overdue."""

from datetime import datetime
from typing import Annotated, TypedDict

from sral_batch.tables.columns import Column, count, db, flag, text, time

STATUSES = ("new", "open", "accepted", "resolved")
"""The statuses of a finding, in the order of the table."""
UNSETTLED = ("new", "open")
"""The statuses that need attention."""


class FindingRow(TypedDict):
    """A row per finding on the selected products, and per resolved finding. The new ones come first."""

    id: Annotated[str, text("What sral-batch accept takes. It stays the same from run to run")]
    kind: Annotated[str, text("verdict, step, stray, gap, no_data, repeated, check, difference or unmounted")]
    status: Annotated[str, text("new, open, accepted or resolved")]
    message: Annotated[str, text("What was found, in a sentence")]
    first_seen: Annotated[datetime, time("The first run that found it")]
    last_seen: Annotated[datetime, time("The last run that found it")]
    satellite: Annotated[str | None, text("Null for a finding on files or folders that could not be identified")]
    processing: Annotated[str | None, text("Such as 'marine 005 O NT'; where two are compared, the candidate")]
    mode: Annotated[str | None, text("sar or plrm; null if it is not of one mode")]
    verdict: Annotated[str | None, text("The worst verdict of its products")]
    cause: Annotated[str | None, text("As in the causes table")]
    start: Annotated[datetime | None, time("Start of the period that it concerns")]
    stop: Annotated[datetime | None, time("End of that period")]
    size_db: Annotated[float | None, db("The median residual, the step, or the largest difference")]
    n_products: Annotated[int, count("The products that it concerns, or the files and folders")]
    n_new_products: Annotated[int, count("Its products that have not been reported yet")]
    example: Annotated[str | None, text("One of its products: a new one, if there is any")]
    next_step: Annotated[str, text("What to do about it")]
    why: Annotated[str | None, text("The reason given when it was accepted, even if it has grown since")]
    slope: Annotated[
        float | None, Column("real", "1", "Where the cause is a linear term: the median cause_slope of its products")
    ]
    template: Annotated[
        str | None, text("Where there is a cause: the message with the placeholders $mode, $size and $slope")
    ]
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
    first_missed_in: Annotated[
        str | None, text("If the same outage showed first in another stream, that stream's timeliness")
    ]
