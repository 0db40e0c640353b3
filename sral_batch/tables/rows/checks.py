"""The rows of the tables checks and states, and of what the audit jobs hand on to the checks and the watch."""

from datetime import datetime
from typing import Annotated, TypedDict

from sral_batch.tables.columns import Column, count, db, flag, text, time


class _Extent(TypedDict, total=False):
    mode: Annotated[str | None, text("sar, plrm or c; null for a check of the whole product")]
    size_db: Annotated[float | None, db("By how much it is off, where the fault has a size")]
    n_records: Annotated[
        int | None, count("The records at fault, where they are counted; for waveforms, the sampled records")
    ]
    start: Annotated[datetime | None, time("Where the fault begins; null if it has no place within the product")]
    stop: Annotated[datetime | None, time("Where it ends")]


class _Outcome(TypedDict, total=False):
    product: str
    check: Annotated[str, text("See checks.md")]
    outcome: Annotated[str, text("passed, failed or not_run")]
    reason: Annotated[
        str | None, text("Why it failed or was not run: a reason, a verdict or the term of a difference; else null")
    ]


class CheckRow(_Outcome, _Extent, total=False):
    """A row per check of each selected product, and per mode and reference where those apply."""

    surface: Annotated[str | None, text("The surface that the fault of a twin lies over, as in differences")]
    other: Annotated[str | None, text("The product that it differs from")]
    reference_processing: Annotated[str | None, text("For a check between two processings, the reference; else null")]
    candidate_processing: Annotated[str | None, text("For a check between two processings, the candidate")]
    superseded: bool


class StateRow(TypedDict):
    """A row per selected product, with the overall result of its checks."""

    product: str
    state: Annotated[
        str,
        text("consistent, faulty, replaced or not_audited; see checks.md"),
    ]
    verdict: Annotated[str, text("The worst verdict of the modes that it has")]
    failed_checks: Annotated[str, text("The checks that it has failed, as 'budget, twin_power'; empty if none")]
    reason: Annotated[str | None, text("Why none of its records was compared with the budget; null if any was")]


class RedeliverRow(TypedDict):
    """A row per current product of a reprocessing that has failed a check. redeliver.csv has the same."""

    product: str
    cycle: int | None
    start: datetime
    stop: datetime
    what: Annotated[str, text("All that is wrong with it, by how much and where, in words")]
    checks: Annotated[str, text("The checks that it has failed. The next four columns describe the first of them")]
    reason: Annotated[str, text("As in checks")]
    modes: Annotated[str, text("The modes that have failed; empty for a check of the whole product")]
    size_db: Annotated[
        float | None, db("By how much it is off in the worse mode; if only some records are off, the worst of them")
    ]
    n_records: Annotated[int | None, count("The records at fault in that mode; for waveforms, the sampled records")]
    fault_start: Annotated[datetime | None, time("Where its faults begin; null if they have no place within it")]
    fault_stop: Annotated[datetime | None, time("Where they end")]
    surface: Annotated[str | None, text("The surface that they lie over, as in differences")]
    reference: Annotated[str | None, text("The product that it differs from")]
    satellite: str
    product_type: str
    processing: Annotated[str, text("Line, collection and platform, as 'marine 006 R'")]


class DefectRow(_Extent, total=False):
    """A row per broken part of an audited product, and per copy that disagrees with the one that counts."""

    product: str
    reason: Annotated[str, text("As in checks")]
    message: str


class HoleRow(TypedDict):
    """A row per product and part of the period in its name for which it has no record."""

    product: str
    start_s: Annotated[float, Column("real", "s", "End of the record before it, since 2000, or the product's start")]
    stop_s: Annotated[float, Column("real", "s", "Time of the record after it, or the product's stop")]
    at_an_end: Annotated[bool, flag("It lies before the first record, or after the last")]
