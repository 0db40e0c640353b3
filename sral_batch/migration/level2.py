"""The difference in Level-2 sigma0 between two products of one stretch of track."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.typing import NDArray

from sral_batch.audit.ordering import OCEAN, Ordered
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.extract import Extract, Track
from sral_batch.migration.matching import FEW, Match, match
from sral_batch.migration.pairs import Pair, Twin
from sral_batch.reading.sigma0 import Sigma0Variable, sigma0_variable
from sral_batch.tables.rows.level2 import DifferenceRow
from sral_batch.tables.schemas import TableRow


def compare(pair: Pair, reference: Twin, candidate: Twin, settings: AuditSettings) -> Iterator[TableRow]:
    """A row for each variable that has a value on either side. Its parts follow when the calibrations are settled."""
    sides = {"reference": reference.extract, "candidate": candidate.extract}
    valued = {
        label: {name for name, each in extract.sigma0.items() if np.isfinite(each.sigma0_db).any()}
        for label, extract in sides.items()
    }

    @cache
    def matched(old: str, new: str) -> Match:
        """Once for each time axis, however many variables lie along it."""
        return match(_ordered(reference, old), _ordered(candidate, new), pair.within_s)

    for variable in filter(None, map(sigma0_variable, sorted(valued["reference"] | valued["candidate"]))):
        row = {**pair.columns(), "variable": variable.name, "mode": variable.mode}
        if lacking := next((label for label in sides if variable.name not in valued[label]), None):
            what = "no valid value of it" if variable.name in sides[lacking].sigma0 else "no such variable"
            yield "level2_differences", row | _none(f"the {lacking} has {what}")
        else:
            twins = matched(*(extract.sigma0[variable.name].track for extract in sides.values()))
            yield "level2_differences", row | _difference(reference.extract, candidate.extract, variable, twins)


def _ordered(twin: Twin, label: str) -> Ordered:
    track = twin.extract.track(label)
    return twin.once(("level2", label), lambda: Ordered(track, ~track.in_lrm))


def _none(reason: str) -> DifferenceRow:
    return DifferenceRow(n_matched=0, message=reason)


def _difference(reference: Extract, candidate: Extract, variable: Sigma0Variable, twins: Match) -> DifferenceRow:
    name = variable.name
    old, new = reference.track_of(name), candidate.track_of(name)
    if not len(twins):
        in_lrm = old.in_lrm.all() or new.in_lrm.all()
        return _none("one side is all in LRM, which the note does not cover" if in_lrm else twins.message)
    delta = candidate.sigma0[name].sigma0_db[twins.candidate] - reference.sigma0[name].sigma0_db[twins.reference]
    usable = np.isfinite(delta)
    if not usable.any():
        return _none("no matched record is valid on both sides")
    if variable.is_ocean and not (usable := usable & _over_ocean(old, new, twins)).any():
        return _none("no matched valid record is known to be over the ocean")
    delta = delta[usable]
    few = f"only {len(delta)} matched with a value" if len(delta) < min(FEW, len(twins)) else ""
    return DifferenceRow(
        n_matched=len(delta),
        delta_mean_db=float(delta.mean()),
        delta_std_db=float(delta.std()),
        message="; ".join(filter(None, (twins.message, few))),
    )


def _over_ocean(old: Track, new: Track, twins: Match) -> NDArray[np.bool_]:
    """On both sides, or on the one that gives the surface. Ocean is the lowest flag."""
    over: NDArray[np.bool_] = np.fmax(old.surface[twins.reference], new.surface[twins.candidate]) == OCEAN
    return over
