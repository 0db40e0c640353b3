"""The source of a product: one copy of it, on a disk or at a service, and how its path is kept in a table."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from sys import intern
from typing import Any, NamedTuple

from sral_batch.archive.formats import why_pointer
from sral_batch.archive.names import NETCDF_SUFFIXES, folder_name
from sral_batch.config.spelling import is_remote
from sral_batch.errors import Failure, Reason
from sral_batch.tables.rows.products import FileColumns

_SERVICE = re.compile(r"[a-z][a-z0-9]*:/*[^/]+")
_MAX_TIME_NS = 2**63 - 1
_TIME_MODULUS_NS = 10**18 + 3  # A prime, so that no round step of time maps two times to one.


class Source(NamedTuple):
    """The file that holds one copy of a product, with its size and modification time as they were listed."""

    file: str
    """The netCDF file, or the zip or tar that holds it: an absolute path, or a remote address."""
    size: int = 0
    mtime_ns: int = 0
    problem: Failure | None = None
    """Why the file cannot be read, where discovery already knows."""
    manifest: tuple[int, int] | None = None
    """The size and modification time of the manifest beside a remote file, if the listing has one."""

    @classmethod
    def of(cls, file: str) -> "Source":
        """Describe a file on disk as it is now. A file that cannot be reached gets a `problem`."""
        try:
            status = os.stat(file)
        except OSError as error:
            return cls(file, problem=access_problem(file, error))
        return cls(intern(file), status.st_size, storable_time(status.st_mtime_ns))

    @classmethod
    def from_row(cls, row: Mapping[str, Any]) -> "Source":
        """Restore the source from the file columns of a table's row."""
        return cls(path_from_text(row["file"]), row["file_size"], row["file_mtime_ns"])

    @property
    def path(self) -> str:
        """The path that a person knows the product by: its folder, or else the file."""
        folder = self.file.rpartition("/")[0].rstrip("/")
        unpacked = self.file.lower().endswith(NETCDF_SUFFIXES) and folder_name(folder.rpartition("/")[2])
        return folder if unpacked else self.file

    @property
    def service(self) -> str:
        """The bucket or the collection that holds the file. Empty if it is on a disk."""
        match = not self.file.startswith("/") and is_remote(self.file) and _SERVICE.match(self.file)
        return match[0] if match else ""

    def has_changed(self) -> bool:
        """Whether a file on disk differs from its listing in size or time. A remote one is checked as it is fetched."""
        return not self.problem and not self.service and Source.of(self.file) != self

    def columns(self) -> FileColumns:
        """Give the source as the file columns of a table."""
        return {
            "path": printable(self.path),
            "file": printable(self.file),
            "file_size": self.size,
            "file_mtime_ns": self.mtime_ns,
        }


def storable_time(mtime_ns: int) -> int:
    """Fit a modification time into 64 bits, which hold the years 1678 to 2262.

    One beyond them is mapped into the 32 years at that end, and not to the end itself, so that a change still shows.
    """
    if abs(mtime_ns) <= _MAX_TIME_NS:
        return mtime_ns
    return (_MAX_TIME_NS - abs(mtime_ns) % _TIME_MODULUS_NS) * (1 if mtime_ns > 0 else -1)


def lies_in_product(path: Path) -> bool:
    """Whether writing to a path would change some product's NAME.SEN3 folder."""
    real = path.resolve()
    return any(folder.suffix and folder_name(folder.name) for folder in (real, *real.parents))


def access_problem(path: str, error: OSError) -> Failure:
    """Turn the error from opening a path into a failure: a dangling link, or no access."""
    if isinstance(error, FileNotFoundError) and os.path.islink(path):
        why = why_pointer(os.fsencode(os.readlink(path))) or "a link to something that does not exist"
        return Failure(Reason.DANGLING_LINK, f"it is {why}")
    return Failure(Reason.NO_ACCESS, f"it cannot be opened: {error.strerror or error}")


def is_deleted(file: str) -> bool:
    """Whether a file on disk is gone, as opposed to being out of reach, or a link to something that is gone."""
    try:
        os.lstat(file)
    except OSError as error:
        return isinstance(error, FileNotFoundError) and os.path.isabs(file)
    return False


def printable(text: str) -> str:
    """Make a file's name valid UTF-8, by escaping each undecodable byte with a backslash, x and two hex digits."""
    return text if text.isascii() else text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")


def path_from_text(text: str) -> str:
    """Restore a path that `printable` escaped."""
    if "\\x" not in text or os.path.lexists(text):
        return text
    return re.sub(r"\\x([89a-f][0-9a-f])", lambda match: chr(0xDC00 + int(match[1], 16)), text)
