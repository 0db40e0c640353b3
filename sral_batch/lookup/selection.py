"""Select rows of offsets by satellite, baseline and processing, as people spell them."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from sral_batch.archive.names import LEVELS
from sral_batch.baselines import baseline_of
from sral_batch.config import spelling
from sral_batch.errors import UsageError
from sral_batch.physics.arrays import Mask
from sral_batch.tables.frames import is_in
from sral_batch.tables.rows.periods import OffsetExceptionRow, OffsetPeriodRow
from sral_batch.tables.storage import frame_of_rows

_BASELINE = re.compile(r"(?:BC ?|[A-Z]{2}_*[A-Z0-9]{3}\.)?([0-9]{1,3})\.([0-9]{1,2})(?:\.[0-9]{2})?")
"""As 005.02, 5.2, bc006.2, or a header's SR__L1M.005.02.00."""


def baseline(value: Any) -> str:
    """Spell a baseline as 005.02, or a whole collection as 005. G62 is 006.02."""
    if isinstance(value, float | np.floating) and value.is_integer():  # A column of integers with a missing one.
        value = int(value)
    if match := _BASELINE.fullmatch(str(value).strip().upper()):
        return f"{int(match[1]):03}.{int(match[2]):02}"
    try:
        collection = spelling.collection(value)
    except ValueError:
        raise ValueError(f"{value!r} is no baseline; write it as 005, 005.02 or G62") from None
    return baseline_of(None, collection) or collection


def product_type(value: Any) -> str:
    """Spell a product type as names have it, as SR_2_WAT___."""
    padded = str(value).strip().upper().ljust(len("SR_2_WAT___"), "_")
    if padded not in LEVELS:
        raise ValueError(f"{value!r} is none of {', '.join(LEVELS)}")
    return padded


SPELLINGS: dict[str, Callable[[Any], str]] = {
    "satellite": spelling.satellite,
    "baseline": baseline,
    "platform": spelling.platform,
    "timeliness": spelling.timeliness,
    "line": spelling.line,
    "level": spelling.level,
    "product_type": product_type,
}
"""The keys that select, each named as its column in the products table."""

Selection = Mapping[str, list[str]]
"""The values of some keys of SPELLINGS. A row is selected if it has one of the values of every key."""


def spelled(key: str, value: Any) -> str:
    """Spell one value of a key. Raises UsageError, which says how to write it."""
    try:
        return SPELLINGS[key](value)
    except ValueError as error:
        raise UsageError(f"{key}: {error}") from None


def selection_of(**given: Any) -> Selection:
    """Make a selection from keywords, each with None, one value, a list, or values separated by commas."""
    values = {key: spelling.each(partial(spelled, key))(value) for key, value in given.items()}
    return {key: words for key, words in values.items() if words}


def is_selected(rows: pd.DataFrame, selection: Selection) -> Mask:
    """Which rows a selection takes.

    A collection stands for all its baselines. A row that states only its collection may be of any of them, so each
    of those takes it.
    """
    taken = np.ones(len(rows), bool)
    for key, values in selection.items():
        taken &= _is_of_baselines(rows["baseline"], values) if key == "baseline" else is_in(rows[key], values)
    return taken


def collection_of(baseline: str) -> str:
    """The collection that a baseline is in, as 006 for 006.02. A collection is its own."""
    return baseline.partition(".")[0]


def _is_of_baselines(stated: "pd.Series[str]", wanted: list[str]) -> Mask:
    matching = [
        each
        for each in stated.dropna().unique()
        if each in wanted or collection_of(each) in wanted or each in map(collection_of, wanted)
    ]
    return is_in(stated, matching)


def selected_periods(
    periods: list[OffsetPeriodRow], exceptions: list[OffsetExceptionRow], selection: Selection
) -> tuple[list[OffsetPeriodRow], list[OffsetExceptionRow]]:
    """The periods that a selection takes, and its exceptions. Raises UsageError if it takes no period."""
    if not selection or not periods:
        return periods, exceptions
    rows = frame_of_rows("offset_periods", periods)
    rows = rows.assign(level=rows["product_type"].map(LEVELS), timeliness=rows["timeliness"].str.split(", "))
    each_timeliness = rows.explode("timeliness")
    positions = each_timeliness.index[is_selected(each_timeliness, selection)].unique()
    if positions.empty:
        held = sorted({" ".join(filter(None, (row["satellite"], row["baseline"], row["platform"]))) for row in periods})
        raise UsageError(f"no period of this run matches the selection. It has {', '.join(held)}")
    taken = [periods[at] for at in positions]
    series = itemgetter("satellite", "product_type", "processing", "baseline")
    of_taken = set(map(series, taken))
    timelinesses = selection.get("timeliness")
    return taken, [
        row for row in exceptions if series(row) in of_taken and (not timelinesses or row["timeliness"] in timelinesses)
    ]
