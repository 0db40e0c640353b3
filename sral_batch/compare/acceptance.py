"""Whether a candidate processing passes against its reference: the tables acceptance, coverage and pair_cycles.

Each comparison takes three steps, in the order of this file:

1. `gather_evidence` collects the facts: the common period, the share that is covered, the gaps, the pairs that
   differ, and the products that need attention.
2. `reasons_against` runs each of CHECKS on that evidence. The candidate passes if none gives a reason. `remarks` says
   what was not judged.
3. `acceptance_row` puts the figures and those words into a row.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from sral_batch.compare import coverage
from sral_batch.compare.coverage import CoveredCount, Period, SelectedProducts, utc_second
from sral_batch.compare.processings import Comparison, choose_comparisons
from sral_batch.config.model import Config
from sral_batch.intervals import NAME_PRECISION_S
from sral_batch.physics.arrays import Indices
from sral_batch.results import Results
from sral_batch.tables.frames import pool
from sral_batch.tables.rows.compare import (
    DELTA_PARTS,
    PAIR_CYCLE_KEYS,
    AcceptanceRow,
    ComparisonColumns,
    CoverageRow,
    Deltas,
)
from sral_batch.wording import counted, percent

PAIR_COLUMNS = (
    *ComparisonColumns.__annotations__,
    "reference",
    "candidate",
    "mode",
    "message",
    *Deltas.__annotations__,
)
"""The columns of the pairs table that acceptance needs."""
GAP_BATCH = 10_000
"""Gaps are converted to Arrow this many at a time, to bound the memory."""


def add_acceptance(results: Results) -> None:
    """Add the tables pair_cycles, coverage and acceptance, for every comparison that the run makes."""
    comparisons = choose_comparisons(results.selected, results.config)
    if not comparisons:
        return
    pairs = results.frame("pairs")
    results.add("pair_cycles", _pair_cycles(pairs))
    selected, pairs = SelectedProducts(results), pairs[list(PAIR_COLUMNS)]
    results.add("acceptance", [acceptance_row(gather_evidence(each, selected, pairs, results)) for each in comparisons])


def differing(pairs: pd.DataFrame, max_delta_db: float) -> "pd.Series[bool]":
    """For each row of the pairs table, whether its mean difference, less its constants, exceeds `max_delta_db`."""
    # A difference of exactly the limit must not fail by floating-point error.
    return _beyond_constants_db(pairs).abs() > max_delta_db + 1e-9


def _beyond_constants_db(pairs: pd.DataFrame) -> "pd.Series[float]":
    return pairs["delta_mean_db"] - pairs["delta_constants_db"]


def _n_pairs(rows: pd.DataFrame) -> int:
    """Count the pairs of products in rows of the pairs table, which has a row for each mode."""
    return int((~rows.duplicated(["reference", "candidate"])).sum())


def _pair_cycles(pairs: pd.DataFrame) -> pd.DataFrame:
    """The pair_cycles table: the pairs that have matched records, pooled by cycle."""
    keys = list(PAIR_CYCLE_KEYS)
    matched = pairs[pairs["n_matched"] > 0]
    extents = matched.groupby(keys, dropna=False).agg(
        start=("start", "min"), stop=("stop", "max"), n_pairs=("start", "size")
    )
    return _pooled_deltas(matched, keys).merge(extents.reset_index(), on=keys)


def _pooled_deltas(pairs: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    return pool(pairs, keys, "n_matched", "delta_mean_db", "delta_std_db", DELTA_PARTS)


# ---- 1. The evidence


class ProcessingExtent(NamedTuple):
    """How far the reference or the candidate reaches in time."""

    period: Period | None
    """From its first product to its last. None if it has none."""
    n_outside: int
    """Its products that lie wholly outside the common period."""


@dataclass(frozen=True)
class AcceptanceEvidence:
    """All the facts that the verdict on one comparison rests on."""

    keys: ComparisonColumns
    config: Config
    level2: bool
    period: Period | None
    """The period that both processings reach over, which is the one judged. None if there is none."""
    extents: dict[str, ProcessingExtent]
    """Under "reference" and "candidate"."""
    covered: CoveredCount
    n_twins: int
    """The reference's valid records that have a twin, over ocean or not."""
    n_gaps: int
    """The candidate's gaps in the period."""
    pairs: pd.DataFrame
    """The comparison's rows of the pairs table."""
    measured: pd.DataFrame
    """The pairs that gave numbers, the largest difference beyond the constants first."""
    differing: pd.DataFrame
    """The measured pairs that differ by more than max_delta_db, in the same order."""
    need_attention: dict[str, int]
    """The candidate's products in the period that need attention, counted by their worst verdict."""
    n_unusable_references: int
    """The reference's products in the period that are unreadable or have no valid record."""

    @property
    def n_compared(self) -> int:
        """The twins whose scale factors were compared."""
        return int(self.pairs["n_matched"].sum())

    @property
    def few_compared(self) -> bool:
        """Whether the scale factors of some twins were compared, but of a smaller share than min_covered."""
        return 0 < self.n_compared < self.config.min_covered * self.n_twins

    @property
    def lacks_scale_factors(self) -> bool:
        """Whether there are Level-2 twins, but no pair in which both products have the enhanced file."""
        return self.period is not None and self.level2 and self.pairs.empty and self.n_twins > 0


def gather_evidence(
    comparison: Comparison, selected: SelectedProducts, pairs: pd.DataFrame, results: Results
) -> AcceptanceEvidence:
    """Collect the facts on one comparison from the run's pairs table. Adds its gaps to the coverage table."""
    config, example = results.config, (comparison.reference.names or comparison.candidate.names)[0]
    label = comparison.candidate.label
    keys = ComparisonColumns(
        satellite=example.satellite,
        product_type=example.product_type,
        reference_processing=comparison.reference.label,
        candidate_processing=label,
    )
    reference, candidate = map(selected.records_of, comparison)
    reference_extent, candidate_extent = (coverage.extent(each, selected.sensing_s) for each in (reference, candidate))
    period = coverage.common_period(reference_extent, candidate_extent)
    references_in, candidates_in = (selected.in_period(each.products, period) for each in (reference, candidate))
    n_gaps = _add_gaps(coverage.gap_rows(selected, keys, reference, candidate, period, config.min_gap_s), results)

    pairs = pairs[np.logical_and.reduce([(pairs[key] == value).to_numpy(bool) for key, value in keys.items()])]
    largest_first = _beyond_constants_db(pairs).dropna().sort_values(ascending=False, kind="stable", key=abs).index
    measured = pairs.loc[largest_first, ["reference", "candidate", "mode", "delta_mean_db", "delta_constants_db"]]
    return AcceptanceEvidence(
        keys=keys,
        config=config,
        level2=example.level == "L2",
        period=period,
        extents={
            "reference": ProcessingExtent(reference_extent, len(reference.products) - len(references_in)),
            "candidate": ProcessingExtent(candidate_extent, len(candidate.products) - len(candidates_in)),
        },
        covered=coverage.count_covered(selected, reference.intervals, candidate.intervals, label, period),
        n_twins=int(selected.n_twins(label, ocean=False)[np.unique(reference.intervals.key)].sum()),
        n_gaps=n_gaps,
        pairs=pairs,
        measured=measured,
        differing=measured[differing(measured, config.max_delta_db)],
        need_attention=_count_by_worst_verdict(candidates_in, selected),
        n_unusable_references=len(np.setdiff1d(references_in, reference.intervals.product)),
    )


def _add_gaps(rows: Iterator[CoverageRow], results: Results) -> int:
    """Add rows to the coverage table. Returns how many of them are gaps of the candidate in the period."""
    count = 0
    while batch := list(islice(rows, GAP_BATCH)):
        results.add("coverage", batch)
        count += sum(row["in_period"] and row["missing_from"] == "candidate" for row in batch)
    return count


def _count_by_worst_verdict(products: Indices, selected: SelectedProducts) -> dict[str, int]:
    """Count the products that need attention, each under the worst verdict of its modes. The worst comes first."""
    counts = {}
    for verdict, has_it in reversed(selected.has_verdict.items()):
        counts[verdict.value] = int(np.count_nonzero(has_it[products]))
        products = products[~has_it[products]]
    return counts


# ---- 2. The checks. Each yields its reasons against the candidate, in words.


def _too_little_covered(evidence: AcceptanceEvidence) -> Iterator[str]:
    """A share of min_covered of the reference's valid records must have a twin."""
    share, least = evidence.covered.share, evidence.config.min_covered
    if share is None:
        yield "the reference has no valid record in the period, so there is nothing to hold the candidate against"
    elif share < least:
        kind = "valid ocean" if evidence.covered.over_ocean else "valid"
        gaps = f", and the candidate has {counted(evidence.n_gaps, 'gap')}" if evidence.n_gaps else ""
        yield (
            f"only {percent(share)} of the reference's {kind} records have a valid twin,"
            f" where min_covered asks for {100 * least:g}%{gaps}"
        )
        if evidence.n_compared:
            yield from _unmatched_pairs(evidence)


def _too_little_compared(evidence: AcceptanceEvidence) -> Iterator[str]:
    """The twins' scale factors must have been compared: a twin that was not is no evidence of agreement."""
    if not evidence.n_compared:
        if evidence.lacks_scale_factors:
            yield "no scale factor could be compared, for that takes both enhanced files: see level2_pairs for sigma0"
        elif evidence.covered.share is not None:
            yield "no record could be compared"
            yield from _unmatched_pairs(evidence)
    elif evidence.few_compared and not evidence.level2:
        yield f"only {percent(evidence.n_compared / evidence.n_twins)} of the twins have constants to be compared by"


def _pairs_differ(evidence: AcceptanceEvidence) -> Iterator[str]:
    """No pair may differ by more than max_delta_db beyond its constants."""
    if count := _n_pairs(evidence.differing):
        worst = evidence.differing.iloc[0]
        yield (
            f"{counted(count, 'pair')} {'differs' if count == 1 else 'differ'} by more than max_delta_db,"
            f" {evidence.config.max_delta_db:g} dB, beyond the constants: {worst['candidate']} by"
            f" {worst['delta_mean_db']:+.3f} dB in {worst['mode'].upper()},"
            f" where the constants give {worst['delta_constants_db']:+.3f} dB"
        )


def _products_need_attention(evidence: AcceptanceEvidence) -> Iterator[str]:
    """No product of the candidate in the period may need attention."""
    if count := sum(evidence.need_attention.values()):
        verdicts = ", ".join(f"{each:,} {verdict}" for verdict, each in evidence.need_attention.items() if each)
        yield f"{count:,} of the candidate's products {'needs' if count == 1 else 'need'} attention ({verdicts})"


CHECKS: tuple[Callable[[AcceptanceEvidence], Iterator[str]], ...] = (
    _too_little_covered,
    _too_little_compared,
    _pairs_differ,
    _products_need_attention,
)


def reasons_against(evidence: AcceptanceEvidence) -> list[str]:
    """Why the candidate fails, in words. Empty if it passes."""
    if evidence.period is None:
        empty = [role for role, extent in evidence.extents.items() if extent.period is None]
        return [f"the {empty[0]} has no product" if empty else "the two sides share no period"]
    return [reason for check in CHECKS for reason in check(evidence)]


def remarks(evidence: AcceptanceEvidence) -> Iterator[str]:
    """What the verdict leaves unjudged, in words."""
    covered = evidence.covered
    for role, extent in evidence.extents.items():
        if extent.period and (times := _times_outside(extent.period, evidence.period)):
            whole = f", with {counted(extent.n_outside, 'whole product')}" if extent.n_outside else ""
            yield f"outside the period, and not judged: the {role} {' and '.join(times)}{whole}"
    if count := evidence.n_unusable_references:
        yield f"{counted(count, 'product')} of the reference could not be used: unreadable, or without a valid record"
    if covered.share is not None and not covered.over_ocean:
        yield "the reference has no ocean record in the period, so covered is a share of all its valid records"
    if evidence.n_compared and (covered.share or 0) >= evidence.config.min_covered:
        yield from _unmatched_pairs(evidence)
    if evidence.level2 and evidence.few_compared:
        yield f"the scale factors of only {percent(evidence.n_compared / evidence.n_twins)} of the twins were compared"
    if evidence.level2 and evidence.n_compared:
        yield "the differences are those of the scale factor: for sigma0 see level2_pairs"


def _unmatched_pairs(evidence: AcceptanceEvidence) -> Iterator[str]:
    """A phrase on the pairs in which no record matched, with an example. Nothing if there is no such pair."""
    unmatched = evidence.pairs[evidence.pairs["n_matched"] == 0]
    if count := _n_pairs(unmatched):
        first = unmatched.iloc[0]
        yield f"{counted(count, 'pair')} gave no numbers, such as {first['candidate']} ({first['message']})"


def _times_outside(extent: Period, period: Period | None) -> list[str]:
    """The parts of an extent before and after the period, each as 'from ... to ...'."""
    parts = [extent] if period is None else [(extent[0], period[0]), (period[1], extent[1])]
    return [
        f"from {utc_second(start):%Y-%m-%d %H:%M:%S} to {utc_second(stop):%Y-%m-%d %H:%M:%S}"
        for start, stop in parts
        if stop - start > NAME_PRECISION_S
    ]


# ---- 3. The row


def acceptance_row(evidence: AcceptanceEvidence) -> AcceptanceRow:
    """Judge the evidence, and give the comparison's row of the acceptance table."""
    reasons, period, measured = reasons_against(evidence), evidence.period, evidence.measured
    pooled = _pooled_deltas(evidence.pairs, ["satellite"]).drop(columns="satellite").to_dict("records")
    deltas = cast(Deltas, pooled[0]) if pooled else Deltas(n_matched=0)
    return AcceptanceRow(
        **evidence.keys,
        **deltas,
        passed=not reasons,
        judged=not (evidence.lacks_scale_factors and len(reasons) == 1),
        covered=evidence.covered.share,
        reasons="; ".join(reasons),
        message="; ".join(remarks(evidence)),
        start=utc_second(period[0]) if period else None,
        stop=utc_second(period[1]) if period else None,
        n_reference_records=evidence.covered.n_records,
        n_pairs=_n_pairs(measured),
        n_pairs_differing=_n_pairs(evidence.differing),
        worst_delta_db=float(_beyond_constants_db(measured).iloc[0]) if len(measured) else None,
        n_gaps=evidence.n_gaps,
        n_need_attention=sum(evidence.need_attention.values()),
        n_reference_outside=evidence.extents["reference"].n_outside,
        n_candidate_outside=evidence.extents["candidate"].n_outside,
    )
