"""The rows of the table holes: the parts of the period in a product's name for which no record has come."""

from collections.abc import Iterator

import numpy as np

from sral_batch.extracts.model import Extract, Records, Track
from sral_batch.extracts.ordered import OrderedTrack
from sral_batch.extracts.period import sensing_s
from sral_batch.intervals import LONGEST_SEAM_S, IntervalSet
from sral_batch.physics.arrays import Floats
from sral_batch.tables.rows.checks import HoleRow
from sral_batch.tables.schemas import TableRow

RECORD_S = 0.05
LEAST_STEPS = 3
"""A hole is longer than this many of the product's usual steps, so that a thinned product has none."""


def hole_rows(extract: Extract) -> Iterator[TableRow]:
    """A product's rows of the table holes. It has none if its records cannot be placed in time."""
    tracks = _records_that_have_come(extract)
    if extract.n_lrm or not tracks or any(each.track.n_no_time for each in tracks):
        return
    period_s = sensing_s(extract.name)
    least_s = max(LONGEST_SEAM_S, LEAST_STEPS * min(each.spacing_s for each in tracks))
    ends_s = np.concatenate([_unbroken_s(each, least_s) for each in tracks]).clip(*period_s)
    come = IntervalSet(ends_s + np.array([0, RECORD_S]))
    for start_s, stop_s in IntervalSet([period_s]) - come:
        if stop_s - start_s > least_s:
            at_an_end = bool(stop_s <= ends_s.min() or start_s > ends_s.max())
            yield "holes", HoleRow(product=extract.name.product, start_s=start_s, stop_s=stop_s, at_an_end=at_an_end)


def _records_that_have_come(extract: Extract) -> list[OrderedTrack]:
    """Each track that has records: at Level 1 those with a scale factor, and at Level 2 all.

    The sigma0 of Level 2 is rightly fill over land.
    """
    is_level2 = extract.name.level == "L2"
    tracks = extract.all_tracks if is_level2 else map(_with_scale_factor, extract.modes.values())
    return [OrderedTrack(track, np.ones(len(track.time_s), bool)) for track in tracks if len(track.time_s)]


def _with_scale_factor(records: Records) -> Track:
    if (has_one := np.isfinite(records.scale_factor_db)).all():
        return records
    return Track(records.time_s[has_one], records.lat[has_one], records.lon[has_one], records.surface[has_one])


def _unbroken_s(ordered: OrderedTrack, longest_step_s: float) -> Floats:
    """The first and the last time of each part of a track that has no longer step than this, as rows."""
    before_breaks = np.flatnonzero(ordered.steps_s > longest_step_s)
    return np.column_stack([ordered.time_s[np.r_[0, before_breaks + 1]], ordered.time_s[np.r_[before_breaks, -1]]])
