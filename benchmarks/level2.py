"""Simulated Level-2 products of the real size and layout, and archives of links to them."""

import os
from pathlib import Path

import netCDF4
import numpy as np

from benchmarks import inputs
from sral_batch.simulate.level2 import Kind, write_level2

SECONDS = 1750
"""What real marine half orbits have: about 35,000 records at 20 Hz."""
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
