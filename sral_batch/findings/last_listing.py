"""Read and write the last listing: the files in which products were last found, and the volumes that held them.

From it the next run tells a volume that is not mounted from products that were deleted, and counts those that have
gone. It is one Parquet file, with the volumes, and what has come of each stream that is watched, as JSON
in its metadata.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from sral_batch import atomic, typed
from sral_batch.archive.volumes import Volume
from sral_batch.errors import UsageError
from sral_batch.findings.history import LISTING
from sral_batch.schedule import StreamMemory

FORMAT_VERSION = 1
VERSION_KEY, HEADER_KEY = b"sral_batch_listing_version", b"header"


@dataclass(frozen=True)
class ListingHeader:
    """What the last listing holds besides its rows."""

    revision: str
    """That of the history which the same run made."""
    n_products_left: int
    volumes: list[Volume]
    streams: list[StreamMemory] = field(default_factory=list)


def write_listing(path: Path, header: ListingHeader, files: pa.Table) -> None:
    """Write a listing atomically.

    `files` has the columns `product`, `file` and `listed`. The last is false for a file that an earlier run found
    where this one could not look.
    """
    metadata = {VERSION_KEY: str(FORMAT_VERSION), HEADER_KEY: atomic.json_text(typed.plain(header))}
    with atomic.replacing(path) as draft, draft.open("wb") as stream:
        pq.write_table(files.replace_schema_metadata(metadata), stream, compression="zstd", write_page_checksum=True)


def read_listing(out: Path, *, with_files: bool) -> tuple[ListingHeader, pa.Table] | None:
    """Read a results folder's last listing. None if it has none; UsageError if it is damaged or of another format."""
    path = out / LISTING
    if not path.exists():
        return None
    with path.open("rb") as stream:
        try:
            file = pq.ParquetFile(stream, page_checksum_verification=True)
            metadata = file.schema_arrow.metadata
            if (stated := int(metadata[VERSION_KEY])) == FORMAT_VERSION:
                header = typed.restore(ListingHeader, json.loads(metadata[HEADER_KEY]))
                return header, file.read(None if with_files else [], use_threads=False)
        except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
            raise UsageError(
                f"the last listing in {path.absolute()} is damaged ({error}): restore it, or delete it while every"
                " volume is mounted"
            ) from None
    raise UsageError(f"{path.absolute()} has format version {stated}; this sral-batch reads {FORMAT_VERSION}")
