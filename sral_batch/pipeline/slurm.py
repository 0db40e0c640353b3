"""Keep Snakemake from waiting for ever on a job that SLURM has forgotten.

The SLURM plugin takes a job that its status command does not list for one that is still queued. But squeue
drops a job MinJobAge seconds after its end, which can fall between two queries, and where that age is short
the plugin turns to sacct, with or without accounting. No option changes either. So Snakemake finds this module
under the three commands' names: it notes the jobs submitted, and lists the forgotten ones as UNKNOWN, on which
Snakemake judges a job by its output. Every other call goes to SLURM's own command.
"""

import atexit
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

COMMANDS = ("sbatch", "squeue", "sacct")
SUBMITTED = "submitted"
GRACE_S = 20
"""Some sites answer squeue from a cache, which lacks the newest jobs."""


def remember_jobs() -> None:
    """Put stand-ins for sbatch, squeue and sacct first on this process's PATH, until it ends."""
    real = {name: path for name in COMMANDS if (path := shutil.which(name))}
    if "sbatch" not in real or "squeue" not in real:
        return
    folder = Path(tempfile.mkdtemp(prefix="sral-batch-slurm-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    (folder / SUBMITTED).mkdir()
    for name in real:
        command = shlex.join([sys.executable, "-P", "-m", __name__, str(folder / SUBMITTED), name])
        (folder / name).write_text(f'#!/bin/sh\nPATH={shlex.quote(os.environ["PATH"])} exec {command} "$@"\n')
        (folder / name).chmod(0o700)
    os.environ["PATH"] = f"{folder}{os.pathsep}{os.environ['PATH']}"


def stand_in(submitted: Path, command: str, words: list[str]) -> int:
    """Act as one of SLURM's commands, and return its exit status. `submitted` has a file for each job."""
    if command == "sbatch":
        return _submit(submitted, words)
    if "--name" not in words[:-1]:  # The plugin names its jobs after the run, and asks for them so.
        return subprocess.run([command, *words]).returncode
    if command == "sacct" and _relay(subprocess.run([command, *words], capture_output=True)) == 0:
        return 0
    return _list_jobs(submitted, words[words.index("--name") + 1])


def _relay(done: subprocess.CompletedProcess[bytes]) -> int:
    sys.stdout.buffer.write(done.stdout)
    return done.returncode


def _submit(submitted: Path, words: list[str]) -> int:
    done = subprocess.run(["sbatch", *words], stdout=subprocess.PIPE)
    # A job on another cluster reads "id;cluster", and squeue here would not list it.
    for line in done.stdout.splitlines():
        if line.strip().isdigit():
            (submitted / line.decode().strip()).touch()
    return _relay(done)


def _list_jobs(submitted: Path, run: str) -> int:
    """Print the state of a run's jobs, with UNKNOWN for those that SLURM has forgotten."""
    due = {job.name for job in submitted.iterdir() if time.time() - job.stat().st_mtime >= GRACE_S}
    # A hidden partition, or a filter from the user's profile, must not make a live job look forgotten.
    environment = {key: value for key, value in os.environ.items() if not key.startswith("SQUEUE_")}
    query = ["squeue", "--format=%i|%T", "--states=all", "--noheader", "--name", run]
    done = subprocess.run(query, stdout=subprocess.PIPE, env=environment | {"SQUEUE_ALL": "1"})
    if _relay(done) == 0:
        listed = {line.partition("|")[0].partition("_")[0].strip() for line in done.stdout.decode().splitlines()}
        sys.stdout.buffer.write("".join(f"{job}|UNKNOWN\n" for job in sorted(due - listed)).encode())
    return done.returncode


if __name__ == "__main__":
    sys.exit(stand_in(Path(sys.argv[1]), sys.argv[2], sys.argv[3:]))
