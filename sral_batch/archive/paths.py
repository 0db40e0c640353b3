"""Compare and resolve the paths of an archive, which are too many for pathlib."""

import os
from collections.abc import Container, Iterable, Iterator


def lies_in(path: str, folder: str) -> bool:
    """Whether a path is this folder or lies below it."""
    return path == folder or path.startswith(folder.rstrip("/") + "/")


def upwards(path: str) -> Iterator[str]:
    """Yield a path, and then each folder above it."""
    yield path
    while (parent := os.path.dirname(path)) != path:
        yield (path := parent)


def lies_in_any(path: str, folders: Container[str]) -> bool:
    """Whether a path is one of these folders or lies below one."""
    return any(each in folders for each in upwards(path))


def any_nested(paths: Iterable[str], others: Iterable[str]) -> bool:
    """Whether one of these paths is, holds or lies in one of the others."""
    ours, theirs = set(paths), set(others)
    return any(lies_in_any(path, theirs) for path in ours) or any(lies_in_any(path, ours) for path in theirs)


class RealPaths:
    """`os.path.realpath` for many paths: each folder above them is looked at once. A path need not exist."""

    def __init__(self) -> None:
        self._folders: dict[str, str] = {}

    def of(self, path: str) -> str:
        folder, name = os.path.split(path)
        if name in ("", ".", ".."):
            return os.path.realpath(path)
        joined = os.path.join(self._of_folder(folder), name)
        try:
            folder, name = os.path.split(os.path.join(os.path.dirname(joined), os.readlink(joined)))
        except OSError:  # It is no link.
            return joined
        target = os.path.join(self._of_folder(folder), name)
        return os.path.realpath(target) if name in ("", ".", "..") or os.path.islink(target) else target

    def _of_folder(self, folder: str) -> str:
        if folder not in self._folders:
            self._folders[folder] = os.path.realpath(folder)
        return self._folders[folder]
