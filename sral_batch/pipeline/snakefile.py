"""What the Snakefile does while it is parsed. `workflow` is Snakemake's object of that name."""

import atexit
import os
import shlex
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sral_batch import bundle
from sral_batch.errors import SralBatchError, UsageError, describe
from sral_batch.pipeline import layout, owner, publish
from sral_batch.pipeline.index import CLUSTER_THREADS, Index

JOB = f"{shlex.quote(sys.executable)} -P -m sral_batch.pipeline.jobs"


@dataclass(frozen=True)
class Run:
    workflow: Any
    folder: str
    index: Index

    def output(self, stage: str, file: object = layout.DONE) -> str:
        return str(layout.job_folder(stage, "{key}") / str(file))

    def log(self, stage: str) -> str:
        return str(layout.log_file(stage, "{key}"))

    def final(self, stage: str) -> str:
        return str(layout.done_file(stage, self.index.key))

    def target(self, _: Any) -> str:
        """Snakemake asks for it once it knows whether it will run jobs, or only draw or report them."""
        executing = self.workflow.is_main_process and self.workflow.execution_settings and not self.workflow.dryrun
        if executing and self.workflow.local_exec:
            # The limit on jobs a second spares a cluster, and no option turns it off. Locally its timers
            # multiply with every finished job until they take a core, and the last delays the exit.
            self.workflow.scheduling_settings.max_jobs_per_timespan = None
        if self.index.correcting:
            return self.final("corrections")
        if executing:
            publish.note_nothing_new(Path(), self.index.key)
        return self.final("publish")

    def audits(self, stage: str) -> Callable[[Any], list[str]]:
        return lambda wildcards: self.index.inputs(stage, wildcards.key)

    def threads(self, stage: str) -> Callable[[Any], int]:
        return lambda wildcards: self.index.threads(stage, wildcards.key)

    def memory_mb(self, stage: str) -> Callable[[Any, int], int]:
        return lambda wildcards, attempt: self.index.memory_mb(stage, wildcards.key, attempt)

    def runtime_min(self, stage: str) -> Callable[[Any, int], int]:
        return lambda wildcards, attempt: self.index.runtime_min(stage, wildcards.key, attempt)


def prepare(workflow: Any) -> Run:
    options = dict(workflow.config_settings.config)
    if "index" in options:  # `sral-batch run` has planned, holds the lock, and started us in the results folder.
        owner.end_with_owner()
        return Run(workflow, os.getcwd(), Index.load(Path(options["index"])))
    try:
        return _plan(workflow, options)
    except (SralBatchError, OSError) as error:
        print(f"sral-batch: {describe(error)}", file=sys.stderr, flush=True)
        # Snakemake would bury the message in a traceback, and turn every status into 1.
        os._exit(getattr(error, "exit_status", 1))


def _plan(workflow: Any, options: dict[str, Any]) -> Run:
    from sral_batch.config.files import absolute, load_config
    from sral_batch.pipeline import session

    dest = options.pop("correct_to", None)
    # The files are read again, since Snakemake's YAML takes an unquoted 010 for 8.
    files = [Path(file) for file in workflow.config_settings.configfiles]
    if not files and load_config([bundle.DEFAULT_CONFIG]).out == str(bundle.DEFAULT_CONFIG.with_name("results")):
        options.setdefault("out", "results")  # Not beside the shipped config.
    config = load_config(files or [bundle.DEFAULT_CONFIG], options)
    out = Path(config.out)
    if workflow.overwrite_workdir is not None and Path.cwd() != out.resolve():
        raise UsageError("--directory is not supported: the config key out says where the results go")
    if not workflow.is_main_process:
        return Run(workflow, config.out, Index.load(out / layout.INDEX))

    dry_run, resources = workflow.output_settings.dryrun, workflow.resource_settings
    cores = min(resources.cores or CLUSTER_THREADS, session.available_cores())
    held = ExitStack()
    atexit.register(held.close)
    plan = held.enter_context(
        session.audit_session(config, cores, dry_run)
        if dest is None
        else session.correction_session(config, Path(absolute(str(dest), Path.cwd())), cores, dry_run)
    )
    return Run(workflow, config.out if out.is_dir() else held.enter_context(tempfile.TemporaryDirectory()), plan.index)
