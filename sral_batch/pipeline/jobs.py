"""What a rule runs, in the results folder: `python -m sral_batch.pipeline.jobs STAGE[,STAGE] KEY THREADS`."""

import os
import pkgutil
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from sral_batch import atomic, layout, typed
from sral_batch.errors import RunError, SralBatchError, UsageError, describe
from sral_batch.execution.collector import importing
from sral_batch.execution.readers import ENVIRONMENT, fork_readers
from sral_batch.execution.workers import Workers
from sral_batch.pipeline import abort
from sral_batch.pipeline.index import Index

STAGES = {
    "fetch": "fetch:run",
    "audit": "audit:run",
    "compare": "compare:run",
    "records": "records:run",
    "rcs": "rcs:run",
    "correct": "correct:run",
    "corrections": "correct:list_corrections",
    "tables": "tables:run",
    "report": "tables:draw_report",
    "publish": "publish:run",
}
"""The function of each stage, in `pipeline.stages`. A job imports only its own."""
ERROR_PREFIX = "sral-batch job failed: "


def run_job(stage: str, key: str, threads: int, may_fork: bool = False) -> None:
    index = Index.load(layout.INDEX)
    if key not in (index.key, *index.jobs.get(stage, {})):
        raise RunError("this job belongs to an earlier run")
    abort.check_not_halted(Path(), index.run)
    job = index.jobs.get(stage, {}).get(key)
    scheduler = None if job and job.downloads else index.scheduler
    with importing():  # Only now, since the libraries take their settings from the environment as they load.
        from sral_batch.pipeline.stages.context import Context

        run = pkgutil.resolve_name(f"sral_batch.pipeline.stages.{STAGES[stage]}")
    if may_fork and job and job.n_products and scheduler is None:
        fork_readers(threads)
    context = Context(index, stage, key, Workers(threads, scheduler, _progress(index, stage, key)))
    try:
        outcome = run(context)
    except UsageError as error:
        abort.halt(Path(), index.run, error)
        raise
    folder = context.folder
    written = (path for path in folder.rglob("[!.]*.*") if path.name not in (layout.DONE, "manifest.json"))
    outcome.files = {str(path.relative_to(folder)): path.stat().st_size for path in written}
    outcome.run = index.run
    atomic.write_json(folder / layout.DONE, typed.plain(outcome))


def _progress(index: Index, stage: str, key: str) -> Callable[[int], None]:
    done, turn = 0, threading.Lock()

    def advance(count: int) -> None:
        nonlocal done
        with turn, suppress(OSError):
            done += count
            layout.progress_file(stage, key).write_text(str(min(done / (index.jobs[stage][key].n_products or 1), 1)))

    return advance


def main(stages: str, key: str, threads: str) -> None:
    os.environ.update(ENVIRONMENT)
    abort.end_with_owner()
    try:
        for stage in stages.split(","):
            run_job(stage, key, int(threads), may_fork=True)
    except (SralBatchError, OSError) as error:
        sys.exit(f"{ERROR_PREFIX}{describe(error)}")
    except Exception as error:
        traceback.print_exc()
        log = layout.log_file(stages.partition(",")[0], key)
        sys.exit(f"{ERROR_PREFIX}{type(error).__name__}: {error} (see {log.absolute()})")


if __name__ == "__main__":
    main(*sys.argv[1:])
