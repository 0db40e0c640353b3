"""The members of a zip, as the PKWARE APPNOTE lays them out."""

import bz2
import lzma
import struct
import zipfile
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any

from isal import igzip_lib, isal_zlib

from sral_batch.archive.formats import SPLIT, is_part
from sral_batch.archive.members import Member, member_path
from sral_batch.archive.spool import BLOCK, Bytes
from sral_batch.errors import UnreadableProduct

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
        raise UnreadableProduct(SPLIT)
    try:
        archive = zipfile.ZipFile(content.cursor())
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        if is_part(file) or content.read_at(0, 4) == b"PK\x07\x08":
            raise UnreadableProduct(SPLIT) from None
        raise UnreadableProduct(f"the zip is truncated or damaged: it has no valid directory ({error})") from None
    for entry in archive.infolist():
        if not entry.filename.endswith(("/", "\\")):
            yield Member(member_path(entry.filename), entry.file_size, partial(_checked, content, archive, entry))


def _checked(content: Bytes, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Iterator[bytes]:
    """The CRC is checked with the last block."""
    if entry.flag_bits & 1:
        raise UnreadableProduct("the zip is encrypted: unpack it")
    size = crc = 0
    for block in _unpacked(content, archive, entry):
        size, crc = size + len(block), isal_zlib.crc32(block, crc)
        if size > entry.file_size or (size == entry.file_size and crc != entry.CRC):
            raise UnreadableProduct("the zip is damaged: a member fails its CRC or outgrows its stated size")
        yield block
    if size < entry.file_size:
        raise UnreadableProduct("the zip is truncated or damaged: a member ends before its stated size")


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
            f"the zip uses compression method {method}, which is not supported: unpack it (7z x), or zip it again"
        ) from None
    with stream:
        yield from iter(partial(stream.read, BLOCK), b"")
