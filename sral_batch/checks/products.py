"""The checks of a product by itself."""

import pandas as pd
import pyarrow as pa

from sral_batch.checks.facts import Facts, extent_of, outcomes
from sral_batch.errors import Reason
from sral_batch.tables.codes import MISFITS, Fault, Verdict
from sral_batch.tables.frames import NOT_HELD, in_ku_band, index_in, is_in

FEW_REPEATS = 10
"""So many repeated records, half a second of them, are no fault of a product."""


def readable(facts: Facts) -> pa.Table:
    """It can be read. With `--verify-md5`, its MD5 is also the one in its manifest."""
    rows = facts.products
    return outcomes(rows, rows["verdict"] == Verdict.UNREADABLE, rows["reason"])


def budget(facts: Facts) -> pa.Table:
    """Each record's scale factor fits the radar budget, on the calibration that the product declares."""
    rows = facts.modes
    not_run = rows["reason"].mask(lacks_mode(rows), Reason.NO_MODE.value)
    return outcomes(rows, is_in(rows["verdict"], MISFITS), rows["verdict"], not_run, size_db=rows["cause_size_db"])


def lacks_mode(rows: pd.DataFrame) -> "pd.Series[bool]":
    """Which rows of the products table are of a mode that the file does not have."""
    return rows["n_records"].fillna(0).eq(0) & is_in(rows["reason"], [Reason.NO_VALID_RECORD, Reason.NO_BAND])


def valid_records(facts: Facts) -> pa.Table:
    """At least half of the records of each band are valid."""
    rows, parts = facts.modes, []
    is_held = ~(rows["n_records"].fillna(0).eq(0) & is_in(rows["reason"], NOT_HELD))
    is_ku = in_ku_band(rows)
    for mode, in_band in ((None, is_ku), *((mode, rows["mode"] == mode) for mode in rows["mode"][~is_ku].unique())):
        n_records, n_fill = (facts.total(rows[count].where(in_band)) for count in ("n_records", "n_fill"))
        is_judged = facts.total(in_band & is_held & rows["mode"].notna()) > 0
        is_poor = is_judged & ((2 * n_fill > n_records) | (n_fill == n_records))
        why_not = facts.products["reason"].fillna(Reason.NO_BAND.value).mask(is_judged)
        parts.append(outcomes(facts.products.assign(mode=mode), is_poor, Fault.NO_DATA, why_not, n_records=n_fill))
    return pa.concat_tables(parts)


def repeats(facts: Facts) -> pa.Table:
    """No mode holds more than 10 records twice."""
    rows = facts.modes
    n_repeated = facts.total(rows["n_repeated"].where(in_ku_band(rows) & (rows["n_repeated"] > FEW_REPEATS)))
    return outcomes(facts.products, n_repeated > 0, Fault.REPEATED, n_records=n_repeated)


def intact(facts: Facts) -> pa.Table:
    """The reader has met no damage in any of its variables, chunks or files."""
    defects = facts.results.frame("defects")
    return _by_defect(facts, defects[defects["reason"] != Fault.COPIES_DISAGREE])


def copies(facts: Facts) -> pa.Table:
    """All copies of it agree in the records that they share."""
    defects = facts.results.frame("defects")
    return _by_defect(facts, defects[defects["reason"] == Fault.COPIES_DISAGREE])


def _by_defect(facts: Facts, defects: pd.DataFrame) -> pa.Table:
    """Fail each product that has one of these rows of the table defects, as the first of them describes it."""
    if defects.empty:
        return outcomes(facts.products, False, None)
    first = defects.reset_index(drop=True).reindex(index_in(facts.products["product"], defects["product"]))
    first.index = facts.products.index
    rows = facts.products.assign(mode=first["mode"])
    return outcomes(rows, first["reason"].notna(), first["reason"], **extent_of(first))
