"""All that the analysis knows of a product. Arrays are float64, with NaN for fill."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Limits
from sral_batch.errors import Failure, Reason
from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import Mode
from sral_batch.reading.header import Header


@dataclass(frozen=True)
class Track:
    """When and where the records along one axis were taken."""

    time_s: Floats
    """Since 2000."""
    lat: Floats
    lon: Floats
    surface: Floats
    op_mode: Floats | None = field(default=None, kw_only=True)
    """0 for LRM, 1 for SAR, 2 for a second with both. None if the file has no such flag: Level 1 keeps LRM apart."""

    @property
    def in_lrm(self) -> NDArray[np.bool_]:
        return np.zeros(len(self.lat), bool) if self.op_mode is None else (self.op_mode == 0) | (self.op_mode == 2)

    @cached_property
    def n_no_time(self) -> int:
        return int(np.count_nonzero(np.isnan(self.time_s)))

    @cached_property
    def n_no_position(self) -> int:
        return len(self.lat) - int(np.count_nonzero((self.lat >= -90) & (self.lat <= 90) & np.isfinite(self.lon)))


class Omission(NamedTuple):
    """Records that cannot be held to the budget, for another reason than a fill value."""

    column: Literal["n_lrm", "n_no_speed"]
    """Where the products table counts them."""
    reason: Reason
    message: str
    """It follows "12 records left out: "."""
    records: NDArray[np.bool_]
    takes_offset: bool
    """Whether the offset of the other records holds for them too."""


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
    why_not_in_file: str = ""
    """Set where that is the nature of the file, and no fault."""
    speed_from_positions: bool = False

    def omissions(self) -> list[Omission]:
        """Those that have any record. No record is in two."""
        if self.op_mode is None and not self.speed_from_positions:
            return []
        lrm = self.in_lrm
        found = [Omission("n_lrm", Reason.LRM, "in LRM, which the note does not cover", lrm, False)]
        if self.speed_from_positions and self.speed_m_s is not None:
            placed = np.isfinite(self.time_s + self.lat + self.lon + self.altitude_m)
            isolated = placed & np.isnan(self.speed_m_s) & ~lrm
            found.append(Omission("n_no_speed", Reason.NO_SPEED, "too isolated to give a speed", isolated, True))
        return [each for each in found if each.records.any()]


@dataclass(frozen=True)
class Sigma0:
    """A Level-2 sigma0 variable."""

    sigma0_db: Floats
    track: str
    """The label of a track, or of the mode whose records it shares."""
    comment_has_bias: bool | None = None
    """Whether its comment counts a system bias among the corrections. None if it lists none."""
    comment_has_atmosphere: bool | None = None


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

    def track(self, label: str) -> Track:
        return next((records for mode, records in self.modes.items() if mode == label), None) or self.tracks[label]

    def track_of(self, variable: str) -> Track:
        return self.track(self.sigma0[variable].track)


READER_VERSION = 1
"""Raise it when a product would give another extract than before: every product is then read again."""

LOST = Failure(Reason.EXTRACT_LOST, "it has left the archive, and its extract is missing or damaged")
TO_FETCH = Failure(Reason.UNFETCHED, "its extract is missing or damaged, and the next run downloads it")
"""As the failure of an entry, it tells the next plan to download the product again."""


class Md5Check(NamedTuple):
    """The outcome of holding a file to the MD5 in its manifest. With neither field set, no manifest states one."""

    verified: bool
    failure: Failure | None = None


class Location(NamedTuple):
    """Where an extract lies."""

    pack: str
    number: int
    """Among the extracts of that pack."""
    checksum: str


class Entry(NamedTuple):
    product: str
    file: str
    size: int
    mtime_ns: int
    reader_version: int
    read_ns: int
    """When it was read. The latest reading of a file counts."""
    failure: Failure | None
    """Why there is no extract."""
    md5: Md5Check | None
    """None if it was not checked."""
    limits: tuple[float, ...]
    """Those that it was read under."""
    unpacked_size: int
    n_records: int
    location: Location | None
    strays: tuple[str, ...] = ()
    """As in a Reading."""

    @property
    def source(self) -> Source:
        return Source(self.file, self.size, self.mtime_ns)

    def holds_under(self, limits: Limits) -> bool:
        """Whether reading the file under these limits would end the same way."""
        if self.failure:
            return self.failure.reason not in (Reason.TOO_LARGE, Reason.TIMED_OUT) or self.limits == bounds(limits)
        fits = self.unpacked_size == self.size or self.unpacked_size <= limits.max_unpacked_gb * 1e9
        return self.limits == bounds(limits) or (fits and self.n_records <= limits.max_records)


class Copy(NamedTuple):
    """A file that holds a product, and what the store has of it."""

    source: Source
    entry: Entry | None = None


def bounds(limits: Limits) -> tuple[float, ...]:
    return limits.max_unpacked_gb, limits.max_records, limits.max_seconds


@dataclass(frozen=True)
class Reading:
    extract: Extract | None
    failure: Failure | None = None
    """Why there is no extract."""
    unpacked_size: int = 0
    md5: Md5Check | None = None
    """As in an Entry."""
    strays: tuple[str, ...] = ()
    """The other products in a container that bears this one's name."""

    def refusal(self, verify_md5: bool) -> Failure | None:
        """Why the copy is unreadable. None if it is not."""
        return (self.md5.failure if verify_md5 and self.md5 else None) or self.failure
