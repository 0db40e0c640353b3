"""The files inside a zip or tar, as streams. A member's name is never used as a path on disk."""

import struct
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any, Literal

from isal import igzip, igzip_lib, isal_zlib

from sral_batch.archive.spool import BLOCK
from sral_batch.config.limits import Limits
from sral_batch.errors import UnreadableProduct

Format = Literal["netcdf", "zip", "tar", "tar.gz"]
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
MAX_TAR_HEADER = 1 << 20


@dataclass(frozen=True)
class Member:
    path: PurePosixPath
    size: int
    blocks: Callable[[], Iterator[bytes]]


def format_of(head: bytes) -> Format | None:
    """What a file is, by its first 512 bytes. Suffixes lie."""
    if head.startswith((HDF5_SIGNATURE, b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return "netcdf"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "zip"
    if head.startswith(b"\x1f\x8b"):
        return "tar.gz"
    return "tar" if head[257:262] == b"ustar" else None


def is_litter(name: str) -> bool:
    """What operating systems, snapshots and unfinished downloads leave beside the products."""
    return (
        name.startswith(("._", ".Trash"))
        or name in ("__MACOSX", ".DS_Store", ".git", ".snapshot", ".zfs", ".snakemake", ".sral-batch")
        or name.lower().endswith((".tmp", ".part", ".partial", ".crdownload", ".incomplete"))
    )


def members(file: IO[bytes], kind: Format, limits: Limits) -> Iterator[Member]:
    """The regular files, in stored order. Moving on in a tar.gz inflates what lies between."""
    for member in _zip_members(file) if kind == "zip" else _tar_members(file, kind, limits):
        if not any(map(is_litter, member.path.parts)):
            yield member


def _zip_members(file: IO[bytes]) -> Iterator[Member]:
    try:
        entries = zipfile.ZipFile(file).infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise UnreadableProduct(f"the zip is truncated or damaged: it has no valid directory ({error})") from None
    for entry in entries:
        if not entry.is_dir():
            path = PurePosixPath(entry.filename.replace("\\", "/"))
            yield Member(path, entry.file_size, partial(_zip_blocks, file, entry))


def _zip_blocks(file: IO[bytes], entry: zipfile.ZipInfo) -> Iterator[bytes]:
    """Inflate with ISA-L, twice as fast as zipfile's zlib. The CRC is checked with the last block."""
    if entry.flag_bits & 1:
        raise UnreadableProduct("the zip is encrypted")
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise UnreadableProduct(f"the zip uses compression method {entry.compress_type}, not deflate: unpack it")
    blocks = _stored_blocks(file, entry)
    size = crc = 0
    for block in _inflated(blocks) if entry.compress_type == zipfile.ZIP_DEFLATED else blocks:
        size, crc = size + len(block), isal_zlib.crc32(block, crc)
        if size > entry.file_size or (size == entry.file_size and crc != entry.CRC):
            raise UnreadableProduct("the zip is damaged: a member fails its CRC or outgrows its stated size")
        yield block
    if size < entry.file_size:
        raise UnreadableProduct("the zip is truncated or damaged: a member ends before its stated size")


def _stored_blocks(file: IO[bytes], entry: zipfile.ZipInfo) -> Iterator[bytes]:
    file.seek(max(entry.header_offset, 0))
    header = file.read(30)
    if len(header) < 30 or not header.startswith(b"PK\x03\x04"):
        raise UnreadableProduct("the zip is damaged: a member is not where its directory says")
    start = entry.header_offset + 30 + sum(struct.unpack("<HH", header[26:]))
    for offset in range(0, entry.compress_size, BLOCK):
        file.seek(start + offset)
        block = file.read(min(BLOCK, entry.compress_size - offset))
        if not block:
            return
        yield block


def _inflated(blocks: Iterator[bytes]) -> Iterator[bytes]:
    inflater: Any = igzip_lib.IgzipDecompressor(flag=igzip_lib.DECOMP_DEFLATE)
    try:
        for block in blocks:
            while not inflater.eof and (content := inflater.decompress(block, 2 * BLOCK)):
                yield content
                block = b""
    except igzip_lib.IsalError as error:
        raise UnreadableProduct(f"the zip is damaged: a member does not inflate ({error})") from None


class _BoundedTarInfo(tarfile.TarInfo):
    """tarfile reads extended headers into memory whatever size they state."""

    @classmethod
    def frombuf(cls, buf: Any, encoding: str, errors: str) -> Any:
        entry = super().frombuf(buf, encoding, errors)
        if not entry.isfile() and entry.size > MAX_TAR_HEADER:
            raise UnreadableProduct(f"the tar is damaged: it has a header of {entry.size} bytes")
        return entry


_TAR_ERRORS = (tarfile.TarError, EOFError, igzip.BadGzipFile, isal_zlib.error)


def _tar_members(file: IO[bytes], kind: Format, limits: Limits) -> Iterator[Member]:
    file.seek(0)
    stream: Any = igzip.IGzipFile(fileobj=file, mode="rb") if kind == "tar.gz" else file
    try:
        # Never closed: it owns no file, and its members are read after the listing has ended.
        tar = tarfile.TarFile(fileobj=stream, tarinfo=_BoundedTarInfo)
        for entry in tar:
            # Even a member that is passed over has to be inflated.
            limits.check_size(PurePosixPath(entry.name).name, entry.size)
            if entry.isfile():
                yield Member(PurePosixPath(entry.name), entry.size, partial(_tar_blocks, tar, entry))
    except _TAR_ERRORS as error:
        raise UnreadableProduct(f"the tar is truncated or damaged ({error})") from None


def _tar_blocks(tar: tarfile.TarFile, entry: tarfile.TarInfo) -> Iterator[bytes]:
    try:
        stream = tar.extractfile(entry)
        while stream and (block := stream.read(BLOCK)):
            yield block
    except _TAR_ERRORS as error:
        raise UnreadableProduct(f"the tar is truncated or damaged ({error})") from None
