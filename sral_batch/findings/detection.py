"""What a detector is, what it returns, and the tools that detectors share.

A finding consists of members: the smallest things that can be new, such as one mode of a product, or one gap.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import wraps
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from sral_batch.findings.decisions import KIND
from sral_batch.findings.model import Description, Finding
from sral_batch.findings.scope import Scope
from sral_batch.physics.arrays import Indices, Mask
from sral_batch.tables.frames import PROCESSING, is_level2, processing_label, records_of
from sral_batch.tables.storage import schema

TIME = pd.DatetimeTZDtype("us", "UTC")
SAME_FAULT_DB = 0.015
"""A member whose size moves by more has another fault than the one that was reported."""
_TIME, _WORD = pa.timestamp("us", tz="UTC"), pa.dictionary(pa.int32(), pa.string())
MEMBERS = pa.schema([
    ("detector", _WORD),
    ("id", _WORD),  # Of its finding. Empty for a member that was reported outside any finding, until it is detected.
    ("product", pa.string()),  # From here to size_db: see `members_of`.
    ("detail", _WORD),
    ("other", pa.string()),
    ("start", _TIME),
    ("stop", _TIME),
    ("size_db", pa.float64()),
    ("folder", _WORD),  # Where its product lay.
    ("selection", _WORD),  # That of the last run that detected it: a key of FindingHistory.selections.
    ("joined", _TIME),  # When a run first detected it.
    ("reported", pa.bool_()),  # A finished run has shown it to the user.
    ("seen", pa.bool_()),  # The last run detected it.
])  # fmt: skip
"""The columns of the history's members."""
MEMBER_TYPES: dict[str, Any] = {
    "detail": "str", "other": "str", "size_db": float, "reported": bool, "product": "str", "start": TIME, "stop": TIME,
}  # fmt: skip
"""Those that a detector gives."""


class News(Enum):
    """What makes a finding new again after it has been reported."""

    EACH_MEMBER = auto()
    """Any member that it did not have."""
    EACH_RETURN = auto()
    """Only that it shows again after it was resolved. A decision's limits still hold."""
    FIRST_TIME = auto()
    """Nothing: it is one event."""


@dataclass(frozen=True)
class Detection:
    """A finding as one run sees it, before it is matched to the history."""

    description: Description
    members: pd.DataFrame
    """At least one row, from `members_of`."""
    id_seed: str = ""
    """What sets it apart from other detections of its topic. It is hashed into a new id."""
    news: News = News.EACH_MEMBER
    former_topics: tuple[str, ...] = ()
    """Other topics under which its members may have been reported. It takes over such a finding, with its id."""

    def news_after(self, earlier: Description) -> News:
        """Say what would make its finding new again, given the description that the last run left in the history.

        A kind of detection for which that depends on what was told before overrides this.
        """
        return self.news


Detect = Callable[[Scope], Iterable[Detection]]


def members_of(rows: pd.DataFrame, **columns: Any) -> pd.DataFrame:
    """Make a member of each row, with the row's `product`, `start` and `stop` unless `columns` give others.

    `product` and `detail` identify a member, `other` is a second product that it rests on, and `size_db` is the size
    of its fault. The last three are empty unless given. `reported` says that a finding of another kind has told of it.
    """
    defaults = {"detail": "", "other": "", "size_db": np.nan, "reported": False}
    defaults |= {key: rows.get(key, pd.NaT) for key in ("product", "start", "stop")}
    values = defaults | columns
    typed = {key: pd.Series(values[key], rows.index, kind) for key, kind in MEMBER_TYPES.items()}
    return pd.concat(typed, axis=1)


def member_table(members: pd.DataFrame, **constants: Any) -> pa.Table:
    """Convert members to the history's columns. `constants` give the columns that are the same in every row."""
    columns = [
        pa.repeat(pa.scalar(constants[field.name]), len(members))
        if field.name in constants
        else pa.array(members[field.name])
        for field in MEMBERS
    ]
    # Only plain text becomes a dictionary.
    columns = [
        column.cast(pa.string()).dictionary_encode() if pa.types.is_dictionary(field.type) else column.cast(field.type)
        for column, field in zip(columns, MEMBERS, strict=True)
    ]
    return pa.Table.from_arrays(columns, schema=MEMBERS)


@dataclass(frozen=True)
class DetailFormat:
    """How several values are packed into a member's `detail`. Histories store the result, so a format cannot change."""

    parts: tuple[str, ...]
    separator: str = " "

    def build(self, values: pd.DataFrame | Mapping[str, Any], **more: Any) -> Any:
        """Join the parts, taken from `more` or else from `values`. Columns give a column, and texts a text."""
        detail, *rest = (more[part] if part in more else values[part] for part in self.parts)
        for value in rest:
            detail = detail + self.separator + value
        return detail

    def matches(self, members: pd.DataFrame, **wanted: str) -> Mask:
        """Which members have these values in these parts of their detail."""
        codes, details = pd.factorize(members["detail"])
        return np.array([wanted.items() <= self._split(detail).items() for detail in details], bool)[codes]

    def distinct(self, members: pd.DataFrame, part: str) -> set[str]:
        """The values that one part takes among these members."""
        return {self._split(detail)[part] for detail in members["detail"].unique()}

    def _split(self, detail: str) -> dict[str, str]:
        return dict(zip(self.parts, detail.split(self.separator, len(self.parts) - 1), strict=True))


def match_by_key(members: pd.DataFrame, earlier: pd.DataFrame) -> Indices:
    """For each member, the position of the earlier one with the same product, detail and size, or -1."""
    keys = ["product", "detail"]
    ours, theirs = (each[[*keys, "size_db"]].assign(at=np.arange(len(each))) for each in (members, earlier))
    pairs = ours.merge(theirs, on=keys, suffixes=("", "_earlier"))
    is_same = ~((pairs["size_db"] - pairs["size_db_earlier"]).abs() > SAME_FAULT_DB).to_numpy()
    found = np.full(len(members), -1)
    np.maximum.at(found, pairs["at"].to_numpy()[is_same], pairs["at_earlier"].to_numpy()[is_same])
    return found


def audited_again(scope: Scope, members: pd.DataFrame) -> Mask:
    """Which earlier members had their products audited again in every mode, or have left the archive.

    This is the cautious default of `Detector.rechecked`. It also asks that the run selects all that the earlier run
    did, since a detector may hold a product against others. It never passes a member that has no product.
    """
    audited = scope.audited(members["product"])
    audited &= scope.audited(members["other"]) | (members["other"] == "").to_numpy(bool)
    return (audited & scope.selects_as_much(members, same_comparison=True)) | scope.gone(members)


@dataclass(frozen=True)
class Detector:
    """One way to find faults in a run's tables. The first three fields are enough for faults of products."""

    name: str
    """What the history knows it by. Ids are hashed from it, so it cannot change."""
    kind: str
    """The `kind` of its findings, with which their ids begin. Detectors may share one."""
    detect: Detect
    rechecked: Callable[[Scope, pd.DataFrame], Mask] = audited_again
    """Which of these earlier members the run would have detected, were they still there. Only those can be resolved.
    A detector that an option turns off or makes less sensitive must give its own."""
    match_members: Callable[[pd.DataFrame, pd.DataFrame], Indices] = match_by_key
    """For each detected member, the position of the earlier member that it is, or -1."""
    distance: Callable[[Finding, Detection], float | None] = lambda finding, detection: 0.0
    """How far a detection is from an earlier finding of its topic. None if only shared members can make them one."""
    stands: Callable[[Scope, pd.DataFrame], Mask] = lambda scope, members: np.zeros(len(members), bool)
    """Which of the members that were neither detected nor rechecked keep their finding in the table: the run looked,
    but what showed the fault has left the archive."""
    open_ended: bool = False
    """Its members may move, or grow in time and number, without being new. So a decision is tied to no extent."""
    rests_on: Literal["product", "series", "listing"] = "product"
    """What a member is judged from. One of a product is kept while that product is out of reach. One of a
    series is judged from other products too, so it is kept while any product of its satellite is awaited."""

    def __post_init__(self) -> None:
        if not re.fullmatch(KIND, self.kind):
            raise ValueError(f"accepted.txt could not name the kind {self.kind!r}: use a to z and _")


def needs_rows_in(*tables: str) -> Callable[[Detect], Detect]:
    """Decorate a detector that can find nothing while all these tables are empty, so that it is not run then.

    Most are empty in most runs, and pandas takes as long for no row as for a thousand.
    """

    def decorate(detect: Detect) -> Detect:
        @wraps(detect)
        def unless_empty(scope: Scope) -> Iterable[Detection]:
            first_columns = (scope.results.table(name, schema(name).names[:1]) for name in tables)
            return detect(scope) if any(map(len, first_columns)) else ()

        return unless_empty

    return decorate


def by_processing(products: pd.DataFrame, *keys: str) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Group products by satellite, processing and any further columns.

    Yields the satellite, the processing as 'marine 005 O', and the group's rows in order of time.
    """
    if products.empty:
        return
    products = products.assign(level2=is_level2(products))
    for _, rows in products.groupby(["satellite", "level2", *PROCESSING, *keys], dropna=False):
        first = records_of(rows.head(1))[0]
        yield first["satellite"], processing_label(first), rows.sort_values(["start", "product"])


def selects_as_much_of_satellite(
    scope: Scope, members: pd.DataFrame, detail: DetailFormat, same_comparison: bool = False
) -> Mask:
    """`Scope.selects_as_much`, for only the satellite that each member's detail names."""
    as_much = np.zeros(len(members), bool)
    for satellite in detail.distinct(members, "satellite"):
        own = detail.matches(members, satellite=satellite)
        as_much |= own & scope.selects_as_much(members, satellite, same_comparison)
    return as_much
