"""Parse dates and times as people type them. Every character is read, or the text is refused."""

import re
from datetime import UTC, date, datetime, time, timedelta, timezone
from typing import Any

FORMS = "2023-03-09, 9 Mar 2023, 2023-03-09T20:45:00, 2023-03-09T21:45+01:00, 20230309T204500 or 2023030920"
"""The examples that a refusal gives."""

# Not from the locale, so that a config means the same under cron.
MONTHS = "JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER NOVEMBER DECEMBER"
WEEKDAYS = "MONDAY TUESDAY WEDNESDAY THURSDAY FRIDAY SATURDAY SUNDAY"

_WEEKDAY = r"(?:(?P<weekday>[A-Z]{3,9})\.?,? )??"
_YEAR, _MONTH, _DAY = r"(?P<year>\d{4})", r"(?P<month>[A-Z]{3,9})", r"(?P<day>\d\d?)(?:ST|ND|RD|TH)?"
_GAP = r"[-/., ]{0,2}"
# The orders that cannot be misread: the year comes first, or the month has a name.
_DATES = (
    rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.]{_DAY}",
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",
    rf"{_YEAR}{_GAP}{_MONTH}{_GAP}{_DAY}",
    rf"{_DAY}(?: OF)?{_GAP}{_MONTH}{_GAP}{_YEAR}",
    rf"{_MONTH}{_GAP}{_DAY}[-/., ]{{1,2}}{_YEAR}",
    rf"{_YEAR}-?W(?P<week>\d\d)(?:-?(?P<day>\d))?",
)
_SEPARATORS = (
    r"[T_]|,? (?:AT )?",
    # Other marks also begin a range, a fraction of a day or a zone, so what follows must be none of these.
    r"[^\w+-](?=\d\d:\d\d|\d{6})|[:@]",
    r"-(?=\d\d:\d\d:\d\d|\d{6}|1[5-9]|2\d:?\d\d)(?!\d\d$)",
)
# In the compact form, milliseconds or microseconds may follow with no mark.
_FRACTION = r"(?:(?:[.,]|(?<=\d{6})(?=\d{3}\b|\d{3}Z|\d{6}\b|\d{6}Z))(?P<fraction>\d+))?"
_CLOCKS = (
    rf"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d){_FRACTION})?(?: ?(?P<half>[AP])\.?M\.?)?",
    r"(?P<hour>\d\d?) ?(?P<half>[AP])\.?M\.?",
    # Without ISO's T, 12-05 is as likely five past twelve as noon in a zone.
    rf"(?:(?<=T)|(?!\d\d-\d\d$))(?P<hour>\d\d)(?:(?P<minute>\d\d)(?:(?P<second>\d\d){_FRACTION})?)?",
)
_ZONE = (
    r"(?: ?(?:Z|[-+]00(?::?00)?))?(?: ?(?:UTC|GMT))?"
    r"| ?(?P<sign>[-+])(?P<zone_h>\d\d)(?:(?P<colon>:?)(?P<zone_min>[0-5]\d)(?:(?P=colon)(?P<zone_s>[0-5]\d))?)?"
)
# Its century tells a run of digits from Unix seconds, and from a date with a year of two digits.
_RUN_OF_DIGITS = r"^((?:19|20)\d{6})(?=\d\d)"


def start_time(value: Any) -> datetime | None:
    """Parse the start of an interval as a UTC time. A bare date stands for the start of its day."""
    return None if value is None or value == "" else time_span(value)[0]


def end_time(value: Any) -> datetime | None:
    """Parse the end of an interval as a UTC time. A bare date stands for the end of its day."""
    return None if value is None or value == "" else time_span(value)[1]


def time_span(value: Any, forms: str = FORMS) -> tuple[datetime, datetime]:
    """The first and last UTC instant of a date or ISO week, or a time twice. Raises ValueError for anything else."""
    text = re.sub(_RUN_OF_DIGITS, r"\1T", " ".join(str(value).split()).strip("_").upper())
    try:
        for order in _DATES:
            if match := re.fullmatch(rf"{_WEEKDAY}{order}(?: ?(?:Z|UTC|GMT))?", text):
                first, last = _days(match.groupdict())
                return datetime.combine(first, time.min, UTC), datetime.combine(last, time.max, UTC)
            for clock in _CLOCKS:
                if match := re.fullmatch(rf"{_WEEKDAY}{order}(?:{'|'.join(_SEPARATORS)}){clock}(?:{_ZONE})", text):
                    instant = _instant(match.groupdict())
                    return instant, instant
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"{str(value)!r} is ambiguous or no date; write it as {forms}")


def _days(fields: dict[str, Any]) -> tuple[date, date]:
    """The first and last day that a date's fields stand for. They differ for a whole week."""
    year, day = int(fields["year"]), fields["day"]
    if week := fields.get("week"):
        first, last = (date.fromisocalendar(year, int(week), int(day or each)) for each in (1, 7))
    else:
        month = int(fields["month"]) if fields["month"].isdigit() else _number(fields["month"], MONTHS)
        first = last = date(year, month, int(day))
    if fields["weekday"] and (first != last or _number(fields["weekday"], WEEKDAYS) != first.isoweekday()):
        raise ValueError("the weekday is not that date's")
    return first, last


def _instant(fields: dict[str, Any]) -> datetime:
    """The UTC time that the fields of a date, a clock and a zone give, to the microsecond."""
    day, last = _days(fields)
    if day != last:
        raise ValueError("a week has no time of day")
    hour, minute, second, zone_h, zone_min, zone_s = (
        int(fields.get(key) or 0) for key in ("hour", "minute", "second", "zone_h", "zone_min", "zone_s")
    )
    if half := fields.get("half"):
        if not 1 <= hour <= 12:
            raise ValueError("no hour of a 12-hour clock")
        hour = hour % 12 + 12 * (half == "P")
    microsecond = int((fields.get("fraction") or "")[:6].ljust(6, "0"))
    offset = timedelta(hours=zone_h, minutes=zone_min, seconds=zone_s)
    zone = timezone(-offset if fields["sign"] == "-" else offset)
    return datetime.combine(day, time(hour, minute, second, microsecond), zone).astimezone(UTC)


def _number(word: str, names: str) -> int:
    """Find the position, from 1, of the name that begins with `word`."""
    return [name.startswith(word) for name in names.split()].index(True) + 1
