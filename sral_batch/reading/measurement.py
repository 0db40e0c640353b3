"""Open a product's netCDF measurement file, and identify the products in a file whose name does not say."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from sral_batch.archive import manifest
from sral_batch.archive.containers import Measurement, Place, detect_file_format, open_file, open_measurement
from sral_batch.archive.formats import COMPRESSIONS, Unrecognised
from sral_batch.archive.names import (
    UNKNOWN_LEVEL2,
    UNRANKED,
    ProductName,
    has_product_suffix,
    level2_rank,
    uncompressed,
)
from sral_batch.archive.sources import Source, printable
from sral_batch.archive.spool import Bytes
from sral_batch.archive.unpacking import MAX_NESTING, TOO_DEEP, Container, Member, spooled, unpack
from sral_batch.config.settings import Limits
from sral_batch.errors import Failure, Reason, UnreadableProduct
from sral_batch.physics.arrays import Floats, Indices
from sral_batch.reading.cf import EPOCH_UNIX_S, UndecodableTime
from sral_batch.reading.header import read_header
from sral_batch.reading.naming import name_from_header, type_by_variables
from sral_batch.reading.netcdf import NetcdfFile, as_unreadable

COARSE_TIME_S = 64
"""What float32 leaves of a time in seconds since 2000."""


class ProductFile:
    """An open measurement file and its header: what the readers of Level 1 and Level 2 share."""

    def __init__(self, name: ProductName, measurement: Measurement, file: NetcdfFile, limits: Limits) -> None:
        self.name = name
        self.measurement = measurement
        self.file = file
        self.header = read_header(file)
        self._limits = limits
        self._lengths: dict[str, int] = {}

    def times(self, variable: str, records: Indices | None = None) -> Floats:
        """Read times as seconds since 2000. Raises UndecodableTime if their unit is not known.

        Times that state no unit are taken to be in that of the products, if some then fall in the product's period.
        """
        with as_unreadable(self.measurement.content):
            has_unit = self.file.text(variable, "units")
        if not has_unit and len(known := (values := self.file.values(variable))[np.isfinite(values)]):
            start, stop = np.subtract((self.header.name or self.name).interval_s, EPOCH_UNIX_S)
            if not ((known >= start - COARSE_TIME_S) & (known <= stop + COARSE_TIME_S)).any():
                raise UndecodableTime(
                    f"{variable} has no units, and as seconds since 2000 it does not fall in the product's period"
                )
        return self.file.times(variable, records)

    def verify_md5(self) -> bool:
        """Check the file against the MD5 in its manifest. False if none is stated; UnreadableProduct if it differs."""
        file, manifest_xml = self._name_in_manifest(), self.measurement.manifest
        stated = manifest.stated_md5(manifest_xml, file) if manifest_xml else None
        if stated and (actual := manifest.md5(self.measurement.content.blocks())) != stated:
            raise UnreadableProduct(
                f"the MD5 of {file} is {actual}, but the manifest says {stated[:32]}", reason=Reason.MD5_MISMATCH
            )
        return stated is not None

    def _name_in_manifest(self) -> str:
        return uncompressed(self.measurement.file)

    def _with_title(self, message: str) -> str:
        return f"{message} (its title is {self.header.title!r})" if self.header.title else message


@contextmanager
def open_netcdf(
    source: Source,
    product: str | None,
    limits: Limits,
    *,
    fast: bool = True,
    with_manifest: bool = False,
    tried: list[str] | None = None,
    place: Place | None = None,
) -> Iterator[tuple[Measurement, NetcdfFile]]:
    """Open the netCDF measurement file of `product` in a source.

    Whatever a broken file raises, here or within the block, becomes UnreadableProduct. `open_measurement` explains
    `tried` and `place`.
    """
    holds = partial(_member_holds, product, limits) if product else None
    with (
        as_unreadable(),
        open_measurement(source, product, limits, with_manifest, holds, tried, place) as measurement,
        _naming_level2_file(measurement.file),
        as_unreadable(measurement.content),
        closing(NetcdfFile(measurement.content, fast)) as file,
    ):
        yield measurement, file
        if measurement.content.failure:  # A caller may go on without one variable, but not with a damaged zip.
            raise measurement.content.failure


def other_copies(source: Source, product: str, limits: Limits, tried: list[str]) -> list[Place]:
    """Find where a zip or tar has further copies of a product, without reading the first. Empty if it is broken."""
    holds = partial(_member_holds, product, limits)
    opening = open_measurement(source, product, limits, False, holds, tried)
    with suppress(UnreadableProduct), as_unreadable(), opening as measurement:
        return measurement.surroundings().other_copies
    return []


class Contents(NamedTuple):
    """The products that a file holds."""

    products: list[str]
    """In stored order."""
    problem: Failure | None = None
    """Why the file may hold products that are not listed."""
    level2_only: bool = False
    """Whether the unlisted products can only be of Level 2, so that a run of Level 1 need not report the problem."""


class _Problem(NamedTuple):
    """Why part of a file could not be identified, and whether that part can only be of Level 2."""

    reason: Reason
    message: str
    level2: bool


def contents_of(source: Source, limits: Limits) -> Contents:
    """Identify the products in a file: by the names in a zip or tar, else by the netCDF header.

    Damage is returned as the `problem`, not raised.
    """
    found: list[str | _Problem] = []
    file = os.path.basename(source.file)
    try:
        with open_file(source.file) as content:
            found += _contents(content, file, limits, MAX_NESTING)
    except UnreadableProduct as error:
        found.append(_Problem(error.reason, str(error), _named_level2(file)))
    products = list(dict.fromkeys(each for each in found if isinstance(each, str)))
    problems = sorted((each for each in found if isinstance(each, _Problem)), key=_precedence)
    if not problems:
        return Contents(products)
    level2_only = all(problem.level2 for problem in problems)
    return Contents(products, Failure(problems[0].reason, printable(problems[0].message)), level2_only)


def streamed_products(source: Source, limits: Limits) -> list[str]:
    """The products of a compressed file in stored order. Empty for any other file, in which they can be sought."""
    with suppress(UnreadableProduct):
        if detect_file_format(source.file) in COMPRESSIONS:
            return contents_of(source, limits).products
    return []


def _precedence(problem: _Problem) -> tuple[bool, bool]:
    """Put first a failure of access, which keeps the result from being stored, and then what may hide Level 1."""
    return not Failure(problem.reason, problem.message).is_transient, problem.level2


@contextmanager
def _naming_level2_file(file: str) -> Iterator[None]:
    """Put the file's name before the message of a Level-2 failure: the product's other two files may be sound."""
    try:
        yield
    except UnreadableProduct as error:
        if level2_rank(file) < UNRANKED and error.reason != Reason.MD5_MISMATCH:
            error.args = (f"{file}: {error}",)
        raise


_identified = WeakKeyDictionary[Member, list[str | _Problem]]()
"""What each member of an open container holds. One that bears no name is asked for every product."""


def _member_holds(product: str, limits: Limits, member: Member) -> bool:
    if member not in _identified:
        found = list(_member_contents(member, limits, MAX_NESTING - 1))
        for problem in (each for each in found if isinstance(each, _Problem)):
            if (failure := Failure(problem.reason, problem.message)).is_transient:
                raise UnreadableProduct.of(failure)
        _identified[member] = found
    return product in _identified[member]


def _contents(content: Bytes, file: str, limits: Limits, depth: int) -> Iterator[str | _Problem]:
    """Yield the name of each product in a file's bytes, and each problem, through at most `depth` containers."""
    try:
        with ExitStack() as stack, as_unreadable(content):
            inner = unpack(content, file, limits, stack)
            yield from (
                _container_contents(inner, limits, depth)
                if isinstance(inner, Container)
                else _netcdf_contents(inner, file)
            )
    except UnreadableProduct as error:
        if not isinstance(error, Unrecognised) or has_product_suffix(uncompressed(file)):
            yield _Problem(error.reason, str(error), _named_level2(file))


def _container_contents(container: Container, limits: Limits, depth: int) -> Iterator[str | _Problem]:
    if depth <= 1:
        raise UnreadableProduct(TOO_DEEP, reason=Reason.UNSUPPORTED_FORMAT)
    for member in container.members:
        if (owner := member.owner) is None:
            if member.may_hold_product:
                yield from _member_contents(member, limits, depth - 1)
        elif member.may_hold_product or owner not in member.path.name:  # A checksum alone is no product.
            yield owner


def _member_contents(member: Member, limits: Limits, depth: int) -> Iterator[str | _Problem]:
    with ExitStack() as stack:
        for each in _contents(spooled(member, limits, stack), member.path.name, limits, depth):
            yield each if isinstance(each, str) else each._replace(message=f"{member.path}: {each.message}")


def _netcdf_contents(content: Bytes, file: str) -> Iterator[str | _Problem]:
    """Yield the product that a netCDF file's header tells of, or a problem if it is an SRAL file that tells of none."""
    with as_unreadable(content), closing(NetcdfFile(content)) as netcdf:
        header = read_header(netcdf)
        kind = None if header.name else type_by_variables(netcdf.names())
        name = name_from_header(netcdf, header, kind) if kind else header.name
    title = header.title or ""
    if name:
        yield name.product
    elif kind or "SRAL" in title:
        message = "neither its file name nor its product_name attribute is a product's name"
        if kind:
            message += ", and its header does not give mission_name, first_meas_time and last_meas_time"
        is_level2 = kind == UNKNOWN_LEVEL2 if kind else "Level 2" in title or _named_level2(file)
        yield _Problem(Reason.UNIDENTIFIED, message, is_level2)


def _named_level2(file: str) -> bool:
    return level2_rank(file) < UNRANKED or "SR_2_" in file
