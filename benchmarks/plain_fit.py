"""The baseline for `fit`: the mean sum of the Ku constants, from the extracts. `plain_fit.py EXTRACTS PROCESSES`

It takes the products for one calibration on one side, and leaves out no record.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq

WAVELENGTH_M = 299792458 / 13.575e9
MODES = ("sar", "plrm")
COLUMNS = ["altitude_100um", "speed_100um_s", "scale_factor_db", "agc_db", "sig0_cal_db"]


def totals(path: Path) -> np.ndarray:
    """For each mode of a pack, the number of its records and the total of their sums."""
    found, pack = np.zeros((len(MODES), 2)), pq.ParquetFile(path)
    for group in range(pack.num_row_groups):
        table = pack.read_row_group(group, ["mode", *COLUMNS], use_threads=False)
        for at, mode in enumerate(MODES):
            rows = table.filter(pc.equal(table["mode"], mode))
            height, speed, scale, agc, sig0_cal = (rows[name].to_numpy() for name in COLUMNS)
            height, speed = height / 1e4, speed / 1e4
            footprint = height * (299792458 / 320e6) / (1 + height / 6371e3)
            cell = np.pi * footprint
            if mode == "sar":
                cell = np.sqrt(footprint) * WAVELENGTH_M * height * (80e6 / 4488) / (64 * speed)
            sums_db = scale - agc - sig0_cal - 10 * np.log10(height**4 / cell)
            found[at] += np.isfinite(sums_db).sum(), np.nansum(sums_db)
    return found


if __name__ == "__main__":
    with ProcessPoolExecutor(int(sys.argv[2])) as pool:
        pooled = sum(pool.map(totals, Path(sys.argv[1]).glob("*.parquet")))
    print("mode,n_records,sum_db")
    for mode, (count, total_db) in zip(MODES, pooled, strict=True):
        print(f"{mode},{count:.0f},{total_db / count}")
