"""Download a file: resume it where it was cut, check it, and retry with backoff within a limit."""

import hashlib
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple, TypeVar, cast

from sral_batch.archive.remote import network
from sral_batch.config.settings import Limits
from sral_batch.errors import RunError, Unfetched, UsageError

if TYPE_CHECKING:
    from tenacity import RetryCallState

Result = TypeVar("Result")

FIRST_WAIT_S = 0.5
LONGEST_WAIT_S = 30.0
THROTTLED_RETRIES = 2
"""Further tries when throttled. With the default five, the waits then outlast a quota that counts by the minute."""
LONGEST_ASKED_WAIT_S = 600.0

CUT = "the connection broke"
STALLED = "the service fell silent"
UNREACHABLE = "the service cannot be reached"
UNTRUSTED = f"the service's TLS certificate or handshake is not accepted (you can {network.NAME_AUTHORITY})"
PROXY_UNREACHABLE = "the proxy cannot be reached"
PROXY_FAILED = "the proxy does not connect to the service"

SLOWEST_BYTES_S = 1000
"""A slower stream counts as stalled: one that only trickles would never time out."""


class Transient(Exception):
    """A failure that may pass by the next try. Its message is ours, since a client's or a service's may quote a key."""

    def __init__(self, cause: str, throttled: bool = False, wait_s: float = 0.0) -> None:
        super().__init__(cause)
        self.throttled = throttled
        self.wait_s = wait_s
        """The pause that the service asked for."""


class Refused(Unfetched):
    """A refusal that asking again would not change."""


class Absent(Refused):
    """The service does not have what was asked for."""


class WrongBytes(Refused):
    """The same wrong bytes came twice, so the fault is not in the transfer."""


def http_error(status: int, absent: tuple[int, ...], wait_s: float = 0.0) -> Transient | Refused | UsageError:
    """Make the error for an HTTP status other than a refusal of the keys. The statuses in `absent` give Absent."""
    if status == 407:
        return network.proxy_credentials_error()
    if status == 429:
        return Transient("the service throttles requests (HTTP 429)", throttled=True, wait_s=wait_s)
    if status >= 500 or status == 408:
        return Transient(f"the service failed (HTTP {status})", wait_s=wait_s)
    kind = Absent if status in absent else Refused
    return kind(f"the service {'does not have it' if status in (404, 410) else 'refused'} (HTTP {status})")


class RetryPolicy:
    """How often failed requests are retried. A job's threads share one, which can stop them or allow only one try."""

    def __init__(self, max_retries: int) -> None:
        self.max_retries = max_retries
        self._stopped = threading.Event()

    def stop(self) -> None:
        """End every wait and every download under this policy."""
        self._stopped.set()

    def check(self) -> None:
        """Raise RunError if `stop` has been called."""
        if self._stopped.is_set():
            raise RunError("the download was stopped")

    def retried(self, action: Callable[[], Result]) -> Result:
        """Call `action` until it raises no Transient. Raises Unfetched, with the last cause, when no try is left."""
        import tenacity  # A run on local archives imports this module, and needs no retries.

        backoff = tenacity.wait_exponential(FIRST_WAIT_S, LONGEST_WAIT_S) + tenacity.wait_random(0, FIRST_WAIT_S)
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(Transient),
            before=lambda _: self.check(),
            wait=lambda state: max(_failure(state).wait_s, backoff(state)),
            sleep=self._sleep,
            stop=self._is_last_try,
            retry_error_callback=_give_up,
        )
        return retrying(action)

    def _sleep(self, seconds: float) -> None:
        self._stopped.wait(seconds)

    def _is_last_try(self, state: "RetryCallState") -> bool:
        failure, n_retries = _failure(state), self.max_retries
        if failure.throttled and n_retries > 0:
            n_retries += THROTTLED_RETRIES
        return state.attempt_number > n_retries or failure.wait_s > LONGEST_ASKED_WAIT_S


def _failure(state: "RetryCallState") -> Transient:
    """The error of the try that has just failed."""
    return cast(Transient, state.outcome and state.outcome.exception())


def _give_up(state: "RetryCallState") -> None:
    """Raise Unfetched with the last try's cause, and why no other try follows."""
    failure = _failure(state)
    if failure.wait_s > LONGEST_ASKED_WAIT_S:
        raise Unfetched(f"{failure}, and asks for a pause of {failure.wait_s / 60:.0f} minutes") from failure
    if state.attempt_number > 1:
        raise Unfetched(f"{failure}, in the last of {state.attempt_number} tries") from failure
    raise Unfetched(str(failure)) from failure


class Stream(NamedTuple):
    """The body of a service's answer to a request for a file."""

    blocks: Iterator[bytes]
    start: int
    """The offset in the file of the first block: 0 if the service ignored the range."""
    size: int | None
    """The size of the whole file, if the service states it."""


ByteRange = tuple[int, int]
"""The start and end of some bytes of a file, the end excluded."""
Opener = Callable[[ByteRange | None], AbstractContextManager[Stream]]
"""Opens a remote file, or a range of it. It and its stream raise Transient, Unfetched or UsageError."""


class Received(NamedTuple):
    """A file that has arrived in full."""

    path: Path
    size: int
    md5: str


@dataclass(frozen=True)
class Downloader:
    """Downloads files from one service."""

    limits: Limits
    retries: RetryPolicy
    count: Callable[[int], None]
    """Called with the size of each block that arrives."""

    def download(self, opener: Opener, path: Path, check: Callable[[Received], str] = lambda _: "") -> Received:
        """Download a file to `path`, with retries. `check` says what is wrong with a whole file, or returns ""."""
        part, rejected = _PartialFile(path), set[str]()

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
            if wrong := check(received):
                if received.md5 in rejected:
                    raise WrongBytes(f"{wrong}, and a second download gave the same bytes")
                rejected.add(received.md5)
                raise Transient(wrong)
            return received

        return self.retries.retried(attempt)

    def _continue(self, opener: Opener, part: "_PartialFile") -> None:
        """Make one request for what is still lacking of a file, and append it."""
        with opener(part.rest) as stream:
            if stream.start != part.size:
                part.forget()
                if stream.start:
                    raise Transient("the service sent another range than was asked for")
            part.whole_size = stream.size
            try:
                with part.path.open("ab" if part.size else "wb") as file:
                    self._append(stream, file, part)
            except OSError as error:
                raise RunError(
                    f"cannot download into the scratch folder {part.path.parent}: {error.strerror}"
                ) from None
            except Transient:
                if part.size != stream.size:
                    raise
            if part.size < (stream.size or 0):
                raise Transient(CUT)

    def _append(self, stream: Stream, file: BinaryIO, part: "_PartialFile") -> None:
        """Write a stream's blocks to `file`. Raises Refused if too many come, and Transient if they only trickle."""
        largest = self.limits.max_unpacked_gb * 1e9 if stream.size is None else stream.size
        window_s, since, size_then = self.limits.access.stall_seconds, time.monotonic(), part.size
        for block in stream.blocks:
            self.retries.check()
            file.write(block)
            part.add(block)
            self.count(len(block))
            if part.size > largest:
                raise Refused(f"the service sends more than the {largest:.0f} bytes that may come")
            if time.monotonic() - since > window_s:
                if part.size - size_then < SLOWEST_BYTES_S * window_s and part.size != stream.size:
                    raise Transient(STALLED)
                since, size_then = time.monotonic(), part.size


class _PartialFile:
    """The size and MD5 of what has arrived of a file so far."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.forget()

    def forget(self) -> None:
        """Start again from the first byte."""
        self.size = 0
        self.whole_size: int | None = None
        self.digest = hashlib.md5(usedforsecurity=False)

    @property
    def rest(self) -> ByteRange | None:
        """The range to resume with. None if the whole file has to be asked for."""
        return (self.size, self.whole_size) if self.size and self.whole_size else None

    def add(self, block: bytes) -> None:
        """Count a block that has been written."""
        self.size += len(block)
        self.digest.update(block)
