"""The tables offset_periods and offset_exceptions: which offset holds for which dates.

The products of one processing, timeliness and mode or variable form a series in time. The series is cut wherever the
offset or the baseline changes. A fault of one or two products does not cut it: those products are exceptions of the
period around them. Time without products cuts nothing either.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby, pairwise
from operator import itemgetter
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from sral_batch.errors import Reason
from sral_batch.physics.arrays import Floats, Indices, run_starts
from sral_batch.physics.channels import KU_MODES
from sral_batch.results import Results
from sral_batch.tables.codes import NEEDS_ATTENTION, Verdict
from sral_batch.tables.frames import (
    NOT_HELD,
    PROCESSING,
    in_ku_band,
    index_in,
    is_in,
    is_level2,
    processing_name,
    records_of,
    unix_seconds,
)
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
OF_PERIOD = [*OF_PROCESSING, "baseline", "mode", "variable"]
ABOUT = ["product", *OF_PROCESSING, "baseline", "timeliness", "start", "stop", "cycle"]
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
    products = products.assign(cause=_faults(products), calibration=products["fitted_calibration"])
    counts, level2 = ~products["superseded"].fillna(False) & in_ku_band(products), is_level2(products)
    rows = _level1(products[counts & ~level2 & ~is_in(products["reason"], NOT_HELD)])
    if (counts & level2).any():
        offsets = load("level2_offsets", LEVEL2_COLUMNS)
        rows = pd.concat([rows, _level2(products[counts & level2], offsets)], ignore_index=True)
    if rows.empty:
        return [], []
    rows = _with_periods(_with_unread_in_every_mode(rows.assign(is_unread=rows["mode"].isna())))
    periods = _period_rows(rows, target)
    return periods, _exception_rows(rows, periods)


# ---- Each product's offset and fault


def _faults(products: pd.DataFrame) -> "pd.Series[str]":
    """For each row of the products table, what makes its offset missing or unexpected. Null if nothing does."""
    cause, reason, verdict, satellite = (products[key] for key in ("cause", "reason", "verdict", "header_satellite"))
    is_unexpected = products["offset_db"].isna() | (verdict == Verdict.OTHER_CALIBRATION)
    return pd.Series(None, products.index, "str").case_when([
        (satellite.notna() & (satellite != products["satellite"]), MISNAMED),
        (is_unexpected & cause.notna(), cause),
        (is_unexpected & reason.notna() & ~is_in(reason, NOT_HELD), reason),
        (is_unexpected & is_in(verdict, list(NEEDS_ATTENTION)), verdict),
        (products["n_no_constants"].fillna(0) > 0, Reason.NO_CONSTANTS.value),
    ])  # fmt: skip


def level1_offsets_db(rows: pd.DataFrame) -> "pd.Series[float]":
    """The offset that holds for all records of each row of the products table. Null if some records lack constants."""
    return rows["offset_db"].mask(rows["n_no_constants"].fillna(0) > 0)


def _level1(rows: pd.DataFrame) -> pd.DataFrame:
    """The offsets of Level-1 rows that hold records of their mode, and their faults."""
    offset_db = level1_offsets_db(rows)
    cause = rows["cause"].mask(offset_db.isna() & rows["cause"].isna(), OTHER_CAUSE)
    variable = pd.Series(None, rows.index, "str")
    return rows[[*ABOUT, "mode", "calibration", "learnt"]].assign(offset_db=offset_db, cause=cause, variable=variable)


def _level2(products: pd.DataFrame, offsets: pd.DataFrame) -> pd.DataFrame:
    """The offset and fault of each Level-2 variable that has values, and of each product that cannot be read."""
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
    is_unread = rows["is_unread"]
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
    rows = rows.assign(mode_rank=index_in(rows["mode"], KU_MODES))
    kind = rows.groupby([*OF_PROCESSING, "mode_rank", "variable"], dropna=False).ngroup().to_numpy()
    timeliness = pd.factorize(rows["timeliness"], sort=True)[0]
    order = np.lexsort((unix_seconds(rows["start"]), timeliness, kind))
    rows, kind, timeliness = rows.iloc[order], kind[order], timeliness[order]
    series = _range_numbers(kind, timeliness)
    rows = rows.assign(baseline=_baselines(rows, series))
    baseline = pd.factorize(rows["baseline"], use_na_sentinel=False)[0]
    offsets_db, causes = comparable_db(rows["offset_db"]), pd.factorize(rows["cause"])[0]
    cuts = [
        period
        for first, end in _equal_ranges(_range_numbers(series, baseline))
        for period in _cut(list(_runs(offsets_db[first:end], causes[first:end])))
    ]
    cut = np.repeat(np.arange(len(cuts)), [each.length for each in cuts])
    period_db = pd.Series(np.array([each.offset_db for each in cuts])[cut])
    # Where a processing has one offset throughout, each of its baselines has one period for every timeliness.
    has_one_offset = (period_db.groupby(kind).transform("nunique") == 1) & (period_db != NO_OFFSET)
    keys = [kind, baseline, np.where(has_one_offset, -1, cut)]
    period = period_db.groupby(keys, sort=False).ngroup().to_numpy()
    return rows.assign(period=period, is_exception=offsets_db != period_db.to_numpy())


def comparable_db(offsets_db: "pd.Series[float]") -> Floats:
    """Offsets as numbers that are equal where the offsets are the same, with NO_OFFSET for null."""
    return np.asarray(np.nan_to_num(offsets_db.to_numpy(float).round(6), nan=NO_OFFSET))


def _baselines(rows: pd.DataFrame, series: Indices) -> "pd.Series[str]":
    """The baseline of each of the sorted rows.

    An unread product shows only its collection, so it takes the baseline before it in its series, or else after it.
    """
    stated = rows["baseline"].mask(rows["is_unread"]).groupby(series)
    return stated.ffill().fillna(stated.bfill()).fillna(rows["baseline"])


def _range_numbers(*columns: NDArray[Any]) -> Indices:
    """Number the ranges of neighbouring rows that are equal in all these columns, from 0."""
    starts = run_starts(*columns)
    return np.repeat(np.arange(len(starts)), np.diff(starts, append=len(columns[0])))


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
    return pairwise([*run_starts(values).tolist(), len(values)])


# ---- The rows


def _period_rows(rows: pd.DataFrame, target: str) -> list[OffsetPeriodRow]:
    """A row for each period, in the order of their numbers."""
    keys = ["period", *OF_PERIOD, "is_exception", "timeliness", "cause", "calibration"]
    table = pa.table({key: rows[key] for key in (*keys, "start", "stop", "cycle", "offset_db", "learnt")})
    tallies = table.group_by(keys, use_threads=False).aggregate([
        ([], "count_all"), ("start", "min"), ("stop", "max"), ("cycle", "min"), ("cycle", "max"),
        ("offset_db", "first"), ("learnt", "any"),
    ])  # fmt: skip
    in_order = tallies.sort_by([(key, "ascending") for key in keys]).to_pylist()
    return [_period_row(list(own), target) for _, own in groupby(in_order, itemgetter("period"))]


def _period_row(tallies: list[dict[str, Any]], target: str) -> OffsetPeriodRow:
    """A period's row, from a tally of its products for each timeliness, cause and calibration."""
    regular = [each for each in tallies if not each["is_exception"]]
    first = regular[0]
    offset_db = first["offset_db_first"]
    row = {key: first[key] for key in OF_PERIOD} | _extent(tallies)
    row |= {
        "processing": processing_name(first),
        "offset_db": offset_db,
        "cause": _commonest_first(regular, "cause") if all(each["cause"] for each in regular) else None,
        "calibration": None if offset_db is None else _commonest_first(regular, "calibration"),
        "target_calibration": target,
        "learnt": any(each["learnt_any"] for each in regular),
    }
    return cast(OffsetPeriodRow, row)


def _extent(tallies: list[dict[str, Any]]) -> dict[str, Any]:
    """The columns of a period that its exceptions count in too: its timelinesses, times, cycles and counts."""
    cycles = {each[end] for each in tallies for end in ("cycle_min", "cycle_max")} - {None}
    return {
        "timeliness": ", ".join(sorted({each["timeliness"] for each in tallies} - {None})),
        "start": min(each["start_min"] for each in tallies),
        "stop": max(each["stop_max"] for each in tallies),
        "first_cycle": min(cycles, default=None),
        "last_cycle": max(cycles, default=None),
        "n_products": sum(each["count_all"] for each in tallies),
        "n_exceptions": sum(each["count_all"] for each in tallies if each["is_exception"]),
    }


def _commonest_first(tallies: list[dict[str, Any]], key: str) -> str | None:
    """The values that a key has in these tallies, separated by commas. None if it has none."""
    counts: Counter[str] = Counter()
    for tally in tallies:
        counts[tally[key]] += tally["count_all"]
    return ", ".join(sorted(filter(None, counts), key=lambda value: (-counts[value], value))) or None


def _exception_rows(rows: pd.DataFrame, periods: list[OffsetPeriodRow]) -> list[OffsetExceptionRow]:
    """A row for each of the rows that is an exception of its period."""
    if not rows["is_exception"].any():
        return []
    columns = ["period", *(key for key in OffsetExceptionRow.__annotations__ if key != "processing")]
    found = records_of(rows.loc[rows["is_exception"], columns].sort_values("period", kind="stable"))
    for row in found:
        row["processing"], row["timeliness"] = periods[row.pop("period")]["processing"], row["timeliness"] or ""
    return cast(list[OffsetExceptionRow], found)
