"""The records of the history of findings. Snakemake imports this module, so it imports no large library."""

from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pyarrow as pa

# The states of a finding. The status that a user sees follows from its state, the last report and the decisions.
SEEN = "seen"
"""The last run detected it."""
UNSELECTED = "unselected"
"""The last run did not look where it is."""
RESOLVED = "resolved"
"""A run that would have detected it did not."""
MERGED = "merged"
"""Its members now belong to another finding."""

UNMOUNTED = "unmounted"
"""The kind of finding of a volume that is not mounted. Its topic is the mount point."""


@dataclass(frozen=True, kw_only=True)
class Description:
    """What a detector says of a finding. Fields without a note are the findings table's columns of the same name."""

    topic: str
    """What it must share with an earlier finding of its detector to be the same one. Ids are hashed from it."""
    message: str
    next_step: str
    title: str = ""
    satellite: str | None = None
    processing: str | None = None
    mode: str | None = None
    verdict: str | None = None
    cause: str | None = None
    size_db: float | None = None
    slope: float | None = None
    template: str | None = None
    junction: str = ""
    """Of a step: the two calibrations or processings that meet at it."""
    jump: tuple[datetime, datetime] | None = None
    """Of a ramp: the interval in which the instrument jumped."""
    expected: str = ""
    """Why it needs no decision once it has been reported. Empty if it needs one."""


@dataclass(frozen=True, kw_only=True)
class Finding:
    """One thing that a person should look at, with the figures of the last run that detected it."""

    id: str
    kind: str
    detector: str
    """The name of the detector that found it."""
    description: Description
    state: str = SEEN
    first_seen: datetime
    last_seen: datetime
    last_grown: datetime
    """When the latest of its members joined it."""
    start: datetime | None
    stop: datetime | None
    has_extent: bool
    """False where its place is only an estimate or may grow, which a decision must not be tied to."""
    n_products: int
    example: str | None
    n_unreported: int
    """The number of its members that no finished run has reported."""
    n_unreported_products: int
    unreported_example: str | None


@dataclass(frozen=True)
class FindingHistory:
    """Every finding that a results folder has had, and the members of those that are not over."""

    revision: str
    """A random name for this state of the history."""
    time: datetime
    """When the run made it."""
    findings: list[Finding]
    """In the order of their detectors, which the findings table keeps within each status."""
    selections: dict[str, dict[str, Any]]
    """By fingerprint, the selections of the runs that last detected the members: see `scope.selection_of`."""
    members: "pa.Table"
    """A row per member, with the columns of `detection.MEMBERS`."""


@dataclass(frozen=True)
class LastReport:
    """The revision of the history that the last run to reach its end showed to the user, and when."""

    revision: str
    time: datetime
