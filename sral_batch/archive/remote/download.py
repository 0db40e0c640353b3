"""Stream one file to scratch, take it up again where it was cut, and measure what arrived."""

import hashlib
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from sral_batch.archive.remote.retries import CUT, STALLED, Patience, Refused, Transient
from sral_batch.config.limits import Limits
from sral_batch.errors import RunError

SLOWEST_BYTES_S = 1000
"""A stream that only trickles would never time out."""


class Stream(NamedTuple):
    blocks: Iterator[bytes]
    start: int
    """Where in the file it begins: 0 if the service ignored the range."""
    size: int | None
    """Of the whole file."""


Span = tuple[int, int]
"""Bytes of a file, the end excluded."""
Opener = Callable[[Span | None], AbstractContextManager[Stream]]
"""Opens a file, or a span of it. It and its stream raise Transient, Unfetched or UsageError."""


class Received(NamedTuple):
    path: Path
    size: int
    md5: str


class Differs(Refused):
    """The same wrong bytes came twice, so the fault is not in the transfer."""


@dataclass(frozen=True)
class Downloader:
    limits: Limits
    patience: Patience
    count: Callable[[int], None]
    """Told of each block's bytes."""

    def download(self, opener: Opener, path: Path, objection: Callable[[Received], str] = lambda _: "") -> Received:
        """`objection` says what is wrong with a file that arrived in full, or nothing."""
        part, rejected = _Part(path), set[str]()

        def attempt() -> Received:
            resuming = part.rest is not None
            try:
                self._continue(opener, part)
            except Refused:
                if not resuming:
                    raise
                part.forget()  # It may be only the range that is refused.
                raise Transient(CUT) from None
            received = Received(path, part.size, part.digest.hexdigest())
            # Whatever follows, the next try has nothing to add to these bytes.
            part.forget()
            if wrong := objection(received):
                if received.md5 in rejected:
                    raise Differs(f"{wrong}, and a second download gave the same bytes")
                rejected.add(received.md5)
                raise Transient(wrong)
            return received

        return self.patience.retried(attempt)

    def _continue(self, opener: Opener, part: "_Part") -> None:
        with opener(part.rest) as stream:
            if stream.start != part.size:
                part.forget()
                if stream.start:
                    raise Transient("the service sent another range than was asked for")
            part.whole_size = stream.size
            largest = self.limits.max_unpacked_gb * 1e9 if stream.size is None else stream.size
            window_s, since, size_then = self.limits.access.stall_seconds, time.monotonic(), part.size
            try:
                with part.path.open("ab" if part.size else "wb") as file:
                    for block in stream.blocks:
                        self.patience.check()
                        file.write(block)
                        part.add(block)
                        self.count(len(block))
                        if part.size > largest:
                            raise Refused(f"the service sends more than the {largest:.0f} bytes that may come")
                        if time.monotonic() - since > window_s:
                            if part.size - size_then < SLOWEST_BYTES_S * window_s and part.size != stream.size:
                                raise Transient(STALLED)
                            since, size_then = time.monotonic(), part.size
            except OSError as error:
                raise RunError(
                    f"cannot download into the scratch folder {part.path.parent}: {error.strerror}"
                ) from None
            except Transient:
                if part.size != stream.size:
                    raise
            if part.size < (stream.size or 0):
                raise Transient(CUT)


class _Part:
    """What has arrived so far."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.forget()

    def forget(self) -> None:
        self.size = 0
        self.whole_size: int | None = None
        self.digest = hashlib.md5(usedforsecurity=False)

    @property
    def rest(self) -> Span | None:
        return (self.size, self.whole_size) if self.size and self.whole_size else None

    def add(self, block: bytes) -> None:
        self.size += len(block)
        self.digest.update(block)
