"""Load the shipped calibrations, with a user's file laid over them."""

import re
from dataclasses import fields
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from sral_batch import bundle
from sral_batch.config import spelling, times
from sral_batch.config.yaml_input import Strict, read_yaml, validate
from sral_batch.errors import UsageError
from sral_batch.physics.budget import Constants
from sral_batch.physics.calibration import Calibration, Calibrations, Learnt, LearntSum, version
from sral_batch.physics.channels import MODES, Mode

NAME_PATTERN = r"^[a-z0-9][a-z0-9._-]*$"
Name = Annotated[str, Field(pattern=NAME_PATTERN), BeforeValidator(spelling.calibration)]
Version = Annotated[str, Field(pattern=r"^[0-9]+\.[0-9]+$")]
Satellite = Annotated[str, BeforeValidator(spelling.satellite)]
Side = Annotated[Literal["A", "B"], BeforeValidator(str.upper)]
MAX_BASED_ON = 100
"""The most calibrations that one may be based on, each through the next."""
UNDECLARED = "none"
"""Stands, among the calibrations that products declared, for products that declared none."""


class ConstantsEntry(Strict):
    """The constants of one satellite and side. Those left out come from the calibration that it is based on."""

    l_ext_db: float | None = Field(None, lt=0)
    antenna_gain_db: float | None = None
    att_cal1_db: float | None = None
    ptr_ref_sar_db: float | None = None
    ptr_ref_plrm_db: float | None = None
    sar_azimuth_gain: float | None = Field(None, gt=0)


class SumEntry(Strict):
    """The sum of constants that was fitted for one mode."""

    sum_db: float
    uncertainty_db: float = Field(ge=0)
    n_records: int | None = None


class LearntEntry(Strict):
    """The fitted sums of one satellite and side, and the products that they were fitted to."""

    sar: SumEntry | None = None
    plrm: SumEntry | None = None
    c: SumEntry | None = None
    declared: list[Name]
    start: Annotated[datetime, BeforeValidator(times.start_time)]
    stop: Annotated[datetime, BeforeValidator(times.end_time)]
    products: list[str] = Field(default_factory=list)

    @model_validator(mode="after")
    def _has_a_sum(self) -> Self:
        if not any(getattr(self, mode) for mode in MODES):
            raise ValueError("lacks sar, plrm and c")
        return self


class FittedEntry(Strict):
    """The sums of one satellite and side for the bands that have no published constants."""

    c: SumEntry


class CalibrationEntry(Strict):
    """One calibration in a file: published constants, or fitted sums."""

    citation: str = Field(min_length=1)
    from_baseline: Version | None = None
    before_ipf: Version | None = None
    based_on: Name | None = None
    satellites: dict[Satellite, dict[Side, ConstantsEntry]] = Field(default_factory=dict)
    fitted: dict[Satellite, dict[Side, FittedEntry]] | None = None
    learnt: dict[Satellite, dict[Side, LearntEntry]] | None = Field(None, min_length=1)


class CalibrationFile(Strict):
    """The content of a calibrations file."""

    format_version: Literal["1"] = "1"
    calibrations: dict[Name, CalibrationEntry]


def read_calibration_file(path: Path) -> CalibrationFile:
    """Read and validate one calibrations file. Raises UsageError, naming the key, for any fault."""
    return validate(CalibrationFile, read_yaml(path), str(path))


@cache
def _shipped_file() -> CalibrationFile:
    return read_calibration_file(bundle.CALIBRATIONS)


def load_calibrations(extra: Path | str | None = None) -> Calibrations:
    """Load the shipped calibrations, with those of the file `extra` laid over them."""
    entries: dict[str, Any] = {}
    for file in [_shipped_file(), *([read_calibration_file(Path(extra).expanduser())] if extra else [])]:
        _overlay(entries, file.model_dump(exclude_none=True)["calibrations"])
    for key in ("from_baseline", "before_ipf"):
        bounds = [version(entry[key]) for entry in entries.values() if key in entry]
        if len(set(bounds)) < len(bounds):
            raise UsageError(f"{extra}: two calibrations have the same {key}")
    return Calibrations(
        {
            name: _learnt_calibration(name, entry) if "learnt" in entry else _published_calibration(entries, name)
            for name, entry in entries.items()
        }
    )


def check_new_name(typed: str, published: Calibrations) -> str:
    """Normalise the name for a learnt calibration. Raises UsageError if it could pass for a published one."""
    name = spelling.calibration(typed)
    if not re.fullmatch(NAME_PATTERN, name) or name == UNDECLARED:
        raise UsageError(f"name: {typed!r} will not do; use letters, digits, '.', '_' and '-', as in s3c-2027")
    if name in published.by_name or published.carried_by(name):
        raise UsageError(
            f"name: {name} stands for published constants; a learnt calibration needs its own, as {name}-fit"
        )
    return name


def _published_calibration(entries: dict[str, Any], name: str) -> Calibration:
    entry = entries[name]
    satellites = {
        satellite: {side: _inherited_constants(entries, name, satellite, side) for side in sides}
        for satellite, sides in entry["satellites"].items()
    }
    fitted = {
        satellite: {side: _sums(each) for side, each in sides.items()}
        for satellite, sides in entry.get("fitted", {}).items()
    }
    bounds = entry.get("from_baseline"), entry.get("before_ipf")
    return Calibration(name, entry["citation"], *bounds, satellites, fitted=fitted)


def _sums(stated: dict[str, Any]) -> dict[Mode, LearntSum]:
    return {mode: LearntSum(stated[mode]["sum_db"], stated[mode]["uncertainty_db"]) for mode in MODES if mode in stated}


def _learnt_calibration(name: str, entry: dict[str, Any]) -> Calibration:
    if mixed := [key for key in ("satellites", "fitted", "based_on", "from_baseline", "before_ipf") if entry.get(key)]:
        raise UsageError(f"calibrations.{name}: a learnt calibration cannot have {mixed[0]}; give it a name of its own")

    def of(stated: dict[str, Any]) -> Learnt:
        declared = tuple(None if each == UNDECLARED else each for each in stated["declared"])
        return Learnt(_sums(stated), declared, stated["start"], stated["stop"], len(stated["products"]))

    learnt = {
        satellite: {side: of(each) for side, each in sides.items()} for satellite, sides in entry["learnt"].items()
    }
    return Calibration.from_learnt(name, entry["citation"], learnt)


def _overlay(base: dict[str, Any], top: dict[str, Any]) -> None:
    """Merge `top` into `base`, key by key. Citations are joined, and other values replaced."""
    for key, value in top.items():
        if isinstance(value, dict):
            _overlay(base.setdefault(key, {}), value)
        elif key == "citation" and base.get(key, value) != value:
            base[key] += f"; {value}"
        else:
            base[key] = value


def _inherited_constants(entries: dict[str, Any], name: str, satellite: str, side: str) -> Constants:
    """Collect the constants of a satellite and side along a calibration's `based_on` chain."""
    values: dict[str, float] = {}
    lineage: list[str] = []
    parent: str | None = name
    while parent is not None:
        if parent in lineage or parent not in entries:
            raise UsageError(f"calibrations.{lineage[-1]}.based_on: {parent!r} is unknown or leads in a circle")
        if "learnt" in entries[parent]:
            raise UsageError(f"calibrations.{lineage[-1]}.based_on: {parent} is learnt, and has no single constants")
        if len(lineage) > MAX_BASED_ON:
            raise UsageError(f"calibrations.{name}.based_on: the chain is too long: the limit is {MAX_BASED_ON}")
        lineage.append(parent)
        values = entries[parent]["satellites"].get(satellite, {}).get(side, {}) | values
        parent = entries[parent].get("based_on")
    if missing := [field.name for field in fields(Constants) if field.name not in values]:
        raise UsageError(f"calibrations.{name}.satellites.{satellite}.{side}: lacks {', '.join(missing)}")
    return Constants(**values)
