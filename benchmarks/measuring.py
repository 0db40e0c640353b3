"""Time a command, and note the peak memory of each kind of process under it. Linux only."""

import re
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

KINDS = {
    "execution.isolation": "reader",
    "jobs tables": "tables",
    "jobs report": "report",
    "jobs publish": "publish",
    "pipeline.jobs": "shard job",
    "-m snakemake": "snakemake",
}


@dataclass
class Cost:
    wall_s: float
    cpu_s: float
    peak_mb: dict[str, int]

    def __str__(self) -> str:
        peaks = ", ".join(f"{kind} {size}" for kind, size in self.peak_mb.items())
        return f"{self.wall_s:7.1f} s, {self.cpu_s / self.wall_s:.2f} cores busy, peak MB: {peaks}"


def _cpu_s() -> float:
    times = psutil.Process().cpu_times()
    return float(times.children_user + times.children_system)


def measure(label: str, *command: object, output: Path | None = None, quiet: bool = False) -> Cost:
    peaks: dict[str, int] = {}
    started, used = time.perf_counter(), _cpu_s()
    with (
        open(output or "/dev/null", "wb") as stream,
        subprocess.Popen(list(map(str, command)), stdout=stream) as process,
    ):
        while process.poll() is None:
            with suppress(psutil.Error):
                for each in [top := psutil.Process(process.pid), *top.children(recursive=True)]:
                    _note_peak(each, peaks)
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.3)
    if process.returncode:
        raise SystemExit(f"{label} failed with status {process.returncode}")
    cost = Cost(time.perf_counter() - started, _cpu_s() - used, peaks)
    if not quiet:
        print(f"  {label:<36}{cost}", flush=True)
    return cost


def _note_peak(process: psutil.Process, peaks: dict[str, int]) -> None:
    with suppress(OSError, psutil.Error):
        words = " ".join(process.cmdline())
        # The kernel's own high-water mark, so that a peak between two looks is not missed.
        if high := re.search(r"VmHWM:\s+(\d+) kB", Path(f"/proc/{process.pid}/status").read_text()):
            kind = next((kind for sign, kind in KINDS.items() if sign in words), "main")
            peaks[kind] = max(peaks.get(kind, 0), round(int(high[1]) * 1024 / 1e6))
