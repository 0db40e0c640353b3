"""The list of entries that a pack carries in its Parquet metadata. Planning reads this, and no record."""

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from sys import intern
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from sral_batch.errors import SralBatchError, UsageError
from sral_batch.extracts.entries import Entry, Place

FORMAT_VERSION = 1
VERSION_KEY, ENTRIES_KEY, CRC_KEY = "sral_batch_extracts_version", "sral_batch_entries", "sral_batch_entries_crc32"


class DamagedExtract(SralBatchError):
    """A pack, or an extract in it, is missing or is not what was written."""


def index_metadata(entries: list[Entry], pack: str) -> dict[str, str]:
    rows = [
        {key: value for key, value in entry._asdict().items() if key != "place"}
        | {"extract": entry.place and entry.place.checksum}
        # The number is null where the records lie in another pack, under the same product and checksum.
        | {"number": entry.place.number if entry.place and entry.place.pack == pack else None}
        for entry in entries
    ]
    text = json.dumps(rows)
    return {VERSION_KEY: str(FORMAT_VERSION), ENTRIES_KEY: text, CRC_KEY: _crc(str(FORMAT_VERSION), text)}


def _crc(version: str, text: str) -> str:
    return str(zlib.crc32(f"{version}{text}".encode()))


@contextmanager
def open_pack(path: Path) -> Iterator[pq.ParquetFile]:
    """Whatever goes wrong with its content in the block is DamagedExtract. A failing disk stays an OSError."""
    try:
        with path.open("rb") as stream:
            yield pq.ParquetFile(stream)
    except FileNotFoundError:
        raise DamagedExtract(f"{path} is missing") from None
    except (pa.ArrowException, OSError, LookupError, TypeError, ValueError) as error:
        if isinstance(error, UsageError) or (isinstance(error, OSError) and error.errno):
            raise
        raise DamagedExtract(f"{path} is damaged ({' '.join(str(error).split())[:200]})") from None


def metadata(file: pq.ParquetFile, key: str) -> str:
    text: str = (file.metadata.metadata or {})[key.encode()].decode()
    return text


def read_entries(path: Path) -> list[Entry]:
    """An entry whose records lie elsewhere has a place with no pack. Another's Parquet file has no entries."""
    with open_pack(path) as file:
        if not any(key.startswith(b"sral_batch_e") for key in file.metadata.metadata or {}):
            return []
        version, text = metadata(file, VERSION_KEY), metadata(file, ENTRIES_KEY)
        if _crc(version, text) != metadata(file, CRC_KEY):
            raise ValueError("its list of entries fails its checksum")
        if version != str(FORMAT_VERSION):
            raise UsageError(f"{path} has format version {version}; this sral-batch reads {FORMAT_VERSION}")
        pack = path.name
        return [_entry(row, pack) for row in json.loads(text)]


@cache
def _shared(*limits: float) -> tuple[float, ...]:
    """One object for the limits of a mission's entries."""
    return limits


def _entry(row: dict[str, Any], pack: str) -> Entry:
    checksum, number = row["extract"], row["number"]
    place = checksum and (Place("", -1, checksum) if number is None else Place(pack, number, checksum))
    # A plan holds each name and path twice, here and in the archives' listing.
    row |= {"product": intern(row["product"]), "file": intern(row["file"])}
    row |= {"limits": _shared(*row["limits"]), "place": place, "strays": tuple(row.get("strays", ()))}
    return Entry._make(map(row.__getitem__, Entry._fields))
