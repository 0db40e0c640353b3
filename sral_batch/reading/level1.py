"""An open Level-1 product: its header, and its Ku-band fields by mode."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sral_batch.archive.containers import Measurement
from sral_batch.archive.names import MEASUREMENT_FILES, ProductName, is_measurement, known_name
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Limits
from sral_batch.errors import Failure, Reason, SralBatchError, UnreadableProduct
from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import CHANNELS, SAR, Mode, channel_of
from sral_batch.reading.header import read_header
from sral_batch.reading.measurement import open_netcdf, verify_md5
from sral_batch.reading.netcdf import NetcdfFile, axis_length, failures_named, require_shape
from sral_batch.tables.rows.products import ProductRow

LEVEL_TAGS = {"L1B": "l1b", "L1A": "l1a", "L1B-S": "l1bs"}
BUDGET_STEMS = ("scale_factor_ku", "alt", "agc_ku", "sig0_cal_ku")
VELOCITY_STEMS = ("x_vel", "y_vel", "z_vel")
# The equation does without these, so a product that was cut down to it is still audited.
CONTEXT_STEMS = ("time", "lat", "lon", "surf_type", "oper_instr")


def variable_name(stem: str, level: str, mode: Mode) -> str:
    return f"{stem}_{LEVEL_TAGS[level]}_echo_{channel_of(mode).level1_suffix}"


def modes_of(level: str) -> tuple[Mode, ...]:
    return tuple(channel.mode for channel in CHANNELS if level in channel.level1_levels)


class Level1File:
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
            raise UnreadableProduct(
                f"it is of type {name.product_type}, not a Level-1 SRAL product", reason=Reason.WRONG_TYPE
            )
        self.level = name.level
        self.modes = modes_of(self.level)
        if not any(map(self.has_mode, self.modes)):
            raise UnreadableProduct(self._what_it_is(), reason=Reason.WRONG_TYPE)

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
            for stem in (*BUDGET_STEMS, *CONTEXT_STEMS, *(VELOCITY_STEMS if channel_of(mode).needs_speed else ())):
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
        return f"it is no {self.level} measurement file: {self.variable(BUDGET_STEMS[0], SAR.mode)} is missing{title}"

    def verify_md5(self) -> bool:
        file = self.measurement.file if is_measurement(self.measurement.file) else MEASUREMENT_FILES[self.level]
        return verify_md5(self.measurement, file)


@contextmanager
def open_level1(
    name: ProductName, source: Source, limits: Limits, *, fast: bool = True, with_manifest: bool = False
) -> Iterator[Level1File]:
    with open_netcdf(source, name.product, limits, fast=fast, with_manifest=with_manifest) as (measurement, file):
        yield Level1File(name, measurement, file, limits)


CHANGED = Failure(Reason.CHANGED, "it has changed since its audit: run the audit again")


class NotOnDisk(SralBatchError):
    """A remote product has to be fetched before this can be done."""


class AuditedProduct(NamedTuple):
    name: ProductName
    source: Source
    rows: dict[str, ProductRow]
    """Its rows of the products table, by mode. Empty if it is unreadable."""
    fetched: Source | None = None

    @property
    def on_disk(self) -> Source:
        if self.source.service and self.fetched is None:
            raise NotOnDisk(f"{self.source.path} has not been fetched")
        return self.fetched or self.source

    @contextmanager
    def open(self, limits: Limits, with_manifest: bool = False) -> Iterator[Level1File]:
        if self.source.has_changed():
            raise UnreadableProduct.of(CHANGED)
        with open_level1(self.name, self.on_disk, limits, with_manifest=with_manifest) as product:
            yield product


def audited_products(rows: Iterable[ProductRow]) -> dict[str, AuditedProduct]:
    products: dict[str, AuditedProduct] = {}
    for row in rows:
        if row["product"] not in products:
            products[row["product"]] = AuditedProduct(known_name(row["product"]), Source.from_row(row), {})
        if row["mode"] is not None:
            products[row["product"]].rows[row["mode"]] = row
    return products
