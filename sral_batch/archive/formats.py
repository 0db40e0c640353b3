"""Recognise a file's format by its bytes, whatever its suffix, and explain the formats that cannot be read."""

import re
import tarfile
from collections.abc import Callable
from typing import Literal, get_args

from sral_batch.archive.names import COMPRESSED_SUFFIXES, TAR_SUFFIXES, could_be_measurement, uncompressed
from sral_batch.errors import Reason, UnreadableProduct

Compression = Literal["gzip", "bzip2", "xz"]
Format = Literal["netcdf", "zip", "tar", "unsupported", Compression]
ReadAt = Callable[[int, int], bytes]
"""Reads bytes of a file, given an offset and a count."""

HEAD = tarfile.BLOCKSIZE
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
SIGNATURES: dict[Format, tuple[bytes, ...]] = {
    "netcdf": (HDF5_SIGNATURE, b"CDF\x01", b"CDF\x02", b"CDF\x05"),
    # The last two begin a zip that was written to be split, which may have fitted in one part.
    "zip": (b"PK\x03\x04", b"PK\x05\x06", b"PK\x07\x08", b"PK00PK"),
    "gzip": (b"\x1f\x8b",),
    "bzip2": tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)),
    "xz": (b"\xfd7zXZ\x00",),
}
UNSUPPORTED = {
    b"7z\xbc\xaf\x27\x1c": ("a 7z archive", "7z x"),
    b"Rar!\x1a\x07": ("a rar archive", "unrar x"),
    b"\x28\xb5\x2f\xfd": ("compressed with zstd", "zstd -d"),
    b"\x04\x22\x4d\x18": ("compressed with lz4", "lz4 -d"),
    b"LZIP\x01": ("compressed with lzip", "lzip -d"),
    b"\x5d\x00\x00": ("compressed in the old lzma format", "unlzma"),
    b"\x1f\x9d": ("compressed with Unix compress", "uncompress"),
}
"""By signature: what a message calls the format, and the command that unpacks it."""
SPLIT = "it is one part of a split zip or other archive: join the parts (zip -s 0, 7z x or cat), or unpack them"
COMPRESSIONS = get_args(Compression)
POINTERS = {
    b"version https://git-lfs": ("Git LFS", "git lfs pull"),
    b"/annex/objects/": ("git-annex", "git annex get"),
}
"""By how they begin: whose pointer stands in for a file, and the command that fetches the file."""
_PART = re.compile(r"\.(z\d\d+|\d{3}|(zip|tar|gz|tgz)\.(part)?_?([a-z]{2}|\d\d+))$", re.IGNORECASE)


class Unrecognised(UnreadableProduct):
    """A file is in no format that is known to hold products."""


def is_tar_header(block: bytes) -> bool:
    """Whether 512 bytes are a valid tar header."""
    try:
        tarfile.TarInfo.frombuf(block, "utf-8", "surrogateescape")
    except (tarfile.HeaderError, ValueError):
        return False
    return True


def format_of(head: bytes) -> Format | None:
    """Recognise a format by a file's first 512 bytes. None if it is unknown."""
    for kind, signatures in SIGNATURES.items():
        if head.startswith(signatures):
            return kind
    if head[257:262] == b"ustar" or is_tar_header(head):
        return "tar"
    return "unsupported" if head.startswith(tuple(UNSUPPORTED)) else None


def named_as_tar(file: str) -> bool:
    """Whether a file has the suffix of a tar, compressed or not."""
    return uncompressed(file).lower().endswith(TAR_SUFFIXES)


def hdf5_start(read_at: ReadAt, size: int) -> int | None:
    """Find the offset of the HDF5 signature: 0, or after a user block of 512 bytes times a power of two."""
    start = 0
    while start < size:
        if read_at(start, len(HDF5_SIGNATURE)) == HDF5_SIGNATURE:
            return start
        start = max(2 * start, 512)
    return None


def is_part(file: str) -> bool:
    """Whether a file is named as one part of a split archive, such as .z01 or .001."""
    return _PART.search(file) is not None and not file.lower().endswith(COMPRESSED_SUFFIXES)


def why_pointer(head: bytes) -> str | None:
    """Explain a file that only points to its content, from its first bytes. None if it is no such file."""
    for start, (tool, command) in POINTERS.items():
        # Where a file system has no links, git writes one as a file that holds its path.
        if head.startswith(start) or re.match(rb"(\.\./)*\.git" + re.escape(start), head):
            return f"a {tool} pointer, whose content was never fetched: run {command}"
    return None


def refusal(head: bytes, file: str) -> UnreadableProduct:
    """Make the error for a file that is no netCDF, zip or tar, from its first bytes and its name."""
    for signature, (what, command) in UNSUPPORTED.items():
        if head.startswith(signature):
            return UnreadableProduct(
                f"it is {what}, which is not supported: unpack it ({command}), or pack it as a zip",
                reason=Reason.UNSUPPORTED_FORMAT,
            )
    if not head:
        return Unrecognised("the file is empty", reason=Reason.EMPTY_FILE)
    if why := why_pointer(head):
        return Unrecognised(f"it is {why}", reason=Reason.UNKNOWN_FORMAT)
    if is_part(file):
        return UnreadableProduct(SPLIT, reason=Reason.UNSUPPORTED_FORMAT)
    if could_be_measurement(file):
        expected, advice = "a netCDF file", ""
    elif file.lower().endswith(".zip") or named_as_tar(file):
        expected, advice = "a zip or tar", ""
    else:
        expected, advice = "a netCDF file, a zip or a tar", "; unpack it, or move it away if it is no product"
    if head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"<", b"{")):
        return Unrecognised(
            f"it is a web page or a server's error message, saved as {expected}", reason=Reason.UNKNOWN_FORMAT
        )
    return Unrecognised(f"it is not {expected}: it begins with {head[:8]!r}{advice}", reason=Reason.UNKNOWN_FORMAT)
