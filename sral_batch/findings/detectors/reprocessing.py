"""Detect faults in the comparison of two processings: gaps, and reprocessings that fail or are incomplete."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from sral_batch.archive.names import known_name
from sral_batch.compare.evidence import rows_of
from sral_batch.compare.processings import label_of
from sral_batch.compare.sentences import difference_groups, trial_advice
from sral_batch.findings.detection import (
    DetailFormat,
    Detection,
    News,
    members_of,
    needs_rows_in,
    selects_as_much_of_satellite,
)
from sral_batch.findings.model import Description
from sral_batch.findings.scope import Scope
from sral_batch.intervals import IntervalSet
from sral_batch.physics.arrays import Indices, Mask
from sral_batch.tables.codes import DIFFERENCE_CHECKS, LOSS_CHECKS, GapReason, Status
from sral_batch.tables.frames import intervals_of, records_of
from sral_batch.tables.rows.compare import COMPARISON, ComparisonColumns
from sral_batch.wording import capitalised, counted, percent, period, sentence, stream_label

CAMPAIGN = ["satellite", "product_type", "candidate_processing"]
"""The columns that name a campaign, which may replace several references."""
SLACK_S = 2
"""The ends of a gap are known to the second."""
DETAIL = DetailFormat((*COMPARISON, "fault"), " | ")
"""The fault is the processing that a gap is missing from, the mode in which a pair differs, or one of these two:"""
ATTENTION, SHORTFALL = "attention", "shortfall"


def comparison_key(row: Mapping[str, Any]) -> str:
    """The comparison of a row as one text, for topics."""
    return " | ".join(row[key] for key in COMPARISON)


def gap_members(gaps: pd.DataFrame) -> pd.DataFrame:
    """Make a member of each row of the coverage table."""
    return members_of(gaps, product=gaps["product"].fillna(""), detail=DETAIL.build(gaps, fault=gaps["missing_from"]))


@needs_rows_in("acceptance", "coverage")
def detect_gaps(scope: Scope) -> Iterator[Detection]:
    """Detect each campaign that is incomplete, and the ocean that delivered products have lost.

    What a candidate adds to its reference is no finding, nor is land that it leaves out.
    """
    acceptance = scope.results.frame("acceptance")
    coverage = scope.results.frame("coverage")
    coverage = coverage.query("in_period").sort_values("start", kind="stable")
    for _, gaps in coverage[coverage["reason"] == GapReason.LOST].groupby(list(COMPARISON)):
        yield _lost(gaps)
    # A campaign that has failed is still incomplete, and that must not be told again when the fault is mended.
    least = scope.config.min_covered
    is_short = (acceptance["status"] == Status.INCOMPLETE) | (acceptance[["delivered", "covered"]] < least).all(axis=1)
    to_come = coverage[coverage["reason"] == GapReason.NOT_DELIVERED]
    for _, rows in acceptance[is_short].groupby(CAMPAIGN):
        gaps = to_come.merge(rows[list(COMPARISON)])
        news = News.EACH_MEMBER if _has_lost_twins(gaps, scope) else News.EACH_RETURN
        yield replace(_incomplete(records_of(rows), gaps, least), news=news)


def _has_lost_twins(gaps: pd.DataFrame, scope: Scope) -> bool:
    """Whether a product that has just left the archive lay in one of these gaps, and is not of their reference."""
    if gaps.empty:
        return False
    kind, labels = tuple(gaps.iloc[0][["satellite", "product_type"]]), set(gaps["reference_processing"])
    left = [name for name in map(known_name, scope.left) if (name.satellite, name.product_type) == kind]
    twins = [name.interval_s for name in left if label_of(name) not in labels]
    return bool(IntervalSet(intervals_of(gaps)).covers_most_of(twins).any())


def _gap_topic(comparison: Mapping[str, Any]) -> str:
    return f"{comparison_key(comparison)} | candidate"


def _lost(gaps: pd.DataFrame) -> Detection:
    """Describe one comparison's gaps within delivered products."""
    row = records_of(gaps.head(1))[0]
    known = gaps[gaps["ocean_share"].notna() & (gaps["n_records"] > 0)]
    ocean = f", {np.average(known['ocean_share'], weights=known['n_records']):.0%} over ocean" if len(known) else ""
    description = Description(
        topic=_gap_topic(row),
        message=f"{stream_label(row['satellite'], row['product_type'])}: {row['candidate_processing']} has"
        f" {counted(len(gaps), 'gap')} {period(gaps)} where {row['reference_processing']} has valid records"
        f" ({gaps['duration_s'].sum():,} s{ocean}).",
        title=f"{counted(len(gaps), 'gap')} against {row['reference_processing']}",
        next_step="The table coverage lists each gap, with the reason lost. Ask the provider.",
        satellite=row["satellite"],
        processing=row["candidate_processing"],
    )
    return Detection(description, gap_members(gaps))


def _incomplete(rows: list[dict[str, Any]], gaps: pd.DataFrame, least: float) -> Detection:
    """Describe a campaign, from its rows of acceptance that fall short and the gaps that are still to come."""
    first = rows[0]
    shares = [
        f"{percent(row['delivered'] or 0)} of {row['reference_processing']} is delivered and"
        f" {percent(row['covered'])} covered"
        for row in rows
    ]
    trials = [(row["trial_start"], row["trial_stop"]) for row in rows if row["trial_start"]]
    advice = trial_advice(*max(trials, key=lambda ends: ends[1] - ends[0], default=(None, None)))
    description = Description(
        topic=" | ".join([*(first[key] for key in CAMPAIGN), Status.INCOMPLETE]),
        message=f"{stream_label(first['satellite'], first['product_type'])}: {first['candidate_processing']} is"
        f" incomplete: {'; '.join(shares)}, where min_covered asks for {100 * least:g}%. {capitalised(advice)}",
        title="the reprocessing is incomplete",
        next_step="Run again as more arrives. undelivered.csv lists what is still to come.",
        satellite=first["satellite"],
        processing=first["candidate_processing"],
    )
    members = gap_members(gaps) if len(gaps) else pd.concat(map(overall_shortfall, rows))
    return Detection(description, members, former_topics=tuple(map(_gap_topic, rows)))


def match_gaps(members: pd.DataFrame, earlier: pd.DataFrame) -> Indices:
    """Match each gap to an earlier one if the earlier gaps cover it, however it was split, shortened or joined.

    Returns for each member the position of the last earlier gap with its detail that had begun when it did, or -1.
    """
    found = np.full(len(members), -1)
    gaps_s, earlier_s = intervals_of(members), intervals_of(earlier)
    for detail in set(members["detail"].unique()) & set(earlier["detail"].unique()):
        ours, theirs = (np.flatnonzero(each["detail"] == detail) for each in (members, earlier))
        theirs = theirs[np.argsort(earlier_s[theirs, 0], kind="stable")]
        known = IntervalSet(earlier_s[theirs] + np.array([0, SLACK_S]))
        n_begun = np.searchsorted(earlier_s[theirs, 0], gaps_s[ours, 0] + SLACK_S, "right")
        latest = theirs[n_begun - 1]
        is_covered = known.covers(np.column_stack([earlier_s[latest, 0], gaps_s[ours, 1]]))
        found[ours] = np.where((n_begun > 0) & is_covered, latest, -1)
    return found


@needs_rows_in("acceptance", "differences")
def detect_failures(scope: Scope) -> Iterator[Detection]:
    """Detect each reprocessing that fails, and each collection that differs from the one that it succeeds.

    The members are the products that have failed a check.
    """
    acceptance, faults = scope.results.frame("acceptance"), scope.results.frame("acceptance_faults")
    differences = scope.results.frame("differences")
    failed = {comparison_key(row): row for row in records_of(acceptance[acceptance["status"] == Status.FAILED])}
    differing = scope.failed(*DIFFERENCE_CHECKS)
    others = {comparison_key(row): row for row in records_of(differing[list(COMPARISON)].drop_duplicates())}
    for topic, row in (others | failed).items():
        keys = cast(ComparisonColumns, {key: row[key] for key in COMPARISON})
        own, faulty = rows_of(keys, differences), rows_of(keys, faults)
        members = pd.concat([_differing_members(rows_of(keys, differing), row), _faulty_members(faulty, row)])
        what = [f"{term} by {max(rows['size_db'], key=abs):+.3f} dB" for term, rows in own.groupby("term")]
        what += sorted(set(faulty["fault"][~faulty["check"].isin(DIFFERENCE_CHECKS)]))
        if topic in failed:
            words = f"fails against {row['reference_processing']}: {row['reasons']}"
            step = "Do not replace the reference yet. Have the products of redeliver.csv delivered again."
        else:
            words = f"differs from {row['reference_processing']} where both have products: {difference_groups(own)}"
            step = "No offset joins the two. The table differences lists each interval."
        description = Description(
            topic=topic,
            message=f"{stream_label(row['satellite'], row['product_type'])}: {row['candidate_processing']}"
            f" {sentence(words)}",
            title=f"{'fails' if topic in failed else 'differs'}: {', '.join(what)}",
            next_step=step,
            satellite=row["satellite"],
            processing=row["candidate_processing"],
            size_db=max(own["size_db"], key=abs, default=None),
        )
        yield Detection(description, members)


def _faulty_members(faults: pd.DataFrame, comparison: Mapping[str, Any]) -> pd.DataFrame:
    """Make members of rows of acceptance_faults, but for the products that only differ from their references."""
    faults = faults[~faults["check"].isin(DIFFERENCE_CHECKS)]
    kind = pd.Series(np.where(faults["check"].isin(LOSS_CHECKS), SHORTFALL, ATTENTION), faults.index, "str")
    return members_of(faults, detail=DETAIL.build(comparison, fault=kind))


def _differing_members(failed: pd.DataFrame, comparison: Mapping[str, Any]) -> pd.DataFrame:
    """Make a member of each twin and mode among some failed checks, with the difference that has most records."""
    rows = failed.sort_values("n_records", ascending=False, kind="stable").drop_duplicates(["product", "mode"])
    rows = rows.sort_values(["product", "mode"])
    return members_of(
        rows,
        other=rows["other"],
        detail=DETAIL.build(comparison, fault=rows["mode"]),
        size_db=rows["size_db"],
        start=rows["fault_start"].dt.floor("s"),
        stop=rows["fault_stop"].dt.floor("s"),
    )


def overall_shortfall(comparison: Mapping[str, Any]) -> pd.DataFrame:
    """Make the member with no product which says that too little is covered on the whole."""
    return members_of(pd.DataFrame({"product": [""]}), detail=DETAIL.build(comparison, fault=SHORTFALL))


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
    looked &= scope.read(members["product"]) | (members["product"] == "").to_numpy(bool)
    looked &= scope.read(members["other"]) | (members["other"] == "").to_numpy(bool) | scope.other_gone(members)
    return looked | scope.gone(members)
