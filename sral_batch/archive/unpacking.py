"""Take the wrapping off a file: what is left is a netCDF file, or the members of a zip or tar."""

import bz2
import lzma
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from isal import igzip, isal_zlib

from sral_batch.archive import formats
from sral_batch.archive.members import Member
from sral_batch.archive.spool import BLOCK, Bytes, Spool
from sral_batch.archive.suffixes import is_litter, uncompressed
from sral_batch.archive.tars import tar_members
from sral_batch.archive.zips import last_disk, zip_members
from sral_batch.config.limits import Limits
from sral_batch.errors import UnreadableProduct

DEEPEST = 4
"""Of wrappings within wrappings. A file can be made to hold itself."""
TOO_DEEP = f"it is packed again more than {DEEPEST} times over: unpack it"
_OPENERS: dict[str, Callable[[Any], Any]] = {"gzip": igzip.open, "bzip2": bz2.open, "xz": lzma.open}


@dataclass(frozen=True)
class Pack:
    kind: Literal["zip", "tar"]
    members: Iterator[Member]
    """The regular files, in stored order. Moving on in a compressed tar inflates what lies between."""


class _Inflating:
    """A compressed stream whose failures name their cause."""

    def __init__(self, compression: str, stream: Any) -> None:
        self._stream = _OPENERS[compression](stream)
        self.what = f"{compression} file"

    def read(self, count: int) -> bytes:
        return bytes(self._attempt(self._stream.read, count))

    def seek(self, position: int) -> None:
        self._attempt(self._stream.seek, position)

    def _attempt(self, action: Callable[[int], Any], argument: int) -> Any:
        try:
            return action(argument)
        except (EOFError, OSError, lzma.LZMAError, isal_zlib.error) as error:
            raise UnreadableProduct(f"the {self.what} is truncated or damaged ({error})") from None


def format_within(content: Bytes, file: str) -> formats.Format | None:
    """Also the formats that may begin with anything."""
    if kind := formats.format_of(content.read_at(0, formats.HEAD)):
        return kind
    if last_disk(content) is not None:
        return "zip"
    start = formats.hdf5_start(content.read_at, content.size)
    if formats.named_as_tar(file):
        # A tar that has lost its first header looks just like a netCDF file with a user block.
        return "tar" if start or b"ustar" in content.read_at(0, BLOCK) else None
    return "netcdf" if start else None


def unpack(content: Bytes, file: str, limits: Limits, stack: ExitStack) -> Bytes | Pack:
    """What is spooled on the way is closed with `stack`."""
    for _ in range(DEEPEST):
        match kind := format_within(content, file):
            case "netcdf":
                return content
            case "zip":
                return _pack("zip", zip_members(content, file))
            case "tar":
                return _pack("tar", tar_members(content.cursor(), limits))
            case "unsupported" | None:
                raise formats.refusal(content.read_at(0, formats.HEAD), file)
        stream: Any = _Inflating(kind, content.cursor())
        head = stream.read(formats.HEAD)
        stream.seek(0)
        if formats.format_of(head) == "tar":  # It may hold a whole order, so it is not spooled.
            stream.what = "tar"
            return _pack("tar", tar_members(stream, limits))
        file = uncompressed(file)
        content = stack.enter_context(closing(Spool(_bounded(stream, file, limits), None, limits.scratch)))
    raise UnreadableProduct(TOO_DEEP)


def spooled(member: Member, limits: Limits, stack: ExitStack) -> Bytes:
    limits.check_size(member.path.name, member.size)
    return stack.enter_context(closing(Spool(member.blocks(), member.size, limits.scratch)))


def decompressed(member: Member, limits: Limits) -> Iterator[bytes]:
    """The blocks of a file such as acquisition.nc.gz."""
    with ExitStack() as stack:
        content = spooled(member, limits, stack)
        kind = formats.format_of(content.read_at(0, formats.HEAD)) or ""
        if kind in _OPENERS:
            yield from _bounded(_Inflating(kind, content.cursor()), member.path.name, limits)
        else:
            yield from content.blocks()


def _bounded(stream: _Inflating, file: str, limits: Limits) -> Iterator[bytes]:
    size = 0
    for block in iter(partial(stream.read, BLOCK), b""):
        size += len(block)
        limits.check_size(file, size)
        yield block


def _pack(kind: Literal["zip", "tar"], members: Iterator[Member]) -> Pack:
    return Pack(kind, (member for member in members if not any(map(is_litter, member.path.parts))))
