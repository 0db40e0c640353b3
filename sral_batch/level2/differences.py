"""Measure how Level-2 sigma0 differs between two products of the same track. A compare job does this."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.typing import NDArray

from sral_batch.compare.collocate import FEW_MATCHES, Match, OrderedTrack, match
from sral_batch.compare.difference import Pair, PairedProduct
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.model import Extract, Track
from sral_batch.extracts.period import outside_header
from sral_batch.level2.offsets import why_not_db
from sral_batch.physics.waveforms import OCEAN
from sral_batch.reading.sigma0_variables import Sigma0Variable, sigma0_variable
from sral_batch.tables.rows.level2 import DifferenceRow
from sral_batch.tables.schemas import TableRow


def compare_sigma0(
    pair: Pair, reference: PairedProduct, candidate: PairedProduct, settings: AuditSettings
) -> Iterator[TableRow]:
    """A row of level2_differences for each sigma0 variable that has a value in either product of a pair."""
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
            yield "level2_differences", row | _difference(reference.extract, candidate.extract, variable, twins)


def _ordered_track(product: PairedProduct, label: str) -> OrderedTrack:
    """The records of a track that are of the header's pass and not in LRM, in order of time. Computed once."""
    extract, track = product.extract, product.extract.track(label)
    return product.once(("level2", label), lambda: OrderedTrack(track, ~track.in_lrm & ~outside_header(extract, track)))


def _difference(reference: Extract, candidate: Extract, variable: Sigma0Variable, twins: Match) -> DifferenceRow:
    """The mean and spread of candidate minus reference over the twins. Ocean sigma0 counts over the ocean alone."""
    name = variable.name
    old, new = reference.track_of(name), candidate.track_of(name)
    if not len(twins):
        in_lrm = old.in_lrm.all() or new.in_lrm.all()
        return _no_difference("one side is all in LRM, which the note does not cover" if in_lrm else twins.message)
    delta = candidate.sigma0[name].sigma0_db[twins.candidate] - reference.sigma0[name].sigma0_db[twins.reference]
    usable = np.isfinite(delta)
    if not usable.any():
        return _no_difference("no matched record is valid on both sides")
    if variable.is_ocean and not (usable := usable & _over_ocean(old, new, twins)).any():
        return _no_difference("no matched valid record is known to be over the ocean")
    delta = delta[usable]
    few = f"only {len(delta)} matched with a value" if len(delta) < min(FEW_MATCHES, len(twins)) else ""
    return DifferenceRow(
        n_matched=len(delta),
        delta_mean_db=float(delta.mean()),
        delta_std_db=float(delta.std()),
        message="; ".join(filter(None, (twins.message, few))),
    )


def _no_difference(reason: str) -> DifferenceRow:
    """The row of a variable that could not be compared."""
    return DifferenceRow(n_matched=0, message=reason)


def _over_ocean(old: Track, new: Track, twins: Match) -> NDArray[np.bool_]:
    """Mask of the twins that are over the ocean in every track that gives the surface. Ocean is the lowest flag."""
    over: NDArray[np.bool_] = np.fmax(old.surface[twins.reference], new.surface[twins.candidate]) == OCEAN
    return over
