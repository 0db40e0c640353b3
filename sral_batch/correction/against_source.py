"""Compare a copy with its source, where no sealed manifest shows that it is what was written.

Copies of format versions 1 and 2 have none, and a later one may have lost it.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, chdir, closing
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
from numpy.typing import NDArray

from sral_batch.archive import manifest
from sral_batch.archive.containers import file_blocks, open_file
from sral_batch.correction.checksums import unsealed
from sral_batch.correction.corrected_copy import Draft
from sral_batch.correction.editing import HISTORY, ROUNDING
from sral_batch.correction.existing_copy import ExistingCopy
from sral_batch.correction.packing import Edit, with_steps_added
from sral_batch.errors import UnreadableProduct
from sral_batch.reading import cf
from sral_batch.reading.header import MARK, MARK_CONSTANTS, MARK_ORIGIN
from sral_batch.reading.netcdf import GENERAL_READ_BYTES, NetcdfFile, as_unreadable


class _Readers(NamedTuple):
    """One file, open twice: netCDF4 shows all that it holds, and the fast reader gives the bulk of its values."""

    dataset: Any
    file: NetcdfFile


def difference_from_source(copy: ExistingCopy, draft: Draft) -> str | None:
    """Name the first thing in a copy that a correction of its source does not account for. None if there is none.

    The draft must still hold the source's files unedited.
    """
    for file in sorted(copy.present & draft.files.files.keys() - {copy.measurement}):
        path = copy.folder / file
        if not path.is_file() or manifest.md5(file_blocks(path)) != draft.files.source_digest(file):
            return f"{file} differs from the source's"
    if copy.mark:
        try:
            with as_unreadable(), ExitStack() as stack:
                source, copied = (_opened(each / copy.measurement, stack) for each in (draft.files.folder, copy.folder))
                if part := next(_differing_parts(source, copied, draft.edits, copy.mark["origin"]["offsets_db"]), None):
                    return f"{part} in {copy.measurement} is not what a correction of the source gives"
        except UnreadableProduct as error:
            return f"{copy.measurement} cannot be compared with the source: {error}"
    if copy.manifest is not None:
        written = manifest.updated(draft.source_manifest and unsealed(draft.source_manifest), copy.listed)
        if unsealed(copy.manifest) != written:
            return f"{manifest.NAME} differs from the source's in more than sizes and checksums"
    return None


def _opened(path: Path, stack: ExitStack) -> _Readers:
    with chdir(path.parent):  # By its name alone, since netCDF4 refuses a path that is not UTF-8.
        dataset = stack.enter_context(netCDF4.Dataset(path.name))
    dataset.set_auto_maskandscale(False)
    dataset.set_auto_chartostring(False)
    content = stack.enter_context(open_file(str(path)))
    return _Readers(dataset, stack.enter_context(closing(NetcdfFile(content))))


def _differing_parts(
    source: _Readers, copy: _Readers, edits: list[Edit], stated_db: Mapping[str, float | None]
) -> Iterator[str]:
    """Yield the parts of a measurement file that differ from the source's by more than the correction."""
    for edit in edits:
        variables = source.dataset[edit.variable], copy.dataset.variables.get(edit.variable)
        if variables[1] is None or not _is_corrected(*variables, edit, stated_db.get(edit.mode)):
            yield edit.variable
    if not _has_one_more_line(*(each.dataset.__dict__.get(HISTORY, "") for each in (source, copy))):
        yield f"the attribute {HISTORY}"
    expected = {HISTORY, MARK, MARK_CONSTANTS, MARK_ORIGIN}, {edit.variable for edit in edits}
    yield from _differing_in_group(source, copy, *expected)


def _differing_in_group(source: _Readers, copy: _Readers, attributes: set[str], variables: set[str]) -> Iterator[str]:
    """Yield what differs between two groups and those below them, but for these attributes and variables."""
    ours, theirs = source.dataset, copy.dataset
    for key in _differing_attributes(ours.__dict__, theirs.__dict__):
        if key not in attributes:
            yield f"the attribute {key}"
    for part in ("dimensions", "variables", "groups"):
        yield from sorted(getattr(ours, part).keys() ^ getattr(theirs, part).keys())
    for name in sorted(ours.variables.keys() & theirs.variables.keys() - variables):
        if not _is_same_variable(source, copy, name):
            yield name
    for name in sorted(ours.groups.keys() & theirs.groups.keys()):
        below = source._replace(dataset=ours[name]), copy._replace(dataset=theirs[name])
        yield from (f"{part} of the group {name}" for part in _differing_in_group(*below, set(), set()))


def _is_same_variable(source: _Readers, copy: _Readers, name: str) -> bool:
    ours, theirs = source.dataset.variables[name], copy.dataset.variables[name]
    if _layout(ours) != _layout(theirs) or _differing_attributes(ours.__dict__, theirs.__dict__):
        return False
    if not ours.shape:
        return _equal(ours[...], theirs[...])
    step = max(1, min(100_000, GENERAL_READ_BYTES // max(8 * math.prod(ours.shape[1:]), 1)))
    parts = (np.arange(first, min(first + step, len(ours))) for first in range(0, len(ours), step))
    return all(_equal(_read(source, name, records), _read(copy, name, records)) for records in parts)


def _read(readers: _Readers, name: str, records: NDArray[np.intp]) -> Any:
    variable, file = readers.dataset.variables[name], readers.file
    in_root = readers.dataset.parent is None
    if in_root and file.shape_if_present(name) == variable.shape and file.variable(name).chunked:
        return file.read(name, records)
    return variable[records[0] : records[-1] + 1]


def _is_corrected(source: Any, copy: Any, edit: Edit, stated_db: float | None) -> bool:
    """Whether a variable holds the source's scale factors plus today's offsets, or plus the one in the copy's mark."""
    attributes, held = source.__dict__, copy[:]
    if _layout(source) != _layout(copy):
        return False
    if _equal(held, edit.stored) and not _differing_attributes(attributes | edit.attributes, copy.__dict__):
        return True
    if _differing_attributes(attributes, copy.__dict__):
        return False
    stored = source[:].astype(edit.stored.dtype)
    changing = ~cf.is_fill(stored, attributes) & np.isfinite(edit.offsets_db)
    stated = [] if stated_db is None else [np.full(len(stored), stated_db)]
    for offsets_db in (edit.offsets_db, *stated):
        added = with_steps_added(stored, attributes, np.where(changing, offsets_db, 0.0))[0]
        if _equal(held, added) or _equal(held, _quantised(added, source)):
            return True
    return False


def _quantised(stored: NDArray[Any], like: Any) -> Any:
    """Pass numbers through the rounding that netCDF4 applies as it writes to a variable, as format version 2 did."""
    options = {ROUNDING: like.__dict__.get(ROUNDING), "fill_value": like.__dict__.get("_FillValue")}
    if like.group().data_model.startswith("NETCDF4") and (quantization := like.quantization()):
        options["significant_digits"], options["quantize_mode"] = quantization
    with netCDF4.Dataset("quantised", "w", memory=0) as dataset:
        variable = dataset.createVariable("v", stored.dtype, (dataset.createDimension("n", len(stored)),), **options)
        variable.set_auto_maskandscale(False)
        variable[:] = stored
        return variable[:]


def _has_one_more_line(source: Any, copy: Any) -> bool:
    """Whether a history is the source's, with at most one line added. Format version 2 wrote a list with `str`."""
    ours, theirs = ("\n".join(map(str, np.ravel(each))).strip() for each in (source, copy))
    return theirs == ours or theirs.rpartition("\n")[0].strip() in (ours, str(source).strip())


def _layout(variable: Any) -> tuple[Any, ...]:
    return variable.dtype, variable.dimensions, variable.shape


def _differing_attributes(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> list[str]:
    keys = sorted({*ours, *theirs})
    return [key for key in keys if not (key in ours and key in theirs and _equal(ours[key], theirs[key]))]


def _equal(ours: Any, theirs: Any) -> bool:
    """Whether two arrays, numbers or texts hold the same values. NaN equals NaN."""
    ours, theirs = np.ravel(ours), np.ravel(theirs)
    if ours.dtype == object:  # Texts, or arrays of varying length.
        return len(ours) == len(theirs) and all(map(_equal, ours, theirs))
    return np.array_equal(ours, theirs, equal_nan=ours.dtype.kind == theirs.dtype.kind == "f")
