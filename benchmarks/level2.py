"""A cycle of Level-2 products beside a plain xarray script. It fails if the two give different offsets."""

import argparse
import os
import shutil
import sys
import tempfile
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

from benchmarks import inputs
from benchmarks.measuring import measure
from sral_batch import load_tables
from sral_batch.simulate.level2 import Kind, write_level2

SECONDS = 1750
"""What real marine half orbits have: about 35,000 records at 20 Hz."""
KINDS: tuple[Kind, ...] = ("standard", "enhanced")
REAL_VARIABLES = {"standard": 303, "enhanced": 412}
"""As in a real standard file of 005.02, and a real enhanced one of 006.02."""
FURTHER_SIGMA0 = {"sea_ice_sheet_20_ku": True} | dict.fromkeys(
    ("ice_sheet_20_ku", "ice_20_ku", "ice_20_plrm_ku", "leading_edge_ice_20_ku", "leading_edge_ice_20_plrm_ku"), False
)
"""Those of a real marine file that the simulator leaves out, and whether they hold values there."""


def half_orbit(folder: Path, kind: Kind) -> Path:
    """A simulated product, with as many variables as a real one and about as many attributes on each."""
    path = write_level2(inputs.specification(0, 1, "S3A"), folder / f"one-{kind}", [kind], SECONDS)
    with netCDF4.Dataset(path, "r+") as dataset:
        like = dataset["sig0_ocog_20_ku"]
        attributes = {key: like.getncattr(key) for key in like.ncattrs() if key != "_FillValue"}
        added = {f"sig0_{key}": valued for key, valued in FURTHER_SIGMA0.items()}
        lacking = REAL_VARIABLES[kind] - len(dataset.variables) - len(added)
        added |= {f"other_{number}": True for number in range(lacking)}
        for at, (name, valued) in enumerate(added.items()):
            axis = "time_20_c" if "plrm" in name else "time_20_ku" if "sig0" in name or at % 3 == 0 else "time_01"
            length = len(dataset.dimensions[axis])
            variable = dataset.createVariable(name, "i2", (axis,), zlib=True, fill_value=32767, chunksizes=(length,))
            variable.setncatts(attributes | {"long_name": name})
            variable[:] = np.ma.masked_array(inputs.RANDOM.normal(11, 0.5, length), mask=not valued)
    return path


def linked_archive(file: Path, folder: Path, count: int, kind: str) -> Path:
    for index in range(count):
        home = folder / f"{inputs.specification(index, 1, 'S3A').name.replace('SR_1_SRA', 'SR_2_WAT')}.SEN3"
        home.mkdir(parents=True)
        os.link(file, home / f"{kind}_measurement.nc")
    return folder


def race(archive: Path, cores: int) -> None:
    table, out = archive.with_suffix(".csv"), f"{archive}-results"
    script = Path(__file__).with_name("plain_level2.py")
    plain = measure("plain xarray", sys.executable, script, archive, cores, output=table)
    command = (sys.executable, "-m", "sral_batch", "run", archive, "--level", "L2", "--out", out, "--cores", cores)
    ours = measure("sral-batch", *command)
    expected, found = (
        each.set_index(["product", "variable"]).sort_index()
        for each in (pd.read_csv(table), load_tables(out, "level2_offsets")["level2_offsets"])
    )
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False, rtol=0, atol=1e-9)
    print(
        f"  {plain.wall_s / ours.wall_s:.1f} times as fast ({plain.cpu_s / ours.cpu_s:.1f} by CPU time), same offsets"
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.level2", description=__doc__)
    parser.add_argument("--products", type=int, default=770, help="how many half orbits")
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--standard", type=Path, help="a real marine S3A file of 005, in place of the simulated one")
    parser.add_argument("--only", choices=KINDS)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for kind in [options.only] if options.only else KINDS:
            real = options.standard if kind == "standard" else None
            file = Path(shutil.copy(real, scratch)) if real else half_orbit(Path(scratch), kind)
            print(f"{options.products} {kind} files, links to one {'real' if real else 'simulated'} file", flush=True)
            race(linked_archive(file, Path(scratch, kind), options.products, kind), options.cores)


if __name__ == "__main__":
    main()
