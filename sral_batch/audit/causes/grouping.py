"""The causes table: products that share a cause, grouped into one row."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sral_batch.audit.causes.hypotheses import HYPOTHESES, explain_cause
from sral_batch.config.settings import DEFAULT_TOLERANCE_DB
from sral_batch.physics.arrays import Floats, Indices
from sral_batch.tables.codes import SEVERITY
from sral_batch.tables.frames import (
    PROCESSING,
    changed_fields,
    is_in,
    is_level2,
    processing_label,
    records_of,
    severities,
    unix_seconds,
)
from sral_batch.tables.rows.products import CauseRow
from sral_batch.wording import cause_figures

HEADER_FIELDS = [
    "collection", "platform", "timeliness", "centre", "processing_baseline", "ipf_version", "characterisation",
]  # fmt: skip
COLUMNS = [
    "product", "satellite", "product_type", "line", "mode", "start", "stop", "superseded", "verdict", "cause",
    "other_causes", "cause_size_db", "cause_slope", *HEADER_FIELDS,
]  # fmt: skip
"""The columns of the products table that the grouping needs."""
_KIND = ["satellite", "product_type", "line", "mode"]
PREDECESSOR_KEYS = ([*_KIND, "platform", "timeliness", "collection"], [*_KIND, "platform", "timeliness"], _KIND)
"""The keys on which to look for the product before a fault's first one, from the closest match to the loosest."""
SAME_BIAS_DB = DEFAULT_TOLERANCE_DB
"""Rounding can move a product's median by up to this, either way."""


def group_numbers(products: pd.DataFrame) -> "pd.Series[int]":
    """For each row of the products table, its row in the causes table, where the largest group is 0. -1 if none."""
    has_cause = products["cause"].notna().to_numpy()
    keys = ["cause", "satellite", "level2", *PROCESSING, "mode"]
    kinds = products.assign(level2=is_level2(products)).groupby(keys, dropna=False).ngroup().to_numpy().astype(np.intp)
    is_bias = is_in(products["cause"], [each.name for each in HYPOTHESES if each.is_bias])
    sizes_db = np.where(is_bias, products["cause_size_db"].to_numpy(np.float64), 0.0)
    groups = _split_by_size(kinds[has_cause], sizes_db[has_cause])
    numbers = np.full(len(products), -1)
    numbers[has_cause] = np.argsort(np.argsort(-np.bincount(groups), kind="stable"))[groups]
    return pd.Series(numbers, products.index)


def _split_by_size(kinds: NDArray[np.intp], sizes_db: Floats) -> NDArray[np.intp]:
    """Number the groups: split each kind at every gap in size, and wherever a group is wider than one bias can be."""
    order = np.lexsort((sizes_db, kinds))
    sizes = sizes_db[order]
    gaps = np.diff(sizes, prepend=-np.inf)
    begins = (gaps > SAME_BIAS_DB) | (np.diff(kinds[order], prepend=-1) != 0)
    firsts = np.flatnonzero(begins).tolist()
    pending = list(zip(firsts, [*firsts[1:], len(sizes)], strict=False))
    while pending:
        first, end = pending.pop()
        if sizes[end - 1] - sizes[first] > 2 * SAME_BIAS_DB:
            # At the widest gap; of equal ones the most central, so that an even spread is halved.
            inner = gaps[first + 1 : end]
            widest = np.flatnonzero(inner >= 0.99 * inner.max())
            cut = first + 1 + int(widest[len(widest) // 2])
            begins[cut] = True
            pending += [(first, cut), (cut, end)]
    groups = np.empty(len(order), np.intp)
    groups[order] = np.cumsum(begins) - 1
    return groups


def cause_rows(products: pd.DataFrame, numbers: "pd.Series[int]") -> list[CauseRow]:
    """The rows of the causes table, from the products table's COLUMNS and their `group_numbers`."""
    # Arrow sorts a mission's names ten times as fast as pandas does.
    by_time = [("start", "ascending"), ("product", "ascending")]
    in_time = pc.sort_indices(pa.table({key: products[key] for key, _ in by_time}), by_time).to_numpy()
    products = products.assign(group=numbers, level2=is_level2(products)).take(in_time.astype(np.intp))
    positions = np.flatnonzero(products["group"] >= 0)
    faulty = products.take(positions)
    _, firsts = np.unique(faulty["group"], return_index=True)
    medians = faulty.groupby("group")[["cause_size_db", "cause_slope"]].median().to_numpy().tolist()
    predecessors = _predecessors(products, positions[firsts])
    groups = zip(records_of(faulty.take(firsts)), _totals(faulty), medians, predecessors, strict=True)
    return [_cause_row(first, totals, size_db, slope, before) for first, totals, (size_db, slope), before in groups]


def _totals(faulty: pd.DataFrame) -> list[dict[str, Any]]:
    """Sum up the rows of each group, in the order of the groups' numbers. Arrow names a total COLUMN_FUNCTION."""
    columns = {key: faulty[key] for key in ("group", "superseded", "stop")} | {
        "severity": severities(faulty),
        "current": faulty["product"].mask(faulty["superseded"].astype(bool)),
        "other_causes": faulty["other_causes"].fillna(""),
    }
    totals = pa.table(columns).group_by("group", use_threads=False).aggregate([
        ([], "count_all"), ("superseded", "sum"), ("stop", "max"), ("severity", "max"), ("current", "first"),
        ("other_causes", "distinct"),
    ])  # fmt: skip
    return list(totals.sort_by("group").to_pylist())


def _cause_row(
    first: dict[str, Any], totals: dict[str, Any], size_db: float, slope: float, before: dict[str, Any] | None
) -> CauseRow:
    """A group's row, from its first product, its `_totals` and medians, and the header of the product before it."""
    candidates = [each.split(",") for each in totals["other_causes_distinct"]]
    others = ",".join(name for name in candidates[0] if all(name in each for each in candidates))
    return CauseRow(
        cause=first["cause"],
        satellite=first["satellite"],
        processing=processing_label(first),
        mode=first["mode"],
        n_products=totals["count_all"],
        n_superseded=totals["superseded_sum"],
        start=first["start"],
        stop=totals["stop_max"],
        size_db=size_db,
        slope=slope,
        verdict=list(SEVERITY)[totals["severity_max"]],
        other_causes=others,
        explanation=explain_cause(first["cause"], others, **cause_figures(size_db, slope)),
        example=totals["current_first"] or first["product"],
        header_change=changed_fields(before, first, HEADER_FIELDS) if before else "",
    )


def _predecessors(products: pd.DataFrame, own: Indices) -> list[dict[str, Any] | None]:
    """For each of these positions among products in order of time, the header of the product before, or None."""
    usable = np.flatnonzero(products["mode"].notna() & ~products["superseded"].astype(bool))
    starts_s = unix_seconds(products["start"])
    # A twin product may begin seconds earlier, so the product before is the last whose middle has passed.
    middles_s = (starts_s + unix_seconds(products["stop"])) / 2
    usable = usable[np.argsort(middles_s[usable], kind="stable")]
    n_passed = np.searchsorted(middles_s[usable], starts_s[own])
    found = np.full(len(own), -1)
    for keys in reversed(PREDECESSOR_KEYS):
        kinds = products.groupby(keys, dropna=False).ngroup().to_numpy()
        for kind in np.unique(kinds[own]):
            alike, asking = np.flatnonzero(kinds[usable] == kind), np.flatnonzero(kinds[own] == kind)
            last = np.searchsorted(alike, n_passed[asking]) - 1
            found[asking[last >= 0]] = usable[alike[last[last >= 0]]]
    rows = records_of(products[HEADER_FIELDS].take(found))
    return [row if at >= 0 else None for row, at in zip(rows, found, strict=True)]
