"""The verdicts on a product, their order and what to do about each; and the codes of checks and comparisons."""

from enum import StrEnum

from sral_batch.errors import Code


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
"""The verdicts that are a finding."""

MISFITS = (Verdict.OUTLIERS, Verdict.OTHER_CALIBRATION, Verdict.UNEXPLAINED)
"""The verdicts on records that do not fit the budget."""

NEXT_STEP = {
    Verdict.NOT_AUDITABLE: "If constants are lacking, add them with the config key calibrations.",
    Verdict.UNFETCHED: "That says nothing of the product. The next run tries again.",
    Verdict.OUTLIERS: "Look its records up in the outliers table, and leave them out of your analysis.",
    Verdict.OTHER_CALIBRATION: "Use its own offset, and not that of its period. Tell the provider.",
    Verdict.UNEXPLAINED: "Apply no offset. Look at it with the command explain, or leave it out.",
    Verdict.UNREADABLE: "Download it again, or mend the cause and run with --retry-unreadable.",
}
"""The advice to the user for each verdict but consistent."""


class CheckOutcome(StrEnum):
    """What came of one check of one product."""

    PASSED = "passed"
    FAILED = "failed"
    NOT_RUN = "not_run"


LOSS_CHECKS = ("twin_records", "twin_waveforms")
DIFFERENCE_CHECKS = ("twin_scale_factor", "twin_power")
"""The checks of a twin that rest on the table twin_losses, and those that rest on the table differences."""


class ProductState(StrEnum):
    """What all the checks of a product come to."""

    CONSISTENT = "consistent"
    NOT_AUDITED = "not_audited"
    FAULTY = "faulty"
    REPLACED = "replaced"


class Fault(Code):
    """Why a check failed, where that is no verdict, no term of a difference and no `Reason`."""

    NO_DATA = "no_data", "Under half of its records are valid"
    REPEATED = "repeated_records", "It holds more than 10 records twice"
    COPIES_DISAGREE = "copies_disagree", "Two copies of it have other values in records that both hold"
    STRAY = "stray", "Its sig0_cal lies far off its series"
    MIXED_CALIBRATION = "mixed_calibration", "It is on another calibration than most of its reprocessing"
    UNEXPECTED_CALIBRATION = "unexpected_calibration", "It lies off the expected calibration"
    MISNAMED = "misnamed", "Its header is of another satellite than its name, so it is no twin"
    LOST_RECORDS = "lost_records", "The twin has no record where the reference has one, and that is not the marine mask"
    INVALID_RECORDS = "invalid_records", "The twin's records have a fill value or an impossible one"
    MISPLACED = "misplaced", "The twin's records lie at the right time and the wrong place"
    LOST_TIMES = "lost_times", "The twin's records have no time, or a wrong one"
    LOST_POSITIONS = "lost_positions", "The twin's records have no position"
    LOST_SURFACES = "lost_surfaces", "The twin's records have no surface type, or another than the reference's"
    OTHER_SIDE = "other_side", "The twin's records are of the instrument's other side"
    LOST_WAVEFORMS = "lost_waveforms", "The twin's waveforms are absent, fill or empty"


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
