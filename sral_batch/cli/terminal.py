"""What a run prints: a bar on a terminal, plain timed lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from sral_batch.pipeline import layout
from sral_batch.pipeline.places import free_bytes, size_text
from sral_batch.pipeline.plan import Plan
from sral_batch.report.sentences import counted, offset_phrases
from sral_batch.tables.verdicts import Verdict

LOG_EVERY_S = 30
SHOWN = 10
ACTIVITIES = {
    "audit": "auditing",
    "compare": "comparing",
    "records": "writing records",
    "rcs": "cross sections",
    "correct": "correcting",
}


def say(text: str) -> None:
    """Text from names and headers must not steer the terminal."""
    print("".join(char if char.isprintable() else repr(char)[1:-1] for char in text), flush=True)


def announce(plan: Plan, dry_run: bool) -> None:
    jobs = plan.index.jobs["correct" if plan.index.correcting else "audit"].values()
    pending = [job for job in jobs if job.pending]
    if plan.index.correcting:
        products = sum(job.n_products for job in pending)
        say(f"To correct: {counted(products, 'product')} in {counted(len(pending), 'job')}.")
        return
    selected = f"{counted(plan.index.n_products, 'product')} in {counted(len(jobs), 'job')}"
    from_extracts = sum(job.n_products for job in pending) - plan.n_to_read
    judged = f" To judge from extracts: {from_extracts:,}." if from_extracts else ""
    say(f"Selected {selected}. To read: {counted(plan.n_to_read, 'product')}.{judged}")
    folder = Path(plan.index.extracts)
    if plan.extract_bytes:
        free = free_bytes(folder)
        lack = ", which is not enough" if free < plan.extract_bytes else ""
        say(f"Their extracts need about {size_text(plan.extract_bytes)} in {folder}; {size_text(free)} are free{lack}.")
    for pack in plan.store.damaged if plan.store else ():
        say(f"Warning: {folder / pack} is damaged. Its extracts are made again where the products are there.")
    for warning in plan.warnings if dry_run else ():
        say(f"Warning: {warning}")


class _Tally:
    """How far each stage is, from the files that its jobs leave."""

    def __init__(self, plan: Plan) -> None:
        self._out = plan.out
        jobs = {
            stage: {key: job.n_products for key, job in by_key.items() if job.pending}
            for stage, by_key in plan.index.jobs.items()
        }
        self._open = {stage: pending for stage, pending in jobs.items() if pending}
        self.totals = {stage: sum(pending.values()) for stage, pending in self._open.items()}

    def done(self, stage: str) -> int:
        left = 0.0
        for key, count in list(self._open[stage].items()):
            if (self._out / layout.done_file(stage, key)).exists():
                del self._open[stage][key]
                continue
            try:
                left += count * (1 - float((self._out / layout.progress_file(stage, key)).read_text()))
            except (OSError, ValueError):
                left += count
        return self.totals[stage] - round(left)


@contextmanager
def progress(plan: Plan, quiet: bool) -> Iterator[Callable[[], None]]:
    """Yields the function to call while the workflow runs."""
    tally = _Tally(plan)
    if quiet or not tally.totals:
        yield lambda: None
    elif sys.stdout.isatty():
        with _bars(tally) as update:
            yield _at_most_every(1, update)
            update()
    else:
        logged = dict.fromkeys(tally.totals, 0)

        def log() -> None:
            for stage, total in tally.totals.items():
                if (done := tally.done(stage)) != logged[stage]:
                    logged[stage] = done
                    say(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {ACTIVITIES[stage]}: {done:,} of {total:,} products")

        yield _at_most_every(LOG_EVERY_S, log)
        log()


@contextmanager
def _bars(tally: _Tally) -> Iterator[Callable[[], None]]:
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    with Progress(
        "{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), refresh_per_second=2
    ) as bars:
        tasks = {stage: bars.add_task(ACTIVITIES[stage], total=total) for stage, total in tally.totals.items()}

        def update() -> None:
            for stage, task in tasks.items():
                bars.update(task, completed=tally.done(stage))

        yield update


def _at_most_every(seconds: float, action: Callable[[], None]) -> Callable[[], None]:
    last = time.monotonic()

    def limited() -> None:
        nonlocal last
        if time.monotonic() - last >= seconds:
            action()
            last = time.monotonic()

    return limited


def conclude(summary: dict[str, Any], out: Path) -> None:
    simulated = " (simulated data)" if summary["n_simulated"] else ""
    print()
    say(f"{counted(summary['n_products'], 'product')}, {counted(summary['n_compared'], 'record')} compared{simulated}")
    for verdict in Verdict:
        if count := summary["verdicts"][verdict]:
            say(f"  {count:>7,}  {verdict}")
    for phrase in offset_phrases(summary):
        say(f"Offset: {phrase}")
    if summary["n_findings"]:
        say(f"Findings: {summary['n_findings']:,}, of which {summary['n_new_findings']:,} new since the last run")
    for warning in summary["warnings"]:
        say(f"Warning: {warning}")
    say(f"Report: {out / layout.REPORT}")


def list_uncorrected(rows: list[dict[str, str]]) -> None:
    remarked = [row for row in rows if row["message"]]
    for row in remarked[:SHOWN]:
        say(f"{row['status']}: {row['product']}: {row['message']}")
    if len(remarked) > SHOWN:
        say(f"... and {len(remarked) - SHOWN:,} more")
