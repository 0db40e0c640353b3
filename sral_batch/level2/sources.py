"""What the audited Level-1 products that a Level-2 header names say of its calibration."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from sral_batch.level2 import differences
from sral_batch.physics.calibration import Calibrations
from sral_batch.results import Results
from sral_batch.tables import storage
from sral_batch.tables.rows.level2 import Level2OffsetRow, Sigma0Offset
from sral_batch.tables.rows.trends import ChangeRow
from sral_batch.trends import series

COLUMNS = ("product", "mode", "corrected_to", "fitted_calibration", "offset_db", "n_compared", "n_no_constants")
"""What `witnesses` needs of the products table."""
SAME_DB = 1e-6


def level1_sources(sources: pd.DataFrame, level1: pd.DataFrame) -> pd.DataFrame:
    """By Level-2 product and mode, where any of its sources was audited."""
    has_records = (level1["n_compared"].fillna(0) + level1["n_no_constants"].fillna(0)) > 0
    original = level1["corrected_to"].isna()  # A corrected copy bears its name, but no Level 2 was made from it.
    audited = level1.loc[has_records & original, list(COLUMNS)].rename(columns={"product": "source"})
    named = sources.assign(n_named=sources.groupby("product")["source"].transform("size")).merge(audited, on="source")
    named["is_unfit"] = named["offset_db"].isna() | (named["n_no_constants"] > 0)
    # The first of a group is then one that has no offset, or else the one that spans most.
    named = named.sort_values(["is_unfit", "share"], ascending=False, kind="stable")
    return named.groupby(["product", "mode"]).agg(
        source=("source", "first"),
        source_calibration=("fitted_calibration", "first"),
        is_unfit=("is_unfit", "any"),
        least_db=("offset_db", "min"),
        most_db=("offset_db", "max"),
        share=("share", "sum"),
        n_audited=("source", "size"),
        n_named=("n_named", "first"),
    )


def settled(own: pd.DataFrame, witnesses: pd.DataFrame, calibrations: Calibrations) -> pd.DataFrame:
    """A block of level2_own_offsets, with the word of Level 1 put in."""
    if witnesses.empty:
        return own
    rows = own.join(witnesses, on=["product", "mode"])
    is_open, heard, unfit = (_holds(each) for each in (rows["is_open"], rows["source"].notna(), rows["is_unfit"]))
    split = heard & ~unfit & (rows["most_db"] - rows["least_db"] > SAME_DB)
    agreed = heard & ~unfit & ~split
    # Sources that were not audited may lie past a change of calibration, unless the baseline says the same.
    whole = _holds((rows["n_audited"] == rows["n_named"]) | (rows["share"] >= 100))
    confirms = _holds(rows["calibration"] == rows["source_calibration"])
    confirms |= (rows["constants_db"] - rows["least_db"]).abs() <= SAME_DB
    own_name, theirs = (rows[key].map(calibrations.label, "ignore") for key in ("calibration", "source_calibration"))

    def withdraw(where: "pd.Series[bool]", *words: "str | pd.Series[str]") -> None:
        rows.loc[where, ["calibration", "calibration_by", "constants_db"]] = None
        remark(where, *words)

    def remark(where: "pd.Series[bool]", *words: "str | pd.Series[str]") -> None:
        text = pd.Series("", rows.index[where], dtype=str)
        for word in words:
            text += word if isinstance(word, str) else word[where].astype(str)
        rows.loc[where, "on_calibration"] = text

    taken = is_open & agreed & (whole | confirms)
    overruled = taken & ~confirms & rows["calibration"].notna()
    belied = ~is_open & agreed & ~confirms & rows["constants_db"].notna()
    withdraw(is_open & unfit, "its Level-1 source ", rows["source"], " has no single offset")
    withdraw(is_open & split, "the evidence conflicts: its Level-1 sources fit different calibrations")
    withdraw(
        is_open & agreed & ~taken,
        "the evidence conflicts: the audited part of its Level 1 fits ", theirs,
        ", which its baseline does not declare; audit the rest of it",
    )  # fmt: skip
    withdraw(belied, "the evidence conflicts: its own records fit ", own_name, ", and its Level 1 fits ", theirs)
    remark(taken, "")
    remark(taken & (theirs != rows["source_calibration"]), "its Level 1 fits ", theirs)
    remark(overruled, "it declares ", own_name, ", but its Level 1 fits ", theirs)
    rows.loc[taken, "calibration"] = rows["source_calibration"]
    rows.loc[taken, "calibration_by"] = "level1"
    all_lrm = _holds((rows["n_lrm"] > 0) & (rows["n_lrm"] == rows["n_valid"]))
    rows.loc[taken & ~all_lrm, "constants_db"] = rows["least_db"]

    offset_db = (rows["constants_db"] - rows["system_bias_db"]).round(10) + 0.0
    rows["offset_db"] = offset_db.where(_holds(rows["n_lrm"] == 0))
    rows["message"] = (rows["on_calibration"] + "; " + rows["on_variable"]).str.strip("; ")
    return rows


def _holds(flags: "pd.Series[bool]") -> "pd.Series[bool]":
    return flags.astype("boolean").fillna(False).astype(bool)


FROM_PRODUCTS = [key for key in Level2OffsetRow.__annotations__ if key not in Sigma0Offset.__annotations__]
SAME_BIAS_DB = 1e-6
"""A bias is stated, not measured, so any change counts but that of a number's type."""


def add_level2_tables(results: Results) -> None:
    if not any(name.level == "L2" for name in results.selected):
        return
    witnesses = level1_sources(results.frame("level2_sources"), _products(results, COLUMNS, level2=False))
    about = _products(results, ("product", *FROM_PRODUCTS)).drop_duplicates("product").set_index("product")

    # A mission has millions of rows, so they pass through in blocks, and little of each is kept.
    terms = differences.Terms(about.index)
    with storage.writing(results.folder, "level2_offsets") as table:
        for own in differences.blocks(results, "level2_own_offsets"):
            rows = settled(own, witnesses, results.settings.calibrations).join(about, on="product")
            table.add_table(storage.table_of("level2_offsets", rows))
            terms.add(rows)
    differences.add_pair_tables(results, terms)
    stated = _products(results, series.SERIES_COLUMNS).merge(terms.biases(), on=["product", "mode"])
    results.add("changes", list(_bias_changes(stated)))


def _products(results: Results, columns: Sequence[str], level2: bool = True) -> pd.DataFrame:
    products = results.frame("products", list(dict.fromkeys(("level", *columns))))
    return products[(products.pop("level") == "L2") == level2]


def _bias_changes(products: pd.DataFrame) -> Iterator[ChangeRow]:
    """Between products that state one. A header gives it, so a product needs no audited record to be in a series."""
    for keys, rows in series.time_series(products.assign(fixed_calibration="")):
        steps = np.diff(rows["system_bias_db"].to_numpy(np.float64))
        for at in np.flatnonzero(np.abs(steps) > SAME_BIAS_DB):
            old, new = rows.iloc[at : at + 2].to_dict("records")
            yield ChangeRow(
                **keys,
                quantity="system_bias",
                time=new["start"],
                step_db=round(float(steps[at]), 10),
                drift_doubt_db=0.0,
                product_before=old["product"],
                product_after=new["product"],
                header_changes=series.header_changes(old, new),
            )
