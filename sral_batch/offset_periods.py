"""The tables offset_periods and offset_exceptions: which offset holds for which dates.

The products of one processing, timeliness and mode or variable form a series in time. The series is cut wherever the
offset changes. A fault of one or two products does not cut it: those products are exceptions of the period around them.
Time without products cuts nothing either.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pandas as pd

from sral_batch.errors import Reason
from sral_batch.physics.arrays import Indices
from sral_batch.physics.channels import KU_MODES
from sral_batch.results import Results
from sral_batch.tables.codes import Verdict
from sral_batch.tables.frames import NOT_HELD, PROCESSING, in_ku_band, index_in, is_level2, records_of
from sral_batch.tables.rows.periods import OffsetExceptionRow, OffsetPeriodRow

LASTING = 3
"""A fault of so many products in a row is a period of its own."""
MISNAMED = "misnamed"
"""The cause of a product whose header names another satellite, so that it has that one's offset."""
LEVEL2_CAUSES = {"constants_db": "unknown_calibration", "system_bias_db": "unknown_system_bias"}
"""Why a sound Level-2 product has no offset, by the term that it lacks."""
NO_SINGLE_OFFSET = "no_single_offset"

ABOUT = ["product", "satellite", "product_type", *PROCESSING, "timeliness", "start", "stop", "cycle"]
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
    by_level = [_level1(products[~level2])]
    if level2.any():
        by_level.append(_level2(products[level2], load("level2_offsets", LEVEL2_COLUMNS)))
    periods, exceptions = list[OffsetPeriodRow](), list[OffsetExceptionRow]()
    for rows in by_level:
        for _, of_processing in rows.groupby(["satellite", "product_type", *PROCESSING], dropna=False):
            for series in _by_mode_and_variable(of_processing):
                for members in _periods(series):
                    periods.append(_period_row(members, target))
                    exceptions += _exception_rows(members, periods[-1])
    return periods, exceptions


# ---- Each product's offset and fault


def _faults(products: pd.DataFrame) -> "pd.Series[str]":
    """For each row of the products table, what makes its offset missing or unexpected. Null if nothing does."""
    is_unexpected = products["offset_db"].isna() | (products["verdict"] == Verdict.OTHER_CALIBRATION)
    faults = products["cause"].fillna(products["reason"].mask(products["reason"].isin(NOT_HELD))).where(is_unexpected)
    faults = faults.mask(faults.isna() & (products["n_no_constants"].fillna(0) > 0), Reason.NO_CONSTANTS.value)
    return faults.mask(products["header_satellite"].fillna(products["satellite"]) != products["satellite"], MISNAMED)


def _level1(products: pd.DataFrame) -> pd.DataFrame:
    """The Level-1 rows that hold records of their mode. One with records that lack constants has no single offset."""
    rows = products[~products["reason"].isin(NOT_HELD)]
    offset_db = rows["offset_db"].mask(rows["n_no_constants"].fillna(0) > 0)
    cause = rows["cause"].mask(offset_db.isna() & rows["cause"].isna(), NO_SINGLE_OFFSET)
    return rows[[*ABOUT, "mode", "calibration", "learnt"]].assign(offset_db=offset_db, cause=cause, variable=None)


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
        lacking = np.select([rows[key].isna() for key in LEVEL2_CAUSES], list(LEVEL2_CAUSES.values()), NO_SINGLE_OFFSET)
        cause = pd.Series(faults, rows.index)
        parts.append(rows.assign(cause=cause.mask(cause.isna() & rows["offset_db"].isna(), lacking)))
    columns = [*ABOUT, "mode", "variable", "offset_db", "calibration", "cause", "learnt"]
    return pd.concat(parts, ignore_index=True).reindex(columns=columns)


def _by_mode_and_variable(rows: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Split one processing's rows, each part in order of time. A product that cannot be read counts in every part."""
    rows = rows.sort_values("start", kind="stable")
    unread, read = rows[rows["mode"].isna()], rows[rows["mode"].notna()]
    for mode in KU_MODES:
        if read.empty:
            yield unread.assign(mode=mode)
        for variable, own in read[read["mode"] == mode].groupby("variable", dropna=False):
            if len(unread):
                own = pd.concat([own, unread.assign(mode=mode, variable=variable)]).sort_values("start", kind="stable")
            yield own


# ---- Cutting a series


@dataclass
class _Run:
    """Neighbours in a series that have one offset, or that all have none."""

    positions: Indices
    offset_db: float | None
    is_period: bool
    """False for a fault that is too short to be a period."""


def _periods(rows: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """The products of each period, with the column `is_exception`.

    Each timeliness is cut by itself, since NT changes its baseline weeks earlier on the track than NR does.
    """
    periods = [period for _, series in rows.groupby("timeliness", dropna=False) for period in _cut(series)]
    offsets_db = {_offset_db(period) for period in periods}
    is_one = len(periods) > 1 and len(offsets_db) == 1 and None not in offsets_db
    yield from [pd.concat(periods)] if is_one else periods


def _cut(series: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Cut one series into its periods. A short fault joins the period before it, or else the first."""
    runs = list(_runs(series))
    if not any(run.is_period for run in runs):
        runs = [_Run(run.positions, run.offset_db, True) for run in runs]
    periods: list[list[_Run]] = [[]]
    current: _Run | None = None
    for run in runs:
        if run.is_period:
            # Two faults that follow one another are two periods. Nothing else parts two runs of one offset.
            is_next_fault = current is not None and current.offset_db is None and periods[-1][-1] is current
            if current and (run.offset_db != current.offset_db or is_next_fault):
                periods.append([])
            current = run
        periods[-1].append(run)
    for period in periods:
        offset_db = next(run.offset_db for run in period if run.is_period)
        is_exception = np.repeat([run.offset_db != offset_db for run in period], [len(run.positions) for run in period])
        yield series.iloc[period[0].positions[0] : period[-1].positions[-1] + 1].assign(is_exception=is_exception)


def _runs(series: pd.DataFrame) -> Iterator[_Run]:
    """Split a series where the offset changes, and among products with none where a lasting cause begins or ends."""
    offsets_db, causes = series["offset_db"].round(6).to_numpy(float), pd.factorize(series["cause"])[0]
    for positions in _split(np.arange(len(series)), np.nan_to_num(offsets_db, nan=np.inf)):
        if not np.isnan(offset_db := offsets_db[positions[0]]):
            yield _Run(positions, offset_db, len(positions) >= LASTING or bool((causes[positions] < 0).any()))
            continue
        for lasts, parts in groupby(_split(positions, causes[positions]), lambda part: len(part) >= LASTING):
            for part in parts if lasts else [np.concatenate(list(parts))]:
                yield _Run(part, None, len(part) >= LASTING)


def _split(positions: Indices, values: np.ndarray) -> list[Indices]:
    """Split positions wherever their values change."""
    return np.split(positions, np.flatnonzero(values[1:] != values[:-1]) + 1)


# ---- The rows


def _offset_db(members: pd.DataFrame) -> float | None:
    offset_db = members["offset_db"][~members["is_exception"]].iloc[0]
    return None if pd.isna(offset_db) else float(offset_db)


def _period_row(members: pd.DataFrame, target: str) -> OffsetPeriodRow:
    (first,), offset_db = records_of(members.head(1)), _offset_db(members)
    regular, cycles = (
        members.loc[~members["is_exception"], ["cause", "calibration", "learnt"]],
        members["cycle"].dropna(),
    )

    def commonest_first(column: str) -> str | None:
        return ", ".join(regular[column].value_counts().index) or None

    return OffsetPeriodRow(
        satellite=first["satellite"],
        product_type=first["product_type"],
        processing=" ".join(filter(None, map(first.get, PROCESSING))),
        timeliness=", ".join(members["timeliness"].dropna().unique()),
        mode=first["mode"],
        variable=first["variable"],
        start=members["start"].min(),
        stop=members["stop"].max(),
        first_cycle=int(cycles.min()) if len(cycles) else None,
        last_cycle=int(cycles.max()) if len(cycles) else None,
        offset_db=offset_db,
        n_products=len(members),
        n_exceptions=len(members) - len(regular),
        cause=commonest_first("cause") if regular["cause"].notna().all() else None,
        calibration=None if offset_db is None else commonest_first("calibration"),
        target_calibration=target,
        learnt=bool(regular["learnt"].any()),
        line=first["line"],
        collection=first["collection"],
        platform=first["platform"],
    )


def _exception_rows(members: pd.DataFrame, period: OffsetPeriodRow) -> Iterator[OffsetExceptionRow]:
    for row in records_of(members[members["is_exception"]]) if period["n_exceptions"] else ():
        yield OffsetExceptionRow(
            satellite=period["satellite"],
            product_type=period["product_type"],
            processing=period["processing"],
            timeliness=row["timeliness"] or "",
            mode=period["mode"],
            variable=period["variable"],
            start=row["start"],
            stop=row["stop"],
            product=row["product"],
            offset_db=row["offset_db"],
            cause=row["cause"],
        )
