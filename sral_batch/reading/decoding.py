"""From stored numbers to physical values, as the CF conventions define it."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sral_batch.errors import UnreadableProduct

EPOCH = datetime(2000, 1, 1, tzinfo=UTC)
"""Times are seconds since this instant, as in the products."""
SECONDS = {"day": 86400.0, "hour": 3600.0, "minute": 60.0, "second": 1.0}
SECONDS |= {"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}
# What netCDF leaves in the unwritten part of a variable that states no fill value. Bytes have none.
DEFAULT_FILL = {"i2": -32767, "i4": -2147483647, "i8": -9223372036854775806}
DEFAULT_FILL_FLOAT = 9.969209968386869e36


def is_fill(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[np.bool_]:
    default = DEFAULT_FILL_FLOAT if stored.dtype.kind == "f" else DEFAULT_FILL.get(stored.dtype.str[1:])
    missing = ~np.isfinite(stored) if stored.dtype.kind == "f" else np.zeros(stored.shape, bool)
    for fills in (attributes.get("_FillValue", default), attributes.get("missing_value")):
        for fill in () if fills is None else np.ravel(fills):
            missing |= stored == (stored.dtype.type(fill) if stored.dtype.kind == "f" else fill)
    return missing


def unpack(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[np.float64]:
    """float64, with NaN for fill. float32 would lose the altitude."""
    values = stored.astype(np.float64)
    if (scale := float(attributes.get("scale_factor", 1))) != 1:
        values *= scale
    if offset := float(attributes.get("add_offset", 0)):
        values += offset
    if (missing := is_fill(stored, attributes)).any():
        values[missing] = np.nan
    return values


def seconds_since_epoch(values: NDArray[np.float64], units: str) -> NDArray[np.float64]:
    """Products count seconds since 2000, but xarray may choose another unit and origin when it rewrites one."""
    match = re.fullmatch(r"([a-z]+?)s? since (.+?)(?: ?UTC)?", units)
    try:
        if match is None:
            raise ValueError(units)
        origin = datetime.fromisoformat(match[2])
        shift_s = (origin.replace(tzinfo=origin.tzinfo or UTC) - EPOCH).total_seconds()
        seconds = values * SECONDS[match[1]] + shift_s
    except (KeyError, ValueError):
        raise UnreadableProduct(f"the time unit {units!r} is not understood") from None
    # xarray stores a missing time as the least int64. Nor can a timestamp hold any other wild value.
    seconds[(np.abs(seconds) > 3e9) | (values <= -(2.0**63))] = np.nan
    return seconds


def to_datetime64(seconds: NDArray[np.float64]) -> NDArray[np.datetime64]:
    """UTC, to the microsecond. NaN becomes NaT."""
    return np.asarray(
        np.datetime64(EPOCH.replace(tzinfo=None), "us") + np.rint(seconds * 1e6).astype("timedelta64[us]")
    )
