"""Write corrected scale factors, marks and a line of history into a netCDF file, and change nothing else.

HDF5 files are edited with h5py. The netCDF library would quantise the values again, and cannot edit a file that keeps
no creation order.
"""

import shutil
from contextlib import chdir
from pathlib import Path
from typing import Any

import h5py
import netCDF4
import numpy as np
from numpy.typing import NDArray

from sral_batch.correction.packing import Edit
from sral_batch.errors import Reason, RunError, UnreadableProduct, is_disk_full

HISTORY = "history"
ROUNDING = "least_significant_digit"
"""The attribute by which the Python package netCDF4 rounds whatever is written to a variable."""
LOSSLESS_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
"""The filters that every build of h5py has, and that give back what was written."""
LONGEST_FIXED_TEXT = 64_000
"""An attribute must fit in 64 kB, unless the file tracks creation order or the text is of variable length."""


def edit_file(path: Path, edits: list[Edit], marks: dict[str, str], history: str | None) -> None:
    """Apply edits to a file in place. Raises UnreadableProduct if it cannot be edited."""
    with path.open("rb") as stream:
        is_netcdf3 = stream.read(3) == b"CDF"
    try:
        (_edit_netcdf3 if is_netcdf3 else _edit_hdf5)(path, edits, marks, history)
    except (OSError, RuntimeError, KeyError, TypeError, ValueError) as error:
        if is_disk_full(error) or shutil.disk_usage(path).free < 1e6:  # HDF5 does not always pass the cause on.
            raise RunError(f"the disk is full: cannot write {path}") from None
        raise UnreadableProduct(f"its copy cannot be edited ({error})", reason=Reason.UNSUPPORTED_FORMAT) from None


def _edit_netcdf3(path: Path, edits: list[Edit], marks: dict[str, str], history: str | None) -> None:
    hidden = ROUNDING.swapcase()
    with chdir(path.parent):  # By its name alone, since netCDF4 refuses a path that is not UTF-8.
        with netCDF4.Dataset(path.name, "r+") as dataset:
            rounded = [edit.variable for edit in edits if ROUNDING in dataset[edit.variable].ncattrs()]
            for variable in rounded:  # netCDF4 looks for the attribute as it opens the file.
                dataset[variable].renameAttribute(ROUNDING, hidden)
        with netCDF4.Dataset(path.name, "r+") as dataset:
            dataset.set_auto_maskandscale(False)
            for edit in edits:
                dataset[edit.variable][:] = edit.stored
                dataset[edit.variable].setncatts(edit.attributes)
            for variable in rounded:
                dataset[variable].renameAttribute(hidden, ROUNDING)
            texts = {key: text.encode() for key, text in marks.items()}
            if history:
                # Latin-1 gives back each byte, whatever the encoding was.
                earlier = dataset.getncattr(HISTORY, "latin-1") if HISTORY in dataset.ncattrs() else ""
                texts[HISTORY] = _with_line(str(earlier).encode("latin-1"), history)
            dataset.setncatts(texts)


def _edit_hdf5(path: Path, edits: list[Edit], marks: dict[str, str], history: str | None) -> None:
    with h5py.File(path, "r", locking=False) as file:
        for edit in edits:
            dataset = file[edit.variable]
            if dataset.id.fileno != file.id.fileno or dataset.external or dataset.is_virtual:
                message = f"the values of {edit.variable} lie in another file, which is never written to"
                raise UnreadableProduct(message, reason=Reason.UNSUPPORTED_FORMAT)
        texts = {key: np.bytes_(text.encode()) for key, text in marks.items()}
        texts |= {HISTORY: _extended_history(file.attrs, history)} if history else {}
    for edit in edits:
        with h5py.File(path, "r+", locking=False) as file:
            _write_values(file[edit.variable], edit.stored)
        for key, value in edit.attributes.items():
            _set_attribute(path, edit.variable, key, np.ravel(value))
    for key, text in texts.items():
        _set_attribute(path, "/", key, text)


def _set_attribute(path: Path, owner: str, key: str, value: Any) -> None:
    """Replace an attribute of a data set or group, and open the file afresh for each step.

    For some sizes, HDF5 2.0 cannot close a file in which attributes were both deleted and created.
    """
    with h5py.File(path, "r+", locking=False) as file:
        if key in file[owner].attrs:
            del file[owner].attrs[key]
    with h5py.File(path, "r+", locking=False) as file:
        file[owner].attrs[key] = value


def _write_values(dataset: h5py.Dataset, stored: NDArray[Any]) -> None:
    """Write a data set's values exactly. Where a filter is lossy or a plug-in, the chunks are stored unfiltered."""
    stored = stored[: len(dataset)]  # Along an unlimited dimension, netCDF pads what was never written.
    pipeline = dataset.id.get_create_plist()
    filters = [pipeline.get_filter(at)[0] for at in range(pipeline.get_nfilters())]
    if LOSSLESS_FILTERS.issuperset(filters):
        dataset[:] = stored
        return
    (length,) = dataset.chunks
    padded = np.pad(stored, (0, -len(stored) % length)).astype(dataset.dtype)
    for first in range(0, len(stored), length):
        chunk, skipped = padded[first : first + length].tobytes(), (1 << len(filters)) - 1
        # HDF5 notes which filters a chunk skipped only if the chunk's size changes.
        dataset.id.write_direct_chunk((first,), chunk + b"\0", skipped)
        dataset.id.write_direct_chunk((first,), chunk, skipped)


def _extended_history(attributes: h5py.AttributeManager, line: str) -> Any:
    """The history with one more line, in the form that it has: one text, or an array with a text for each line."""
    earlier = attributes.get(HISTORY, np.bytes_())
    if isinstance(earlier, h5py.Empty):
        earlier = np.bytes_()
    texts = [each if isinstance(each, bytes) else _encoded(str(each)) for each in np.array(earlier, object).flat]
    held = np.asarray(earlier)
    if len(texts) > 1 and held.dtype.kind in "OS":
        return np.array([*texts, _encoded(line)], h5py.string_dtype())
    text = _with_line(b" ".join(texts), line)
    is_long = len(text) > LONGEST_FIXED_TEXT >= held.nbytes
    if held.dtype.kind in "OU" or is_long:
        return np.array(text, h5py.string_dtype()).reshape(held.shape if held.size == 1 else ())
    return np.bytes_(text)


def _with_line(history: bytes, line: str) -> bytes:
    return (history.rstrip(b"\0").strip() + b"\n" + _encoded(line)).strip()


def _encoded(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")
