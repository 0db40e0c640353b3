"""An open Level-1 product: its header, and its Ku-band fields by mode."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sral_batch.archive import manifest
from sral_batch.archive.containers import MEASUREMENT_FILES, Measurement, is_measurement, open_measurement
from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import Source
from sral_batch.archive.suffixes import UNRANKED, level2_rank
from sral_batch.config.limits import Limits
from sral_batch.errors import UnreadableProduct
from sral_batch.physics.budget import MODES, Floats, Mode
from sral_batch.reading.header import read_header
from sral_batch.reading.identify import member_holds
from sral_batch.reading.netcdf import NetcdfFile, failures_named
from sral_batch.reading.shapes import axis_length, require_shape

LEVEL_TAGS = {"L1B": "l1b", "L1A": "l1a", "L1B-S": "l1bs"}
MODE_TAGS = {"sar": "sar_ku", "plrm": "plrm"}
BUDGET_STEMS = ("scale_factor_ku", "alt", "agc_ku", "sig0_cal_ku")
VELOCITY_STEMS = ("x_vel", "y_vel", "z_vel")
# The equation does without these, so a product that was cut down to it is still audited.
CONTEXT_STEMS = ("time", "lat", "lon", "surf_type", "oper_instr")


def variable_name(stem: str, level: str, mode: Mode) -> str:
    return f"{stem}_{LEVEL_TAGS[level]}_echo_{MODE_TAGS[mode]}"


def modes_of(level: str) -> tuple[Mode, ...]:
    return ("sar",) if level == "L1A" else MODES


class Product:
    def __init__(self, name: ProductName, measurement: Measurement, file: NetcdfFile, limits: Limits) -> None:
        self.name = name
        self.measurement = measurement
        self.file = file
        self.header = read_header(file)
        self.satellite = self.header.satellite or name.satellite
        """Where name and header disagree, the header rules the physics."""
        self._limits = limits
        self._lengths: dict[Mode, int] = {}
        if name.level is None:
            raise UnreadableProduct(f"it is of type {name.product_type}, not a Level-1 SRAL product")
        self.level = name.level
        self.modes = modes_of(self.level)
        if not any(map(self.has_mode, self.modes)):
            raise UnreadableProduct(self._what_it_is())

    def variable(self, stem: str, mode: Mode) -> str:
        return variable_name(stem, self.level, mode)

    def has(self, stem: str, mode: Mode) -> bool:
        return self.variable(stem, mode) in self.file

    def has_mode(self, mode: Mode) -> bool:
        return any(self.has(stem, mode) for stem in BUDGET_STEMS)

    def length(self, mode: Mode) -> int:
        if mode not in self._lengths:
            self._lengths[mode] = self._measure(mode) if self.has_mode(mode) else 0
        return self._lengths[mode]

    def field(self, stem: str, mode: Mode, records: NDArray[np.intp] | None = None) -> Floats:
        """Physical values of all records, or of those at sorted positions. An absent context field is NaN."""
        name = self.variable(stem, mode)
        count = self.length(mode) if records is None else len(records)
        if count == 0 or (stem in CONTEXT_STEMS and name not in self.file):
            return np.full(count, np.nan)
        with failures_named(self.measurement.content):
            self.require(stem, mode)
        return self.file.times(name, records) if stem == "time" else self.file.values(name, records)

    def stored(
        self, stem: str, mode: Mode, records: NDArray[np.intp] | None = None, across: tuple[int, ...] = ()
    ) -> NDArray[Any]:
        self.require(stem, mode, across)
        return self.file.read(self.variable(stem, mode), records)

    def require(self, stem: str, mode: Mode, across: tuple[int, ...] = ()) -> None:
        """Check that a variable is there, with one value, or one array of shape `across`, per record."""
        name = self.variable(stem, mode)
        require_shape(self.file, name, (self.length(mode), *across))
        self.file.variable(name)

    def prepare(self) -> None:
        """Look up all that an extract needs. HDF5's metadata comes twice as fast in one go as between the arrays."""
        for mode in filter(self.length, self.modes):
            for stem in (*BUDGET_STEMS, *CONTEXT_STEMS, *(VELOCITY_STEMS if mode == "sar" else ())):
                with suppress(UnreadableProduct), failures_named():  # `field` will say what is wrong with it.
                    self.require(stem, mode)

    def side(self, mode: Mode, records: NDArray[np.intp] | None = None) -> Floats:
        """L1B-S has no flag for the side, and side A is the nominal one."""
        side = self.field("oper_instr", mode, records)
        return side if self.has("oper_instr", mode) else np.zeros_like(side)

    def _measure(self, mode: Mode) -> int:
        names = [self.variable(stem, mode) for stem in (*BUDGET_STEMS, *VELOCITY_STEMS, *CONTEXT_STEMS)]
        return axis_length(self.file, names, self._limits)

    def _what_it_is(self) -> str:
        stated = self.header.name
        if stated and stated.level != self.level:
            level, code = stated.product_type[3], stated.product_type.rstrip("_")
            kind = stated.level if stated.level in LEVEL_TAGS else f"Level-{level} ({code})"
            return f"the name says {self.level}, but the file is a {kind} product"
        title = f" (its title is {self.header.title!r})" if self.header.title else ""
        return f"it is no {self.level} measurement file: {self.variable(BUDGET_STEMS[0], 'sar')} is missing{title}"

    def verify_md5(self) -> bool:
        file = self.measurement.file if is_measurement(self.measurement.file) else MEASUREMENT_FILES[self.level]
        return verify_md5(self.measurement, file)


def verify_md5(measurement: Measurement, file: str) -> bool:
    """Hold a measurement file to what its manifest says of `file`. False if it gives no MD5."""
    stated = manifest.stated_md5(measurement.manifest, file) if measurement.manifest else None
    if stated and (actual := manifest.md5(measurement.content.blocks())) != stated:
        raise UnreadableProduct(f"the MD5 of {file} is {actual}, but the manifest says {stated[:32]}")
    return stated is not None


@contextmanager
def _file_named(file: str) -> Iterator[None]:
    """A Level-2 product holds three files, and the others may be sound."""
    try:
        yield
    except UnreadableProduct as error:
        if level2_rank(file) < UNRANKED and file not in str(error):
            error.args = (f"{file}: {error}",)
        raise


@contextmanager
def open_netcdf(
    source: Source, product: str | None, limits: Limits, *, fast: bool = True, with_manifest: bool = False
) -> Iterator[tuple[Measurement, NetcdfFile]]:
    holds = partial(member_holds, product, limits) if product else None
    with (
        failures_named(),
        open_measurement(source, product, limits, with_manifest, holds) as measurement,
        _file_named(measurement.file),
        failures_named(measurement.content),
        closing(NetcdfFile(measurement.content, fast)) as file,
    ):
        yield measurement, file
        if measurement.content.failure:  # A caller may go on without one variable, but not with a damaged zip.
            raise measurement.content.failure


@contextmanager
def open_product(
    name: ProductName, source: Source, limits: Limits, *, fast: bool = True, with_manifest: bool = False
) -> Iterator[Product]:
    with open_netcdf(source, name.product, limits, fast=fast, with_manifest=with_manifest) as (measurement, file):
        yield Product(name, measurement, file, limits)
