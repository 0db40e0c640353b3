"""The causes table: products that share a cause, grouped into one row."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sral_batch.audit.causes.hypotheses import HYPOTHESES, explain_cause
from sral_batch.config.settings import DEFAULT_TOLERANCE_DB
from sral_batch.physics.arrays import Floats
from sral_batch.tables.codes import SEVERITY
from sral_batch.tables.frames import PROCESSING, is_level2, processing_labels
from sral_batch.tables.schemas import TABLES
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
    faulty = products.loc[has_cause, ["cause", "satellite", *PROCESSING, "mode", "cause_size_db"]]
    faulty = faulty.assign(level2=is_level2(products)[has_cause])
    kinds = faulty.groupby(["cause", "satellite", "level2", *PROCESSING, "mode"], dropna=False).ngroup()
    is_bias = faulty["cause"].isin([each.name for each in HYPOTHESES if each.is_bias]).to_numpy()
    groups = _split_by_size(
        np.asarray(kinds, np.intp), np.where(is_bias, faulty["cause_size_db"].to_numpy(np.float64), 0.0)
    )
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


def cause_rows(products: pd.DataFrame, numbers: "pd.Series[int]") -> pd.DataFrame:
    """Build the causes table from the products table's COLUMNS and their `group_numbers`."""
    faulty = products[COLUMNS].assign(group=numbers)[numbers >= 0].sort_values(["start", "product"])
    if faulty.empty:
        return pd.DataFrame(columns=list(TABLES["causes"].columns))
    groups = faulty.assign(severity=faulty["verdict"].map(SEVERITY)).groupby("group")
    rows = groups.agg(
        n_products=("product", "size"),
        n_superseded=("superseded", "sum"),
        start=("start", "min"),
        stop=("stop", "max"),
        size_db=("cause_size_db", "median"),
        slope=("cause_slope", "median"),
        severity=("severity", "max"),
    )
    first = faulty.drop_duplicates("group").set_index("group").sort_index()
    current = faulty.loc[~faulty["superseded"].astype(bool), ["group", "product"]].drop_duplicates("group")
    rows[["cause", "satellite", "mode"]] = first[["cause", "satellite", "mode"]]
    rows["processing"] = processing_labels(first)
    rows["verdict"] = rows["severity"].map({rank: verdict for verdict, rank in SEVERITY.items()})
    rows["other_causes"] = _shared_by_all(faulty, rows.index)
    rows["example"] = current.set_index("group")["product"].reindex(rows.index).fillna(first["product"])
    rows["header_change"] = _header_changes(products, first)
    rows["explanation"] = [
        explain_cause(cause, others, **cause_figures(size_db, slope))
        for cause, others, size_db, slope in rows[["cause", "other_causes", "size_db", "slope"]].itertuples(index=False)
    ]
    return rows.reset_index(drop=True)[list(TABLES["causes"].columns)]


def _shared_by_all(faulty: pd.DataFrame, groups: "pd.Index[Any]") -> list[str]:
    """For each group, the other causes that all its products list, joined by commas."""
    shared: dict[int, list[str]] = {}
    for group, listed in faulty[["group", "other_causes"]].fillna("").drop_duplicates().itertuples(index=False):
        names = listed.split(",")
        shared[group] = [name for name in shared.get(group, names) if name in names]
    return [",".join(shared[group]) for group in groups]


def _header_changes(products: pd.DataFrame, first: pd.DataFrame) -> list[str]:
    """For each group, the header fields in which its `first` product differs from the product before it."""
    fields = list(dict.fromkeys([*_KIND, *HEADER_FIELDS]))
    usable = products["mode"].notna() & ~products["superseded"].astype(bool)
    earlier = products.loc[usable, ["start", "stop", "product", *fields]].sort_values(["start", "product"])
    earlier = earlier.drop(columns="product").fillna(dict.fromkeys(fields, "none")).reset_index(drop=True)
    began = first[["start", *fields]].fillna(dict.fromkeys(fields, "none")).sort_values("start")
    at, middle = pd.Series(np.nan, began.index), earlier["start"] + (earlier["stop"] - earlier["start"]) / 2
    for keys in PREDECESSOR_KEYS:
        # A twin product may begin seconds earlier, so the product before is the last whose middle has passed.
        candidates = earlier[keys].assign(start=middle, at=earlier.index).sort_values("start", kind="stable")
        found = pd.merge_asof(began[["start", *keys]], candidates, on="start", by=keys, allow_exact_matches=False)
        at = at.fillna(found["at"].set_axis(began.index))
    at = at.dropna()
    olds = earlier[HEADER_FIELDS].iloc[np.asarray(at, np.intp)].to_numpy()
    news = began.loc[at.index, HEADER_FIELDS].to_numpy()
    changes = {
        group: "; ".join(f"{field}: {a} -> {b}" for field, a, b in zip(HEADER_FIELDS, old, new, strict=True) if a != b)
        for group, old, new in zip(at.index, olds, news, strict=True)
    }
    return [changes.get(group, "") for group in first.index]
