"""The rows of the coverage table: the intervals in which one processing has valid records and the other has none.

Products, modes and times are as in `coverage`.
"""

import heapq
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice, repeat
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sral_batch.compare.coverage import CoveredRecords, Period, ProcessingRecords, SelectedProducts, ValidIntervals
from sral_batch.intervals import NAME_PRECISION_S, IntervalSet, length_s, share_track
from sral_batch.physics.arrays import Floats, Indices, Mask
from sral_batch.physics.channels import KU_MODES
from sral_batch.tables.codes import GapReason
from sral_batch.tables.rows.compare import ComparisonColumns

SHORTFALLS = (GapReason.NOT_DELIVERED, GapReason.UNUSABLE, GapReason.LOST)
"""The reasons of the gaps that lower the share that is covered."""
GAPS_A_PART = 20_000
"""So many gaps become rows at a time, to bound the memory."""
GAP_ROUNDING_S = 0.5
"""Gaps are given to the second."""
WHOLE_SHARE = 0.9
"""A product counts as missing whole if this much of it is, since two processings do not cut their products alike."""
GRANULE_SHARE = 2 / 3
"""A product shorter than this share of the other processing's usual one is a granule: several face one product."""


class Gap(NamedTuple):
    """An interval in which one processing has valid records and the other has none. The counts are of those records."""

    start_s: float
    stop_s: float
    missing_s: float
    """Its length without the holes that both processings have."""
    n_valid: float
    n_ocean: float
    n_land: float
    product: int
    """The product that has most of the records."""
    n_of_product: float
    """How many of them that product has."""
    whole: bool
    """Whether it takes in a whole product."""
    absence: int
    """Which interval without records of the lacking processing it lies in. Each mode numbers its own."""
    modes: frozenset[int]

    def joined(self, later: "Gap") -> "Gap":
        """One gap made of this one and one that starts no earlier."""
        start_s, stop_s, missing_s, n_valid, n_ocean, n_land, _, n_of_product, whole, _, modes = self
        main = later if later.n_of_product > n_of_product else self
        stop_s = later.stop_s if later.stop_s > stop_s else stop_s
        return Gap(
            start_s, stop_s, min(missing_s + later.missing_s, stop_s - start_s),
            n_valid + later.n_valid, n_ocean + later.n_ocean, n_land + later.n_land,
            main.product, main.n_of_product, whole or later.whole, main.absence, modes | later.modes,
        )  # fmt: skip

    def mostly_overlaps(self, later: "Gap") -> bool:
        """Whether this gap and one that starts no earlier share more than half of the shorter."""
        stop_s, later_start_s, later_stop_s = self.stop_s, later.start_s, later.stop_s
        twice_shared_s = 2 * ((stop_s if stop_s < later_stop_s else later_stop_s) - later_start_s)
        return twice_shared_s > stop_s - self.start_s or twice_shared_s > later_stop_s - later_start_s


@dataclass(frozen=True)
class GapCriteria:
    """Which gaps are listed, and which neighbouring ones are listed as one."""

    min_gap_s: float
    is_granule: list[bool]
    """For every selected product, whether several of its length face one product of the lacking processing."""
    usual_duration_s: float
    """The median duration of the lacking processing's products. 0 if it has none."""

    def is_listed(self, gap: Gap) -> bool:
        """Whether a gap lasts `min_gap_s` or more, or takes in a whole product, however short."""
        return gap.whole or round(gap.missing_s) >= max(self.min_gap_s, 1)

    def are_one(self, gap: Gap, later: Gap) -> bool:
        """Whether two gaps of one mode are listed as one. The aim is a row for each product that is missing."""
        if gap.mostly_overlaps(later):
            return True
        if gap.absence != later.absence:
            return False
        touching = later.start_s - gap.stop_s <= NAME_PRECISION_S
        if self.is_granule[gap.product] and self.is_granule[later.product]:
            in_one_product = later.stop_s - gap.start_s <= self.usual_duration_s + NAME_PRECISION_S
            return touching or (gap.whole and later.whole and in_one_product)
        if gap.whole and later.whole:
            return False
        return touching and not ((gap.whole or later.whole) and self.is_listed(gap) and self.is_listed(later))


def gap_rows(
    selected: SelectedProducts,
    keys: ComparisonColumns,
    reference: ProcessingRecords,
    candidate: ProcessingRecords,
    period: Period | None,
    covered: CoveredRecords,
    min_gap_s: float,
) -> Iterator[pd.DataFrame]:
    """The rows of the coverage table for one comparison, in parts: the candidate's gaps, and then the reference's."""
    usable = np.intersect1d(candidate.products, candidate.intervals.product)
    delivered, with_records = selected.track_of(candidate.products), selected.track_of(usable)
    is_masked = any(selected.names[at].line != "land" for at in candidate.products[:1])
    reasons_of = partial(_reasons, delivered, with_records, covered.lost_s() if is_masked else None, min_gap_s)
    for missing_from, having, lacking in (("candidate", reference, candidate), ("reference", candidate, reference)):
        usual_s = float(np.median(selected.duration_s[lacking.products])) if len(lacking.products) else 0.0
        criteria = GapCriteria(min_gap_s, (selected.duration_s < GRANULE_SHARE * usual_s).tolist(), usual_s)
        found = _gaps(having.intervals, lacking.intervals, criteria)
        while batch := list(islice(found, GAPS_A_PART)):
            gaps = pd.DataFrame(dict(zip(Gap._fields, map(np.array, zip(*batch, strict=True)), strict=True)))
            start = np.rint(gaps["start_s"].to_numpy())
            stop = np.maximum(np.rint(gaps["stop_s"].to_numpy()), start + 1)
            in_period = share_track(np.column_stack([start, stop]), np.rint([period or (np.nan, np.nan)]))
            names = {modes: ", ".join(KU_MODES[mode] for mode in sorted(modes)) for modes in set(gaps["modes"])}
            columns = {
                "start": pd.to_datetime(start, unit="s", utc=True),
                "stop": pd.to_datetime(stop, unit="s", utc=True),
                "duration_s": stop - start,
                "missing_from": missing_from,
                "product": [selected.names[gap.product].product for gap in batch],
                "modes": [names[gap.modes] for gap in batch],
                "n_records": gaps["n_valid"].round(),
                "ocean_share": gaps["n_ocean"] / (gaps["n_ocean"] + gaps["n_land"]),
                "in_period": in_period,
                "reason": reasons_of(gaps, in_period) if missing_from == "candidate" else GapReason.ADDED.value,
            }
            yield pd.DataFrame({**keys, **columns})


def _reasons(
    delivered: IntervalSet,
    with_records: IntervalSet,
    lost_s: Floats | None,
    min_gap_s: float,
    gaps: pd.DataFrame,
    in_period: Mask,
) -> NDArray[np.str_]:
    """Why the candidate has each gap, from the times of its products, and of those that have a valid record.

    `lost_s` is the ocean that each product of the reference lacks a twin for in the period. None if land is no excuse.
    """
    ends_s = gaps[["start_s", "stop_s"]].to_numpy()
    least_s = np.minimum(max(min_gap_s, NAME_PRECISION_S), length_s(ends_s) / 2)
    is_within, is_land = with_records.overlap_s(ends_s) > least_s, np.zeros(len(gaps), bool)
    if lost_s is not None:
        ocean_s = (gaps["missing_s"] * (1 - gaps["n_land"] / gaps["n_valid"])).to_numpy()
        # A gap's own share of ocean is an estimate where a product has very many coasts. The product's count is exact.
        ocean_s = np.minimum(ocean_s, np.where(in_period, lost_s[gaps["product"]], np.inf))
        is_land = (gaps["n_land"].to_numpy() > 0) & (ocean_s < least_s)
    tests = {
        GapReason.UNUSABLE.value: ~is_within & (delivered.overlap_s(ends_s) > least_s),
        GapReason.LAND.value: is_land,
        GapReason.LOST.value: is_within,
    }
    return np.select(list(tests.values()), list(tests), GapReason.NOT_DELIVERED.value)


def _gaps(having: ValidIntervals, lacking: ValidIntervals, criteria: GapCriteria) -> Iterator[Gap]:
    """The gaps to list, in order of time: found by product and mode, then joined over products, then over modes."""
    by_mode = []
    for mode in range(len(KU_MODES)):
        parts = _gaps_by_product(having[having.mode == mode], lacking[lacking.mode == mode], mode, criteria.min_gap_s)
        by_mode.append(filter(criteria.is_listed, _join_neighbours(parts, criteria.are_one)))
    return _join_neighbours(heapq.merge(*by_mode, key=attrgetter("start_s")), Gap.mostly_overlaps)


def _join_neighbours(gaps: Iterable[Gap], are_one: Callable[[Gap, Gap], bool]) -> Iterator[Gap]:
    """Join each gap to the one before it if `are_one` says so. The gaps come in order of start."""
    current = None
    for gap in gaps:
        if current is None:
            current = gap
        elif are_one(current, gap):
            current = current.joined(gap)
        else:
            yield current
            current = gap
    if current is not None:
        yield current


def _gaps_by_product(having: ValidIntervals, lacking: ValidIntervals, mode: int, min_gap_s: float) -> Iterator[Gap]:
    """The parts of each product of `having` in which `lacking` has no valid record, in order of start."""
    if not len(having):
        return
    absences = IntervalSet([(having.start_s.min(), having.stop_s.max())]) - IntervalSet(lacking.ends_s)
    pieces, absence = having.intersect(absences)
    order = np.lexsort((pieces.start_s, pieces.product))
    pieces, absence = pieces[order], absence[order]
    if not len(pieces):
        return
    starts_group = np.r_[True, (np.diff(pieces.product) != 0) | (np.diff(absence) != 0)]
    whole = _is_whole_product(pieces, starts_group, np.bincount(having.product, having.duration_s).astype(np.float64))
    # A hole in a product splits its gap in two, unless all of the product is missing.
    after_hole = np.r_[False, pieces.start_s[1:] - pieces.stop_s[:-1] > NAME_PRECISION_S]
    firsts = np.flatnonzero(starts_group | (after_hole & ~whole))
    missing_s, n_valid, n_ocean, n_land = (
        np.add.reduceat(each, firsts) for each in (pieces.duration_s, pieces.n_valid, pieces.n_ocean, pieces.n_land)
    )
    start_s, stop_s = pieces.start_s[firsts], np.maximum.reduceat(pieces.stop_s, firsts)
    product, whole, absence = pieces.product[firsts], whole[firsts], absence[firsts]
    # Nearly every product lacks a moment at its ends. Drop here, for speed, what could not be listed even if joined.
    joined_s = np.bincount(absence, np.where(whole, np.inf, missing_s))[absence]
    kept = np.flatnonzero((joined_s >= max(min_gap_s, 1) - GAP_ROUNDING_S) & (whole | (n_valid >= 0.5)))
    kept = kept[np.argsort(start_s[kept], kind="stable")]
    fields = start_s, stop_s, missing_s, n_valid, n_ocean, n_land, product, n_valid, whole, absence
    yield from map(Gap, *(each[kept].tolist() for each in fields), repeat(frozenset([mode])))


def _is_whole_product(pieces: ValidIntervals, starts_group: Mask, valid_s: Floats) -> Mask:
    """For each piece, whether its group is nearly all of its product, whose valid records last `valid_s`.

    A group is the pieces of one product in one absence.
    """
    group: Indices = np.cumsum(starts_group) - 1
    missing_s, total_s = np.bincount(group, pieces.duration_s)[group], valid_s[pieces.product]
    allowed_rest_s = np.maximum(NAME_PRECISION_S, (1 - WHOLE_SHARE) * total_s)
    whole: Mask = (total_s - missing_s <= allowed_rest_s) & (2 * missing_s > total_s)
    return whole
