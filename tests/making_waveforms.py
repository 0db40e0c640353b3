"""Add waveforms and the C band to the products of making.py. The arithmetic here owes nothing to sral_batch."""

import netCDF4
import numpy as np

import making

C_BAND_DB = {"S3A": -261.432, "S3B": -260.026}
SIGMA0_DB = {"sar_ku": 27.0, "plrm": 11.0}
NEW = {"tail": "MR1_R_NT_006", "header": {"processing_baseline": "SR__L1M.006.02.00"}, "bias": 0.46}
"""The arguments of making.product for an S3A product of 006.02."""


def with_waveforms(folder, sar=0.0, plrm=0.0, *, less=0.0, speckle=0.0, gates=128, factor=None):
    """Waveforms that give SIGMA0_DB, with `less` taken off the stored scale factor. `sar` and `plrm` add dB to them.

    Each is a box, whose OCOG amplitude is its height. `factor` stores them as 006.02 does, as is the default
    for that baseline.
    """
    noise = np.random.default_rng(sum(folder.name.encode()))
    with netCDF4.Dataset(making.netcdf_of(folder), "r+") as dataset:
        factor = ".006.02" in getattr(dataset, "processing_baseline", "") if factor is None else factor
        across = dataset.createDimension("echo_sample_ind", gates)
        for tag, added in (("sar_ku", sar), ("plrm", plrm)):
            scale = dataset[f"scale_factor_ku_l1b_echo_{tag}"]
            pu_db = SIGMA0_DB[tag] - (np.ma.filled(scale[:], 0) - less) + added + noise.normal(0, speckle, len(scale))
            height, box = 10 ** (pu_db / 10), (np.arange(gates) >= 40) * 1.0
            name, axes = f"i2q2_meas_ku_l1b_echo_{tag}", (*scale.dimensions, across.name)
            kind = "u2" if factor else "u4"
            variable = dataset.createVariable(name, kind, axes, zlib=True, chunksizes=(20, gates))
            if factor:
                variable[:] = np.broadcast_to(50_000 * box, variable.shape)
                dataset.createVariable(f"scale_{name}", "f8", scale.dimensions)[:] = height / 50_000
            else:
                variable.scale_factor = 0.001
                variable[:] = height[:, None] * box
    return folder


def with_c_band(folder, bias=0.0, ending="l1b_echo_plrm"):
    """The C band on the fitted constants, plus `bias`. `ending` is 20_c for Level 2."""
    band = "" if ending == "20_c" else "_c"
    with netCDF4.Dataset(next(folder.glob("*measurement*.nc")), "r+") as dataset:
        altitude = dataset[f"alt_{ending}"]
        height, agc = altitude[:], 20.37 + np.arange(len(altitude)) // 50 % 3
        cell = np.pi * 6371e3 / (6371e3 + height) * height * 299792458 / 320e6
        spreading = (4 * np.pi) ** 3 * height**4 / (299792458 / 5.41e9) ** 2 / cell
        scale = 10 * np.log10(spreading) + agc + 0.7 + C_BAND_DB.get(folder.name[:3], -260) + bias
        for stem, values in (("scale_factor", scale), ("agc", agc), ("sig0_cal", 0.7 + 0 * agc)):
            variable = dataset.createVariable(
                f"{stem}{band}_{ending}", "i4", altitude.dimensions, zlib=True, fill_value=making.FILL
            )
            variable.scale_factor = 0.01
            variable[:] = values
    return folder
