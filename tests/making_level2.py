"""Small real netCDF files of Level 2. The orbit is a circle in Earth-fixed space, flown at a known speed."""

import hashlib
from datetime import UTC, datetime
from pathlib import Path

import netCDF4
import numpy as np

import making

SPEED = 7530.0
RADIUS = 7_185_000.0
OLD, NEW = (-0.425, -1.58), (-2.082, -2.062)
"""The SAR and PLRM system biases of real S3A headers."""
G62 = {"tail": "MAR_R_NT_G62", "baseline": "006.02", "biases": NEW, "shift": 0.46, "made": 300}
WITHOUT = "Instrumental corrections included : AGC instrumental errors correction and internal calibration correction"
WITH = f"{WITHOUT}, atmospheric attenuation correction and system bias."
PACKING = {"lat": ("i4", 1e-6, 0), "lon": ("i4", 1e-6, 0), "alt": ("i4", 1e-4, 7e5)}
PACKING |= dict.fromkeys(("sig0", "agc", "scale"), ("i2", 0.01, 0))


def positions(elapsed):
    """Geodetic latitude, longitude and height, by iteration from x, y and z. Longitude wraps after about 3 s."""
    angle = 0.6 + SPEED / RADIUS * elapsed
    x, y, z = RADIUS * np.cos(angle), RADIUS * np.sin(angle) * np.cos(1.72), RADIUS * np.sin(angle) * np.sin(1.72)
    from_axis, e2, lat = np.hypot(x, y), 0.00669437999014, 0.0
    for _ in range(8):
        normal = 6378137 / np.sqrt(1 - e2 * np.sin(lat) ** 2)
        lat = np.arctan2(z + e2 * normal * np.sin(lat), from_axis)
    return np.degrees(lat), (np.degrees(np.arctan2(y, x)) + 5.845) % 360, from_axis / np.cos(lat) - normal


def name(start=0, seconds=10, kind="SR_2_WAT___", **naming):
    return making.name(start, seconds, **naming).replace("SR_1_SRA___", kind)


@making.remembered
def product(
    folder, start=0, seconds=10, *, files=("enhanced",), baseline="005.02", biases=OLD, shift=0.0, rest=0.0,
    sources=(), keep=None, lrm=None, land=None, side=0, extra=None, **naming,
):  # fmt: skip
    """Write NAME.SEN3, and return it. Sigma0 is 11 dB plus `shift`, `rest` and the variable's bias.

    `shift` is added to the bc004 scale factor. It, `keep`, `lrm` and `land` may be functions of the seconds since
    the start. Over land, `rest` is ten times as large. `extra` gives the comments of further variables.
    """
    title = name(start, seconds, **naming)
    satellite, home = title[:3], Path(folder, f"{title}.SEN3")
    home.mkdir(parents=True)
    header = {"product_name": home.name, "mission_name": f"Sentinel {satellite[1:]}", "source": "IPF-SM-2 07.03"}
    header["xref_altimeter_level1"] = ",".join(Path(each).name for each in sources)
    if baseline:
        header["processing_baseline"] = f"SM__WAT.{baseline}.00"
    if biases:
        header |= {"system_bias_sig0_sar_added": biases[0], "system_bias_sig0_lrm_plrm_ku_added": biases[1]}
    entries = ""
    for file in files:
        with netCDF4.Dataset(path := home / f"{file}_measurement.nc", "w") as dataset:
            dataset.setncatts(header)
            defined = []
            for axis, rate in (("01", 1), ("20_ku", 20), ("20_c", 19))[: 1 if file == "reduced" else 3]:
                since = np.arange(rate * seconds) / rate
                since = since[keep(since)] if keep else since
                at = {"shift": shift, "lrm": lrm, "land": land}
                at = {key: each(since) if callable(each) else each or 0 for key, each in at.items()}
                values = _values(satellite, axis, start + since, file, biases or (0, 0), rest, side, **at)
                values |= {key: 11.0 for key in extra or {} if key.endswith(f"{axis.removesuffix('_ku')}_ku")}
                dataset.createDimension(f"time_{axis}", len(since))
                for key, value in values.items():
                    comment = (extra or {}).get(key, WITH if "ocean" in key else WITHOUT)
                    defined.append((_variable(dataset, key, axis, comment), np.broadcast_to(value, len(since))))
            for variable, value in defined:
                variable[:] = value
        entries += (
            f'<dataObject><byteStream size="{path.stat().st_size}"><fileLocation href="./{path.name}"/><checksum'
            f' checksumName="MD5">{hashlib.md5(path.read_bytes()).hexdigest()}</checksum></byteStream></dataObject>'
        )
    (home / "xfdumanifest.xml").write_text(f"<XFDU><dataObjectSection>{entries}</dataObjectSection></XFDU>")
    return home


def _values(satellite, axis, elapsed, file, biases, rest, side, shift, lrm, land):
    lat, lon, alt = positions(elapsed)
    time = elapsed + (making.T0 - datetime(2000, 1, 1, tzinfo=UTC)).total_seconds()
    along = {"time": time, "lat": lat, "lon": lon, "alt": alt, "surf_type": 3 * land, "instr_op_mode": 1 - lrm}
    values = {f"{stem}_{axis}": value for stem, value in along.items()}
    sigma0 = 11 + shift + rest * (1 + 9 * land)
    for mode, bias in zip(("sar", "plrm"), biases, strict=True):
        if axis in ("01", "20_ku" if mode == "sar" else "20_c"):
            tag = f"{axis[:2]}{'_plrm' * (mode == 'plrm')}_ku"
            values |= {f"sig0_ocean_{tag}": sigma0 + bias, f"sig0_ocean_rms_{tag}": 0.1}
            if file == "enhanced" and axis != "01":
                agc = 30 + np.floor(elapsed / 4) % 3
                scale = making.bc004_db(satellite, mode, alt, SPEED, agc, 2.0) + shift + 5 * lrm
                values |= {f"scale_factor_{tag}": scale, f"agc_{tag}": agc, f"sig0_cal_{tag}": 2.0}
                values[f"oper_instr_{axis}"] = side
    return values | ({"sig0_ocog_20_ku": sigma0, "sig0_ocog_20_c": 5} if axis == "20_ku" else {})


def _variable(dataset, key, axis, comment):
    stem = key.split("_")[0]
    kind, *packing = PACKING.get(stem, ("f8" if stem == "time" else "i1",))
    fill = None if stem == "time" else np.iinfo(kind).max
    variable = dataset.createVariable(key, kind, (f"time_{axis}",), zlib=True, fill_value=fill)
    if packing:
        variable.scale_factor, variable.add_offset = map(float, packing)
    if stem == "time":
        variable.units = "seconds since 2000-01-01 00:00:00.0"
    if stem == "sig0" and comment:
        variable.comment = comment
    return variable
