"""What the commands print around a run's jobs: the plan, the progress, and the closing text."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from sral_batch import layout
from sral_batch.layout import bytes_file
from sral_batch.pipeline.index import CONNECTION_BYTES_S, download_seconds
from sral_batch.pipeline.path_checks import free_bytes
from sral_batch.pipeline.plan import Plan
from sral_batch.report.terminal import closing_lines, news_lines
from sral_batch.wording import counted, say, size_text, time_text

SHOWN = 10


def print_plan(plan: Plan, dry_run: bool) -> None:
    """Print how much a plan will read, download and store."""
    jobs = plan.index.jobs["correct" if plan.index.correcting else "audit"].values()
    pending = [job for job in jobs if job.pending]
    if plan.index.correcting:
        say(f"To correct: {counted(plan.index.n_products, 'product')} in {counted(len(pending), 'job')}.")
        for line in downloads_text(plan):
            say(line)
        return
    selected = f"{counted(plan.index.n_products, 'product')} in {counted(len(jobs), 'job')}"
    from_extracts = sum(job.n_products for job in pending) - plan.n_to_read
    judged = f" To judge from extracts: {from_extracts:,}." if from_extracts else ""
    say(f"Selected {selected}. To read: {counted(plan.n_to_read, 'product')}.{judged}")
    for line in downloads_text(plan):
        say(line)
    folder = Path(plan.index.extracts)
    if plan.extract_bytes:
        free = free_bytes(folder)
        lack = ", which is not enough" if free < plan.extract_bytes else ""
        say(f"Their extracts need about {size_text(plan.extract_bytes)} in {folder}; {size_text(free)} are free{lack}.")
    for pack in plan.damaged_packs:
        say(f"Warning: {folder / pack} is damaged. Its extracts are made again where the products are there.")
    if plan.n_old_extracts and dry_run:
        say(f"Old extracts, which lack Pu and the C band: {plan.n_old_extracts:,}. --upgrade-extracts renews them.")
    for warning in plan.warnings if dry_run else ():
        say(f"Warning: {warning}")
    if dry_run and plan.index.is_done:
        say("Nothing to be done: the results are up to date.")


def print_closing_text(summary: dict[str, Any], out: Path) -> None:
    """Print a finished run's results and findings."""
    for line in closing_lines(summary, out):
        say(line)


def print_news(summary: dict[str, Any], out: Path, with_open: bool, fails_strict: bool) -> None:
    """Print what a scheduled run has to tell, which on most nights is nothing."""
    for line in news_lines(summary, out, with_open, fails_strict):
        say(line)


def print_kept_news(out: Path) -> None:
    """Say that this run has not used up the news."""
    say(f"What is new stays new for this folder's scheduled runs. If there are none, delete {out / layout.SCHEDULE}")


def list_uncorrected(rows: list[dict[str, str]]) -> None:
    """Print the first rows of corrections.csv that have a message, beginning with the outdated copies."""
    from sral_batch.correction.listing import Status

    remarked = sorted((row for row in rows if row["message"]), key=lambda row: row["status"] != Status.OUTDATED)
    for row in remarked[:SHOWN]:
        say(f"{row['status']}: {row['product']}: {row['message']}")
    if len(remarked) > SHOWN:
        say(f"... and {len(remarked) - SHOWN:,} more")


LOG_EVERY_S = 30
FIRST_LOG_S = 5
"""When a download is first logged, since its rate is worth knowing early."""
RATE_WINDOW_S = 300
ACTIVITIES = {
    "fetch": "fetching",
    "audit": "auditing",
    "compare": "comparing",
    "records": "writing records",
    "rcs": "cross sections",
    "correct": "correcting",
}


def downloads_text(plan: Plan) -> Iterator[str]:
    """Say what a run will download, and how long that takes at the stated quota."""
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


class _StageProgress:
    """The progress of one stage, read from the files that its jobs write."""

    def __init__(self, plan: Plan, stage: str) -> None:
        self._out, self._stage = plan.out, stage
        self._open = {key: job for key, job in plan.index.jobs[stage].items() if job.pending}
        self.total = sum(job.n_products for job in self._open.values())
        # Which products cross a site is not known beforehand.
        self.total_bytes = sum(job.download_bytes for job in self._open.values()) if stage != "rcs" else 0
        self._received_before, self._text = 0, ""
        self._samples = deque([(time.monotonic(), 0.0)])

    def poll(self) -> tuple[int, str]:
        """The number of products that are done, and the state of the download in words."""
        if not self._open:
            return self.total, self._text
        left = left_bytes = received = 0.0
        for key, job in list(self._open.items()):
            n_bytes = _number(self._out / bytes_file(self._stage, key)) if job.download_bytes else 0
            if (self._out / layout.outcome_file(self._stage, key)).exists():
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
def shown(plan: Plan, quiet: bool) -> Iterator[Callable[[], None]]:
    """Show a plan's progress: bars on a terminal, timed lines in a log. Yields the function that updates it."""
    stages = {stage: _StageProgress(plan, stage) for stage in layout.SHARD_STAGES if stage in plan.index.jobs}
    stages = {stage: state for stage, state in stages.items() if state.total}
    if quiet or not stages:
        yield lambda: None
    elif sys.stdout.isatty():
        with _bars(stages) as update:
            yield _every(1, 1, update)
            update()
    else:
        logged = dict.fromkeys(stages, 0)

        def log() -> None:
            for stage, state in stages.items():
                done, download = state.poll()
                if done != logged[stage] or (download and done < state.total):
                    logged[stage] = done
                    words = filter(None, (f"{done:,} of {state.total:,} products", download))
                    print(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {ACTIVITIES[stage]}: {', '.join(words)}", flush=True)

        downloading = any(state.total_bytes for state in stages.values())
        yield _every(LOG_EVERY_S, FIRST_LOG_S if downloading else LOG_EVERY_S, log)
        log()


@contextmanager
def _bars(stages: dict[str, _StageProgress]) -> Iterator[Callable[[], None]]:
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), "{task.fields[download]}")
    with Progress(*columns, refresh_per_second=2, transient=True) as bars:
        tasks = {stage: bars.add_task(ACTIVITIES[stage], total=it.total, download="") for stage, it in stages.items()}

        def update() -> None:
            for stage, task in tasks.items():
                done, download = stages[stage].poll()
                bars.update(task, completed=done, download=download)

        yield update


def _every(seconds: float, first: float, action: Callable[[], None]) -> Callable[[], None]:
    """Wrap an action so that it runs after `first` seconds, and then at most every `seconds`."""
    due = time.monotonic() + first

    def limited() -> None:
        nonlocal due
        if time.monotonic() >= due:
            action()
            due = time.monotonic() + seconds

    return limited
