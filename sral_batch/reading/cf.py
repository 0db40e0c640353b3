"""Decode stored numbers to physical values and times, as the CF conventions (sections 2.5.1 and 8.1) define it.

xarray decodes a time unit's origin and step, and cftime the distinct days of a model calendar. Neither is given the
records, and neither is imported for the unit that the products use.
"""

import re
import warnings
from collections.abc import Mapping
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sral_batch.errors import Reason, UnreadableProduct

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

DAY_S = 86400.0
FURTHEST_S = 3e9
"""A time further than this from 2000 is no measurement's, and no timestamp can hold it."""
REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
MODEL_CALENDARS = ("noleap", "365_day", "all_leap", "366_day", "360_day", "julian")
_USUAL = re.compile(r"seconds since 2000-01-01( 00:00(:00(\.0+)?)?)?")
_READ_IN_FULL = re.compile(
    r"(?P<unit>[a-z]+) since (?P<year>\d{1,4})(?P<day>-\d\d?-\d\d?)"
    r"([t ](?P<hour>\d\d?)(?P<rest>:\d\d?(:\d\d?(\.\d+)?)?)?)?"
    r"( ?(z|utc|gmt)| ?(?P<zone>[+-](0?\d|1[0-4])(:?[0-5]\d)?)( utc)?)?"
)
"""The time units of which xarray and cftime read every word. Both would take the name of any time zone for UTC."""


class UndecodableTime(UnreadableProduct):
    """The unit or calendar of a time variable is not understood. The rest of the product is sound."""

    def __init__(self, *args: object) -> None:
        super().__init__(*args, reason=Reason.BAD_VARIABLE)


def unpack(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[np.float64]:
    """Scale stored numbers to float64 values, with NaN for fill. float32 would lose the altitude."""
    values = scaled(stored, attributes)
    if (missing := is_fill(stored, attributes)).any():
        values[missing] = np.nan
    return values


def scaled(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[np.float64]:
    """Scale stored numbers to float64 values, whether they are fill or not."""
    values = as_declared(stored, attributes).astype(np.float64)
    if (scale := float(attributes.get("scale_factor", 1))) != 1:
        values *= scale
    if offset := float(attributes.get("add_offset", 0)):
        values += offset
    return values


def is_fill(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[np.bool_]:
    """Mark the values that are fill, missing, or outside the valid range. All three are stated in stored numbers."""
    values = as_declared(stored, attributes)
    fills, lows, highs = invalid_numbers(stored, attributes)
    tests = [values == fill for fill in fills]
    tests += [values < low for low in lows] + [values > high for high in highs]
    if stored.dtype.kind == "f":
        tests.append(~np.isfinite(stored))
    return reduce(np.logical_or, tests) if tests else np.zeros(stored.shape, bool)


def invalid_numbers(stored: NDArray[Any], attributes: Mapping[str, Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """List a variable's fill values, the bounds below which a number is invalid, and those above which it is."""
    stated = partial(stated_numbers, stored, attributes)
    default = DEFAULT_FILL_FLOAT if stored.dtype.kind == "f" else DEFAULT_FILL.get(stored.dtype.str[1:])
    bounds = stated("valid_range")
    lows, highs = (bounds[:1], bounds[1:]) if len(bounds) == 2 else (stated("valid_min"), stated("valid_max"))
    return [*stated("_FillValue", default), *stated("missing_value")], lows, highs


def stated_numbers(
    stored: NDArray[Any], attributes: Mapping[str, Any], key: str, default: float | None = None
) -> list[Any]:
    """Give the numbers of one attribute in the variable's declared type. Empty if it is absent or does not fit."""
    if (attribute := attributes.get(key, default)) is None:
        return []
    return _in_type(attribute, stored.dtype, as_declared(stored, attributes).dtype)


def as_declared(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any]:
    """View stored integers with the sign that `_Unsigned` gives them. netCDF-3 has only signed types."""
    kind = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower())
    return stored.view(f"{kind}{stored.itemsize}") if kind and stored.dtype.kind in "iu" else stored


def seconds_since_epoch(values: NDArray[np.float64], units: str | None, calendar: str | None) -> NDArray[np.float64]:
    """Convert times in a CF unit and calendar to seconds since 2000, with NaN where there is no time.

    With no unit, the products' own is assumed. A date of a calendar such as `noleap` is taken as the real date of the
    same label, if there is one. Raises UndecodableTime for a unit or calendar that is not understood.
    """
    spelt = " ".join((units or "seconds since 2000-01-01").lower().split())
    calendar = (calendar or "standard").lower()
    if calendar not in REAL_CALENDARS + MODEL_CALENDARS:
        raise UndecodableTime(f"the calendar {calendar!r} is not understood")
    if calendar in REAL_CALENDARS and _USUAL.fullmatch(spelt):
        return _plausible(values)
    try:
        unit_s, origin_s = _step_and_origin_s(spelt, calendar)
    except (TypeError, ValueError, OverflowError):
        raise UndecodableTime(f"the time unit {units!r} is not understood") from None
    with np.errstate(over="ignore"):
        seconds = _plausible(values * unit_s + origin_s)
    seconds[values <= -(2.0**63)] = np.nan  # xarray stores a missing time as the least int64.
    return seconds if calendar in REAL_CALENDARS else _to_real_calendar(seconds, calendar)


def to_datetime(seconds: float) -> datetime:
    """Convert seconds since 2000 to a UTC time, to the microsecond."""
    return EPOCH + timedelta(microseconds=round(seconds * 1e6))


def to_datetime64(seconds: NDArray[np.float64]) -> NDArray[np.datetime64]:
    """Convert seconds since 2000 to UTC times, to the microsecond. NaN becomes NaT."""
    return np.asarray(
        np.datetime64(EPOCH.replace(tzinfo=None), "us") + np.rint(seconds * 1e6).astype("timedelta64[us]")
    )


def _in_type(attribute: Any, stored: np.dtype[Any], declared: np.dtype[Any]) -> list[Any]:
    """Cast an attribute's numbers to the variable's type. One that the type cannot hold is ignored, as netCDF4 does."""
    if isinstance(attribute, np.generic) and attribute.dtype == declared:
        return [attribute]
    if (numbers := np.ravel(attribute)).dtype.kind not in "iuf":
        return []
    with np.errstate(all="ignore"):
        if stored.kind == "f":
            return list(numbers.astype(stored))
        for dtype in (declared, stored):
            if ((cast := numbers.astype(dtype)) == numbers).all():
                return list(cast.view(declared))
    return []


def _plausible(seconds: NDArray[np.float64]) -> NDArray[np.float64]:
    """Replace the times that lie further than FURTHEST_S from 2000 with NaN."""
    if -FURTHEST_S <= seconds.min(initial=0) <= seconds.max(initial=0) <= FURTHEST_S:
        return seconds
    return np.where(np.abs(seconds) > FURTHEST_S, np.nan, seconds)


@lru_cache(64)
def _step_and_origin_s(units: str, calendar: str) -> tuple[float, float]:
    """The seconds of one time unit, and its origin in seconds after the calendar's own 1 January 2000."""
    import xarray as xr

    if not (parts := _READ_IN_FULL.fullmatch(units)):
        raise ValueError(units)
    # xarray would read the year 1 as 2001. cftime passes over an hour with no minutes, and a zone with no time.
    day, clock = f"{parts['year']:0>4}{parts['day']}", f"{parts['hour'] or '00'}{parts['rest'] or ':00'}"
    attributes = {"units": f"{parts['unit']} since {day} {clock} {parts['zone'] or ''}".strip(), "calendar": calendar}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of an origin that only cftime can hold.
        origin, after_one = xr.decode_cf(xr.Dataset({"time": ("record", [0, 1], attributes)}))["time"].values
        if isinstance(origin, np.datetime64):
            second = np.timedelta64(1, "s")
            return (after_one - origin) / second, (origin - np.datetime64(EPOCH.date())) / second
        epoch = origin.replace(year=2000, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        return (after_one - origin).total_seconds(), (origin - epoch).total_seconds()


def _to_real_calendar(seconds: NDArray[np.float64], calendar: str) -> NDArray[np.float64]:
    """Move times of a model calendar to the real dates of the same labels, in place."""
    import cftime

    known = np.isfinite(seconds)
    days, which = np.unique(seconds[known] // DAY_S, return_inverse=True)
    labels = cftime.num2date(days.astype(np.int64), "days since 2000-01-01", calendar) if len(days) else []
    seconds[known] += (np.array([_real_day(label) for label in labels]) - days)[which] * DAY_S
    return seconds


def _real_day(label: Any) -> float:
    """Count the days from 1 January 2000 to the real date with this year, month and day. NaN if there is none."""
    try:
        return (date(label.year, label.month, label.day) - EPOCH.date()).days
    except ValueError:  # 30 February
        return np.nan
