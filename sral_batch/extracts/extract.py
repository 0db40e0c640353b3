"""All that the analysis knows of a product. Arrays are float64, with NaN for fill."""

from dataclasses import dataclass, field

import numpy as np

from sral_batch.archive.names import ProductName
from sral_batch.physics.budget import Floats, Mode
from sral_batch.reading.header import Header


@dataclass(frozen=True)
class Track:
    """When and where the records along one axis were taken."""

    time_s: Floats
    """Since 2000."""
    lat: Floats
    lon: Floats
    surface: Floats

    @property
    def n_no_time(self) -> int:
        return int(np.count_nonzero(np.isnan(self.time_s)))

    @property
    def n_no_position(self) -> int:
        return len(self.lat) - int(np.count_nonzero((np.abs(self.lat) <= 90) & np.isfinite(self.lon)))


@dataclass(frozen=True)
class Records(Track):
    """One mode's inputs to the radar budget, and the scale factor that the product stores."""

    scale_factor_db: Floats
    altitude_m: Floats
    agc_db: Floats
    sig0_cal_db: Floats
    side: Floats
    """0 for side A, 1 for side B."""
    speed_m_s: Floats | None = None
    in_file: bool = True
    """False if the file has no variables for this mode."""
    absent: tuple[str, ...] = ()
    """Which of time, lat and lon the file has no variable for."""
    time_problem: str = ""
    """Why the times are lost, if they are."""


@dataclass(frozen=True)
class Sigma0:
    """A Level-2 sigma0 variable."""

    sigma0_db: Floats
    track: str


@dataclass(frozen=True)
class Extract:
    name: ProductName
    header: Header
    modes: dict[Mode, Records]
    tracks: dict[str, Track] = field(default_factory=dict)
    sigma0: dict[str, Sigma0] = field(default_factory=dict)
    """Level 2 alone has these, by variable, and the tracks that they lie along."""

    @property
    def satellite(self) -> str:
        """Where name and header disagree, the header rules the physics."""
        return self.header.satellite or self.name.satellite
