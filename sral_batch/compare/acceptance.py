"""The evidence on a reprocessing, and in words what speaks against it and what was not judged."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import cast

import numpy as np
import pandas as pd

from sral_batch.compare.coverage import Covered, Holding, Holdings, Period, covered, extent, gap_rows, moment, period_of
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
from sral_batch.wording import counted


@dataclass(frozen=True)
class Outside:
    """What one side has outside the period."""

    label: str
    extent: Period | None
    n_products: int


@dataclass(frozen=True)
class AcceptanceEvidence:
    config: Config
    level2: bool
    period: Period | None
    outside: tuple[Outside, Outside]
    covered: Covered
    over_ocean: bool
    """False if the reference has no ocean record, so that all its valid records count."""
    n_twins: int
    """Of all valid records, over ocean or not."""
    n_gaps: int
    pairs: pd.DataFrame
    """Their rows of the pairs table."""
    differing: pd.DataFrame
    """Of these, the worst first."""
    attention: dict[str, int]
    """The candidate's products in the period that need it, by their worst verdict."""
    n_hollow_references: int

    @property
    def share(self) -> float | None:
        return self.covered.n_twinned / self.covered.n_records if self.covered.n_records else None

    @property
    def lacks_scale_factors(self) -> bool:
        """Whether there are Level-2 twins, and none has the enhanced file on both sides."""
        return self.period is not None and self.level2 and self.pairs.empty and self.n_twins > 0

    @property
    def n_compared(self) -> int:
        return int(self.pairs["n_matched"].sum())


def reasons(evidence: AcceptanceEvidence) -> list[str]:
    """The candidate passes if there is none."""
    if evidence.period is None:
        empty = [side.label for side in evidence.outside if side.extent is None]
        return [f"the {empty[0]} has no product" if empty else "the two sides share no period"]
    checks = (_too_little_covered, _too_little_compared, _differing, _need_attention)
    return [reason for check in checks for reason in check(evidence)]


def _too_little_covered(evidence: AcceptanceEvidence) -> Iterator[str]:
    share, least = evidence.share, evidence.config.min_covered
    if share is None:
        yield "the reference has no valid record in the period, so there is nothing to hold the candidate against"
    elif share < least:
        kind = "valid ocean" if evidence.over_ocean else "valid"
        gaps = f", and the candidate has {counted(evidence.n_gaps, 'gap')}" if evidence.n_gaps else ""
        yield (
            f"only {_percent(share)} of the reference's {kind} records have a valid twin,"
            f" where min_covered asks for {100 * least:g}%{gaps}"
        )
        if evidence.n_compared:
            yield from _without_numbers(evidence)


def _too_little_compared(evidence: AcceptanceEvidence) -> Iterator[str]:
    """Twins that could not be compared are no evidence that they agree."""
    if not evidence.n_compared:
        if evidence.lacks_scale_factors:
            yield "no scale factor could be compared, for that takes both enhanced files: see level2_pairs for sigma0"
        elif evidence.share is not None:
            yield "no record could be compared"
            yield from _without_numbers(evidence)
    elif not evidence.level2 and evidence.n_compared < evidence.config.min_covered * evidence.n_twins:
        yield f"only {_percent(evidence.n_compared / evidence.n_twins)} of the twins have constants to be compared by"


def _differing(evidence: AcceptanceEvidence) -> Iterator[str]:
    if count := n_pairs(evidence.differing):
        worst = evidence.differing.iloc[0]
        yield (
            f"{counted(count, 'pair')} {'differs' if count == 1 else 'differ'} by more than max_delta_db,"
            f" {evidence.config.max_delta_db:g} dB, beyond the constants: {worst['candidate']} by"
            f" {worst['delta_mean_db']:+.3f} dB in {worst['mode'].upper()},"
            f" where the constants give {worst['delta_constants_db']:+.3f} dB"
        )


def _need_attention(evidence: AcceptanceEvidence) -> Iterator[str]:
    if count := sum(evidence.attention.values()):
        verdicts = ", ".join(f"{each:,} {verdict}" for verdict, each in evidence.attention.items() if each)
        yield f"{count:,} of the candidate's products {'needs' if count == 1 else 'need'} attention ({verdicts})"


def _without_numbers(evidence: AcceptanceEvidence) -> Iterator[str]:
    failed = evidence.pairs[evidence.pairs["n_matched"] == 0]
    if count := n_pairs(failed):
        first = failed.iloc[0]
        yield f"{counted(count, 'pair')} gave no numbers, such as {first['candidate']} ({first['message']})"


def remarks(evidence: AcceptanceEvidence) -> Iterator[str]:
    """What was not judged."""
    for side in evidence.outside:
        if side.extent and (spans := _beyond(side.extent, evidence.period)):
            whole = f", with {counted(side.n_products, 'whole product')}" if side.n_products else ""
            yield f"outside the period, and not judged: the {side.label} {' and '.join(spans)}{whole}"
    if count := evidence.n_hollow_references:
        yield f"{counted(count, 'product')} of the reference could not be used: unreadable, or without a valid record"
    if evidence.share is not None and not evidence.over_ocean:
        yield "the reference has no ocean record in the period, so covered is a share of all its valid records"
    if evidence.n_compared and (evidence.share or 0) >= evidence.config.min_covered:
        yield from _without_numbers(evidence)
    if evidence.level2 and 0 < evidence.n_compared < evidence.config.min_covered * evidence.n_twins:
        yield f"the scale factors of only {_percent(evidence.n_compared / evidence.n_twins)} of the twins were compared"
    if evidence.level2 and evidence.n_compared:
        yield "the differences are those of the scale factor: for sigma0 see level2_pairs"


def n_pairs(rows: pd.DataFrame) -> int:
    return int((~rows.duplicated(["reference", "candidate"])).sum())


def _beyond(extent: Period, period: Period | None) -> list[str]:
    spans = [extent] if period is None else [(extent[0], period[0]), (period[1], extent[1])]
    return [
        f"from {moment(start):%Y-%m-%d %H:%M:%S} to {moment(stop):%Y-%m-%d %H:%M:%S}"
        for start, stop in spans
        if stop - start > NAME_PRECISION_S
    ]


def _percent(share: float) -> str:
    """Rounded down, so that what fails never reads as enough."""
    return f"{math.floor(10_000 * share + 1e-9) / 100:g}%"


ROWS_HELD = 10_000
JUDGED_COLUMNS = (
    *ComparisonColumns.__annotations__,
    "reference",
    "candidate",
    "mode",
    "message",
    *Deltas.__annotations__,
)


def add_acceptance(results: Results) -> None:
    if chosen := choose_comparisons(results.selected, results.config):
        pairs = results.frame("pairs")
        results.add("pair_cycles", _pair_cycles(pairs))
        holdings, pairs = Holdings(results), pairs[list(JUDGED_COLUMNS)]
        results.add("acceptance", [_judge(sides, holdings, pairs, results) for sides in chosen])


def differing(pairs: pd.DataFrame, max_delta_db: float) -> "pd.Series[bool]":
    """Which rows of the pairs table differ by more than this beyond their constants."""
    # A difference of just the limit must not fail by the noise of its sum.
    return _beyond_db(pairs).abs() > max_delta_db + 1e-9


def _beyond_db(pairs: pd.DataFrame) -> "pd.Series[float]":
    return pairs["delta_mean_db"] - pairs["delta_constants_db"]


def _pair_cycles(pairs: pd.DataFrame) -> pd.DataFrame:
    keys = list(PAIR_CYCLE_KEYS)
    matched = pairs[pairs["n_matched"] > 0]
    extents = matched.groupby(keys, dropna=False).agg(
        start=("start", "min"), stop=("stop", "max"), n_pairs=("start", "size")
    )
    return _pooled(matched, keys).merge(extents.reset_index(), on=keys)


def _pooled(pairs: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    return pool(pairs, keys, "n_matched", "delta_mean_db", "delta_std_db", DELTA_PARTS)


def _judge(sides: Comparison, holdings: Holdings, pairs: pd.DataFrame, results: Results) -> AcceptanceRow:
    """Adds the gaps of these sides to the results on the way."""
    config, example = results.config, (sides.reference.names or sides.candidate.names)[0]
    about = ComparisonColumns(
        satellite=example.satellite,
        product_type=example.product_type,
        reference_processing=sides.reference.label,
        candidate_processing=sides.candidate.label,
    )
    reference, candidate = holdings.of(sides.reference), holdings.of(sides.candidate)
    extents = extent(reference, holdings.spans_s), extent(candidate, holdings.spans_s)
    period = period_of(*extents)
    n_gaps = _add_gaps(gap_rows(holdings, about, reference, candidate, period, config.min_gap_s), results)

    pairs = pairs[np.logical_and.reduce([(pairs[key] == value).to_numpy(bool) for key, value in about.items()])]
    beyond_db = _beyond_db(pairs).dropna().sort_values(ascending=False, kind="stable", key=abs)
    old, new = (_in_period(side, holdings, period) for side in (reference, candidate))
    share, over_ocean = _covered(reference, candidate, holdings, sides.candidate.label, period)
    evidence = AcceptanceEvidence(
        config=config,
        level2=example.level == "L2",
        period=period,
        outside=(
            Outside("reference", extents[0], len(reference.products) - len(old)),
            Outside("candidate", extents[1], len(candidate.products) - len(new)),
        ),
        covered=share,
        over_ocean=over_ocean,
        n_twins=int(holdings.n_twins(sides.candidate.label, False)[np.unique(reference.stretches.key)].sum()),
        n_gaps=n_gaps,
        pairs=pairs,
        differing=pairs.loc[beyond_db.index[differing(pairs, config.max_delta_db)[beyond_db.index]]],
        attention=_attention(new, holdings),
        n_hollow_references=len(np.setdiff1d(old, reference.stretches.product)),
    )
    against = reasons(evidence)
    return AcceptanceRow(
        **about,
        **_deltas(pairs),
        passed=not against,
        judged=not (evidence.lacks_scale_factors and len(against) == 1),
        covered=evidence.share,
        reasons="; ".join(against),
        message="; ".join(remarks(evidence)),
        start=moment(period[0]) if period else None,
        stop=moment(period[1]) if period else None,
        n_reference_records=share.n_records,
        n_pairs=n_pairs(pairs.loc[beyond_db.index, ["reference", "candidate"]]),
        n_pairs_differing=n_pairs(evidence.differing),
        worst_delta_db=float(beyond_db.iloc[0]) if len(beyond_db) else None,
        n_gaps=n_gaps,
        n_need_attention=sum(evidence.attention.values()),
        n_reference_outside=evidence.outside[0].n_products,
        n_candidate_outside=evidence.outside[1].n_products,
    )


def _add_gaps(rows: Iterator[CoverageRow], results: Results) -> int:
    """How many of them the candidate has in the period."""
    count = 0
    while some := list(islice(rows, ROWS_HELD)):
        results.add("coverage", some)
        count += sum(row["in_period"] and row["missing_from"] == "candidate" for row in some)
    return count


def _in_period(side: Holding, holdings: Holdings, period: Period | None) -> Indices:
    """The products that reach into it by more than the rounding of their names can feign."""
    if period is None:
        return side.products[:0]
    start_s, stop_s = holdings.spans_s[side.products].T
    shared_s = np.minimum(stop_s, period[1]) - np.maximum(start_s, period[0])
    shorter_s = np.minimum(stop_s - start_s, period[1] - period[0])
    products: Indices = side.products[(shared_s > NAME_PRECISION_S) | (2 * shared_s > shorter_s)]
    return products


def _covered(
    reference: Holding, candidate: Holding, holdings: Holdings, label: str, period: Period | None
) -> tuple[Covered, bool]:
    """Of the ocean records, and True; or else of all."""
    for ocean in (True, False) if period else ():
        assert period is not None
        n_twins = holdings.n_twins(label, ocean)
        found = covered(reference.stretches, candidate.stretches, n_twins, period, holdings.spans_s, ocean)
        if found.n_records:
            return found, ocean
    return Covered(0, 0), True


def _attention(products: Indices, holdings: Holdings) -> dict[str, int]:
    counts = {}
    for verdict, has_it in reversed(holdings.having.items()):
        counts[verdict.value] = int(np.count_nonzero(has_it[products]))
        products = products[~has_it[products]]
    return counts


def _deltas(pairs: pd.DataFrame) -> Deltas:
    rows = _pooled(pairs, ["satellite"]).drop(columns="satellite").to_dict("records")
    return cast(Deltas, rows[0]) if rows else Deltas(n_matched=0)
