"""From stored numbers to physical values, as the CF conventions (sections 2.5.1 and 8.1) define it."""

from collections.abc import Mapping
from datetime import UTC, datetime
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sral_batch.errors import UnreadableProduct

EPOCH = datetime(2000, 1, 1, tzinfo=UTC)
"""Times are seconds since this instant, as in the products."""
EPOCH_UNIX_S = int(EPOCH.timestamp())
ATTRIBUTES = frozenset(
    ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", "valid_range", "valid_min", "valid_max")
)
# What netCDF leaves in the unwritten part of a variable that states no fill value. Bytes have none.
DEFAULT_FILL = {"i2": -32767, "i4": -2147483647, "i8": -9223372036854775806}
DEFAULT_FILL |= {"u2": 65535, "u4": 4294967295, "u8": 18446744073709551614}
DEFAULT_FILL_FLOAT = 9.969209968386869e36


class UndecodableTime(UnreadableProduct):
    """The unit or calendar of a time variable is not understood. The rest of the product is sound."""


def as_declared(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any]:
    """A view of the same bytes with the sign that `_Unsigned` gives them. netCDF-3 has only signed types."""
    kind = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower())
    return stored.view(f"{kind}{stored.itemsize}") if kind and stored.dtype.kind in "iu" else stored


def is_fill(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[np.bool_]:
    """Fill, missing, or outside the valid range. All three are stated in stored numbers."""
    values = as_declared(stored, attributes)

    def stated(key: str, default: float | None = None) -> list[Any]:
        return _in_type(attributes.get(key, default), stored.dtype, values.dtype)

    default = DEFAULT_FILL_FLOAT if stored.dtype.kind == "f" else DEFAULT_FILL.get(stored.dtype.str[1:])
    bounds = stated("valid_range")
    lows, highs = (bounds[:1], bounds[1:]) if len(bounds) == 2 else (stated("valid_min"), stated("valid_max"))
    tests = [values == fill for fill in (*stated("_FillValue", default), *stated("missing_value"))]
    tests += [values < low for low in lows] + [values > high for high in highs]
    if stored.dtype.kind == "f":
        tests.append(~np.isfinite(stored))
    return reduce(np.logical_or, tests) if tests else np.zeros(stored.shape, bool)


def unpack(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[np.float64]:
    """float64, with NaN for fill. float32 would lose the altitude."""
    values = as_declared(stored, attributes).astype(np.float64)
    if (scale := float(attributes.get("scale_factor", 1))) != 1:
        values *= scale
    if offset := float(attributes.get("add_offset", 0)):
        values += offset
    if (missing := is_fill(stored, attributes)).any():
        values[missing] = np.nan
    return values


def to_datetime64(seconds: NDArray[np.float64]) -> NDArray[np.datetime64]:
    """UTC, to the microsecond. NaN becomes NaT."""
    return np.asarray(
        np.datetime64(EPOCH.replace(tzinfo=None), "us") + np.rint(seconds * 1e6).astype("timedelta64[us]")
    )


def _in_type(attribute: Any, stored: np.dtype[Any], declared: np.dtype[Any]) -> list[Any]:
    """An attribute's numbers in the variable's type. One that the type cannot hold is ignored, as netCDF4 does."""
    if isinstance(attribute, np.generic) and attribute.dtype == declared:
        return [attribute]
    if attribute is None or (numbers := np.ravel(attribute)).dtype.kind not in "iuf":
        return []
    with np.errstate(all="ignore"):
        if stored.kind == "f":
            return list(numbers.astype(stored))
        for dtype in (declared, stored):
            if ((cast := numbers.astype(dtype)) == numbers).all():
                return list(cast.view(declared))
    return []
