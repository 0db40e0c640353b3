"""How much of a reference its candidate covers, and the gaps in either.

Coverage goes by valid records, not by products: a product can be there and hold nothing but fill, and two processings
need not cut their products alike. No record is seen here. The jobs have reduced each product to the intervals in which
it has valid records, and each pair to the ranges of the reference's records that have a twin (see `valid_records`).

1. `SelectedProducts` loads those two tables as arrays, since a mission has millions of rows.
2. `extent` and `common_period` give the period that both processings reach over. Only that is judged.
3. `count_covered` counts the reference's valid records in that period, and those of them that have a twin.
4. `gap_rows` lists the intervals in which one processing has valid records and the other has none.

Products and modes are numbers here: positions in `SelectedProducts.names` and in MODES. Times are Unix seconds.
"""

import heapq
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sral_batch.compare.processings import ProcessingSet
from sral_batch.compare.valid_records import expand_ranges, n_in_union
from sral_batch.intervals import NAME_PRECISION_S, share_track
from sral_batch.physics.arrays import Floats, Indices, Mask
from sral_batch.physics.channels import MODES
from sral_batch.reading.cf import EPOCH_UNIX_S
from sral_batch.results import Results
from sral_batch.tables.codes import NEEDS_ATTENTION
from sral_batch.tables.rows.compare import ComparisonColumns, CoverageRow

Period = tuple[float, float]
"""A start and a stop."""

INTERVAL_DTYPES = ("i4", "i1", "f8", "f8", "i4", "i4", "i4")
"""The narrowest type that will do for each column of the valid_intervals table."""
SEAM_S = 2 * NAME_PRECISION_S
"""The longest seam: track that two products share without being paired, because their names are rounded."""
GAP_ROUNDING_S = 0.5
"""Gaps are given to the second."""
WHOLE_SHARE = 0.9
"""A product counts as missing whole if this much of it is, since two processings do not cut their products alike."""
GRANULE_SHARE = 2 / 3
"""A product shorter than this share of the other processing's usual one is a granule: several face one product."""


# ---- 1. The valid records of each processing


@dataclass(frozen=True)
class ValidIntervals:
    """Rows of the valid_intervals table, as an array for each column."""

    product: Indices
    mode: Indices
    start_s: Floats
    stop_s: Floats
    n_valid: Floats
    n_ocean: Floats
    n_land: Floats

    def __len__(self) -> int:
        return len(self.product)

    def __getitem__(self, which: Indices | Mask) -> Self:
        return type(self)(*(getattr(self, each.name)[which] for each in fields(self)))

    @property
    def key(self) -> Indices:
        """One number for the product and mode of each interval."""
        return _key(self.product, self.mode)

    @property
    def duration_s(self) -> Floats:
        return self.stop_s - self.start_s

    def n_records(self, ocean: bool) -> Floats:
        """The valid records of each interval; with `ocean`, only those that are not known to be off the ocean."""
        return self.n_valid - self.n_land if ocean else self.n_valid

    def clip(self, start_s: Floats | float, stop_s: Floats | float) -> "ValidIntervals":
        """The part of each interval between these times, which may be empty. Its counts shrink in proportion."""
        start, stop = (np.clip(each, self.start_s, self.stop_s) for each in (start_s, stop_s))
        stop = np.maximum(start, stop)
        share = np.divide(stop - start, self.duration_s, np.zeros(len(self)), where=self.duration_s > 0)
        counts = (share * each for each in (self.n_valid, self.n_ocean, self.n_land))
        return ValidIntervals(self.product, self.mode, start, stop, *counts)

    def intersect(self, starts_s: Floats, stops_s: Floats) -> tuple["ValidIntervals", Indices]:
        """Every overlap with other intervals, given in order of start, and the position of the other in each."""
        first = np.searchsorted(np.maximum.accumulate(stops_s), self.start_s, "right")
        own, other = expand_ranges(first, np.searchsorted(starts_s, self.stop_s))
        pieces = self[own].clip(starts_s[other], stops_s[other])
        overlap = pieces.duration_s > 0
        return pieces[overlap], other[overlap]

    def complement(self) -> tuple[Floats, Floats]:
        """Starts and stops of the times that no interval holds, in order, from minus to plus infinity."""
        order = np.argsort(self.start_s)
        starts = np.r_[-np.inf, np.maximum.accumulate(self.stop_s[order])]
        stops = np.r_[self.start_s[order], np.inf]
        return starts[stops > starts], stops[stops > starts]


class ProcessingRecords(NamedTuple):
    """The products of one processing that are not superseded, and where they have valid records."""

    products: Indices
    intervals: ValidIntervals


class SelectedProducts:
    """A run's selected products, numbered, with their sensing times, verdicts, valid records and twins."""

    def __init__(self, results: Results) -> None:
        self._results = results
        self.names = results.selected
        self._products = pa.array([name.product for name in self.names], pa.string())
        self.sensing_s = np.array([name.interval_s for name in self.names], np.float64).reshape(-1, 2)
        """Each product's start and stop, from its name."""
        self.duration_s = self.sensing_s[:, 1] - self.sensing_s[:, 0]
        products = results.frame("products", ["product", "verdict", "superseded"])
        self._superseded = self._mask(products["product"][products["superseded"].fillna(False)])
        self.has_verdict = {
            verdict: self._mask(products["product"][products["verdict"] == verdict]) for verdict in NEEDS_ATTENTION
        }
        """For each verdict that needs attention, which products have it in any mode."""

    def records_of(self, processing: ProcessingSet) -> ProcessingRecords:
        """The current products of a processing, and their valid intervals."""
        names = pa.array([name.product for name in processing.names], pa.string())
        products = np.asarray(pc.index_in(names, self._products).to_numpy(), np.intp)
        products = products[~self._superseded[products]]
        included = np.zeros(len(self.names), bool)
        included[products] = True
        return ProcessingRecords(products, self._intervals[included[self._intervals.product]])

    def in_period(self, products: Indices, period: Period | None) -> Indices:
        """The products, of those given, that reach into the period by more than the rounding of their names."""
        if period is None:
            return products[:0]
        return products[_share_track(self.sensing_s[products], np.array([period]))]

    def n_twins(self, candidate_processing: str, ocean: bool) -> Indices:
        """Count the valid records that have a twin in this processing, by `ValidIntervals.key`.

        With `ocean`, records that are known to be off the ocean are left out.
        """
        ranges = self._twin_ranges.filter(pc.equal(self._twin_ranges["candidate_processing"], candidate_processing))
        columns = ("ocean_first", "ocean_end", "n_ocean_twins") if ocean else ("first", "end", "n_twins")
        keys = _key(ranges["reference"].to_numpy().astype(np.intp), ranges["mode"].to_numpy())
        firsts, ends, counts = (ranges[column].to_numpy() for column in columns)
        return n_in_union(keys, firsts, ends, counts, len(MODES) * len(self.names))

    def _mask(self, products: "pd.Series[str]") -> Mask:
        """For each selected product, whether its name is among these."""
        found = pc.is_in(self._products, pa.array(products, pa.string()))
        return np.asarray(found.to_numpy(zero_copy_only=False), bool)

    @cached_property
    def _twin_ranges(self) -> pa.Table:
        return pa.concat_tables(self._read_numbered("twin_ranges", "reference"))

    @cached_property
    def _intervals(self) -> ValidIntervals:
        columns: list[list[NDArray[Any]]] = [[] for _ in INTERVAL_DTYPES]
        for part in self._read_numbered("valid_intervals", "product"):
            for chunks, column, dtype in zip(columns, part.columns, INTERVAL_DTYPES, strict=True):
                chunks.append(column.to_numpy().astype(dtype))
        product, mode, start_s, stop_s, *counts = (np.concatenate(columns.pop(0)) for _ in INTERVAL_DTYPES)
        start_s += EPOCH_UNIX_S
        stop_s += EPOCH_UNIX_S
        return ValidIntervals(product, mode, start_s, stop_s, *counts)

    def _read_numbered(self, table: str, product: str) -> Iterator[pa.Table]:
        """Read a table in parts, with numbers in its columns `product` and mode. The names would not fit in memory."""

        def numbered(part: pa.Table) -> pa.Table:
            for column, values in ((product, self._products), ("mode", pa.array(MODES))):
                part = part.set_column(part.column_names.index(column), column, pc.index_in(part[column], values))
            return part.filter(pc.is_valid(part[product]))

        yield numbered(self._results.empty(table))
        yield from map(numbered, self._results.row_groups(table))


def _key(product: Indices, mode: Indices) -> Indices:
    return len(MODES) * product + mode


def _overlap_s(one_s: Floats, other_s: Floats) -> Floats:
    """The overlap of intervals that are given as rows of start and stop. Negative where they lie apart."""
    overlap_s: Floats = np.minimum(one_s[:, 1], other_s[:, 1]) - np.maximum(one_s[:, 0], other_s[:, 0])
    return overlap_s


def _share_track(one_s: Floats, other_s: Floats) -> Mask:
    """`intervals.share_track` for rows of start and stop."""
    overlap_s = _overlap_s(one_s, other_s)
    shorter_s = np.minimum(one_s[:, 1] - one_s[:, 0], other_s[:, 1] - other_s[:, 0])
    shared: Mask = (overlap_s > NAME_PRECISION_S) | (2 * overlap_s > shorter_s)
    return shared


# ---- 2. The common period


def extent(processing: ProcessingRecords, sensing_s: Floats) -> Period | None:
    """The period from a processing's first product to its last. None if it has no product.

    It goes by the names, so that a first or last product without valid records still lies within. The records' times
    serve only to undo the rounding of the names.
    """
    if not len(processing.products):
        return None
    start, stop = float(sensing_s[processing.products, 0].min()), float(sensing_s[processing.products, 1].max())
    intervals = processing.intervals
    # Take the mode that begins last and the one that ends first, so that neither seems to lack a record.
    modes = [intervals.mode == mode for mode in np.unique(intervals.mode)]
    firsts, lasts = [intervals.start_s[m].min() for m in modes], [intervals.stop_s[m].max() for m in modes]
    return (
        max((float(first) for first in firsts if abs(first - start) <= NAME_PRECISION_S), default=start),
        min((float(last) for last in lasts if abs(last - stop) <= NAME_PRECISION_S), default=stop),
    )


def common_period(reference: Period | None, candidate: Period | None) -> Period | None:
    """The overlap of two extents. None if there is none."""
    if reference is None or candidate is None:
        return None
    start, stop = max(reference[0], candidate[0]), min(reference[1], candidate[1])
    return (start, stop) if stop > start else None


def utc_second(unix_s: float) -> datetime:
    """A Unix time as a datetime in UTC, rounded to the second."""
    return datetime.fromtimestamp(round(unix_s), UTC)


# ---- 3. The share that is covered


class CoveredCount(NamedTuple):
    """The reference's valid records in the common period, and how many of them have a valid twin."""

    n_covered: int
    n_records: int
    over_ocean: bool
    """True if only ocean records were counted. False if the reference has none, so that all were."""

    @property
    def share(self) -> float | None:
        """The share that has a twin. None if there is no record."""
        return self.n_covered / self.n_records if self.n_records else None


def count_covered(
    selected: SelectedProducts,
    reference: ValidIntervals,
    candidate: ValidIntervals,
    candidate_processing: str,
    period: Period | None,
) -> CoveredCount:
    """Count the reference's valid ocean records in the period, and those with a twin. With no ocean, count all."""
    if period is not None:
        for ocean in (True, False):
            n_twins = selected.n_twins(candidate_processing, ocean)
            count = _count_covered(reference, candidate, n_twins, period, selected.sensing_s, ocean)
            if count.n_records:
                return count
    return CoveredCount(0, 0, over_ocean=True)


def _count_covered(
    reference: ValidIntervals,
    candidate: ValidIntervals,
    n_twins: Indices,
    period: Period,
    sensing_s: Floats,
    ocean: bool,
) -> CoveredCount:
    """Add the records in seams to `n_twins`, and sum over the products and modes in the period."""

    def by_key(intervals: ValidIntervals) -> Floats:
        return np.bincount(intervals.key, intervals.n_records(ocean), len(n_twins)).astype(np.float64)

    total, inside = by_key(reference), by_key(reference.clip(*period))
    covered = n_twins.astype(np.float64)
    at_an_end = reference.start_s < sensing_s[reference.product, 0] + SEAM_S
    at_an_end |= reference.stop_s > sensing_s[reference.product, 1] - SEAM_S
    for mode in range(len(MODES)):
        own, other = reference[at_an_end & (reference.mode == mode)], candidate[candidate.mode == mode]
        covered += _n_in_seams(own, other, sensing_s, ocean, len(n_twins))
    # A count that was estimated from times can be out by a record at either end, which must not read as missing.
    estimated = (np.abs(inside - total) > 1e-3) | (covered > n_twins)
    inside = np.where(estimated & (covered > 0) & (inside - covered < 2), np.minimum(covered, total), inside)
    return CoveredCount(int(np.rint(np.minimum(covered, inside)).sum()), int(np.rint(inside).sum()), ocean)


def _n_in_seams(
    reference: ValidIntervals, candidate: ValidIntervals, sensing_s: Floats, ocean: bool, n_keys: int
) -> Floats:
    """Count, by key, the records whose twins lie in a product that overlaps theirs too briefly to be paired with it.

    Such records were never matched, so they are counted by time alone.
    """
    candidate = candidate[np.argsort(candidate.start_s)]
    pieces, other = reference.intersect(candidate.start_s, candidate.stop_s)
    own_s, other_s = sensing_s[pieces.product], sensing_s[candidate.product[other]]
    paired = _share_track(own_s, other_s)
    # A longer overlap of the records than of the names is a wrong clock.
    seams = ~paired & (_overlap_s(own_s, other_s) >= -NAME_PRECISION_S) & (pieces.duration_s <= SEAM_S)
    # What a paired product covers too is in n_twins already, so only what lies before or after that counts.
    first_s, last_s = np.full(n_keys, np.inf), np.full(n_keys, -np.inf)
    np.minimum.at(first_s, pieces.key[paired], pieces.start_s[paired])
    np.maximum.at(last_s, pieces.key[paired], pieces.stop_s[paired])
    pieces, at_start = pieces[seams], (other_s[:, 0] < own_s[:, 0])[seams]
    key = pieces.key
    beyond = pieces.clip(np.where(at_start, -np.inf, last_s[key]), np.where(at_start, first_s[key], np.inf))
    # A product has a seam at each end. Of several neighbours at one end, the one that covers most counts.
    counts = np.zeros((n_keys, 2))
    np.maximum.at(counts, (key, at_start.astype(np.intp)), beyond.n_records(ocean))
    found: Floats = counts.sum(axis=1)
    return found


# ---- 4. Gaps


@dataclass(frozen=True)
class Gap:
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
        main = later if later.n_of_product > self.n_of_product else self
        stop_s = max(self.stop_s, later.stop_s)
        return replace(
            main,
            start_s=self.start_s,
            stop_s=stop_s,
            missing_s=min(self.missing_s + later.missing_s, stop_s - self.start_s),
            n_valid=self.n_valid + later.n_valid,
            n_ocean=self.n_ocean + later.n_ocean,
            n_land=self.n_land + later.n_land,
            whole=self.whole or later.whole,
            modes=self.modes | later.modes,
        )

    def mostly_overlaps(self, later: "Gap") -> bool:
        """Whether this gap and one that starts no earlier share more than half of the shorter."""
        shorter_s = min(self.stop_s - self.start_s, later.stop_s - later.start_s)
        return 2 * (min(self.stop_s, later.stop_s) - later.start_s) > shorter_s


@dataclass(frozen=True)
class GapCriteria:
    """Which gaps are listed, and which neighbouring ones are listed as one."""

    min_gap_s: float
    duration_s: Floats
    """The duration of every selected product."""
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
        if max(self.duration_s[gap.product], self.duration_s[later.product]) < GRANULE_SHARE * self.usual_duration_s:
            in_one_product = later.stop_s - gap.start_s <= self.usual_duration_s + NAME_PRECISION_S
            return touching or (gap.whole and later.whole and in_one_product)
        return touching and not ((gap.whole or later.whole) and self.is_listed(gap) and self.is_listed(later))


def gap_rows(
    selected: SelectedProducts,
    keys: ComparisonColumns,
    reference: ProcessingRecords,
    candidate: ProcessingRecords,
    period: Period | None,
    min_gap_s: float,
) -> Iterator[CoverageRow]:
    """The rows of the coverage table for one comparison: the candidate's gaps, and then the reference's."""
    for missing_from, having, lacking in (("candidate", reference, candidate), ("reference", candidate, reference)):
        usual_s = float(np.median(selected.duration_s[lacking.products])) if len(lacking.products) else 0.0
        for gap in _gaps(having.intervals, lacking.intervals, GapCriteria(min_gap_s, selected.duration_s, usual_s)):
            start = round(gap.start_s)
            stop = max(round(gap.stop_s), start + 1)
            n_with_surface = gap.n_ocean + gap.n_land
            yield CoverageRow(
                **keys,
                start=utc_second(start),
                stop=utc_second(stop),
                duration_s=stop - start,
                missing_from=missing_from,
                product=selected.names[gap.product].product,
                modes=", ".join(MODES[mode] for mode in sorted(gap.modes)),
                n_records=round(gap.n_valid),
                ocean_share=gap.n_ocean / n_with_surface if n_with_surface else None,
                in_period=period is not None and share_track((start, stop), (round(period[0]), round(period[1]))),
            )


def _gaps(having: ValidIntervals, lacking: ValidIntervals, criteria: GapCriteria) -> Iterator[Gap]:
    """The gaps to list, in order of time: found by product and mode, then joined over products, then over modes."""
    by_mode = []
    for mode in range(len(MODES)):
        parts = _gaps_by_product(having[having.mode == mode], lacking[lacking.mode == mode], mode, criteria.min_gap_s)
        by_mode.append(filter(criteria.is_listed, _join_neighbours(parts, criteria.are_one)))
    return _join_neighbours(heapq.merge(*by_mode, key=lambda gap: gap.start_s), Gap.mostly_overlaps)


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
    pieces, absence = having.intersect(*lacking.complement())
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
    modes = frozenset([mode])
    for at in kept[np.argsort(start_s[kept], kind="stable")]:
        yield Gap(
            start_s=float(start_s[at]),
            stop_s=float(stop_s[at]),
            missing_s=float(missing_s[at]),
            n_valid=float(n_valid[at]),
            n_ocean=float(n_ocean[at]),
            n_land=float(n_land[at]),
            product=int(product[at]),
            n_of_product=float(n_valid[at]),
            whole=bool(whole[at]),
            absence=int(absence[at]),
            modes=modes,
        )


def _is_whole_product(pieces: ValidIntervals, starts_group: Mask, valid_s: Floats) -> Mask:
    """For each piece, whether its group is nearly all of its product, whose valid records last `valid_s`.

    A group is the pieces of one product in one absence.
    """
    group: Indices = np.cumsum(starts_group) - 1
    missing_s, total_s = np.bincount(group, pieces.duration_s)[group], valid_s[pieces.product]
    allowed_rest_s = np.maximum(NAME_PRECISION_S, (1 - WHOLE_SHARE) * total_s)
    whole: Mask = (total_s - missing_s <= allowed_rest_s) & (2 * missing_s > total_s)
    return whole
