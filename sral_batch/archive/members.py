"""A file inside a zip or tar, as a stream. Its name is never used as a path on disk."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import PurePosixPath

from sral_batch.archive.suffixes import borne_name


@dataclass(frozen=True)
class Member:
    path: PurePosixPath
    size: int
    blocks: Callable[[], Iterator[bytes]]

    @property
    def owner(self) -> str | None:
        """The product whose name it bears, or else the nearest folder above it."""
        return next((name.product for part in reversed(self.path.parts) if (name := borne_name(part))), None)


def member_path(stored: str) -> PurePosixPath:
    """Some Windows programs write their own separator."""
    return PurePosixPath(stored.replace("\\", "/"))
