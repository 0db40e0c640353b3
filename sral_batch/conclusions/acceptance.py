"""What follows from the pairs: their pool by cycle, the gaps, and the verdict on each reprocessing."""

from collections.abc import Iterator
from itertools import islice
from typing import cast

import numpy as np
import pandas as pd

from sral_batch.audit.ordering import Indices
from sral_batch.conclusions.gaps import gap_rows, moment
from sral_batch.conclusions.holdings import Holdings
from sral_batch.conclusions.reasons import Evidence, Outside, n_pairs, reasons, remarks
from sral_batch.conclusions.results import Results
from sral_batch.migration.covered import Covered, Holding, Period, covered, extent, period_of
from sral_batch.migration.sides import Sides, choose_sides
from sral_batch.migration.spans import NAME_PRECISION_S
from sral_batch.tables.frames import pool
from sral_batch.tables.rows.migration import (
    DELTA_PARTS,
    PAIR_CYCLE_KEYS,
    AcceptanceRow,
    CoverageRow,
    Deltas,
    SidesColumns,
)

ROWS_HELD = 10_000
JUDGED_COLUMNS = (*SidesColumns.__annotations__, "reference", "candidate", "mode", "message", *Deltas.__annotations__)


def conclude(results: Results) -> None:
    if chosen := choose_sides(results.selected, results.config):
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


def _judge(sides: Sides, holdings: Holdings, pairs: pd.DataFrame, results: Results) -> AcceptanceRow:
    """Adds the gaps of these sides to the results on the way."""
    config, example = results.config, (sides.reference.names or sides.candidate.names)[0]
    about = SidesColumns(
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
    evidence = Evidence(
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
