"""Stream the files inside a zip, a tar or a compressed file. A member's name is never used as a path on disk.

Left to itself, tarfile takes a bad header for the end of the archive, and reads an extended header into memory whatever
size it states. Its hooks for changing that differ between patch releases of Python, so the guard sits on the stream
that it reads.
"""

import bz2
import lzma
import struct
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from pathlib import PurePosixPath
from typing import IO, Any, Literal

from isal import igzip, igzip_lib, isal_zlib

from sral_batch.archive import formats
from sral_batch.archive.formats import SPLIT, is_part, is_tar_header
from sral_batch.archive.names import embedded_name, has_product_suffix, is_ignored, named_product, uncompressed
from sral_batch.archive.spool import BLOCK, Bytes, Spool
from sral_batch.config.settings import Limits
from sral_batch.errors import Failure, Reason, UnreadableProduct

END_RECORD, END_RECORD_SIZE, LONGEST_COMMENT = b"PK\x05\x06", 22, 0xFFFF
ZIP_METHODS = {9: "Deflate64", 93: "zstd", 95: "xz", 98: "PPMd"}

TAR_RECORD = tarfile.BLOCKSIZE
MAX_TAR_HEADER = 1 << 20
_ZERO_RECORD = bytes(TAR_RECORD)
NO_END_MARK = Failure(Reason.TRUNCATED, "it has no end mark")

MAX_NESTING = 4
"""The most containers within containers that are opened. A file can be made to hold itself."""
TOO_DEEP = f"it is packed again more than {MAX_NESTING} times over: unpack it"
MOST_INFLATERS = 6
"""A corrected copy takes the most: it goes through a product's files up to four times."""
_OPENERS: dict[str, Callable[[Any], Any]] = {"gzip": igzip.open, "bzip2": bz2.open, "xz": lzma.open}


class DamagedStream(UnreadableProduct):
    """A compressed file fails its checksum or does not inflate. What it has given so far may be wrong too."""


@dataclass(frozen=True)
class Member:
    """A file in a container, or in a product's folder. Nothing is read until `blocks` is called."""

    path: PurePosixPath
    size: int
    blocks: Callable[[], Iterator[bytes]]
    number: int = 0
    """Its position in its container."""

    @cached_property
    def may_hold_product(self) -> bool:
        """Whether its suffix or name suggests a measurement file, or a container with one."""
        return has_product_suffix(self.path.name) or named_product(self.path.name) is not None

    @cached_property
    def owner(self) -> str | None:
        """The product that the member's name, or else the nearest folder above it, is named for."""
        return next((name.product for part in reversed(self.path.parts) if (name := embedded_name(part))), None)


@dataclass(frozen=True)
class Container:
    """An open zip or tar."""

    kind: Literal["zip", "tar"]
    members: Iterator[Member]
    """The regular files, in stored order. Moving on in a compressed tar inflates what lies between."""


def detect_format(content: Bytes, file: str) -> formats.Format | None:
    """Detect a file's format, also where other bytes come before a zip or an HDF5 file. None if it is unknown."""
    if kind := formats.format_of(content.read_at(0, formats.HEAD)):
        return kind
    if last_disk(content) is not None:
        return "zip"
    start = formats.hdf5_start(content.read_at, content.size)
    if formats.named_as_tar(file):
        # A tar that has lost its first header looks just like a netCDF file with a user block.
        return "tar" if start or b"ustar" in content.read_at(0, BLOCK) else None
    return "netcdf" if start else None


def unpack(content: Bytes, file: str, limits: Limits, stack: ExitStack) -> Bytes | Container:
    """Remove any compression from a file, and return the netCDF bytes or the container that it holds.

    What is spooled on the way is closed with `stack`. Raises UnreadableProduct for any other content.
    """
    for _ in range(MAX_NESTING):
        match kind := detect_format(content, file):
            case "netcdf":
                return content
            case "zip":
                return _container("zip", zip_members(content, file))
            case "tar":
                return _container("tar", tar_members(content.cursor(), limits))
            case "unsupported" | None:
                raise formats.refusal(content.read_at(0, formats.HEAD), file)
        stream: Any = _DecompressedStream(kind, content)
        head = stream.read(formats.HEAD)
        stream.seek(0)
        if formats.format_of(head) == "tar":  # It may hold a whole order, so it is not spooled.
            stream.what = "tar"
            return _container("tar", tar_members(stream, limits))
        file = uncompressed(file)
        content = stack.enter_context(closing(Spool(_bounded(stream, file, limits), None, limits.scratch)))
    raise UnreadableProduct(TOO_DEEP, reason=Reason.UNSUPPORTED_FORMAT)


def spooled(member: Member, limits: Limits, stack: ExitStack) -> Bytes:
    """Give random access to a member, if it is within the size limit. The spool is closed with `stack`."""
    limits.check_size(member.path.name, member.size)
    return stack.enter_context(closing(Spool(member.blocks(), member.size, limits.scratch)))


def decompressed(member: Member, limits: Limits) -> Iterator[bytes]:
    """Yield the decompressed blocks of a member such as acquisition.nc.gz."""
    with ExitStack() as stack:
        content = spooled(member, limits, stack)
        kind = formats.format_of(content.read_at(0, formats.HEAD)) or ""
        if kind in _OPENERS:
            yield from _bounded(_DecompressedStream(kind, content), member.path.name, limits)
        else:
            yield from content.blocks()


class _DecompressedStream:
    """The content of a gzip, bzip2 or xz file, as a stream whose failures name their cause.

    An inflater can only go forward. So a step back leaves it where it is, and takes the nearest that is still behind.
    Reading each product of a tar several times then costs so many passes through the tar, and not one for each product.
    """

    def __init__(self, compression: str, content: Bytes) -> None:
        self._open, self._content = _OPENERS[compression], content
        self._inflaters: dict[int, Any] = {}
        """By their position."""
        self._position = 0
        self.what = f"{compression} file"

    def seek(self, position: int) -> None:
        self._position = position

    def read(self, count: int) -> bytes:
        behind = [at for at in self._inflaters if at <= max(self._position, formats.HEAD)]
        inflater = self._inflaters.pop(max(behind)) if behind else self._open(self._content.cursor())
        try:
            start = inflater.seek(self._position)
            content = bytes(inflater.read(count))
        except (EOFError, OSError, lzma.LZMAError, isal_zlib.error) as error:
            message = f"the {self.what} is truncated or damaged ({error})"
            if isinstance(error, EOFError):
                raise UnreadableProduct(message, reason=Reason.TRUNCATED) from None
            raise DamagedStream(message) from None
        self._position = start + len(content)
        if len(self._inflaters) == MOST_INFLATERS:
            del self._inflaters[max(self._inflaters)]
        self._inflaters[self._position] = inflater
        return content


def _bounded(stream: _DecompressedStream, file: str, limits: Limits) -> Iterator[bytes]:
    """Yield a stream's blocks, and raise UnreadableProduct once they pass the size limit."""
    size = 0
    for block in iter(partial(stream.read, BLOCK), b""):
        size += len(block)
        limits.check_size(file, size)
        yield block


def _container(kind: Literal["zip", "tar"], members: Iterator[Member]) -> Container:
    numbered = (replace(member, number=number) for number, member in enumerate(members))
    return Container(kind, (member for member in numbered if not any(map(is_ignored, member.path.parts))))


def member_path(stored: str) -> PurePosixPath:
    """Convert a member's stored name to a path. Some Windows programs write their own separator."""
    return PurePosixPath(stored.replace("\\", "/"))


def last_disk(content: Bytes) -> int | None:
    """Read which part of a split zip a file is: 0 if the zip is whole, None if the file does not end as a zip does."""
    start = max(content.size - END_RECORD_SIZE - LONGEST_COMMENT, 0)
    tail = content.read_at(start, content.size - start)
    at = tail.rfind(END_RECORD)
    if at < 0 or len(tail) - at != END_RECORD_SIZE + int.from_bytes(tail[at + 20 : at + 22], "little"):
        return None
    disk = int.from_bytes(tail[at + 4 : at + 6], "little")
    return 0 if disk == 0xFFFF else disk  # Zip64 keeps the number elsewhere, and zipfile checks that.


def zip_members(content: Bytes, file: str) -> Iterator[Member]:
    """Yield the files in a zip. Raises UnreadableProduct if it is split or has no valid directory."""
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
            yield Member(member_path(entry.filename), entry.file_size, partial(_zip_blocks, content, archive, entry))


def _zip_blocks(content: Bytes, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Iterator[bytes]:
    """Yield a zip member's blocks, checked against its stated size and, with the last block, its CRC."""
    if entry.flag_bits & 1:
        raise UnreadableProduct("the zip is encrypted: unpack it", reason=Reason.UNSUPPORTED_FORMAT)
    size = crc = 0
    for block in _inflated_member(content, archive, entry):
        size, crc = size + len(block), isal_zlib.crc32(block, crc)
        if size > entry.file_size or (size == entry.file_size and crc != entry.CRC):
            raise UnreadableProduct("the zip is damaged: a member fails its CRC or outgrows its stated size")
        yield block
    if size < entry.file_size:
        raise UnreadableProduct(
            "the zip is truncated or damaged: a member ends before its stated size", reason=Reason.TRUNCATED
        )


def _inflated_member(content: Bytes, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Iterator[bytes]:
    """Inflate a zip member without zipfile, where the method allows.

    zipfile puts no bound on what bzip2 and LZMA give at once, and ISA-L inflates twice as fast as its zlib.
    """
    stored = _raw_member(content, entry)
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


def _raw_member(content: Bytes, entry: zipfile.ZipInfo) -> Iterator[bytes]:
    """Yield a zip member's bytes as they are stored."""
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
    """Inflate a member through zipfile, for the methods of later Pythons, such as zstd in 3.14."""
    try:
        stream = archive.open(entry)
    except RuntimeError:  # NotImplementedError is one.
        method = f"{entry.compress_type} ({ZIP_METHODS.get(entry.compress_type, 'unknown')})"
        raise UnreadableProduct(
            f"the zip uses compression method {method}, which is not supported: unpack it (7z x), or zip it again",
            reason=Reason.UNSUPPORTED_FORMAT,
        ) from None
    with stream:
        yield from iter(partial(stream.read, BLOCK), b"")


class _GuardedStream:
    """The stream that tarfile reads. `allowance` bounds the bytes that one header may take.

    It keeps its last record, which spares a tar.gz a step back for each header.
    """

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self._position = 0
        self._last = (-1, b"")
        self.allowance: int | None = None
        self.has_ended = False
        """Whether the last read was cut short by the end of the stream."""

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
        if self._last[0] == self._position and count == TAR_RECORD:
            content = self._last[1]
        else:
            self._stream.seek(self._position)
            content = self._stream.read(count)
            if count == TAR_RECORD:
                self._last = (self._position, content)
        self._position += len(content)
        self.has_ended = len(content) < count
        return content


def tar_members(stream: IO[bytes], limits: Limits) -> Iterator[Member]:
    """Yield every file that can be found in a tar, in stored order. Damage is raised after the last of them."""
    guarded = _GuardedStream(stream)
    damage: list[Failure] = []
    seen: dict[PurePosixPath, Member] = {}
    position = 0
    while (start := _next_header(guarded, position, damage, limits)) is not None:
        try:
            tar, entry = _parse_tar_header(guarded, start)
        except (tarfile.TarError, ValueError, IndexError, RecursionError) as error:
            damage.append(NO_END_MARK if guarded.has_ended else Failure(Reason.DAMAGED, f"at byte {start}: {error}"))
            position = max(start + TAR_RECORD, guarded.tell() // TAR_RECORD * TAR_RECORD)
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


def _next_header(stream: _GuardedStream, position: int, damage: list[Failure], limits: Limits) -> int | None:
    """Find the offset of the next valid tar header, and add any damage on the way to `damage`. None at the end.

    Zeros are skipped, so that tars which were joined end to end are read whole.
    """
    stream.seek(position)
    start, lost = position, False
    while record := stream.read(TAR_RECORD):
        if stream.has_ended:  # It is cut within a header, or within its end mark.
            if any(record):
                damage.append(NO_END_MARK)
            break
        if record != _ZERO_RECORD:
            if (not lost or record[257:262] == b"ustar") and is_tar_header(record):
                return start
            if not lost:
                damage.append(Failure(Reason.DAMAGED, f"a bad header at byte {start}"))
            lost = True
        start += TAR_RECORD
        limits.check_size("a gap in the tar", start - position)
    if start == position:
        damage.append(NO_END_MARK)
    return None


def _parse_tar_header(stream: _GuardedStream, start: int) -> tuple[tarfile.TarFile, tarfile.TarInfo]:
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
