"""Account for each record of a reference: its twin has it whole, has left it out for a sound reason, or has lost it.

A twin answers for the period in its name. What lies beyond is its neighbour's, as in a seam, or has not been
delivered. Within that period the one sound reason is the marine mask: no record at all, off the ocean.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sral_batch.compare.collocate import STEP_SHARE, Match, lie_apart
from sral_batch.compare.surfaces import surface_name, surface_numbers
from sral_batch.compare.valid_records import MIN_HOLE_S, off_ocean
from sral_batch.errors import Reason
from sral_batch.extracts.model import Extract, Lack, Records
from sral_batch.extracts.ordered import OrderedTrack
from sral_batch.extracts.period import outside_period
from sral_batch.physics.arrays import Floats, Indices, Mask, as_slice
from sral_batch.physics.channels import KU_MODES
from sral_batch.physics.waveforms import in_sample
from sral_batch.reading.cf import to_datetime
from sral_batch.tables.codes import Fault
from sral_batch.tables.rows.compare import RECORDS, SIGMA0, WAVEFORMS, PairRow
from sral_batch.tables.schemas import TableRow

Losses = dict[Fault, Indices]
"""Positions in the reference's track, by what has befallen them. One may stand under several faults."""
NOTHING_DUE = {"n_due": 0, "n_lost": 0, "n_ocean_due": 0, "n_ocean_lost": 0, "lost_s": 0.0}


@dataclass(frozen=True)
class Account:
    """Makes the rows of twin_losses for one pair of products."""

    pair: PairRow
    within_s: tuple[float, float]
    """The interval in which both should have records."""
    reference: Extract
    candidate: Extract
    candidate_modes: Mapping[str, OrderedTrack]

    def of_records(
        self, mode: str, reference: OrderedTrack, candidate: OrderedTrack, matched: Match
    ) -> Iterator[TableRow]:
        """The row on one mode's records, if the reference has any."""
        is_due = self._is_due(reference)
        is_unmatched = is_due.copy()
        is_unmatched[as_slice(matched.reference)] = False
        losses = self._unmatched(np.flatnonzero(is_unmatched), reference, candidate, matched)
        losses |= _impaired(reference, candidate, matched)
        return self.rows(_counted(mode, RECORDS, reference, is_due, losses))

    def of_absent_band(self, mode: str, reference: OrderedTrack) -> Iterator[TableRow]:
        """The row on a band that the reference has, and the twin's extract lacks."""
        if self.candidate.lacks_bands:
            return self.rows(_unknown(mode, RECORDS))
        is_due = self._is_due(reference)
        return self.rows(_counted(mode, RECORDS, reference, is_due, {Fault.LOST_RECORDS: np.flatnonzero(is_due)}))

    def of_sigma0(self, mode: str, reference: OrderedTrack, with_twin: Indices) -> Iterator[TableRow]:
        """The row on the sigma0 of Level 2. Off the ocean, two baselines need not retrack the same waveforms."""
        is_due = self._is_due(reference) & ~off_ocean(reference.track.surface)
        lost = np.setdiff1d(np.flatnonzero(is_due), with_twin, assume_unique=True)
        return self.rows(_counted(mode, SIGMA0, reference, is_due, {Fault.LOST_RECORDS: lost}))

    def waveforms(
        self, mode: str, reference: OrderedTrack, candidate: OrderedTrack, matched: Match
    ) -> dict[str, Any] | None:
        """The counts of the matched records' sampled waveforms, for `rows`. None if the reference has none."""
        old, new = reference.track, candidate.track
        assert isinstance(old, Records) and isinstance(new, Records)
        if mode not in KU_MODES or self.reference.name.level != "L1B" or not len(matched):
            return None
        if Lack.WAVEFORMS in self.reference.lacks or (old.pu_db is not None and Lack.WAVEFORMS in self.candidate.lacks):
            return _unknown(mode, WAVEFORMS)
        if old.pu_db is None:
            return None
        sampled = np.flatnonzero(np.isfinite(old.pu_db[as_slice(matched.reference)]))
        sampled = sampled[in_sample(new.time_s[matched.candidate[sampled]])]
        lost = sampled if new.pu_db is None else sampled[np.isnan(new.pu_db[matched.candidate[sampled]])]
        is_due = np.zeros(len(old.time_s), bool)
        is_due[matched.reference[sampled]] = True
        return _counted(mode, WAVEFORMS, reference, is_due, {Fault.LOST_WAVEFORMS: matched.reference[lost]})

    def rows(self, counts: dict[str, Any] | None) -> Iterator[TableRow]:
        """The row of twin_losses that has these counts, if there are any."""
        if counts:
            yield "twin_losses", {**self.pair, "start": None, "stop": None} | counts

    def _is_due(self, reference: OrderedTrack) -> Mask:
        """Which of the reference's records the twin answers for. One at the very end may be a neighbour's."""
        time_s, (start_s, stop_s) = reference.track.time_s, self.within_s
        is_due = np.zeros(len(time_s), bool)
        is_due[as_slice(reference.records)] = True
        return np.asarray(is_due & (time_s >= start_s + reference.spacing_s) & (time_s <= stop_s - reference.spacing_s))

    def _unmatched(self, records: Indices, reference: OrderedTrack, candidate: OrderedTrack, matched: Match) -> Losses:
        """What has become of records of the reference that have no twin."""
        if not len(records):
            return {}
        if candidate.is_coarse or (len(candidate.usable) and not len(candidate.timed)):
            return {Fault.LOST_TIMES: records}
        if not len(candidate.timed):
            return {Fault.LOST_RECORDS: records}
        nearest, away_s = candidate.nearest(reference.track.time_s[records])
        is_there = away_s <= _reach_s(reference, candidate)
        # Where the two spacings differ, one record now and then serves as the twin of two.
        is_valid, is_taken = candidate.usable[nearest], np.isin(nearest, matched.candidate, kind="table")
        absent = records[~is_there]
        is_masked = self._may_be_masked(absent, reference)
        # A record whose time is lost leaves a hole that looks like the mask's.
        absent = np.r_[absent[is_masked], absent[~is_masked]]
        n_mistimed = self._n_mistimed(reference, candidate, matched) if len(absent) else 0
        return {
            Fault.INVALID_RECORDS: records[is_there & ~is_valid],
            Fault.MISPLACED: records[is_there & is_valid & ~is_taken],
            Fault.LOST_TIMES: absent[:n_mistimed],
            Fault.LOST_RECORDS: absent[max(n_mistimed, int(np.count_nonzero(is_masked))) :],
        }

    def _may_be_masked(self, absent: Indices, reference: OrderedTrack) -> Mask:
        """Which of these records lie off the ocean, in a hole that a marine twin has in all its modes."""
        is_masked = off_ocean(reference.track.surface[absent]) & (self.candidate.name.line != "land")
        for ordered in self.candidate_modes.values():
            if len(ordered.timed) and is_masked.any():
                before, after = ordered.around(reference.track.time_s[absent])
                step_s = ordered.track.time_s[after] - ordered.track.time_s[before]
                is_masked &= (before == after) | (step_s > max(MIN_HOLE_S, 1.5 * ordered.spacing_s))
        return is_masked

    def _n_mistimed(self, reference: OrderedTrack, candidate: OrderedTrack, matched: Match) -> int:
        """Count the twin's records that have no time, one outside its period, or that of another place."""
        n_untimed = max(candidate.track.n_no_time - reference.track.n_no_time, 0)
        spare = np.setdiff1d(candidate.timed, matched.candidate, assume_unique=True)
        is_outside = outside_period(candidate.track.time_s, self.candidate.name)[spare]
        nearest, away_s = reference.nearest(candidate.track.time_s[spare])
        is_close = (away_s <= _reach_s(reference, candidate)) & ~is_outside & reference.usable[nearest]
        is_off_track = lie_apart(reference, nearest[is_close], candidate, spare[is_close])
        return n_untimed + int(np.count_nonzero(is_outside)) + int(np.count_nonzero(is_off_track))


def _reach_s(reference: OrderedTrack, candidate: OrderedTrack) -> float:
    """How far apart in time two records can be twins."""
    return STEP_SHARE * min(reference.spacing_s, candidate.spacing_s)


def _impaired(reference: OrderedTrack, candidate: OrderedTrack, matched: Match) -> Losses:
    """The matched records whose twin lacks their position or their surface type, or is of the other side."""
    before, after = reference.track, candidate.track
    assert isinstance(before, Records) and isinstance(after, Records)
    old, new = as_slice(matched.reference), as_slice(matched.candidate)
    losses: Losses = {}
    if after.n_no_position:
        losses[Fault.LOST_POSITIONS] = matched.reference[before.has_position[old] & ~after.has_position[new]]
    for fault, field in ((Fault.LOST_SURFACES, "surface"), (Fault.OTHER_SIDE, "side")):
        flags: Floats = getattr(before, field)
        doubtful = np.flatnonzero((flags[old] != getattr(after, field)[new]) & ~np.isnan(flags[old]))
        if len(doubtful):  # A twin at another phase may lie beyond a coast.
            twins = matched.candidate[doubtful]
            around = flags[np.array(reference.around(after.time_s[twins]))]
            losses[fault] = matched.reference[doubtful[(around != getattr(after, field)[twins]).all(axis=0)]]
    return losses


def _unknown(mode: str, what: str) -> dict[str, Any]:
    """The counts of what an extract is too old to hold."""
    return {"mode": mode, "what": what, "reason": Reason.OLD_EXTRACT.value} | NOTHING_DUE


def _counted(mode: str, what: str, reference: OrderedTrack, is_due: Mask, losses: Losses) -> dict[str, Any] | None:
    """The columns of twin_losses that count and describe what is lost of the due records. None if none is due."""
    if not is_due.any():
        return None
    track, is_ocean = reference.track, ~off_ocean(reference.track.surface)
    losses = {fault: records[is_due[records]] for fault, records in losses.items()}
    lost = np.unique(np.concatenate([np.empty(0, np.intp), *losses.values()]))
    counts: dict[str, Any] = {
        "mode": mode,
        "what": what,
        "n_due": int(np.count_nonzero(is_due)),
        "n_lost": len(lost),
        "n_ocean_due": int(np.count_nonzero(is_due & is_ocean)),
        "n_ocean_lost": int(np.count_nonzero(is_ocean[lost])),
        "lost_s": len(lost) * reference.spacing_s,
    }
    if len(lost):
        counts["reason"] = max(losses, key=lambda fault: len(losses[fault])).value
        counts["start"], counts["stop"] = to_datetime(track.time_s[lost].min()), to_datetime(track.time_s[lost].max())
        counts["surface"] = surface_name(surface_numbers(track.surface[lost]))
    return counts
