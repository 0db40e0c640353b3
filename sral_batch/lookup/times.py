"""Take times in any form that numpy, pandas or xarray holds them in, and give a result that same form."""

import re
import sys
from collections.abc import Callable, Mapping
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sral_batch.errors import UsageError
from sral_batch.physics.arrays import Floats

REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_DAY_OR_MONTH_FIRST = re.compile(r"(?<!\S)\d{1,2}[/.-]\d{1,2}[/.-]\d{2,4}")
_NO_EPOCH = "a number has no epoch: convert it, as with pandas.to_datetime(seconds, unit='s', origin='2000-01-01')"


def seconds_of(times: Any) -> Floats:
    """Convert times to seconds since 1970, in an array of their shape. A time with no zone is UTC, and NaT is NaN.

    Raises UsageError for numbers, and for all else that names no one instant.
    """
    instants = _instants(times)
    return np.asarray((instants.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s"))


def as_array(values: Any) -> NDArray[Any]:
    """Values as a numpy array, with None where they are masked. Numbers in a list of texts stay numbers."""
    if np.ma.is_masked(values):
        missing: Any = np.datetime64("NaT") if values.dtype.kind == "M" else None
        return np.asarray(np.where(values.mask, missing, values.data))
    try:
        array = np.asarray(values)
    except ValueError:
        raise UsageError("the rows of a nested list differ in length") from None
    if array.dtype.kind == "S":
        return np.char.decode(array, errors="replace")
    return np.asarray(values, object) if array.dtype.kind == "U" and isinstance(values, list | tuple) else array


def _instants(times: Any) -> NDArray[np.datetime64]:
    """Times as datetime64 in UTC, of any unit."""
    if isinstance(getattr(times, "dtype", None), pd.api.extensions.ExtensionDtype) and times.dtype.kind == "M":
        return _in_utc(times)
    array = as_array(times)
    if array.dtype.kind == "M":
        return array
    values = array.ravel()
    if pd.isna(values).all():
        return np.full(array.shape, np.datetime64("NaT", "us"))
    if array.dtype.kind not in "OUT":
        raise UsageError(f"time: {_NO_EPOCH if array.dtype.kind in 'iuf' else f'{array.dtype} holds no times'}")
    values = values.astype(object)
    if pd.api.types.infer_dtype(values) in ("string", "date", "datetime", "datetime64"):
        try:
            return _in_utc(values, "ISO8601").reshape(array.shape)
        except ValueError:
            pass  # Each is looked at by itself below.
    return _in_utc([_instant(value) for value in values]).reshape(array.shape)


def _in_utc(times: Any, text_format: str | None = None) -> NDArray[np.datetime64]:
    return np.asarray(pd.DatetimeIndex(pd.to_datetime(times, utc=True, format=text_format)).tz_localize(None))


def _instant(value: Any) -> pd.Timestamp | None:
    """One time of any kind, or None for a missing one."""
    if pd.isna(value):
        return None
    if calendar := getattr(value, "calendar", None):  # A time of cftime's.
        if calendar not in REAL_CALENDARS:
            raise UsageError(f"time: the calendar {calendar} is not the real one: use convert_calendar('standard')")
        value = value.isoformat()
    if isinstance(value, int | float | np.integer | np.floating):
        raise UsageError(f"time: {_NO_EPOCH}")
    if isinstance(value, str) and _DAY_OR_MONTH_FIRST.search(value):
        raise UsageError(f"time: {value!r} may begin with its day or its month: write it as 2023-03-04")
    if isinstance(value, str | date | datetime | np.datetime64):
        try:
            return pd.Timestamp(value)
        except ValueError:
            pass
    raise UsageError(f"time: {value!r} is no time")


def applied(function: Callable[..., Floats], arguments: Mapping[str, Any], name: str, attrs: dict[str, str]) -> Any:
    """Call a function of arrays that broadcast, and give its result the form of the arguments.

    That is a DataArray with `name` and `attrs` if any is one, and lazy if any is. Else it is a Series or a DataFrame
    with their index, else an array, else a number. An Index of times becomes the index of a Series.
    """
    values = list(arguments.values())
    xr = sys.modules.get("xarray")  # Whoever holds a DataArray has imported it, and nobody else need wait for that.
    if xr and any(isinstance(each, xr.Dataset) for each in values):
        raise UsageError("give one variable of the Dataset, as data.time")
    if xr and any(isinstance(each, xr.DataArray) for each in values):
        result = xr.apply_ufunc(
            function,
            *_as_data_arrays(arguments),
            dask="parallelized",
            output_dtypes=[np.float64],
            keep_attrs="override",
        )
        result.name, result.attrs = name, attrs
        return result
    labelled = {key: each for key, each in arguments.items() if isinstance(each, pd.Series | pd.DataFrame)}
    first = next(iter(labelled.values()), values[0])
    if unlike := [key for key, each in labelled.items() if not each.index.equals(first.index)]:
        raise UsageError(f"{unlike[0]} has another index than {next(iter(labelled))}")
    numbers = function(*values)
    if not isinstance(first, pd.Series | pd.DataFrame | pd.Index):
        return numbers if numbers.ndim else float(numbers)
    if numbers.shape != first.shape:
        raise UsageError(f"the shapes broadcast to {numbers.shape}, which does not fit an index of {len(first)}")
    if isinstance(first, pd.DataFrame):
        return pd.DataFrame(numbers, first.index, first.columns)
    return pd.Series(numbers, first if isinstance(first, pd.Index) else first.index, name=name)


def _as_data_arrays(arguments: Mapping[str, Any]) -> list[Any]:
    """Give every argument dimensions. A bare array takes the last ones of the first DataArray, as in numpy."""
    import xarray as xr

    first = next(each for each in arguments.values() if isinstance(each, xr.DataArray))
    try:
        bare = {key: as_array(each) for key, each in arguments.items() if not isinstance(each, xr.DataArray)}
        named = {
            key: xr.DataArray(np.broadcast_to(array, first.shape), dims=first.dims)
            if array.ndim
            else xr.DataArray(array)
            for key, array in bare.items()
        }
        return list(xr.align(*({**arguments, **named}).values(), join="exact", copy=False))
    except ValueError as error:
        raise UsageError(f"{', '.join(arguments)} do not fit one another: {error}") from None
