"""Normalise values as people type them: selections, times and remote addresses.

Each function gives the one spelling that the workflow uses, or raises a ValueError that says how to write the value.
"""

import re
from collections.abc import Callable
from datetime import UTC, date, datetime, time
from typing import Any
from urllib.parse import urlsplit

from sral_batch.errors import UsageError

PLATFORMS = {"OPERATIONAL": "O", "REPROCESSED": "R", "O": "O", "R": "R", "F": "F", "D": "D"}
TIMELINESS = {"NR": "NR", "NRT": "NR", "ST": "ST", "STC": "ST", "NT": "NT", "NTC": "NT"}
LEVELS = {"L1B": "L1B", "L1A": "L1A", "L1B-S": "L1B-S", "L1BS": "L1B-S", "L2": "L2"}

# Not from the locale, so that a config means the same under cron.
MONTHS = "JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER NOVEMBER DECEMBER"
WEEKDAYS = "MONDAY TUESDAY WEDNESDAY THURSDAY FRIDAY SATURDAY SUNDAY"
_YEAR, _MONTH, _DAY = r"(?P<year>\d{4})", r"(?P<month>[A-Z]{3,9})", r"(?P<day>\d\d?)(?:ST|ND|RD|TH)?"
_GAP = r"[-/., ]{0,2}"
# The orders that cannot be misread: the year comes first, or the month has a name.
DATES = (
    rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.]{_DAY}",
    rf"{_YEAR}{_GAP}{_MONTH}{_GAP}{_DAY}",
    rf"{_DAY}(?: OF)?{_GAP}{_MONTH}{_GAP}{_YEAR}",
    rf"{_MONTH}{_GAP}{_DAY}[-/., ]{{1,2}}{_YEAR}",
)
WEEKDAY = r"(?:(?P<weekday>[A-Z]{3,9})\.?,? )??"
CLOCK = (
    r"(?:(?:T|,? (?:AT )?)(?P<hour>\d\d?)(?P<rest>(?::\d\d){1,2}(?:[.,]\d+)?|(?= ?[AP]))"
    r"(?: ?(?P<half>[AP])\.?M\.?)? ?(?P<zone>Z|[-+]\d\d(?::?\d\d)?)?)?"
)

# pathlib makes s3:/bucket of s3://bucket.
_REMOTE = re.compile(r"s3:/|eumetsat:|[a-z][a-z0-9+]+://", re.IGNORECASE)


def _word(value: Any) -> str:
    return " ".join(str(value).split()).strip("_").upper()


def _choice(value: Any, choices: dict[str, str]) -> str:
    if _word(value) not in choices:
        raise ValueError(f"{value!r} is none of {', '.join(choices)}")
    return choices[_word(value)]


def listed(value: Any) -> list[Any]:
    """Turn nothing, one value or a list into a list."""
    if value is None or value == "":
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def each(spell: Callable[[Any], str]) -> Callable[[Any], list[str]]:
    """Make a function that normalises one value, a list, or values separated by commas, into a sorted list."""

    def spell_all(value: Any) -> list[str]:
        words = [word for item in listed(value) for word in str(item).split(",") if word.strip()]
        return sorted({spell(word.strip()) for word in words})

    return spell_all


def satellite(value: Any) -> str:
    """Spell a satellite as S3A."""
    match = re.fullmatch(r"(?:(?:S|SENTINEL[- _]?)?3)?([A-Z])", _word(value))
    if not match:
        raise ValueError(f"{value!r} is no satellite; write it as S3A")
    return f"S3{match[1]}"


def collection(value: Any) -> str:
    """Spell a baseline collection as 005 or G62."""
    word = _word(value).removeprefix("BC").strip()
    if re.fullmatch(r"[0-9]{1,3}", word):
        return word.zfill(3)
    if re.fullmatch(r"G[0-9]{2}", word):
        return word
    if match := re.fullmatch(r"([0-9]{1,3})\.[0-9]+", word):
        raise ValueError(
            f"{value!r} is ambiguous: product names give the collection alone, so write {match[1].zfill(3)}"
            " and filter the tables on processing_baseline"
        )
    raise ValueError(f"{value!r} is no baseline collection; write it as 005 or G62")


def platform(value: Any) -> str:
    """Spell a platform as its letter, such as O or R."""
    return _choice(value, PLATFORMS)


def timeliness(value: Any) -> str:
    """Spell a timeliness as NR, ST or NT."""
    return _choice(value, TIMELINESS)


def level(value: Any) -> str:
    """Spell a level as L1B, L1A, L1B-S or L2."""
    return _choice(value, LEVELS)


def line(value: Any) -> str:
    """Spell a processing line as marine or land."""
    return _choice(value, {"MARINE": "marine", "LAND": "land"})


def cycle_range(value: Any) -> str:
    """Spell a cycle or a range of cycles as FIRST-LAST."""
    match = re.fullmatch(r"([0-9]{1,3})(?:\s*(?:-|\u2013|\.\.)\s*([0-9]{1,3}))?", str(value).strip())
    if not match:
        raise ValueError(f"{value!r} is no cycle or range; write it as 80 or 80-90")
    first, last = int(match[1]), int(match[2] or match[1])
    if last < first:
        raise ValueError(f"the range {value!r} runs backwards")
    return f"{first}-{last}"


def calibration(value: Any) -> str:
    """Spell a calibration's name in lower case."""
    return str(value).strip().lower()


def start_time(value: Any) -> datetime | None:
    """Parse the start of an interval as a UTC time. A bare date stands for the start of its day."""
    return _instant(value, time.min)


def end_time(value: Any) -> datetime | None:
    """Parse the end of an interval as a UTC time. A bare date stands for the end of its day."""
    return _instant(value, time.max)


def _instant(value: Any, time_of_day: time) -> datetime | None:
    if value is None or value == "":
        return None
    try:
        text = _iso(re.sub(" ?(UTC|GMT)$", "", _word(value)))
        if len(text) <= len("2023-03-09"):
            return datetime.combine(date.fromisoformat(text), time_of_day, UTC)
        instant = datetime.fromisoformat(text)
        return instant.astimezone(UTC) if instant.tzinfo else instant.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise ValueError(
            f"{value!r} is ambiguous or no date; write it as 2023-03-09, 9 Mar 2023 or 2023-03-09T20:45:00"
        ) from None


def _iso(text: str) -> str:
    """Rewrite a date in one of the spellings of DATES as ISO 8601. Any other text is left as it is."""
    match = next(filter(None, (re.fullmatch(WEEKDAY + order + CLOCK, text) for order in DATES)), None)
    if match is None:
        return text
    month = int(match["month"]) if match["month"].isdigit() else _number(match["month"], MONTHS)
    day = date(int(match["year"]), month, int(match["day"]))
    if match["weekday"] and _number(match["weekday"], WEEKDAYS) != day.isoweekday():
        raise ValueError("the weekday is not that date's")
    if match["hour"] is None:
        return day.isoformat()
    hour = int(match["hour"])
    if match["half"]:
        if not 1 <= hour <= 12:
            raise ValueError("no hour of a 12-hour clock")
        hour = hour % 12 + 12 * (match["half"] == "P")
    return f"{day}T{hour:02}{match['rest']}{match['zone'] or ''}"


def _number(word: str, names: str) -> int:
    """Find the position, from 1, of the name that begins with `word`."""
    return [name.startswith(word) for name in names.split()].index(True) + 1


def is_remote(archive: object) -> bool:
    """Whether an archive is given as an address, and not as a path."""
    return bool(_REMOTE.match(str(archive)))


def checked_address(text: str) -> str:
    """Normalise a remote archive's address, or raise UsageError. No message repeats an address that may hold a key."""
    scheme, _, rest = text.partition(":")
    scheme = scheme.lower()
    if scheme == "s3":
        bucket, _, key = rest.lstrip("/").partition("/")
        # A secret key may hold a slash, which hides the @ from the bucket.
        if "@" in bucket or ":" in bucket or re.search(r"[?&](x-amz-|awsaccesskeyid)", rest, re.IGNORECASE):
            raise UsageError("an s3:// address must hold no credentials or host: the AWS_* variables give them")
        if not re.fullmatch(r"[\w.-]+", bucket, re.ASCII):
            raise UsageError("an s3:// address begins with a bucket's name, as in s3://eodata/Sentinel-3/SRAL")
        key = key.strip("/")
        if key and {"", ".", ".."} & set(key.split("/")):
            raise UsageError(f"the address {text} has an empty part, or one of dots")
        return f"s3://{bucket}/{key}".rstrip("/")
    if scheme == "eumetsat":
        if not re.fullmatch(r"[\w:-]+(/[\w.]+)?", rest := rest.strip("/"), re.ASCII):
            raise UsageError("a Data Store address is eumetsat:COLLECTION, as in eumetsat:EO:EUM:DAT:0406")
        return f"eumetsat:{rest}"
    raise UsageError(f"{scheme}:// is no kind of archive: name a folder, s3://BUCKET/PREFIX or eumetsat:COLLECTION")


def checked_endpoint(url: str, setting: str) -> str:
    """Check that a service's URL is valid and holds no credentials, so that results and messages may show it."""
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if "@" in url or "?" in url:
        raise UsageError(f"{setting} must hold no credentials and no query")
    if not usable or not re.fullmatch(r"[!-~]+", url):
        raise UsageError(f"{setting} must be a URL that begins with https://, or with http:// for plain HTTP")
    return url.rstrip("/")
