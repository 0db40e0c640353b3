"""A plausible Sentinel-3 orbit and scene, as functions of time alone, so that twins agree."""

from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from sral_batch.physics.arrays import Floats, Indices, Mask
from sral_batch.physics.channels import EARTH_RADIUS_M
from sral_batch.reading.cf import EPOCH
from sral_batch.simulate import noise

CYCLE = timedelta(days=27)
PASSES = 770
PASS = CYCLE / PASSES
INCLINATION = np.radians(98.65)
ORBIT_RADIUS_M = EARTH_RADIUS_M + 814_500
ON_BOARD_CYCLE_S = 0.0509
"""The instrument sets its AGC once in each of these, and each gives a PLRM record."""
OCEAN, LAKE, ICE, LAND = range(4)
MASK_REACH_S = 25 / 6.7
"""The marine mask reaches 25 km inland, and the track advances by 6.7 km a second."""
# A cycle of each satellite and about when it began, from real product names.
KNOWN_CYCLES = {
    "S3A": (96, datetime(2023, 2, 22, 21, 30, tzinfo=UTC)),
    "S3B": (77, datetime(2023, 3, 4, 21, 30, tzinfo=UTC)),
}
TANDEMS = {"S3C": ("S3B", 30.0)}
"""A satellite that flies on another's track, that other, and by how many seconds it leads."""


def pass_start(satellite: str, cycle: int, number: int) -> datetime:
    """The start of a pass. Passes count from 1, and the first ascends from the southern turning point."""
    known, start = KNOWN_CYCLES[satellite]
    return start + (cycle - known) * CYCLE + (number - 1) * PASS


def cycle_at(satellite: str, time: datetime) -> int:
    """The number of the cycle that a satellite is in at this time."""
    known, start = KNOWN_CYCLES[satellite]
    return known + (time - start) // CYCLE


def pass_at(satellite: str, time: datetime) -> tuple[int, int]:
    """The cycle and the number of the pass that a satellite is in at this time."""
    cycle = cycle_at(satellite, time)
    return cycle, min(1 + (time - pass_start(satellite, cycle, 1)) // PASS, PASSES)


def _position_m(elapsed_s: Floats) -> Floats:
    """The Earth-fixed position. The plane of a sun-synchronous orbit goes round the Earth once a day."""
    along = np.pi * elapsed_s / PASS.total_seconds() - np.pi / 2
    node = -2 * np.pi * elapsed_s / 86400
    x, y = np.cos(along), np.sin(along) * np.cos(INCLINATION)
    direction = [
        x * np.cos(node) - y * np.sin(node),
        x * np.sin(node) + y * np.cos(node),
        np.sin(along) * np.sin(INCLINATION),
    ]
    return np.asarray(np.array(direction) * ORBIT_RADIUS_M)


def on_track_of(satellite: str, time_s: Floats) -> tuple[str, Floats]:
    """The satellite whose track this one flies, and when that is at the same places. Itself, unless it is in tandem."""
    owner, lead_s = TANDEMS.get(satellite, (satellite, 0.0))
    return owner, time_s + lead_s


def _elapsed_s(satellite: str, time_s: Floats) -> Floats:
    satellite, time_s = on_track_of(satellite, time_s)
    return time_s - (KNOWN_CYCLES[satellite][1] - EPOCH).total_seconds()


def _lat_lon_rad(satellite: str, time_s: Floats) -> tuple[Floats, Floats]:
    x, y, z = _position_m(_elapsed_s(satellite, time_s))
    return np.arcsin(z / ORBIT_RADIUS_M), np.arctan2(y, x)


def _surface(lat: Floats, lon: Floats) -> Indices:
    """The surface type. The continents are made up, and every other cut between passes lies over the southern ice."""
    relief = np.sin(3 * lon + 1) * np.cos(2 * lat) + 0.5 * np.sin(5 * lat + lon)
    return np.select([np.degrees(lat) < -68, relief > 1.35, relief > 0.6], [ICE, LAKE, LAND], OCEAN)


def in_marine_mask(satellite: str, time_s: Floats) -> Mask:
    """Whether the track is over the ocean at these times, or within the mask's reach of it."""
    shifts_s = (-MASK_REACH_S, 0, MASK_REACH_S)
    return np.asarray(np.any([_surface(*_lat_lon_rad(satellite, time_s + each)) == OCEAN for each in shifts_s], axis=0))


def _hunting_db(satellite: str, cycle: Floats, every: int, n_levels: int) -> Floats:
    """One of `n_levels` whole decibels, drawn anew at one moment in each block of `every` on-board cycles."""
    block, within = np.divmod(cycle, every)
    draw = block + (within >= np.floor(every * noise.uniform(block, "moment", satellite)))
    return np.floor(n_levels * noise.uniform(draw, "level", satellite)) - (n_levels - 1) // 2


def scene(satellite: str, time_s: Floats) -> dict[str, Any]:
    """Position, velocity, surface type and AGC, by variable stem. The last two are of the nearest on-board cycle.

    As in real products, the AGC changes by 1 dB at 5% of the cycles over the ocean, and by up to 9 dB at 44% elsewhere.
    """
    elapsed_s, cycle = _elapsed_s(satellite, time_s), np.round(time_s / ON_BOARD_CYCLE_S)
    velocity = _position_m(elapsed_s + 0.5) - _position_m(elapsed_s - 0.5)
    lat, lon = _lat_lon_rad(satellite, time_s)
    cycle_lat, cycle_lon = _lat_lon_rad(satellite, cycle * ON_BOARD_CYCLE_S)
    surface = _surface(cycle_lat, cycle_lon)
    agc = np.round(np.array([29.5, 44.0, 22.0, 26.0])[surface] + 3 * np.sin(9 * cycle_lat + 4 * cycle_lon))
    agc += np.where(surface == OCEAN, _hunting_db(satellite, cycle, 10, 2), _hunting_db(satellite, cycle, 2, 9))
    return {
        "time": time_s,
        "lat": np.degrees(lat),
        "lon": np.degrees(lon) % 360,
        "alt": 805_000 + 17_000 * np.sin(lat) ** 2 - 8_000 * np.sin(lat),
        **dict(zip(("x_vel", "y_vel", "z_vel"), velocity, strict=True)),
        "surf_type": surface,
        "agc_ku": agc * 1.003 + 0.33,  # The attenuator's steps are not exactly a decibel.
    }
