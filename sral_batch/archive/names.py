"""The 94-character name of a Sentinel-3 SRAL product."""

import re
from datetime import datetime
from functools import lru_cache
from sys import intern
from typing import NamedTuple, cast

from sral_batch.tables.rows.products import NameColumns

LENGTH = 94
LEVELS = {"SR_1_SRA___": "L1B", "SR_1_SRA_A_": "L1A", "SR_1_SRA_BS": "L1B-S"}
LEVELS |= dict.fromkeys(("SR_2_WAT___", "SR_2_LAN___", "SR_2_LAN_HY", "SR_2_LAN_SI", "SR_2_LAN_LI"), "L2")
# The two agencies number their collections independently: land 005 is not marine 005.
LINES = {"MAR": "marine", "MR1": "marine"} | dict.fromkeys(("LN3", "PS1", "PS2", "LR1", "SVL"), "land")

# Every field has a fixed width, since underscores are padding as well as separators.
_PATTERN = re.compile(
    r"(S3[A-Z_])_(\w{11})_(\d{8}T\d{6})_(\d{8}T\d{6})_(\d{8}T\d{6})"
    r"_(\w{4})_(\w{3})_(\w{3})_(\w{4})_(\w{3})_(\w)_(\w{2})_(\w{3})",
    re.ASCII,
)


class ProductName(NamedTuple):
    """A name and its fields. A field that is all padding is None."""

    product: str
    satellite: str
    product_type: str
    start: datetime
    stop: datetime
    created: datetime
    duration_s: int | None
    cycle: int | None
    relative_orbit: int | None
    frame: int | None
    centre: str | None
    platform: str | None
    timeliness: str | None
    collection: str | None

    @property
    def level(self) -> str | None:
        """L1B, L1A, L1B-S or L2; None for a type that is not audited."""
        return LEVELS.get(self.product_type)

    @property
    def line(self) -> str | None:
        """marine or land; an unknown centre is a line of its own."""
        return LINES.get(self.centre or "", self.centre)

    @property
    def span_s(self) -> tuple[int, int]:
        """Start and stop in Unix seconds, at least a second apart."""
        start = int(self.start.timestamp())
        return start, max(int(self.stop.timestamp()), start + 1)

    def columns(self) -> NameColumns:
        return cast(NameColumns, {**self._asdict(), "level": self.level, "line": self.line})

    def to_json(self) -> str:
        return self.product

    @staticmethod
    def from_json(text: str) -> "ProductName":
        return known_name(text)


@lru_cache(4096)
def parse_name(text: str) -> ProductName | None:
    """The fields of a name with no suffix, or None if it is no product's name."""
    match = _PATTERN.fullmatch(text)
    if match is None:
        return None
    satellite, kind, start, stop, created, duration, cycle, orbit, frame, *words = match.groups()
    try:
        times = [datetime.fromisoformat(f"{each}Z") for each in (start, stop, created)]
    except ValueError:
        return None
    centre, platform, timeliness, collection = (intern(word) if word.strip("_") else None for word in words)
    return ProductName(
        intern(text), intern(satellite), intern(kind), times[0], times[1], times[2],
        _number(duration), _number(cycle), _number(orbit), _number(frame),
        centre, platform, timeliness, collection,
    )  # fmt: skip


def known_name(text: str) -> ProductName:
    """Parse a name that sral-batch itself stored."""
    name = parse_name(text)
    if name is None:
        raise ValueError(f"{text!r} is no product name")
    return name


def folder_name(text: str) -> ProductName | None:
    """The name of a folder called NAME.SEN3, or NAME alone."""
    return parse_name(text[:LENGTH]) if text[LENGTH:].upper() in ("", ".SEN3") else None


def _number(text: str) -> int | None:
    digits = text.strip("_")
    return int(digits) if digits.isdigit() else None


def collection_baselines(collection: str | None) -> tuple[tuple[int, int], tuple[int, int]] | None:
    """The first and last baseline that a collection can stand for: G62 is 006.02, 006 any 006.xx."""
    if collection and collection.isdigit():
        return (int(collection), 0), (int(collection), 99)
    if collection and (match := re.fullmatch(r"G(\d)(\d)", collection)):
        return (int(match[1]), int(match[2])), (int(match[1]), int(match[2]))
    return None
