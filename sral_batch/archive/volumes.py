"""The volumes that archives lie on, and which of them this machine has mounted."""

import os
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from sral_batch.archive.paths import upwards
from sral_batch.execution.machine import unescaped
from sral_batch.fingerprint import fingerprint

MOUNT_TABLE = Path("/proc/self/mountinfo")
"""Linux's list of mounts. It alone shows a bind mount within one device."""


@dataclass(frozen=True)
class Volume:
    """A file system that some archives reach, as a results folder remembers it."""

    mount_point: str
    file_system: str
    """A hash of its type, its source (which may name a user and a host) and the folder of it that is mounted.
    Empty where the system does not tell."""
    archives: list[str]
    unmounted: bool = False
    """The last run that looked for it did not find it."""


class ListedFile(NamedTuple):
    """A file that a run found a product in."""

    product: str
    file: str


@dataclass(frozen=True)
class Unmounted:
    """A volume that this run lacks, with what lay on it."""

    mount_point: str
    paths: list[str]
    """The folders and links by which the archives lead to it."""
    files: list[ListedFile]
    accepted: bool
    """The user has accepted its finding, so the other products are judged without waiting for it."""


@dataclass(frozen=True)
class Volumes:
    """The volumes to remember after a run, and those of them that it lacks."""

    known: list[Volume] = field(default_factory=list)
    unmounted: list[Unmounted] = field(default_factory=list)


class Mounts:
    """What is mounted at this moment."""

    def __init__(self) -> None:
        self._table: dict[str, str] = {}
        with suppress(OSError):
            for line in os.fsdecode(MOUNT_TABLE.read_bytes()).split("\n"):
                place, _, origin = (part.split(" ") for part in line.partition(" - "))
                if len(place) > 4:  # The last mount at a point covers the earlier ones.
                    self._table[unescaped(place[4])] = " ".join([*origin[:2], place[3]])

    def file_system(self, folder: str) -> str | None:
        """The `Volume.file_system` of what is mounted at a real path. None if there is none."""
        if folder in self._table:
            # An automounter holds the place of a volume that it has not mounted.
            return None if self._table[folder].startswith("autofs ") else fingerprint(self._table[folder])
        above = next((self._table[each] for each in upwards(folder) if each in self._table), "")
        # A Btrfs subvolume has a device number of its own, and yet is made and deleted like a folder.
        return "" if not above.startswith("btrfs ") and os.path.ismount(folder) else None

    def holding(self, folders: Collection[str]) -> dict[str, str]:
        """The file systems at, above and directly in these real folders, by mount point. The root's is left out."""
        points = {point for point in self._table if os.path.dirname(point) in folders}
        points.update(each for folder in folders for each in upwards(folder))
        return {point: found for point in points - {"/"} if (found := self.file_system(point)) is not None}


def request_mount(mount_point: str) -> None:
    """Make an automounter mount a volume. Until then its folder may be missing from its parent's listing."""
    with suppress(OSError):
        os.stat(os.path.join(mount_point, "."))
