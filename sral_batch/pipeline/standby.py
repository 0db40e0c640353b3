"""Snakemake's process. It is started before the plan is made, so that its imports use the core that is idle then."""

import atexit
import json
import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from sral_batch.execution.collector import importing
from sral_batch.execution.machine import with_a_home


@cache
def stand_by() -> subprocess.Popen[bytes]:
    """The process that the next `start` will use. It does nothing until then."""
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        env=with_a_home(),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    )
    atexit.register(process.kill)
    return process


def start(words: Sequence[str], folder: Path) -> subprocess.Popen[bytes]:
    """As `snakemake WORDS` in this folder, with both of its outputs on `stdout`."""
    process = stand_by()
    stand_by.cache_clear()
    atexit.unregister(process.kill)
    assert process.stdin
    with suppress(BrokenPipeError), process.stdin as orders:  # If it has died, its output says why.
        orders.write(json.dumps([words, os.fspath(folder.absolute()), with_a_home()]).encode())
    return process


def _main() -> None:
    with importing():
        import snakemake.cli

    if order := sys.stdin.read():
        words, folder, environment = json.loads(order)
        os.chdir(folder)
        os.environ.update(environment)
        sys.argv = ["snakemake", *words]
        snakemake.cli.main()


if __name__ == "__main__":
    _main()
