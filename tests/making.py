"""Small real netCDF products for the tests. The budget here is linear and owes nothing to sral_batch."""

import functools
import hashlib
import os
import pickle
import shutil
import tarfile
import zipfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

import netCDF4
import numpy as np

T0 = datetime(2023, 3, 4, 12, tzinfo=UTC)
FILL = 2147483647
TYPES = {"l1b": "SR_1_SRA___", "l1a": "SR_1_SRA_A_", "l1bs": "SR_1_SRA_BS"}
FILES = {"l1b": "measurement.nc", "l1a": "measurement_l1a.nc", "l1bs": "measurement_l1bs.nc"}
# Section 3 of the note, in dB: L_ext, G0 squared, ATT_CAL1, and the SAR and PLRM reference powers.
NOTE = {"S3A": (-98.66, 83.80, 33.242, 38.739, 58.471), "S3B": (-98.88, 83.90, 34.476, 37.435, 57.166)}
PACKED = {"lat": (1e-6, 0), "lon": (1e-6, 0), "alt": (1e-4, 7e5)}
PACKED |= dict.fromkeys(("agc_ku", "sig0_cal_ku", "scale_factor_ku"), (0.01, 0))


def name(start=0, seconds=10, *, satellite="S3A", level="l1b", cycle=80, tail="MAR_O_NT_005", made=1):
    """`start` is in seconds after T0, and `made` in days after it."""
    first = T0 + timedelta(seconds=int(start))
    times = (first, first + timedelta(seconds=seconds), first + timedelta(days=made))
    stamps = "_".join(f"{time:%Y%m%dT%H%M%S}" for time in times)
    return f"{satellite}_{TYPES[level]}_{stamps}_{seconds:04}_{cycle:03}_100______{tail}"


def bc004_db(satellite, mode, altitude, speed, agc, sig0_cal):
    """Equation 8."""
    loss, gain, attenuation, *references = (10 ** (value / 10) for value in NOTE.get(satellite, NOTE["S3A"]))
    wavelength = 299792458 / 13.575e9
    footprint = 6371e3 / (6371e3 + altitude) * altitude * 299792458 / 320e6
    if mode == "sar":
        cell = 2 * footprint**0.5 * wavelength * altitude * (80e6 / 4488) / (2 * speed * 64)
    else:
        cell = np.pi * footprint
    cal1_power = references[mode == "plrm"] / 10 ** (sig0_cal / 10)
    gains = 10 ** (agc / 10) / (attenuation * (64 if mode == "sar" else 1))
    return 10 * np.log10((4 * np.pi) ** 3 * altitude**4 * loss / (wavelength**2 * gain * cell) * gains / cal1_power)


def remembered(write):
    """Let a function that writes a product's folder copy the files of an earlier call with the same arguments.

    Most tests ask for the same few products, and netCDF takes far longer to make one than Python to copy it.
    """
    made = {}

    @functools.wraps(write)
    def write_or_copy(folder, *arguments, **options):
        try:
            key = hashlib.md5(pickle.dumps((arguments, options))).digest()
        except (AttributeError, pickle.PicklingError):  # An argument is a test's own function.
            return write(folder, *arguments, **options)
        if key not in made:
            home = write(folder, *arguments, **options)
            made[key] = home.name, {file.name: file.read_bytes() for file in home.iterdir()}
            return home
        title, files = made[key]
        (home := Path(folder, title)).mkdir(parents=True)
        for file, content in files.items():
            (home / file).write_bytes(content)
        return home

    return write_or_copy


@remembered
def product(folder, start=0, seconds=10, *, bias=0.0, sig0_cal=2.0, header=None, fields=None, iq=None, **naming):
    """Write NAME.SEN3 with 20 records a second, and return it.

    `bias` is added to the bc004 scale factor: one value, or one for each mode. `fields` replaces values
    by stem, before the scale factor is computed; None leaves the variable out.
    """
    title = name(start, seconds, **naming)
    level, satellite = naming.get("level", "l1b"), naming.get("satellite", "S3A")
    path = Path(folder, f"{title}.SEN3", FILES[level])
    path.parent.mkdir(parents=True)
    attributes = {"product_name": f"{title}.SEN3", "mission_name": f"Sentinel {satellite[1:]}"}
    attributes |= {"title": "IPF SRAL Level 1 Measurement", "source": "IPF-SR-1 06.24"} | (header or {})
    elapsed, defined = start + np.arange(20 * seconds) / 20, []
    with netCDF4.Dataset(path, "w") as dataset:
        dataset.setncatts({key: value for key, value in attributes.items() if value is not None})
        for mode, tag in (("sar", "sar_ku"), ("plrm", "plrm"))[: 1 if level == "l1a" else 2]:
            values = {
                "time": elapsed + (T0 - datetime(2000, 1, 1, tzinfo=UTC)).total_seconds(),
                "lat": 80 * np.sin(elapsed / 1000),
                "lon": (10 + elapsed / 50) % 360,
                "alt": 810e3 + 5e3 * np.sin(elapsed / 300),
                "x_vel": 3000 + np.sin(elapsed),
                "y_vel": 4000.0,
                "z_vel": 5600.0,
                "agc_ku": 30 + np.floor(elapsed / 4) % 3,
                "sig0_cal_ku": sig0_cal,
                "oper_instr": 0,
                "surf_type": 0,
            }
            values |= {stem: value for stem, value in (fields or {}).items() if value is not None}
            speed = np.sqrt(sum(values[f"{axis}_vel"] ** 2 for axis in "xyz"))
            scale = bc004_db(satellite, mode, values["alt"], speed, values["agc_ku"], values["sig0_cal_ku"])
            values["scale_factor_ku"] = scale + (bias.get(mode, 0) if isinstance(bias, dict) else bias)
            axis = dataset.createDimension(f"time_{level}_echo_{tag}", len(elapsed))
            for stem, value in values.items():
                if (fields or {}).get(stem, 0) is not None:
                    defined.append((_variable(dataset, f"{stem}_{level}_echo_{tag}", stem, axis), value))
        for variable, value in defined:  # netCDF rewrites its metadata whenever it turns from defining to writing.
            variable[: len(elapsed)] = np.broadcast_to(value, len(elapsed)) if np.ndim(value) == 0 else value
        if iq is not None:
            axes = (axis, dataset.createDimension("pulse", 64), dataset.createDimension("sample", 128))
            for part, samples in (("i", iq.real), ("q", iq.imag)):
                variable = dataset.createVariable(
                    f"{part}_meas_ku_l1a_echo_sar_ku", "i1", axes, zlib=True, chunksizes=(7, 64, 128), fill_value=127
                )
                variable[:] = np.rint(samples)
    (path.parent / "xfdumanifest.xml").write_text(
        '<xfdu:XFDU xmlns:xfdu="urn:ccsds:schema:xfdu:1"><dataObjectSection><dataObject ID="MeasurementData">'
        f'<byteStream size="{path.stat().st_size}"><fileLocation href="./{path.name}"/>'
        f'<checksum checksumName="MD5">{hashlib.md5(path.read_bytes()).hexdigest()}</checksum>'
        "</byteStream></dataObject></dataObjectSection></xfdu:XFDU>"
    )
    return path.parent


def _variable(dataset, label, stem, axis):
    kind, fill = (
        ("i4", FILL) if stem in PACKED else ("i1", 127) if stem in ("oper_instr", "surf_type") else ("f8", None)
    )
    variable = dataset.createVariable(label, kind, (axis,), zlib=True, chunksizes=(20,), fill_value=fill)
    if stem in PACKED:
        variable.scale_factor, variable.add_offset = map(float, PACKED[stem])
    if stem == "time":
        variable.units = "seconds since 2000-01-01 00:00"
    return variable


def add_lrm(folder, n_records):
    """Give an L1B product records along the LRM axis, and return it."""
    with netCDF4.Dataset(netcdf_of(folder), "r+") as dataset:
        axis = dataset.createDimension("time_l1b_echo_lrm", n_records)
        _variable(dataset, "scale_factor_ku_l1b_echo_lrm", "scale_factor_ku", axis)[:] = np.ones(n_records)
    return folder


def netcdf_of(folder):
    return next(Path(folder).glob("measurement*.nc"))


def stored(folder):
    """Every variable's stored values."""
    with netCDF4.Dataset(netcdf_of(folder)) as dataset:
        dataset.set_auto_maskandscale(False)
        return {key: variable[:] for key, variable in dataset.variables.items()}


def edit(folder, variable, where, *, to=None, add=None):
    """Change stored values."""
    with netCDF4.Dataset(netcdf_of(folder), "r+") as dataset:
        dataset.set_auto_maskandscale(False)
        dataset[variable][where] = to if add is None else dataset[variable][where] + add


def packed(folder, path, keep=False):
    """Pack a product's folder as a zip, tar or tar.gz, by the path's suffix."""
    path.parent.mkdir(parents=True, exist_ok=True)
    files = {file: f"{folder.name}/{file.name}" for file in sorted(folder.iterdir())}
    if ".tar" in path.name or path.suffix == ".tgz":
        with tarfile.open(path, "w:gz" if path.name.endswith("gz") else "w") as tar:
            for file, inner in files.items():
                tar.add(file, inner)
    else:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for file, inner in files.items():
                archive.write(file, inner)
    if not keep:
        shutil.rmtree(folder)
    return path


def tone(amplitude, bursts=20):
    """On FFT bin 32, where every sample is a whole number."""
    return np.broadcast_to(amplitude * 1j ** np.arange(128), (bursts, 64, 128))


def snapshot(folder):
    """Size and time of everything below a folder."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): (path.stat().st_size, path.stat().st_mtime_ns) for path in files}


def spoil(file, content=None):
    """Replace a file's content, by default with zeros, and keep its size and time. Returns what it held."""
    held, status = file.read_bytes(), file.stat()
    file.write_bytes(content or bytes(len(held)))
    os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))
    return held
