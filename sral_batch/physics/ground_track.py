"""Tell from positions alone whether records were taken in one pass."""

import numpy as np

from sral_batch.physics.arrays import Floats
from sral_batch.physics.orbit import earth_fixed_m

Ends = tuple[float, float, float, float]
"""The latitude and longitude of a pass's first record, and those of its last."""

INCLINATION = np.radians(98.62)
ALTITUDE_M = 815e3
EARTH_TURNS_AN_ORBIT = 27 / 385
"""Under the plane of the orbit, which repeats its track after 385 orbits in 27 days."""
STEPS_DEG = (0.003, 0.06)
"""The arc from one record to the next, at 20 Hz and at 1 Hz."""
STEP_SPREAD = 0.15
GAP_DEG = 0.2
"""A longer step is a gap, and the track may be another beyond it."""
TURN_LAT = 81.3
"""A track turns back only beyond this latitude."""
END_LEEWAY_DEG = 0.15
"""Records at 1 Hz and in the C band may lie two seconds beyond the header's first and last."""
OFF_TRACK_DEG, MOST_NODE_DEG = 0.2, 5.0
"""How far a position may lie beside a track, and what that may come to at the equator. Orbits are 25 degrees apart."""


def is_one_pass(lat: Floats, lon: Floats, ends: Ends | None) -> bool:
    """Whether these positions, in their order, are those of one flight along one track, between the `ends` if given.

    Most records must follow one another at the altimeter's own rate. That tells a pass from a series at one site, which
    has records of many cycles on the same track.
    """
    steps = _steps_deg(lat, lon)
    if not any(2 * np.count_nonzero(np.abs(steps / each - 1) < STEP_SPREAD) > len(steps) for each in STEPS_DEG):
        return False
    if ends is None:
        return _runs_one_way(lat, lon)
    first, last = (_beyond(end, (lat[at], lon[at])) for end, at in ((ends[:2], 0), (ends[2:], -1)))
    lat, lon = np.concatenate([first, np.column_stack([lat, lon]), last]).T
    turn = int(np.argmax(np.abs(lat)))
    if abs(lat[turn]) < TURN_LAT:
        return _runs_one_way(lat, lon)
    return _runs_one_way(lat[: turn + 1], lon[: turn + 1]) and _runs_one_way(lat[turn:], lon[turn:])


def _beyond(end: tuple[float, ...], record: tuple[float, float]) -> Floats:
    """An end as a row of latitude and longitude. No row if the record next to it is already there."""
    is_reached = _steps_deg(*np.transpose([end, record]))[0] < END_LEEWAY_DEG
    return np.empty((0, 2)) if is_reached else np.array([end])


def _steps_deg(lat: Floats, lon: Floats) -> Floats:
    """The arc from each position to the next."""
    points = np.array(earth_fixed_m(lat, lon, np.zeros_like(lat)))
    chords = np.linalg.norm(np.diff(points / np.linalg.norm(points, axis=0)), axis=0)
    return np.asarray(np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1))))


def _runs_one_way(lat: Floats, lon: Floats) -> bool:
    """Whether the latitude only rises or only falls, and the track is the same on both sides of each gap."""
    direction = 1 if lat[-1] >= lat[0] else -1
    if (direction * np.diff(lat) < -1e-5).any():
        return False
    x, y, z = earth_fixed_m(lat, lon, np.full(len(lat), ALTITUDE_M))
    sine = np.clip(z / np.sqrt(x * x + y * y + z * z) / np.sin(INCLINATION), -1, 1)
    from_node = direction * np.arcsin(sine)
    flown = np.arctan2(np.cos(INCLINATION) * np.sin(from_node), np.cos(from_node)) - EARTH_TURNS_AN_ORBIT * from_node
    node_change_deg = (np.diff(lon - np.degrees(flown)) + 180) % 360 - 180
    # Towards its turn a track runs east to west, and a position says ever less of where it crossed the equator.
    northing = np.cos(from_node)
    allowed_deg = OFF_TRACK_DEG / np.maximum(np.minimum(northing[:-1], northing[1:]), OFF_TRACK_DEG / MOST_NODE_DEG)
    return not ((_steps_deg(lat, lon) > GAP_DEG) & (np.abs(node_change_deg) > allowed_deg)).any()
