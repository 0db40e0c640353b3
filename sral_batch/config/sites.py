"""The regions over which a cross section is wanted: sites and boxes."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sral_batch.errors import UsageError
from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import EARTH_RADIUS_M


@dataclass(frozen=True)
class Site:
    """A named circle on the Earth, with its centre in degrees."""

    name: str
    lat: float
    lon: float
    radius_km: float

    def contains(self, lat: Floats, lon: Floats) -> NDArray[np.bool_]:
        """Mark the positions within the radius, by great-circle distance."""
        north, east = np.radians(lat - self.lat), np.radians(lon - self.lon)
        shrink = np.cos(np.radians(lat)) * np.cos(np.radians(self.lat))
        haversine = np.sin(north / 2) ** 2 + shrink * np.sin(east / 2) ** 2
        distance_m: Floats = 2 * EARTH_RADIUS_M * np.arcsin(np.sqrt(haversine.clip(0, 1)))
        return distance_m <= self.radius_km * 1000


@dataclass(frozen=True)
class Box:
    """A region from `west` eastwards to `east`, in degrees.

    It may cross 0 or 180, with longitudes in either convention.
    """

    west: float
    south: float
    east: float
    north: float

    @classmethod
    def parse(cls, text: str) -> "Box":
        """Parse WEST,SOUTH,EAST,NORTH. Raises UsageError if that is no valid box."""
        try:
            west, south, east, north = map(float, text.replace(",", " ").split())
        except ValueError:
            raise UsageError(f"box: {text!r} is not four numbers WEST,SOUTH,EAST,NORTH") from None
        return cls(west, south, east, north)

    def __post_init__(self) -> None:
        if not -90 <= self.south <= self.north <= 90:
            raise UsageError("box: south and north must lie from -90 to 90, south first")
        if not (-180 <= self.west <= 360 and -180 <= self.east <= 360):
            raise UsageError("box: west and east must lie from -180 to 360")

    def contains(self, lat: Floats, lon: Floats) -> NDArray[np.bool_]:
        """Mark the positions within the box, edges included."""
        width = 360 if self.east - self.west >= 360 else (self.east - self.west) % 360
        return (lat >= self.south) & (lat <= self.north) & ((lon - self.west) % 360 <= width)


# The centre is that of Appendix A. The pan is about 120 km by 100 km; the radius keeps to its middle.
SALAR_DE_UYUNI = Site("salar-de-uyuni", -20.173460, -67.570162, 30.0)
BUILT_IN = {"salardeuyuni": SALAR_DE_UYUNI, "uyuni": SALAR_DE_UYUNI}


def built_in_site(name: str) -> Site:
    """Look up a built-in site, whatever the case and separators of its name. Raises UsageError if it is unknown."""
    site = BUILT_IN.get(re.sub(r"[\s_-]", "", name.lower()))
    if site is None:
        known = ", ".join(sorted({each.name for each in BUILT_IN.values()}))
        raise UsageError(f"unknown site {name!r}; built in: {known}")
    return site
