"""Turn an extract into the xarray objects that the API returns."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sral_batch.audit.declared import declare
from sral_batch.audit.statistics import SURFACES
from sral_batch.audit.verdict import Judgement
from sral_batch.config.calibrations import load_calibrations
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import UsageError
from sral_batch.extracts.model import Extract, Records, Track
from sral_batch.level2 import offsets
from sral_batch.physics import budget
from sral_batch.physics.channels import Mode
from sral_batch.reading import cf
from sral_batch.reading.sigma0_variables import TARGET_ATTRIBUTE
from sral_batch.tables.columns import COLUMNS
from sral_batch.tables.rows.level2 import OwnOffsetRow

Variable = tuple[str, NDArray[Any], dict[str, Any]]

_INPUTS = ("scale_factor_db", "altitude_m", "agc_db", "sig0_cal_db", "speed_m_s", "side", "surface", "op_mode")
_FLAGS = {
    "side": ("Instrument side", ("A", "B")),
    "surface": ("Surface type", SURFACES[:-1]),
    "op_mode": ("Operating mode", ("LRM", "SAR", "LRM_and_SAR")),
}
"""The name of each flag, and what its values mean, counted from 0."""
TIME_ATTRIBUTES = {"standard_name": "time", "long_name": "Time (UTC)"}
_STANDARD_NAMES = {"lat": "latitude", "lon": "longitude", "altitude_m": "height_above_reference_ellipsoid"}

SIGMA0_NAME = "surface_backwards_scattering_coefficient_of_radar_wave"
_SIGMA0 = {"units": "dB", "standard_name": SIGMA0_NAME}
_OF_NO_TABLE = {
    "pu_db": {"units": "dB", "long_name": "10 log10 Pu: the waveform's OCOG amplitude"},
    "sigma0_db": _SIGMA0 | {"long_name": "Sigma0 from Pu and the scale factor, with no atmosphere"},
    "corrected_db": _SIGMA0 | {"long_name": "Sigma0 plus the offset, with no atmosphere"},
    "product_number": {"units": "1", "long_name": "The product's line in the attribute products, from 0"},
}
"""The attributes of the variables that are no column of a table."""
_EVIDENCE = {"fitted": "its scale factors fit it", "corrected": "its attributes say so"}
_ATMOSPHERE = {True: "corrected", False: "not corrected", None: "not stated"}


def budget_inputs(extract: Extract, mode: Mode, records: Records, with_power: bool) -> xr.Dataset:
    """One mode's stored scale factor and the inputs of its radar budget, as a CF Dataset along `time`."""
    header = extract.header
    variables = {key: record_variable(key, values) for key in _INPUTS if (values := getattr(records, key)) is not None}
    if with_power:
        pu_db = np.empty(0) if records.pu_db is None else records.pu_db
        variables["pu_db"] = record_variable("pu_db", pu_db)
        variables["sigma0_db"] = record_variable("sigma0_db", budget.sigma0_db(pu_db, records.scale_factor_db, 0.0))
    about = {
        "Conventions": "CF-1.8",
        "product": extract.name.product,
        "satellite": extract.satellite,
        "mode": mode,
        "processing_baseline": header.processing_baseline,
        "ipf_version": header.ipf_version,
        "declared_calibration": declare(extract.name, header, load_calibrations()).calibration,
        "comment": "simulated data" if header.simulated else None,
    }
    return xr.Dataset(variables, _coordinates(records), _without_none(about))


def corrected_sigma0(
    extract: Extract, judgements: list[Judgement], settings: AuditSettings, variable: str
) -> xr.DataArray:
    """A Level-2 sigma0 variable plus its offset, with the evidence as attributes. Raises UsageError if it has none."""
    product = extract.name.product
    if extract.name.level != "L2":
        raise UsageError(f"{product} is an {extract.name.level} product, which holds no sigma0: give a Level-2 one")
    found = {each.row["variable"]: each for each in offsets.sigma0_offsets(extract, judgements, settings)}
    if variable not in found:
        raise UsageError(f"{product} has no Ku-band sigma0 {variable!r}; it has {', '.join(found) or 'none'}")
    row, sigma0, added_db = found[variable].row, extract.sigma0[variable], found[variable].by_record_db()
    message = found[variable].message
    distinct_db = np.unique(added_db[np.isfinite(added_db + sigma0.sigma0_db)])
    if not len(distinct_db) and (row["n_valid"] or row["offset_db"] is None):
        raise UsageError(f"{variable} of {product} has no offset: {message}")
    if row["offset_db"] is None or sigma0.taken_from:
        warnings.warn(f"{variable} of {product}: {message}", stacklevel=3)
    target, own_db = settings.calibrations.label(row["target_calibration"]), found[variable].own_db
    if own_db is not None and (distinct_db == own_db).all():
        terms = _offset_attributes(extract, row, own_db, settings)
    else:
        terms = {
            "history": f"sral-batch added to each record the offset to {target} that the coordinate added_db gives"
        }
    about = {
        "units": "dB",
        "standard_name": SIGMA0_NAME,
        "long_name": f"{variable} on the {target} constants, with no system bias",
        "product": product,
        "satellite": extract.satellite,
        "processing_baseline": extract.header.processing_baseline,
        TARGET_ATTRIBUTE: row["target_calibration"],
        "mode": row["mode"],
        **terms,
        "atmospheric_attenuation": _ATMOSPHERE[sigma0.comment_has_atmosphere],
        "message": message or None,
        "comment": "simulated data" if extract.header.simulated else None,
    }
    track = extract.track_of(variable)
    coordinates = _coordinates(track) | {"surface": record_variable("surface", track.surface)}
    if row["n_outside"]:
        coordinates["added_db"] = "time", added_db, {"units": "dB", "long_name": "The offset that was added"}
    return xr.DataArray(sigma0.sigma0_db + added_db, coordinates, "time", variable, _without_none(about))


def _offset_attributes(
    extract: Extract, row: OwnOffsetRow, offset_db: float, settings: AuditSettings
) -> dict[str, Any]:
    """The attributes that say what one offset is made of, and on what evidence."""
    source, target = (settings.calibrations.label(row[key] or "") for key in ("calibration", "target_calibration"))
    evidence = (
        _EVIDENCE.get(row["calibration_by"] or "")
        or declare(extract.name, extract.header, settings.calibrations).evidence
    )
    return {
        "offset_db": offset_db,
        **{key: dict(row)[key] for key in ("constants_db", "system_bias_db", "calibration", "calibration_by")},
        "evidence": evidence,
        "history": (
            f"sral-batch added {offset_db:+.3f} dB: {row['constants_db']:+.3f} dB from {source} to {target}, less a"
            f" system bias of {row['system_bias_db']:+.3f} dB. The calibration is {row['calibration_by']}: {evidence}"
        ),
    }


def _coordinates(track: Track) -> dict[str, Variable]:
    time = ("time", cf.to_datetime64(track.time_s), TIME_ATTRIBUTES)
    return {"time": time, "lat": record_variable("lat", track.lat), "lon": record_variable("lon", track.lon)}


def record_variable(key: str, values: Any) -> Variable:
    """A variable along `time`: a CF flag, or else a quantity with the unit and description of its table column."""
    if key in _FLAGS:
        name, meanings = _FLAGS[key]
        flags = {"flag_values": np.arange(len(meanings), dtype=np.float64), "flag_meanings": " ".join(meanings)}
        return "time", values, {"long_name": name} | flags
    if key in _OF_NO_TABLE:
        return "time", values, dict(_OF_NO_TABLE[key])
    standard = {"standard_name": _STANDARD_NAMES[key]} if key in _STANDARD_NAMES else {}
    return "time", values, {"units": COLUMNS[key].unit, "long_name": COLUMNS[key].description} | standard


def _without_none(attributes: dict[str, Any]) -> dict[str, Any]:
    """Drop the attributes that are None, which netCDF cannot store."""
    return {key: value for key, value in attributes.items() if value is not None}
