"""Random access to the bytes of a netCDF file, whether it lies on disk or inside a zip or tar."""

import errno
import io
import mmap
import os
import tempfile
from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from typing import IO, Any

from sral_batch.errors import Reason, RunError, UnreadableProduct

BLOCK = 1 << 20
IN_MEMORY = 128 * BLOCK
"""A half-orbit L1B fits. What is larger goes to an unnamed scratch file, which no crash leaves behind."""


def read_error(error: OSError | MemoryError) -> UnreadableProduct:
    """Make the error for a read that the system refused or broke off, whatever the file holds."""
    cause = os.strerror(errno.ENOMEM) if isinstance(error, MemoryError) else error.strerror or error
    file = getattr(error, "filename", None)
    subject = os.path.basename(file) if isinstance(file, str) else "it"
    return UnreadableProduct(f"{subject} cannot be read: {cause}", reason=Reason.NO_ACCESS)


class Bytes(ABC):
    """A file's bytes, readable at any offset."""

    size: int
    failure: Exception | None = None
    """The error that broke a read. HDF5 reports it as an error of its own, which hides the cause."""

    @abstractmethod
    def read_at(self, offset: int, count: int) -> bytes:
        """Read `count` bytes at an offset, or fewer at the end of the file."""

    @abstractmethod
    def as_file(self) -> IO[bytes]:
        """Give an open file that holds all of the bytes."""

    @abstractmethod
    def close(self) -> None:
        """Release the file and the memory."""

    def read_to_end(self) -> None:  # noqa: B027
        """Read what has not been asked for, if a checksum is verified only then. Nothing may be read afterwards."""

    def blocks(self) -> Iterator[bytes]:
        """Read all of the bytes, a block at a time."""
        return (self.read_at(offset, BLOCK) for offset in range(0, self.size, BLOCK))

    def cursor(self) -> Any:
        """Make a file object over the bytes, with a position of its own."""
        return _Cursor(self)

    def mapped(self) -> mmap.mmap:
        """Map all of the bytes into memory, read-only."""
        try:
            return mmap.mmap(self.as_file().fileno(), self.size, mmap.MAP_PRIVATE, mmap.PROT_READ)
        except OSError as error:
            self.failure = read_error(error)
            raise self.failure from error

    def _read_file(self, file: IO[bytes], offset: int, count: int) -> bytes:
        """Read from the file that holds the bytes. A failure is no OSError, which libraries would take for damage."""
        try:
            return os.pread(file.fileno(), count, offset)
        except OSError as error:
            if error.errno in (errno.EINVAL, errno.EOVERFLOW):  # A damaged file has stated an impossible offset.
                raise
            self.failure = read_error(error)
            raise self.failure from error


class FileBytes(Bytes):
    """A file on disk."""

    def __init__(self, path: str) -> None:
        self._file = open(path, "rb", buffering=0)  # noqa: SIM115
        self.size = os.fstat(self._file.fileno()).st_size

    def read_at(self, offset: int, count: int) -> bytes:
        return self._read_file(self._file, offset, count)

    def as_file(self) -> IO[bytes]:
        return self._file

    def close(self) -> None:
        self._file.close()


class Spool(Bytes):
    """A member of a zip or tar, inflated once and no further than the furthest read."""

    def __init__(self, blocks: Iterator[bytes], size: int | None, scratch: str | None) -> None:
        """Spool these blocks. If `size` is None, as for gzip, all are inflated at once to learn it."""
        self.size = size or 0
        self.filled = 0
        self._coming = blocks
        self._scratch = scratch
        # Blocks are kept as they come. One growing buffer would cost a copy and fresh pages for each.
        self._held: list[bytes] = []
        self._starts: list[int] = []
        self._file: IO[bytes] | None = None
        if size is None:
            self._take_all()
        elif size > IN_MEMORY:
            self._move_to_disk()

    def read_at(self, offset: int, count: int) -> bytes:
        end = min(offset + count, self.size)
        self._fill(end)
        if self._file:
            return self._read_file(self._file, offset, count)
        touched = range(max(bisect_right(self._starts, offset) - 1, 0), bisect_left(self._starts, end))
        return b"".join(self._held[at][max(offset - self._starts[at], 0) : end - self._starts[at]] for at in touched)

    def as_file(self) -> IO[bytes]:
        file = self._file or self._move_to_disk()
        self._fill(self.size)
        return file

    def read_to_end(self) -> None:
        for _ in self._coming:
            pass

    def close(self) -> None:
        self._held.clear()
        if self._file:
            self._file.close()

    def _fill(self, end: int) -> None:
        """Inflate until the first `end` bytes are held. After one failure, every call raises it again."""
        if self.failure:
            raise self.failure
        try:
            while self.filled < end:
                block = next(self._coming, None)
                if block is None:
                    raise UnreadableProduct(
                        "the packed netCDF file ends before its stated size", reason=Reason.TRUNCATED
                    )
                self._keep(block)
        except Exception as error:
            self.failure = error
            raise

    def _take_all(self) -> None:
        try:
            for block in self._coming:
                if not self._file and self.filled + len(block) > IN_MEMORY:
                    self._move_to_disk()
                self._keep(block)
        except BaseException:
            self.close()
            raise
        self.size = self.filled

    def _keep(self, block: bytes) -> None:
        if self._file:
            self._write(self._file, block)
        else:
            self._held.append(block)
            self._starts.append(self.filled)
        self.filled += len(block)

    def _write(self, file: IO[bytes], block: bytes) -> None:
        try:
            rest = memoryview(block)
            while rest:
                rest = rest[file.write(rest) :]
        except OSError as error:
            raise self._scratch_error(error) from error

    def _move_to_disk(self) -> IO[bytes]:
        try:
            self._file = tempfile.TemporaryFile(dir=self._scratch, buffering=0)  # noqa: SIM115
        except OSError as error:
            raise self._scratch_error(error) from error
        for block in self._held:
            self._write(self._file, block)
        self._held.clear()
        return self._file

    def _scratch_error(self, error: OSError) -> RunError:
        # No fault of the product, so it must not become an `unreadable` row.
        folder = self._scratch or tempfile.gettempdir()
        return RunError(f"cannot unpack into the scratch folder {folder}: {error.strerror}")


class _Cursor(io.RawIOBase):
    """The file object that h5py, zipfile and tarfile read. Seeking to the end costs nothing."""

    def __init__(self, source: Bytes) -> None:
        self._source = source
        self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._source.size)[whence]
        if position < 0:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        self._position = position
        return position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        content = self._source.read_at(self._position, len(buffer))
        memoryview(buffer).cast("B")[: len(content)] = content
        self._position += len(content)
        return len(content)
