"""The baseline for a reprocessing: xarray in a process pool. `plain_compare.py ARCHIVE PROCESSES > pairs.csv`

It pairs operational and reprocessed products by their start, matches their records by time, and gives the mean
difference of the scale factor, the AGC and sig0_cal. It audits neither product, and reads no waveform.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
import xarray as xr

TERMS = {"scale_factor": "delta_mean_db", "agc": "delta_agc_db", "sig0_cal": "delta_sig0_cal_db"}


def compare(reference: Path, candidate: Path) -> list[dict[str, object]]:
    rows = []
    with (
        xr.open_dataset(reference / "measurement.nc", decode_timedelta=False) as old,
        xr.open_dataset(candidate / "measurement.nc", decode_timedelta=False) as new,
    ):
        for mode, tag in (("sar", "sar_ku"), ("plrm", "plrm")):
            names = {f"{stem}_ku_l1b_echo_{tag}": column for stem, column in TERMS.items()}
            delta = (new[list(names)].reset_coords(drop=True) - old[list(names)].reset_coords(drop=True)).rename(names)
            row = {"reference": reference.stem, "candidate": candidate.stem, "mode": mode}
            means = {column: float(delta[column].mean()) for column in TERMS.values()}
            rows.append(row | {"n_matched": int(delta["delta_mean_db"].count())} | means)
    return rows


if __name__ == "__main__":
    operational, reprocessed = (
        {path.name[16:31]: path for path in Path(sys.argv[1]).glob(f"*_{platform}_NT_*.SEN3")} for platform in "OR"
    )
    with ProcessPoolExecutor(int(sys.argv[2])) as pool:
        found = pool.map(compare, operational.values(), [reprocessed[start] for start in operational])
        pd.DataFrame(row for rows in found for row in rows).to_csv(sys.stdout, index=False)
