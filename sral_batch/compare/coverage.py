"""How much of a reference its candidate covers.

Coverage goes by valid records, not by products: a product can be there and hold nothing but fill, and two processings
need not cut their products alike. No record is seen here. The jobs have reduced each product to the intervals in which
it has valid records, and each pair to the ranges of the reference's records that have a twin (see `valid_records`).

1. `SelectedProducts` loads those two tables as arrays, since a mission has millions of rows.
2. `extent` says when a processing has products.
3. `count_covered` counts the reference's valid records in a period, and those of them that have a twin.

Products and modes are numbers here: positions in `SelectedProducts.names` and in KU_MODES. Times are Unix seconds.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sral_batch.archive.overlaps import sensing_intervals
from sral_batch.compare.processings import ProcessingSet
from sral_batch.compare.valid_records import n_in_union
from sral_batch.intervals import (
    NAME_PRECISION_S,
    IntervalSet,
    length_s,
    overlapping_rows,
    share_track,
    share_track_with,
    shared_s,
)
from sral_batch.physics.arrays import Floats, Indices, Mask
from sral_batch.physics.channels import KU_MODES
from sral_batch.reading.cf import EPOCH_UNIX_S
from sral_batch.results import Results
from sral_batch.tables.codes import Verdict

Period = tuple[float, float]
"""A start and a stop."""

PRODUCT_COLUMNS = ("product", "mode", "verdict", "superseded", "declared_calibration", "cause", "cause_size_db")
INTERVAL_DTYPES = ("i4", "i1", "f8", "f8", "i4", "i4", "i4")
"""The narrowest type that will do for each column of the valid_intervals table."""
SEAM_S = 2 * NAME_PRECISION_S
"""The longest seam: track that two products share without being paired, because their names are rounded."""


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
    def ends_s(self) -> Floats:
        """A row of start and stop for each interval."""
        return np.column_stack([self.start_s, self.stop_s])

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

    def intersect(self, times: IntervalSet) -> tuple["ValidIntervals", Indices]:
        """The pieces of the intervals that lie within a set, and for each the position of the set's part."""
        own, part = times.parts_meeting(self.ends_s)
        return self[own].clip(*times.parts[part].T), part


class ProcessingRecords(NamedTuple):
    """The products of one processing that are not superseded, and where they have valid records."""

    products: Indices
    intervals: ValidIntervals


class SelectedProducts:
    """A run's selected products, numbered, with their sensing times, verdicts, valid records and twins."""

    def __init__(self, results: Results) -> None:
        self._results = results
        self._current: dict[int, tuple[ProcessingSet, Indices]] = {}
        self.names = results.selected
        self._products = {name.product: number for number, name in enumerate(self.names)}
        self.sensing_s = sensing_intervals(self.names).astype(np.float64)
        """Each product's start and stop, from its name."""
        self.duration_s = length_s(self.sensing_s)
        products = results.frame("products", PRODUCT_COLUMNS)
        self.verdicts = products[["product", "mode", "cause", "cause_size_db"]]
        """Those columns of the products table."""
        numbers = self.numbers(products["product"])
        self._superseded, self.is_unfetched, self.is_unreadable = np.zeros((3, len(self.names)), bool)
        self._superseded[numbers[products["superseded"].fillna(False).to_numpy(bool)]] = True
        self.is_unfetched[numbers[products["verdict"] == Verdict.UNFETCHED]] = True
        self.is_unreadable[numbers[products["verdict"] == Verdict.UNREADABLE]] = True
        self.declared = np.full(len(self.names), "", object)
        """Each product's declared calibration. Empty for none."""
        for calibration, rows in products.groupby("declared_calibration").indices.items():
            self.declared[numbers[rows]] = calibration

    def numbers(self, products: Iterable[str]) -> Indices:
        """The numbers of selected products, from their names."""
        names = products.tolist() if isinstance(products, pd.Series) else products
        return np.fromiter(map(self._products.__getitem__, names), np.intp)

    def records_of(self, processing: ProcessingSet) -> ProcessingRecords:
        """The current products of a processing, and their valid intervals."""
        if id(processing) not in self._current:
            numbers = self.numbers(name.product for name in processing.names)
            self._current[id(processing)] = processing, numbers[~self._superseded[numbers]]
        _, products = self._current[id(processing)]
        included = np.zeros(len(self.names), bool)
        included[products] = True
        return ProcessingRecords(products, self._intervals[included[self._intervals.product]])

    def in_period(self, products: Indices, period: Period | None) -> Indices:
        """The products, of those given, that reach into the period by more than the rounding of their names."""
        if period is None:
            return products[:0]
        return products[share_track(self.sensing_s[products], period)]

    def track_of(self, products: Indices) -> IntervalSet:
        """The time that these products cover, by their names."""
        return IntervalSet(self.sensing_s[products])

    def share_track_with(self, products: Indices, others: Indices, period: Period | None = None) -> Mask:
        """Which products share track with the others, in their part that lies in the period."""
        return share_track_with(self.sensing_s[products].clip(*period or (-np.inf, np.inf)), self.sensing_s[others])

    def n_twins(self, candidate_processing: str, ocean: bool) -> Indices:
        """Count the valid records that have a twin in this processing, by `ValidIntervals.key`.

        With `ocean`, records that are known to be off the ocean are left out.
        """
        ranges = self._twin_ranges.filter(pc.equal(self._twin_ranges["candidate_processing"], candidate_processing))
        columns = ("ocean_first", "ocean_end", "n_ocean_twins") if ocean else ("first", "end", "n_twins")
        keys = _key(ranges["reference"].to_numpy().astype(np.intp), ranges["mode"].to_numpy())
        firsts, ends, counts = (ranges[column].to_numpy() for column in columns)
        return n_in_union(keys, firsts, ends, counts, len(KU_MODES) * len(self.names))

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
            distinct = pc.unique(part[product])
            numbers = pa.array(list(map(self._products.get, distinct.to_pylist())), pa.int32())
            products = numbers.take(pc.index_in(part[product], distinct))
            for column, values in ((product, products), ("mode", pc.index_in(part["mode"], pa.array(KU_MODES)))):
                part = part.set_column(part.column_names.index(column), column, values)
            return part.filter(pc.is_valid(part[product]))

        yield numbered(self._results.empty(table))
        yield from map(numbered, self._results.row_groups(table))


def _key(product: Indices, mode: Indices) -> Indices:
    return len(KU_MODES) * product + mode


# ---- 2. When a processing has products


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


def utc_second(unix_s: float) -> datetime:
    """A Unix time as a datetime in UTC, rounded to the second."""
    return datetime.fromtimestamp(round(unix_s), UTC)


# ---- 3. The share that is covered


@dataclass(frozen=True)
class CoveredRecords:
    """The reference's valid records in a period, and what became of them. Arrays go by product, then by mode."""

    due: Floats
    covered: Floats
    """Those that have a valid twin."""
    spacing_s: Floats
    """The time that a record stands for."""
    over_ocean: bool
    """True if only ocean records were counted. False if the reference has none, so that all were."""

    @property
    def kind(self) -> str:
        """Which records were counted, in words."""
        return "valid ocean" if self.over_ocean else "valid"

    @property
    def n_records(self) -> int:
        return int(self.due.sum())

    @property
    def share(self) -> float | None:
        """The share that has a twin. None if there is no record."""
        return float(self.covered.sum() / self.n_records) if self.n_records else None

    def by_product(self) -> tuple[Floats, Floats]:
        """Each product's records, and those with a twin."""
        return self.due.sum(axis=1), self.covered.sum(axis=1)

    def lost_s(self) -> Floats:
        """For each product, the time that its records without a twin stand for, in the mode that has most."""
        return np.asarray(((self.due - self.covered) * self.spacing_s).max(axis=1))


def count_covered(
    selected: SelectedProducts,
    reference: ProcessingRecords,
    candidate: ProcessingRecords,
    candidate_processing: str,
    period: Period | None,
) -> CoveredRecords:
    """Count the reference's valid ocean records in the period, and those with a twin. With no ocean, count all."""
    count = partial(_count_covered, selected, reference.intervals, candidate, candidate_processing, period or (0, 0))
    over_ocean = count(ocean=True)
    return over_ocean if over_ocean.n_records else count(ocean=False)


def _count_covered(
    selected: SelectedProducts,
    reference: ValidIntervals,
    candidate: ProcessingRecords,
    candidate_processing: str,
    period: Period,
    ocean: bool,
) -> CoveredRecords:
    n_twins, sensing_s = selected.n_twins(candidate_processing, ocean), selected.sensing_s

    def by_key(intervals: ValidIntervals, values: Floats | None = None) -> Floats:
        weights = intervals.n_records(ocean) if values is None else values
        return np.bincount(intervals.key, weights, len(n_twins)).astype(np.float64)

    total, due = by_key(reference), by_key(reference.clip(*period))
    covered = _with_seams(n_twins, total, reference, candidate.intervals, sensing_s, ocean)
    # A count that was estimated from times can be out by a record at either end, which must not read as missing.
    estimated = (np.abs(due - total) > 1e-3) | (covered > n_twins)
    due = np.where(estimated & (covered > 0) & (due - covered < 2), np.minimum(covered, total), due)
    spacing_s = by_key(reference, reference.duration_s) / by_key(reference, reference.n_valid).clip(1)
    arrays = np.rint(due), np.rint(np.minimum(covered, due)), spacing_s
    due, covered, spacing_s = (each.reshape(-1, len(KU_MODES)) for each in arrays)
    return CoveredRecords(due, covered, spacing_s, ocean)


def _with_seams(
    n_twins: Indices,
    n_records: Floats,
    reference: ValidIntervals,
    candidate: ValidIntervals,
    sensing_s: Floats,
    ocean: bool,
) -> Floats:
    """Add to the `n_twins` of the reference's `n_records`, both by key, the records whose twins lie across a seam."""
    at_an_end = reference.start_s < sensing_s[reference.product, 0] + SEAM_S
    at_an_end |= reference.stop_s > sensing_s[reference.product, 1] - SEAM_S
    at_an_end &= (n_twins < n_records)[reference.key]
    # A reprocessing may be a small part of its reference, of which the rest has no seam with it.
    at_an_end &= reference.stop_s > candidate.start_s.min(initial=np.inf)
    at_an_end &= reference.start_s < candidate.stop_s.max(initial=-np.inf)
    covered = n_twins.astype(np.float64)
    for mode in range(len(KU_MODES)):
        own, other = reference[at_an_end & (reference.mode == mode)], candidate[candidate.mode == mode]
        covered += _n_in_seams(own, other, sensing_s, ocean, len(n_twins))
    return covered


def _n_in_seams(
    reference: ValidIntervals, candidate: ValidIntervals, sensing_s: Floats, ocean: bool, n_keys: int
) -> Floats:
    """Count, by key, the records whose twins lie in a product that overlaps theirs too briefly to be paired with it.

    Such records were never matched, so they are counted by time alone.
    """
    own, other = overlapping_rows(reference.ends_s, candidate.ends_s)
    pieces = reference[own].clip(candidate.start_s[other], candidate.stop_s[other])
    own_s, other_s = sensing_s[pieces.product], sensing_s[candidate.product[other]]
    paired = share_track(own_s, other_s)
    # A longer overlap of the records than of the names is a wrong clock.
    seams = ~paired & (shared_s(own_s, other_s) >= -NAME_PRECISION_S) & (pieces.duration_s <= SEAM_S)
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
