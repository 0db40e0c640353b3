"""Named sets of constants, and the baselines that each belongs to."""

import hashlib
import json
import re
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any

from pydantic import TypeAdapter
from pydantic_core import CoreSchema, core_schema

from sral_batch.errors import UsageError
from sral_batch.physics.budget import Constants, FittedBandConstants, LearntConstants
from sral_batch.physics.channels import Mode, channel_of

REFERENCE = "bc004"
"""The calibration of the note's section 3. Residuals fall back on it, and time series are held against it."""
DEFAULT_TARGET = "bc006.2"
SIDES = ("A", "B")
FIRST_DECIDED_BY_BASELINE, LAST_COLLECTION = 4, 6
"""Before the first, the processor's version decides. What comes after the last, the note cannot say."""


def version(text: str) -> tuple[int, ...]:
    """'06.17' or '006.02' as numbers that sort."""
    return tuple(int(part) for part in text.split("."))


@dataclass(frozen=True)
class LearntSum:
    """The sum of equation 10's constant terms for one mode, as products showed it."""

    sum_db: float
    uncertainty_db: float
    """One standard deviation."""


@dataclass(frozen=True)
class Learnt:
    """What products showed of one side of one satellite's altimeter."""

    sums: dict[Mode, LearntSum]
    declared: tuple[str | None, ...]
    """The published calibrations that the products declared, and that the learnt one stands in for."""
    start: datetime
    stop: datetime
    n_products: int

    @property
    def constants(self) -> LearntConstants:
        return LearntConstants.of({mode: each.sum_db for mode, each in self.sums.items()})


_SATELLITES = TypeAdapter(dict[str, dict[str, Constants]])
_LEARNT = TypeAdapter(dict[str, dict[str, Learnt]])
_FITTED = TypeAdapter(dict[str, dict[str, dict[Mode, LearntSum]]])


@dataclass(frozen=True)
class Calibration:
    """A named set of constants for each satellite and instrument side, with its source."""

    name: str
    citation: str
    from_baseline: str | None
    """It applies from this marine baseline up to the next calibration's."""
    before_ipf: str | None
    """It applies to every product of an IPF-SR-1 version below this one."""
    satellites: dict[str, dict[str, Constants]]
    """By satellite, then by instrument side."""
    learnt: dict[str, dict[str, Learnt]] = field(default_factory=dict)
    """Likewise, for one that `sral-batch fit` made. Empty for a published one."""
    fitted: dict[str, dict[str, dict[Mode, LearntSum]]] = field(default_factory=dict)
    """Beside published constants: the sums of the bands that have none, by satellite, side and mode."""

    @classmethod
    def from_learnt(cls, name: str, citation: str, learnt: dict[str, dict[str, Learnt]]) -> "Calibration":
        """A calibration from learnt sums, by satellite and side. It belongs to no baseline."""
        satellites: dict[str, dict[str, Constants]] = {
            satellite: {side: each.constants for side, each in sides.items()} for satellite, sides in learnt.items()
        }
        return cls(name, citation, None, None, satellites, learnt)

    @property
    def label(self) -> str:
        """Its name in a sentence."""
        return f"{self.name} (learnt)" if self.learnt else self.name

    def constants(self, satellite: str, side: str = "A", mode: Mode | None = None) -> Constants | None:
        """The constants of one side, or None. A calibration learnt from L1A products alone has none for PLRM."""
        if mode and (learnt := self.learnt.get(satellite, {}).get(side)) and mode not in learnt.sums:
            return None
        if mode and not self.learnt and not channel_of(mode).is_published:
            found = self.fitted_sum(satellite, side, mode)
            return FittedBandConstants.of({mode: found.sum_db}) if found else None
        return self.satellites.get(satellite, {}).get(side)

    def fitted_sum(self, satellite: str, side: str, mode: Mode) -> LearntSum | None:
        """The sum that it states for a mode with no published constants, or None."""
        return self.fitted.get(satellite, {}).get(side, {}).get(mode)

    def to_json(self) -> dict[str, Any]:
        content = asdict(self)
        if not self.fitted:
            del content["fitted"]
        if content.pop("learnt"):
            content |= {"satellites": {}, "learnt": _LEARNT.dump_python(self.learnt, mode="json")}
        return content

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Calibration":
        if learnt := content.get("learnt"):
            restored = _LEARNT.validate_python(learnt)
            return cls.from_learnt(content["name"], content["citation"], restored)
        satellites = _SATELLITES.validate_python(content["satellites"])
        fitted = _FITTED.validate_python(content.get("fitted", {}))
        return cls(**{**content, "satellites": satellites, "fitted": fitted})


@dataclass(frozen=True)
class Calibrations:
    """All known calibrations, published and learnt."""

    by_name: dict[str, Calibration]

    def get(self, name: str) -> Calibration:
        """Look up a calibration by name, or by a baseline that can carry no other, as bc005, 006.02 or G62."""
        if name in self.by_name:
            return self.by_name[name]
        carried = self.carried_by(name)
        if len(carried) > 1:
            raise UsageError(f"the baseline {name!r} is ambiguous: it may carry {' or '.join(sorted(carried))}")
        if not carried:
            raise UsageError(f"unknown calibration {name!r}; known are {', '.join(self.by_name)}")
        return self.by_name[carried.pop()]

    def carried_by(self, baseline: str) -> set[str]:
        """The names of the calibrations that a baseline or collection can carry. Empty for an unknown one."""
        match = re.fullmatch(r"(?:bc ?)?(?:([0-9]{1,3})(?:\.([0-9]{1,2}))?|g([0-9])([0-9]))", baseline.lower())
        if match is None or (collection := int(match[1] or match[3])) > LAST_COLLECTION:
            return set()
        issue = match[2] or match[4]
        names = {self.for_baseline((collection, each)) for each in ([int(issue)] if issue else range(100))}
        if collection < FIRST_DECIDED_BY_BASELINE:
            names |= {each.name for each in self.by_name.values() if each.before_ipf}
        return {name for name in names if name}

    def require(self, name: str, satellite: str, side: str = "A", mode: Mode | None = None) -> Constants:
        """The constants of one side under the named calibration. Raises UsageError if there are none."""
        constants = self.get(name).constants(satellite, side, mode)
        if constants is None:
            lacking = f", in {mode.upper()} mode" if mode and self.get(name).constants(satellite, side) else ""
            raise UsageError(f"calibration {name} has no constants for {satellite}, side {side}{lacking}")
        return constants

    def label(self, name: str) -> str:
        """A calibration's name as it reads in a sentence, marked if it is learnt. Unknown names pass through."""
        return self.by_name[name].label if name in self.by_name else name

    def covering(self, satellite: str) -> list[Calibration]:
        """The calibrations with constants for a satellite, the reference first."""
        found = [each for each in self.by_name.values() if satellite in each.satellites]
        return sorted(found, key=lambda each: each.name != REFERENCE)

    def for_baseline(self, baseline: tuple[int, ...]) -> str | None:
        """The name of the calibration that a marine baseline carries, if any."""
        starts = {version(c.from_baseline): c.name for c in self.by_name.values() if c.from_baseline}
        begun = [start for start in starts if start <= baseline]
        return starts[max(begun)] if begun else None

    def for_ipf(self, ipf: tuple[int, ...]) -> str | None:
        """The name of the calibration that an early version of IPF-SR-1 implies. None for a later version."""
        ends = {version(c.before_ipf): c.name for c in self.by_name.values() if c.before_ipf}
        ahead = [end for end in ends if ipf < end]
        return ends[min(ahead)] if ahead else None

    def digest(self, satellite: str | None = None, other_bands: bool = False) -> str:
        """SHA-256 of all that can change a result in Ku, or in `other_bands` too, for one satellite or for all."""
        content = {
            name: [
                entry["from_baseline"],
                entry["before_ipf"],
                entry["satellites"].get(satellite) if satellite else entry["satellites"],
                *([entry["learnt"].get(satellite) if satellite else entry["learnt"]] if "learnt" in entry else []),
                *([entry["fitted"]] if other_bands and "fitted" in entry else []),
            ]
            for name, entry in self.to_json().items()
        }
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()

    def to_json(self) -> dict[str, Any]:
        return {name: calibration.to_json() for name, calibration in self.by_name.items()}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Calibrations":
        return cls({name: Calibration.from_json(entry) for name, entry in content.items()})

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> CoreSchema:
        """Have pydantic store calibrations as `to_json` gives them."""
        stored = core_schema.plain_serializer_function_ser_schema(cls.to_json)
        return core_schema.no_info_plain_validator_function(cls.from_json, serialization=stored)
