"""The verdicts on a product, their order and what to do about each; and the codes of a comparison."""

from enum import StrEnum


class Verdict(StrEnum):
    """The outcome of auditing one mode of a product, from best to worst."""

    CONSISTENT = "consistent"
    NOT_AUDITABLE = "not_auditable"
    UNFETCHED = "unfetched"
    OUTLIERS = "outliers"
    OTHER_CALIBRATION = "other_calibration"
    UNEXPLAINED = "unexplained"
    UNREADABLE = "unreadable"


SEVERITY = {verdict.value: rank for rank, verdict in enumerate(Verdict)}
"""Each verdict's rank: the higher, the worse."""

NEEDS_ATTENTION = (
    Verdict.UNFETCHED,
    Verdict.OUTLIERS,
    Verdict.OTHER_CALIBRATION,
    Verdict.UNEXPLAINED,
    Verdict.UNREADABLE,
)
"""The verdicts that make --strict exit with status 3."""

NEXT_STEP = {
    Verdict.NOT_AUDITABLE: "If constants are lacking, add them with the config key calibrations.",
    Verdict.UNFETCHED: "That says nothing of the product. The next run tries again.",
    Verdict.OUTLIERS: "Look its records up in the outliers table, and leave them out of your analysis.",
    Verdict.OTHER_CALIBRATION: "Use its own offset, from the table offsets, and tell the provider.",
    Verdict.UNEXPLAINED: "Apply no offset. Look at it with the command explain, or leave it out.",
    Verdict.UNREADABLE: "Download it again, or mend the cause and run with --retry-unreadable.",
}
"""The advice to the user for each verdict but consistent."""


class Status(StrEnum):
    """The verdict on a reprocessing, the gravest first."""

    FAILED = "failed"
    INCOMPLETE = "incomplete"
    UNJUDGED = "unjudged"
    PASSED = "passed"


class GapReason(StrEnum):
    """Why one processing has no valid record where the other has."""

    NOT_DELIVERED = "not_delivered"
    UNUSABLE = "unusable"
    LOST = "lost"
    LAND = "land"
    ADDED = "added"
