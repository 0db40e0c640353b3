"""How far a run is: a bar on a terminal, plain timed lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from sral_batch.cli.terminal import say
from sral_batch.pipeline import layout
from sral_batch.pipeline.plan import Plan

LOG_EVERY_S = 30
ACTIVITIES = {
    "audit": "auditing",
    "compare": "comparing",
    "records": "writing records",
    "rcs": "cross sections",
    "correct": "correcting",
}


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
