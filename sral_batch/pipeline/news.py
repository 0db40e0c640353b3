"""Tell of a run's news, or that it broke, and decide whether the news are used up."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from sral_batch import layout
from sral_batch.config.model import Config
from sral_batch.errors import NeedsAttention, RunError, SralBatchError, describe
from sral_batch.findings.summary_file import read_summary
from sral_batch.pipeline import publication
from sral_batch.pipeline.json_files import read_record, write_record
from sral_batch.report.terminal import news_lines
from sral_batch.tables.codes import ProductState, Verdict

NOTIFY_SECONDS = 600


class NotNotified(RunError):
    """The command of `notify` has failed."""


@dataclass(frozen=True)
class Schedule:
    """The note that a results folder has scheduled runs. Its news are theirs to use up."""

    key: Literal["watch", "notify"]
    """The config key that they are known by."""
    undelivered: bool = False
    """Whether the command of `notify` has failed, and not succeeded since."""


def note_schedule(out: Path, config: Config) -> None:
    """Note it in a results folder if this run, or the one whose results are there, watches or notifies."""
    noted = _schedule(out)
    if noted and noted.key == "watch":
        return
    if config.watch or read_summary(out / layout.SUMMARY).get("config", {}).get("watch"):
        write_record(out / layout.SCHEDULE, Schedule("watch", bool(noted and noted.undelivered)))
    elif config.notify and not noted:
        write_record(out / layout.SCHEDULE, Schedule("notify"))


def report_news(config: Config, out: Path, key: str) -> bool:
    """Give the news of a published run to the command of `notify`, and note them as reported, as the run's last act.

    Returns False if they stay new for the folder's scheduled runs. Raises NotNotified if the command fails.
    """
    schedule = _schedule(out)
    if config.notify and schedule:
        summary = read_summary(out / layout.SUMMARY)
        if lines := list(news_lines(summary, out, config.fail_on == "open", fails_strict(config, summary))):
            write_record(out / layout.SCHEDULE, replace(schedule, undelivered=True))
            _notify(config.notify, lines)
        write_record(out / layout.SCHEDULE, schedule := replace(schedule, undelivered=False))
    if schedule and (schedule.undelivered or not getattr(config, schedule.key)):
        return False
    publication.note_reported(out, key)
    return True


def fails_strict(config: Config, summary: dict[str, Any]) -> bool:
    """Whether `strict` is set, and a product is faulty or could not be fetched."""
    return config.strict and bool(summary["states"][ProductState.FAULTY] or summary["verdicts"][Verdict.UNFETCHED])


@contextmanager
def notifying_of_break(command: str | None) -> Iterator[None]:
    """Give the cause to the command of `notify`, if there is one, when the block raises or is ended by a signal."""
    try:
        yield
    except (NeedsAttention, NotNotified):
        raise
    except BaseException as error:
        notify_of_break(command, _cause(error))
        raise


def notify_of_break(command: str | None, cause: str) -> None:
    """Tell the command of `notify` that a run broke. If that fails too, the run's own error is the one to show."""
    if command:
        with suppress(NotNotified):
            _notify(command, [f"sral-batch: the run broke: {cause}"])


def _cause(error: BaseException) -> str:
    if isinstance(error, SralBatchError | OSError):
        return describe(error)
    if isinstance(error, SystemExit | KeyboardInterrupt):
        return "it was terminated or interrupted, perhaps at its time limit. The same command resumes."
    return f"{type(error).__name__}: {error}"


def _notify(command: str, lines: list[str]) -> None:
    text = "".join(f"{line}\n" for line in lines).encode(errors="backslashreplace")
    try:
        status = subprocess.run(command, shell=True, input=text, timeout=NOTIFY_SECONDS).returncode
        problem = f"ended with status {status}" if status else None
    except subprocess.TimeoutExpired:
        problem = f"did not end within {NOTIFY_SECONDS} seconds"
    except OSError as error:
        problem = f"could not be started ({error.strerror})"
    if problem:
        raise NotNotified(f"notify: the command {problem}, so the findings stay new")


def _schedule(out: Path) -> Schedule | None:
    try:
        return read_record(Schedule, out / layout.SCHEDULE)
    except (FileNotFoundError, ValueError):
        return None
