"""The shapes that the layouts of both levels hold their variables to."""

from collections.abc import Sequence

from sral_batch.config.limits import Limits
from sral_batch.errors import UnreadableProduct
from sral_batch.reading.netcdf import NetcdfFile


def axis_length(file: NetcdfFile, names: Sequence[str], limits: Limits) -> int:
    """The number of records along the axis that these variables share. At least one of them is in the file."""
    if len({file.shape_if_present(name) for name in names} - {None}) > 1:
        # Along an unlimited dimension HDF5 knows only what was written; netCDF pads it with fill.
        file.use_general_reader()
    name, shape = next((name, shape) for name in names if (shape := file.shape_if_present(name)) is not None)
    if len(shape) != 1:
        raise UnreadableProduct(f"the variable {name} has {len(shape)} dimensions, not 1")
    limits.check_records(name, shape[0])
    return shape[0]


def require_shape(file: NetcdfFile, name: str, expected: tuple[int, ...]) -> None:
    if (shape := file.shape_if_present(name)) is None:
        raise UnreadableProduct(f"the variable {name} is missing")
    if shape != expected:
        raise UnreadableProduct(f"the variable {name} has shape {shape}, not {expected}")
