"""Read a netCDF file's variables: through the fast reader where it can, else through netCDF4, the general reader."""

import errno
import math
import mmap
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sral_batch.archive.formats import HDF5_SIGNATURE
from sral_batch.archive.spool import Bytes, read_error
from sral_batch.config.settings import Limits
from sral_batch.errors import Failure, Reason, SralBatchError, UnreadableProduct, is_disk_full
from sral_batch.physics.arrays import Floats
from sral_batch.reading import cf
from sral_batch.reading.fast_hdf5 import LARGEST_CHUNK, ROOT, ChunkedArray, Hdf5File

GENERAL_READ_BYTES = 16 << 20
NC_ENOMEM = -61
OUT_OF_RESOURCES = (NC_ENOMEM, errno.ENOMEM, errno.EMFILE, errno.ENFILE)
"""The errors of netCDF4 that are not the file's fault. It gives others, such as EPERM, for a read past an image."""
LOSSY_ATTRIBUTES = (
    *(
        f"{hidden}Quantize{method}NumberOfSignificant{unit}"
        for hidden in ("_", "")
        for method in ("BitGroom", "GranularBitRound", "BitRound")
        for unit in ("Digits", "Bits")
    ),
    "least_significant_digit", "number_of_significant_digits", "number_of_significant_bits",
    "quantization_nsd", "quantization_nsb",
)  # fmt: skip
"""By these, netCDF, netCDF4-python, NCO and the CF conventions state that a variable's numbers were rounded."""
# The netCDF library is not thread-safe, even across files.
_LOCK = threading.RLock()


@dataclass(frozen=True)
class Variable:
    """How one variable is stored."""

    attributes: dict[str, Any]
    """The attributes that say how its numbers are packed."""
    chunked: ChunkedArray | None
    """The fast reader's view of it. None where the general reader is needed."""


class NetcdfFile:
    """An open netCDF file. With `fast` false, only the general reader is used."""

    def __init__(self, content: Bytes, fast: bool = True) -> None:
        self._content = content
        self._resources = ExitStack()
        self._variables: dict[str, Variable] = {}
        self._shapes: dict[str, tuple[int, ...] | None] = {}
        self._hdf5: Hdf5File | None = None
        self.damage: Failure | None = None
        """What is broken in a variable that could be read all the same."""
        self.lossy: dict[str, str] = {}
        """The attribute and value by which each variable that has been read states lossy compression, if it does."""
        # Behind a user block every address is shifted, which only the general reader allows for.
        if fast and content.read_at(0, 8) == HDF5_SIGNATURE:
            self._hdf5 = self._resources.enter_context(closing(Hdf5File(content)))
        self._chunk_indexes = self._hdf5

    def close(self) -> None:
        """Close both readers. The bytes under them stay open."""
        with _LOCK:
            self._resources.close()

    def __contains__(self, name: str) -> bool:
        return self.shape_if_present(name) is not None

    def names(self) -> list[str]:
        """List the names of the variables, and perhaps of bare dimensions."""
        return list(map(_text, self._hdf5.names()) if self._hdf5 else self._general.variables)

    def attributes(self, keys: Iterable[str]) -> dict[str, str]:
        """Read those of the global attributes `keys` that the file has, as text."""
        return {key: _text(value) for key, value in self._attributes(ROOT, keys).items()}

    def shape_if_present(self, name: str) -> tuple[int, ...] | None:
        """Give a variable's shape without reading it, so that limits can be checked first. None if it is absent."""
        if name not in self._shapes:
            self._shapes[name] = self._find(name)
        return self._shapes[name]

    def variable(self, name: str) -> Variable:
        """Look up how a variable is stored, once."""
        if name not in self._variables:
            chunked = self._hdf5.chunked(name) if self._hdf5 and name in self else None
            held = self._attributes(name, cf.ATTRIBUTES, fast=chunked is not None)
            self._variables[name] = Variable({key: _scalar(value) for key, value in held.items()}, chunked)
            self._note_lost_chunks(name, chunked)
        return self._variables[name]

    def read(self, name: str, records: NDArray[np.intp] | None = None) -> NDArray[Any]:
        """Read stored values, in native byte order. `records` are sorted positions along the first axis."""
        chunked = self.variable(name).chunked
        with _LOCK:
            if chunked is None:
                return self._general_read(name, records)
            packed = chunked.fetch(records)
        return chunked.unpack(packed, records)

    def values(self, name: str, records: NDArray[np.intp] | None = None) -> NDArray[np.float64]:
        """Read physical values, with NaN for fill. Raises UnreadableProduct if the variable is damaged."""
        with as_unreadable(self._content):
            stored = self.read(name, records)
            if stored.dtype.kind == "f" and (held := self._attributes(name, LOSSY_ATTRIBUTES)):
                self.lossy[name] = ", ".join(f"{key} = {_text(value)[:20]}" for key, value in held.items())
            return cf.unpack(stored, self.variable(name).attributes)

    def times(self, name: str, records: NDArray[np.intp] | None = None) -> NDArray[np.float64]:
        """Read times as seconds since 2000. Raises UndecodableTime for a unit or calendar that is not understood."""
        with as_unreadable(self._content):
            units, calendar = self.text(name, "units"), self.text(name, "calendar")
            return cf.seconds_since_epoch(self.values(name, records), units, calendar)

    def text(self, name: str, key: str) -> str | None:
        """Read an attribute of a variable, such as its comment, as text. None if either is absent."""
        return None if (held := self.attribute(name, key)) is None else _text(held)

    def attribute(self, name: str, key: str) -> Any:
        """Read an attribute of a variable in its own type. None if either is absent."""
        return self._attributes(name, [key]).get(key) if name in self else None

    def use_general_reader(self) -> None:
        """Leave the fast reader, for all that is read from now on."""
        self._hdf5 = None
        self._variables.clear()
        self._shapes.clear()

    def _note_lost_chunks(self, name: str, chunked: ChunkedArray | None) -> None:
        """Note it as damage if a variable lacks chunks between written ones. Any reader takes them for fill."""
        if self._chunk_indexes is None:
            return
        written = chunked.written if chunked else self._chunk_indexes.written_chunks(name)
        if len(written) and (n_lost := int(written[-1] - written[0]) + 1 - len(written)):
            self.damage = Failure(Reason.DAMAGED, f"{name} has lost {n_lost:,} of its chunks, among written ones")

    def _find(self, name: str) -> tuple[int, ...] | None:
        if self._hdf5 is None:
            return tuple(self._general[name].shape) if name in self._general.variables else None
        shape = self._hdf5.shape(name)
        # netCDF stores a dimension that has no variable as an empty data set of the same name.
        label = self._hdf5.attributes(name, ["NAME"]) if shape is not None and name.startswith("time") else {}
        return None if _text(label.get("NAME", "")).startswith("This is a netCDF dimension but not") else shape

    def _attributes(self, name: str, keys: Iterable[str], fast: bool = True) -> dict[str, Any]:
        if self._hdf5 and fast:
            return self._hdf5.attributes(name, keys)
        held = (self._general if name == ROOT else self._general[name]).__dict__
        return {key: held[key] for key in keys if key in held}

    def _general_read(self, name: str, records: NDArray[np.intp] | None) -> NDArray[Any]:
        variable = self._general[name]
        dtype = np.dtype(variable.dtype).newbyteorder("=")
        if dtype.kind not in "iuf":
            raise UnreadableProduct(f"{name} does not hold numbers", reason=Reason.BAD_VARIABLE)
        chunks = variable.chunking()
        # HDF5 holds a whole chunk in memory, however few records the file says there are.
        if isinstance(chunks, list) and math.prod(chunks) > max(LARGEST_CHUNK // dtype.itemsize, variable.size):
            raise UnreadableProduct(
                f"{name} has chunks of {math.prod(chunks)} values, far more than it holds", reason=Reason.BAD_VARIABLE
            )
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
            if error.errno in OUT_OF_RESOURCES:
                raise read_error(OSError(error.errno, error.strerror)) from None
            raise UnreadableProduct(f"the netCDF file is truncated or damaged ({error.strerror})") from None
        dataset.set_auto_maskandscale(False)
        if dataset.data_model.startswith("NETCDF3"):
            needed = sum(variable.size * variable.dtype.itemsize for variable in dataset.variables.values())
            if needed > self._content.size:
                raise UnreadableProduct(
                    "the netCDF file is truncated: its variables do not fit in it", reason=Reason.TRUNCATED
                )
        return dataset


def axis_length(file: NetcdfFile, names: Sequence[str], limits: Limits) -> int:
    """Count the records along the axis that these variables share, within the limit. At least one is in the file."""
    if len({file.shape_if_present(name) for name in names} - {None}) > 1:
        # Along an unlimited dimension HDF5 knows only what was written; netCDF pads it with fill.
        file.use_general_reader()
    name, shape = next((name, shape) for name in names if (shape := file.shape_if_present(name)) is not None)
    if len(shape) != 1:
        raise UnreadableProduct(f"the variable {name} has {len(shape)} dimensions, not 1", reason=Reason.BAD_VARIABLE)
    limits.check_records(name, shape[0])
    return shape[0]


def values_by_record(file: NetcdfFile, name: str, n_records: int, records: NDArray[np.intp] | None = None) -> Floats:
    """Read the physical values of a variable that must have one for each of so many records."""
    with as_unreadable():
        shape_along(file, name, n_records)
        require_shape(file, name, (n_records,))
    return file.values(name, records)


def shape_along(file: NetcdfFile, name: str, n_records: int) -> tuple[int, ...] | None:
    """Give the shape of a variable that should lie along an axis of so many records. None if it is absent."""
    if (shape := file.shape_if_present(name)) and shape[0] < n_records:
        file.use_general_reader()  # As in `axis_length`.
    return file.shape_if_present(name)


def require_shape(file: NetcdfFile, name: str, expected: tuple[int, ...]) -> None:
    """Raise UnreadableProduct unless a variable is present and has this shape."""
    if (shape := file.shape_if_present(name)) is None:
        raise UnreadableProduct(f"the variable {name} is missing", reason=Reason.MISSING_VARIABLE)
    if shape != expected:
        raise UnreadableProduct(f"the variable {name} has shape {shape}, not {expected}", reason=Reason.BAD_VARIABLE)


@contextmanager
def as_unreadable(content: Bytes | None = None) -> Iterator[None]:
    """Turn whatever a library raises on a broken file into UnreadableProduct, or into the failure of `content`."""
    try:
        yield
    except Exception as error:
        if content is not None and content.failure is not None and content.failure is not error:
            raise content.failure from error
        if isinstance(error, SralBatchError | ImportError) or is_disk_full(error):
            raise
        if isinstance(error, MemoryError) or (isinstance(error, OSError) and _is_from_system(error)):
            raise read_error(error) from error
        raise UnreadableProduct(f"the file is damaged, or cannot be read ({type(error).__name__}: {error})") from error


def _is_from_system(error: OSError) -> bool:
    """Whether the system failed a call. Libraries give no number or a negative one, and a bad offset gives EINVAL."""
    if error.errno is None:
        return isinstance(error, PermissionError | TimeoutError | ConnectionError)
    return error.errno > 0 and error.errno not in (errno.EINVAL, errno.EOVERFLOW)


def _scalar(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.reshape(-1)[0]
    return _text(value) if isinstance(value, bytes | str) else value


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return " ".join(map(_text, value.reshape(-1)))
    octets = value if isinstance(value, bytes) else str(value).encode("utf-8", "replace")
    return octets.decode("utf-8", "replace").replace("\u200b", "").replace("\0", "").strip()
