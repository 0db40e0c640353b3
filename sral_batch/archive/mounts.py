"""Which file systems this machine has mounted, and where."""

import os
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from sral_batch.archive.paths import upwards
from sral_batch.fingerprint import fingerprint

MOUNT_TABLE = Path("/proc/self/mountinfo")
"""Linux's list of mounts. It alone shows which folder of a device a bind mount has, which psutil does not tell."""


class Mounts:
    """What is mounted at this moment."""

    def __init__(self) -> None:
        self._table: dict[str, str] = {}
        with suppress(OSError):
            for line in os.fsdecode(MOUNT_TABLE.read_bytes()).split("\n"):
                place, _, origin = (part.split(" ") for part in line.partition(" - "))
                if len(place) > 4:  # The last mount at a point covers the earlier ones.
                    self._table[_unescaped(place[4])] = " ".join([*origin[:2], place[3]])

    def file_system(self, folder: str) -> str | None:
        """A hash that tells what is mounted at a real path, or "" if the system does not say. None if nothing is."""
        if folder in self._table:
            # An automounter holds the place of a file system that it has not mounted.
            return None if self._table[folder].startswith("autofs ") else fingerprint(self._table[folder])
        above = next((self._table[each] for each in upwards(folder) if each in self._table), "")
        # A Btrfs subvolume has a device number of its own, and yet is made and deleted like a folder.
        return "" if not above.startswith("btrfs ") and os.path.ismount(folder) else None

    def holding(self, folders: Collection[str]) -> dict[str, str]:
        """The file systems at, above and directly in these real folders, by mount point. The root's is left out."""
        points = {point for point in self._table if os.path.dirname(point) in folders}
        points.update(each for folder in folders for each in upwards(folder))
        return {point: found for point in points - {"/"} if (found := self.file_system(point)) is not None}


def _unescaped(field: str) -> str:
    """Undo the octal escapes of spaces and the like in the mount table."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def request_mount(mount_point: str) -> None:
    """Make an automounter mount a file system. Until then its folder may be missing from its parent's listing."""
    with suppress(OSError):
        os.stat(os.path.join(mount_point, "."))
