"""Decide whether a stored MD5 check still holds: only for the file that was read, and the manifest that it had.

Size and modification time survive `cp -p` and `rsync -a`. So the time of the last change of status counts too, which no
program can set.
"""

import os
import zlib
from typing import NamedTuple

from sral_batch.archive.containers import manifest_beside
from sral_batch.archive.names import could_be_measurement
from sral_batch.archive.sources import Source
from sral_batch.extracts.model import Entry


class _Status(NamedTuple):
    """What tells one state of a file from another. An object at a service has no `ctime_ns`."""

    size: int
    mtime_ns: int
    ctime_ns: int = 0


def md5_stamp(source: Source) -> str:
    """Compute a checksum of the status of a file and of the manifest beside it, as they are now. Neither is opened."""
    return f"{zlib.crc32(repr([each and tuple(each) for each in _statuses(source)]).encode()):08x}"


def md5_holds(entry: Entry, source: Source, stamp: str) -> bool:
    """Whether an entry spares a run with verify_md5 from reading a file, whose `md5_stamp` is `stamp`."""
    if entry.file != source.file:
        return False
    if entry.md5 is None:
        return entry.failure is not None
    if entry.md5.failure and entry.md5.failure.is_transient:
        return False
    return entry.md5_stamp == stamp if entry.md5_stamp else _unstamped_holds(entry, source)


def _unstamped_holds(entry: Entry, source: Source) -> bool:
    """Whether a check with no stamp holds: its manifest is as present as it was, and no newer."""
    if not could_be_measurement(os.path.basename(source.file)) or not manifest_beside(source.file):
        return True  # Any manifest is inside the file.
    file, manifest = _statuses(source)
    if entry.failure is None and entry.md5 and bool(entry.md5.verified or entry.md5.failure) != bool(manifest):
        return False
    if file is None or manifest is None:
        return file is not None
    # A change of status that the file shares is that of the whole archive: a new owner, or a restored backup.
    return manifest.mtime_ns <= entry.read_ns and manifest.ctime_ns <= max(entry.read_ns, file.ctime_ns)


def _statuses(source: Source) -> tuple[_Status | None, _Status | None]:
    """Look up the status of a file and of the manifest beside it. None for one that cannot be found."""
    if source.service:
        return _Status(source.size, source.mtime_ns), _Status(*source.manifest) if source.manifest else None
    manifest = manifest_beside(source.file)
    return _status(source.file), _status(manifest) if manifest else None


def _status(path: str) -> _Status | None:
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    except OSError:  # No stored check has this status, so the product is read, and that reports the cause.
        return _Status(-1, 2**63, 2**63)
    return _Status(status.st_size, status.st_mtime_ns, status.st_ctime_ns)
