"""Repeat what failed for a passing reason, with backoff and within a limit."""

import hashlib
import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

from sral_batch.config.settings import Limits
from sral_batch.errors import RunError, Unfetched

Result = TypeVar("Result")

FIRST_WAIT_S = 0.5
LONGEST_WAIT_S = 30.0
THROTTLED_RETRIES = 2
"""Further tries when throttled. With the default five, the waits outlast a quota that counts by the minute."""
LONGEST_ASKED_WAIT_S = 600.0

CUT = "the connection broke"
STALLED = "the service fell silent"
UNREACHABLE = "the service cannot be reached"
UNTRUSTED = "the service's TLS certificate or handshake is not accepted"


class Transient(Exception):
    """A failure that another try may not meet. Its words are ours: a client's or a service's may quote a key."""

    def __init__(self, cause: str, throttled: bool = False, wait_s: float = 0.0) -> None:
        super().__init__(cause)
        self.throttled = throttled
        self.wait_s = wait_s
        """What the service asked for."""


class Refused(Unfetched):
    """An answer that asking again would not change."""


def failure_of(status: int, wait_s: float = 0.0) -> Transient | Refused:
    """What an HTTP status means, where it is not about credentials."""
    if status == 429:
        return Transient("the service throttles requests (HTTP 429)", throttled=True, wait_s=wait_s)
    if status >= 500 or status == 408:
        return Transient(f"the service failed (HTTP {status})", wait_s=wait_s)
    return Refused(f"the service {'does not have it' if status in (404, 410) else 'refused'} (HTTP {status})")


class RetryPolicy:
    """Shared by the threads of a job, so that all of them can be stopped or told to try only once."""

    def __init__(self, max_retries: int) -> None:
        self.max_retries = max_retries
        self._stopped = threading.Event()

    def stop(self) -> None:
        self._stopped.set()

    def check(self) -> None:
        if self._stopped.is_set():
            raise RunError("the download was stopped")

    def retried(self, action: Callable[[], Result]) -> Result:
        """Raises Unfetched, with the last cause, when the tries are used up."""
        failures = 0
        while True:
            self.check()
            try:
                return action()
            except Transient as error:
                cause, throttled, asked_s = error, error.throttled, error.wait_s
            failures += 1
            if asked_s > LONGEST_ASKED_WAIT_S:
                raise Unfetched(f"{cause}, and asks for a pause of {asked_s / 60:.0f} minutes") from cause
            if failures > self.max_retries + THROTTLED_RETRIES * (throttled and self.max_retries > 0):
                raise Unfetched(f"{cause}, in the last of {failures} tries" if failures > 1 else str(cause)) from cause
            backoff_s = min(FIRST_WAIT_S * 2 ** min(failures - 1, 16), LONGEST_WAIT_S)
            self._stopped.wait(max(asked_s, backoff_s * random.uniform(1, 1.25)))


SLOWEST_BYTES_S = 1000
"""A stream that only trickles would never time out."""


class Stream(NamedTuple):
    blocks: Iterator[bytes]
    start: int
    """Where in the file it begins: 0 if the service ignored the range."""
    size: int | None
    """Of the whole file."""


ByteRange = tuple[int, int]
"""Bytes of a file, the end excluded."""
Opener = Callable[[ByteRange | None], AbstractContextManager[Stream]]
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
    patience: RetryPolicy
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
    def rest(self) -> ByteRange | None:
        return (self.size, self.whole_size) if self.size and self.whole_size else None

    def add(self, block: bytes) -> None:
        self.size += len(block)
        self.digest.update(block)
