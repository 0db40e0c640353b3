"""What a run has shown of each product's offset, as pieces of track: one for a product, and one for each segment."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from sral_batch import layout
from sral_batch.audit.segments import FIT_PERCENT
from sral_batch.errors import Reason, UsageError
from sral_batch.intervals import NAME_PRECISION_S
from sral_batch.lookup.selection import SPELLINGS, collection_of, is_selected
from sral_batch.offset_periods import comparable_db, level1_offsets_db
from sral_batch.physics.arrays import Floats, Mask
from sral_batch.physics.calibration import Calibrations
from sral_batch.physics.channels import Mode, channel_of
from sral_batch.reading.sigma0_variables import sigma0_variable
from sral_batch.tables.frames import NOT_HELD, index_in, is_in, is_level2, unix_seconds
from sral_batch.tables.storage import read_frame, read_table, to_frame

HALF_RECORD_S = 0.01
"""A piece reaches this far past the time of its outermost record, which is less than half way to the next."""
_COLUMNS = [
    "product", *SPELLINGS, "collection", "mode", "start", "stop", "first_time", "last_time", "created", "duration_s",
    "superseded", "reason", "offset_db", "fitted_calibration", "header_satellite", "n_no_constants",
    "n_compared", "n_isolated",
]  # fmt: skip


def read_pieces(out: Path, mode: Mode, variable: str | None) -> pd.DataFrame:
    """Read the pieces of one mode of Level 1, or of one variable of Level 2. Raises UsageError if the run has none.

    They have the columns of their product in the products table, and these:

    - `start_s` and `stop_s`, in seconds since 1970, with `start_is_exact` and `stop_is_exact` where no name gave them;
    - `offset_db`, which is NO_OFFSET if there is none;
    - `is_read`, which is false if no record of the piece was seen;
    - `system_bias_db`, which is 0 at Level 1.
    """
    tables = out / layout.TABLES
    products = read_frame(tables, "products", _COLUMNS)
    if variable is None:
        rows = _with_intervals(_level1(products, mode))
        rows = _with_segments(rows, read_frame(tables, "segments"), mode)
    else:
        rows = _with_intervals(_level2(products, tables, mode, variable))
    other_satellite = rows["header_satellite"].notna() & (rows["header_satellite"] != rows["satellite"])
    offsets_db = rows["offset_db"].mask(other_satellite)
    return rows.assign(offset_db=comparable_db(offsets_db)).reset_index(drop=True)


def of_baseline(pieces: pd.DataFrame, baseline: str, calibrations: Calibrations) -> Mask:
    """Which pieces are evidence for data of a baseline or collection.

    A product that states only its collection speaks for one baseline of it, unless its offset may be another's: that
    is so if it fits a calibration which that baseline does not carry, or takes out a system bias.
    """
    taken = is_selected(pieces, {"baseline": [baseline]})
    if baseline == (collection := collection_of(baseline)):
        return taken
    is_doubtful = (pieces["system_bias_db"].fillna(0) != 0).to_numpy(bool)
    if foreign := calibrations.carried_by(collection) - calibrations.carried_by(baseline):
        is_doubtful = is_doubtful | is_in(pieces["fitted_calibration"], sorted(foreign))
    return taken & ~(is_in(pieces["baseline"], [collection]) & is_doubtful)


def _level1(products: pd.DataFrame, mode: Mode) -> pd.DataFrame:
    """The Level-1 products that hold records of a mode, or may: nothing is known of those that cannot be read."""
    rows = products[~is_level2(products)]
    if rows.empty and not products.empty:
        raise UsageError(
            "this run has only Level 2, for whose ocean sigma0 a Level-1 offset is wrong: name the variable, as"
            f" variable='sig0_ocean_01_{channel_of(mode).level2_suffix}'"
        )
    levels = [level for level in rows["level"].dropna().unique() if channel_of(mode).axis(level)]
    is_unread = rows["mode"].isna() & is_in(rows["level"], levels)
    rows = rows[is_unread | (is_in(rows["mode"], [mode]) & ~is_in(rows["reason"], NOT_HELD))]
    is_read = rows["mode"].notna() & ~is_in(rows["reason"], [Reason.NO_VALID_RECORD])
    return rows.assign(offset_db=level1_offsets_db(rows), is_read=is_read, system_bias_db=0.0)


def _level2(products: pd.DataFrame, tables: Path, mode: Mode, variable: str) -> pd.DataFrame:
    """The Level-2 products that have values of a variable, and those that cannot be read."""
    columns = ["product", "variable", "n_valid", "offset_db", "calibration", "system_bias_db"]
    every = read_table(tables, "level2_offsets", columns)
    offsets = to_frame(every.filter(pc.field("variable") == variable))
    if offsets.empty:
        held = ", ".join(sorted(every["variable"].unique().to_pylist()))
        advice = f"it has {held}" if held else "audit the Level-2 products with --level L2"
        raise UsageError(f"variable: this run has no offset of {variable!r}: {advice}")
    if (found := sigma0_variable(variable)) and found.mode != mode:
        raise UsageError(f"mode: {variable} is of mode {found.mode!r}, not {mode!r}")
    offsets = offsets[offsets["n_valid"] > 0].rename(columns={"calibration": "fitted_calibration"})
    rows = products[is_level2(products) & (products["mode"].isna() | is_in(products["mode"], [mode]))]
    at = index_in(rows["product"], offsets["product"])
    keys = ("offset_db", "fitted_calibration", "system_bias_db")
    rows = rows.assign(is_read=at >= 0, **{key: offsets[key].array.take(at, allow_fill=True) for key in keys})
    return rows[rows["is_read"] | rows["mode"].isna()]


def _with_intervals(rows: pd.DataFrame) -> pd.DataFrame:
    """Add each product's interval: that of its records where they end as its name says, and else that of its name."""
    start_s, stop_s, first_s, last_s = (unix_seconds(rows[key]) for key in ("start", "stop", "first_time", "last_time"))
    start_is_exact, stop_is_exact = abs(first_s - start_s) <= NAME_PRECISION_S, abs(last_s - stop_s) <= NAME_PRECISION_S
    start_s = np.where(start_is_exact, first_s - HALF_RECORD_S, start_s)
    stop_s = np.where(stop_is_exact, last_s + HALF_RECORD_S, np.maximum(stop_s, start_s + 1))
    return rows.assign(start_s=start_s, stop_s=stop_s, start_is_exact=start_is_exact, stop_is_exact=stop_is_exact)


def _with_segments(rows: pd.DataFrame, segments: pd.DataFrame, mode: Mode) -> pd.DataFrame:
    """Add a piece for each segment. Its product stays, with no offset, for the times that no segment holds.

    As a product does, a segment keeps its offset despite a few records on another calibration.
    """
    is_tidy = 100 * rows["n_isolated"].fillna(0) <= (100 - FIT_PERCENT) * rows["n_compared"].fillna(0)
    whole = rows[is_tidy & (rows["n_no_constants"].fillna(0) == 0)]
    segments = segments[is_in(segments["mode"], [mode]) & is_in(segments["product"], whole["product"])]
    if segments.empty:
        return rows
    owners = whole.iloc[index_in(segments["product"], whole["product"])]
    earliest_s, latest_s = (owners[end].to_numpy() for end in ("start_s", "stop_s"))
    start_s: Floats = np.maximum(unix_seconds(segments["start"]) - HALF_RECORD_S, earliest_s - NAME_PRECISION_S)
    stop_s: Floats = np.minimum(unix_seconds(segments["stop"]) + HALF_RECORD_S, latest_s + NAME_PRECISION_S)
    own = {key: segments[key].array for key in ("offset_db", "fitted_calibration")}
    pieces = owners.assign(start_s=start_s, stop_s=stop_s, start_is_exact=True, stop_is_exact=True, **own)
    is_divided = is_in(rows["product"], segments["product"])
    return pd.concat([rows.assign(is_read=rows["is_read"] & ~is_divided), pieces[stop_s > start_s]])
