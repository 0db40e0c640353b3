"""Read and write the last listing: the files in which products were last found, and the volumes that held them.

From it the next run tells a volume that is not mounted from products that were deleted, and counts those that have
gone. It is one Parquet file, with the volumes, and what has come of each stream that is watched, as JSON
in its metadata.
"""

from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

from sral_batch import typed
from sral_batch.archive.volumes import Volume
from sral_batch.findings.history import LISTING
from sral_batch.schedule import StreamMemory
from sral_batch.tables.versioned_parquet import VersionedParquet

FORMAT = VersionedParquet(
    version=1,
    version_key=b"sral_batch_listing_version",
    content_key=b"header",
    subject="the last listing",
    remedy="restore it, or delete it while every volume is mounted",
)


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
    FORMAT.write(path, typed.plain(header), files)


def read_listing(out: Path, *, with_files: bool) -> tuple[ListingHeader, pa.Table] | None:
    """Read a results folder's last listing. None if it has none; UsageError if it is damaged or of another format."""
    return FORMAT.read(
        out / LISTING, lambda header, files: (typed.restore(ListingHeader, header), files), with_rows=with_files
    )
