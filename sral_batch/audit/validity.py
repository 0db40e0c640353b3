"""Where along its track a product has valid records."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sral_batch.archive.names import ProductName
from sral_batch.audit.judgement import Judgement
from sral_batch.audit.ordering import OCEAN, Indices, Mask, Ordered
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.extract import Extract, Records, Track
from sral_batch.physics.budget import Floats
from sral_batch.reading.decoding import EPOCH_UNIX_S
from sral_batch.tables.rows.migration import StretchRow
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


def valid_sigma0(extract: Extract) -> dict[str, Ordered]:
    """Level 2 goes by its sigma0, which each of its three files has: by any of a mode's, at the highest rate."""
    found: dict[str, Ordered] = {}
    for variable, values in extract.sigma0.items():
        mode, track = "plrm" if "plrm" in variable else "sar", extract.track_of(variable)
        valid, best = np.isfinite(values.sigma0_db), found.get(mode)
        if best is not None and best.track is track:
            found[mode] = Ordered(track, best.usable | valid)
        elif best is None or len(valid) > len(best.usable):
            found[mode] = Ordered(track, valid)
    return found


def off_ocean(surface: Floats) -> Mask:
    """A record with no surface type may be over ocean."""
    off: Mask = (surface < OCEAN) | (surface > OCEAN)
    return off


def span_s(name: ProductName) -> tuple[float, float]:
    """Records count their time from 2000, and names from 1970."""
    start, stop = name.span_s
    return start - EPOCH_UNIX_S, stop - EPOCH_UNIX_S


def rows(extract: Extract, judgements: list[Judgement], settings: AuditSettings) -> Iterator[TableRow]:
    modes: dict[str, Ordered] = {}
    for judgement in judgements:
        comparison = judgement.comparison
        whole = comparison.n_valid == comparison.n_records
        valid = np.ones(comparison.n_records, bool) if whole else valid_inputs(comparison.records)
        modes[comparison.mode] = Ordered(comparison.records, valid)
    modes |= valid_sigma0(extract)
    for mode in list(modes):
        if (ordered := modes.pop(mode)).usable.any():  # With it goes all that it has worked out.
            for row in _stretches(extract.name, mode, _all_timed(ordered, extract.name)):
                yield "stretches", row


def _all_timed(ordered: Ordered, name: ProductName) -> Ordered:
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


def _stretches(name: ProductName, mode: str, ordered: Ordered) -> Iterator[StretchRow]:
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
        yield StretchRow(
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
