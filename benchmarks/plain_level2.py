"""The Level-2 baseline: what one would write without sral-batch. `plain_level2.py ARCHIVE PROCESSES > offsets.csv`

It reads unpacked marine S3A products with xarray in a process pool. For each Ku-band sigma0 it loads the values
with their time, position and mode, and works out the offset. The calibration comes from the scale factor if the file
has one, and else from the baseline. It shares no code with sral_batch, so it also checks the numbers.
"""

import csv
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import xarray as xr

WAVELENGTH_M = 299792458 / 13.575e9
# BC004: L_ext - G0 squared - ATT_CAL1, then the reference power and the azimuth gain of each mode.
CONSTANT_DB = {"sar": -98.66 - 83.80 - 33.242 - 38.739 - 10 * np.log10(64), "plrm": -98.66 - 83.80 - 33.242 - 58.471}
TO_BC006_2_DB = 0.46
BIASES = {"sar": "system_bias_sig0_sar_added", "plrm": "system_bias_sig0_lrm_plrm_ku_added"}
SIGMA0 = re.compile(r"sig0_(?!cal|.*(qual|rms|numval)).*_ku")


def speed(dataset: xr.Dataset) -> np.ndarray:
    lat, lon = (np.radians(dataset[f"{stem}_20_ku"].to_numpy()) for stem in ("lat", "lon"))
    height, time = dataset["alt_20_ku"].to_numpy(), dataset["time_20_ku"].to_numpy()
    normal = 6378137 / np.sqrt(1 - 0.00669438 * np.sin(lat) ** 2)
    across = (normal + height) * np.cos(lat)
    place = np.array([across * np.cos(lon), across * np.sin(lon), (normal * (1 - 0.00669438) + height) * np.sin(lat)])
    step_s = np.diff(time) / np.timedelta64(1, "s")
    return np.append(np.where(step_s < 0.1, np.linalg.norm(np.diff(place), axis=0) / step_s, np.nan), np.nan)


def residual_db(dataset: xr.Dataset, mode: str) -> float:
    tag, axis = ("20_ku", "20_ku") if mode == "sar" else ("20_plrm_ku", "20_c")
    scale, agc, sig0_cal = (dataset[f"{stem}_{tag}"].to_numpy() for stem in ("scale_factor", "agc", "sig0_cal"))
    height = dataset[f"alt_{axis}"].to_numpy()
    footprint = height * (299792458 / 320e6) / (1 + height / 6371e3)
    cell = np.pi * footprint
    if mode == "sar":
        cell = np.sqrt(footprint) * WAVELENGTH_M * height * (80e6 / 4488) / (64 * speed(dataset))
    spreading_db = 10 * np.log10((4 * np.pi) ** 3 * height**4 / WAVELENGTH_M**2 / cell)
    error = scale - spreading_db - agc - sig0_cal - CONSTANT_DB[mode]
    return float(np.nanmedian(error[dataset[f"oper_instr_{axis}"].to_numpy() == 0]))


def summarise(path: Path) -> list[list[object]]:
    rows = []
    with xr.open_dataset(path, decode_timedelta=False) as dataset:
        is_old = dict.fromkeys(BIASES, dataset.attrs["processing_baseline"] < "SM__WAT.006.02")
        if "scale_factor_20_ku" in dataset:
            is_old = {mode: abs(residual_db(dataset, mode)) < 0.016 for mode in BIASES}
        for name in filter(SIGMA0.fullmatch, map(str, dataset.variables)):
            mode, variable = "plrm" if "plrm" in name else "sar", dataset[name]
            axis = str(variable.dims[0]).removeprefix("time_")
            along = {
                stem: dataset[f"{stem}_{axis}"].to_numpy() for stem in ("lat", "lon", "surf_type", "instr_op_mode")
            }
            valid = np.isfinite(variable.to_numpy())
            bias_db = dataset.attrs[BIASES[mode]] if "system bias" in variable.attrs["comment"] else 0
            offset_db = TO_BC006_2_DB * is_old[mode] - bias_db if (along["instr_op_mode"][valid] == 1).all() else None
            rows.append([path.parent.stem, name, valid.sum(), offset_db])
    return rows


if __name__ == "__main__":
    writer = csv.writer(sys.stdout)
    writer.writerow(["product", "variable", "n_valid", "offset_db"])
    with ProcessPoolExecutor(int(sys.argv[2])) as pool:
        for product_rows in pool.map(summarise, sorted(Path(sys.argv[1]).glob("*.SEN3/*_measurement.nc"))):
            writer.writerows(product_rows)
