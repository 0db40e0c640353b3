"""The fast reader: a variable's chunks, found and inflated without the HDF5 library.

Products store 20 records a chunk, and HDF5 spends far longer on each chunk than zlib does. Even h5py's
`chunk_iter` costs as much as the inflating. So this module reads the chunk index itself, as the HDF5
File Format Specification 3.0 gives it (IV.A.1.b, object header; IV.A.2.i, layout; III.A.1, B-tree).
It knows the one layout that netCDF-4 writes for deflated variables, and declines all else.
"""

import math
import struct
from itertools import pairwise
from typing import Any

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


class UnusualLayout(Exception):
    """Not for this reader: the general one must decide."""


class ChunkedArray:
    """A deflated variable that is chunked along its first axis alone."""

    def __init__(self, content: Bytes, dataset: h5py.Dataset, header_address: int) -> None:
        self._content = content
        self._name = dataset.name.lstrip("/")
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
        self._widest = int(self._size.max(initial=1))
        self._fill = 0 if self._size.all() else dataset.fillvalue

    def fetch(self, records: NDArray[np.intp] | None) -> NDArray[np.void]:
        """The written chunks that hold these records (or all), still deflated.

        Each is padded to one width with the bytes that follow it, which zlib ignores. So numpy can cut
        and compare them, where a Python loop would cost as much as the inflating.
        """
        wanted = self._chunks_of(records)
        addresses = self._address[wanted[self._size[wanted] > 0]]
        packed = np.empty(len(addresses), f"V{self._widest}")
        if not len(packed):
            return packed
        order = np.argsort(addresses, kind="stable")
        starts = addresses[order]
        apart = (np.diff(starts) > NEAR + self._widest) | (np.diff(starts // LARGEST_READ) > 0)
        for first, last in pairwise([0, *(np.flatnonzero(apart) + 1).tolist(), len(starts)]):
            base, reach = int(starts[first]), int(starts[last - 1] - starts[first])
            run = self._content.read_at(base, reach + self._widest).ljust(reach + self._widest, b"\0")
            at_every_byte = np.ndarray((reach + 1,), packed.dtype, run, strides=(1,))
            packed[order[first:last]] = at_every_byte[starts[first:last] - base]
        return packed

    def unpack(self, packed: NDArray[np.void], records: NDArray[np.intp] | None) -> NDArray[Any]:
        """Turn what `fetch` gave into values. This touches no file, so threads may share it."""
        wanted = self._chunks_of(records)
        written = self._size[wanted] > 0
        # Flags and sig0_cal hardly change along a pass: a chunk that equals the last is not inflated again.
        fresh = np.ones(len(packed), bool)
        if self._chunk_bytes <= SMALL_CHUNK:
            fresh[1:] = packed[1:] != packed[:-1]
        distinct = packed if fresh.all() else packed[fresh]
        octets = inflate(self._name, distinct, self._size[wanted][written][fresh], self._chunk_bytes)
        if self._shuffled:
            octets = unshuffle(octets, self._chunk_bytes, self._dtype.itemsize)
        chunks: NDArray[Any] = octets.view(self._dtype).reshape(-1, self.chunk_length, *self._shape[1:])
        if len(distinct) < len(packed):
            chunks = chunks.take(np.cumsum(fresh) - 1, axis=0)
        if not written.all():
            chunks, present = np.full((len(wanted), *chunks.shape[1:]), self._fill, self._dtype), chunks
            chunks[written] = present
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
        leaves = self._leaves(root)
        first, stored, start = (
            each.astype(np.int64) for each in (leaves["offset"][:, 0], leaves["size"], leaves["child"])
        )
        number = first // self.chunk_length
        undeflated = leaves["skipped_filters"] != 0
        if undeflated.any() and (stored[undeflated] == self._chunk_bytes).all():
            raise UnusualLayout("chunks that skipped a filter")
        # The index has no checksum, and HDF5 would follow a damaged one to wrong numbers.
        by_address = np.argsort(start, kind="stable")
        sound = (
            ((number >= 0) & (number < self._n_chunks) & (number * self.chunk_length == first) & ~undeflated).all()
            and ((stored > 0) & (stored <= 2 * self._chunk_bytes + 64)).all()
            and ((start > 0) & (start <= self._content.size - stored)).all()
            and (np.diff(number) > 0).all()
            and (np.diff(start[by_address]) >= stored[by_address][:-1]).all()
            and not leaves["offset"][:, 1:].any()
        )
        if not sound:
            raise UnreadableProduct(f"{self._name} has a damaged chunk index")
        address[number], size[number] = start, stored
        return address, size

    def _leaves(self, root: int) -> NDArray[Any]:
        entry = np.dtype(
            [("size", "<u4"), ("skipped_filters", "<u4"), ("offset", "<i8", len(self._shape) + 1), ("child", "<i8")]
        )
        nodes, level = [root], None
        while True:
            bodies = []
            for address in nodes:
                if not 0 < address < self._content.size:
                    raise UnusualLayout("B-tree address")
                node = self._content.read_at(address, NODE_HEADER + NODE_ENTRIES * entry.itemsize)
                level = node[5] if level is None and len(node) > 5 else level
                end = NODE_HEADER + int.from_bytes(node[6:8], "little") * entry.itemsize
                if end > len(node) or node[:5] != b"TREE\x01" or node[5] != level:
                    raise UnusualLayout("B-tree node")
                bodies.append(node[NODE_HEADER:end])
            entries = np.frombuffer(b"".join(bodies), entry)
            if not 0 < len(entries) <= self._n_chunks:
                raise UnusualLayout("B-tree size")
            if not level:
                return entries
            nodes, level = entries["child"].tolist(), level - 1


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
