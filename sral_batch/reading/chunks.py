"""The fast reader: a variable's chunks, found and inflated without the HDF5 library.

Products store 20 records a chunk, and HDF5 spends far longer on each chunk than zlib does. Even h5py's
`chunk_iter` costs as much as the inflating. So this module reads the chunk index itself, as the HDF5
File Format Specification 3.0 gives it (IV.A.1.b, object header; IV.A.2.i, layout; III.A.1, B-tree).
It knows the one layout that netCDF-4 writes for deflated variables, and declines all else.
"""

import math
import struct
from itertools import pairwise
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from sral_batch.archive.spool import Bytes
from sral_batch.errors import UnreadableProduct
from sral_batch.reading.inflating import SMALL_CHUNK, inflate, unshuffle

SHUFFLE, DEFLATE = 2, 1
LAYOUT_MESSAGE, CONTINUATION_MESSAGE = 0x08, 0x10
UNDEFINED_ADDRESS = 2**64 - 1
NODE_HEADER, NODE_ENTRIES = 24, 64
LARGEST_CHUNK = 64 << 20
# One read serves chunks that lie within this many bytes of one another, up to the second size.
NEAR, LARGEST_READ = 32 << 10, 4 << 20
NARROW = 24
"""Chunks that deflate to no more bytes than this hold the same few values, and often equal the last."""


class UnusualLayout(Exception):
    """Not for this reader: the general one must decide."""


class Deflated(NamedTuple):
    joined: NDArray[np.uint8]
    """Chunks end to end."""
    sizes: NDArray[np.int64]
    order: NDArray[np.intp] | None = None
    """Which of them each wanted chunk is, where some stand for several."""


class ChunkedArray:
    """A deflated variable that is chunked along its first axis alone."""

    def __init__(self, content: Bytes, name: str, dataset: h5py.Dataset, header_address: int) -> None:
        self._content = content
        self._name = name
        self._dtype: np.dtype[Any] = dataset.dtype
        self._shape: tuple[int, ...] = dataset.shape
        properties = dataset.id.get_create_plist()
        filters = [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]
        if filters not in ([DEFLATE], [SHUFFLE, DEFLATE]) or self._dtype.kind not in "iuf":
            raise UnusualLayout("filters or type")
        self.chunk_length, *across = properties.get_chunk()
        self._chunk_bytes = self.chunk_length * math.prod(across) * self._dtype.itemsize
        if not self._dtype.isnative or tuple(across) != self._shape[1:] or self._chunk_bytes > LARGEST_CHUNK:
            raise UnusualLayout("byte order or chunk shape")
        self._shuffled = SHUFFLE in filters and self._dtype.itemsize > 1
        self._n_chunks = -(-self._shape[0] // self.chunk_length)
        self._address, self._size = self._index(_tree_address(content, header_address))
        self._complete = bool(self._size.all())
        self._fill = 0 if self._complete else dataset.fillvalue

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
            starts = address[np.concatenate(([0], breaks + 1))]
            lengths = ends[np.concatenate((breaks, [-1]))] - starts
            runs = map(self._content.read_at, starts.tolist(), lengths.tolist())
            return Deflated(np.frombuffer(b"".join(runs), np.uint8), size)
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
        address, size = np.zeros((2, self._n_chunks), np.int64)
        if root == UNDEFINED_ADDRESS:
            return address, size
        # An entry is a chunk's size and the filters that it skipped, its offset along each axis, and its address.
        stored, first, *across, start = np.ascontiguousarray(self._leaves(root).T)
        if (skipping := stored[stored >> 32 != 0]).size and (skipping & 0xFFFFFFFF == self._chunk_bytes).all():
            raise UnusualLayout("chunks that skipped a filter")
        number = first // self.chunk_length
        # The index has no checksum, and HDF5 would follow a damaged one to wrong numbers.
        by_address = np.argsort(start, kind="stable")
        starts = start[by_address]
        ends = starts + stored[by_address]
        sound = (
            0 < stored.min() <= stored.max() <= 2 * self._chunk_bytes + 64
            and 0 <= number[0] <= number[-1] < self._n_chunks
            and 0 < starts[0] <= starts[-1] < ends[-1] <= self._content.size
            and (number * self.chunk_length == first).all()
            and (number[1:] > number[:-1]).all()
            and (starts[1:] >= ends[:-1]).all()
            and not any(each.any() for each in across)
        )
        if not sound:
            raise UnreadableProduct(f"{self._name} has a damaged chunk index")
        if len(number) == self._n_chunks:
            return start, stored
        address[number], size[number] = start, stored
        return address, size

    def _leaves(self, root: int) -> NDArray[np.int64]:
        """The entries of the tree's lowest level, a row of 8-byte words each."""
        words, read_at = len(self._shape) + 3, self._content.read_at
        length = NODE_HEADER + NODE_ENTRIES * words * 8
        nodes, level = [root], None
        while True:
            if not 0 < min(nodes) <= max(nodes) < self._content.size:
                raise UnusualLayout("B-tree address")
            octets = b"".join([read_at(address, length) for address in nodes])
            if len(octets) < length * len(nodes):
                raise UnusualLayout("B-tree node")
            level = octets[5] if level is None else level
            held = np.frombuffer(octets, "<i8").reshape(len(nodes), -1)
            kinds, counts = held[:, 0] & 0xFFFFFFFFFFFF, held[:, 0] >> 48 & 0xFFFF
            if (kinds != int.from_bytes(b"TREE\x01%c" % level, "little")).any() or counts.max() > NODE_ENTRIES:
                raise UnusualLayout("B-tree node")
            if not 0 < counts.sum() <= self._n_chunks:
                raise UnusualLayout("B-tree size")
            slots = np.ascontiguousarray(held[:, NODE_HEADER // 8 :]).reshape(-1, words)
            entries = slots.compress((np.arange(NODE_ENTRIES) < counts[:, None]).ravel(), axis=0)
            if not level:
                return entries
            nodes, level = entries[:, -1].tolist(), level - 1


def _tree_address(content: Bytes, header_address: int) -> int:
    """The root of the chunk index, from a version 2 object header. HDF5 has verified its checksum."""
    prefix = content.read_at(header_address, 34)
    if prefix[:5] != b"OHDR\x02":
        raise UnusualLayout("object header")
    flags = prefix[5]
    at = 6 + (16 if flags & 0x20 else 0) + (4 if flags & 0x10 else 0)
    width = 1 << (flags & 3)
    blocks = [(header_address + at + width, int.from_bytes(prefix[at : at + width], "little"))]
    message_header = 6 if flags & 4 else 4
    for start, length in blocks:
        block, at = content.read_at(start, length), 0
        while at + message_header <= length:
            kind, size = struct.unpack_from("<BH", block, at)
            body = block[at + message_header : at + message_header + size]
            at += message_header + size
            if kind == LAYOUT_MESSAGE and body[:2] == b"\x03\x02":  # Version 3, chunked.
                return int.from_bytes(body[3:11], "little")
            if kind == CONTINUATION_MESSAGE:
                address, total = struct.unpack("<QQ", body)
                blocks.append((address + 4, total - 8))  # Between its signature and its checksum.
    raise UnusualLayout("layout message")
