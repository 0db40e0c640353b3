"""Run one job of a rule, in a process of its own. `job_client` is how the rules get here."""

import os
import pkgutil
import sys
import traceback
from pathlib import Path

from sral_batch import layout
from sral_batch.errors import RunError, SralBatchError, UsageError, describe
from sral_batch.execution.machine import collect_garbage_seldom, divert_caches, ignore_matplotlib_settings
from sral_batch.execution.readers import ENVIRONMENT, fork_readers
from sral_batch.execution.workers import Workers
from sral_batch.pipeline import abort
from sral_batch.pipeline.index import Index
from sral_batch.pipeline.json_files import read_record
from sral_batch.pipeline.outcomes import write_outcome

ERROR_PREFIX = "sral-batch job failed: "
"""The tag of a job's last line of output, by which the command finds it in Snakemake's. A full disk takes no file."""


def run_job(stage: str, key: str | None, threads: int, may_fork: bool = False) -> None:
    """Run a job of a rule in the current folder. Only a process that has done nothing else `may_fork`.

    The rule's function is `run` in its module of `pipeline.stages`, and a job imports no other.
    """
    index = read_record(Index, layout.INDEX)
    key = key or index.key
    job = index.jobs.get(stage, {}).get(key)
    if job is None and key != index.key:
        raise RunError("this job belongs to an earlier run")
    abort.check_not_halted(Path(), index.run)
    scheduler = None if job and job.downloads else index.scheduler
    # Only now, since the libraries take their settings from the environment as they load.
    from sral_batch.pipeline.stages.context import Context

    run = pkgutil.resolve_name(f"sral_batch.pipeline.stages.{stage}:run")
    if may_fork and job and job.n_products and scheduler is None:
        fork_readers(threads)
    context = Context(index, stage, key, Workers(threads, scheduler))
    try:
        outcome = run(context)
    except UsageError as error:
        abort.halt(Path(), index.run, error)
        raise
    if job:
        write_outcome(context.folder, outcome, index.run)


def main(out: str, stage: str, threads: str, key: str | None = None) -> None:
    """Run a job in the results folder, and exit with a one-line cause if it fails."""
    os.chdir(out)
    os.environ.update(ENVIRONMENT)
    ignore_matplotlib_settings()
    abort.end_with_owner()
    if stage not in layout.SHARD_STAGES:
        collect_garbage_seldom()
    try:
        if stage == "report":
            divert_caches(layout.CACHE.absolute())
        run_job(stage, key, int(threads), may_fork=True)
    except (SralBatchError, OSError) as error:
        sys.exit(f"{ERROR_PREFIX}{describe(error)}")
    except Exception as error:
        traceback.print_exc()
        sys.exit(f"{ERROR_PREFIX}{type(error).__name__}: {error} (see {layout.log_file(stage, key).absolute()})")
