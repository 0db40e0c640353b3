"""The rows of the table holes: the parts of the period in a product's name for which no record has come."""

from collections.abc import Iterator

import numpy as np

from sral_batch.extracts.model import Extract
from sral_batch.extracts.period import sensing_s
from sral_batch.intervals import LONGEST_SEAM_S
from sral_batch.physics.arrays import Floats
from sral_batch.tables.rows.checks import HoleRow
from sral_batch.tables.schemas import TableRow

RECORD_S = 0.05
LEAST_STEPS = 3
"""A hole is longer than this many of the product's usual steps, so that a thinned product has none."""


def hole_rows(extract: Extract) -> Iterator[TableRow]:
    """A product's rows of the table holes. It has none if its records cannot be placed in time."""
    tracks = _times_that_have_come(extract)
    if extract.n_lrm or not tracks or any(np.isnan(time_s).any() for time_s in tracks):
        return
    start_s, stop_s = sensing_s(extract.name)
    time_s = np.sort(np.concatenate(tracks), kind="stable").clip(start_s, stop_s)
    edges_s = np.r_[start_s, time_s, stop_s]
    steps_s = np.diff(edges_s)
    if steps_s.max() <= LONGEST_SEAM_S:
        return
    least_s = max(LONGEST_SEAM_S, LEAST_STEPS * min(map(_usual_step_s, tracks)))
    for at in np.flatnonzero(steps_s > least_s).tolist():
        row = HoleRow(
            product=extract.name.product,
            start_s=float(edges_s[at]) + (at > 0) * RECORD_S,
            stop_s=float(edges_s[at + 1]),
            at_an_end=at in (0, len(steps_s) - 1),
        )
        yield "holes", row


def _times_that_have_come(extract: Extract) -> list[Floats]:
    """The times of each track that has records: at Level 1 those with a scale factor, and at Level 2 all.

    The sigma0 of Level 2 is rightly fill over land.
    """
    if extract.name.level == "L2":
        tracks = [track.time_s for track in extract.all_tracks]
    else:
        tracks = [records.time_s[np.isfinite(records.scale_factor_db)] for records in extract.modes.values()]
    return [time_s for time_s in tracks if len(time_s)]


def _usual_step_s(time_s: Floats) -> float:
    """The median time between a track's distinct times. 0 if it has only one."""
    steps_s = np.diff(time_s)
    if not (steps_s > 0).all():
        steps_s = np.diff(np.unique(time_s))
    return float(np.median(steps_s)) if len(steps_s) else 0.0
