"""What the Snakefile calls while it is parsed. This is the one module that looks into Snakemake's `workflow` object.

Apart from `workflow.cores`, Snakemake's manual promises a Snakefile none of these attributes, and offers no other way
to them. tests/pipeline/test_launch.py holds each to the installed version.
"""

import atexit
import os
import shlex
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from snakemake.exceptions import WorkflowError

from sral_batch import atomic, bundle, layout
from sral_batch.errors import SralBatchError, UsageError, describe
from sral_batch.execution.machine import available_cores, divert_caches, ensure_user_name
from sral_batch.findings.decisions import FINDINGS_STATUS, fails
from sral_batch.pipeline import abort, publish
from sral_batch.pipeline.index import CLUSTER_THREADS, Index
from sral_batch.pipeline.snakemake_options import parse_snakemake_options

INNER_ATTRIBUTES = (
    "register_resource",
    "config_settings",
    "is_main_process",
    "local_exec",
    "output_settings",
    "scheduling_settings",
)


@dataclass(frozen=True)
class Invocation:
    """How Snakemake was called."""

    workflow: Any

    @property
    def options(self) -> dict[str, Any]:
        """The values of --config alone. `config` mixes them with those of files, whose paths start elsewhere."""
        return dict(self.workflow.config_settings.config)

    @property
    def config_files(self) -> list[Path]:
        """The files of --configfile. We read them again, since Snakemake's YAML takes an unquoted 010 for 8."""
        return [Path(file) for file in self.workflow.config_settings.configfiles]

    @property
    def cores(self) -> int | None:
        try:
            return int(self.workflow.cores)
        except WorkflowError:  # A cluster's profile need not name any.
            return None

    @property
    def is_main(self) -> bool:
        """Whether the user started this Snakemake. A cluster job parses the Snakefile too, and must not plan."""
        return bool(self.workflow.is_main_process)

    @property
    def is_dry_run(self) -> bool:
        return bool(self.workflow.output_settings.dryrun)

    @property
    def forces_all(self) -> bool:
        """Whether --forceall was given. `workflow` learns that only after the Snakefile is parsed."""
        try:
            return parse_snakemake_options(sys.argv[1:]).forces_all
        except UsageError:  # The words are those of a program that calls Snakemake's API.
            return False

    @property
    def runs_jobs(self) -> bool:
        """Whether this is a real run, once the Snakefile is parsed. `onstart` is skipped if nothing is to be done."""
        return self.is_main and not self.is_dry_run and self.workflow.scheduling_settings is not None

    def limit(self, resource: str, amount: int) -> None:
        """Limit a resource for the whole run. A profile could too, but a user's --resources would replace that."""
        self.workflow.register_resource(resource, amount)

    def lift_local_rate_limit(self) -> None:
        """Remove Snakemake's limit on jobs a second from a local run. No option turns it off.

        Locally its timers multiply with every finished job until they take a core, and the last delays the exit.
        """
        if self.workflow.local_exec:
            self.workflow.scheduling_settings.max_jobs_per_timespan = None


JOB = f"{shlex.quote(sys.executable)} -P -m sral_batch.pipeline.jobs"


@dataclass(frozen=True)
class Run:
    """A planned run, as the rules see it: their files and resources."""

    invocation: Invocation
    folder: str
    index: Index

    def enter(self) -> None:
        """Check the working directory, and set up caches there. It follows `workdir:`, which --directory overrules."""
        with _plain_errors():
            if Path.cwd() != Path(self.folder).resolve():
                raise UsageError("--directory is not supported: the config key out says where the results go")
        divert_caches(Path(self.folder, layout.WORK, "cache"))

    def output(self, stage: str, file: object = layout.DONE) -> str:
        """The pattern of an output of a stage's jobs."""
        return str(layout.job_folder(stage, "{key}") / str(file))

    def log(self, stage: str) -> str:
        return str(layout.log_file(stage, "{key}"))

    def final(self, stage: str) -> str:
        """The output of a stage that has one job for the whole run."""
        return str(layout.done_file(stage, self.index.key))

    def target(self, _: Any) -> str:
        """The input of the rule `all`. Snakemake asks for it once it knows whether it will run jobs."""
        executing = self.invocation.runs_jobs
        if executing:
            self.invocation.lift_local_rate_limit()
        if self.index.correcting:
            return self.final("corrections")
        if executing:
            publish.bring_up_to_date(Path(), self.index)
        return self.final("publish")

    def audits(self, stage: str) -> Callable[[Any], list[str]]:
        return lambda wildcards: self.index.inputs(stage, wildcards.key)

    def threads(self, stage: str) -> Callable[[Any], int]:
        return lambda wildcards: self.index.threads(stage, wildcards.key)

    def memory_mb(self, stage: str) -> Callable[[Any, int], int]:
        return lambda wildcards, attempt: self.index.memory_mb(stage, wildcards.key, attempt)

    def runtime_min(self, stage: str) -> Callable[[Any, int], int]:
        return lambda wildcards, attempt: self.index.runtime_min(stage, wildcards.key, attempt)


def prepare(workflow: Any, config: Mapping[str, Any]) -> Run:
    """Load the plan that `sral-batch run` has made, or under plain Snakemake make one."""
    invocation = Invocation(workflow)
    invocation.limit("downloads", 1)  # A job that downloads has all of the run's connections.
    ensure_user_name()
    if "index" in config:  # `sral-batch run` has planned, holds the lock, and started us in the results folder.
        abort.end_with_owner()
        return Run(invocation, os.getcwd(), Index.load(Path(config["index"])))
    with _plain_errors():
        return _plan(invocation)


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Print our errors as one line, with their status. Snakemake would add a traceback, and exit with 1."""
    try:
        yield
    except (SralBatchError, OSError) as error:
        print(f"sral-batch: {describe(error)}", file=sys.stderr, flush=True)
        sys.exit(getattr(error, "exit_status", 1))


def _plan(invocation: Invocation) -> Run:
    """Plan and lock under plain Snakemake, from its --config and --configfile."""
    from sral_batch.config.files import absolute, load_config
    from sral_batch.pipeline import session

    options, files = invocation.options, invocation.config_files
    dest = options.pop("correct_to", None)
    if not files and load_config([bundle.DEFAULT_CONFIG]).out == str(bundle.DEFAULT_CONFIG.with_name("results")):
        options.setdefault("out", "results")  # Not beside the shipped config.
    config = load_config(files or [bundle.DEFAULT_CONFIG], options)
    out = Path(config.out)
    if not invocation.is_main:
        return Run(invocation, config.out, Index.load(out / layout.INDEX))

    cores, dry_run = min(invocation.cores or CLUSTER_THREADS, available_cores()), invocation.is_dry_run
    held = ExitStack()
    plan = held.enter_context(
        session.audit_session(config, cores, dry_run, invocation.forces_all, may_force=True)
        if dest is None
        else session.correction_session(config, Path(absolute(str(dest), Path.cwd())), cores, dry_run)
    )
    folder = config.out if out.is_dir() else held.enter_context(tempfile.TemporaryDirectory())
    atexit.register(_finish, held, out, plan.index, config.fail_on)
    return Run(invocation, folder, plan.index)


def _finish(held: ExitStack, out: Path, index: Index, fail_on: str | None) -> None:
    """Release the lock as plain Snakemake exits, and set the exit status of `fail_on`."""
    with held:
        failed = publish.shows_statuses_of(out, index) and fails(atomic.read_json(out / layout.SUMMARY), fail_on)
    if failed:
        sys.stdout.flush()
        print(f"sral-batch: there are {fail_on} findings: see {out / layout.REPORT}", file=sys.stderr, flush=True)
        # Snakemake calls no handler when nothing was to be done, and only this changes the status of an exit under way.
        os._exit(FINDINGS_STATUS)
