"""The baseline: what one would write without sral-batch. `plain_xarray.py ARCHIVE PROCESSES > residuals.csv`

It reads unpacked S3B L1B products with xarray in a process pool, and loads the fields that an audit with
a map and a split by surface needs. It shares no code with sral_batch, so it also checks the numbers.
"""

import csv
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import xarray as xr

WAVELENGTH_M = 299792458 / 13.575e9
# L_ext - G0 squared - ATT_CAL1, then the reference power and the azimuth gain of each mode.
CONSTANT_DB = {"sar": -98.88 - 83.90 - 34.476 - 37.435 - 10 * np.log10(64), "plrm": -98.88 - 83.90 - 34.476 - 57.166}
STEMS = ["scale_factor_ku", "alt", "agc_ku", "sig0_cal_ku", "time", "lat", "lon", "surf_type", "oper_instr"]
HEADINGS = ["product", "mode", "n_compared", *(f"residual_{kind}_db" for kind in ("mean", "median", "min", "max"))]


def summarise(path: Path) -> list[list[object]]:
    rows = []
    with xr.open_dataset(path, decode_timedelta=False) as dataset:
        for mode, tag, velocity in (("sar", "sar_ku", ["x_vel", "y_vel", "z_vel"]), ("plrm", "plrm", [])):
            data = {stem: dataset[f"{stem}_l1b_echo_{tag}"].to_numpy() for stem in STEMS + velocity}
            height = data["alt"]
            footprint = height * (299792458 / 320e6) / (1 + height / 6371e3)
            cell = np.pi * footprint
            if velocity:
                speed = np.linalg.norm([data[stem] for stem in velocity], axis=0)
                cell = np.sqrt(footprint) * WAVELENGTH_M * height * (80e6 / 4488) / (64 * speed)
            spreading_db = 10 * np.log10((4 * np.pi) ** 3 * height**4 / WAVELENGTH_M**2 / cell)
            error = data["scale_factor_ku"] - spreading_db - data["agc_ku"] - data["sig0_cal_ku"] - CONSTANT_DB[mode]
            error = error[np.isfinite(error)]
            rows.append([path.parent.stem, mode, error.size, error.mean(), np.median(error), error.min(), error.max()])
    return rows


if __name__ == "__main__":
    writer = csv.writer(sys.stdout)
    writer.writerow(HEADINGS)
    with ProcessPoolExecutor(int(sys.argv[2])) as pool:
        for product_rows in pool.map(summarise, sorted(Path(sys.argv[1]).glob("*.SEN3/measurement.nc"))):
            writer.writerows(product_rows)
