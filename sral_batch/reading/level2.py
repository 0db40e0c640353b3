"""The layout of a Level-2 file: three time axes, its Ku-band sigma0, and in the enhanced file the budget."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from sral_batch.archive.containers import Measurement
from sral_batch.archive.names import ProductName, uncompressed
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Limits
from sral_batch.errors import Reason, UnreadableProduct
from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import MODES, Mode, channel_of
from sral_batch.reading.header import read_header
from sral_batch.reading.measurement import open_netcdf, verify_md5
from sral_batch.reading.netcdf import NetcdfFile, axis_length, require_shape
from sral_batch.reading.sigma0_variables import sigma0_variable

LEVEL2_BUDGET_STEMS = ("scale_factor", "agc", "sig0_cal")
MOST_VARIABLES = 64
"""Real files have 12 at most. Each may be as long as max_records."""


def level2_variable(stem: str, mode: Mode, rate: str = "20") -> str:
    """The name of a channel's variable at 20 Hz or at 01 Hz, as agc_20_plrm_ku."""
    return f"{stem}_{rate}_{channel_of(mode).level2_suffix}"


class Level2File:
    def __init__(self, measurement: Measurement, file: NetcdfFile, limits: Limits) -> None:
        self.measurement = measurement
        self.file = file
        self.header = read_header(file)
        self._limits = limits
        self._lengths: dict[str, int] = {}
        self.sigma0 = [variable for name in sorted(file.names()) if (variable := sigma0_variable(name))]
        self.modes = [mode for mode in MODES if level2_variable("scale_factor", mode) in file]
        """Those with a scale factor."""
        if not self.sigma0 and not self.modes:
            raise UnreadableProduct(self._what_it_is(), reason=Reason.WRONG_TYPE)
        if len(self.sigma0) > MOST_VARIABLES:
            raise UnreadableProduct(
                f"it has {len(self.sigma0)} sigma0 variables, past the limit of {MOST_VARIABLES}",
                reason=Reason.TOO_LARGE,
            )

    def has(self, stem: str, axis: str) -> bool:
        return f"{stem}_{axis}" in self.file

    def length(self, axis: str) -> int:
        if axis not in self._lengths:
            self._lengths[axis] = self._measure(axis)
        return self._lengths[axis]

    def values(self, name: str, axis: str) -> Floats:
        self._require(name, axis)
        return self.file.values(name) if self.length(axis) else np.empty(0)

    def context(self, stem: str, axis: str) -> Floats:
        """A time, position or flag. One that was cut out of the file is NaN."""
        if not self.has(stem, axis) or not self.length(axis):
            return np.full(self.length(axis), np.nan)
        self._require(name := f"{stem}_{axis}", axis)
        return self.file.times(name) if stem == "time" else self.file.values(name)

    def verify_md5(self) -> bool:
        """Hold the file to its manifest. False if there is no MD5 to hold it to."""
        return verify_md5(self.measurement, uncompressed(self.measurement.file))

    def _require(self, name: str, axis: str) -> None:
        require_shape(self.file, name, (self.length(axis),))

    def _measure(self, axis: str) -> int:
        names = [f"{stem}_{axis}" for stem in ("time", "lat", "lon", "surf_type", "instr_op_mode")]
        names += [variable.name for variable in self.sigma0 if variable.axis == axis]
        for mode in (mode for mode in self.modes if channel_of(mode).level2_axis == axis):
            names += [
                f"alt_{axis}",
                f"oper_instr_{axis}",
                *(level2_variable(stem, mode) for stem in LEVEL2_BUDGET_STEMS),
            ]
        return axis_length(self.file, names, self._limits)

    def _what_it_is(self) -> str:
        if (stated := self.header.name) and stated.level != "L2":
            return f"the name says Level 2, but the file is of type {stated.product_type}"
        title = f" (its title is {self.header.title!r})" if self.header.title else ""
        return f"it is no Level-2 measurement file: it has no Ku-band sigma0 and no scale factor{title}"


@contextmanager
def open_level2(name: ProductName, source: Source, limits: Limits, with_manifest: bool = False) -> Iterator[Level2File]:
    """The enhanced file if the copy has it, else the standard one, else the reduced one."""
    with open_netcdf(source, name.product, limits, with_manifest=with_manifest) as (measurement, file):
        yield Level2File(measurement, file, limits)
