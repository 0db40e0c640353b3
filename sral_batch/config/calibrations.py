"""Load the shipped calibrations, with a user's file laid over them."""

from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from sral_batch import bundle
from sral_batch.config import spelling
from sral_batch.config.documents import Strict, read_yaml, validate
from sral_batch.errors import UsageError
from sral_batch.physics.budget import Constants
from sral_batch.physics.calibration import Calibration, Calibrations, version

Name = Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9._-]*$"), BeforeValidator(spelling.calibration)]
Version = Annotated[str, Field(pattern=r"^[0-9]+\.[0-9]+$")]
Satellite = Annotated[str, BeforeValidator(spelling.satellite)]
Side = Annotated[Literal["A", "B"], BeforeValidator(str.upper)]


class ConstantsEntry(Strict):
    l_ext_db: float | None = Field(None, lt=0)
    antenna_gain_db: float | None = None
    att_cal1_db: float | None = None
    ptr_ref_sar_db: float | None = None
    ptr_ref_plrm_db: float | None = None
    sar_azimuth_gain: float | None = Field(None, gt=0)


class CalibrationEntry(Strict):
    citation: str = Field(min_length=1)
    from_baseline: Version | None = None
    before_ipf: Version | None = None
    based_on: Name | None = None
    satellites: dict[Satellite, dict[Side, ConstantsEntry]] = Field(default_factory=dict)


class CalibrationFile(Strict):
    format_version: Literal["1"] = "1"
    calibrations: dict[Name, CalibrationEntry]


def load_calibrations(extra: Path | str | None = None) -> Calibrations:
    entries: dict[str, Any] = {}
    for path in [bundle.CALIBRATIONS, *([Path(extra).expanduser()] if extra else [])]:
        file = validate(CalibrationFile, read_yaml(path), str(path))
        _overlay(entries, file.model_dump(exclude_none=True)["calibrations"])
    for key in ("from_baseline", "before_ipf"):
        bounds = [version(entry[key]) for entry in entries.values() if key in entry]
        if len(set(bounds)) < len(bounds):
            raise UsageError(f"{extra}: two calibrations have the same {key}")
    return Calibrations(
        {
            name: Calibration(
                name,
                entry["citation"],
                entry.get("from_baseline"),
                entry.get("before_ipf"),
                {
                    satellite: {side: _resolve(entries, name, satellite, side) for side in sides}
                    for satellite, sides in entry["satellites"].items()
                },
            )
            for name, entry in entries.items()
        }
    )


def _overlay(base: dict[str, Any], top: dict[str, Any]) -> None:
    for key, value in top.items():
        if isinstance(value, dict):
            _overlay(base.setdefault(key, {}), value)
        elif key == "citation" and base.get(key, value) != value:
            base[key] += f"; {value}"
        else:
            base[key] = value


def _resolve(entries: dict[str, Any], name: str, satellite: str, side: str) -> Constants:
    values: dict[str, float] = {}
    lineage: list[str] = []
    parent: str | None = name
    while parent is not None:
        if parent in lineage or parent not in entries:
            raise UsageError(f"calibrations.{lineage[-1]}.based_on: {parent!r} is unknown or leads in a circle")
        lineage.append(parent)
        values = entries[parent]["satellites"].get(satellite, {}).get(side, {}) | values
        parent = entries[parent].get("based_on")
    if missing := [field.name for field in fields(Constants) if field.name not in values]:
        raise UsageError(f"calibrations.{name}.satellites.{satellite}.{side}: lacks {', '.join(missing)}")
    return Constants(**values)
