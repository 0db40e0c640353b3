"""One copy of a product, on a disk or at a service, and how its path is kept in a table."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from sys import intern
from typing import Any, NamedTuple

from sral_batch.archive.names import NETCDF_SUFFIXES, folder_name
from sral_batch.config.spelling import is_remote
from sral_batch.errors import Failure, Reason
from sral_batch.tables.rows.products import FileColumns

_SERVICE = re.compile(r"[a-z][a-z0-9]*:/*[^/]+")


class Source(NamedTuple):
    file: str
    """The netCDF file, or the zip or tar that holds it: an absolute path, or a remote address."""
    size: int = 0
    mtime_ns: int = 0
    problem: Failure | None = None
    """Why it cannot be read, where discovery already knows."""

    @classmethod
    def of(cls, file: str) -> "Source":
        try:
            status = os.stat(file)
        except OSError as error:
            return cls(file, problem=access_problem(file, error))
        return cls(intern(file), status.st_size, status.st_mtime_ns)

    @classmethod
    def from_row(cls, row: Mapping[str, Any]) -> "Source":
        return cls(path_from_text(row["file"]), row["file_size"], row["file_mtime_ns"])

    @property
    def path(self) -> str:
        """What a person calls the product: its folder, or else the file."""
        folder = os.path.dirname(self.file)
        unpacked = self.file.lower().endswith(NETCDF_SUFFIXES) and folder_name(os.path.basename(folder))
        return folder if unpacked else self.file

    @property
    def service(self) -> str:
        """The bucket or the collection that holds it. Empty if it is on a disk."""
        match = is_remote(self.file) and _SERVICE.match(self.file)
        return match[0] if match else ""

    def has_changed(self) -> bool:
        """A remote file is held to its listing when it is fetched."""
        return not self.problem and not self.service and Source.of(self.file) != self

    def columns(self) -> FileColumns:
        return {
            "path": printable(self.path),
            "file": printable(self.file),
            "file_size": self.size,
            "file_mtime_ns": self.mtime_ns,
        }


def lies_in_product(path: Path) -> bool:
    """Whether writing to a path would change some product's NAME.SEN3 folder."""
    real = path.resolve()
    return any(folder.suffix and folder_name(folder.name) for folder in (real, *real.parents))


def access_problem(path: str, error: OSError) -> Failure:
    if isinstance(error, FileNotFoundError) and os.path.islink(path):
        return Failure(Reason.DANGLING_LINK, "it is a link to something that does not exist")
    return Failure(Reason.NO_ACCESS, f"it cannot be opened: {error.strerror or error}")


def printable(text: str) -> str:
    r"""Text that UTF-8 can hold: the undecodable bytes of a file name become \xNN."""
    return text if text.isascii() else text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")


def path_from_text(text: str) -> str:
    """Undo `printable`."""
    if "\\x" not in text or os.path.lexists(text):
        return text
    return re.sub(r"\\x([89a-f][0-9a-f])", lambda match: chr(0xDC00 + int(match[1], 16)), text)
