"""The members of a tar. tarfile parses each header; the walk between them is done here.

Left to itself, tarfile takes a bad header for the end of the archive, and reads an extended header into
memory whatever size it states. Its hooks for changing that differ between patch releases of Python, so
the guard sits on the stream that it reads.
"""

import tarfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any

from sral_batch.archive.formats import is_tar_header
from sral_batch.archive.members import Member, member_path
from sral_batch.archive.spool import BLOCK
from sral_batch.config.limits import Limits
from sral_batch.errors import UnreadableProduct

RECORD = tarfile.BLOCKSIZE
MAX_TAR_HEADER = 1 << 20
_NOTHING = bytes(RECORD)


class _Guarded:
    """A stream that can give its last record again, since a step back in a tar.gz starts the inflating anew."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self._position = 0
        self._last = (-1, b"")
        self.allowance: int | None = None

    def tell(self) -> int:
        return self._position

    def seekable(self) -> bool:
        return True

    def seek(self, position: int) -> None:
        self._position = position

    def read(self, count: int) -> bytes:
        if self.allowance is not None:
            self.allowance -= count
            if count < 0 or self.allowance < 0:
                raise tarfile.ReadError(f"a header of more than {MAX_TAR_HEADER} bytes")
        if self._last[0] == self._position and count == RECORD:
            content = self._last[1]
        else:
            self._stream.seek(self._position)
            content = self._stream.read(count)
            if count == RECORD:
                self._last = (self._position, content)
        self._position += len(content)
        return content


def tar_members(stream: IO[bytes], limits: Limits) -> Iterator[Member]:
    """Every member that can be found, in stored order. Damage is raised after the last of them."""
    guarded = _Guarded(stream)
    damage: list[str] = []
    seen: dict[PurePosixPath, Member] = {}
    position = 0
    while (start := _next_header(guarded, position, damage, limits)) is not None:
        try:
            tar, entry = _parse(guarded, start)
        except (tarfile.TarError, ValueError, IndexError, RecursionError) as error:
            damage.append(f"at byte {start}: {error}")
            position = max(start + RECORD, guarded.tell() // RECORD * RECORD)
            continue
        position, path = tar.offset, member_path(entry.name)
        limits.check_size(path.name, entry.size)  # Even a member that is passed over has to be inflated.
        if entry.isfile():
            seen[path] = Member(path, entry.size, partial(_blocks, tar, entry))
            yield seen[path]
        elif entry.islnk() and (target := seen.get(member_path(entry.linkname))):
            yield replace(target, path=path)
    if damage:
        raise UnreadableProduct(f"the tar is truncated or damaged, and may hide files ({damage[0]}): fetch it again")


def _next_header(stream: _Guarded, position: int, damage: list[str], limits: Limits) -> int | None:
    """Zeros are passed over, so that tars which were joined end to end are read whole."""
    stream.seek(position)
    start, lost = position, False
    while record := stream.read(RECORD):
        if record != _NOTHING:
            if (not lost or record[257:262] == b"ustar") and is_tar_header(record):
                return start
            if not lost:
                damage.append(f"a bad header at byte {start}")
            lost = True
        start += RECORD
        limits.check_size("a gap in the tar", start - position)
    if start == position:
        damage.append("it has no end mark")
    return None


def _parse(stream: _Guarded, start: int) -> tuple[tarfile.TarFile, tarfile.TarInfo]:
    stream.seek(start)
    stream.allowance = MAX_TAR_HEADER
    try:
        fileobj: Any = stream
        tar = tarfile.TarFile(fileobj=fileobj)  # Never closed: it owns no file.
        entry = tar.next()
    finally:
        stream.allowance = None
    if entry is None or entry.size < 0 or tar.offset <= start:
        raise tarfile.ReadError("a bad header")
    return tar, entry


def _blocks(tar: tarfile.TarFile, entry: tarfile.TarInfo) -> Iterator[bytes]:
    try:
        stream = tar.extractfile(entry)
        while stream and (block := stream.read(BLOCK)):
            yield block
    except tarfile.TarError as error:
        raise UnreadableProduct(f"the tar is truncated or damaged ({error})") from None
