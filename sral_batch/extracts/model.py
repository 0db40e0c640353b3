"""The extract, which is all that the analysis knows of a product, and the entries that index extracts in the store.

Arrays are float64, with NaN for fill.
"""

import os
from dataclasses import dataclass, field, fields, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sral_batch.archive.names import UNRANKED, ProductName, level2_rank
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Limits
from sral_batch.errors import Failure, Reason
from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import Mode
from sral_batch.physics.ground_track import Ends
from sral_batch.reading.header import Header

READER_VERSION = 1
"""Raise it when a product would give another extract than before: every product is then read again."""
CONTENT_VERSION = 4
"""Raise it when extracts gain something that stored ones can do without, and let `migrate` give those a Lack."""
SAME_TIME_S = 1e-3
"""No two measurements are closer in time: bursts are 12.7 ms apart."""
SAME_PLACE_DEG = 1e-4
"""11 m, where bursts are 85 m apart."""

LOST = Failure(Reason.EXTRACT_LOST, "it has left the archive, and its extract is missing or damaged")
TO_FETCH = Failure(Reason.UNFETCHED, "its extract is missing or damaged, and the next run downloads it")
"""As the failure of an entry, it makes the next plan download the product again."""


class Lack(StrEnum):
    """What a stored extract may be without, though its product has it."""

    WAVEFORMS = "waveforms"
    """The sample of Pu, and the C band."""
    LRM_COUNT = "lrm_count"
    """The number of records in LRM."""
    TIMES = "times"
    """The times of a mode, since the file could not be reached as they were read."""
    TIME_UNITS = "time_units"
    """Whether its times stated a unit, and the header's positions. That matters only if its times are not its own."""
    SIGMA0_ATTRIBUTES = "sigma0_attributes"
    """The unit of each Level-2 variable, and whether it has been corrected. No offset is sure without them."""
    C_BAND_SIGMA0 = "c_band_sigma0"
    """The C band's ocean sigma0 at Level 2."""


LACKS_OF_SIGMA0 = frozenset({Lack.SIGMA0_ATTRIBUTES, Lack.C_BAND_SIGMA0})
"""What reading any Level-2 file again would add, whether or not it has a scale factor."""


@dataclass(frozen=True)
class Track:
    """When and where the records along one axis were taken."""

    time_s: Floats
    """Seconds since 2000."""
    lat: Floats
    lon: Floats
    surface: Floats
    op_mode: Floats | None = field(default=None, kw_only=True)
    """0 for LRM, 1 for SAR, 2 for a second with both. None if the file has no such flag: Level 1 keeps LRM apart."""

    @property
    def in_lrm(self) -> NDArray[np.bool_]:
        """Which records were taken wholly or partly in LRM."""
        return np.zeros(len(self.lat), bool) if self.op_mode is None else (self.op_mode == 0) | (self.op_mode == 2)

    def alone(self) -> "Track":
        """The track without anything else that a subclass holds."""
        return Track(self.time_s, self.lat, self.lon, self.surface, op_mode=self.op_mode)

    @cached_property
    def steps_s(self) -> Floats:
        """The time from each record to the next, in stored order."""
        return np.diff(self.time_s)

    @cached_property
    def is_increasing(self) -> bool:
        """Whether every record has a time, later than that of the one before. This usual case needs no sorting."""
        return len(self.steps_s) > 0 and bool(self.steps_s.min() > SAME_TIME_S)

    @cached_property
    def n_no_time(self) -> int:
        """The number of records with no time."""
        return int(np.count_nonzero(np.isnan(self.time_s)))

    @property
    def has_position(self) -> NDArray[np.bool_]:
        """Which records have a valid position."""
        return np.asarray((self.lat >= -90) & (self.lat <= 90) & np.isfinite(self.lon))

    @cached_property
    def n_no_position(self) -> int:
        """The number of records with no valid position."""
        return len(self.lat) - int(np.count_nonzero(self.has_position))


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
    """Why the times could not be read. Empty if they could."""
    time_reason: Reason | None = None
    """The code of that, where the variable is damaged."""
    why_not_in_file: str = ""
    """Why the mode is absent, where that is the nature of the file and no fault."""
    speed_from_positions: bool = False
    """Whether the speed was derived from the track, as in Level 2, which has no velocities."""
    pu_db: Floats | None = None
    """The waveform's OCOG amplitude, for the records that are `in_sample`. None if no waveform was read."""
    waveform_problem: Failure | None = None
    """Why the file's waveforms could not be read."""

    def without_records(self) -> "Records":
        """The same kind of mode, with no record."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        arrays: dict[str, Any] = {key: each[:0] for key, each in values.items() if isinstance(each, np.ndarray)}
        return replace(self, **arrays, waveform_problem=None)

    @property
    def n_repeated(self) -> int:
        """The number of records that have the time and the place of an earlier one."""
        if len(self.time_s) < 2 or self.is_increasing:
            return 0
        order = np.lexsort((self.altitude_m, self.lat, self.time_s))
        time, lat, lon, altitude = (
            np.abs(np.diff(each[order])) for each in (self.time_s, self.lat, self.lon, self.altitude_m)
        )
        # Records that differ in place only share a time that was stored too coarsely.
        elsewhere = (lat > SAME_PLACE_DEG) | (lon > SAME_PLACE_DEG) | (np.isnan(lat) & (altitude > 0))
        return int(np.count_nonzero((time <= SAME_TIME_S) & ~elsewhere))


@dataclass(frozen=True)
class BandInputs:
    """The scale factor of a band other than Ku, and its own inputs. The rest are those of the Ku mode on its axis."""

    scale_factor_db: Floats
    agc_db: Floats
    sig0_cal_db: Floats
    track: Mode
    """That Ku mode."""
    problem: Failure | None = None
    """Why its variables could not be read. They are all NaN then."""
    pu_db: Floats | None = None
    waveform_problem: Failure | None = None
    """As in `Records`, but only `open_product` reads them."""


@dataclass(frozen=True)
class Sigma0:
    """A Level-2 sigma0 variable."""

    sigma0_db: Floats
    track: str
    """The label of a track, or of the mode whose records it shares."""
    comment_has_bias: bool | None = None
    """Whether its comment counts a system bias among the corrections. None if it lists none."""
    comment_has_atmosphere: bool | None = None
    other_unit: str | None = None
    """The unit that the variable states, if that is not dB."""
    corrected_to: str | None = None
    """The calibration that its attributes say `corrected_sigma0` has put it on."""
    taken_from: str | None = None
    """The product's file that it was read from, if that is not the one that the rest of the extract is from."""


@dataclass(frozen=True)
class Disagreement:
    """The records in which another copy of a product has other values than the copy that counts."""

    variable: str
    """A field of `Records`, "time", or a Level-2 variable."""
    mode: str | None
    n_records: int
    size_db: float | None
    """The median of the other copy minus the one that counts. None unless the variable is in dB."""
    interval_s: tuple[float, float] | None
    """The times of the first and last of the records, if they have any."""


@dataclass(frozen=True)
class Extract:
    """The header and the records of one copy of a product."""

    __pydantic_config__: ClassVar = {"arbitrary_types_allowed": True}  # The arrays pass through as they are.

    name: ProductName
    header: Header
    modes: dict[Mode, Records]
    """The Ku modes."""
    tracks: dict[str, Track] = field(default_factory=dict)
    """Level 2 alone: the tracks of sigma0 variables that no mode's records share, by axis."""
    sigma0: dict[str, Sigma0] = field(default_factory=dict)
    """Level 2 alone: the sigma0 variables by name. They are of the Ku band, but for C_BAND_SIGMA0."""
    measured_s: tuple[float, float] | None = None
    """The header's first and last time, in seconds since 2000. Only for a Level-2 file with records beyond them."""
    measured_ends: Ends | None = None
    """The header's first and last position. Only for a Level-2 file that has records with no time."""
    lossy: str | None = None
    """How the file states that variables which were read have been rounded."""
    n_lrm: int | None = None
    """Level 1 alone: the number of records along the LRM axis, which are not kept. None if there is none."""
    bands: dict[Mode, BandInputs] = field(default_factory=dict)
    """The other bands that the file has."""
    damage: Failure | None = None
    """Damage that cost no variable as a whole, such as lost chunks. See `defects`."""
    disagreement: Disagreement | None = None
    """How another copy within the same zip or tar differs from this one."""
    lacks: tuple[Lack, ...] = ()
    """Empty for a product that has just been read."""

    @property
    def lacks_bands(self) -> bool:
        """Whether it is too old to hold Pu and the scale factors of the other bands."""
        return Lack.WAVEFORMS in self.lacks and any(not records.why_not_in_file for records in self.modes.values())

    @property
    def is_renewable(self) -> bool:
        """Whether reading the product again would add Pu, the C band, or what the offsets of Level 2 need."""
        return self.lacks_bands or not LACKS_OF_SIGMA0.isdisjoint(self.lacks)

    @property
    def defects(self) -> list[Failure]:
        """All that the reader found broken, and read the product without."""
        found = [self.damage] if self.damage else []
        for records in self.modes.values():
            if records.time_reason:
                found.append(Failure(records.time_reason, f"its times cannot be read: {records.time_problem}"))
            if problem := records.waveform_problem:
                found.append(Failure(problem.reason, f"its waveforms cannot be read: {problem.message}"))
        for mode, band in self.bands.items():
            if band.problem and band.problem.reason == Reason.DAMAGED:  # A variable may well have been cut out.
                found.append(Failure(Reason.DAMAGED, f"its {mode.upper()} band cannot be read: {band.problem.message}"))
        return found

    def records(self, mode: Mode) -> Records | None:
        """The records of a mode of any band. None if the extract lacks it."""
        if (band := self.bands.get(mode)) is None:
            return self.modes.get(mode)
        own = {key: value for key, value in vars(band).items() if key not in ("track", "problem")}
        return replace(self.modes[band.track], **own, speed_m_s=None, speed_from_positions=False)

    @property
    def only_lrm(self) -> bool:
        """Whether it is a Level-1 product that has records in LRM, and in no mode that can be audited."""
        return bool(self.n_lrm) and not any(len(records.time_s) for records in self.modes.values())

    @property
    def satellite(self) -> str:
        """The satellite whose constants apply: the header's, where name and header disagree."""
        return self.header.satellite or self.name.satellite

    def track(self, label: str) -> Track:
        """Look up a track by its label: a mode, or an axis."""
        return next((records for mode, records in self.modes.items() if mode == label), None) or self.tracks[label]

    @property
    def all_tracks(self) -> list[Track]:
        """Those of the modes, and the others."""
        return [*self.modes.values(), *self.tracks.values()]

    def track_of(self, variable: str) -> Track:
        """Look up the track that a sigma0 variable lies along."""
        return self.track(self.sigma0[variable].track)


class Md5Check(NamedTuple):
    """The outcome of holding a file to the MD5 in its manifest. With neither field set, no manifest states one."""

    verified: bool
    failure: Failure | None = None


class Location(NamedTuple):
    """Where an extract is stored."""

    pack: str
    number: int
    """The extract's position among those of its pack."""
    checksum: str


class Entry(NamedTuple):
    """The store's record of one reading of a file: the location of its extract, or why there is none."""

    product: str
    file: str
    size: int
    mtime_ns: int
    reader_version: int
    read_ns: int
    """When the file was read. The latest reading of a file counts."""
    failure: Failure | None
    """Why there is no extract."""
    md5: Md5Check | None
    """The outcome of the MD5 check. None if it was not asked for."""
    limits: tuple[float, ...]
    """The `limit_values` that the file was read under."""
    unpacked_size: int
    n_records: int
    location: Location | None
    other_products: tuple[str, ...] = ()
    """The other products in a container that bears this one's name."""
    passed_over: tuple[Failure, ...] = ()
    """As in `Reading`."""
    complete: bool = True
    """As in `Reading`."""
    md5_stamp: str | None = None
    """The `md5_stamp` of the file and its manifest, if it was taken when the MD5 was checked."""
    content_version: int = CONTENT_VERSION
    """CONTENT_VERSION when its extract was made. It is stored, and `lacks` says what it means."""
    lacks: tuple[Lack, ...] = ()
    """What its extract lacks, as far as that is known without loading it."""

    @property
    def may_mislead(self) -> bool:
        """Whether its extract cannot tell an LRM pass from an empty one, or corrected sigma0 from delivered."""
        may_be_lrm = not self.n_records and Lack.LRM_COUNT in self.lacks
        return self.location is not None and (may_be_lrm or Lack.SIGMA0_ATTRIBUTES in self.lacks)

    @property
    def is_renewable(self) -> bool:
        """`Extract.is_renewable`, as far as the entry tells: it does not know which Level-2 file a zip holds."""
        lacks_budget = 0 < level2_rank(os.path.basename(self.file)) < UNRANKED
        lacks_waveforms = Lack.WAVEFORMS in self.lacks and not lacks_budget
        return self.location is not None and (lacks_waveforms or not LACKS_OF_SIGMA0.isdisjoint(self.lacks))

    @property
    def source(self) -> Source:
        """The file as it was when it was read."""
        return Source(self.file, self.size, self.mtime_ns)

    def holds_under(self, limits: Limits) -> bool:
        """Whether reading the file under these limits would end the same way."""
        if self.limits == limit_values(limits):
            return True
        if any(each and each.reason == Reason.TOO_LARGE for each in (self.failure, *self.passed_over)):
            return False
        fits = self.unpacked_size == self.size or self.unpacked_size <= limits.max_unpacked_gb * 1e9
        return bool(self.failure) or (fits and self.n_records <= limits.max_records)


class Copy(NamedTuple):
    """A file that holds a product, and what the store has of it."""

    source: Source
    entry: Entry | None = None


def limit_values(limits: Limits) -> tuple[float, ...]:
    """Give the limits that can change the outcome of reading a product, as an entry stores them."""
    return limits.max_unpacked_gb, limits.max_records, limits.max_seconds


@dataclass(frozen=True)
class Reading:
    """The outcome of reading one copy of a product: its extract, or a failure."""

    extract: Extract | None
    failure: Failure | None = None
    """Why there is no extract."""
    unpacked_size: int = 0
    md5: Md5Check | None = None
    """The outcome of the MD5 check. None if it was not asked for."""
    other_products: tuple[str, ...] = ()
    """The other products in a container that bears this one's name."""
    passed_over: tuple[Failure, ...] = ()
    """Level 2 alone: what is wrong with each preferred file that another file of the product stands in for."""
    complete: bool = True
    """False for Level 2 that lacks sigma0 which the product's next file may have."""

    @property
    def lacks_access(self) -> bool:
        """Whether the copy, or its manifest, could not be reached, or its reader was lost."""
        return bool(self.failure and self.failure.is_transient)

    def refusal(self, verify_md5: bool) -> Failure | None:
        """Say why the copy is unreadable for a run that does, or does not, verify MD5s. None if it is readable."""
        return (self.md5.failure if verify_md5 and self.md5 else None) or self.failure
