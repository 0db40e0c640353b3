"""A file inside a zip or tar, as a stream. Its name is never used as a path on disk.

Left to itself, tarfile takes a bad header for the end of the archive, and reads an extended header into
memory whatever size it states. Its hooks for changing that differ between patch releases of Python, so
the guard sits on the stream that it reads.
"""

import bz2
import lzma
import struct
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import PurePosixPath
from typing import IO, Any, Literal

from isal import igzip, igzip_lib, isal_zlib

from sral_batch.archive import formats
from sral_batch.archive.formats import SPLIT, is_part, is_tar_header
from sral_batch.archive.names import borne_name, is_litter, uncompressed
from sral_batch.archive.spool import BLOCK, Bytes, Spool
from sral_batch.config.settings import Limits
from sral_batch.errors import Failure, Reason, UnreadableProduct


@dataclass(frozen=True)
class Member:
    path: PurePosixPath
    size: int
    blocks: Callable[[], Iterator[bytes]]

    @property
    def owner(self) -> str | None:
        """The product whose name it bears, or else the nearest folder above it."""
        return next((name.product for part in reversed(self.path.parts) if (name := borne_name(part))), None)


def member_path(stored: str) -> PurePosixPath:
    """Some Windows programs write their own separator."""
    return PurePosixPath(stored.replace("\\", "/"))


END_RECORD, END_RECORD_SIZE, LONGEST_COMMENT = b"PK\x05\x06", 22, 0xFFFF
METHODS = {9: "Deflate64", 93: "zstd", 95: "xz", 98: "PPMd"}


def last_disk(content: Bytes) -> int | None:
    """The number of this part of a zip, 0 if it is whole. None if the file does not end as a zip does."""
    start = max(content.size - END_RECORD_SIZE - LONGEST_COMMENT, 0)
    tail = content.read_at(start, content.size - start)
    at = tail.rfind(END_RECORD)
    if at < 0 or len(tail) - at != END_RECORD_SIZE + int.from_bytes(tail[at + 20 : at + 22], "little"):
        return None
    disk = int.from_bytes(tail[at + 4 : at + 6], "little")
    return 0 if disk == 0xFFFF else disk  # Zip64 keeps the number elsewhere, and zipfile checks that.


def zip_members(content: Bytes, file: str) -> Iterator[Member]:
    if last_disk(content):
        raise UnreadableProduct(SPLIT, reason=Reason.UNSUPPORTED_FORMAT)
    try:
        archive = zipfile.ZipFile(content.cursor())
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        if is_part(file) or content.read_at(0, 4) == b"PK\x07\x08":
            raise UnreadableProduct(SPLIT, reason=Reason.UNSUPPORTED_FORMAT) from None
        raise UnreadableProduct(
            f"the zip is truncated or damaged: it has no valid directory ({error})", reason=Reason.TRUNCATED
        ) from None
    for entry in archive.infolist():
        if not entry.filename.endswith(("/", "\\")):
            yield Member(member_path(entry.filename), entry.file_size, partial(_checked, content, archive, entry))


def _checked(content: Bytes, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Iterator[bytes]:
    """The CRC is checked with the last block."""
    if entry.flag_bits & 1:
        raise UnreadableProduct("the zip is encrypted: unpack it", reason=Reason.UNSUPPORTED_FORMAT)
    size = crc = 0
    for block in _unpacked(content, archive, entry):
        size, crc = size + len(block), isal_zlib.crc32(block, crc)
        if size > entry.file_size or (size == entry.file_size and crc != entry.CRC):
            raise UnreadableProduct("the zip is damaged: a member fails its CRC or outgrows its stated size")
        yield block
    if size < entry.file_size:
        raise UnreadableProduct(
            "the zip is truncated or damaged: a member ends before its stated size", reason=Reason.TRUNCATED
        )


def _unpacked(content: Bytes, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Iterator[bytes]:
    """zipfile puts no bound on what bzip2 and LZMA give at once, and ISA-L inflates twice as fast as its zlib."""
    stored = _stored(content, entry)
    match entry.compress_type:
        case zipfile.ZIP_STORED:
            return stored
        case zipfile.ZIP_DEFLATED:
            return _inflated(stored, igzip_lib.IgzipDecompressor(flag=igzip_lib.DECOMP_DEFLATE))
        case zipfile.ZIP_BZIP2:
            return _inflated(stored, bz2.BZ2Decompressor())
        case zipfile.ZIP_LZMA:
            # A version and a length, five bytes of properties, then the data. With a size, that is a .lzma file.
            first = next(stored, b"")
            size = struct.pack("<q", -1 if entry.flag_bits & 2 else entry.file_size)
            return _inflated(chain([first[4:9] + size + first[9:]], stored), lzma.LZMADecompressor(lzma.FORMAT_ALONE))
    return _by_zipfile(archive, entry)


def _stored(content: Bytes, entry: zipfile.ZipInfo) -> Iterator[bytes]:
    header = content.read_at(max(entry.header_offset, 0), 30)
    if len(header) < 30 or not header.startswith(b"PK\x03\x04"):
        raise UnreadableProduct("the zip is damaged: a member is not where its directory says")
    start = entry.header_offset + 30 + sum(struct.unpack("<HH", header[26:]))
    for offset in range(0, entry.compress_size, BLOCK):
        block = content.read_at(start + offset, min(BLOCK, entry.compress_size - offset))
        if not block:
            return
        yield block


def _inflated(blocks: Iterator[bytes], inflater: Any) -> Iterator[bytes]:
    for block in blocks:
        try:
            while not inflater.eof and (content := inflater.decompress(block, 2 * BLOCK)):
                yield content
                block = b""
        except (igzip_lib.IsalError, lzma.LZMAError, OSError) as error:
            raise UnreadableProduct(f"the zip is damaged: a member does not inflate ({error})") from None


def _by_zipfile(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Iterator[bytes]:
    """Methods that later Pythons have learnt, such as zstd in 3.14."""
    try:
        stream = archive.open(entry)
    except RuntimeError:  # NotImplementedError is one.
        method = f"{entry.compress_type} ({METHODS.get(entry.compress_type, 'unknown')})"
        raise UnreadableProduct(
            f"the zip uses compression method {method}, which is not supported: unpack it (7z x), or zip it again",
            reason=Reason.UNSUPPORTED_FORMAT,
        ) from None
    with stream:
        yield from iter(partial(stream.read, BLOCK), b"")


RECORD = tarfile.BLOCKSIZE
MAX_TAR_HEADER = 1 << 20
_NOTHING = bytes(RECORD)


class _Guarded:
    """A stream that can give its last record again, since a step back in a tar.gz starts the inflating anew."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self._position = 0
        self._last = (-1, b"")
        self.allowance: int | None = None

    def tell(self) -> int:
        return self._position

    def seekable(self) -> bool:
        return True

    def seek(self, position: int) -> None:
        self._position = position

    def read(self, count: int) -> bytes:
        if self.allowance is not None:
            self.allowance -= count
            if count < 0 or self.allowance < 0:
                raise tarfile.ReadError(f"a header of more than {MAX_TAR_HEADER} bytes")
        if self._last[0] == self._position and count == RECORD:
            content = self._last[1]
        else:
            self._stream.seek(self._position)
            content = self._stream.read(count)
            if count == RECORD:
                self._last = (self._position, content)
        self._position += len(content)
        return content


def tar_members(stream: IO[bytes], limits: Limits) -> Iterator[Member]:
    """Every member that can be found, in stored order. Damage is raised after the last of them."""
    guarded = _Guarded(stream)
    damage: list[Failure] = []
    seen: dict[PurePosixPath, Member] = {}
    position = 0
    while (start := _next_header(guarded, position, damage, limits)) is not None:
        try:
            tar, entry = _parse_tar_header(guarded, start)
        except (tarfile.TarError, ValueError, IndexError, RecursionError) as error:
            damage.append(Failure(Reason.DAMAGED, f"at byte {start}: {error}"))
            position = max(start + RECORD, guarded.tell() // RECORD * RECORD)
            continue
        position, path = tar.offset, member_path(entry.name)
        limits.check_size(path.name, entry.size)  # Even a member that is passed over has to be inflated.
        if entry.isfile():
            seen[path] = Member(path, entry.size, partial(_tar_blocks, tar, entry))
            yield seen[path]
        elif entry.islnk() and (target := seen.get(member_path(entry.linkname))):
            yield replace(target, path=path)
    if damage:
        reason, first = damage[0]
        raise UnreadableProduct(
            f"the tar is truncated or damaged, and may hide files ({first}): fetch it again", reason=reason
        )


def _next_header(stream: _Guarded, position: int, damage: list[Failure], limits: Limits) -> int | None:
    """Zeros are passed over, so that tars which were joined end to end are read whole."""
    stream.seek(position)
    start, lost = position, False
    while record := stream.read(RECORD):
        if record != _NOTHING:
            if (not lost or record[257:262] == b"ustar") and is_tar_header(record):
                return start
            if not lost:
                damage.append(Failure(Reason.DAMAGED, f"a bad header at byte {start}"))
            lost = True
        start += RECORD
        limits.check_size("a gap in the tar", start - position)
    if start == position:
        damage.append(Failure(Reason.TRUNCATED, "it has no end mark"))
    return None


def _parse_tar_header(stream: _Guarded, start: int) -> tuple[tarfile.TarFile, tarfile.TarInfo]:
    stream.seek(start)
    stream.allowance = MAX_TAR_HEADER
    try:
        fileobj: Any = stream
        tar = tarfile.TarFile(fileobj=fileobj)  # Never closed: it owns no file.
        entry = tar.next()
    finally:
        stream.allowance = None
    if entry is None or entry.size < 0 or tar.offset <= start:
        raise tarfile.ReadError("a bad header")
    return tar, entry


def _tar_blocks(tar: tarfile.TarFile, entry: tarfile.TarInfo) -> Iterator[bytes]:
    try:
        stream = tar.extractfile(entry)
        while stream and (block := stream.read(BLOCK)):
            yield block
    except tarfile.TarError as error:
        raise UnreadableProduct(f"the tar is truncated or damaged ({error})", reason=Reason.TRUNCATED) from None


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
            reason = Reason.TRUNCATED if isinstance(error, EOFError) else Reason.DAMAGED
            raise UnreadableProduct(f"the {self.what} is truncated or damaged ({error})", reason=reason) from None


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
    raise UnreadableProduct(TOO_DEEP, reason=Reason.UNSUPPORTED_FORMAT)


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
