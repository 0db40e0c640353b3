"""Open the netCDF measurement file of a product, verify it, and identify one that its file name does not."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import NamedTuple

from sral_batch.archive import manifest
from sral_batch.archive.containers import Measurement, may_hold_product, open_file, open_measurement
from sral_batch.archive.formats import Unrecognised
from sral_batch.archive.names import UNRANKED, is_promising, level2_rank, uncompressed
from sral_batch.archive.sources import Source, printable
from sral_batch.archive.spool import Bytes
from sral_batch.archive.unpacking import DEEPEST, TOO_DEEP, Member, Pack, spooled, unpack
from sral_batch.config.settings import Limits
from sral_batch.errors import Failure, Reason, UnreadableProduct
from sral_batch.reading.header import read_header
from sral_batch.reading.netcdf import NetcdfFile, failures_named


def verify_md5(measurement: Measurement, file: str) -> bool:
    """Hold a measurement file to what its manifest says of `file`. False if it gives no MD5."""
    stated = manifest.stated_md5(measurement.manifest, file) if measurement.manifest else None
    if stated and (actual := manifest.md5(measurement.content.blocks())) != stated:
        raise UnreadableProduct(
            f"the MD5 of {file} is {actual}, but the manifest says {stated[:32]}", reason=Reason.MD5_MISMATCH
        )
    return stated is not None


@contextmanager
def _file_named(file: str) -> Iterator[None]:
    """A Level-2 product holds three files, and the others may be sound."""
    try:
        yield
    except UnreadableProduct as error:
        if level2_rank(file) < UNRANKED and error.reason != Reason.MD5_MISMATCH:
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


class Contents(NamedTuple):
    products: list[str]
    problem: Failure | None = None
    """Why the file may hold products that are not listed."""
    level2_only: bool = False
    """Whether those can only be of Level 2, so that a run of Level 1 need not hear of it."""


class _Doubt(NamedTuple):
    reason: Reason
    message: str
    level2: bool


def contents_of(source: Source, limits: Limits) -> Contents:
    """The products in a file: by the names in a zip or tar, else by the netCDF header. Damage is told, not raised."""
    found: list[str | _Doubt] = []
    file = os.path.basename(source.file)
    try:
        with closing(open_file(source.file)) as content:
            found += _contents(content, file, limits, DEEPEST)
    except UnreadableProduct as error:
        found.append(_Doubt(error.reason, str(error), _named_level2(file)))
    products = sorted({each for each in found if isinstance(each, str)})
    doubts = sorted((each for each in found if isinstance(each, _Doubt)), key=lambda doubt: doubt.level2)
    if not doubts:
        return Contents(products)
    return Contents(products, Failure(doubts[0].reason, printable(doubts[0].message)), doubts[0].level2)


def member_holds(product: str, limits: Limits, member: Member) -> bool:
    return product in _member_contents(member, limits, DEEPEST - 1)


def _contents(content: Bytes, file: str, limits: Limits, depth: int) -> Iterator[str | _Doubt]:
    try:
        with ExitStack() as stack, failures_named(content):
            inner = unpack(content, file, limits, stack)
            yield from _packed(inner, limits, depth) if isinstance(inner, Pack) else _stated(inner, file)
    except UnreadableProduct as error:
        if not isinstance(error, Unrecognised) or is_promising(uncompressed(file)):
            yield _Doubt(error.reason, str(error), _named_level2(file))


def _packed(pack: Pack, limits: Limits, depth: int) -> Iterator[str | _Doubt]:
    if depth <= 1:
        raise UnreadableProduct(TOO_DEEP, reason=Reason.UNSUPPORTED_FORMAT)
    sizes: dict[tuple[str, str], int] = {}
    for member in pack.members:
        if (owner := member.owner) is None:
            if may_hold_product(member):
                yield from _member_contents(member, limits, depth - 1)
        elif may_hold_product(member) or owner not in member.path.name:  # A checksum alone is no product.
            yield owner
            if may_hold_product(member) and sizes.setdefault((owner, member.path.name), member.size) != member.size:
                message = f"it holds copies of {owner} that differ, and only the first is read: unpack it"
                yield _Doubt(Reason.AMBIGUOUS, message, _named_level2(owner))


def _member_contents(member: Member, limits: Limits, depth: int) -> Iterator[str | _Doubt]:
    with ExitStack() as stack:
        for each in _contents(spooled(member, limits, stack), member.path.name, limits, depth):
            yield each if isinstance(each, str) else each._replace(message=f"{member.path}: {each.message}")


def _stated(content: Bytes, file: str) -> Iterator[str | _Doubt]:
    with failures_named(content), closing(NetcdfFile(content)) as netcdf:
        header = read_header(netcdf)
    if header.name:
        yield header.name.product
    elif "SRAL" in (title := header.title or ""):
        message = "neither its file name nor its product_name attribute is a product's name"
        yield _Doubt(Reason.UNIDENTIFIED, message, "Level 2" in title or _named_level2(file))


def _named_level2(file: str) -> bool:
    return level2_rank(file) < UNRANKED or "SR_2_" in file
