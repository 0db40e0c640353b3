"""The baseline for `correct`: copy, add the offset and take the MD5. `plain_correct.py ARCHIVE DEST DB PROCESSES`"""

import hashlib
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import netCDF4


def correct(destination: Path, offset_db: float, product: Path) -> str:
    path = shutil.copytree(product, destination / product.name) / "measurement.nc"
    with netCDF4.Dataset(path, "r+") as dataset:
        for tag in ("sar_ku", "plrm"):
            dataset[f"scale_factor_ku_l1b_echo_{tag}"][:] += offset_db
    with path.open("rb") as file:
        return f"{hashlib.file_digest(file, 'md5').hexdigest()}  {path}"


if __name__ == "__main__":
    task = partial(correct, Path(sys.argv[2]), float(sys.argv[3]))
    with ProcessPoolExecutor(int(sys.argv[4])) as pool:
        print(*pool.map(task, sorted(Path(sys.argv[1]).glob("*.SEN3"))), sep="\n")
