"""Time a command, and note the peak memory of each kind of process under it. Linux only."""

import os
import re
import resource
import select
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from sral_batch.layout import SHARD_STAGES

JOB_SERVER = "pipeline.job_server"
KINDS = {
    "pipeline.job_client": "job client",
    "execution.reader": "reader",
    "jobs tables": "tables and report",  # In commit 7705614, as are the next two.
    "jobs publish": "publish",
    "pipeline.jobs": "shard job",
    "-m snakemake": "snakemake",
    "snakemake_process": "snakemake",
}
"""By a part of the command line, for the processes that are no fork of the job server."""
READING = ("job server", "audit", "shard job", "reader")
"""The processes that make up a job. It shares its libraries with the server, so that counts too."""


class DoesNotCount(Exception):
    """A command failed, or did not do the work that it is timed for."""


@dataclass
class Cost:
    wall_s: float
    cpu_s: float
    disk_mb: float
    """What was read from the disk, and not from the page cache."""
    peak_mb: dict[str, int]
    job_mb: int = 0
    """The most that the jobs and their readers took together, with each shared page counted once."""

    def __add__(self, later: "Cost") -> "Cost":
        """The cost of two commands, one after the other. It has no memory figures."""
        return Cost(self.wall_s + later.wall_s, self.cpu_s + later.cpu_s, self.disk_mb + later.disk_mb, {})

    def __str__(self) -> str:
        peaks = ", ".join(f"{kind} {size}" for kind, size in self.peak_mb.items())
        peaks += f"; a job with its readers {self.job_mb}" * bool(self.job_mb)
        return f"{self.wall_s:7.2f} s, {self.cpu_s:7.2f} s of CPU, peak MB: {peaks}"


def expect(holds: object, otherwise: str) -> None:
    if not holds:
        raise DoesNotCount(otherwise)


def expect_close(what: str, found: Any, expected: Any, tolerance: float = 1e-6) -> None:
    """Fail unless the numbers are the baseline's, with NaN in the same places and not everywhere."""
    found, expected = (np.asarray(each, float) for each in (found, expected))
    expect(found.shape == expected.shape and np.isfinite(expected).any(), f"{what}: the baseline has other values")
    differs = ~np.isclose(found, expected, rtol=0, atol=tolerance, equal_nan=True)
    expect(not differs.any(), f"{what} is {found[differs][:3]}, and the baseline's is {expected[differs][:3]}")


def _used() -> np.ndarray:
    """The seconds of CPU and the MB from disk that all finished commands have taken."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return np.array([usage.ru_utime + usage.ru_stime, usage.ru_inblock * 512 / 1e6])


def measure(
    label: str, *command: object, output: Path | None = None, quiet: bool = False, weigh_job: bool = False
) -> Cost:
    """Run a command, with what it prints going to `output`. `weigh_job` looks often and closely, which slows it."""
    peaks, job_mb = dict[str, int](), 0
    started, used = time.perf_counter(), _used()
    with (
        open(output or "/dev/null", "wb") as stream,
        subprocess.Popen(list(map(str, command)), stdout=stream) as process,
        open(os.pidfd_open(process.pid), "rb", buffering=0) as end,
    ):
        while not select.select([end], [], [], 0.05 if weigh_job else 0.3)[0]:
            with suppress(psutil.Error):
                family = [top := psutil.Process(process.pid), *top.children(recursive=True)]
                kinds = {each: _kind(each) for each in family}
                for each, kind in kinds.items():
                    peaks[kind] = max(peaks.get(kind, 0), _peak_mb(each))
                if weigh_job:
                    job = [each for each in family if kinds[each] in READING]
                    job_mb = max(job_mb, round(sum(each.memory_full_info().pss for each in job) / 1e6))
    expect(not process.returncode, f"{label} failed with status {process.returncode}")
    cost = Cost(time.perf_counter() - started, *(_used() - used), peaks, job_mb)
    if not quiet:
        print(f"  {label:<36}{cost}", flush=True)
    return cost


def _kind(process: psutil.Process) -> str:
    """What a process is. The job server names each fork after its rule, and that job's own forks inherit the name."""
    words, parent = process.cmdline(), process.parent()
    is_fork = parent is not None and parent.cmdline() == words
    if any(word.endswith(JOB_SERVER) for word in words):
        if not is_fork:
            return "job server"
        return "reader" if parent.name() == process.name() and process.name() in SHARD_STAGES else process.name()
    kind = next((kind for sign, kind in KINDS.items() if sign in " ".join(words)), "main")
    return "reader" if is_fork and kind == "shard job" else kind


def _peak_mb(process: psutil.Process) -> int:
    """The kernel's own high-water mark, so that a peak between two looks is not missed."""
    with suppress(OSError):
        if high := re.search(r"VmHWM:\s+(\d+) kB", Path(f"/proc/{process.pid}/status").read_text()):
            return round(int(high[1]) * 1024 / 1e6)
    return 0
