"""The program that every rule runs in the results folder: `python -m sral_batch.pipeline.jobs STAGES KEY THREADS`."""

import os
import pkgutil
import sys
import traceback
from pathlib import Path

from sral_batch import atomic, layout, typed
from sral_batch.errors import RunError, SralBatchError, UsageError, describe
from sral_batch.execution.machine import collect_garbage_seldom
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
    "report": "report:run",
    "publish": "publish:run",
}
"""The function of each stage, in `pipeline.stages`. A job imports only its own."""
ERROR_PREFIX = "sral-batch job failed: "
"""The tag of a job's last line of output, by which the command finds it in Snakemake's. A full disk takes no file."""


def run_job(stage: str, key: str, threads: int, may_fork: bool = False) -> None:
    """Run one stage of a job, and write its `done.json`. Only a process that has done nothing else `may_fork`."""
    index = Index.load(layout.INDEX)
    if key not in (index.key, *index.jobs.get(stage, {})):
        raise RunError("this job belongs to an earlier run")
    abort.check_not_halted(Path(), index.run)
    job = index.jobs.get(stage, {}).get(key)
    scheduler = None if job and job.downloads else index.scheduler
    # Only now, since the libraries take their settings from the environment as they load.
    from sral_batch.pipeline.stages.context import Context

    run = pkgutil.resolve_name(f"sral_batch.pipeline.stages.{STAGES[stage]}")
    if may_fork and job and job.n_products and scheduler is None:
        fork_readers(threads)
    context = Context(index, stage, key, Workers(threads, scheduler))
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


def main(stages: str, key: str, threads: str) -> None:
    """Run the stages, which commas separate, and exit with a one-line cause if one fails."""
    os.environ.update(ENVIRONMENT)
    abort.end_with_owner()
    if stages not in layout.SHARD_STAGES:
        collect_garbage_seldom()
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
