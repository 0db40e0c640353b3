"""The baseline: what one would write without sral-batch. `plain_xarray.py ARCHIVE PROCESSES [--sigma0] > residuals.csv`

It reads unpacked S3B L1B products with xarray in a process pool, and loads the fields that an audit with a map and a
split by surface needs. With --sigma0 it also takes the C band, and the waveforms of the first second in every twenty.
It shares no code with sral_batch, so it also checks the numbers.
"""

import csv
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

WAVELENGTH_M = {"ku": 299792458 / 13.575e9, "c": 299792458 / 5.41e9}
# L_ext - G0 squared - ATT_CAL1, then the reference power and the azimuth gain of each mode. The C band's sum is fitted.
CONSTANT_DB = {
    "sar": -98.88 - 83.90 - 34.476 - 37.435 - 10 * np.log10(64),
    "plrm": -98.88 - 83.90 - 34.476 - 57.166,
    "c": -260.026,
}
STEMS = ["alt", "time", "lat", "lon", "surf_type", "oper_instr"]
HEADINGS = ["product", "mode", "n_compared", *(f"residual_{kind}_db" for kind in ("mean", "median", "min", "max"))]


def summarise(with_sigma0: bool, path: Path) -> list[list[object]]:
    rows = []
    with xr.open_dataset(path, decode_timedelta=False) as dataset:
        for mode, tag, velocity in (("sar", "sar_ku", ["x_vel", "y_vel", "z_vel"]), ("plrm", "plrm", [])):
            data = {stem: dataset[f"{stem}_l1b_echo_{tag}"].to_numpy() for stem in STEMS + velocity}
            height = data["alt"]
            footprint = height * (299792458 / 320e6) / (1 + height / 6371e3)
            cell = np.pi * footprint
            if velocity:
                speed = np.linalg.norm([data[stem] for stem in velocity], axis=0)
                cell = np.sqrt(footprint) * WAVELENGTH_M["ku"] * height * (80e6 / 4488) / (64 * speed)
            for band, label in [("ku", mode), *[("c", "c")] * (with_sigma0 and mode == "plrm")]:
                scale, agc, sig0_cal = (
                    dataset[f"{stem}_{band}_l1b_echo_{tag}"].to_numpy() for stem in ("scale_factor", "agc", "sig0_cal")
                )
                spreading_db = 10 * np.log10((4 * np.pi) ** 3 * height**4 / WAVELENGTH_M[band] ** 2 / cell)
                error = scale - spreading_db - agc - sig0_cal - CONSTANT_DB[label]
                error = error[np.isfinite(error)]
                row = [path.parent.stem, label, error.size, error.mean(), np.median(error), error.min(), error.max()]
                if with_sigma0 and band == "ku":
                    if (factor := f"scale_i2q2_meas_ku_l1b_echo_{tag}") in dataset:
                        scale = scale + 10 * np.log10(dataset[factor].to_numpy().astype(float))
                    row.append(mean_sigma0_db(dataset[f"i2q2_meas_ku_l1b_echo_{tag}"], data["time"], scale))
                rows.append(row)
    return rows


def mean_sigma0_db(waveforms: xr.DataArray, times: np.ndarray, scale_db: np.ndarray) -> float:
    """The mean of OCOG amplitude plus scale factor over the sample, which xarray reads fastest as slices."""
    sampled = times.astype("datetime64[s]").astype(np.int64) % 20 == 0
    edges = np.flatnonzero(np.diff(sampled, prepend=False, append=False)).reshape(-1, 2)
    power = np.vstack([waveforms[first:end].to_numpy() for first, end in edges]) ** 2
    return float(np.nanmean(5 * np.log10((power**2).sum(axis=1) / power.sum(axis=1)) + scale_db[sampled]))


if __name__ == "__main__":
    sigma0, writer = "--sigma0" in sys.argv, csv.writer(sys.stdout)
    writer.writerow(HEADINGS + ["sigma0_db"] * sigma0)
    with ProcessPoolExecutor(int(sys.argv[2])) as pool:
        files = sorted(Path(sys.argv[1]).glob("*.SEN3/measurement.nc"))
        for product_rows in pool.map(partial(summarise, sigma0), files):
            writer.writerows(product_rows)
