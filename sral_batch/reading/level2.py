"""Read a Level-2 file: its three time axes, its Ku-band sigma0, and in the enhanced file the inputs to the budget."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from sral_batch.archive.containers import Measurement, Place
from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Limits
from sral_batch.errors import Reason, UnreadableProduct
from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import KU_MODES, Mode, channel_of
from sral_batch.physics.ground_track import Ends
from sral_batch.reading.cf import EPOCH
from sral_batch.reading.level1 import BAND_STEMS
from sral_batch.reading.measurement import ProductFile, open_netcdf
from sral_batch.reading.naming import header_time
from sral_batch.reading.netcdf import NetcdfFile, axis_length, require_shape
from sral_batch.reading.sigma0_variables import sigma0_variable

MOST_VARIABLES = 64
"""The most sigma0 variables that a file may have. Real files have up to 12, and each may be max_records long."""


def level2_variable(stem: str, mode: Mode, rate: str = "20") -> str:
    """Name a channel's variable at 20 Hz or at 01 Hz, as agc_20_plrm_ku."""
    return f"{stem}_{rate}_{channel_of(mode).level2_suffix}"


class Level2File(ProductFile):
    """An open Level-2 measurement file. Raises UnreadableProduct if it has neither sigma0 nor a scale factor."""

    def __init__(self, name: ProductName, measurement: Measurement, file: NetcdfFile, limits: Limits) -> None:
        super().__init__(name, measurement, file, limits)
        self.sigma0 = [variable for each in sorted(file.names()) if (variable := sigma0_variable(each))]
        self.modes = [mode for mode in KU_MODES if level2_variable("scale_factor", mode) in file]
        """The Ku modes that have a scale factor."""
        if not self.sigma0 and not self.modes:
            raise UnreadableProduct(self._wrong_type_message(), reason=Reason.WRONG_TYPE)
        if len(self.sigma0) > MOST_VARIABLES:
            raise UnreadableProduct(
                f"it has {len(self.sigma0)} sigma0 variables, past the limit of {MOST_VARIABLES}",
                reason=Reason.TOO_LARGE,
            )

    def band_variables(self, mode: Mode) -> list[str]:
        """Name the variables that hold a mode's BAND_STEMS."""
        return [level2_variable(stem, mode) for stem in BAND_STEMS]

    def waveform_variable(self, mode: Mode) -> str:
        """Name the variable that holds a mode's waveforms."""
        return level2_variable("waveform", mode)

    def has(self, stem: str, axis: str) -> bool:
        """Whether the file has the variable with this stem along an axis, as lat_20_ku."""
        return f"{stem}_{axis}" in self.file

    def length(self, axis: str) -> int:
        """Count the records along an axis."""
        if axis not in self._lengths:
            self._lengths[axis] = axis_length(self.file, self._variables_along(axis), self._limits)
        return self._lengths[axis]

    def values(self, name: str, axis: str) -> Floats:
        """Read the physical values of a variable, which must have one for each record along the axis."""
        self._require(name, axis)
        return self.file.values(name) if self.length(axis) else np.empty(0)

    def context(self, stem: str, axis: str) -> Floats:
        """Read a time, position or flag along an axis. One that was cut out of the file is NaN."""
        if not self.has(stem, axis) or not self.length(axis):
            return np.full(self.length(axis), np.nan)
        self._require(name := f"{stem}_{axis}", axis)
        return self.times(name) if stem == "time" else self.file.values(name)

    def measured_s(self) -> tuple[float, float] | None:
        """The header's first_meas_time and last_meas_time, in seconds since 2000. None unless it gives both."""
        first, last = (header_time(self.file, key) for key in ("first_meas_time", "last_meas_time"))
        return ((first - EPOCH).total_seconds(), (last - EPOCH).total_seconds()) if first and last else None

    def measured_ends(self) -> Ends | None:
        """The header's first and last position. None unless it gives both."""
        keys = ("first_meas_lat", "first_meas_lon", "last_meas_lat", "last_meas_lon")
        texts = self.file.attributes(keys)
        try:
            first_lat, first_lon, last_lat, last_lon = ends = [float(texts[key]) for key in keys]
        except (KeyError, ValueError):
            return None
        return (first_lat, first_lon, last_lat, last_lon) if (np.abs(ends) <= (90, 360, 90, 360)).all() else None

    def _require(self, name: str, axis: str) -> None:
        require_shape(self.file, name, (self.length(axis),))

    def _variables_along(self, axis: str) -> list[str]:
        """Name the variables that an extract reads along an axis."""
        names = [f"{stem}_{axis}" for stem in ("time", "lat", "lon", "surf_type", "instr_op_mode")]
        names += [variable.name for variable in self.sigma0 if variable.axis == axis]
        for mode in (mode for mode in self.modes if channel_of(mode).level2_axis == axis):
            names += [
                f"alt_{axis}",
                f"oper_instr_{axis}",
                *self.band_variables(mode),
            ]
        return names

    def _wrong_type_message(self) -> str:
        if (stated := self.header.name) and stated.level != "L2":
            return f"the name says Level 2, but the file is of type {stated.product_type}"
        return self._with_title("it is no Level-2 measurement file: it has no Ku-band sigma0 and no scale factor")


@contextmanager
def open_level2(
    name: ProductName,
    source: Source,
    limits: Limits,
    with_manifest: bool = False,
    tried: list[str] | None = None,
    place: Place | None = None,
) -> Iterator[Level2File]:
    """Open a copy of a Level-2 product. In a zip or tar that is the best of its files that has not been `tried`."""
    with open_netcdf(source, name.product, limits, with_manifest=with_manifest, tried=tried, place=place) as opened:
        yield Level2File(name, *opened, limits)
