"""Read a file that a person wrote, within limits of size and time."""

import os
import select
import stat
import time
from pathlib import Path

from sral_batch.errors import UsageError

MAX_WAIT_S = 10
"""How long a pipe or a device may take to end."""
BLOCK = 1 << 16


def read_limited(path: Path, max_bytes: int) -> bytes:
    """Read a file, pipe or device to its end. Raises UsageError past a limit, and OSError if it cannot be read."""
    # Opening a pipe would otherwise wait for a writer, without end.
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        is_file = stat.S_ISREG(os.fstat(descriptor).st_mode)
        readable, deadline, content = select.poll(), time.monotonic() + MAX_WAIT_S, bytearray()
        readable.register(descriptor, select.POLLIN)
        while len(content) <= max_bytes:
            left_s = deadline - time.monotonic()
            if not is_file and (left_s <= 0 or not readable.poll(1000 * left_s)):
                raise UsageError(f"{path} is a pipe or a device, and did not end within the limit of {MAX_WAIT_S} s")
            if not (block := os.read(descriptor, BLOCK)):
                return bytes(content)
            content += block
    finally:
        os.close(descriptor)
    raise UsageError(f"{path} is too large: the limit is {max_bytes / 1e6:g} MB. Is it the right file?")


def not_utf8(path: Path, before: bytes) -> UsageError:
    """Make the error for a file that cannot be decoded. `before` is its content up to the fault."""
    line = before.count(b"\n") + 1
    return UsageError(f"{path}, line {line}: not UTF-8 text; save the file as UTF-8")


def shortened(text: str, width: int = 300) -> str:
    """Cut out the middle of a text that is too long for a message."""
    return text if len(text) <= width else f"{text[: width // 2]} ... {text[-width // 2 :]}"
