"""Which records of a product are valid, reduced to the few rows that `coverage` works from.

An audit job writes the intervals in which each product has valid records (the valid_intervals table). A compare job
writes the ranges of each reference's valid records that have a twin (the twin_ranges table).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sral_batch.archive.names import ProductName
from sral_batch.audit.verdict import Judgement
from sral_batch.extracts.model import Extract, Records, Track
from sral_batch.extracts.ordered import OrderedTrack
from sral_batch.extracts.period import sensing_s
from sral_batch.intervals import expand_ranges
from sral_batch.physics.arrays import Floats, Indices, Mask, run_starts
from sral_batch.physics.waveforms import OCEAN
from sral_batch.reading.sigma0_variables import sigma0_variable
from sral_batch.tables.rows.compare import TwinRangeRow, ValidIntervalRow
from sral_batch.tables.schemas import TableRow

MIN_HOLE_S = 0.5
"""A step in time is a hole if it exceeds the spacing by this much, and by half a spacing."""
LONG_HOLE_S = 10.0
"""A hole of this length always ends an interval."""
MAX_SHORT_HOLES = 64
MAX_COASTS = 24
"""With MAX_SHORT_HOLES, bounds the rows of a ragged product. Counts stay exact; only their place is blurred."""
MAX_TIME_ERROR_S = 86_400
"""A record's time that lies further than this outside its product's sensing time is treated as missing."""
MAX_RANGES = 16
"""The most rows of twin_ranges for one pair and mode. Scattered fill would make thousands."""


def valid_inputs(records: Records) -> Mask:
    """Mask of the records that have a scale factor and every input of the radar budget, and are not in LRM."""
    with np.errstate(invalid="ignore"):
        total = records.scale_factor_db + records.agc_db
        total += records.sig0_cal_db
        valid: Mask = (records.side == 0) | (records.side == 1)
        for positive in (records.altitude_m, records.speed_m_s):
            if positive is not None:
                total += positive
                valid &= positive > 0
    valid &= np.isfinite(total)
    if records.op_mode is not None:
        valid &= ~records.in_lrm
    return valid


def valid_sigma0(extract: Extract) -> dict[str, OrderedTrack]:
    """The valid Level-2 records by mode: those in which any sigma0 of the mode, at its highest rate, has a value.

    Level 2 goes by sigma0 because each of its three files has that, while only the enhanced one has a scale factor.
    """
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
    """Mask of the records whose surface type is given and is not ocean."""
    off: Mask = (surface < OCEAN) | (surface > OCEAN)
    return off


def valid_tracks(extract: Extract, judgements: list[Judgement]) -> dict[str, OrderedTrack]:
    """The valid records of each judged mode: those with every input at Level 1, and with a sigma0 at Level 2."""
    modes: dict[str, OrderedTrack] = {}
    for judgement in judgements:
        residuals = judgement.residuals
        all_valid = residuals.n_valid == residuals.n_records
        valid = np.ones(residuals.n_records, bool) if all_valid else valid_inputs(residuals.records)
        modes[residuals.mode] = OrderedTrack(residuals.records, valid)
    return modes | valid_sigma0(extract)


def valid_interval_rows(name: ProductName, valid: Mapping[str, OrderedTrack]) -> Iterator[TableRow]:
    """A product's rows of the valid_intervals table, for each of its `valid_tracks` that has a valid record."""
    for mode, ordered in valid.items():
        if ordered.usable.any():
            for row in _interval_rows(name, mode, with_times_filled(ordered, name)):
                yield "valid_intervals", row


def with_times_filled(ordered: OrderedTrack, name: ProductName) -> OrderedTrack:
    """Give each record that lacks a usable time one between its neighbours', or else one from the product's name."""
    time, (start_s, stop_s) = ordered.track.time_s, sensing_s(name)
    earliest_s, latest_s = start_s - MAX_TIME_ERROR_S, stop_s + MAX_TIME_ERROR_S
    if ordered.track.is_increasing and earliest_s < time[0] and time[-1] < latest_s:
        return ordered
    known = np.flatnonzero((time > earliest_s) & (time < latest_s) & (not ordered.is_coarse))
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


def _interval_rows(name: ProductName, mode: str, ordered: OrderedTrack) -> Iterator[ValidIntervalRow]:
    """Split one mode's valid records at holes and coasts, and give a row for each interval."""
    time, surface = ordered.time_s, ordered.of_records(ordered.track.surface)
    ocean, land = surface == OCEAN, off_ocean(surface)
    holes = after_holes(ordered.steps_s, ordered.spacing_s)
    firsts = np.union1d(np.r_[0, holes], _coasts(land))
    ends = np.r_[firsts[1:], len(time)]
    last_s = time[ends - 1]
    # Sparse records must not carry a product past its own end.
    due_s = np.minimum(
        last_s + ordered.spacing_s, np.maximum(sensing_s(name)[1], last_s + min(ordered.spacing_s, 0.05))
    )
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


def after_holes(steps: Floats, spacing_s: float) -> Indices:
    """Positions of the records that follow a hole in time: every long hole, and the longest of the short ones."""
    found = np.flatnonzero(steps > spacing_s + max(spacing_s / 2, MIN_HOLE_S))
    n_long = int(np.count_nonzero(steps[found] >= LONG_HOLE_S))
    return found[np.argsort(-steps[found], kind="stable")[: n_long + MAX_SHORT_HOLES]] + 1


def _coasts(land: Mask) -> Indices:
    """Positions of the records at which ocean and land alternate. Of many, those beside the longest unbroken parts."""
    found = run_starts(land)[1:]
    lengths = np.diff(np.r_[0, found, len(land)])
    return found[np.argsort(-np.maximum(lengths[:-1], lengths[1:]), kind="stable")[:MAX_COASTS]]


@dataclass(frozen=True)
class RankedRecords:
    """The valid records of one mode of a product. A record's rank is its position among them in order of time."""

    product: str
    mode: str
    ordered: OrderedTrack

    @cached_property
    def _rank(self) -> Indices | None:
        """The rank of each record of the track. None if every rank equals the position in the track."""
        records, length = self.ordered.records, len(self.ordered.usable)
        if self.ordered.track.is_increasing and len(records) == length:
            return None
        rank = np.zeros(length, np.intp)
        rank[records] = np.arange(len(records))
        return rank

    @cached_property
    def _land(self) -> Indices:
        """The ranks of the records that are off the ocean."""
        return np.flatnonzero(off_ocean(self.ordered.of_records(self.ordered.track.surface)))

    def twin_ranges(self, matched: Indices, candidate_processing: str) -> Iterator[TwinRangeRow]:
        """Rows of twin_ranges for the `matched` records, given as positions in the track in order of time."""
        if not len(matched):
            return
        ranks = matched if self._rank is None else self._rank[matched]
        edges = np.array([0, len(ranks)])
        if ranks[-1] - ranks[0] >= len(ranks):
            steps = np.diff(ranks)
            breaks = np.flatnonzero(steps > 1)
            edges = np.union1d(edges, breaks[np.argsort(-steps[breaks], kind="stable")[: MAX_RANGES - 1]] + 1)
        for in_range in np.split(ranks, edges[1:-1]):
            first, end = int(in_range[0]), int(in_range[-1]) + 1
            land_before, land_by_end = np.searchsorted(self._land, [first, end]).tolist()
            land = self._land[land_before:land_by_end]
            n_land = len(land) if len(in_range) == end - first else int(np.isin(land, in_range, kind="table").sum())
            yield TwinRangeRow(
                reference=self.product,
                candidate_processing=candidate_processing,
                mode=self.mode,
                first=first,
                end=end,
                n_twins=len(in_range),
                ocean_first=first - land_before,
                ocean_end=end - land_by_end,
                n_ocean_twins=len(in_range) - n_land,
            )


def n_in_union(keys: Indices, firsts: Indices, ends: Indices, counts: Indices, n_keys: int) -> Indices:
    """Count, for each key, the records in the union of its ranges, so that a record with several twins counts once.

    A range that was joined from short ones holds fewer records than its length. Where ranges overlap, the densest
    counts.
    """
    kept = counts > 0
    if not kept.any():
        return np.zeros(n_keys, np.intp)
    stride = int(ends.max()) + 1
    lows, highs = (keys[kept] * stride + each[kept] for each in (firsts, ends))
    edges = np.union1d(lows, highs)
    low, high = np.searchsorted(edges, lows), np.searchsorted(edges, highs)
    owner, piece = expand_ranges(low, high)
    density = np.zeros(len(edges) - 1)
    np.maximum.at(density, piece, (counts[kept] / (highs - lows))[owner])
    return np.rint(np.bincount(edges[:-1] // stride, density * np.diff(edges), n_keys)).astype(np.intp)
