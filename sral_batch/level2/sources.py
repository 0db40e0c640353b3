"""The Level-2 tables of a run: each product's own offsets, checked against its Level-1 sources."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from sral_batch.level2 import pair_tables
from sral_batch.physics.calibration import Calibrations
from sral_batch.results import Results
from sral_batch.tables import storage
from sral_batch.tables.rows.level2 import Level2OffsetRow, Sigma0Offset
from sral_batch.tables.rows.trends import ChangeRow
from sral_batch.trends import series

LEVEL1_COLUMNS = ("product", "mode", "corrected_to", "fitted_calibration", "offset_db", "n_compared", "n_no_constants")
"""The columns of the products table that `audited_sources` needs."""
SAME_DB = 1e-6
"""Offsets that are closer than this are the same."""
FROM_PRODUCTS = [key for key in Level2OffsetRow.__annotations__ if key not in Sigma0Offset.__annotations__]
"""The columns that level2_offsets copies from the products table."""
SAME_BIAS_DB = 1e-6
"""A bias is stated, not measured, so any change counts but that of a number's type."""


def add_level2_tables(results: Results) -> None:
    """Write level2_offsets and the tables of Level-2 pairs, and add changes of system bias to the changes table."""
    if "L2" not in results.table("products", ["level"])["level"].unique().to_pylist():
        return
    level1_sources = audited_sources(results.frame("level2_sources"), _products(results, LEVEL1_COLUMNS, level2=False))
    about = _products(results, ("product", *FROM_PRODUCTS)).drop_duplicates("product").set_index("product")

    # A mission has millions of rows, so they pass through in blocks, and little of each is kept.
    lookup = pair_tables.OffsetLookup(about.index)
    with storage.writing(results.folder, "level2_offsets") as table:
        for own_offsets in pair_tables.read_blocks(results, "level2_own_offsets"):
            rows = apply_level1_evidence(own_offsets, level1_sources, results.settings.calibrations).join(
                about, on="product"
            )
            table.add_table(storage.table_of("level2_offsets", rows))
            lookup.add(rows)
    pair_tables.add_pair_tables(results, lookup)
    stated = _products(results, series.SERIES_COLUMNS).merge(lookup.biases(), on=["product", "mode"])
    results.add("changes", list(_bias_changes(stated)))


def audited_sources(sources: pd.DataFrame, level1: pd.DataFrame) -> pd.DataFrame:
    """Summarise the offsets of each Level-2 product's Level-1 sources, by product and mode.

    `sources` is the table level2_sources, and `level1` the Level-1 rows of products. Only audited sources count.
    """
    has_records = (level1["n_compared"].fillna(0) + level1["n_no_constants"].fillna(0)) > 0
    original = level1["corrected_to"].isna()  # A corrected copy bears its name, but no Level 2 was made from it.
    audited = level1.loc[has_records & original, list(LEVEL1_COLUMNS)].rename(columns={"product": "source"})
    named = sources.assign(n_named=sources.groupby("product")["source"].transform("size")).merge(audited, on="source")
    named["lacks_offset"] = named["offset_db"].isna() | (named["n_no_constants"] > 0)
    # The first of a group is then one that has no offset, or else the one that covers most of the product.
    named = named.sort_values(["lacks_offset", "share"], ascending=False, kind="stable")
    return named.groupby(["product", "mode"]).agg(
        source=("source", "first"),
        source_calibration=("fitted_calibration", "first"),
        lacks_offset=("lacks_offset", "any"),
        least_db=("offset_db", "min"),
        most_db=("offset_db", "max"),
        share=("share", "sum"),
        n_audited=("source", "size"),
        n_named=("n_named", "first"),
    )


def apply_level1_evidence(
    own_offsets: pd.DataFrame, level1_sources: pd.DataFrame, calibrations: Calibrations
) -> pd.DataFrame:
    """Revise a block of level2_own_offsets by what `audited_sources` found.

    Where a product's own records show no calibration, that of its Level 1 replaces the declared one. Where the evidence
    conflicts, the offset is withdrawn and the message says why.
    """
    if level1_sources.empty:
        return own_offsets
    rows = own_offsets.join(level1_sources, on=["product", "mode"])
    has_source = rows["source"].notna() & _is_true(rows["follows_level1"])
    is_open, lacks_offset = _is_true(rows["is_open"]), has_source & _is_true(rows["lacks_offset"])
    split = has_source & ~lacks_offset & (rows["most_db"] - rows["least_db"] > SAME_DB)
    agreed = has_source & ~lacks_offset & ~split
    # Sources that were not audited may lie past a change of calibration, unless the baseline says the same.
    whole = _is_true((rows["n_audited"] == rows["n_named"]) | (rows["share"] >= 100))
    confirms = _is_true(rows["calibration"] == rows["source_calibration"])
    confirms |= (rows["constants_db"] - rows["least_db"]).abs() <= SAME_DB
    own_name, source_name = (
        rows[key].map(calibrations.label, "ignore") for key in ("calibration", "source_calibration")
    )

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
    contradicted = ~is_open & agreed & ~confirms & rows["constants_db"].notna()
    withdraw(is_open & lacks_offset, "its Level-1 source ", rows["source"], " has no single offset")
    withdraw(is_open & split, "the evidence conflicts: its Level-1 sources fit different calibrations")
    withdraw(
        is_open & agreed & ~taken,
        "the evidence conflicts: the audited part of its Level 1 fits ", source_name,
        ", which its baseline does not declare; audit the rest of it",
    )  # fmt: skip
    withdraw(
        contradicted, "the evidence conflicts: its own records fit ", own_name, ", and its Level 1 fits ", source_name
    )
    remark(taken, "")
    remark(taken & (source_name != rows["source_calibration"]), "its Level 1 fits ", source_name)
    remark(overruled, "it declares ", own_name, ", but its Level 1 fits ", source_name)
    rows.loc[taken, "calibration"] = rows["source_calibration"]
    rows.loc[taken, "calibration_by"] = "level1"
    all_lrm = _is_true((rows["n_lrm"] > 0) & (rows["n_lrm"] == rows["n_valid"] - rows["n_outside"]))
    rows.loc[taken & ~all_lrm, "constants_db"] = rows["least_db"]

    offset_db = (rows["constants_db"] - rows["system_bias_db"]).round(10) + 0.0
    # Values of other passes keep the offset that their own scale factors show, whatever this pass's Level 1 says.
    unchanged = _is_true((rows["n_outside"] == 0) | (offset_db == rows["offset_db"]))
    rows["offset_db"] = offset_db.where(_is_true(rows["takes_one_offset"]) & unchanged)
    rows["message"] = pair_tables.join_remarks(rows["on_calibration"], rows["on_variable"])
    return rows


def _is_true(flags: "pd.Series[bool]") -> "pd.Series[bool]":
    """Flags as plain booleans, with null as False."""
    return flags.astype("boolean").fillna(False).astype(bool)


def _products(results: Results, columns: Sequence[str], level2: bool = True) -> pd.DataFrame:
    """These columns of the products table, for Level 2 or else for Level 1."""
    products = results.frame("products", list(dict.fromkeys(("level", *columns))))
    return products[(products.pop("level") == "L2") == level2]


def _bias_changes(products: pd.DataFrame) -> Iterator[ChangeRow]:
    """A row of the changes table wherever the stated system bias differs between consecutive products.

    The header gives the bias, so a product needs no audited record to be in a series.
    """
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
                duration_days=0.0,
                time_doubt_days=None,
                share_seen=1.0,
            )
