"""Random access to the bytes of a netCDF file, whether it lies on disk or inside a zip or tar."""

import io
import mmap
import os
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import IO, Any

from sral_batch.errors import RunError, UnreadableProduct

BLOCK = 1 << 20
IN_MEMORY = 128 * BLOCK
"""A half-orbit L1B fits. What is larger goes to an unnamed scratch file, which no crash leaves behind."""


class Bytes(ABC):
    size: int
    failure: Exception | None = None
    """What broke a read. HDF5 reports it as an error of its own, which hides the cause."""

    @abstractmethod
    def read_at(self, offset: int, count: int) -> bytes: ...

    @abstractmethod
    def as_file(self) -> IO[bytes]:
        """An open file with all of the bytes."""

    @abstractmethod
    def for_hdf5(self) -> Any:
        """What h5py.File takes."""

    @abstractmethod
    def close(self) -> None: ...

    def blocks(self) -> Iterator[bytes]:
        return (self.read_at(offset, BLOCK) for offset in range(0, self.size, BLOCK))

    def mapped(self) -> mmap.mmap:
        return mmap.mmap(self.as_file().fileno(), self.size, mmap.MAP_PRIVATE, mmap.PROT_READ)


class FileBytes(Bytes):
    def __init__(self, path: str) -> None:
        self._path = path
        self._file = open(path, "rb", buffering=0)  # noqa: SIM115
        self.size = os.fstat(self._file.fileno()).st_size

    def read_at(self, offset: int, count: int) -> bytes:
        return os.pread(self._file.fileno(), count, offset)

    def as_file(self) -> IO[bytes]:
        return self._file

    def for_hdf5(self) -> str:
        return self._path

    def close(self) -> None:
        self._file.close()


class Spool(Bytes):
    """A member of a zip or tar, inflated once and no further than the furthest read."""

    def __init__(self, blocks: Iterator[bytes], size: int, scratch: str | None) -> None:
        self.size = size
        self._blocks = blocks
        self._scratch = scratch
        self._store: IO[bytes] = io.BytesIO()
        self._on_disk = False
        self.filled = 0
        if size > IN_MEMORY:
            self._move_to_disk()

    def read_at(self, offset: int, count: int) -> bytes:
        self._fill(offset + count)
        self._store.seek(offset)
        return self._store.read(count)

    def as_file(self) -> IO[bytes]:
        self._move_to_disk()
        self._fill(self.size)
        return self._store

    def for_hdf5(self) -> io.RawIOBase:
        return _Cursor(self)

    def close(self) -> None:
        self._store.close()

    def _fill(self, end: int) -> None:
        if self.failure:
            raise self.failure
        try:
            while self.filled < min(end, self.size):
                block = next(self._blocks, None)
                if block is None:
                    raise UnreadableProduct("the packed netCDF file ends before its stated size")
                self._append(block)
        except Exception as error:
            self.failure = error
            raise

    def _append(self, block: bytes) -> None:
        try:
            self._store.seek(self.filled)
            rest = memoryview(block)
            while rest:
                rest = rest[self._store.write(rest) :]
        except OSError as error:
            raise self._scratch_error(error) from error
        self.filled += len(block)

    def _move_to_disk(self) -> None:
        if self._on_disk:
            return
        self._store.seek(0)
        held = self._store.read()
        try:
            self._store = tempfile.TemporaryFile(dir=self._scratch, buffering=0)  # noqa: SIM115
        except OSError as error:
            raise self._scratch_error(error) from error
        self._on_disk, self.filled = True, 0
        self._append(held)

    def _scratch_error(self, error: OSError) -> RunError:
        # No fault of the product, so it must not become an `unreadable` row.
        folder = self._scratch or tempfile.gettempdir()
        return RunError(f"cannot unpack into the scratch folder {folder}: {error.strerror}")


class _Cursor(io.RawIOBase):
    """The file object that h5py reads. Seeking to the end costs nothing."""

    def __init__(self, source: Bytes) -> None:
        self._source = source
        self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._source.size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        content = self._source.read_at(self._position, len(buffer))
        memoryview(buffer).cast("B")[: len(content)] = content
        self._position += len(content)
        return len(content)
