"""Detect faults in the comparison of two processings: the gaps of either, and each reprocessing that fails."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sral_batch.compare.acceptance import differing
from sral_batch.compare.processings import choose_comparisons
from sral_batch.findings.detection import DetailFormat, Detection, members_of, selects_as_much_of_satellite
from sral_batch.findings.model import Description
from sral_batch.findings.scope import Scope
from sral_batch.physics.arrays import Indices, Mask
from sral_batch.tables.codes import NEEDS_ATTENTION
from sral_batch.tables.frames import is_in, records_of, unix_seconds
from sral_batch.wording import counted, period, sentence, stream_label

COMPARISON = ["satellite", "product_type", "reference_processing", "candidate_processing"]
"""The columns that name a comparison, in the tables acceptance, pairs and coverage."""
SLACK_S = 2
"""The ends of a gap are known to the second."""
DETAIL = DetailFormat((*COMPARISON, "fault"), " | ")
"""The fault is the processing that a gap is missing from, the mode in which a pair differs, or one of these two:"""
ATTENTION, SHORTFALL = "attention", "shortfall"
PAIR_COLUMNS = [*COMPARISON, "reference", "candidate", "mode", "start", "stop", "n_matched", "delta_mean_db"]


def comparison_key(row: Mapping[str, Any]) -> str:
    """The comparison of a row as one text, for topics."""
    return " | ".join(row[key] for key in COMPARISON)


def gap_members(gaps: pd.DataFrame) -> pd.DataFrame:
    """Make a member of each row of the coverage table."""
    return members_of(gaps, product=gaps["product"].fillna(""), detail=DETAIL.build(gaps, fault=gaps["missing_from"]))


def detect_gaps(scope: Scope) -> Iterator[Detection]:
    """Detect the gaps of each processing against the other, in the period that both span.

    What lies outside that period is not judged, since a reprocessing may be under way.
    """
    coverage = scope.results.frame("coverage")
    for _, gaps in coverage[coverage["in_period"].astype(bool)].groupby([*COMPARISON, "missing_from"]):
        row = records_of(gaps.head(1))[0]
        both = [row["reference_processing"], row["candidate_processing"]]
        having, lacking = both if row["missing_from"] == "candidate" else reversed(both)
        known = gaps[gaps["ocean_share"].notna() & (gaps["n_records"] > 0)]
        ocean = f", {np.average(known['ocean_share'], weights=known['n_records']):.0%} over ocean" if len(known) else ""
        description = Description(
            topic=f"{comparison_key(row)} | {row['missing_from']}",
            message=f"{stream_label(row['satellite'], row['product_type'])}: {lacking} has {counted(len(gaps), 'gap')}"
            f" {period(gaps)} where {having} has valid records ({gaps['duration_s'].sum():,} s{ocean}).",
            next_step="The coverage table lists each gap. Fetch what is missing, or ask the provider.",
            satellite=row["satellite"],
            processing=lacking,
        )
        yield Detection(description, gap_members(gaps.sort_values("start")))


def match_gaps(members: pd.DataFrame, earlier: pd.DataFrame) -> Indices:
    """Match each gap to an earlier one if the earlier gaps cover it, however it was split, shortened or joined."""
    found = np.full(len(members), -1)
    starts, stops = unix_seconds(members["start"]), unix_seconds(members["stop"])
    for detail in members["detail"].unique():
        ours = np.flatnonzero(members["detail"] == detail)
        theirs = np.flatnonzero(earlier["detail"] == detail)
        if not len(theirs):
            continue
        theirs = theirs[np.argsort(unix_seconds(earlier["start"])[theirs], kind="stable")]
        first = unix_seconds(earlier["start"])[theirs]
        last = np.maximum.accumulate(unix_seconds(earlier["stop"])[theirs])
        breaks = np.r_[first[1:] > last[:-1] + SLACK_S, True]
        covered_to = last[breaks][np.r_[0, np.cumsum(breaks[:-1])]]
        at = np.searchsorted(first, starts[ours] + SLACK_S, "right") - 1
        found[ours] = np.where((at >= 0) & (stops[ours] <= covered_to[at] + SLACK_S), theirs[at], -1)
    return found


def detect_failures(scope: Scope) -> Iterator[Detection]:
    """Detect each reprocessing that fails, with the pairs and products that make it fail as members.

    A comparison that was not judged, for lack of Level-2 enhanced files, is no finding, though it allows no all-clear.
    """
    acceptance = scope.results.frame("acceptance")
    failed = records_of(acceptance[~acceptance["passed"].astype(bool) & acceptance["judged"].astype(bool)])
    if not failed:
        return
    pairs = scope.results.frame("pairs", [*PAIR_COLUMNS, "delta_constants_db"])
    current = scope.products[~scope.products["superseded"].astype(bool)]
    names_by_processing = {
        (name.satellite, name.product_type, processing.label): processing.names
        for comparison in choose_comparisons(scope.results.selected, scope.config)
        for processing in comparison
        for name in processing.names[:1]
    }

    def products_of(row: Mapping[str, Any], role: str) -> pd.DataFrame:
        names = names_by_processing.get((row["satellite"], row["product_type"], row[f"{role}_processing"]), [])
        return current[is_in(current["product"], pd.Series([name.product for name in names], dtype="str"))]

    for row in failed:
        own = pairs[(pairs[COMPARISON] == [row[each] for each in COMPARISON]).all(axis=1)]
        parts = [_differing_members(own[differing(own, scope.config.max_delta_db).fillna(False)], row)]
        if row["n_need_attention"]:
            rows = products_of(row, "candidate")
            rows = rows[rows["verdict"].isin(NEEDS_ATTENTION) & (rows["stop"] > row["start"])]
            parts += [attention_members(rows[rows["start"] < row["stop"]].drop_duplicates("product"), row)]
        short = row["covered"] is None or row["covered"] < scope.config.min_covered
        if short and row["start"]:
            parts += [_poorly_covered(products_of(row, "reference"), own, row, scope.config.min_covered)]
        parts += [overall_shortfall(row)] if short or not sum(map(len, parts)) else []
        description = Description(
            topic=comparison_key(row),
            message=f"{stream_label(row['satellite'], row['product_type'])}: {row['candidate_processing']}"
            f" fails against {row['reference_processing']}: {sentence(row['reasons'])}",
            next_step="Do not replace the reference yet. The tables acceptance, pairs and coverage have the figures.",
            satellite=row["satellite"],
            processing=row["candidate_processing"],
            size_db=row["worst_delta_db"] if row["n_pairs_differing"] else None,
            keep_whole=True,  # Its last reason may weigh most.
        )
        yield Detection(description, pd.concat(parts, ignore_index=True))


def attention_members(products: pd.DataFrame, comparison: Mapping[str, Any]) -> pd.DataFrame:
    """Make members of the candidate's products that need attention."""
    return members_of(products, detail=DETAIL.build(comparison, fault=ATTENTION))


def _differing_members(pairs: pd.DataFrame, comparison: Mapping[str, Any]) -> pd.DataFrame:
    """Make members of pairs that differ, with the difference beyond the constants as size."""
    beyond_db = pairs["delta_mean_db"] - pairs["delta_constants_db"]
    detail = DETAIL.build(comparison, fault=pairs["mode"])
    return members_of(pairs, product=pairs["candidate"], other=pairs["reference"], detail=detail, size_db=beyond_db)


def _poorly_covered(
    references: pd.DataFrame, pairs: pd.DataFrame, row: Mapping[str, Any], least: float
) -> pd.DataFrame:
    """Make members of the reference's products, wholly in the period, of whose records too few have a twin."""
    slack = pd.Timedelta(seconds=SLACK_S)
    inside = references[(references["start"] >= row["start"] - slack) & (references["stop"] <= row["stop"] + slack)]
    rows = inside.groupby("product", as_index=False).agg({"start": "min", "stop": "max", "n_compared": "sum"})
    n_matched = pairs.groupby("reference")["n_matched"].sum().reindex(rows["product"], fill_value=0).to_numpy(float)
    return shortfall_members(rows[n_matched < least * rows["n_compared"]], row)


def shortfall_members(references: pd.DataFrame, comparison: Mapping[str, Any]) -> pd.DataFrame:
    """Make members of reference products that the candidate covers too little of."""
    return members_of(references, detail=DETAIL.build(comparison, fault=SHORTFALL))


def overall_shortfall(comparison: Mapping[str, Any]) -> pd.DataFrame:
    """Make the member with no product which says that too little is covered, or compared, on the whole."""
    return shortfall_members(pd.DataFrame({"product": [""]}), comparison)


def compared_again(scope: Scope, members: pd.DataFrame) -> Mask:
    """Which members the run has compared again, or are gone."""
    if not scope.config.compare:
        return np.zeros(len(members), bool)
    looked = selects_as_much_of_satellite(scope, members, DETAIL, same_comparison=True)
    # A narrower run will do for what lies in the period that it judged, but not for the covered share of a longer one.
    local = ~DETAIL.matches(members, fault=SHORTFALL)
    for row in records_of(scope.results.frame("acceptance").dropna(subset="start")):
        inside = ((members["start"] >= row["start"]) & (members["stop"] <= row["stop"])).to_numpy(bool)
        looked |= local & inside & DETAIL.matches(members, **{key: row[key] for key in COMPARISON})
    coverage = scope.results.frame("coverage", ["product", "in_period"])
    looked &= ~is_in(members["product"], coverage["product"][~coverage["in_period"].astype(bool)])
    looked &= scope.read(members["product"]) | (members["product"] == "").to_numpy(bool)
    looked &= scope.read(members["other"]) | (members["other"] == "").to_numpy(bool) | scope.other_gone(members)
    return looked | scope.gone(members)
