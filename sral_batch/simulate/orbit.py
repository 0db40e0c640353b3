"""A plausible Sentinel-3 orbit and scene, as functions of time alone, so that twins agree."""

from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import EARTH_RADIUS_M
from sral_batch.reading.cf import EPOCH

CYCLE = timedelta(days=27)
PASSES = 770
PASS = CYCLE / PASSES
INCLINATION = np.radians(98.65)
ORBIT_RADIUS_M = EARTH_RADIUS_M + 814_500
# A cycle of each satellite and about when it began, from real product names.
KNOWN_CYCLES = {
    "S3A": (96, datetime(2023, 2, 22, 21, 30, tzinfo=UTC)),
    "S3B": (77, datetime(2023, 3, 4, 21, 30, tzinfo=UTC)),
}


def pass_start(satellite: str, cycle: int, number: int) -> datetime:
    """The start of a pass. Passes count from 1, and the first ascends from the southern turning point."""
    known, start = KNOWN_CYCLES[satellite]
    return start + (cycle - known) * CYCLE + (number - 1) * PASS


def cycle_at(satellite: str, time: datetime) -> int:
    """The number of the cycle that a satellite is in at this time."""
    known, start = KNOWN_CYCLES[satellite]
    return known + (time - start) // CYCLE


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


def scene(satellite: str, time_s: Floats) -> dict[str, Any]:
    """Position, velocity, surface type and AGC, by variable stem. The continents are made up."""
    elapsed_s = time_s - (KNOWN_CYCLES[satellite][1] - EPOCH).total_seconds()
    x, y, z = _position_m(elapsed_s)
    velocity = _position_m(elapsed_s + 0.5) - _position_m(elapsed_s - 0.5)
    lat, lon = np.arcsin(z / ORBIT_RADIUS_M), np.arctan2(y, x)
    relief = np.sin(3 * lon + 1) * np.cos(2 * lat) + 0.5 * np.sin(5 * lat + lon)
    surface = np.select([np.degrees(lat) < -68, relief > 1.35, relief > 0.6], [2, 1, 3], 0)
    agc = np.array([30.0, 44.0, 22.0, 26.0])[surface] + 3 * np.sin(9 * lat + 4 * lon)
    return {
        "time": time_s,
        "lat": np.degrees(lat),
        "lon": np.degrees(lon) % 360,
        "alt": 805_000 + 17_000 * np.sin(lat) ** 2 - 8_000 * np.sin(lat),
        **dict(zip(("x_vel", "y_vel", "z_vel"), velocity, strict=True)),
        "surf_type": surface,
        # The attenuator moves in steps of about a decibel, and hunts from second to second.
        "agc_ku": np.round(agc + 0.7 * np.sin(2.4 * np.floor(elapsed_s))) * 1.003 + 0.33,
    }
