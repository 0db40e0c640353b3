"""The facts that the verdict on a reprocessing rests on: what was asked for, what came, and how it compares."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from sral_batch.compare import coverage, gaps
from sral_batch.compare.coverage import CoveredRecords, Period, ProcessingRecords, SelectedProducts
from sral_batch.compare.processings import Comparison, choose_comparisons
from sral_batch.config.model import Config
from sral_batch.intervals import LONGEST_SEAM_S
from sral_batch.physics.arrays import Indices
from sral_batch.physics.channels import KU_MODES
from sral_batch.results import Results
from sral_batch.tables.frames import is_in
from sral_batch.tables.rows.compare import COMPARISON, ComparisonColumns, Deltas, PairPower

PAIR_COLUMNS = (
    *COMPARISON, "reference", "candidate", "mode", "seam", "message", "reference_calibration", "candidate_calibration",
    *Deltas.__annotations__, *PairPower.__annotations__,
)  # fmt: skip
"""The columns of the pairs table that a verdict needs."""


@dataclass(frozen=True)
class ReprocessingEvidence:
    """All the facts that the verdict on one comparison rests on."""

    keys: ComparisonColumns
    config: Config
    level2: bool
    period: Period | None
    """The period of the reference that the candidate is asked to cover. None if there is none."""
    references: pd.DataFrame
    """The reference's products in the period: see `_references`."""
    candidates: pd.DataFrame
    """The products that are judged: see `_named`. One `has_reference` if that has valid records of its track."""
    n_outside: dict[str, int]
    """The products that lie wholly outside the period, under "reference" and "candidate"."""
    is_continued: bool
    """Whether the period ends where the operational stream continues the candidate."""
    covered: CoveredRecords
    n_twins: int
    """The reference's valid records that have a twin, over ocean or not."""
    n_gaps: int
    """The candidate's gaps in the period, but for land that it leaves out."""
    pairs: pd.DataFrame
    differences: pd.DataFrame
    losses: pd.DataFrame
    """The comparison's rows of the tables pairs, differences and twin_losses."""
    mended: pd.DataFrame
    """The rows of the products table in which the reference is at fault, and its twin product fits its constants."""
    n_unusable_references: int
    """The reference's products in the period that are unreadable or have no valid record."""

    @property
    def delivered(self) -> float | None:
        """The share of the reference's time in the period that has a twin product. None if none needs one."""
        seconds, has_twin = self.references["seconds"], self.references["has_twin"]
        asked_s = seconds[has_twin | self.references["is_missing"]].sum()
        return float(seconds[has_twin].sum() / asked_s) if asked_s else None

    @cached_property
    def ku_pairs(self) -> pd.DataFrame:
        """The rows of `pairs` that are of the Ku band."""
        return self.pairs[self.pairs["mode"].isin(KU_MODES)]

    @property
    def n_compared(self) -> int:
        """The twins whose scale factors were compared."""
        return int(self.ku_pairs["n_matched"].sum())


def gather_evidence(results: Results) -> Iterator[ReprocessingEvidence]:
    """Collect the facts on each reprocessing that the run compares. Adds their gaps to the coverage table."""
    comparisons = [each for each in choose_comparisons(results.selected, results.config) if each.is_reprocessing]
    if not comparisons:
        return
    selected = SelectedProducts(results)
    tables = results.frame("pairs", PAIR_COLUMNS), results.frame("differences"), results.frame("twin_losses")
    asked = [_asked_period(each, selected, results.config) for each in comparisons]
    counted = [_covered(each, own.period, selected) for each, own in zip(comparisons, asked, strict=True)]
    for comparison, own_period, covered in zip(comparisons, asked, counted, strict=True):
        others = [at for at, each in enumerate(comparisons) if each.candidate is comparison.candidate]
        others = [at for at in others if comparisons[at] is not comparison]
        has_ocean = any(counted[at].over_ocean for at in others)
        if has_ocean and covered.n_records and not covered.over_ocean and comparison.candidate.line != "land":
            # The campaign is held to its ocean, and this reference has only what the marine mask may leave out.
            covered = replace(covered, due=covered.covered)
            if not covered.n_records:
                continue
        own = (rows_of(comparison.keys, table) for table in tables)
        elsewhere = [asked[at].period for at in others]
        yield _evidence(comparison, own_period, elsewhere, covered, *own, selected=selected, results=results)


def _covered(comparison: Comparison, period: Period | None, selected: SelectedProducts) -> CoveredRecords:
    reference, candidate = map(selected.records_of, (comparison.reference, comparison.candidate))
    return coverage.count_covered(selected, reference, candidate, comparison.candidate.label, period)


def rows_of(keys: ComparisonColumns, table: pd.DataFrame) -> pd.DataFrame:
    """The rows of one comparison in a table."""
    return table[np.logical_and.reduce([(table[key] == value).to_numpy(bool) for key, value in keys.items()])]


class _Asked(NamedTuple):
    """The `period` and `is_continued` of a ReprocessingEvidence."""

    period: Period | None
    is_continued: bool = False


def _asked_period(comparison: Comparison, selected: SelectedProducts, config: Config) -> _Asked:
    """The period that the candidate is to cover: the selected reference, until the operational stream takes over."""
    reference, candidate = map(selected.records_of, (comparison.reference, comparison.candidate))
    own, other = (coverage.extent(each, selected.sensing_s) for each in (reference, candidate))
    if own is None:
        return _Asked(None)
    takeover_s = _takeover_s(comparison, candidate, selected)
    start = max(own[0], config.start.timestamp() if config.start else -np.inf)
    stop = min(own[1], config.end.timestamp() if config.end else np.inf)
    if other is not None:
        stop = min(stop, max(other[1], takeover_s))
        # Two processings cut their passes seconds apart, so no twin is due for the reference's first or last moment.
        slack_s = min(LONGEST_SEAM_S, float(np.median(selected.duration_s[reference.products])) / 2)
        start = other[0] if 0 < other[0] - start <= slack_s else start
        stop = other[1] if 0 < stop - other[1] <= slack_s else stop
    return _Asked((start, stop), takeover_s <= stop + LONGEST_SEAM_S) if stop > start else _Asked(None)


def _takeover_s(comparison: Comparison, candidate: ProcessingRecords, selected: SelectedProducts) -> float:
    """When the operational stream begins to continue the candidate. Infinite if it does not.

    Collection 006 holds two calibrations, and products of the older one do not continue a reprocessing on the newer.
    """
    following = selected.numbers(name.product for name in comparison.continuation)
    declared, own = selected.declared[following], set(selected.declared[candidate.products]) - {""}
    continues = np.isin(declared, ["", *own]) | (not own)
    return float(selected.sensing_s[following[continues], 0].min(initial=np.inf))


def _evidence(
    comparison: Comparison,
    asked: _Asked,
    elsewhere: list[Period | None],
    covered: CoveredRecords,
    pairs: pd.DataFrame,
    differences: pd.DataFrame,
    losses: pd.DataFrame,
    *,
    selected: SelectedProducts,
    results: Results,
) -> ReprocessingEvidence:
    """The facts on one comparison. `elsewhere` are the periods in which the candidate faces other references."""
    keys, config, period = comparison.keys, results.config, asked.period
    reference, candidate = map(selected.records_of, (comparison.reference, comparison.candidate))
    references_in, candidates_in = (selected.in_period(each.products, period) for each in (reference, candidate))
    n_gaps = _add_gaps(gaps.gap_rows(selected, keys, reference, candidate, period, covered, config.min_gap_s), results)

    # A product is judged in the comparison in whose period it lies, or in all of them if it lies in none.
    judged = candidate.products
    for other in elsewhere:
        judged = np.setdiff1d(judged, selected.in_period(judged, other))
    judged = np.union1d(judged, candidates_in)
    usable = np.flatnonzero(np.bincount(reference.intervals.product))
    return ReprocessingEvidence(
        keys=keys,
        config=config,
        level2=keys["product_type"].startswith("SR_2"),
        period=period,
        references=_references(selected, references_in, candidate, period, covered),
        candidates=_named(selected, judged).assign(has_reference=selected.share_track_with(judged, usable)),
        n_outside={
            "reference": len(reference.products) - len(references_in),
            "candidate": len(candidate.products) - len(candidates_in),
        },
        is_continued=asked.is_continued,
        covered=covered,
        n_twins=int(selected.n_twins(keys["candidate_processing"], False)[np.unique(reference.intervals.key)].sum()),
        n_gaps=n_gaps,
        pairs=pairs,
        differences=differences,
        mended=_mended(pairs, selected.verdicts),
        losses=losses,
        n_unusable_references=int(np.count_nonzero(~np.isin(references_in, usable))),
    )


def _add_gaps(parts: Iterator[pd.DataFrame], results: Results) -> int:
    """Add rows to the coverage table. Returns how many of them are gaps of the candidate in the period, but land."""
    count = 0
    for rows in parts:
        results.add("coverage", rows)
        count += int((rows["in_period"] & rows["reason"].isin(gaps.SHORTFALLS)).sum())
    return count


def _named(selected: SelectedProducts, products: Indices) -> pd.DataFrame:
    """The `product`, and the `start_s` and `stop_s` in the name, of each of these products."""
    names = pd.array([selected.names[at].product for at in products.tolist()], "str")
    start_s, stop_s = selected.sensing_s[products].T
    return pd.DataFrame({"product": names, "start_s": start_s, "stop_s": stop_s})


def _references(
    selected: SelectedProducts,
    products: Indices,
    candidate: ProcessingRecords,
    period: Period | None,
    covered: CoveredRecords,
) -> pd.DataFrame:
    """A row for each of these products of the reference, in order of time.

    It has the `product`, its `cycle`, the `start_s`, `stop_s` and `seconds` of its part in the period, whether it
    `has_twin` product, and whether it `is_missing` one that it needs.
    """
    products = products[np.argsort(selected.sensing_s[products, 0], kind="stable")]
    start_s, stop_s = selected.sensing_s[products].clip(*period or (0, 0)).T
    n_due, n_covered = (each[products] for each in covered.by_product())
    has_twin = selected.share_track_with(products, candidate.products, period)
    has_twin |= 2 * n_covered > n_due
    needs_twin = (n_due > 0) | selected.is_unreadable[products] | selected.is_unfetched[products]
    return _named(selected, products).assign(
        cycle=pd.array([selected.names[at].cycle for at in products.tolist()], "Int64"),
        start_s=start_s,
        stop_s=stop_s,
        seconds=stop_s - start_s,
        has_twin=has_twin,
        is_missing=needs_twin & ~has_twin,
    )


def _mended(pairs: pd.DataFrame, verdicts: pd.DataFrame) -> pd.DataFrame:
    """The rows of `verdicts` for the references that are at fault in a mode in which their twin product is sound."""
    at_fault = verdicts[verdicts["cause"].notna()]
    pairs = pairs[is_in(pairs["reference"], at_fault["product"]) & (pairs["n_matched"] > 0) & ~pairs["seam"]]
    faulty_twins = pairs.merge(
        at_fault[["product", "mode"]], left_on=["candidate", "mode"], right_on=["product", "mode"]
    )
    keys = [pd.MultiIndex.from_frame(each[["reference", "mode"]]) for each in (pairs, faulty_twins)]
    return at_fault[pd.MultiIndex.from_frame(at_fault[["product", "mode"]]).isin(keys[0].difference(keys[1]))]
