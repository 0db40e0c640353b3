"""Keep Snakemake from waiting for ever on a job that SLURM has ended or forgotten, and cancel a run's jobs.

The SLURM plugin takes a job for one that is still queued if its status command does not list it, or gives a state that
the plugin does not know. But squeue drops a job MinJobAge seconds after its end, sacct says "CANCELLED by 1000", and a
preempted job is not always requeued. No option changes that. So Snakemake finds this module under the three commands'
names: it notes the jobs submitted, and gives their states in words that the plugin acts on. A forgotten job is UNKNOWN,
on which Snakemake judges it by its output. Every other call goes to SLURM's own command.
"""

import atexit
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

COMMANDS = ("sbatch", "squeue", "sacct")
SUBMITTED_VARIABLE = "SRAL_BATCH_SUBMITTED"
"""The environment variable by which the command names a folder for the notes, so that it can cancel the jobs."""
PLAIN_STATES = frozenset({
    "PENDING", "RUNNING", "COMPLETED", "BOOT_FAIL", "CANCELLED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY",
    "TIMEOUT",
})  # fmt: skip
"""Those that the plugin takes rightly. For any other that sacct gives, squeue tells whether the job goes on."""
ENDED_STATES = ("PREEMPTED", "REVOKED")
"""The ends that the plugin does not know."""
GRACE_S = 20
"""Some sites answer squeue from a cache, which lacks the newest jobs."""


def remember_jobs() -> None:
    """Put stand-ins for sbatch, squeue and sacct first on this process's PATH, until it ends."""
    real = {name: path for name in COMMANDS if (path := shutil.which(name))}
    if "sbatch" not in real or "squeue" not in real:
        return
    folder = Path(tempfile.mkdtemp(prefix="sral-batch-slurm-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    submitted = Path(os.environ.pop(SUBMITTED_VARIABLE, folder / "submitted"))
    submitted.mkdir(exist_ok=True)
    for name in real:
        command = shlex.join([sys.executable, "-P", "-m", __name__, str(submitted), name])
        (folder / name).write_text(f'#!/bin/sh\nPATH={shlex.quote(os.environ["PATH"])} exec {command} "$@"\n')
        (folder / name).chmod(0o700)
    os.environ["PATH"] = f"{folder}{os.pathsep}{os.environ['PATH']}"


def cancel_jobs(submitted: Path) -> None:
    """Cancel the noted jobs. SLURM passes over those that have ended."""
    if jobs := sorted(job.name for job in submitted.iterdir()):
        with suppress(OSError, subprocess.TimeoutExpired):
            subprocess.run(["scancel", *jobs], capture_output=True, timeout=60)


def stand_in(submitted: Path, command: str, words: list[str]) -> int:
    """Act as one of SLURM's commands, and return its exit status. `submitted` has a file for each job."""
    if command == "sbatch":
        return _submit(submitted, words)
    if "--name" not in words[:-1]:  # The plugin names its jobs after the run, and asks for them so.
        return subprocess.run([command, *words]).returncode
    due = {job.name for job in submitted.iterdir() if time.time() - job.stat().st_mtime >= GRACE_S}
    accounted = _states([command, *words]) if command == "sacct" else None
    states = {job: state for job, state in (accounted or {}).items() if state in PLAIN_STATES}
    doubtful = {job: state for job, state in (accounted or {}).items() if job not in states}
    if accounted is None or doubtful or due - states.keys():
        queued = _queued(words[words.index("--name") + 1])
        if queued is None and accounted is None:
            return 1
        if queued is not None:
            forgotten = due - {job.partition("_")[0] for job in queued}
            ended = {job: "FAILED" for job in doubtful if doubtful[job] in ENDED_STATES and job not in queued}
            states = queued | dict.fromkeys(sorted(forgotten), "UNKNOWN") | ended | states
    for job, state in states.items():
        print(f"{job}|{'FAILED' if state in ENDED_STATES else state}")
    return 0


def _submit(submitted: Path, words: list[str]) -> int:
    done = subprocess.run(["sbatch", *words], stdout=subprocess.PIPE)
    # A job on another cluster reads "id;cluster", and squeue here would not list it.
    for line in done.stdout.splitlines():
        if line.strip().isdigit():
            (submitted / line.decode().strip()).touch()
    sys.stdout.buffer.write(done.stdout)
    return done.returncode


def _queued(run: str) -> dict[str, str] | None:
    """The states of the jobs of a run that the controller still knows. None if it does not answer."""
    # A hidden partition, or a filter from the user's profile, must not make a live job look forgotten.
    environment = {key: value for key, value in os.environ.items() if not key.startswith("SQUEUE_")}
    query = ["squeue", "--format=%i|%T", "--states=all", "--noheader", "--name", run]
    return _states(query, environment | {"SQUEUE_ALL": "1"})


def _states(query: list[str], environment: dict[str, str] | None = None) -> dict[str, str] | None:
    """Run a command that lists jobs as ID|STATE, and give the first word of each state. None if it fails."""
    done = subprocess.run(query, capture_output=True, text=True, errors="replace", env=environment)
    return None if done.returncode else dict(re.findall(r"(?m)^\s*([^|\s]+)\|([A-Z_]+)", done.stdout))


if __name__ == "__main__":
    sys.exit(stand_in(Path(sys.argv[1]), sys.argv[2], sys.argv[3:]))
