"""What a kind of finding is, and what it makes of a run's tables."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from sral_batch.findings.model import Description, Finding
from sral_batch.findings.scope import Scope
from sral_batch.physics.arrays import Indices, Mask
from sral_batch.tables.frames import PROCESSING, is_level2, processing_labels

TIME = pd.DatetimeTZDtype("us", "UTC")
SAME_SIZE_DB = 0.015
"""A product whose figure moves by more has another fault than the one that was reported."""


@dataclass(frozen=True)
class Detection:
    account: Description
    members: pd.DataFrame
    """What it consists of, from `members_of`. One that it did not have before makes it new."""
    mark: str = ""
    """What tells it from others of its topic when it gets its id."""
    reach: tuple[datetime, datetime] | None = None
    """Of a step: where another run might have placed it."""


def members_of(rows: pd.DataFrame, **columns: Any) -> pd.DataFrame:
    """A row a member: `product` and `detail` tell it from others, and `other` is a second product that it rests on."""
    given = {"detail": "", "other": "", "size_db": np.nan} | {
        key: rows.get(key, pd.NaT) for key in ("product", "start", "stop")
    }
    frame = pd.DataFrame(given | columns, index=rows.index)
    for end in ("start", "stop"):
        frame[end] = pd.to_datetime(frame[end], utc=True, cache=False).astype(TIME)
    return frame.astype({"product": "str", "detail": "str", "other": "str", "size_db": float})


def by_key(members: pd.DataFrame, earlier: pd.DataFrame) -> Indices:
    """The position among the earlier members of each that is one of them, else -1."""
    ours, theirs = (
        frame[["product", "detail", "size_db"]].assign(at=np.arange(len(frame))) for frame in (members, earlier)
    )
    both = ours.merge(theirs, on=["product", "detail"], suffixes=("", "_earlier"))
    both = both[~((both["size_db"] - both["size_db_earlier"]).abs() > SAME_SIZE_DB)]
    found = np.full(len(members), -1)
    found[both["at"]] = both["at_earlier"]
    return found


@dataclass(frozen=True)
class Detector:
    name: str
    """As the table gives it."""
    sight: Callable[[Scope], Iterable[Detection]]
    rechecked: Callable[[Scope, pd.DataFrame], Mask]
    """Which of these earlier members the run would have seen, were they still there."""
    recognise: Callable[[pd.DataFrame, pd.DataFrame], Indices] = by_key
    distance: Callable[[Finding, Detection], float | None] = lambda finding, sighting: 0.0
    """Between two of one topic. None if they cannot be the same."""
    moves: bool = False
    """Its members are estimates, so that others do not make it new."""


def by_processing(products: pd.DataFrame, *keys: str) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Satellite, processing as 'marine 005 O', and rows, in order of time; apart by these further keys."""
    if products.empty:
        return
    levelled = products.assign(level2=is_level2(products))
    for _, rows in levelled.groupby(["satellite", "level2", *PROCESSING, *keys], dropna=False):
        yield rows["satellite"].iloc[0], processing_labels(rows.head(1))[0], rows.sort_values(["start", "product"])


def satellite_of(members: pd.DataFrame) -> Iterator[tuple[str, Mask]]:
    """For kinds whose detail begins with the satellite."""
    satellites = members["detail"].str[:3]
    for satellite in satellites.unique():
        yield satellite, (satellites == satellite).to_numpy(bool)
