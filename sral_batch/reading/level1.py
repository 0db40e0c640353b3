"""Read the fields of a Level-1 product by mode, and open a product again after its audit."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sral_batch.archive.containers import Measurement, Place
from sral_batch.archive.names import MEASUREMENT_FILES, ProductName, is_measurement, known_name
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Limits
from sral_batch.errors import Failure, Reason, SralBatchError, UnreadableProduct
from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import KU_CHANNELS, SAR, Mode, channel_of
from sral_batch.reading.measurement import ProductFile, open_netcdf
from sral_batch.reading.netcdf import NetcdfFile, as_unreadable, axis_length, require_shape
from sral_batch.tables.rows.products import ProductRow

LEVEL_TAGS = {"L1B": "l1b", "L1A": "l1a", "L1B-S": "l1bs"}
BUDGET_STEMS = ("scale_factor_ku", "alt", "agc_ku", "sig0_cal_ku")
BAND_STEMS = ("scale_factor", "agc", "sig0_cal")
"""The inputs that each band has for itself. At Level 1 the band's name follows, and at Level 2 the rate."""
VELOCITY_STEMS = ("x_vel", "y_vel", "z_vel")
# The equation does without these, so a product that was cut down to it is still audited.
CONTEXT_STEMS = ("time", "lat", "lon", "surf_type", "oper_instr")

CHANGED = Failure(Reason.CHANGED, "it has changed since its audit: run the audit again")


def variable_name(stem: str, level: str, mode: Mode) -> str:
    """Name a Level-1 variable from its stem, as agc_ku_l1b_echo_sar_ku from agc_ku."""
    return f"{stem}_{LEVEL_TAGS[level]}_echo_{channel_of(mode).axis(level)}"


def modes_of(level: str) -> tuple[Mode, ...]:
    """List the Ku modes that a product of this level holds."""
    return tuple(channel.mode for channel in KU_CHANNELS if level in channel.level1_axes)


class Level1File(ProductFile):
    """An open Level-1 measurement file. Raises UnreadableProduct if it is not of the level that its name says."""

    def __init__(self, name: ProductName, measurement: Measurement, file: NetcdfFile, limits: Limits) -> None:
        super().__init__(name, measurement, file, limits)
        self.satellite = self.header.satellite or name.satellite
        """The satellite whose constants apply: the header's, where name and header disagree."""
        if name.level is None:
            raise UnreadableProduct(
                f"it is of type {name.product_type}, not a Level-1 SRAL product", reason=Reason.WRONG_TYPE
            )
        self.level = name.level
        self.modes = modes_of(self.level)
        self.n_lrm = math.prod(file.shape_if_present(f"{BUDGET_STEMS[0]}_{LEVEL_TAGS[self.level]}_echo_lrm") or (0,))
        """The number of records in LRM. They have an axis of their own, and no constants to be audited by."""
        if not self.n_lrm and not any(map(self.has_mode, self.modes)):
            raise UnreadableProduct(self._wrong_type_message(), reason=Reason.WRONG_TYPE)

    def variable(self, stem: str, mode: Mode) -> str:
        """Name a mode's variable in this file, from its stem."""
        return variable_name(stem, self.level, mode)

    def band_variables(self, mode: Mode) -> list[str]:
        """Name the variables that hold a mode's BAND_STEMS."""
        return [self.variable(f"{stem}_{channel_of(mode).band}", mode) for stem in BAND_STEMS]

    def waveform_variable(self, mode: Mode) -> str:
        """Name the variable that holds a mode's waveforms."""
        return self.variable(f"i2q2_meas_{channel_of(mode).band}", mode)

    def has(self, stem: str, mode: Mode) -> bool:
        """Whether the file has a mode's variable with this stem."""
        return self.variable(stem, mode) in self.file

    def has_mode(self, mode: Mode) -> bool:
        """Whether the file has any of a mode's inputs to the radar budget."""
        return any(self.has(stem, mode) for stem in BUDGET_STEMS)

    def length(self, mode: Mode) -> int:
        """Count a mode's records: 0 if the file lacks the mode."""
        if mode not in self._lengths:
            names = [self.variable(stem, mode) for stem in (*BUDGET_STEMS, *VELOCITY_STEMS, *CONTEXT_STEMS)]
            self._lengths[mode] = axis_length(self.file, names, self._limits) if self.has_mode(mode) else 0
        return self._lengths[mode]

    def field(self, stem: str, mode: Mode, records: NDArray[np.intp] | None = None) -> Floats:
        """Read a variable's physical values, for all records or at sorted positions. An absent context field is NaN."""
        name = self.variable(stem, mode)
        count = self.length(mode) if records is None else len(records)
        if count == 0 or (stem in CONTEXT_STEMS and name not in self.file):
            return np.full(count, np.nan)
        with as_unreadable(self.measurement.content):
            self.require(stem, mode)
        return self.times(name, records) if stem == "time" else self.file.values(name, records)

    def stored(
        self, stem: str, mode: Mode, records: NDArray[np.intp] | None = None, across: tuple[int, ...] = ()
    ) -> NDArray[Any]:
        """Read a variable's numbers as they are stored. `across` is the shape of one record."""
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
                with suppress(UnreadableProduct), as_unreadable():  # `field` will say what is wrong with it.
                    self.require(stem, mode)

    def side(self, mode: Mode, records: NDArray[np.intp] | None = None) -> Floats:
        """Read each record's side: 0 for A, 1 for B. L1B-S has no such flag, and gets the nominal side A."""
        side = self.field("oper_instr", mode, records)
        return side if self.has("oper_instr", mode) else np.zeros_like(side)

    def _wrong_type_message(self) -> str:
        stated = self.header.name
        if stated and stated.level != self.level:
            level, code = stated.product_type[3], stated.product_type.rstrip("_")
            kind = stated.level if stated.level in LEVEL_TAGS else f"Level-{level} ({code})"
            return f"the name says {self.level}, but the file is a {kind} product"
        lacking = self.variable(BUDGET_STEMS[0], SAR.mode)
        return self._with_title(f"it is no {self.level} measurement file: {lacking} is missing")

    def _name_in_manifest(self) -> str:
        return self.measurement.file if is_measurement(self.measurement.file) else MEASUREMENT_FILES[self.level]


@contextmanager
def open_level1(
    name: ProductName,
    source: Source,
    limits: Limits,
    *,
    fast: bool = True,
    with_manifest: bool = False,
    place: Place | None = None,
) -> Iterator[Level1File]:
    """Open a copy of a Level-1 product. With `fast` false, only the general reader is used."""
    with open_netcdf(source, name.product, limits, fast=fast, with_manifest=with_manifest, place=place) as opened:
        yield Level1File(name, *opened, limits)


class NotOnDisk(SralBatchError):
    """A remote product has to be fetched before it can be opened."""


class AuditedProduct(NamedTuple):
    """A product as the products table describes it, for the stages that open it again."""

    name: ProductName
    source: Source
    rows: dict[str, ProductRow]
    """Its rows of the products table, by mode. Empty if it is unreadable."""
    fetched: Source | None = None
    """The downloaded copy of a remote product, while there is one."""

    @property
    def on_disk(self) -> Source:
        """The copy to open. Raises NotOnDisk for a remote product that has not been fetched."""
        if self.source.service and self.fetched is None:
            raise NotOnDisk(f"{self.source.path} has not been fetched")
        return self.fetched or self.source

    @contextmanager
    def open(self, limits: Limits, with_manifest: bool = False) -> Iterator[Level1File]:
        """Open the product. Raises UnreadableProduct if its file has changed since the audit."""
        if self.source.has_changed():
            raise UnreadableProduct.of(CHANGED)
        with open_level1(self.name, self.on_disk, limits, with_manifest=with_manifest) as product:
            yield product


def audited_products(rows: Iterable[ProductRow]) -> dict[str, AuditedProduct]:
    """Group rows of the products table by product."""
    products: dict[str, AuditedProduct] = {}
    for row in rows:
        if row["product"] not in products:
            products[row["product"]] = AuditedProduct(known_name(row["product"]), Source.from_row(row), {})
        if row["mode"] is not None:
            products[row["product"]].rows[row["mode"]] = row
    return products
