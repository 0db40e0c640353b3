"""Find from their positions where two satellites fly one track, and take one's values at the other's places."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from sral_batch.physics.arrays import Floats, Indices, Mask
from sral_batch.physics.channels import EARTH_RADIUS_M
from sral_batch.physics.waveforms import SAMPLE_EVERY_S
from sral_batch.series.ocean import BLOCK_S

LONGEST_LAG_S = 600
"""In ten minutes the wind over the ocean has hardly changed. Outside a tandem two Sentinel-3 are 39 minutes apart."""
FURTHEST_M = 20e3
"""How far the two tracks may lie side by side. It is about the width of what the altimeter sees."""
GROUND_SPEED_M_S = 7e3
"""No less than that of a real track."""
LONGEST_STEP_S = 1.1 * SAMPLE_EVERY_S
"""Values are interpolated between one sample and the next, and never across land."""
N_ROUNDS = 4
"""The place along the track is found by following its direction, which turns by 35 degrees in the longest lag."""


class Crossings(NamedTuple):
    """Where the rows of one satellite lie between two of the other's."""

    rows: Indices
    before: Indices
    """For each of `rows`, the other satellite's row before that place. The next one lies after it."""
    fraction: Floats
    """How far it lies from the one to the next."""

    def interpolated(self, values: "pd.Series[float]") -> Floats:
        """The other satellite's values at these places."""
        first, second = values.to_numpy()[[self.before, self.before + 1]]
        return np.asarray(first + self.fraction * (second - first))


def may_be_in_tandem(blocks: pd.DataFrame, others: pd.DataFrame) -> Mask:
    """Which blocks lie near enough to the other satellite's nearest in time to be worth a look at their seconds."""
    time_s, other_s = blocks["time_s"].to_numpy(), others["time_s"].to_numpy()
    nearest = np.searchsorted((other_s[1:] + other_s[:-1]) / 2, time_s)
    apart_s = np.abs(time_s - other_s[nearest])
    cosine = np.einsum("ij,ij->i", _directions(blocks), _directions(others)[nearest])
    distance_m = EARTH_RADIUS_M * np.arccos(cosine.clip(-1, 1))
    is_near = distance_m <= GROUND_SPEED_M_S * (apart_s + LONGEST_LAG_S)
    return np.asarray(is_near & (apart_s <= LONGEST_LAG_S + BLOCK_S / 6))


def crossings(seconds: pd.DataFrame, others: pd.DataFrame) -> Crossings:
    """Find each of one satellite's seconds on the track of the other's. Both are in order of time."""
    time_s, other_s = seconds["time_s"].to_numpy(), others["time_s"].to_numpy()
    steps_s = np.diff(other_s)
    if not len(usable := np.flatnonzero((steps_s > 0) & (steps_s <= LONGEST_STEP_S))):
        return Crossings(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))
    places, track = _directions(seconds), _directions(others)
    middles_s = other_s[usable] + steps_s[usable] / 2
    passed_s = time_s
    for _ in range(N_ROUNDS):
        nearest = np.searchsorted((other_s[usable + 1][:-1] + other_s[usable][1:]) / 2, passed_s)
        before = usable[nearest]
        chord, onward = track[before + 1] - track[before], places - track[before]
        with np.errstate(invalid="ignore", divide="ignore"):
            fraction = np.einsum("ij,ij->i", onward, chord) / np.einsum("ij,ij->i", chord, chord)
        passed_s = middles_s[nearest] + (fraction - 0.5) * steps_s[before]
    aside_m = EARTH_RADIUS_M * np.linalg.norm(onward - fraction[:, None] * chord, axis=1)
    is_between = np.abs(fraction - 0.5) <= 0.5 + 1e-3
    rows = np.flatnonzero(is_between & (aside_m <= FURTHEST_M) & (np.abs(passed_s - time_s) <= LONGEST_LAG_S))
    return Crossings(rows, before[rows], fraction[rows].clip(0, 1))


def _directions(rows: pd.DataFrame) -> Floats:
    """The unit vector from the Earth's centre to each row's place."""
    lat, lon = np.radians(rows["lat"].to_numpy()), np.radians(rows["lon"].to_numpy())
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
