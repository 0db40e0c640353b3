"""The fast reader's view of a netCDF-4 file: its names, shapes and attributes."""

import re
from collections.abc import Iterable
from typing import Any

import h5py
import numpy as np

from sral_batch.archive.spool import Bytes
from sral_batch.errors import UnreadableProduct
from sral_batch.reading.chunks import ChunkedArray
from sral_batch.reading.object_header import ObjectHeader, UnusualLayout, numbers_of, read_object_header

ROOT = "."


class Hdf5File:
    """HDF5 finds each object and holds its metadata to the checksums. It opens only the unusual data sets."""

    def __init__(self, content: Bytes) -> None:
        self._content = content
        self._headers: dict[str, ObjectHeader | None] = {ROOT: None}
        try:
            # Given a path, HDF5 would lock the file, which fails on some network file systems, and would
            # share its state with any h5py.File that the caller has open on it.
            self._file = h5py.File(content.cursor(), "r")
        except OSError as error:
            if sizes := re.search(r"truncated file: eof = (\d+).*stored_eof = (\d+)", str(error)):
                cause = f"truncated: it has {sizes[1]} of its {sizes[2]} bytes"
            else:
                cause = f"truncated or damaged ({error})"
            raise UnreadableProduct(f"the netCDF file is {cause}") from None
        self._id = self._file.id
        self._has_plain_addresses = self._id.get_create_plist().get_sizes() == (8, 8)

    def close(self) -> None:
        self._file.close()

    def names(self) -> list[bytes]:
        links: list[bytes] = []
        self._id.links.iterate(links.append)
        return links

    def shape(self, name: str) -> tuple[int, ...] | None:
        """None if there is nothing of this name."""
        if not self._id.links.exists(name.encode()):
            return None
        header = self._header(name)
        return header.shape if header else tuple(self._dataset(name).shape)

    def attributes(self, name: str, keys: Iterable[str]) -> dict[str, Any]:
        """Those of these that a data set, or ROOT, has. Each is an array."""
        header, path = self._header(name), name.encode()
        listed, found = header and header.attributes, {}
        for key in keys:
            spelt = key.encode()
            if h5py.h5a.exists(self._id, spelt, obj_name=path) if listed is None else spelt in listed:
                numbers = numbers_of(listed[spelt]) if listed else None
                found[key] = _read(h5py.h5a.open(self._id, spelt, obj_name=path)) if numbers is None else numbers
        return found

    def chunked(self, name: str) -> ChunkedArray | None:
        """None where the general reader must serve it."""
        header = self._header(name)
        try:
            return header and ChunkedArray(self._content, name, header, lambda: self._dataset(name).fillvalue)
        except UnusualLayout:
            return None

    def _dataset(self, name: str) -> h5py.Dataset:
        return h5py.Dataset(h5py.h5d.open(self._id, name.encode()), readonly=True)

    def _header(self, name: str) -> ObjectHeader | None:
        if name not in self._headers:
            self._headers[name] = self._verified_header(name.encode())
        return self._headers[name]

    def _verified_header(self, path: bytes) -> ObjectHeader | None:
        link = self._id.links.get_info(path)
        if link.type != h5py.h5l.TYPE_HARD or not self._has_plain_addresses:
            return None
        h5py.h5a.exists(self._id, b"any", obj_name=path)  # It loads the whole header, and raises if that is damaged.
        try:
            return read_object_header(self._content, link.u)
        except UnusualLayout:
            return None


def _read(attribute: Any) -> Any:
    shape = attribute.shape
    if shape is None:  # HDF5's null dataspace, as netCDF writes an empty text.
        return np.array(b"")
    value = np.zeros(shape, attribute.dtype)
    if value.size:
        attribute.read(value)
    return value
