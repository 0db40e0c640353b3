"""The tables offset_periods and offset_exceptions: which offset holds for which dates.

The products of one processing, timeliness and mode or variable form a series in time. The series is cut wherever the
offset changes. A fault of one or two products does not cut it: those products are exceptions of the period around them.
Time without products cuts nothing either.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby, pairwise
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sral_batch.errors import Reason
from sral_batch.physics.arrays import Floats, Indices
from sral_batch.physics.channels import KU_MODES
from sral_batch.results import Results
from sral_batch.tables.codes import NEEDS_ATTENTION, Verdict
from sral_batch.tables.frames import NOT_HELD, PROCESSING, in_ku_band, index_in, is_level2, records_of, unix_seconds
from sral_batch.tables.rows.periods import OffsetExceptionRow, OffsetPeriodRow

LASTING = 3
"""A fault of so many products in a row is a period of its own."""
MISNAMED = "misnamed"
"""The cause of a product whose header names another satellite, so that it has that one's offset."""
LEVEL2_CAUSES = {"constants_db": "unknown_calibration", "system_bias_db": "unknown_system_bias"}
"""Why a sound Level-2 product has no offset, by the term that it lacks."""
OTHER_CAUSE = "no_offset"
"""The cause where there is no fault, as when the target lacks constants. The product's message says more."""
NO_OFFSET = np.inf
"""Stands for a null offset where offsets are compared, since NaN would not equal itself."""

OF_PROCESSING = ["satellite", "product_type", *PROCESSING]
ABOUT = ["product", *OF_PROCESSING, "timeliness", "start", "stop", "cycle"]
PRODUCT_COLUMNS = [
    *ABOUT, "mode", "superseded", "verdict", "cause", "reason", "offset_db", "fitted_calibration", "learnt",
    "header_satellite", "n_no_constants",
]  # fmt: skip
LEVEL2_COLUMNS = ["product", "variable", "mode", "n_valid", "offset_db", "calibration", *LEVEL2_CAUSES]
Load = Callable[[str, Sequence[str]], pd.DataFrame]
"""A function that loads some columns of a table."""


def add_offset_periods(results: Results) -> None:
    """Add both tables, from the tables products and level2_offsets."""
    periods, exceptions = periods_and_exceptions(results.frame, results.config.target_calibration)
    results.add("offset_periods", periods)
    results.add("offset_exceptions", exceptions)


def periods_and_exceptions(load: Load, target: str) -> tuple[list[OffsetPeriodRow], list[OffsetExceptionRow]]:
    """The rows of both tables, for offsets that lead to the calibration `target`."""
    products = load("products", PRODUCT_COLUMNS)
    products = products[~products["superseded"].fillna(False) & in_ku_band(products)]
    products = products.assign(cause=_faults(products)).rename(columns={"fitted_calibration": "calibration"})
    level2 = is_level2(products)
    rows = _level1(products[~level2])
    if level2.any():
        rows = pd.concat([rows, _level2(products[level2], load("level2_offsets", LEVEL2_COLUMNS))], ignore_index=True)
    if rows.empty:
        return [], []
    rows = _with_periods(_with_unread_in_every_mode(rows))
    periods = _period_rows(rows, target)
    return periods, _exception_rows(rows[rows["is_exception"]], periods)


# ---- Each product's offset and fault


def _faults(products: pd.DataFrame) -> "pd.Series[str]":
    """For each row of the products table, what makes its offset missing or unexpected. Null if nothing does."""
    is_unexpected = products["offset_db"].isna() | (products["verdict"] == Verdict.OTHER_CALIBRATION)
    faults = products["cause"].fillna(products["reason"].mask(products["reason"].isin(NOT_HELD))).where(is_unexpected)
    # Results of the first release name no cause.
    faults = faults.fillna(products["verdict"].where(is_unexpected & products["verdict"].isin(NEEDS_ATTENTION)))
    faults = faults.mask(faults.isna() & (products["n_no_constants"].fillna(0) > 0), Reason.NO_CONSTANTS.value)
    return faults.mask(products["header_satellite"].fillna(products["satellite"]) != products["satellite"], MISNAMED)


def _level1(products: pd.DataFrame) -> pd.DataFrame:
    """The Level-1 rows that hold records of their mode. One with records that lack constants has no single offset."""
    rows = products[~products["reason"].isin(NOT_HELD)]
    offset_db = rows["offset_db"].mask(rows["n_no_constants"].fillna(0) > 0)
    cause = rows["cause"].mask(offset_db.isna() & rows["cause"].isna(), OTHER_CAUSE)
    variable = pd.Series(None, rows.index, "str")
    return rows[[*ABOUT, "mode", "calibration", "learnt"]].assign(offset_db=offset_db, cause=cause, variable=variable)


def _level2(products: pd.DataFrame, offsets: pd.DataFrame) -> pd.DataFrame:
    """The same columns for each Level-2 variable that has values, and for each product that cannot be read."""
    offsets = offsets[offsets["n_valid"] > 0]
    parts = [products.loc[products["mode"].isna(), [*ABOUT, "mode", "cause", "learnt"]]]
    each_once = products.drop_duplicates("product")[[*ABOUT, "learnt"]]
    for mode, rows in offsets.groupby("mode"):
        at = index_in(rows["product"], each_once["product"])
        rows = rows[at >= 0].drop(columns="product").join(each_once.iloc[at[at >= 0]].set_axis(rows.index[at >= 0]))
        of_mode = products[products["mode"] == mode]
        faults = of_mode["cause"].array.take(index_in(rows["product"], of_mode["product"]), allow_fill=True)
        lacking = np.select([rows[key].isna() for key in LEVEL2_CAUSES], list(LEVEL2_CAUSES.values()), OTHER_CAUSE)
        cause = pd.Series(faults, rows.index)
        parts.append(rows.assign(cause=cause.mask(cause.isna() & rows["offset_db"].isna(), lacking)))
    columns = [*ABOUT, "mode", "variable", "offset_db", "calibration", "cause", "learnt"]
    return pd.concat(parts, ignore_index=True).reindex(columns=columns)


def _with_unread_in_every_mode(rows: pd.DataFrame) -> pd.DataFrame:
    """Repeat each product that cannot be read for every mode and variable of its processing, or else for both modes."""
    is_unread = rows["mode"].isna()
    if not is_unread.any():
        return rows
    held = rows.loc[~is_unread, [*OF_PROCESSING, "mode", "variable"]].drop_duplicates()
    unread = rows[is_unread].drop(columns=["mode", "variable"]).merge(held, "left", OF_PROCESSING)
    alone = unread["mode"].isna()
    parts = [rows[~is_unread], unread[~alone], *(unread[alone].assign(mode=mode) for mode in KU_MODES)]
    return pd.concat(parts, ignore_index=True)


# ---- Cutting a series


class _Run(NamedTuple):
    """Neighbours in a series that have one offset, or that all have none."""

    length: int
    offset_db: float
    """NO_OFFSET if they have none."""
    is_period: bool
    """False for a fault that is too short to be a period."""


def _with_periods(rows: pd.DataFrame) -> pd.DataFrame:
    """Sort the rows, and add the columns `period`, which counts from 0, and `is_exception`.

    Each timeliness is cut by itself, since NT changes its baseline weeks earlier on the track than NR does.
    """
    rows = rows.assign(mode_rank=index_in(rows["mode"], pd.Series(KU_MODES)))
    kind = rows.groupby([*OF_PROCESSING, "mode_rank", "variable"], dropna=False).ngroup().to_numpy()
    timeliness = pd.factorize(rows["timeliness"], sort=True)[0]
    order = np.lexsort((unix_seconds(rows["start"]), timeliness, kind))
    rows, kind, timeliness = rows.iloc[order], kind[order], timeliness[order]
    offsets_db = np.nan_to_num(rows["offset_db"].to_numpy(float).round(6), nan=NO_OFFSET)
    causes = pd.factorize(rows["cause"])[0]
    lengths, periods_db = list[int](), list[float]()
    for first, end in _equal_ranges(kind):
        series = (slice(first + start, first + stop) for start, stop in _equal_ranges(timeliness[first:end]))
        periods = [period for each in series for period in _cut(list(_runs(offsets_db[each], causes[each])))]
        if len({period.offset_db for period in periods}) == 1 and periods[0].offset_db != NO_OFFSET:
            periods = [periods[0]._replace(length=end - first)]
        lengths += [period.length for period in periods]
        periods_db += [period.offset_db for period in periods]
    period = np.repeat(np.arange(len(lengths)), lengths)
    return rows.assign(period=period, is_exception=offsets_db != np.array(periods_db)[period])


def _runs(offsets_db: Floats, causes: Indices) -> Iterator[_Run]:
    """Split a series where the offset changes, and among products with none where a lasting cause begins or ends.

    `causes` numbers each product's fault, with -1 for none.
    """
    for first, end in _equal_ranges(offsets_db):
        if offsets_db[first] != NO_OFFSET:
            yield _Run(end - first, offsets_db[first], end - first >= LASTING or bool(causes[first:end].min() < 0))
            continue
        by_cause = (stop - start for start, stop in _equal_ranges(causes[first:end]))
        for lasts, lengths in groupby(by_cause, lambda length: length >= LASTING):
            yield from (_Run(length, NO_OFFSET, length >= LASTING) for length in (lengths if lasts else [sum(lengths)]))


def _cut(runs: list[_Run]) -> list[_Run]:
    """Join the runs of one series into its periods. A short fault joins the period before it, or else the first."""
    if not any(run.is_period for run in runs):
        return runs
    first = next(at for at, run in enumerate(runs) if run.is_period)
    periods = [runs[first]._replace(length=sum(run.length for run in runs[: first + 1]))]
    for before, run in pairwise(runs[first:]):
        # Two lasting faults that follow one another are two periods. Nothing else parts two runs of one offset.
        if run.is_period and (run.offset_db != periods[-1].offset_db or before.is_period):
            periods.append(run)
        else:
            periods[-1] = periods[-1]._replace(length=periods[-1].length + run.length)
    return periods


def _equal_ranges(values: NDArray[Any]) -> Iterator[tuple[int, int]]:
    """The first position and the end of each range of equal values."""
    return pairwise([0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist(), len(values)])


# ---- The rows


def _period_rows(rows: pd.DataFrame, target: str) -> list[OffsetPeriodRow]:
    """A row for each period, in the order of their numbers."""
    regular = rows.loc[~rows["is_exception"], ["period", "offset_db", "cause", "calibration", "learnt"]]
    periods = rows.groupby("period").agg(
        start=("start", "min"), stop=("stop", "max"), first_cycle=("cycle", "min"), last_cycle=("cycle", "max"),
        n_products=("start", "size"), n_exceptions=("is_exception", "sum"),
    )  # fmt: skip
    of_regular = regular.groupby("period").agg(
        offset_db=("offset_db", "first"), learnt=("learnt", "any"), n_faulty=("cause", "count")
    )
    keys = rows.drop_duplicates("period").set_index("period")[[*OF_PROCESSING, "mode", "variable"]]
    timelinesses = _values_by_period(rows, "timeliness", commonest_first=False)
    causes, calibrations = (_values_by_period(regular, key, commonest_first=True) for key in ("cause", "calibration"))
    found = records_of(pd.concat([keys, periods, of_regular], axis=1))
    for number, row in enumerate(found):
        is_fault = row.pop("n_faulty") == row["n_products"] - row["n_exceptions"]
        row["processing"] = " ".join(filter(None, map(row.get, PROCESSING)))
        row["timeliness"], row["target_calibration"] = timelinesses.get(number, ""), target
        row["cause"] = causes[number] if is_fault else None
        row["calibration"] = None if row["offset_db"] is None else calibrations.get(number)
    return cast(list[OffsetPeriodRow], found)


def _values_by_period(rows: pd.DataFrame, column: str, commonest_first: bool) -> dict[int, str]:
    """The distinct values of a column in each period that has any, separated by commas."""
    counts = rows.groupby(["period", column]).size()
    values = defaultdict(list)
    for period, value in (counts.sort_values(ascending=False, kind="stable") if commonest_first else counts).index:
        values[period].append(value)
    return {period: ", ".join(each) for period, each in values.items()}


def _exception_rows(rows: pd.DataFrame, periods: list[OffsetPeriodRow]) -> list[OffsetExceptionRow]:
    found = records_of(rows[["period", *(key for key in OffsetExceptionRow.__annotations__ if key != "processing")]])
    for row in found:
        row["processing"], row["timeliness"] = periods[row.pop("period")]["processing"], row["timeliness"] or ""
    return cast(list[OffsetExceptionRow], found)
