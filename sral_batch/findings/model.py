"""What is remembered of each finding."""

from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

SEEN = "seen"
UNSELECTED = "unselected"
"""The last run did not look where it is."""
RESOLVED = "resolved"
MERGED = "merged"
"""Its products now belong to another finding."""


@dataclass(frozen=True, kw_only=True)
class Description:
    """What a run says of a finding."""

    topic: str
    """What it must share with an earlier finding of its kind to be the same one."""
    message: str
    next_step: str
    satellite: str | None = None
    processing: str | None = None
    mode: str | None = None
    verdict: str | None = None
    cause: str | None = None
    size_db: float | None = None
    junction: str = ""
    """Of a step: the two calibrations or processings that meet at it."""


@dataclass(frozen=True, kw_only=True)
class Finding:
    """The figures are those of the last run that saw it."""

    id: str
    kind: str
    unit: str
    """The entry of `kinds.KINDS` that found it."""
    account: Description
    state: str = SEEN
    first_seen: datetime
    last_seen: datetime
    last_grown: datetime
    """When the latest of its products joined it."""
    start: datetime | None
    stop: datetime | None
    has_extent: bool
    """False where its place is only an estimate, which a decision must not be tied to."""
    n_products: int
    example: str | None
    n_untold: int
    """Its members that no finished run has reported."""
    n_untold_products: int
    untold_example: str | None

    def told(self, time: datetime) -> "Finding":
        """After a run that saw it has reached its end."""
        return replace(self, last_seen=max(self.last_seen, time), n_untold=0, n_untold_products=0, untold_example=None)


@dataclass(frozen=True)
class FindingHistory:
    revision: str
    """Names this state of the history."""
    time: datetime
    findings: list[Finding] = field(default_factory=list)
    views: dict[str, dict[str, Any]] = field(default_factory=dict)
    """What the runs that saw the members looked at: some keys of their configs."""


@dataclass(frozen=True)
class LastReport:
    """A run that reached its end. The findings of one that was killed are still new to the user."""

    revision: str
    time: datetime
