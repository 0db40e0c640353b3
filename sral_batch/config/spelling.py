"""Normalise values as people type them: selections and remote addresses.

Each function gives the one spelling that the workflow uses, or raises a ValueError that says how to write the value.
"""

import re
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

from sral_batch.errors import UsageError
from sral_batch.physics.channels import BANDS, KU

PLATFORMS = {"OPERATIONAL": "O", "REPROCESSED": "R", "O": "O", "R": "R", "F": "F", "D": "D"}
TIMELINESS = {"NR": "NR", "NRT": "NR", "ST": "ST", "STC": "ST", "NT": "NT", "NTC": "NT"}
LEVELS = {"L1B": "L1B", "L1A": "L1A", "L1B-S": "L1B-S", "L1BS": "L1B-S", "L2": "L2"}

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
    return list(value) if isinstance(value, list | tuple | range) else [value]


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
    if match := re.fullmatch(r"([0-9]{1,3})\.([0-9]+)", word):
        number, issue = int(match[1]), int(match[2])
        # From 006.02 on, a name may give the baseline as G62.
        also = f",G{number}{issue}" if (number, issue) >= (6, 2) and max(number, issue) <= 9 else ""
        raise ValueError(
            f"{value!r} is ambiguous: product names give the collection alone, so write {number:03}{also}"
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


def bands(value: Any) -> list[str]:
    """Spell bands as a list such as [ku, c]. Ku is always among them, since another band's baseline rests on it."""
    named = each(lambda word: _choice(word, {band.upper(): band for band in BANDS}))(value)
    return [band for band in BANDS if band == KU or band in named]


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
