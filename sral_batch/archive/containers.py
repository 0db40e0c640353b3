"""Find a product's measurement file in a folder, a zip or a tar, and read it in place."""

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath

from sral_batch.archive import manifest
from sral_batch.archive.members import Format, Member, format_of, is_litter, members
from sral_batch.archive.names import folder_name
from sral_batch.archive.sources import NETCDF_SUFFIXES, PACKED_SUFFIXES, Source, access_problem
from sral_batch.archive.spool import BLOCK, Bytes, FileBytes, Spool
from sral_batch.config.limits import Limits
from sral_batch.errors import UnreadableProduct

MEASUREMENT_FILES = {"L1B": "measurement.nc", "L1A": "measurement_l1a.nc", "L1B-S": "measurement_l1bs.nc"}
# It has the measurement file's title and product name, and none of its variables.
ACQUISITION_FILE = "acquisition.nc"


@dataclass(frozen=True)
class Measurement:
    file: str
    """Its name within the product."""
    content: Bytes
    manifest: bytes | None
    """Read only on request."""


def could_be_measurement(file: str) -> bool:
    return file.lower().endswith(NETCDF_SUFFIXES) and file.lower() != ACQUISITION_FILE and not is_litter(file)


def is_measurement(file: str) -> bool:
    return file.lower() in MEASUREMENT_FILES.values()


def owner(path: PurePosixPath) -> str | None:
    """The product whose folder a member lies in."""
    name = folder_name(path.parent.name)
    return name.product if name else None


def detect(file: str) -> Format:
    try:
        if not stat.S_ISREG(os.stat(file).st_mode):
            raise UnreadableProduct("it is not a regular file")
        with open(file, "rb") as stream:
            head = stream.read(512)
    except OSError as error:
        raise UnreadableProduct(access_problem(file, error)) from None
    return _require_format(head, file)


def _require_format(head: bytes, file: str) -> Format:
    if kind := format_of(head):
        return kind
    if not head:
        raise UnreadableProduct("the file is empty")
    expected = "a zip or tar" if file.lower().endswith(PACKED_SUFFIXES) else "a netCDF file"
    if head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"<", b"{")):
        raise UnreadableProduct(f"it is a web page or a server's error message, saved as {expected}")
    raise UnreadableProduct(f"it is not {expected}: it begins with {head[:8]!r}")


@contextmanager
def open_measurement(
    source: Source, product: str | None, limits: Limits, with_manifest: bool = False
) -> Iterator[Measurement]:
    if source.problem:
        raise UnreadableProduct(source.problem)
    kind = detect(source.file)
    with ExitStack() as stack:
        if kind == "netcdf":
            content = stack.enter_context(closing(FileBytes(source.file)))
            path = Path(source.file)
            beside = _folder_members(path.parent) if with_manifest and _has_folder(source) else []
            yield Measurement(path.name, content, _manifest_among(beside, None))
            return
        file = stack.enter_context(open(source.file, "rb"))
        rest = members(file, kind, limits)
        member, passed = _choose(rest, product, kind)
        limits.check_size(member.path.name, member.size)
        spool = stack.enter_context(closing(Spool(member.blocks(), member.size, limits.scratch)))
        if _require_format(spool.read_at(0, 512), member.path.name) != "netcdf":
            raise UnreadableProduct(f"{member.path.name} is not a netCDF file")
        stated = None
        if with_manifest:
            spool.read_at(spool.size - 1, 1)  # A tar.gz is one stream: finish this member before the next.
            stated = _manifest_among(passed, member.path.parent) or _manifest_among(rest, member.path.parent)
        yield Measurement(member.path.name, spool, stated)


def _choose(found: Iterator[Member], product: str | None, kind: Format) -> tuple[Member, list[Member]]:
    """The measurement file, and the members met on the way. It stops as soon as it is sure."""
    passed: list[Member] = []
    for member in found:
        if is_measurement(member.path.name) and owner(member.path) in (product, None):
            return member, passed
        passed.append(member)
    others = [member for member in passed if could_be_measurement(member.path.name)]
    others = [member for member in others if owner(member.path) == product] or others
    others = [member for member in others if is_measurement(member.path.name)] or others
    if not others:
        raise UnreadableProduct(f"the {kind} holds no netCDF measurement file")
    if len(others) > 1:
        raise UnreadableProduct(f"the {kind} holds {len(others)} netCDF files, and none is this product's")
    return others[0], passed


def _manifest_among(found: Iterable[Member], folder: PurePosixPath | None) -> bytes | None:
    for member in found:
        if member.path.name == manifest.NAME and folder in (None, member.path.parent):
            manifest.check_size(member.size)
            return b"".join(member.blocks())
    return None


def _has_folder(source: Source) -> bool:
    """Whether the files beside a netCDF file are its product's, and not just its neighbours."""
    return source.path != source.file or is_measurement(os.path.basename(source.file))


def _folder_members(folder: Path) -> list[Member]:
    files = [path for path in sorted(folder.iterdir()) if path.is_file() and not is_litter(path.name)]
    return [Member(PurePosixPath(path.name), path.stat().st_size, partial(file_blocks, path)) for path in files]


def file_blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as stream:
        while block := stream.read(BLOCK):
            yield block


def companions(source: Source, product: str, measurement: str, limits: Limits) -> Iterator[Member]:
    """A product's files other than its measurement file and manifest, such as acquisition.nc."""
    kind = detect(source.file)
    with open(source.file, "rb") as file:
        if kind == "netcdf":
            found: Iterable[Member] = _folder_members(Path(source.path)) if source.path != source.file else []
        else:
            found = members(file, kind, limits)
        for member in found:
            name = member.path.name
            own = owner(member.path) == product or len(member.path.parts) == 1
            if own and name not in (measurement, manifest.NAME, "..") and not name.lower().endswith(PACKED_SUFFIXES):
                limits.check_size(name, member.size)
                yield member
