"""Where along its track a product has valid records."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sral_batch.archive.names import ProductName
from sral_batch.audit.verdict import Judgement
from sral_batch.compare.collocate import OCEAN, OrderedTrack
from sral_batch.extracts.model import Extract, Records, Track
from sral_batch.physics.arrays import Floats, Indices, Mask
from sral_batch.reading.cf import EPOCH_UNIX_S
from sral_batch.reading.sigma0_variables import sigma0_variable
from sral_batch.tables.rows.compare import TwinRow, ValidIntervalRow
from sral_batch.tables.schemas import TableRow

LEAST_HOLE_S = 0.5
LONG_HOLE_S = 10.0
MOST_SHORT_HOLES = 64
MOST_COASTS = 24
"""These two bound the rows of a ragged product. Counts stay exact; only where they lie is blurred."""
WILD_S = 86_400
"""A time so far outside its product's name tells nothing."""


def valid_inputs(records: Records) -> Mask:
    """The records that can be held to the budget, given constants."""
    with np.errstate(invalid="ignore"):
        total = records.scale_factor_db + records.agc_db
        total += records.sig0_cal_db
        valid: Mask = (records.side == 0) | (records.side == 1)
        for positive in (records.altitude_m, records.speed_m_s):
            if positive is not None:
                total += positive
                valid &= positive > 0
    valid &= np.isfinite(total)
    for omission in records.omissions():
        valid &= ~omission.records
    return valid


def valid_sigma0(extract: Extract) -> dict[str, OrderedTrack]:
    """Level 2 goes by its sigma0, which each of its three files has: by any of a mode's, at the highest rate."""
    found: dict[str, OrderedTrack] = {}
    for variable in filter(None, map(sigma0_variable, extract.sigma0)):
        mode, track = variable.mode, extract.track_of(variable.name)
        valid, best = np.isfinite(extract.sigma0[variable.name].sigma0_db), found.get(mode)
        if best is not None and best.track is track:
            found[mode] = OrderedTrack(track, best.usable | valid)
        elif best is None or len(valid) > len(best.usable):
            found[mode] = OrderedTrack(track, valid)
    return found


def off_ocean(surface: Floats) -> Mask:
    """A record with no surface type may be over ocean."""
    off: Mask = (surface < OCEAN) | (surface > OCEAN)
    return off


def span_s(name: ProductName) -> tuple[float, float]:
    """Records count their time from 2000, and names from 1970."""
    start, stop = name.span_s
    return start - EPOCH_UNIX_S, stop - EPOCH_UNIX_S


def valid_interval_rows(extract: Extract, judgements: list[Judgement]) -> Iterator[TableRow]:
    modes: dict[str, OrderedTrack] = {}
    for judgement in judgements:
        residuals = judgement.residuals
        whole = residuals.n_valid == residuals.n_records
        valid = np.ones(residuals.n_records, bool) if whole else valid_inputs(residuals.records)
        modes[residuals.mode] = OrderedTrack(residuals.records, valid)
    modes |= valid_sigma0(extract)
    for mode in list(modes):
        if (ordered := modes.pop(mode)).usable.any():  # With it goes all that it has worked out.
            for row in _stretches(extract.name, mode, _all_timed(ordered, extract.name)):
                yield "stretches", row


def _all_timed(ordered: OrderedTrack, name: ProductName) -> OrderedTrack:
    """A record with no time is there all the same: between its neighbours, or else where the name says."""
    time, (start_s, stop_s) = ordered.track.time_s, span_s(name)
    if ordered.is_plain and start_s - WILD_S < time[0] and time[-1] < stop_s + WILD_S:
        return ordered
    known = np.flatnonzero((time > start_s - WILD_S) & (time < stop_s + WILD_S) & (not ordered.is_coarse))
    if len(known) == len(time):
        return ordered
    if len(known):
        at, known_s = known, time[known]
        if known[0] > 0:
            at, known_s = np.r_[0, at], np.r_[known_s.min(initial=start_s), known_s]
        time = np.interp(np.arange(len(time)), np.r_[at, len(time)], np.r_[known_s, known_s.max(initial=stop_s)])
    else:
        time = np.linspace(start_s, max(start_s, stop_s), len(time), endpoint=False)
    track = ordered.track
    return replace(ordered, track=Track(time, track.lat, track.lon, track.surface))


def _stretches(name: ProductName, mode: str, ordered: OrderedTrack) -> Iterator[ValidIntervalRow]:
    time, surface = ordered.time_s, ordered.of_records(ordered.track.surface)
    ocean, land = surface == OCEAN, off_ocean(surface)
    holes = _holes(ordered.steps_s, ordered.spacing_s)
    firsts = np.union1d(np.r_[0, holes], _coasts(land))
    ends = np.r_[firsts[1:], len(time)]
    last_s = time[ends - 1]
    # Sparse records must not carry a product past its own end.
    due_s = np.minimum(last_s + ordered.spacing_s, np.maximum(span_s(name)[1], last_s + min(ordered.spacing_s, 0.05)))
    stops = np.where(np.isin(ends, holes) | (ends == len(time)), due_s, time[np.minimum(ends, len(time) - 1)])
    for first, end, stop_s in zip(firsts.tolist(), ends.tolist(), stops.tolist(), strict=True):
        yield ValidIntervalRow(
            product=name.product,
            mode=mode,
            start_s=float(time[first]),
            stop_s=stop_s,
            n_valid=end - first,
            n_ocean=int(np.count_nonzero(ocean[first:end])),
            n_land=int(np.count_nonzero(land[first:end])),
        )


def _holes(steps: Floats, spacing_s: float) -> Indices:
    """The records that follow a hole."""
    found = np.flatnonzero(steps > spacing_s + max(spacing_s / 2, LEAST_HOLE_S))
    n_long = int(np.count_nonzero(steps[found] >= LONG_HOLE_S))
    return found[np.argsort(-steps[found], kind="stable")[: n_long + MOST_SHORT_HOLES]] + 1


def _coasts(land: Mask) -> Indices:
    """The records at which the surface changes. Of many, those that bound the longest runs."""
    found = np.flatnonzero(land[1:] != land[:-1]) + 1
    runs = np.diff(np.r_[0, found, len(land)])
    return found[np.argsort(-np.maximum(runs[:-1], runs[1:]), kind="stable")[:MOST_COASTS]]


MOST_RUNS = 16
"""Scattered fill would make thousands."""


@dataclass(frozen=True)
class Ranks:
    """The valid records of one mode of a reference, numbered in order of time."""

    product: str
    mode: str
    ordered: OrderedTrack

    @cached_property
    def _rank(self) -> Indices | None:
        """Of each record of the track. None if that is its position."""
        records, length = self.ordered.records, len(self.ordered.usable)
        if self.ordered.is_plain and len(records) == length:
            return None
        rank = np.zeros(length, np.intp)
        rank[records] = np.arange(len(records))
        return rank

    @cached_property
    def _land(self) -> Indices:
        """The ranks of those that are off the ocean."""
        return np.flatnonzero(off_ocean(self.ordered.of_records(self.ordered.track.surface)))

    def runs(self, matched: Indices, candidate_processing: str) -> Iterator[TwinRow]:
        """`matched` holds positions in the track, in order of time."""
        if not len(matched):
            return
        ranks = matched if self._rank is None else self._rank[matched]
        edges = np.array([0, len(ranks)])
        if ranks[-1] - ranks[0] >= len(ranks):
            steps = np.diff(ranks)
            breaks = np.flatnonzero(steps > 1)
            edges = np.union1d(edges, breaks[np.argsort(-steps[breaks], kind="stable")[: MOST_RUNS - 1]] + 1)
        for run in np.split(ranks, edges[1:-1]):
            first, end = int(run[0]), int(run[-1]) + 1
            land_before, land_by_end = np.searchsorted(self._land, [first, end]).tolist()
            land = self._land[land_before:land_by_end]
            n_land = len(land) if len(run) == end - first else int(np.isin(land, run, kind="table").sum())
            yield TwinRow(
                reference=self.product,
                candidate_processing=candidate_processing,
                mode=self.mode,
                first=first,
                end=end,
                n_twins=len(run),
                ocean_first=first - land_before,
                ocean_end=end - land_by_end,
                n_ocean_twins=len(run) - n_land,
            )


def n_in_union(keys: Indices, firsts: Indices, ends: Indices, counts: Indices, n_keys: int) -> Indices:
    """For each key, the records in any of its runs. Where joined runs overlap, the fuller one counts."""
    kept = counts > 0
    if not kept.any():
        return np.zeros(n_keys, np.intp)
    stride = int(ends.max()) + 1
    lows, highs = (keys[kept] * stride + each[kept] for each in (firsts, ends))
    edges = np.union1d(lows, highs)
    low, high = np.searchsorted(edges, lows), np.searchsorted(edges, highs)
    run, piece = spread(low, high)
    density = np.zeros(len(edges) - 1)
    np.maximum.at(density, piece, (counts[kept] / (highs - lows))[run])
    return np.rint(np.bincount(edges[:-1] // stride, density * np.diff(edges), n_keys)).astype(np.intp)


def spread(firsts: Indices, ends: Indices) -> tuple[Indices, Indices]:
    """Every number of every range, and before that which range it is from."""
    lengths = np.maximum(ends - firsts, 0)
    owner = np.repeat(np.arange(len(lengths)), lengths)
    return owner, np.arange(len(owner)) + (firsts - np.cumsum(lengths) + lengths)[owner]
