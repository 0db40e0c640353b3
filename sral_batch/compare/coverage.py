"""The stretches of valid records of a whole processing, as arrays: a mission has millions."""

import heapq
from collections.abc import Iterable, Iterator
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
from sral_batch.compare.valid_records import n_in_union, spread
from sral_batch.intervals import NAME_PRECISION_S, share_track
from sral_batch.physics.arrays import Floats, Indices, Mask
from sral_batch.physics.channels import MODES
from sral_batch.reading.cf import EPOCH_UNIX_S
from sral_batch.results import Results
from sral_batch.tables.codes import NEEDS_ATTENTION
from sral_batch.tables.rows.compare import ComparisonColumns, CoverageRow


@dataclass(frozen=True)
class ValidIntervals:
    """As in the stretches table, but in Unix seconds, as names are."""

    product: Indices
    """A position in a list of names."""
    mode: Indices
    """A position in MODES."""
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
        """A number for each product and mode."""
        return key_of(self.product, self.mode)

    @property
    def duration_s(self) -> Floats:
        return self.stop_s - self.start_s

    def cut(self, start_s: Floats | float, stop_s: Floats | float) -> "ValidIntervals":
        """What lies between these times, which may be nothing. Within a stretch, records are evenly spread."""
        start, stop = (np.clip(each, self.start_s, self.stop_s) for each in (start_s, stop_s))
        stop = np.maximum(start, stop)
        share = np.divide(stop - start, self.duration_s, np.zeros(len(self)), where=self.duration_s > 0)
        counts = (share * each for each in (self.n_valid, self.n_ocean, self.n_land))
        return ValidIntervals(self.product, self.mode, start, stop, *counts)

    def meeting(self, starts_s: Floats, stops_s: Floats) -> tuple["ValidIntervals", Indices]:
        """Every overlap of a stretch with one of these spans, which are in order of start; and with which."""
        first = np.searchsorted(np.maximum.accumulate(stops_s), self.start_s, "right")
        own, other = spread(first, np.searchsorted(starts_s, self.stop_s))
        pieces = self[own].cut(starts_s[other], stops_s[other])
        met = pieces.duration_s > 0
        return pieces[met], other[met]

    def voids(self) -> tuple[Floats, Floats]:
        """Start and stop of the times at which there is no stretch, in order, out to infinity."""
        order = np.argsort(self.start_s)
        starts = np.r_[-np.inf, np.maximum.accumulate(self.stop_s[order])]
        stops = np.r_[self.start_s[order], np.inf]
        return starts[stops > starts], stops[stops > starts]


def key_of(product: Indices, mode: Indices) -> Indices:
    return len(MODES) * product + mode


Period = tuple[float, float]

SEAM_S = 2 * NAME_PRECISION_S
"""Two products that are not paired can share so much track, their names being rounded."""


class Holding(NamedTuple):
    """What one side holds, without its superseded products."""

    products: Indices
    stretches: ValidIntervals


class Covered(NamedTuple):
    n_twinned: int
    n_records: int


def extent(side: Holding, spans_s: Floats) -> Period | None:
    """By the names, so that a hollow first or last product lies within. The records only undo their rounding."""
    if not len(side.products):
        return None
    start, stop = float(spans_s[side.products, 0].min()), float(spans_s[side.products, 1].max())
    stretches = side.stretches
    # The mode that begins last and the one that ends first, so that neither seems to lack a record.
    modes = [stretches.mode == mode for mode in np.unique(stretches.mode)]
    firsts, lasts = [stretches.start_s[m].min() for m in modes], [stretches.stop_s[m].max() for m in modes]
    return (
        max((float(first) for first in firsts if abs(first - start) <= NAME_PRECISION_S), default=start),
        min((float(last) for last in lasts if abs(last - stop) <= NAME_PRECISION_S), default=stop),
    )


def period_of(reference: Period | None, candidate: Period | None) -> Period | None:
    if reference is None or candidate is None:
        return None
    start, stop = max(reference[0], candidate[0]), min(reference[1], candidate[1])
    return (start, stop) if stop > start else None


def covered(
    reference: ValidIntervals, candidate: ValidIntervals, n_twins: Indices, period: Period, spans_s: Floats, ocean: bool
) -> Covered:
    """`n_twins` is by key, and like the result counts either all valid records or those that may be over ocean."""

    def by_key(stretches: ValidIntervals) -> Floats:
        return np.bincount(stretches.key, _counted(stretches, ocean), len(n_twins)).astype(np.float64)

    total, inside = by_key(reference), by_key(reference.cut(*period))
    twinned = n_twins.astype(np.float64)
    at_an_end = reference.start_s < spans_s[reference.product, 0] + SEAM_S
    at_an_end |= reference.stop_s > spans_s[reference.product, 1] - SEAM_S
    for mode in range(len(MODES)):
        own, other = reference[at_an_end & (reference.mode == mode)], candidate[candidate.mode == mode]
        twinned += _in_seams(own, other, spans_s, ocean, len(n_twins))
    # Where a count was taken from times, it can be out by a record at either end.
    estimated = (np.abs(inside - total) > 1e-3) | (twinned > n_twins)
    inside = np.where(estimated & (twinned > 0) & (inside - twinned < 2), np.minimum(twinned, total), inside)
    return Covered(int(np.rint(np.minimum(twinned, inside)).sum()), int(np.rint(inside).sum()))


def _counted(stretches: ValidIntervals, ocean: bool) -> Floats:
    return stretches.n_valid - stretches.n_land if ocean else stretches.n_valid


def _in_seams(
    reference: ValidIntervals, candidate: ValidIntervals, spans_s: Floats, ocean: bool, n_keys: int
) -> Floats:
    """The records whose twins lie in a neighbour that overlaps too briefly to be paired. They go by time alone."""
    candidate = candidate[np.argsort(candidate.start_s)]
    pieces, other = reference.meeting(candidate.start_s, candidate.stop_s)
    own_s, other_s = spans_s[pieces.product], spans_s[candidate.product[other]]
    shared_s = np.minimum(own_s[:, 1], other_s[:, 1]) - np.maximum(own_s[:, 0], other_s[:, 0])
    shorter_s = np.minimum(own_s[:, 1] - own_s[:, 0], other_s[:, 1] - other_s[:, 0])
    paired = (shared_s > NAME_PRECISION_S) | (2 * shared_s > shorter_s)
    # A longer overlap of the records than of the names is a wrong clock.
    seams = ~paired & (shared_s >= -NAME_PRECISION_S) & (pieces.duration_s <= SEAM_S)
    first_s, last_s = np.full(n_keys, np.inf), np.full(n_keys, -np.inf)
    np.minimum.at(first_s, pieces.key[paired], pieces.start_s[paired])
    np.maximum.at(last_s, pieces.key[paired], pieces.stop_s[paired])
    pieces, at_start = pieces[seams], (other_s[:, 0] < own_s[:, 0])[seams]
    key = pieces.key
    beyond = pieces.cut(np.where(at_start, -np.inf, last_s[key]), np.where(at_start, first_s[key], np.inf))
    counts = np.zeros((n_keys, 2))
    np.maximum.at(counts, (key, at_start.astype(np.intp)), _counted(beyond, ocean))
    found: Floats = counts.sum(axis=1)
    return found


STRETCH_TYPES = ("i4", "i1", "f8", "f8", "i4", "i4", "i4")
"""The narrowest that will do, for each column of the stretches table."""


class Holdings:
    def __init__(self, results: Results) -> None:
        self._results = results
        self.names = results.selected
        self._products = pa.array([name.product for name in self.names], pa.string())
        self.spans_s = np.array([name.span_s for name in self.names], np.float64).reshape(-1, 2)
        self.duration_s = self.spans_s[:, 1] - self.spans_s[:, 0]
        products = results.frame("products", ["product", "verdict", "superseded"])
        self._superseded = self._among(products["product"][products["superseded"].fillna(False)])
        self.having = {
            verdict: self._among(products["product"][products["verdict"] == verdict]) for verdict in NEEDS_ATTENTION
        }
        """For each verdict that needs attention, the products that have it in any mode."""

    def of(self, side: ProcessingSet) -> Holding:
        products = _positions(pa.array([name.product for name in side.names], pa.string()), self._products)
        products = products[~self._superseded[products]]
        held = np.zeros(len(self.names), bool)
        held[products] = True
        return Holding(products, self._stretches[held[self._stretches.product]])

    def n_twins(self, candidate_processing: str, ocean: bool) -> Indices:
        """By product and mode, the valid records that have a twin in this processing."""
        twins = self._twins.filter(pc.equal(self._twins["candidate_processing"], candidate_processing))
        columns = ("ocean_first", "ocean_end", "n_ocean_twins") if ocean else ("first", "end", "n_twins")
        keys = key_of(twins["reference"].to_numpy().astype(np.intp), twins["mode"].to_numpy())
        firsts, ends, counts = (twins[column].to_numpy() for column in columns)
        return n_in_union(keys, firsts, ends, counts, len(MODES) * len(self.names))

    def _among(self, products: "pd.Series[str]") -> Mask:
        found = pc.is_in(self._products, pa.array(products, pa.string()))
        return np.asarray(found.to_numpy(zero_copy_only=False), bool)

    @cached_property
    def _twins(self) -> pa.Table:
        return pa.concat_tables(self._numbered("twins", "reference"))

    @cached_property
    def _stretches(self) -> ValidIntervals:
        columns: list[list[NDArray[Any]]] = [[] for _ in STRETCH_TYPES]
        for part in self._numbered("stretches", "product"):
            for held, column, dtype in zip(columns, part.columns, STRETCH_TYPES, strict=True):
                held.append(column.to_numpy().astype(dtype))
        product, mode, start_s, stop_s, *counts = (np.concatenate(columns.pop(0)) for _ in STRETCH_TYPES)
        start_s += EPOCH_UNIX_S
        stop_s += EPOCH_UNIX_S
        return ValidIntervals(product, mode, start_s, stop_s, *counts)

    def _numbered(self, name: str, product: str) -> Iterator[pa.Table]:
        """A table with numbers for its products and modes. Their names would not fit in memory."""

        def numbered(part: pa.Table) -> pa.Table:
            for column, values in ((product, self._products), ("mode", pa.array(MODES))):
                part = part.set_column(part.column_names.index(column), column, pc.index_in(part[column], values))
            return part.filter(pc.is_valid(part[product]))

        yield numbered(self._results.empty(name))
        yield from map(numbered, self._results.row_groups(name))


def _positions(products: pa.Array, among: pa.Array) -> Indices:
    return np.asarray(pc.index_in(products, among).to_numpy(), np.intp)


LEAST_S = 0.5
"""Gaps are given to the second."""
WHOLE_SHARE = 0.9
"""A product that lacks this much is missing: two processings do not cut their products alike."""
GRANULE_SHARE = 2 / 3
"""A product that is shorter than this of the other side's is only a part of what is missing there."""


@dataclass(frozen=True)
class Gap:
    start_s: float
    stop_s: float
    lacking_s: float
    """Its length without the holes that both sides have."""
    n_valid: float
    n_ocean: float
    n_land: float
    product: int
    """The one that has most of its records."""
    n_of_product: float
    whole: bool
    """It holds all of a product."""
    void: int
    """Two of one mode that share this have no record of the lacking side between them."""
    modes: frozenset[int]

    def joined(self, later: "Gap") -> "Gap":
        main = later if later.n_of_product > self.n_of_product else self
        stop_s = max(self.stop_s, later.stop_s)
        return replace(
            main,
            start_s=self.start_s,
            stop_s=stop_s,
            lacking_s=min(self.lacking_s + later.lacking_s, stop_s - self.start_s),
            n_valid=self.n_valid + later.n_valid,
            n_ocean=self.n_ocean + later.n_ocean,
            n_land=self.n_land + later.n_land,
            whole=self.whole or later.whole,
            modes=self.modes | later.modes,
        )

    def is_much_the_same_as(self, later: "Gap") -> bool:
        shorter_s = min(self.stop_s - self.start_s, later.stop_s - later.start_s)
        return 2 * (min(self.stop_s, later.stop_s) - later.start_s) > shorter_s


@dataclass(frozen=True)
class Rules:
    min_gap_s: float
    duration_s: Floats
    """Of every product, by its name."""
    usual_s: float
    """That of the lacking side's products. 0 if it has none."""

    def counts(self, gap: Gap) -> bool:
        """Slivers are ignored, but a whole product counts, however short."""
        return gap.whole or round(gap.lacking_s) >= max(self.min_gap_s, 1)

    def continues(self, gap: Gap, later: Gap) -> bool:
        """Whether two are one gap. A missing product is one, and the next missing product another."""
        if gap.is_much_the_same_as(later):
            return True
        if gap.void != later.void:
            return False
        touching = later.start_s - gap.stop_s <= NAME_PRECISION_S
        if max(self.duration_s[gap.product], self.duration_s[later.product]) < GRANULE_SHARE * self.usual_s:
            in_one_product = later.stop_s - gap.start_s <= self.usual_s + NAME_PRECISION_S
            return touching or (gap.whole and later.whole and in_one_product)
        return touching and not ((gap.whole or later.whole) and self.counts(gap) and self.counts(later))


def gaps(has: ValidIntervals, lacks: ValidIntervals, rules: Rules) -> Iterator[Gap]:
    """In order of time. What both modes lack is one gap."""
    by_mode = [_of_mode(has[has.mode == mode], lacks[lacks.mode == mode], mode, rules) for mode in range(len(MODES))]
    open_ = None
    for gap in heapq.merge(*by_mode, key=lambda gap: gap.start_s):
        if open_ and open_.is_much_the_same_as(gap):
            open_ = open_.joined(gap)
        else:
            yield from [open_] if open_ else []
            open_ = gap
    yield from [open_] if open_ else []


def _of_mode(has: ValidIntervals, lacks: ValidIntervals, mode: int, rules: Rules) -> Iterator[Gap]:
    return filter(rules.counts, _chained(_parts(has, lacks, mode, rules), rules))


def _chained(parts: Iterable[Gap], rules: Rules) -> Iterator[Gap]:
    open_ = None
    for part in parts:
        if open_ and rules.continues(open_, part):
            open_ = open_.joined(part)
        else:
            yield from [open_] if open_ else []
            open_ = part
    yield from [open_] if open_ else []


def _parts(has: ValidIntervals, lacks: ValidIntervals, mode: int, rules: Rules) -> Iterator[Gap]:
    """Each product's share of each gap, in order of start."""
    pieces, void = has.meeting(*lacks.voids())
    order = np.lexsort((pieces.start_s, pieces.product))
    pieces, void = pieces[order], void[order]
    if not len(pieces):
        return
    another = np.r_[True, (np.diff(pieces.product) != 0) | (np.diff(void) != 0)]
    whole = _is_whole(pieces, another, np.bincount(has.product, has.duration_s).astype(np.float64))
    # The holes in a product part its gaps, unless all of it is missing.
    after_hole = np.r_[False, pieces.start_s[1:] - pieces.stop_s[:-1] > NAME_PRECISION_S]
    firsts = np.flatnonzero(another | (after_hole & ~whole))
    lacking_s, n_valid, n_ocean, n_land = (
        np.add.reduceat(each, firsts) for each in (pieces.duration_s, pieces.n_valid, pieces.n_ocean, pieces.n_land)
    )
    start_s, stop_s = pieces.start_s[firsts], np.maximum.reduceat(pieces.stop_s, firsts)
    product, whole, void = pieces.product[firsts], whole[firsts], void[firsts]
    # Nearly every product has a sliver at its ends, and those need not be looked at one by one.
    promising = np.bincount(void, np.where(whole, np.inf, lacking_s))[void] >= max(rules.min_gap_s, 1) - LEAST_S
    kept = np.flatnonzero(promising & (whole | (n_valid >= 0.5)))
    modes = frozenset([mode])
    for at in kept[np.argsort(start_s[kept], kind="stable")]:
        yield Gap(
            start_s=float(start_s[at]),
            stop_s=float(stop_s[at]),
            lacking_s=float(lacking_s[at]),
            n_valid=float(n_valid[at]),
            n_ocean=float(n_ocean[at]),
            n_land=float(n_land[at]),
            product=int(product[at]),
            n_of_product=float(n_valid[at]),
            whole=bool(whole[at]),
            void=int(void[at]),
            modes=modes,
        )


def _is_whole(pieces: ValidIntervals, another: Mask, valid_s: Floats) -> Mask:
    """For each piece, whether it and those of its product in the same void are all of that product."""
    group: Indices = np.cumsum(another) - 1
    lacking_s, total_s = np.bincount(group, pieces.duration_s)[group], valid_s[pieces.product]
    left_s = np.maximum(NAME_PRECISION_S, (1 - WHOLE_SHARE) * total_s)
    whole: Mask = (total_s - lacking_s <= left_s) & (2 * lacking_s > total_s)
    return whole


def gap_rows(
    holdings: Holdings,
    about: ComparisonColumns,
    reference: Holding,
    candidate: Holding,
    period: Period | None,
    min_gap_s: float,
) -> Iterator[CoverageRow]:
    for missing_from, has, lacks in (("candidate", reference, candidate), ("reference", candidate, reference)):
        usual_s = float(np.median(holdings.duration_s[lacks.products])) if len(lacks.products) else 0.0
        for gap in gaps(has.stretches, lacks.stretches, Rules(min_gap_s, holdings.duration_s, usual_s)):
            start = round(gap.start_s)
            stop = max(round(gap.stop_s), start + 1)
            typed = gap.n_ocean + gap.n_land
            yield CoverageRow(
                **about,
                start=moment(start),
                stop=moment(stop),
                duration_s=stop - start,
                missing_from=missing_from,
                product=holdings.names[gap.product].product,
                modes=", ".join(MODES[mode] for mode in sorted(gap.modes)),
                n_records=round(gap.n_valid),
                ocean_share=gap.n_ocean / typed if typed else None,
                in_period=period is not None and share_track((start, stop), (round(period[0]), round(period[1]))),
            )


def moment(unix_s: float) -> datetime:
    return datetime.fromtimestamp(round(unix_s), UTC)
