"""Measure how Level-2 sigma0 differs between two products of the same track. A compare job does this."""

from collections.abc import Iterator, Mapping
from functools import cache

import numpy as np
from numpy.typing import NDArray

from sral_batch.compare.collocate import FEW_MATCHES, Match, match
from sral_batch.compare.difference import Pair, PairedProduct
from sral_batch.compare.profile_sums import pair_sums
from sral_batch.extracts.model import Extract, Track
from sral_batch.extracts.ordered import OrderedTrack
from sral_batch.extracts.period import outside_header
from sral_batch.level2.offsets import why_not_db
from sral_batch.physics.arrays import Floats
from sral_batch.physics.waveforms import OCEAN
from sral_batch.reading.sigma0_variables import Sigma0Variable, sigma0_variable
from sral_batch.tables.rows.level2 import DifferenceRow
from sral_batch.tables.schemas import TableRow

OwnOffsets = Mapping[tuple[str, str], float | None]
"""By product and variable, the offset in dB that the product alone shows."""


def compare_sigma0(
    pair: Pair, reference: PairedProduct, candidate: PairedProduct, offsets_db: OwnOffsets
) -> Iterator[TableRow]:
    """A row of level2_differences for each sigma0 variable that has a value in either product of a pair.

    A variable that has an offset in both also gets its twin_sums, of what those offsets leave.
    """
    extracts = {"reference": reference.extract, "candidate": candidate.extract}
    valued = {
        label: {name for name, each in extract.sigma0.items() if np.isfinite(each.sigma0_db).any()}
        for label, extract in extracts.items()
    }

    @cache
    def matched(old: str, new: str) -> Match:
        """Match the records of two time axes once, however many variables lie along them."""
        return match(_ordered_track(reference, old), _ordered_track(candidate, new), pair.within_s)

    def not_db(name: str) -> dict[str, str]:
        return {label: why_not_db(extract.sigma0[name]) for label, extract in extracts.items()}

    for variable in filter(None, map(sigma0_variable, sorted(valued["reference"] | valued["candidate"]))):
        row = {**pair.columns(), "variable": variable.name, "mode": variable.mode}
        if lacking := next((label for label in extracts if variable.name not in valued[label]), None):
            what = "no valid value of it" if variable.name in extracts[lacking].sigma0 else "no such variable"
            yield "level2_differences", row | _no_difference(f"the {lacking} has {what}")
        elif why := next((f"in the {label}, {it}" for label, it in not_db(variable.name).items() if it), None):
            yield "level2_differences", row | _no_difference(why)
        else:
            twins = matched(*(extract.sigma0[variable.name].track for extract in extracts.values()))
            difference, delta_db = _difference(reference.extract, candidate.extract, variable, twins)
            yield "level2_differences", row | difference
            old_db, new_db = (offsets_db.get((each.name.product, variable.name)) for each in extracts.values())
            if difference["n_matched"] and old_db is not None and new_db is not None:
                track = candidate.extract.track_of(variable.name)
                yield from pair_sums(pair.columns(), variable.mode, track, twins.candidate, delta_db + new_db - old_db)


def _ordered_track(product: PairedProduct, label: str) -> OrderedTrack:
    """The records of a track that are of the header's pass and not in LRM, in order of time. Computed once."""
    extract, track = product.extract, product.extract.track(label)
    return product.once(("level2", label), lambda: OrderedTrack(track, ~track.in_lrm & ~outside_header(extract, track)))


def _difference(
    reference: Extract, candidate: Extract, variable: Sigma0Variable, twins: Match
) -> tuple[DifferenceRow, Floats]:
    """Candidate minus reference: the mean and spread over the twins, and each twin's value, or NaN if it has none.

    Ocean sigma0 counts over the ocean alone.
    """
    name = variable.name
    old, new = reference.track_of(name), candidate.track_of(name)
    delta_db = candidate.sigma0[name].sigma0_db[twins.candidate] - reference.sigma0[name].sigma0_db[twins.reference]
    if not len(twins):
        in_lrm = old.in_lrm.all() or new.in_lrm.all()
        reason = "one side is all in LRM, which the note does not cover" if in_lrm else twins.message
        return _no_difference(reason), delta_db
    if not np.isfinite(delta_db).any():
        return _no_difference("no matched record is valid on both sides"), delta_db
    if variable.is_ocean:
        delta_db = np.where(_over_ocean(old, new, twins), delta_db, np.nan)
    if not len(usable_db := delta_db[np.isfinite(delta_db)]):
        return _no_difference("no matched valid record is known to be over the ocean"), delta_db
    few = f"only {len(usable_db)} matched with a value" if len(usable_db) < min(FEW_MATCHES, len(twins)) else ""
    row = DifferenceRow(
        n_matched=len(usable_db),
        delta_mean_db=float(usable_db.mean()),
        delta_std_db=float(usable_db.std()),
        message="; ".join(filter(None, (twins.message, few))),
    )
    return row, delta_db


def _no_difference(reason: str) -> DifferenceRow:
    """The row of a variable that could not be compared."""
    return DifferenceRow(n_matched=0, message=reason)


def _over_ocean(old: Track, new: Track, twins: Match) -> NDArray[np.bool_]:
    """Mask of the twins that are over the ocean in every track that gives the surface. Ocean is the lowest flag."""
    over: NDArray[np.bool_] = np.fmax(old.surface[twins.reference], new.surface[twins.candidate]) == OCEAN
    return over
