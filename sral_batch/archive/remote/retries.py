"""Repeat what failed for a passing reason, with backoff and within a limit."""

import random
import threading
from collections.abc import Callable
from typing import TypeVar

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


class Patience:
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
                cause, throttled, asked_s = str(error), error.throttled, error.wait_s
            failures += 1
            if asked_s > LONGEST_ASKED_WAIT_S:
                raise Unfetched(f"{cause}, and asks for a pause of {asked_s / 60:.0f} minutes")
            if failures > self.max_retries + THROTTLED_RETRIES * (throttled and self.max_retries > 0):
                raise Unfetched(f"{cause}, in the last of {failures} tries" if failures > 1 else cause)
            backoff_s = min(FIRST_WAIT_S * 2 ** min(failures - 1, 16), LONGEST_WAIT_S)
            self._stopped.wait(max(asked_s, backoff_s * random.uniform(1, 1.25)))
