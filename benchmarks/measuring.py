"""Time a command, and note the peak memory of each kind of process under it. Linux only."""

import re
import resource
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

KINDS = {
    "execution.reader": "reader",
    "jobs tables": "tables and report",  # In commit 7705614, as is the next.
    "jobs publish": "publish",
    **{f" {rule} ": rule for rule in ("discover", "aggregate", "findings", "report", "publish")},
    "pipeline.jobs": "shard job",
    "-m snakemake": "snakemake",
}


@dataclass
class Cost:
    wall_s: float
    cpu_s: float
    peak_mb: dict[str, int]
    job_mb: int = 0
    """The most that the jobs and their readers took together, with each shared page counted once."""

    def __str__(self) -> str:
        peaks = ", ".join(f"{kind} {size}" for kind, size in self.peak_mb.items())
        peaks += f"; a job with its readers {self.job_mb}" * bool(self.job_mb)
        return f"{self.wall_s:7.1f} s, {self.cpu_s:6.1f} s of CPU, peak MB: {peaks}"


def expect(holds: object, otherwise: str) -> None:
    if not holds:
        raise SystemExit(f"the figures do not count: {otherwise}")


def _cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(
    label: str, *command: object, output: Path | None = None, quiet: bool = False, weigh_job: bool = False
) -> Cost:
    """`weigh_job` looks often and closely, and so slows the command down."""
    peaks, job_mb = dict[str, int](), 0
    started, used = time.perf_counter(), _cpu_s()
    with (
        open(output or "/dev/null", "wb") as stream,
        subprocess.Popen(list(map(str, command)), stdout=stream) as process,
    ):
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [top := psutil.Process(process.pid), *top.children(recursive=True)]
                kinds = {each: _kind(each) for each in family}
                for each, kind in kinds.items():
                    peaks[kind] = max(peaks.get(kind, 0), _peak_mb(each))
                if weigh_job:
                    job = [each for each in family if kinds[each] in ("shard job", "reader")]
                    job_mb = max(job_mb, round(sum(each.memory_full_info().pss for each in job) / 1e6))
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.05 if weigh_job else 0.3)
    if process.returncode:
        raise SystemExit(f"{label} failed with status {process.returncode}")
    cost = Cost(time.perf_counter() - started, _cpu_s() - used, peaks, job_mb)
    if not quiet:
        print(f"  {label:<36}{cost}", flush=True)
    return cost


def _kind(process: psutil.Process) -> str:
    words = process.cmdline()
    kind = next((kind for sign, kind in KINDS.items() if sign in " ".join(words)), "main")
    is_fork = kind == "shard job" and (parent := process.parent()) and parent.cmdline() == words
    return "reader" if is_fork else kind


def _peak_mb(process: psutil.Process) -> int:
    """The kernel's own high-water mark, so that a peak between two looks is not missed."""
    with suppress(OSError):
        if high := re.search(r"VmHWM:\s+(\d+) kB", Path(f"/proc/{process.pid}/status").read_text()):
            return round(int(high[1]) * 1024 / 1e6)
    return 0
