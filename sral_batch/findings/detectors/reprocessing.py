"""Findings of a comparison: the gaps of either side, and each reprocessing that fails."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sral_batch.compare.acceptance import differing
from sral_batch.compare.processings import choose_comparisons
from sral_batch.findings.detection import Detection, members_of, satellite_of
from sral_batch.findings.model import Description
from sral_batch.findings.scope import Scope
from sral_batch.physics.arrays import Indices, Mask
from sral_batch.tables.codes import NEEDS_ATTENTION
from sral_batch.tables.frames import is_in, records_of, unix_seconds
from sral_batch.wording import counted, period, sentence, stream_label

SIDES = ["satellite", "product_type", "reference_processing", "candidate_processing"]
SLACK_S = 2
"""The ends of a gap are known to the second."""
SHORTFALL = "shortfall"
PAIR_COLUMNS = [*SIDES, "reference", "candidate", "mode", "start", "stop", "n_matched", "delta_mean_db"]


def sides_key(row: Mapping[str, Any]) -> str:
    return " | ".join(row[key] for key in SIDES)


def _sides_keys(rows: pd.DataFrame) -> "pd.Series[str]":
    return rows[SIDES[0]] + " | " + rows[SIDES[1]] + " | " + rows[SIDES[2]] + " | " + rows[SIDES[3]]


def gap_members(gaps: pd.DataFrame) -> pd.DataFrame:
    return members_of(gaps, product=gaps["product"].fillna(""), detail=_sides_keys(gaps) + " | " + gaps["missing_from"])


def sight_gaps(scope: Scope) -> Iterator[Detection]:
    """What lies outside the period that both sides span is not judged: a reprocessing may be under way."""
    coverage = scope.results.frame("coverage")
    for _, gaps in coverage[coverage["in_period"].astype(bool)].groupby([*SIDES, "missing_from"]):
        row = records_of(gaps.head(1))[0]
        sides = [row["reference_processing"], row["candidate_processing"]]
        having, lacking = sides if row["missing_from"] == "candidate" else reversed(sides)
        known = gaps[gaps["ocean_share"].notna() & (gaps["n_records"] > 0)]
        ocean = f", {np.average(known['ocean_share'], weights=known['n_records']):.0%} over ocean" if len(known) else ""
        account = Description(
            topic=f"{sides_key(row)} | {row['missing_from']}",
            message=f"{stream_label(row['satellite'], row['product_type'])}: {lacking} has {counted(len(gaps), 'gap')}"
            f" {period(gaps)} where {having} has valid records ({gaps['duration_s'].sum():,} s{ocean}).",
            next_step="The coverage table lists each gap. Fetch what is missing, or ask the provider.",
            satellite=row["satellite"],
            processing=lacking,
        )
        yield Detection(account, gap_members(gaps.sort_values("start")))


def within_earlier(members: pd.DataFrame, earlier: pd.DataFrame) -> Indices:
    """A gap is known if earlier ones cover it, however it has since been split, shortened or joined."""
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


def sight_failures(scope: Scope) -> Iterator[Detection]:
    """Level-2 twins that only lack their enhanced files are no finding, though they allow no all-clear either."""
    acceptance = scope.results.frame("acceptance")
    failed = records_of(acceptance[~acceptance["passed"].astype(bool) & acceptance["judged"].astype(bool)])
    if not failed:
        return
    pairs = scope.results.frame("pairs", [*PAIR_COLUMNS, "delta_constants_db"])
    current = scope.products[~scope.products["superseded"].astype(bool)]
    sides = {
        (name.satellite, name.product_type, side.label): side.names
        for two in choose_comparisons(scope.results.selected, scope.config)
        for side in two
        for name in side.names[:1]
    }

    def products_of(row: Mapping[str, Any], side: str) -> pd.DataFrame:
        names = sides.get((row["satellite"], row["product_type"], row[f"{side}_processing"]), [])
        return current[is_in(current["product"], pd.Series([name.product for name in names], dtype="str"))]

    for row in failed:
        key, own = sides_key(row), pairs[(pairs[SIDES] == [row[each] for each in SIDES]).all(axis=1)]
        parts = [_differing_members(own[differing(own, scope.config.max_delta_db).fillna(False)], key)]
        if row["n_need_attention"]:
            rows = products_of(row, "candidate")
            rows = rows[rows["verdict"].isin(NEEDS_ATTENTION) & (rows["stop"] > row["start"])]
            parts += [attention_members(rows[rows["start"] < row["stop"]].drop_duplicates("product"), key)]
        short = row["covered"] is None or row["covered"] < scope.config.min_covered
        if short and row["start"]:
            parts += [_poorly_twinned(products_of(row, "reference"), own, row, scope.config.min_covered)]
        parts += [shortfall_member(key)] if short or not sum(map(len, parts)) else []
        account = Description(
            topic=key,
            message=f"{stream_label(row['satellite'], row['product_type'])}: {row['candidate_processing']}"
            f" fails against {row['reference_processing']}: {sentence(row['reasons'])}",
            next_step="Do not replace the reference yet. The tables acceptance, pairs and coverage have the figures.",
            satellite=row["satellite"],
            processing=row["candidate_processing"],
            size_db=row["worst_delta_db"] if row["n_pairs_differing"] else None,
        )
        yield Detection(account, pd.concat(parts, ignore_index=True))


def attention_members(products: pd.DataFrame, key: str) -> pd.DataFrame:
    return members_of(products, detail=f"{key} | attention")


def _differing_members(pairs: pd.DataFrame, key: str) -> pd.DataFrame:
    beyond_db = pairs["delta_mean_db"] - pairs["delta_constants_db"]
    detail = f"{key} | " + pairs["mode"]
    return members_of(pairs, product=pairs["candidate"], other=pairs["reference"], detail=detail, size_db=beyond_db)


def _poorly_twinned(
    references: pd.DataFrame, pairs: pd.DataFrame, row: Mapping[str, Any], least: float
) -> pd.DataFrame:
    """The reference's products, wholly in the period, of whose records too few have a twin."""
    slack = pd.Timedelta(seconds=SLACK_S)
    inside = references[(references["start"] >= row["start"] - slack) & (references["stop"] <= row["stop"] + slack)]
    rows = inside.groupby("product", as_index=False).agg({"start": "min", "stop": "max", "n_compared": "sum"})
    n_matched = pairs.groupby("reference")["n_matched"].sum().reindex(rows["product"], fill_value=0).to_numpy(float)
    return shortfall_members(rows[n_matched < least * rows["n_compared"]], sides_key(row))


def shortfall_members(references: pd.DataFrame, key: str) -> pd.DataFrame:
    return members_of(references, detail=f"{key} | {SHORTFALL}")


def shortfall_member(key: str) -> pd.DataFrame:
    """Too little is covered, or compared, on the whole."""
    return shortfall_members(pd.DataFrame({"product": [""]}), key)


def compared_again(scope: Scope, members: pd.DataFrame) -> Mask:
    if not scope.config.compare:
        return np.zeros(len(members), bool)
    looked = np.zeros(len(members), bool)
    for satellite, own in satellite_of(members):
        looked |= own & scope.as_wide(members, satellite, sides=True)
    # A narrower run will do for what lies in a period that it has judged, but its share that is covered is another.
    local = ~members["detail"].str.endswith(SHORTFALL)
    for row in records_of(scope.results.frame("acceptance").dropna(subset="start")):
        inside = local & (members["start"] >= row["start"]) & (members["stop"] <= row["stop"])
        looked |= (members["detail"].str.startswith(f"{sides_key(row)} | ") & inside).to_numpy(bool)
    coverage = scope.results.frame("coverage", ["product", "in_period"])
    looked &= ~is_in(members["product"], coverage["product"][~coverage["in_period"].astype(bool)])
    looked &= scope.read(members["product"]) | (members["product"] == "").to_numpy(bool)
    looked &= scope.read(members["other"]) | (members["other"] == "").to_numpy(bool) | scope.other_gone(members)
    return looked | scope.gone(members)
