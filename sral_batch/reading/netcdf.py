"""A netCDF file's stored values, through the fast reader where it can and netCDF4 where it cannot."""

import math
import mmap
import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from sral_batch.archive.formats import HDF5_SIGNATURE
from sral_batch.archive.spool import Bytes
from sral_batch.errors import SralBatchError, UnreadableProduct, is_disk_full
from sral_batch.reading import decoding, times
from sral_batch.reading.chunks import LARGEST_CHUNK, ChunkedArray, UnusualLayout

GENERAL_READ_BYTES = 16 << 20
# The netCDF library is not thread-safe, even across files.
_LOCK = threading.RLock()


@dataclass(frozen=True)
class Variable:
    attributes: dict[str, Any]
    """Those that say how its numbers are packed."""
    chunked: ChunkedArray | None
    """None where the general reader serves it."""


class NetcdfFile:
    def __init__(self, content: Bytes, fast: bool = True) -> None:
        self._content = content
        self._resources = ExitStack()
        self._variables: dict[str, Variable] = {}
        self._stored: dict[str, tuple[Any, tuple[int, ...] | None]] = {}
        self._hdf5: Any = None
        # Behind a user block every address is shifted, which only the general reader allows for.
        if fast and content.read_at(0, 8) == HDF5_SIGNATURE:
            try:
                # Given a path, HDF5 would lock the file, which fails on some network file systems, and would
                # share its state with any h5py.File that the caller has open on it.
                self._hdf5 = self._resources.enter_context(h5py.File(content.cursor(), "r"))
            except OSError as error:
                if sizes := re.search(r"truncated file: eof = (\d+).*stored_eof = (\d+)", str(error)):
                    cause = f"truncated: it has {sizes[1]} of its {sizes[2]} bytes"
                else:
                    cause = f"truncated or damaged ({error})"
                raise UnreadableProduct(f"the netCDF file is {cause}") from None

    def close(self) -> None:
        with _LOCK:
            self._resources.close()

    def __contains__(self, name: str) -> bool:
        return self.shape_if_present(name) is not None

    def names(self) -> list[str]:
        """Of the variables, and perhaps of bare dimensions."""
        if self._hdf5 is None:
            return list(self._general.variables)
        links: list[bytes] = []
        self._hdf5.id.links.iterate(links.append)
        return list(map(_text, links))

    def attributes(self, names: Iterable[str]) -> dict[str, str]:
        held = self._general.__dict__ if self._hdf5 is None else self._hdf5.attrs
        return {name: _text(held[name]) for name in names if name in held}

    def shape_if_present(self, name: str) -> tuple[int, ...] | None:
        """Known before anything is sized by it, so that limits can be checked."""
        if name not in self._stored:
            found = self._find(name)
            self._stored[name] = (found, None if found is None else tuple(found.shape))
        return self._stored[name][1]

    def variable(self, name: str) -> Variable:
        if name not in self._variables:
            self._variables[name] = self._fast_variable(name) or self._general_variable(name)
        return self._variables[name]

    def read(self, name: str, records: NDArray[np.intp] | None = None) -> NDArray[Any]:
        """Stored values in native byte order. `records` are sorted positions along the first axis."""
        chunked = self.variable(name).chunked
        with _LOCK:
            if chunked is None:
                return self._general_read(name, records)
            packed = chunked.fetch(records)
        return chunked.unpack(packed, records)

    def values(self, name: str, records: NDArray[np.intp] | None = None) -> NDArray[np.float64]:
        """Physical values, with NaN for fill. A variable that is damaged raises UnreadableProduct."""
        with failures_named(self._content):
            return decoding.unpack(self.read(name, records), self.variable(name).attributes)

    def times(self, name: str, records: NDArray[np.intp] | None = None) -> NDArray[np.float64]:
        """Seconds since 2000. Raises UndecodableTime for a unit or calendar that is not understood."""
        with failures_named(self._content):
            units, calendar = self.text(name, "units"), self.text(name, "calendar")
            return times.seconds_since_epoch(self.values(name, records), units, calendar)

    def text(self, name: str, key: str) -> str | None:
        """An attribute of a variable, such as its comment."""
        if name not in self:
            return None
        variable = self._stored[name][0]
        held = variable.__dict__ if self._hdf5 is None else variable.attrs
        return _text(held[key]) if key in held else None

    def use_general_reader(self) -> None:
        self._hdf5 = None
        self._variables.clear()
        self._stored.clear()

    def _find(self, name: str) -> Any:
        if self._hdf5 is None:
            return self._general.variables.get(name)
        if not self._hdf5.id.links.exists(name.encode()):
            return None
        dataset = h5py.Dataset(h5py.h5d.open(self._hdf5.id, name.encode()), readonly=True)
        # netCDF stores a dimension that has no variable as an empty data set of the same name.
        label = dataset.attrs.get("NAME", b"") if name.startswith("time") else b""
        return None if _text(label).startswith("This is a netCDF dimension but not") else dataset

    def _fast_variable(self, name: str) -> Variable | None:
        if self._hdf5 is None or name not in self:
            return None
        link = self._hdf5.id.links.get_info(name.encode())
        if link.type != h5py.h5l.TYPE_HARD or not self._has_plain_addresses:
            return None
        dataset = self._stored[name][0]
        try:
            chunked = ChunkedArray(self._content, name, dataset, link.u)
        except UnusualLayout:
            return None
        held = set[bytes]()
        h5py.h5a.iterate(dataset.id, held.add)
        present = [key for key in decoding.ATTRIBUTES if key.encode() in held]
        return Variable({key: _scalar(_attribute(dataset, key)) for key in present}, chunked)

    @cached_property
    def _has_plain_addresses(self) -> bool:
        return self._hdf5 is not None and self._hdf5.id.get_create_plist().get_sizes() == (8, 8)

    def _general_variable(self, name: str) -> Variable:
        variable = self._general[name]
        held = variable.__dict__
        attributes = {key: _scalar(held[key]) for key in decoding.ATTRIBUTES if key in held}
        return Variable(attributes, None)

    def _general_read(self, name: str, records: NDArray[np.intp] | None) -> NDArray[Any]:
        variable = self._general[name]
        dtype = np.dtype(variable.dtype).newbyteorder("=")
        if dtype.kind not in "iuf":
            raise UnreadableProduct(f"{name} does not hold numbers")
        chunks = variable.chunking()
        # HDF5 holds a whole chunk in memory, however few records the file says there are.
        if isinstance(chunks, list) and math.prod(chunks) > max(LARGEST_CHUNK // dtype.itemsize, variable.size):
            raise UnreadableProduct(f"{name} has chunks of {math.prod(chunks)} values, far more than it holds")
        wanted = np.arange(variable.shape[0]) if records is None else records
        values = np.empty((len(wanted), *variable.shape[1:]), dtype)
        # HDF5 holds a few kB for each chunk that one read touches, so long variables are read in parts.
        step = max(1, min(100_000, GENERAL_READ_BYTES // max(values[:1].nbytes, 1)))
        done = 0
        try:
            while done < len(wanted):
                part = wanted[done : np.searchsorted(wanted, wanted[done] + step)]
                values[done : done + len(part)] = variable[part[0] : part[-1] + 1][part - part[0]]
                done += len(part)
        except (RuntimeError, OSError) as error:
            raise UnreadableProduct(f"{name} has a damaged chunk, or one that cannot be decoded ({error})") from None
        self._mapping.madvise(mmap.MADV_DONTNEED)
        return values

    @cached_property
    def _mapping(self) -> mmap.mmap:
        def release() -> None:
            with suppress(BufferError):  # netCDF4 keeps hold of an image that it failed to open.
                mapping.close()

        mapping = self._content.mapped()
        self._resources.callback(release)
        return mapping

    @cached_property
    def _general(self) -> Any:
        import netCDF4  # A fifth of a second, which the usual product does not need.

        # As a memory image it needs no lock and no usable path, and a read past its end fails.
        try:
            with _LOCK:
                dataset = self._resources.enter_context(netCDF4.Dataset("product", memory=self._mapping))
        except OSError as error:
            raise UnreadableProduct(f"the netCDF file is truncated or damaged ({error.strerror})") from None
        dataset.set_auto_maskandscale(False)
        if dataset.data_model.startswith("NETCDF3"):
            needed = sum(variable.size * variable.dtype.itemsize for variable in dataset.variables.values())
            if needed > self._content.size:
                raise UnreadableProduct("the netCDF file is truncated: its variables do not fit in it")
        return dataset


@contextmanager
def failures_named(content: Bytes | None = None) -> Iterator[None]:
    """Turn whatever a library raises on a broken file into UnreadableProduct."""
    try:
        yield
    except Exception as error:
        if content is not None and content.failure is not None and content.failure is not error:
            raise content.failure from error
        if isinstance(error, SralBatchError | ImportError) or is_disk_full(error):
            raise
        raise UnreadableProduct(f"the file is damaged, or cannot be read ({type(error).__name__}: {error})") from error


def _attribute(dataset: h5py.Dataset, key: str) -> Any:
    """Numbers that a float64 holds come through h5py's low-level API, in a tenth of the time."""
    attribute = h5py.h5a.open(dataset.id, key.encode())
    kind = attribute.get_type()
    width, family = kind.get_size(), kind.get_class()
    if not (family == h5py.h5t.FLOAT or (family == h5py.h5t.INTEGER and width <= 4)):
        return dataset.attrs[key]
    value = np.empty(attribute.get_space().get_simple_extent_npoints())
    if len(value):
        attribute.read(value, h5py.h5t.NATIVE_DOUBLE)
    return value


def _scalar(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.reshape(-1)[0]
    return _text(value) if isinstance(value, bytes | str | h5py.Empty) else value


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return " ".join(map(_text, value.reshape(-1)))
    if isinstance(value, h5py.Empty):
        return ""
    octets = value if isinstance(value, bytes) else str(value).encode("utf-8", "replace")
    return octets.decode("utf-8", "replace").replace("\u200b", "").replace("\0", "").strip()
