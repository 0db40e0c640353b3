"""A run as the rules see it: their files and resources.

The outputs are known as the Snakefile is parsed. The archives are listed, and the jobs planned, only when Snakemake
first asks for an input: a workflow that needs none of our files lists nothing, and --dag or --report take no lock.
"""

import atexit
import os
import shlex
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sral_batch import atomic, layout
from sral_batch.errors import NeedsAttention, SralBatchError, UsageError, describe
from sral_batch.execution.machine import available_cores, divert_caches, ensure_user_name
from sral_batch.findings.decisions import fails
from sral_batch.fingerprint import fingerprint
from sral_batch.pipeline import abort, publication
from sral_batch.pipeline.index import CLUSTER_THREADS, Index
from sral_batch.pipeline.invocation import Invocation
from sral_batch.pipeline.json_files import read_record
from sral_batch.pipeline.slurm import remember_jobs

if TYPE_CHECKING:
    from sral_batch.pipeline.workflow_config import WorkflowConfig

OfJob = Callable[[Any], Any]
"""A function of a job's wildcards."""
SYNTAX = frozenset("{}<>")
"""Snakemake takes these for wildcards and path variables, and has no way to escape them."""


class Run:
    """The files and resources of the rules, for a plan that has been made or will be on demand."""

    def __init__(self, invocation: Invocation, out: Path, folder: str, records: bool) -> None:
        self._invocation, self._out, self._folder = invocation, out, folder
        self.records = records
        """Whether the run publishes every record."""
        self._held = ExitStack()
        atexit.register(self.close)

    @cached_property
    def index(self) -> Index:
        return read_record(Index, self._out / layout.INDEX)

    def close(self) -> None:
        self._held.close()

    # Outputs

    def file(self, path: Path) -> str:
        """A file of the results folder."""
        return str(Path(self._folder, path))

    def job_file(self, stage: str, name: str | Path) -> str:
        """The pattern of a file in the folder of each job of a stage."""
        return self.file(layout.job_folder(stage, "{key}") / name)

    def tables(self, stage: str, names: Iterable[str]) -> dict[str, str]:
        """The patterns of these tables in the folder of each job of a stage, by name."""
        return {name: self.job_file(stage, f"{name}.parquet") for name in names}

    def parts(self, stage: str, tables: Iterable[str] = ()) -> dict[str, str]:
        """The outputs of a job on products: its parts of these tables and of `problems`, and its outcome."""
        return self.tables(stage, [*tables, "problems"]) | {"outcome": self.job_file(stage, layout.OUTCOME)}

    def log(self, rule: str) -> str:
        return self.file(layout.log_file(rule, "{key}"))

    # Inputs

    def planned(self, path: Path) -> OfJob:
        """A file that the plan writes. It may have a {key}."""
        return lambda wildcards: self._planned(Path(str(path).format(**wildcards)))

    def _planned(self, path: Path) -> str:
        """Where Snakemake runs no jobs the plan writes nothing, and a new, empty file stands in for what it would."""
        is_outdated = not self.index.is_done and path == layout.LISTING  # Asking for the index makes the plan.
        if self._invocation.runs_jobs or ((self._out / path).exists() and not is_outdated):
            return self.file(path)
        (stand_in := self._scratch / path).parent.mkdir(parents=True, exist_ok=True)
        stand_in.touch()
        return str(stand_in)

    @cached_property
    def _scratch(self) -> Path:
        return Path(self._held.enter_context(tempfile.TemporaryDirectory()))

    def of_every_job(self, stage: str, patterns: Iterable[str]) -> OfJob:
        """These outputs of exactly this run's jobs of a stage."""
        return lambda _: _expand(patterns, self.index.jobs.get(stage, {}))

    def outcomes(self, _: Any) -> list[str]:
        """The outcome of each of this run's jobs on products."""
        return [self.file(layout.outcome_file(stage, key)) for stage, keys in self.index.jobs.items() for key in keys]

    def of_its_audits(self, stage: str, patterns: Iterable[str]) -> OfJob:
        """These outputs of the audit jobs that a job of a stage follows."""
        return lambda wildcards: _expand(patterns, self.index.jobs[stage][wildcards.key].audits)

    def of_its_fetch(self, pattern: str) -> OfJob:
        """This output of an audit job's fetch job, if it has one."""
        return lambda wildcards: _expand([pattern], {wildcards.key} & self.index.jobs.get("fetch", {}).keys())

    def of_this_run(self, patterns: Iterable[str]) -> OfJob:
        """These outputs of the rules that take the whole audit."""

        def files(_: Any) -> list[str]:
            with _plain_errors():
                if self.index.correcting:
                    raise UsageError("correct_to: a workflow either audits or corrects. Audit first, without that key")
            return _expand(patterns, [self.index.key])

        return files

    def targets(self, _: Any) -> list[str]:
        """The inputs of the rule `all`."""
        if self.index.correcting:
            return _expand([self.job_file("corrections", layout.CORRECTIONS)], [self.index.key])
        return [self.file(path) for path in (*publication.RESULTS.values(), *[layout.RECORDS] * self.records)]

    # Commands and resources

    def command(self, rule: str) -> Callable[[Any, Any], str]:
        """The command of a rule's jobs, up to their threads and key.

        As a function of the outputs it is not among the params whose change makes Snakemake repeat a job: a moved
        installation changes no result.
        """
        command = shlex.join([sys.executable, "-P", "-m", "sral_batch.pipeline.job_client", str(self._out), rule])
        return lambda wildcards, output: command

    def threads(self, stage: str) -> OfJob:
        return lambda wildcards: self.index.threads(stage, wildcards.key)

    def downloads(self, stage: str) -> OfJob:
        return lambda wildcards: self.index.downloads(stage, wildcards.key)

    def memory_mb(self, stage: str) -> Callable[[Any, int], int]:
        return lambda wildcards, attempt: self.index.memory_mb(stage, wildcards.key, attempt)

    def runtime_min(self, stage: str) -> Callable[[Any, int], int]:
        return lambda wildcards, attempt: self.index.runtime_min(stage, wildcards.key, attempt)

    def _prepare_executor(self) -> None:
        if self._invocation.is_main and self._invocation.runs_jobs and self._invocation.submits_jobs:
            remember_jobs()
            divert_caches((self._out / layout.CACHE).absolute())  # A cluster job's own Snakemake needs one.

    def conclude(self) -> None:
        """Do what is left when every job has succeeded."""


class LaunchedRun(Run):
    """A run that `sral-batch run` or `sral_batch.run` has planned and locked. It starts Snakemake in the results."""

    def __init__(self, invocation: Invocation, index: Index) -> None:
        super().__init__(invocation, Path(), ".", index.records)
        self._index = index
        abort.end_with_owner()

    @cached_property
    def index(self) -> Index:
        self._prepare_executor()
        return self._index


class PlainRun(Run):
    """A run under plain Snakemake, which plans itself and holds the lock until Snakemake exits."""

    def __init__(self, invocation: Invocation, settings: "WorkflowConfig") -> None:
        self.settings, out = settings, Path(settings.config.out)
        folder = settings.folder if SYNTAX.isdisjoint(settings.folder) else _link_to(out)
        super().__init__(invocation, out, folder, settings.config.records)
        self._has_reported = False

    @cached_property
    def index(self) -> Index:
        if not self._invocation.is_main:
            return super().index
        from sral_batch.pipeline.news import notifying_of_break

        with _plain_errors(), notifying_of_break(self.settings.config.notify if self._invocation.runs_jobs else None):
            return self._plan()

    def _plan(self) -> Index:
        # A cluster job need not wait for their libraries.
        from sral_batch.pipeline import job_server, session, statuses

        invocation, config, dest = self._invocation, self.settings.config, self.settings.correct_to
        cores, dry_run = min(invocation.cores or CLUSTER_THREADS, available_cores()), not invocation.runs_jobs
        if dest is None:
            index = self._held.enter_context(session.audit_session(config, cores, dry_run, invocation.forces_all)).index
        else:
            index = self._held.enter_context(session.correction_session(config, dest, cores, dry_run)).index
        if not dry_run:
            self._prepare_executor()
            os.environ.update(abort.ownership())
            if not (index.is_done or invocation.submits_jobs):
                os.environ.update(self._held.enter_context(job_server.serving(self._out, index.correcting)))
            self._held.callback(self._at_exit, index)
            if index.is_done:
                statuses.count_as_run(self._out, only_if_changed=True)
        return index

    def _at_exit(self, index: Index) -> None:
        """If a rule of the user's has failed, it may be the one that tells of the news. So those stay new."""
        from sral_batch.pipeline.news import notify_of_break

        if self._invocation.has_finished:
            with suppress(SystemExit), _plain_errors():  # Snakemake's exit status is settled by now.
                self._report(index)
        elif not self._has_reported:
            notify_of_break(self.settings.config.notify, f"Snakemake did not finish. See {self._out / layout.LOGS}")

    def _report(self, index: Index) -> None:
        from sral_batch.pipeline.news import report_news

        if not self._has_reported:
            self._has_reported = True
            if publication.is_published(self._out, index.key):
                report_news(self.settings.config, self._out, index.key)

    def targets(self, wildcards: Any) -> list[str]:
        has_nothing_to_do = self.index.is_done and self._invocation.runs_jobs and not self._invocation.forces_any
        if has_nothing_to_do and self._fails():  # Snakemake would call no handler, and exit with 0.
            print("Nothing to be done: the results are up to date.", file=sys.stderr)
            self.conclude()
        return super().targets(wildcards)

    def conclude(self) -> None:
        """Report the news, and exit with the status that `fail_on` asks for."""
        with _plain_errors():
            self._report(self.index)
        if self._fails():
            fail_on = self.settings.config.fail_on
            print(f"sral-batch: there are {fail_on} findings: see {self._out / layout.REPORT}", file=sys.stderr)
            sys.exit(NeedsAttention.exit_status)

    def _fails(self) -> bool:
        fail_on = self.settings.config.fail_on
        if not (fail_on and publication.is_published(self._out, self.index.key)):
            return False
        return fails(atomic.read_json(self._out / layout.SUMMARY), fail_on)


_PLAIN_RUNS: dict[str, tuple[Invocation, PlainRun]] = {}
"""By results folder. Snakemake parses a module again for each `use rule` statement, and all must share one plan."""


def prepare(workflow: Any, config: Mapping[str, Any]) -> Run:
    """The run of a Snakefile with this `workflow` and `config`."""
    invocation = Invocation(workflow)
    invocation.limit("sral_downloads", 1)  # A job that downloads has all of the run's connections.
    ensure_user_name()
    is_root = bool(config.get("from_root_snakefile")) and invocation.depth == 1
    with _plain_errors():
        if is_root and "index" in config:
            return LaunchedRun(invocation, read_record(Index, Path(config["index"])))
        from sral_batch.pipeline.workflow_config import workflow_config  # A launched run need not wait for it.

        return _plain_run(invocation, workflow_config(invocation, config, is_root))


def _plain_run(invocation: Invocation, settings: "WorkflowConfig") -> PlainRun:
    out = settings.config.out
    if out in _PLAIN_RUNS:
        earlier, run = _PLAIN_RUNS[out]
        if earlier.workflow is invocation.workflow:
            if run.settings != settings:
                raise UsageError(f"out: two modules with different settings write to {out}: give each its own")
            return run
        run.close()  # A program has called Snakemake's API before.
    _PLAIN_RUNS[out] = invocation, PlainRun(invocation, settings)
    return _PLAIN_RUNS[out][1]


def _link_to(out: Path) -> str:
    """Make a link to the results folder whose name Snakemake can take."""
    link = Path(".snakemake", f"sral-batch-{fingerprint(str(out))}")
    link.parent.mkdir(exist_ok=True)
    if not link.is_symlink():
        link.symlink_to(out, target_is_directory=True)
    return str(link)


def _expand(patterns: Iterable[str], keys: Iterable[str]) -> list[str]:
    return [pattern.replace("{key}", key) for key in keys for pattern in patterns]


@contextmanager
def _plain_errors() -> Iterator[None]:
    """End Snakemake on any error, with one line and its status for ours.

    An error in an input function would only make it drop the rule, and take the last run's files for up to date.
    """
    try:
        yield
    except (SralBatchError, OSError) as error:
        print(f"sral-batch: {describe(error)}", file=sys.stderr, flush=True)
        sys.exit(getattr(error, "exit_status", 1))
    except Exception:
        traceback.print_exc()
        sys.exit(1)
