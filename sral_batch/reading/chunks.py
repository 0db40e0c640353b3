"""The fast reader: a variable's chunks, found and inflated without the HDF5 library.

Products store 20 records a chunk, and HDF5 spends far longer on each chunk than zlib does. Even h5py's
`chunk_iter` costs as much as the inflating. So this module reads the chunk index itself, as the HDF5
File Format Specification 3.0 gives it (III.A.1, B-tree). It knows the one layout that netCDF-4 writes
for deflated variables, and declines all else.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sral_batch.archive.spool import Bytes
from sral_batch.errors import UnreadableProduct
from sral_batch.reading.inflating import SMALL_CHUNK, inflate, unshuffle
from sral_batch.reading.object_header import UNDEFINED_ADDRESS, ObjectHeader, UnusualLayout

SHUFFLE, DEFLATE = 2, 1
NODE_HEADER, NODE_ENTRIES = 24, 64
LARGEST_CHUNK = 64 << 20
# One read serves pieces that lie within this many bytes of one another, up to the second size.
NEAR, LARGEST_READ = 32 << 10, 4 << 20
NARROW = 24
"""Chunks that deflate to no more bytes than this hold the same few values, and often equal the last."""


class Deflated(NamedTuple):
    joined: NDArray[np.uint8]
    """Chunks end to end."""
    sizes: NDArray[np.int64]
    order: NDArray[np.intp] | None = None
    """Which of them each wanted chunk is, where some stand for several."""


class ChunkedArray:
    """A deflated variable that is chunked along its first axis alone."""

    def __init__(self, content: Bytes, name: str, header: ObjectHeader, fill: Callable[[], Any]) -> None:
        """`fill` gives the value of what was never written."""
        self._content = content
        self._name = name
        self._dtype, self._shape = header.dtype, header.shape
        self.chunk_length, *across = header.chunks
        self._chunk_bytes = math.prod(header.chunks) * self._dtype.itemsize
        if header.filters not in ((DEFLATE,), (SHUFFLE, DEFLATE)):
            raise UnusualLayout("filters")
        if tuple(across) != self._shape[1:] or not 0 < self._chunk_bytes <= LARGEST_CHUNK:
            raise UnusualLayout("chunk shape")
        self._shuffled = SHUFFLE in header.filters and self._dtype.itemsize > 1
        self._n_chunks = -(-self._shape[0] // self.chunk_length)
        self._address, self._size = self._index(header.tree)
        self._complete = np.count_nonzero(self._size) == self._n_chunks
        self._fill = 0 if self._complete else fill()

    def fetch(self, records: NDArray[np.intp] | None) -> Deflated:
        """The written chunks that hold these records (or all)."""
        address, size = self._address, self._size
        if records is not None or not self._complete:
            wanted = self._chunks_of(records)
            wanted = wanted[size[wanted] > 0]
            address, size = address[wanted], size[wanted]
        if not len(size):
            return Deflated(np.empty(0, np.uint8), size)
        widest, ends = int(size.max()), address + size
        breaks = np.flatnonzero(address[1:] != ends[:-1])
        if widest > NARROW and (len(breaks) < len(size) // 8 or self._chunk_bytes > SMALL_CHUNK):
            starts, stops = [int(address[0]), *address[1:][breaks].tolist()], [*ends[breaks].tolist(), int(ends[-1])]
            return Deflated(np.frombuffer(b"".join(_pieces(self._content, starts, stops)), np.uint8), size)
        padded = self._padded(address, widest)
        # Flags and sig0_cal hardly change along a pass: a chunk that equals the last is not inflated again.
        fresh = np.concatenate(([True], padded[1:] != padded[:-1]))
        padded, size = padded[fresh], size[fresh]
        # Row n of this is n times True, then False. Taking rows is far cheaper than comparing every byte's position.
        prefixes = np.ndarray((widest + 1,), padded.dtype, b"\1" * widest + b"\0" * widest, widest, (-1,))
        return Deflated(padded.view(np.uint8)[prefixes[size].view(np.bool_)], size, np.cumsum(fresh) - 1)

    def _padded(self, addresses: NDArray[np.int64], width: int) -> NDArray[np.void]:
        """Chunks at one width, with the bytes that follow them, so that numpy can cut and compare them."""
        padded = np.empty(len(addresses), f"V{width}")
        order = np.argsort(addresses, kind="stable")
        starts = addresses[order]
        windows = starts // LARGEST_READ
        apart = (starts[1:] - starts[:-1] > NEAR + width) | (windows[1:] != windows[:-1])
        for first, last in pairwise([0, *(np.flatnonzero(apart) + 1).tolist(), len(starts)]):
            base, reach = int(starts[first]), int(starts[last - 1] - starts[first])
            run = self._content.read_at(base, reach + width).ljust(reach + width, b"\0")
            at_every_byte = np.ndarray((reach + 1,), padded.dtype, run, strides=(1,))
            padded[order[first:last]] = at_every_byte[starts[first:last] - base]
        return padded

    def unpack(self, deflated: Deflated, records: NDArray[np.intp] | None) -> NDArray[Any]:
        """Turn what `fetch` gave into values. This touches no file, so threads may share it."""
        wanted = self._chunks_of(records)
        octets = inflate(self._name, deflated.joined, deflated.sizes, self._chunk_bytes)
        if self._shuffled:
            octets = unshuffle(octets, self._chunk_bytes, self._dtype.itemsize)
        chunks: NDArray[Any] = octets.view(self._dtype).reshape(-1, self.chunk_length, *self._shape[1:])
        if deflated.order is not None:
            chunks = chunks.take(deflated.order, axis=0)
        if len(chunks) < len(wanted):
            chunks, present = np.full((len(wanted), *chunks.shape[1:]), self._fill, self._dtype), chunks
            chunks[self._size[wanted] > 0] = present
        values = chunks.reshape(-1, *self._shape[1:])
        if records is None:
            return values[: self._shape[0]]
        chunk, within = np.divmod(records, self.chunk_length)
        return np.asarray(values[np.searchsorted(wanted, chunk) * self.chunk_length + within])

    def _chunks_of(self, records: NDArray[np.intp] | None) -> NDArray[np.intp]:
        return np.arange(self._n_chunks) if records is None else np.unique(records // self.chunk_length)

    def _index(self, root: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The address and size of every chunk. An unwritten one has size 0."""
        if root == UNDEFINED_ADDRESS:
            return np.zeros(self._n_chunks, np.int64), np.zeros(self._n_chunks, np.int64)
        # An entry is a chunk's size and the filters that it skipped, its offset along each axis, and its address.
        stored, first, *across, start = np.ascontiguousarray(self._leaves(root).T)
        least, most = int(stored.min()), int(stored.max())
        if (least < 0 or most >> 32) and (stored[stored >> 32 != 0] & 0xFFFFFFFF == self._chunk_bytes).all():
            raise UnusualLayout("chunks that skipped a filter")
        number = first // self.chunk_length
        # The index has no checksum, and HDF5 would follow a damaged one to wrong numbers.
        by_address = np.argsort(start, kind="stable")
        starts = start[by_address]
        ends = starts + stored[by_address]
        faults = (number * self.chunk_length != first, number[1:] <= number[:-1], starts[1:] < ends[:-1], *across)
        sound = (
            0 < least <= most <= 2 * self._chunk_bytes + 64
            and 0 <= number[0] <= number[-1] < self._n_chunks
            and 0 < starts[0] <= starts[-1] < ends[-1] <= self._content.size
            and not any(map(np.count_nonzero, faults))
        )
        if not sound:
            raise UnreadableProduct(f"{self._name} has a damaged chunk index")
        if len(number) == self._n_chunks:
            return start.copy(), stored.copy()  # As views they would keep the whole index.
        address, size = np.zeros((2, self._n_chunks), np.int64)
        address[number], size[number] = start, stored
        return address, size

    def _leaves(self, root: int) -> NDArray[np.int64]:
        """The entries of the tree's lowest level, a row of 8-byte words each."""
        width = 8 * (len(self._shape) + 3)
        length = NODE_HEADER + NODE_ENTRIES * width
        nodes, level = [root], None
        while True:
            if not 0 < min(nodes) <= max(nodes) <= self._content.size - length:
                raise UnusualLayout("B-tree address")
            held = _pieces(self._content, nodes, [address + length for address in nodes])
            level = held[0][5] if level is None else level
            signature, filled = b"TREE\x01%c" % level, []
            for node in held:
                if node[:6] != signature or node[6] > NODE_ENTRIES or node[7]:
                    raise UnusualLayout("B-tree node")
                filled.append(node[NODE_HEADER : NODE_HEADER + node[6] * width])
            entries = np.frombuffer(b"".join(filled), "<i8").reshape(-1, width // 8)
            if not 0 < len(entries) <= self._n_chunks:
                raise UnusualLayout("B-tree size")
            if not level:
                return entries
            nodes, level = entries[:, -1].tolist(), level - 1


def _pieces(content: Bytes, starts: list[int], stops: list[int]) -> list[memoryview]:
    """These spans of the file. One read serves those that follow one another closely."""
    pieces, first = [], 0
    for end, (stop, following) in enumerate(zip(stops, [*starts[1:], -1], strict=True), 1):
        base = starts[first]
        if not stop <= following <= stop + NEAR or stop - base > LARGEST_READ:
            run = memoryview(content.read_at(base, stop - base))
            pieces += [run[a - base : b - base] for a, b in zip(starts[first:end], stops[first:end], strict=True)]
            first = end
    return pieces
