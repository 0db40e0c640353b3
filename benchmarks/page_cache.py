"""Put an input in the page cache or take it out, so that a command and its baseline find it in the same place."""

import os
from pathlib import Path

BLOCK = 1 << 23


def files_in(folder: Path) -> list[Path]:
    return [path for path in folder.rglob("*") if path.is_file()]


def prepare(folder: Path, cold: bool = False) -> None:
    """Read each distinct file of a folder, or drop it from the cache."""
    for path in {path.stat().st_ino: path for path in files_in(folder)}.values():
        with path.open("rb") as file:
            os.fsync(file.fileno())  # Unwritten pages cannot be dropped, and would be written while timed.
            if cold:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            else:
                while file.read(BLOCK):
                    pass
