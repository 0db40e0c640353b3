"""Write and read a Parquet file of the history folder, with checksums, a format version, and JSON in its metadata.

Snakemake imports this module, so pyarrow is imported only where a file is opened.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from sral_batch import atomic
from sral_batch.errors import UsageError

if TYPE_CHECKING:
    import pyarrow as pa

T = TypeVar("T")


@dataclass(frozen=True)
class VersionedParquet:
    """The format of one such file."""

    version: int
    version_key: bytes
    content_key: bytes
    """The keys of the version and of the JSON in the metadata."""
    subject: str
    remedy: str
    """What the message on a damaged file calls it, and what it advises."""

    def write(self, path: Path, content: Any, rows: "pa.Table") -> None:
        """Write the rows and the JSON content to this file, atomically."""
        import pyarrow.parquet as pq

        metadata = {self.version_key: str(self.version), self.content_key: atomic.json_text(content)}
        with atomic.replacing(path) as draft, draft.open("wb") as stream:
            pq.write_table(rows.replace_schema_metadata(metadata), stream, compression="zstd", write_page_checksum=True)

    def read(self, path: Path, restore: Callable[[Any, "pa.Table"], T], columns: list[str] | None = None) -> T | None:
        """What `restore` makes of the file's JSON content and of its rows, with these columns or all.

        None if there is no file; UsageError if it is damaged or of another version.
        """
        if not path.exists():
            return None
        import pyarrow as pa
        import pyarrow.parquet as pq

        with path.open("rb") as stream:
            try:
                file = pq.ParquetFile(stream, page_checksum_verification=True)
                metadata = file.schema_arrow.metadata
                if (stated := int(metadata[self.version_key])) == self.version:
                    rows = file.read(columns, use_threads=False).replace_schema_metadata()
                    return restore(json.loads(metadata[self.content_key]), rows)
            except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
                raise UsageError(f"{self.subject} in {path.absolute()} is damaged ({error}): {self.remedy}") from None
        raise UsageError(f"{path.absolute()} has format version {stated}; this sral-batch reads {self.version}")
