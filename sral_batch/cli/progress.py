"""How far a run is: bars on a terminal, plain timed lines in a log."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from sral_batch.pipeline import layout
from sral_batch.pipeline.index import bytes_file
from sral_batch.pipeline.places import size_text
from sral_batch.pipeline.plan import Plan
from sral_batch.pipeline.remote import CONNECTION_BYTES_S, download_seconds
from sral_batch.report.sentences import counted

LOG_EVERY_S = 30
FIRST_LOG_S = 5
"""Of a download, whose rate is worth knowing early."""
RATE_WINDOW_S = 300
ACTIVITIES = {
    "fetch": "fetching",
    "audit": "auditing",
    "compare": "comparing",
    "records": "writing records",
    "rcs": "cross sections",
    "correct": "correcting",
}


def time_text(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.0f} s"


def downloads_text(plan: Plan) -> Iterator[str]:
    """What a run will download, and how long that takes at the stated quota."""
    connections = plan.index.access.max_connections
    for stage, words in (
        ("fetch", "To download:"),
        ("correct", "To download, at most:"),
        ("rcs", "For the sites, at most:"),
    ):
        jobs = [job for job in plan.index.jobs.get(stage, {}).values() if job.downloads]
        n_products = sum(job.n_to_download for job in jobs if job.pending)
        n_bytes = sum(job.download_bytes for job in jobs if job.pending)
        if n_products:
            yield (
                f"{words} {counted(n_products, 'product')}, {size_text(n_bytes)}, in about"
                f" {time_text(max(download_seconds(n_bytes, n_products, connections), 1))} at a quota of"
                f" {counted(connections, 'connection')} of {CONNECTION_BYTES_S / 1e6:.0f} MB/s."
            )
        elif jobs and stage == "fetch":
            yield "To download: 0 products."


class _Tally:
    """How far one stage is, from the files that its jobs leave."""

    def __init__(self, plan: Plan, stage: str) -> None:
        self._out, self._stage = plan.out, stage
        self._open = {key: job for key, job in plan.index.jobs[stage].items() if job.pending}
        self.total = sum(job.n_products for job in self._open.values())
        # Which products cross a site is not known beforehand.
        self.total_bytes = sum(job.download_bytes for job in self._open.values()) if stage != "rcs" else 0
        self._received_before, self._text = 0, ""
        self._samples = deque([(time.monotonic(), 0.0)])

    def look(self) -> tuple[int, str]:
        """The products that are done, and a word on the download."""
        if not self._open:
            return self.total, self._text
        left = left_bytes = received = 0.0
        for key, job in list(self._open.items()):
            n_bytes = _number(self._out / bytes_file(self._stage, key)) if job.download_bytes else 0
            if (self._out / layout.done_file(self._stage, key)).exists():
                del self._open[key]
                self._received_before += round(n_bytes)
                continue
            share = 1 - _number(self._out / layout.progress_file(self._stage, key))
            left, received = left + job.n_products * share, received + n_bytes
            left_bytes += max(job.download_bytes - n_bytes, 0)
        if self.total_bytes:
            self._text = self._download(self._received_before + received, left_bytes)
        return self.total - round(left), self._text

    def _download(self, received: float, left: float) -> str:
        now = time.monotonic()
        while len(self._samples) > 1 and (now - self._samples[1][0] > RATE_WINDOW_S or not self._samples[1][1]):
            self._samples.popleft()
        since, then = self._samples[0]
        self._samples.append((now, received))
        text = f"{size_text(received)} of {size_text(self.total_bytes)}"
        if received <= then or now <= since:
            return text
        rate = (received - then) / (now - since)
        return f"{text}, {size_text(rate)}/s, {time_text(left / rate)} left"


def _number(path: Path) -> float:
    try:
        return float(path.read_text())
    except (OSError, ValueError):
        return 0.0


@contextmanager
def progress(plan: Plan, quiet: bool) -> Iterator[Callable[[], None]]:
    """Yields the function to call while the workflow runs."""
    tallies = {stage: _Tally(plan, stage) for stage in layout.SHARD_STAGES if stage in plan.index.jobs}
    tallies = {stage: tally for stage, tally in tallies.items() if tally.total}
    if quiet or not tallies:
        yield lambda: None
    elif sys.stdout.isatty():
        with _bars(tallies) as update:
            yield _every(1, 1, update)
            update()
    else:
        logged = dict.fromkeys(tallies, 0)

        def log() -> None:
            for stage, tally in tallies.items():
                done, download = tally.look()
                if done != logged[stage] or (download and done < tally.total):
                    logged[stage] = done
                    words = filter(None, (f"{done:,} of {tally.total:,} products", download))
                    print(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {ACTIVITIES[stage]}: {', '.join(words)}", flush=True)

        downloading = any(tally.total_bytes for tally in tallies.values())
        yield _every(LOG_EVERY_S, FIRST_LOG_S if downloading else LOG_EVERY_S, log)
        log()


@contextmanager
def _bars(tallies: dict[str, _Tally]) -> Iterator[Callable[[], None]]:
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), "{task.fields[download]}")
    with Progress(*columns, refresh_per_second=2) as bars:
        tasks = {stage: bars.add_task(ACTIVITIES[stage], total=it.total, download="") for stage, it in tallies.items()}

        def update() -> None:
            for stage, task in tasks.items():
                done, download = tallies[stage].look()
                bars.update(task, completed=done, download=download)

        yield update


def _every(seconds: float, first: float, action: Callable[[], None]) -> Callable[[], None]:
    due = time.monotonic() + first

    def limited() -> None:
        nonlocal due
        if time.monotonic() >= due:
            action()
            due = time.monotonic() + seconds

    return limited
