"""The facts that the verdict on a reprocessing rests on: what was asked for, what came, and what is wrong with it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from sral_batch.compare import coverage, gaps
from sral_batch.compare.coverage import CoveredRecords, Period, ProcessingRecords, SelectedProducts
from sral_batch.compare.processings import Comparison
from sral_batch.config.model import Config
from sral_batch.intervals import LONGEST_SEAM_S
from sral_batch.physics.arrays import Indices
from sral_batch.physics.channels import KU, KU_MODES
from sral_batch.results import Results
from sral_batch.tables.codes import Verdict
from sral_batch.tables.frames import is_in
from sral_batch.tables.rows.compare import COMPARISON, HOLLOW, ComparisonColumns, Deltas, PairPower

PAIR_COLUMNS = (
    *COMPARISON, "reference", "candidate", "mode", "seam", "message", "reference_calibration", "candidate_calibration",
    *Deltas.__annotations__, *PairPower.__annotations__,
)  # fmt: skip
"""The columns of the pairs table that a verdict needs."""
DIFFERENCE_COLUMNS = (
    *COMPARISON, "reference", "candidate", "mode", "term", "surface", "size_db", "mean_db", "n_records", "n_intervals",
)  # fmt: skip


@dataclass(frozen=True)
class ReprocessingEvidence:
    """All the facts that the verdict on one comparison rests on."""

    keys: ComparisonColumns
    config: Config
    level2: bool
    period: Period | None
    """The period of the reference that the candidate is asked to cover. None if there is none."""
    references: pd.DataFrame
    """The reference's products in the period: see `_reference_states`."""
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
    """The comparison's rows of these two tables. The pairs are those of the Ku band."""
    n_other_band_uncompared: int
    """The pairs of products in which another band of the run could not be compared."""
    faults: pd.DataFrame
    """The `product`, `start`, `stop` and `fault` of faulty candidates, and of references with a mostly empty twin."""
    mended: pd.DataFrame
    """The rows of the products table in which the reference is at fault, and its twin product fits its constants."""
    n_unfetched: int
    """The products of both in the period that could not be downloaded."""
    n_unusable_references: int
    """The reference's products in the period that are unreadable or have no valid record."""

    @property
    def delivered(self) -> float | None:
        """The share of the reference's time in the period that has a twin product. None if none needs one."""
        seconds, states = self.references["seconds"], self.references["state"]
        asked_s = seconds[self.references["has_twin"] | (states == "missing")].sum()
        return float(seconds[self.references["has_twin"]].sum() / asked_s) if asked_s else None

    @property
    def n_compared(self) -> int:
        """The twins whose scale factors were compared."""
        return int(self.pairs["n_matched"].sum())


def gather_evidence(
    comparisons: list[Comparison], selected: SelectedProducts, results: Results
) -> Iterator[ReprocessingEvidence]:
    """Collect the facts on each comparison. Adds their gaps to the coverage table."""
    pairs, differences = results.frame("pairs", PAIR_COLUMNS), results.frame("differences", DIFFERENCE_COLUMNS)
    asked = [_asked_period(each, selected, results.config) for each in comparisons]
    for comparison, own_period in zip(comparisons, asked, strict=True):
        elsewhere = [
            other_period.period
            for other, other_period in zip(comparisons, asked, strict=True)
            if other is not comparison and other.candidate is comparison.candidate
        ]
        own = (rows_of(comparison.keys, table) for table in (pairs, differences))
        yield _evidence(comparison, own_period, elsewhere, *own, selected=selected, results=results)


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
    pairs: pd.DataFrame,
    differences: pd.DataFrame,
    *,
    selected: SelectedProducts,
    results: Results,
) -> ReprocessingEvidence:
    """The facts on one comparison. `elsewhere` are the periods in which the candidate faces other references."""
    keys, config, period = comparison.keys, results.config, asked.period
    every_band, pairs = pairs, pairs[pairs["mode"].isin(KU_MODES)]
    reference, candidate = map(selected.records_of, (comparison.reference, comparison.candidate))
    references_in, candidates_in = (selected.in_period(each.products, period) for each in (reference, candidate))
    covered = coverage.count_covered(selected, reference, candidate, keys["candidate_processing"], period)
    n_gaps = _add_gaps(gaps.gap_rows(selected, keys, reference, candidate, period, covered, config.min_gap_s), results)

    # A faulty product fails the comparison in whose period it lies, or all of them if it lies in none.
    judged = candidate.products
    for other in elsewhere:
        judged = np.setdiff1d(judged, selected.in_period(judged, other))
    judged = np.union1d(judged, candidates_in)
    faulty, ill_covered = judged[selected.fault[judged] != ""], covered.with_mostly_empty_twins()
    beside_faulty = selected.share_track_with(references_in, faulty)
    ill_covered = np.setdiff1d(ill_covered, references_in[beside_faulty])  # Their twin's own fault says it.
    failed = np.r_[references_in[beside_faulty], ill_covered, selected.numbers(differences["reference"].unique())]
    return ReprocessingEvidence(
        keys=keys,
        config=config,
        level2=keys["product_type"].startswith("SR_2"),
        period=period,
        references=_reference_states(selected, references_in, candidate, period, covered, failed, pairs),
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
        n_other_band_uncompared=_n_other_band_uncompared(every_band) if config.band != [KU] else 0,
        faults=pd.concat([_named(selected, faulty, selected.fault[faulty]), _named(selected, ill_covered, HOLLOW)]),
        mended=_mended(every_band, selected.verdicts),
        n_unfetched=int(selected.is_unfetched[np.r_[references_in, candidates_in]].sum()),
        n_unusable_references=len(
            np.setdiff1d(references_in[selected.fault[references_in] != ""], reference.intervals.product)
        ),
    )


def _n_other_band_uncompared(pairs: pd.DataFrame) -> int:
    """Count the pairs of products that were compared in the Ku band, and in no other."""
    compared = pairs[(pairs["n_matched"] > 0) & ~pairs["seam"].astype(bool)]
    return int(compared["mode"].isin(KU_MODES).groupby([compared["reference"], compared["candidate"]]).all().sum())


def _add_gaps(parts: Iterator[pd.DataFrame], results: Results) -> int:
    """Add rows to the coverage table. Returns how many of them are gaps of the candidate in the period, but land."""
    count = 0
    for rows in parts:
        results.add("coverage", rows)
        count += int((rows["in_period"] & rows["reason"].isin(gaps.SHORTFALLS)).sum())
    return count


def _named(selected: SelectedProducts, products: Indices, fault: object) -> pd.DataFrame:
    names = [selected.names[at] for at in products]
    columns = {key: [getattr(name, key) for name in names] for key in ("product", "start", "stop")}
    return pd.DataFrame(columns | {"fault": np.broadcast_to(np.asarray(fault, object), len(names))})


def _reference_states(
    selected: SelectedProducts,
    products: Indices,
    candidate: ProcessingRecords,
    period: Period | None,
    covered: CoveredRecords,
    failed: Indices,
    pairs: pd.DataFrame,
) -> pd.DataFrame:
    """A row for each of these products of the reference, in order of time.

    It has `cycle`, `start_s`, `stop_s`, its `seconds` in the period, whether it `has_twin` product, and a `state`:
    differing, missing, passed or unjudged.
    """
    products = products[np.argsort(selected.sensing_s[products, 0], kind="stable")]
    within_s = selected.sensing_s[products].clip(*period or (0, 0))
    n_due, n_covered = (each[products] for each in covered.by_product())
    has_twin = selected.share_track_with(products, candidate.products, period)
    has_twin |= 2 * n_covered > n_due
    needs_none = (n_due == 0) & (selected.fault[products] != Verdict.UNREADABLE) & ~selected.is_unfetched[products]
    compared = selected.numbers(pairs["reference"][(pairs["n_matched"] > 0) & ~pairs["seam"].astype(bool)].unique())
    states = {
        "differing": np.isin(products, failed),
        "missing": ~has_twin & ~needs_none,
        "passed": np.isin(products, compared),
    }
    return pd.DataFrame(
        {
            "cycle": pd.array([selected.names[at].cycle for at in products], "Int64"),
            "start_s": within_s[:, 0],
            "stop_s": within_s[:, 1],
            "seconds": within_s[:, 1] - within_s[:, 0],
            "has_twin": has_twin,
            "state": np.select(list(states.values()), list(states), "unjudged"),
        }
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
