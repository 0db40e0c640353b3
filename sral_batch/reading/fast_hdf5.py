"""The fast reader: read the deflated variables of a netCDF-4 file by parsing their HDF5 metadata directly.

Products store 20 records a chunk, and HDF5 spends far longer on each chunk than zlib does. Even h5py's `chunk_iter`
costs as much as the inflating, and asking h5py for a variable's shape, type and attributes costs more. So this module
itself reads the object header (HDF5 File Format Specification 3.0, IV.A.1.b and IV.A.2) and the chunk index (III.A.1,
B-tree). It knows the one layout that netCDF-4 writes for deflated variables, and leaves all else to the general reader.

`Hdf5File` finds a variable, and gives a `ChunkedArray`, which fetches its chunks and inflates them.
"""

import math
import re
import struct
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import deflate
import h5py
import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from sral_batch.archive.spool import Bytes
from sral_batch.errors import Reason, UnreadableProduct

DATASPACE, DATATYPE, LAYOUT, FILTERS, ATTRIBUTE, CONTINUATION, ATTRIBUTE_INFO = 1, 3, 8, 11, 12, 16, 21
SHARED = 2
"""The flag of a header message whose body is stored elsewhere."""
NAME_AT = {1: 8, 2: 8, 3: 9}
"""The offset of the name in an attribute message, by the message's version."""
UNDEFINED_ADDRESS = 2**64 - 1
NUMBERS = {
    h5py.h5t.py_create(dtype).encode()[2:]: dtype
    for dtype in map(np.dtype, ("i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"))
}
"""The native types, by their datatype message as HDF5 itself spells it."""

# libdeflate inflates faster than zlib, but takes longer to start.
SMALL_CHUNK = 2048
# Fewer chunks than this are inflated sooner one by one.
MANY_CHUNKS = 30
ADLER_MODULUS = 65521

SHUFFLE, DEFLATE = 2, 1
NODE_HEADER, NODE_ENTRIES = 24, 64
LARGEST_CHUNK = 64 << 20
# One read serves ranges that lie within this many bytes of one another, up to the second size.
NEAR, LARGEST_READ = 32 << 10, 4 << 20
NARROW = 24
"""Chunks that deflate to no more bytes than this hold the same few values, and often equal the last."""

ROOT = "."


class UnusualLayout(Exception):
    """The fast reader does not know this layout, and a library must read it."""


class ObjectHeader(NamedTuple):
    """What the object header of a chunked data set says of it."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]
    filters: tuple[int, ...]
    tree: int
    """The address of the chunk index."""
    attributes: dict[bytes, bytes] | None
    """The attribute messages, by name. None if they lie outside the header, as more than eight do."""


class Deflated(NamedTuple):
    """Chunks as they are stored, read from the file and not yet inflated."""

    joined: NDArray[np.uint8]
    """Chunks end to end."""
    sizes: NDArray[np.int64]
    order: NDArray[np.intp] | None = None
    """For each wanted chunk, its position among these. None unless repeated chunks were dropped."""


class ChunkedArray:
    """A deflated variable that is chunked along its first axis alone."""

    def __init__(self, content: Bytes, name: str, header: ObjectHeader, fill: Callable[[], Any]) -> None:
        """Read and check the chunk index. `fill` gives the value of records that were never written."""
        self._content = content
        self._name = name
        self._dtype, self._shape = header.dtype, header.shape
        self.chunk_length, *across = header.chunks
        self._chunk_bytes = math.prod(header.chunks) * self._dtype.itemsize
        self._row_bytes = self._chunk_bytes // max(self.chunk_length, 1)
        if header.filters not in ((DEFLATE,), (SHUFFLE, DEFLATE)):
            raise UnusualLayout("filters")
        if tuple(across) != self._shape[1:] or not 0 < self._chunk_bytes <= LARGEST_CHUNK:
            raise UnusualLayout("chunk shape")
        self._shuffled = SHUFFLE in header.filters and self._dtype.itemsize > 1
        self._n_chunks = -(-self._shape[0] // self.chunk_length)
        self._address, self._size = self._index(header.tree)
        self._complete = np.count_nonzero(self._size) == self._n_chunks
        self._fill = 0 if self._complete else fill()

    @property
    def written(self) -> NDArray[np.intp]:
        """The numbers of the chunks that the index has, in order."""
        return np.flatnonzero(self._size)

    def fetch(self, records: NDArray[np.intp] | None) -> Deflated:
        """Read the written chunks that hold these records, or with None all of them."""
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
            return Deflated(np.frombuffer(b"".join(_read_ranges(self._content, starts, stops)), np.uint8), size)
        padded = self._padded(address, widest)
        # Flags and sig0_cal hardly change along a pass: a chunk that equals the last is not inflated again.
        fresh = np.concatenate(([True], padded[1:] != padded[:-1]))
        padded, size = padded[fresh], size[fresh]
        # Row n of this is n times True, then False. Taking rows is far cheaper than comparing every byte's position.
        prefixes = np.ndarray((widest + 1,), padded.dtype, b"\1" * widest + b"\0" * widest, widest, (-1,))
        return Deflated(padded.view(np.uint8)[prefixes[size].view(np.bool_)], size, np.cumsum(fresh) - 1)

    def _padded(self, addresses: NDArray[np.int64], width: int) -> NDArray[np.void]:
        """Read the chunks at these addresses at one width, with the bytes that follow, for numpy to cut and compare.

        Near chunks share a read, as in `_read_ranges`. Here there are thousands, too many to loop over in Python.
        """
        padded = np.empty(len(addresses), f"V{width}")
        order = np.argsort(addresses, kind="stable")
        starts = addresses[order]
        windows = starts // LARGEST_READ
        apart = (starts[1:] - starts[:-1] > NEAR + width) | (windows[1:] != windows[:-1])
        for first, last in pairwise([0, *(np.flatnonzero(apart) + 1).tolist(), len(starts)]):
            base, reach = int(starts[first]), int(starts[last - 1] - starts[first])
            block = self._content.read_at(base, reach + width).ljust(reach + width, b"\0")
            at_every_byte = np.ndarray((reach + 1,), padded.dtype, block, strides=(1,))
            padded[order[first:last]] = at_every_byte[starts[first:last] - base]
        return padded

    def unpack(self, deflated: Deflated, records: NDArray[np.intp] | None) -> NDArray[Any]:
        """Inflate what `fetch` gave into stored values. This touches no file, so threads may do it at once."""
        wanted = self._chunks_of(records)
        octets = inflate(self._name, deflated.joined, deflated.sizes, self._chunk_bytes)
        if records is not None and self._shuffled and self._shape[1:] and self._complete and deflated.order is None:
            # Of a sample of waveforms, half of each chunk is not wanted, and need not be unshuffled.
            chunk, within = np.divmod(records, self.chunk_length)
            planes = octets.reshape(len(wanted), self._dtype.itemsize, self.chunk_length, -1)
            octets = unshuffle(planes[np.searchsorted(wanted, chunk), :, within], self._row_bytes, self._dtype.itemsize)
            return octets.view(self._dtype).reshape(-1, *self._shape[1:])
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
        if records is None:
            return np.arange(self._n_chunks)
        chunks = records // self.chunk_length
        return chunks[np.diff(chunks, prepend=-1) > 0]

    def _index(self, root: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Read the address and size of every chunk from the B-tree at `root`. An unwritten chunk has size 0."""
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
        """Read the entries of the B-tree's leaves, as a row of 8-byte words each."""
        width = 8 * (len(self._shape) + 3)
        length = NODE_HEADER + NODE_ENTRIES * width
        nodes, height = [root], None
        while True:
            if not 0 < min(nodes) <= max(nodes) <= self._content.size - length:
                raise UnusualLayout("B-tree address")
            held = _read_ranges(self._content, nodes, [address + length for address in nodes])
            height = held[0][5] if height is None else height
            signature, filled = b"TREE\x01%c" % height, []
            for node in held:
                if node[:6] != signature or node[6] > NODE_ENTRIES or node[7]:
                    raise UnusualLayout("B-tree node")
                filled.append(node[NODE_HEADER : NODE_HEADER + node[6] * width])
            entries = np.frombuffer(b"".join(filled), "<i8").reshape(-1, width // 8)
            if not 0 < len(entries) <= self._n_chunks:
                raise UnusualLayout("B-tree size")
            if not height:
                return entries
            nodes, height = entries[:, -1].tolist(), height - 1


class Hdf5File:
    """An open HDF5 file. h5py finds each object and verifies its metadata, but opens only the unusual data sets."""

    def __init__(self, content: Bytes) -> None:
        self._content = content
        self._headers: dict[str, ObjectHeader | None] = {ROOT: None}
        try:
            # Given a path, HDF5 would lock the file, which fails on some network file systems, and would
            # share its state with any h5py.File that the caller has open on it.
            self._file = h5py.File(content.cursor(), "r")
        except OSError as error:
            if sizes := re.search(r"truncated file: eof = (\d+).*stored_eof = (\d+)", str(error)):
                reason, cause = Reason.TRUNCATED, f"truncated: it has {sizes[1]} of its {sizes[2]} bytes"
            else:
                reason, cause = Reason.DAMAGED, f"truncated or damaged ({error})"
            raise UnreadableProduct(f"the netCDF file is {cause}", reason=reason) from None
        self._id = self._file.id
        self._has_plain_addresses = self._id.get_create_plist().get_sizes() == (8, 8)

    def close(self) -> None:
        """Close h5py's file. The bytes under it stay open."""
        self._file.close()

    def names(self) -> list[bytes]:
        """List the objects in the root group."""
        links: list[bytes] = []
        self._id.links.iterate(links.append)
        return links

    def shape(self, name: str) -> tuple[int, ...] | None:
        """Give a data set's shape. None if there is nothing of this name."""
        if not self._id.links.exists(name.encode()):
            return None
        header = self._header(name)
        return header.shape if header else tuple(self._dataset(name).shape)

    def attributes(self, name: str, keys: Iterable[str]) -> dict[str, Any]:
        """Read those of the attributes `keys` that a data set, or ROOT, has. Each value is an array."""
        header, path = self._header(name), name.encode()
        listed, found = header and header.attributes, {}
        for key in keys:
            spelt = key.encode()
            if h5py.h5a.exists(self._id, spelt, obj_name=path) if listed is None else spelt in listed:
                numbers = numbers_of(listed[spelt]) if listed else None
                found[key] = (
                    _read_attribute(h5py.h5a.open(self._id, spelt, obj_name=path)) if numbers is None else numbers
                )
        return found

    def chunked(self, name: str) -> ChunkedArray | None:
        """Open a data set for fast reading. None if its layout needs the general reader."""
        header = self._header(name)
        try:
            return header and ChunkedArray(self._content, name, header, lambda: self._dataset(name).fillvalue)
        except UnusualLayout:
            return None

    def written_chunks(self, name: str) -> NDArray[np.intp]:
        """Ask HDF5 which chunks of a data set its index has, by their numbers along the first axis."""
        dataset, starts = self._dataset(name), list[int]()
        if not dataset.chunks:
            return np.zeros(1, np.intp)
        dataset.id.chunk_iter(lambda chunk: starts.append(chunk.chunk_offset[0]))
        return np.unique(np.array(starts, np.intp)) // int(dataset.chunks[0])

    def _dataset(self, name: str) -> h5py.Dataset:
        return h5py.Dataset(h5py.h5d.open(self._id, name.encode()), readonly=True)

    def _header(self, name: str) -> ObjectHeader | None:
        if name not in self._headers:
            self._headers[name] = self._verified_header(name.encode())
        return self._headers[name]

    def _verified_header(self, path: bytes) -> ObjectHeader | None:
        """Parse an object's header once HDF5 has verified its checksum. None if its layout is unusual."""
        link = self._id.links.get_info(path)
        if link.type != h5py.h5l.TYPE_HARD or not self._has_plain_addresses:
            return None
        h5py.h5a.exists(self._id, b"any", obj_name=path)  # It loads the whole header, and raises if that is damaged.
        try:
            return read_object_header(self._content, link.u)
        except UnusualLayout:
            return None


def read_object_header(content: Bytes, address: int) -> ObjectHeader:
    """Parse the header of a chunked data set of native numbers. Raises UnusualLayout for any other object.

    No checksum is verified here, so HDF5 must have loaded the header first.
    """
    bodies, attributes = dict[int, bytes](), dict[bytes, bytes]()
    try:
        for kind, body in _messages(content, address):
            bodies[kind] = body
            if kind == ATTRIBUTE:
                attributes[body[NAME_AT[body[0]] :].partition(b"\0")[0]] = body
        shape, dtype, layout = _shape(bodies[DATASPACE]), NUMBERS[bodies[DATATYPE]], bodies[LAYOUT]
        if not shape or layout[:3] != bytes([3, 2, len(shape) + 1]):  # Version 3, chunked, with an axis for the bytes.
            raise UnusualLayout("layout message")
        tree, *chunks = struct.unpack_from(f"<Q{len(shape)}I", layout, 3)
        compact = (
            ATTRIBUTE_INFO not in bodies or _attribute_storage_address(bodies[ATTRIBUTE_INFO]) == UNDEFINED_ADDRESS
        )
        return ObjectHeader(
            shape, dtype, tuple(chunks), _filters(bodies[FILTERS]), tree, attributes if compact else None
        )
    except (LookupError, ValueError, struct.error) as error:
        raise UnusualLayout("object header") from error


def numbers_of(attribute: bytes) -> NDArray[Any] | None:
    """Decode the value in an attribute message. None unless it is of a native number type."""
    version, is_shared, name_size, type_size, space_size = struct.unpack_from("<BBHHH", attribute)
    step = 8 if version == 1 else 1
    type_at = NAME_AT[version] + name_size + -name_size % step
    space_at = type_at + type_size + -type_size % step
    dtype = NUMBERS.get(attribute[type_at : type_at + type_size])
    if dtype is None or is_shared or (shape := _shape(attribute[space_at:])) is None:
        return None
    return np.frombuffer(attribute, dtype, math.prod(shape), space_at + space_size + -space_size % step)


def inflate(variable: str, joined: NDArray[np.uint8], stored: NDArray[np.int64], size: int) -> NDArray[np.uint8]:
    """Inflate chunks that lie end to end, of these `stored` lengths, to `size` bytes each."""
    if (
        size <= SMALL_CHUNK
        and len(stored) >= MANY_CHUNKS
        and (octets := _inflate_together(joined, stored, size)) is not None
    ):
        return octets
    return _inflate_one_by_one(variable, joined, stored, size)


def unshuffle(octets: NDArray[np.uint8], chunk_bytes: int, width: int) -> NDArray[np.uint8]:
    """Undo HDF5's shuffle filter on equal chunks of values that are `width` bytes wide."""
    length = chunk_bytes // width
    if chunk_bytes <= SMALL_CHUNK:  # numpy is slow over many short rows, so join them into one for each byte first.
        octets = np.ascontiguousarray(octets.reshape(-1).view(f"V{length}").reshape(-1, width).T).view(np.uint8)
        length = octets.shape[1] or length
    planes = octets.reshape(-1, width, length)
    values = np.empty((len(planes), length, width), np.uint8)
    for byte in range(width):  # Several times faster than numpy's transposing copy.
        values[:, :, byte] = planes[:, byte]
    return values.reshape(-1)


def _messages(content: Bytes, address: int) -> Iterator[tuple[int, bytes]]:
    """Yield the type and body of each message in a version-2 object header, continuation blocks included."""
    prefix = content.read_at(address, 34)
    if prefix[:5] != b"OHDR\x02":
        raise UnusualLayout("object header version")
    flags = prefix[5]
    at = 6 + (16 if flags & 0x20 else 0) + (4 if flags & 0x10 else 0)
    width = 1 << (flags & 3)
    blocks = [(address + at + width, int.from_bytes(prefix[at : at + width], "little"))]
    message_header = 6 if flags & 4 else 4
    for start, length in blocks:
        block, at = content.read_at(start, length), 0
        while at + message_header <= length:
            kind, size, message_flags = struct.unpack_from("<BHB", block, at)
            at += message_header + size
            if message_flags & SHARED:
                raise UnusualLayout("shared message")
            if kind == CONTINUATION:
                onward, total = struct.unpack_from("<QQ", block, at - size)
                blocks.append((onward + 4, total - 8))  # Between its signature and its checksum.
            yield kind, block[at - size : at]


def _shape(dataspace: bytes) -> tuple[int, ...] | None:
    """Decode the shape in a dataspace message. None for a null dataspace, which holds no value."""
    version, rank, _, kind = dataspace[:4]
    return None if (version, kind) == (2, 2) else struct.unpack_from(f"<{rank}Q", dataspace, {1: 8, 2: 4}[version])


def _filters(pipeline: bytes) -> tuple[int, ...]:
    """Decode the filters' numbers in a filter pipeline message."""
    version, count = pipeline[:2]
    at, filters = {1: 8, 2: 2}[version], []
    for _ in range(count):
        if version == 1:
            number, name_size, _, n_values = struct.unpack_from("<4H", pipeline, at)
            at += 8 + name_size + 4 * (n_values + n_values % 2)
        else:
            number, _, n_values = struct.unpack_from("<3H", pipeline, at)
            at += 6 + 4 * n_values
        if number > 255:
            raise UnusualLayout("a plug-in's filter")
        filters.append(number)
    return tuple(filters)


def _attribute_storage_address(info: bytes) -> int:
    """Decode the address of the fractal heap in an attribute info message. It is undefined if there is none."""
    address: int = struct.unpack_from("<Q", info, 4 if info[1] & 1 else 2)[0]
    return address


def _inflate_together(joined: NDArray[np.uint8], stored: NDArray[np.int64], size: int) -> NDArray[np.uint8] | None:
    """Inflate all chunks in one call, which saves setting zlib up for each. None if any chunk is in doubt.

    Arrow checks each stream's checksum, but does not say where its output ends. So the whole output is held to the
    checksum that these chunks give if each has the right length.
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
    """Combine the Adler-32 checksums of pieces of `size` bytes into that of the whole (RFC 1950, section 8.2).

    Each of a piece's bytes adds to the high half once for each byte after it.
    """
    running = ((checksums & 0xFFFF) - 1).cumsum()
    low, high = 1 + int(running[-1]), int((checksums >> 16).sum()) + size * int(running[:-1].sum())
    return high % ADLER_MODULUS << 16 | low % ADLER_MODULUS


def _inflate_one_by_one(
    variable: str, joined: NDArray[np.uint8], stored: NDArray[np.int64], size: int
) -> NDArray[np.uint8]:
    """Inflate each chunk with libdeflate, which checks its checksum and refuses to give more than `size` bytes."""
    octets = np.empty(len(stored) * size, np.uint8)
    source, target = joined.data, octets.data
    try:
        for at, (start, stop) in enumerate(pairwise([0, *stored.cumsum().tolist()])):
            target[at * size : (at + 1) * size] = deflate.zlib_decompress(source[start:stop], size)
    except (deflate.DeflateError, ValueError):  # The ValueError is that of a chunk that is too short.
        raise UnreadableProduct(f"{variable} has a damaged chunk") from None
    return octets


def _read_ranges(content: Bytes, starts: list[int], stops: list[int]) -> list[memoryview]:
    """Read these byte ranges of the file. One read serves those that follow one another closely."""
    pieces, first = [], 0
    for end, (stop, following) in enumerate(zip(stops, [*starts[1:], -1], strict=True), 1):
        base = starts[first]
        if not stop <= following <= stop + NEAR or stop - base > LARGEST_READ:
            block = memoryview(content.read_at(base, stop - base))
            for at in range(first, end):
                pieces.append(block[starts[at] - base : stops[at] - base])
            first = end
    return pieces


def _read_attribute(attribute: Any) -> Any:
    shape = attribute.shape
    if shape is None:  # HDF5's null dataspace, as netCDF writes an empty text.
        return np.array(b"")
    stored_type = attribute.get_type()
    # h5py takes longer to translate a type to numpy's and back than to read the value.
    native = NUMBERS.get(stored_type.encode()[2:])
    value = np.zeros(shape, stored_type.dtype if native is None else native)
    if value.size:
        attribute.read(value, None if native is None else stored_type)
    return value
