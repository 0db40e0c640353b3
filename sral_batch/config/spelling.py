"""Values as people type them. Each function gives the one spelling that the workflow uses."""

import re
from collections.abc import Callable
from datetime import UTC, date, datetime, time
from typing import Any

PLATFORMS = {"OPERATIONAL": "O", "REPROCESSED": "R", "O": "O", "R": "R", "F": "F", "D": "D"}
TIMELINESS = {"NR": "NR", "NRT": "NR", "ST": "ST", "STC": "ST", "NT": "NT", "NTC": "NT"}
LEVELS = {"L1B": "L1B", "L1A": "L1A", "L1B-S": "L1B-S", "L1BS": "L1B-S", "L2": "L2"}


def _word(value: Any) -> str:
    return str(value).strip().strip("_").upper()


def _choice(value: Any, choices: dict[str, str]) -> str:
    if _word(value) not in choices:
        raise ValueError(f"{value!r} is none of {', '.join(choices)}")
    return choices[_word(value)]


def listed(value: Any) -> list[Any]:
    """Nothing, one value or a list, as a list."""
    if value is None or value == "":
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def each(spell: Callable[[Any], str]) -> Callable[[Any], list[str]]:
    """Apply a spelling to one value, a list, or values separated by commas."""

    def spell_all(value: Any) -> list[str]:
        words = [word for item in listed(value) for word in str(item).split(",") if word.strip()]
        return sorted({spell(word.strip()) for word in words})

    return spell_all


def satellite(value: Any) -> str:
    match = re.fullmatch(r"(?:(?:S|SENTINEL[- _]?)?3)?([A-Z])", _word(value))
    if not match:
        raise ValueError(f"{value!r} is no satellite; write it as S3A")
    return f"S3{match[1]}"


def collection(value: Any) -> str:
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
    return _choice(value, PLATFORMS)


def timeliness(value: Any) -> str:
    return _choice(value, TIMELINESS)


def level(value: Any) -> str:
    return _choice(value, LEVELS)


def line(value: Any) -> str:
    return _choice(value, {"MARINE": "marine", "LAND": "land"})


def cycle_range(value: Any) -> str:
    match = re.fullmatch(r"([0-9]{1,3})(?:\s*(?:-|\u2013|\.\.)\s*([0-9]{1,3}))?", str(value).strip())
    if not match:
        raise ValueError(f"{value!r} is no cycle or range; write it as 80 or 80-90")
    first, last = int(match[1]), int(match[2] or match[1])
    if last < first:
        raise ValueError(f"the range {value!r} runs backwards")
    return f"{first}-{last}"


def calibration(value: Any) -> str:
    return str(value).strip().lower()


def start_time(value: Any) -> datetime | None:
    return _instant(value, time.min)


def end_time(value: Any) -> datetime | None:
    """A bare date stands for the whole of its day."""
    return _instant(value, time.max)


def _instant(value: Any, time_of_day: time) -> datetime | None:
    if value is None or value == "":
        return None
    text = str(value).strip().removesuffix(" UTC")
    if year_first := re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", text):
        text = "{}-{:0>2}-{:0>2}".format(*year_first.groups())
    try:
        if len(text) <= len("2023-03-09"):
            return datetime.combine(date.fromisoformat(text), time_of_day, UTC)
        instant = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"{value!r} is ambiguous or no date; write it as 2023-03-09 or 2023-03-09T20:45:00") from None
    return instant.astimezone(UTC) if instant.tzinfo else instant.replace(tzinfo=UTC)
