"""Undo HDF5's deflate and shuffle filters. Every chunk is held to its Adler-32 checksum and to its length."""

import zlib
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from sral_batch.errors import UnreadableProduct

# ISA-L inflates faster than zlib, but takes longer to start.
SMALL_CHUNK = 2048
# Fewer than this are inflated sooner one by one.
MANY_CHUNKS = 30
ADLER_MODULUS = 65521


def inflate(variable: str, joined: NDArray[np.uint8], stored: NDArray[np.int64], size: int) -> NDArray[np.uint8]:
    """Chunks that lie end to end, of these `stored` lengths, inflated to `size` bytes each."""
    if size <= SMALL_CHUNK and len(stored) >= MANY_CHUNKS and (octets := _together(joined, stored, size)) is not None:
        return octets
    try:
        return np.frombuffer(b"".join(_one_by_one(joined, stored, size)), np.uint8)
    except (zlib.error, isal_zlib.error) as error:
        raise UnreadableProduct(f"{variable} has a damaged chunk ({error})") from None


def unshuffle(octets: NDArray[np.uint8], chunk_bytes: int, width: int) -> NDArray[np.uint8]:
    planes = octets.reshape(-1, width, chunk_bytes // width)
    values = np.empty((len(planes), chunk_bytes // width, width), np.uint8)
    for byte in range(width):  # Several times faster than numpy's transposing copy.
        values[:, :, byte] = planes[:, byte]
    return values.reshape(-1)


def _together(joined: NDArray[np.uint8], stored: NDArray[np.int64], size: int) -> NDArray[np.uint8] | None:
    """All chunks in one call, which saves setting zlib up for each. None if any is in doubt.

    Arrow checks each stream's checksum, but does not say where its output ends. So the whole output is held to
    the checksum that these chunks give if each has the right length.
    """
    import pyarrow as pa

    try:
        octets = np.frombuffer(pa.Codec("gzip").decompress(joined, len(stored) * size), np.uint8)
    except (OSError, pa.ArrowException):
        return None
    ends = stored.cumsum()
    if len(octets) != len(stored) * size or stored.min() < 4 or len(joined) != ends[-1]:
        return None
    trailers = np.ndarray((len(joined) - 3,), ">u4", joined, strides=(1,))[ends - 4]
    return octets if isal_zlib.adler32(octets.data) == _combined_adler32(trailers.astype(np.int64), size) else None


def _combined_adler32(checksums: NDArray[np.int64], size: int) -> int:
    """Of equal pieces joined (RFC 1950, section 8.2): a piece's bytes add to the high half for each byte after it."""
    running = ((checksums & 0xFFFF) - 1).cumsum()
    low, high = 1 + int(running[-1]), int((checksums >> 16).sum()) + size * int(running[:-1].sum())
    return high % ADLER_MODULUS << 16 | low % ADLER_MODULUS


def _one_by_one(joined: NDArray[np.uint8], stored: NDArray[np.int64], size: int) -> Iterator[bytes]:
    view = joined.data
    for start, stop in pairwise([0, *np.cumsum(stored).tolist()]):
        # zlib.decompress has no bound on its output, but cannot expand a small input more than about 1,000 times.
        chunk = zlib.decompress(view[start:stop]) if size <= SMALL_CHUNK else _inflate_large(view[start:stop], size)
        if len(chunk) != size:
            raise zlib.error("it has the wrong length")
        yield chunk


def _inflate_large(chunk: memoryview, size: int) -> bytes:
    inflater = isal_zlib.decompressobj()
    content = inflater.decompress(chunk, size + 1)
    return content if inflater.eof else b""
