"""Add offsets to a mode's scale factors, in whatever type and packing the product stores them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sral_batch.errors import Reason, UnreadableProduct
from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import Mode
from sral_batch.reading import cf
from sral_batch.reading.level1 import Level1File

EXACT_DB = 1e-4
"""An error of this size is always accepted. float32 stays well within it."""
LARGEST_ROUNDING_DB = 0.005
"""Half the step of real products. An offset is rounded by up to this, unless that would make or hide an outlier."""
FINEST_STEP_DB = 1e-6
VALID_RANGE = {"valid_range": (np.min, np.max), "valid_min": (np.min,), "valid_max": (np.max,)}
ACTUAL_RANGE = {"actual_range": (np.min, np.max), "actual_min": (np.min,), "actual_max": (np.max,)}

Attributes = Mapping[str, Any]


@dataclass(frozen=True)
class Edit:
    """The corrected scale factors of one mode, packed as the copy stores them."""

    mode: Mode
    variable: str
    offsets_db: Floats
    """Each record's offset, before any rounding. NaN for a record that stays as it is."""
    stored: NDArray[Any]
    attributes: dict[str, Any]
    """The variable's attributes that change, with their new values."""
    values_db: Floats
    """What a reader must get from the copy."""
    added: dict[float, int]
    """How many records got each amount, in dB as the product's steps allow it. The commonest comes first."""
    n_without_offset: int
    """The records that have a scale factor but no offset, and stay as they are."""

    @property
    def changes_any(self) -> bool:
        """Whether any record gets an amount other than 0."""
        return any(self.added)

    @property
    def amounts(self) -> str:
        """The amounts added, in words."""
        each = [
            f"{added_db:+.4f} dB" + (f" on {count} record{'s' if count != 1 else ''}" if len(self.added) > 1 else "")
            for added_db, count in self.added.items()
        ]
        return f"{self.mode.upper()} {' and '.join(each)}"


def plan_edit(product: Level1File, mode: Mode, offsets_db: Floats, residual_db: Floats, tolerance_db: float) -> Edit:
    """Pack a mode's scale factors with each record's offset added. Fill, and a record whose offset is NaN, stay.

    `residual_db` is each record's residual under the calibration that it is on. The first packing is taken that keeps
    the same records valid and the same ones past the tolerance. Raises UnreadableProduct if there is none.
    """
    variable = product.variable("scale_factor_ku", mode)
    source, attributes = product.stored("scale_factor_ku", mode), product.file.variable(variable).attributes
    source_db = cf.unpack(source, attributes)
    present = np.isfinite(source_db)
    adding_db = np.where(present, np.nan_to_num(offsets_db), 0.0)
    with np.errstate(all="ignore"):
        for stored, changed, added_db in _packings(source, attributes, present, adding_db):
            values_db = cf.unpack(stored, {**attributes, **changed})
            error_db = values_db - source_db - adding_db
            worst_db = np.abs(error_db[present]).max(initial=0)
            same_outliers = np.array_equal(abs(residual_db + error_db) > tolerance_db, abs(residual_db) > tolerance_db)
            accepted_db = LARGEST_ROUNDING_DB + 1e-9 if same_outliers else EXACT_DB
            if not (worst_db <= accepted_db and np.array_equal(np.isfinite(values_db), present)):
                continue
            changing = present & np.isfinite(offsets_db)
            amounts, counts = np.unique(np.round(added_db[changing], 6) + 0.0, return_counts=True)
            added = {float(amounts[at]): int(counts[at]) for at in np.argsort(-counts, kind="stable")}
            for key in ACTUAL_RANGE if any(added) else ():
                if (stated := product.file.attribute(variable, key)) is not None:
                    old, new = (cf.as_declared(each, attributes)[present] for each in (source, stored))
                    changed[key] = _actual_range(
                        key, stated, attributes, (old, source_db[present], new, values_db[present])
                    )
            n_left = int(np.count_nonzero(present & ~changing))
            return Edit(mode, variable, offsets_db, stored, changed, values_db, added, n_left)
    raise UnreadableProduct(
        f"{variable} has no room for its records' different offsets, in its type {source.dtype} and valid range",
        reason=Reason.BAD_VARIABLE,
    )


def with_steps_added(source: NDArray[Any], attributes: Attributes, adding_db: Floats) -> tuple[NDArray[Any], Floats]:
    """Add amounts to stored numbers, in whole steps if they are integers, which may overflow.

    Also returns the amounts as they were rounded.
    """
    stored, step_db = source.copy(), float(attributes.get("scale_factor", 1))
    values, moving = cf.as_declared(stored, attributes), adding_db != 0
    steps = np.zeros(len(source))
    steps[moving] = adding_db[moving] / step_db
    if values.dtype.kind == "f":
        values[moving] = values[moving].astype(np.float64) + steps[moving]
    else:
        steps = np.rint(steps)
        values += steps.astype(np.int64).astype(values.dtype)
    return stored, steps * step_db


def _packings(
    source: NDArray[Any], attributes: Attributes, present: NDArray[np.bool_], adding_db: Floats
) -> Iterator[tuple[NDArray[Any], dict[str, Any], Floats]]:
    """Yield ways to store the sums, the least intrusive first: stored numbers, changed attributes, amounts added."""
    stored, added_db = with_steps_added(source, attributes, adding_db)
    yield stored, _widened_range(stored, attributes, present), added_db

    # add_offset takes what is less than a step of the commonest offset, and failing that, all of it.
    amounts, counts = np.unique(adding_db[present], return_counts=True)
    commonest_db, origin_db = amounts[counts.argmax()], float(attributes.get("add_offset", 0))
    for shift_db in (commonest_db - added_db[adding_db == commonest_db][0], commonest_db):
        stored, rest_db = with_steps_added(source, attributes, np.where(present, adding_db - shift_db, 0.0))
        changed = {"add_offset": _packing_type(attributes)(origin_db + shift_db)}
        yield stored, changed | _widened_range(stored, attributes, present), rest_db + shift_db

    if source.dtype.kind != "f":
        yield *_packed_afresh(source, attributes, present, cf.unpack(source, attributes) + adding_db), adding_db


def _packing_type(attributes: Attributes) -> type[np.floating[Any]]:
    """The type for a new scale_factor or add_offset: that of the present ones, since it decides a reader's type."""
    stated = [attributes[key] for key in ("scale_factor", "add_offset") if key in attributes]
    return np.float32 if stated and all(isinstance(each, np.float32) for each in stated) else np.float64


def _widened_range(stored: NDArray[Any], attributes: Attributes, present: NDArray[np.bool_]) -> dict[str, Any]:
    """The attributes of the valid range that these numbers would leave, widened to hold them."""
    values, widened = cf.as_declared(stored, attributes)[present], {}
    for key, extremes in VALID_RANGE.items():
        bounds = cf.stated_numbers(stored, attributes, key)
        if len(bounds) == len(extremes):
            needed = [extreme(values, initial=bound) for extreme, bound in zip(extremes, bounds, strict=True)]
            if needed != bounds:
                widened[key] = np.array(needed, values.dtype).view(stored.dtype)
    return widened


def _packed_afresh(
    source: NDArray[Any], attributes: Attributes, present: NDArray[np.bool_], wanted_db: Floats
) -> tuple[NDArray[Any], dict[str, Any]]:
    """Pack values with a new scale_factor and add_offset, into the longest run of integers that are all valid."""
    stored, kind = source.copy(), _packing_type(attributes)
    values = cf.as_declared(stored, attributes)
    fills, lows, highs = cf.invalid_numbers(stored, attributes)
    below = max(map(int, (np.iinfo(values.dtype).min, -(2**31), *lows))) - 1
    above = min(map(int, (np.iinfo(values.dtype).max, 2**32, *highs))) + 1
    ends = sorted({below, above, *(int(fill) for fill in fills if below < fill < above)})
    below, above = max(pairwise(ends), key=lambda run: run[1] - run[0])
    least_db, greatest_db = wanted_db[present].min(), wanted_db[present].max()
    step_db = kind(max((greatest_db - least_db) / max(0.99 * (above - below) - 3, 1), FINEST_STEP_DB))
    origin_db = kind((least_db + greatest_db) / 2 - float(step_db) * (below + above) / 2)
    values[present] = np.rint((wanted_db[present] - float(origin_db)) / float(step_db))
    return stored, {"scale_factor": step_db, "add_offset": origin_db}


def _actual_range(key: str, stated: Any, attributes: Attributes, values: tuple[NDArray[Any], ...]) -> NDArray[Any]:
    """The new value of an attribute that gives the extremes. `values` are the old stored numbers and dB, and the new.

    CF wants it in dB, but some writers give stored numbers. It stays in the unit that it was nearer to.
    """
    old_stored, old_db, new_stored, new_db = (
        np.array([extreme(each) for extreme in ACTUAL_RANGE[key]]) for each in values
    )
    stated = np.ravel(stated)
    if stated.dtype.kind not in "iuf" or stated.shape != old_db.shape:
        return new_db
    stated = stated.astype(stated.dtype.newbyteorder("="))
    declared = cf.as_declared(stated, attributes)
    as_floats = declared.astype(np.float64)
    extremes = new_stored if abs(as_floats - old_stored).sum() < abs(as_floats - old_db).sum() else new_db
    cast = extremes.astype(declared.dtype)
    fits = stated.dtype.kind == "f" or (cast == extremes).all()
    return cast.view(stated.dtype) if fits else extremes.astype(np.float64)
