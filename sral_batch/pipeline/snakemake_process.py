"""The process in which a command runs Snakemake. It imports Snakemake, and then waits to be told the arguments.

Those imports take as long as the plan of a small run, so a command may start the process before it plans.
"""

import atexit
import json
import os
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from sral_batch.execution.machine import collect_garbage_seldom, ensure_home

Process: TypeAlias = "subprocess.Popen[bytes]"

_waiting: list[Process] = []


def start_early() -> None:
    """Start a process for the next call of `start`. If there is none, it ends with this one."""
    _waiting.append(process := _new_process(own_group=False))
    atexit.register(process.kill)


def start(words: Sequence[str], folder: Path, environment: Mapping[str, str], own_group: bool) -> Process:
    """Run Snakemake with these arguments, and with both its outputs on one pipe.

    With `own_group`, a signal to this process's group does not reach it.
    """
    if own_group and _waiting:  # That one is in this process's group, and cannot leave it.
        with _waiting.pop() as unfit:
            unfit.kill()
    process = _waiting.pop() if _waiting else _new_process(own_group)
    request = {"words": list(words), "folder": str(folder.absolute()), "environment": dict(environment)}
    assert process.stdin
    with suppress(BrokenPipeError), process.stdin:  # If it has failed already, its output says why.
        process.stdin.write(json.dumps(request).encode())
    return process


def _new_process(own_group: bool) -> Process:
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        env={"OPENBLAS_NUM_THREADS": "1", **os.environ},
        process_group=0 if own_group else None,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    )


def main() -> None:
    ensure_home()
    collect_garbage_seldom()
    from snakemake import cli

    import sral_batch.pipeline.snakefile  # noqa: F401

    cli.get_argument_parser()  # It imports Snakemake's plugins.
    if not (text := sys.stdin.read()):
        return
    request = json.loads(text)
    os.chdir(request["folder"])
    os.environ.clear()
    os.environ.update(request["environment"])
    sys.argv = ["snakemake", *request["words"]]
    try:
        cli.main()
    finally:  # Its scheduler leaves timers of a second behind, which Python would wait for.
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer):
                thread.cancel()


if __name__ == "__main__":
    main()
