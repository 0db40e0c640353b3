"""Write a simulated Level-2 product, as if made from a simulated L1B."""

from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, Literal

import netCDF4
import numpy as np

from sral_batch.archive import manifest
from sral_batch.archive.containers import file_blocks
from sral_batch.physics import budget
from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import KU_MODES, SAR, channel_of
from sral_batch.physics.orbit import earth_fixed_m
from sral_batch.physics.waveforms import over_open_ocean
from sral_batch.reading.cf import EPOCH
from sral_batch.reading.header import SIMULATED, SOURCES
from sral_batch.simulate import noise, orbit
from sral_batch.simulate.product import SPACING_S, STORAGE, Specification

Kind = Literal["enhanced", "standard", "reduced"]

NEW_BASELINE = "006.02"
OLD_BIAS_DB, NEW_BIAS_DB = {"sar": -0.425, "plrm": -1.58}, {"sar": -2.082, "plrm": -2.062}
"""The system biases that real S3A headers state at 005.02 and at 006.02."""
ECHO_POWER_DB = {"sar": 36, "plrm": 45}
"""Made up: the retracked power before the AGC is taken off."""
NEW_POWER_DB = {"sar": 1.2, "plrm": 0.0}
"""Made up: the change in retracked power that the new biases would all but cancel."""
ATMOSPHERE_DB = 0.2
KU_MINUS_C_DB, C_SCATTER_DB = -0.1, 0.1
"""Ocean sigma0 in PLRM less that in the C band, and its scatter. Both are near those of real products."""
_SHORT = {"datatype": "i2", "fill_value": 32767}, STORAGE["agc_ku"][1]
_CORRECTIONS = "Simulated. Instrumental corrections included: AGC errors, internal calibration"
_OCEAN_CORRECTIONS = f"{_CORRECTIONS}, atmospheric attenuation and system bias"


def write_level2(
    source: Specification, folder: Path, kinds: Sequence[Kind] = ("enhanced",), seconds: float = 60
) -> Path:
    """Write `folder/NAME.SEN3` for `seconds` of the source's track, and return the first kind's file.

    It has the source's constants, baseline and platform. Two processings of one pass give the same track.
    """
    start_s = (source.start - EPOCH).total_seconds() + _lead_s(source, seconds)
    name = _name(source, start_s, seconds)
    paths = [folder / f"{name}.SEN3" / f"{kind}_measurement.nc" for kind in kinds]
    paths[0].parent.mkdir(parents=True)
    for kind, path in zip(kinds, paths, strict=True):
        with netCDF4.Dataset(path, "w") as dataset:
            dataset.setncatts(_header(source, name))
            _write_axis(dataset, source, "01", np.arange(int(seconds), dtype=np.float64) + start_s, kind)
            for mode in [] if kind == "reduced" else list(KU_MODES):
                time_s = start_s + np.arange(0, seconds, SPACING_S[mode], dtype=np.float64)
                _write_axis(dataset, source, channel_of(mode).level2_axis, time_s, kind)
    stated = {path.name: (path.stat().st_size, manifest.md5(file_blocks(path))) for path in paths}
    (paths[0].parent / manifest.NAME).write_bytes(manifest.updated(None, stated))
    return paths[0]


def _lead_s(source: Specification, seconds: float) -> float:
    """The time from the source's start to the interval of `seconds` that has the most open ocean."""
    start_s = round((source.start - EPOCH).total_seconds())
    count = max(int(source.duration_s // seconds), 1)
    times = start_s + np.linspace(0, count * seconds, count * 10, endpoint=False)
    scene = orbit.scene(source.satellite, times)
    ocean = over_open_ocean(scene["surf_type"], scene["lat"])
    return float(ocean.reshape(count, -1).sum(axis=1).argmax() * seconds)


def _name(source: Specification, start_s: float, seconds: float) -> str:
    start = EPOCH + timedelta(seconds=start_s)
    made = source.created + timedelta(hours=1)
    times = "_".join(f"{time:%Y%m%dT%H%M%S}" for time in (start, start + timedelta(seconds=seconds), made))
    collection = "G62" if source.baseline == NEW_BASELINE else source.baseline[:3]
    return f"{source.satellite}_SR_2_WAT____{times}_{round(seconds):04}{source.name[68:91]}{collection}"


def _biases_db(source: Specification) -> dict[str, float]:
    return NEW_BIAS_DB if source.baseline >= NEW_BASELINE else OLD_BIAS_DB


def _header(source: Specification, name: str) -> dict[str, Any]:
    return {
        "Conventions": "CF-1.6",
        "title": "Simulated SRAL Level 2 Measurement",
        SIMULATED: "This data is simulated. It was not measured by any satellite.",
        "product_name": f"{name}.SEN3",
        "mission_name": f"Sentinel {source.satellite[1:]}",
        "processing_baseline": f"SM__WAT.{source.baseline}.00",
        SOURCES: f"{source.name}.SEN3",
        **{channel_of(mode).system_bias_attribute: bias_db for mode, bias_db in _biases_db(source).items()},
        "history": "simulated by sral-batch",
    }


def _write_axis(dataset: netCDF4.Dataset, source: Specification, axis: str, time_s: Floats, kind: Kind) -> None:
    """Write one time axis and all the variables along it."""
    dimension = dataset.createDimension(f"time_{axis}", len(time_s))

    def write(name: str, values: Any, like: tuple[dict[str, Any], dict[str, Any]], **attributes: str) -> None:
        variable = dataset.createVariable(
            name, dimensions=(dimension,), chunksizes=(len(time_s),), zlib=True, complevel=4, shuffle=True, **like[0]
        )
        variable.setncatts(like[1] | attributes)
        variable[:] = values

    scene = orbit.scene(source.satellite, time_s)
    for stem in ("time", "lat", "lon", "alt", "surf_type"):
        write(f"{stem}_{axis}", scene[stem], STORAGE[stem])
    write(f"instr_op_mode_{axis}", 1, STORAGE["oper_instr"])
    if kind == "enhanced" and axis != "01":
        write(f"oper_instr_{axis}", source.side, STORAGE["oper_instr"])

    sig0_cal = source.sig0_cal_db + 0.003 * np.sin(np.radians(scene["lat"]))
    speed = _speed_m_s(source.satellite, time_s)
    for mode in (mode for mode in KU_MODES if axis in ("01", channel_of(mode).level2_axis)):
        tag = f"{axis[:2]}_{channel_of(mode).level2_suffix}"
        scale = budget.scale_factor_db(mode, source.constants, scene["alt"], speed, scene["agc_ku"], sig0_cal)
        scale += source.bias_db
        # The echo is the same in every processing, but for the retracker's noise.
        power_db = ECHO_POWER_DB[mode] - scene["agc_ku"] + np.sin(time_s / 7)
        power_db += NEW_POWER_DB[mode] * (source.baseline >= NEW_BASELINE)
        power_db += np.random.default_rng(list(source.name.encode())).normal(0, 0.03, len(time_s))
        ocean = budget.sigma0_db(power_db, scale, ATMOSPHERE_DB) + _biases_db(source)[mode]
        write(f"sig0_ocean_{tag}", ocean, _SHORT, comment=_OCEAN_CORRECTIONS)
        if axis == "01" and mode != SAR.mode:
            scatter_db = C_SCATTER_DB * noise.centred(time_s, source.satellite, "c")
            write("sig0_ocean_01_c", ocean - KU_MINUS_C_DB + scatter_db, _SHORT, comment=_OCEAN_CORRECTIONS)
        if axis == SAR.level2_axis:
            power_db -= NEW_POWER_DB[mode] * (source.baseline >= NEW_BASELINE)
            write(f"sig0_ocog_{tag}", budget.sigma0_db(power_db, scale, 0), _SHORT, comment=_CORRECTIONS)
        if kind == "enhanced" and axis != "01":
            write(f"scale_factor_{tag}", scale, STORAGE["scale_factor_ku"])
            write(f"agc_{tag}", scene["agc_ku"], _SHORT)
            write(f"sig0_cal_{tag}", sig0_cal, _SHORT)


def _speed_m_s(satellite: str, time_s: Floats) -> Floats:
    """The speed from the unrounded positions. The scene's velocity is of a round orbit, which its altitude is not."""
    before, after = (orbit.scene(satellite, time_s + shift_s) for shift_s in (-0.5, 0.5))
    ends = (np.array(earth_fixed_m(scene["lat"], scene["lon"], scene["alt"])) for scene in (before, after))
    return np.asarray(np.linalg.norm(np.subtract(*ends), axis=0))
