"""Start Snakemake on a plan, follow its output, and report why it failed."""

import os
import shutil
import signal
import subprocess
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import IO

from sral_batch import bundle, layout, shell
from sral_batch.config.model import Config
from sral_batch.errors import RunError, UsageError
from sral_batch.execution.machine import available_cores, ensure_home
from sral_batch.pipeline import abort, job_server, slurm, snakemake_process
from sral_batch.pipeline.index import CLUSTER_THREADS
from sral_batch.pipeline.jobs import ERROR_PREFIX
from sral_batch.pipeline.json_files import write_record
from sral_batch.pipeline.plan import Plan
from sral_batch.pipeline.snakemake_options import parse_snakemake_options

LOG = layout.LOGS / "snakemake.log"
SNAKEMAKE_REPORT = "snakemake-report.html"
OUR_PROFILES = ("local", "slurm")


@dataclass(frozen=True)
class Launch:
    """The options that say how Snakemake is started."""

    cores: int
    profile: str
    dry_run: bool
    slurm_account: str | None
    slurm_partition: str | None
    extra: Sequence[str]
    """The user's own options for Snakemake."""
    forces_all: bool = False
    """Whether they force every job, so that every product is read again."""

    @classmethod
    def of(cls, config: Config, cores: int | None, profile: str, dry_run: bool, extra: Sequence[str]) -> "Launch":
        """Check and complete the options. Raises UsageError if they clash, or the profile cannot run here."""
        ensure_home()
        given = parse_snakemake_options(extra)
        if given.clashing:
            raise UsageError(f"{given.clashing[0]} cannot be passed on to Snakemake: use the options before the --")
        if profile == "slurm" and find_spec("snakemake_executor_plugin_slurm") is None:
            raise UsageError(
                f"--profile slurm needs Snakemake's SLURM plugin: install it with {shell.install_command('slurm')}"
            )
        if profile == "slurm" and shutil.which("sbatch") is None:
            raise UsageError("--profile slurm needs sbatch, which is not on the PATH")
        cores = cores or (min(available_cores(), CLUSTER_THREADS) if profile == "slurm" else available_cores())
        if given.report and os.path.normpath(given.report) == str(layout.REPORT):  # Snakemake runs in the results.
            extra = [*extra, "--report", SNAKEMAKE_REPORT]
        dry_run = dry_run or given.dry_run
        return cls(cores, profile, dry_run, config.slurm_account, config.slurm_partition, extra, given.forces_all)

    @property
    def echoes(self) -> bool:
        """Whether Snakemake's own output is printed: in a dry run, and when the user passes it options."""
        return self.dry_run or bool(self.extra)

    @property
    def may_force(self) -> bool:
        """Whether options or a profile of the user's own may make Snakemake repeat finished jobs."""
        return bool(self.extra) or self.profile not in OUR_PROFILES

    @property
    def may_submit(self) -> bool:
        """Whether the profile or the user's options may send jobs to a cluster."""
        return self.profile != "local" or any(word.startswith(("--executor", "-e", "--profile")) for word in self.extra)

    def options(self) -> list[str]:
        """Our options for Snakemake."""
        options = ["--snakefile", str(bundle.SNAKEFILE), "--nocolor", "--profile", self._profile()]
        if self.profile == "slurm":
            options += self._slurm_options()
        else:
            options += ["--cores", str(self.cores)]
        if not self.extra:  # Only a user's option, such as --report, has a use for Snakemake's notes on each output.
            options.append("--drop-metadata")
        return options + (["--dry-run", "--quiet", "rules"] if self.dry_run else [])

    def _profile(self) -> str:
        if self.profile in OUR_PROFILES:
            return str(bundle.PROFILES / self.profile)
        path = Path(self.profile).expanduser()
        return str(path.absolute()) if path.exists() else self.profile

    def passed_on(self) -> list[str]:
        """The user's options for Snakemake. Their --default-resources replaces ours, so ours are put into it."""
        words = []
        for word in self.extra:
            option, _, value = word.partition("=")
            if option.startswith("--default-r") and "--default-resources".startswith(option):
                words += ["--default-resources", *self._site(), *([value] if value else [])]
            else:
                words.append(word)
        return words

    def _site(self) -> list[str]:
        """The SLURM account and partition, as default resources."""
        site = {"slurm_account": self.slurm_account, "slurm_partition": self.slurm_partition}
        # Quoted twice: Snakemake evaluates a resource's value as Python.
        return [f"{key}={value!r}" for key, value in site.items() if value and self.profile == "slurm"]

    def _slurm_options(self) -> list[str]:
        options = ["--default-resources", *self._site()] if self._site() else []
        # Without accounting, sacct knows no job.
        has_accounting = (
            shutil.which("sacct") and not subprocess.run(["sacct", "-nX", "-S", "now"], capture_output=True).returncode
        )
        return options if has_accounting else [*options, "--slurm-status-command", "squeue"]


def run_snakemake(plan: Plan, launch: Launch, tick: Callable[[], None]) -> None:
    """Run a plan's jobs, and call `tick` a few times a second. Raises RunError, with the cause, if Snakemake fails."""
    with ExitStack() as stack:
        folder, index = plan.out, layout.INDEX
        if launch.dry_run:
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            folder, index = plan.out if plan.out.is_dir() else scratch, scratch / "index.json"
            write_record(index, plan.index)
        elif not launch.extra:
            # Our log has all that Snakemake's earlier ones have, and clusters limit file counts.
            shutil.rmtree(plan.out / ".snakemake" / "log", ignore_errors=True)
        # The user's options come last and win. Ours end with a flag, so that theirs may begin with a target.
        words = [*launch.options(), "--config", f"index={index}", "--ignore-incomplete", *launch.passed_on()]
        submitted = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sral-batch-jobs-")))
        environment = os.environ | abort.ownership() | {slurm.SUBMITTED_VARIABLE: str(submitted)}
        if not (launch.dry_run or launch.may_submit):
            environment |= stack.enter_context(job_server.serving(plan.out, plan.index.correcting))
        # A signal to our process group must not reach a Snakemake that submits jobs: see `_stop`.
        process = snakemake_process.start(words, folder, environment, own_group=launch.may_submit)
        output = _Output(None if launch.dry_run else plan.out / LOG, launch.echoes)
        reader = threading.Thread(target=output.take, args=(process.stdout,), daemon=True)
        reader.start()
        try:
            while reader.is_alive() and process.poll() is None:
                reader.join(0.2)
                tick()
                abort.check_not_halted(plan.out, plan.index.run)
            process.wait()
        except BaseException:
            _stop(process, launch, submitted)
            raise
        if process.returncode:
            slurm.cancel_jobs(submitted)
        reader.join(2)
    if process.returncode:
        abort.check_not_halted(plan.out, plan.index.run)
        raise output.error(plan.out, process.returncode)


def _stop(process: "subprocess.Popen[bytes]", launch: Launch, submitted: Path) -> None:
    """End Snakemake and its jobs, whatever signals still come.

    Snakemake cancels its cluster jobs on one SIGINT. On a second it gives that up, and on SIGTERM it waits for them. At
    a time limit SLURM sends that to every process, so we cancel SLURM's jobs ourselves as well.
    """
    with ExitStack() as handlers:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                handlers.callback(signal.signal, number, signal.signal(number, signal.SIG_IGN))
        process.send_signal(signal.SIGINT)
        with suppress(subprocess.TimeoutExpired):
            process.wait(15 if launch.profile == "slurm" else 60 if launch.may_submit else 1)
        process.kill()  # Local jobs end with it.
        process.wait()
        slurm.cancel_jobs(submitted)


class _Output:
    """Snakemake's output: logged, and kept in memory too, since a full disk takes no log."""

    def __init__(self, log: Path | None, echo: bool) -> None:
        self._log, self._echo = log, echo
        self._last: deque[str] = deque(maxlen=25)
        self._causes: dict[str, None] = {}

    def take(self, stream: IO[bytes]) -> None:
        """Read the output to its end, and note the causes of failed jobs."""
        with ExitStack() as stack:
            log = None
            with suppress(OSError):
                if self._log:
                    self._log.parent.mkdir(parents=True, exist_ok=True)
                    log = stack.enter_context(self._log.open("wb", buffering=0))
            for octets in stream:
                line = octets.decode(errors="replace").rstrip()
                self._last.append(line)
                if line.startswith(ERROR_PREFIX):
                    self._causes[line.removeprefix(ERROR_PREFIX)] = None
                elif "No space left on device" in line or "Disk quota exceeded" in line:
                    self._causes["the disk is full: no space is left for the results"] = None
                with suppress(OSError):
                    if self._echo:
                        print(line, flush=True)
                    if log:
                        log.write(octets)

    def error(self, out: Path, status: int) -> RunError | UsageError:
        """The error to raise for this exit status of Snakemake."""
        if status == 2 and self._last and "error:" in self._last[-1]:
            return UsageError(self._last[-1])
        if self._causes:
            return RunError("\n".join(list(self._causes)[:5]))
        ending = f"was ended by signal {-status}" if status < 0 else "failed"
        return RunError("\n".join([*([] if self._echo else self._last), f"Snakemake {ending}. Its log is {out / LOG}"]))
