"""What every stage is given, and the row by which it reports what it passed over."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from sral_batch import layout
from sral_batch.archive.sources import printable
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import Failure
from sral_batch.execution.workers import Workers
from sral_batch.pipeline.index import Index, Job
from sral_batch.pipeline.json_files import read_record
from sral_batch.tables.rows.products import ProblemRow

Manifest = TypeVar("Manifest")


@dataclass
class Context:
    """The job that this process runs. Its working directory is the results folder."""

    index: Index
    stage: str
    key: str
    workers: Workers
    _n_done: int = 0

    @property
    def folder(self) -> Path:
        return layout.job_folder(self.stage, self.key)

    @property
    def job(self) -> Job:
        return self.index.jobs[self.stage][self.key]

    def manifest(self, kind: type[Manifest]) -> Manifest:
        """Read the job's inputs, as the plan wrote them."""
        return read_record(kind, layout.manifest_file(self.stage, self.key))

    def with_run_options(self, settings: AuditSettings) -> AuditSettings:
        """A manifest's settings, with the run's scratch folder and remote access put back.

        Those change no result. They are in no manifest, so that changing them repeats no job.
        """
        return replace(settings, limits=replace(settings.limits, scratch=self.index.scratch, access=self.index.access))

    def advance(self, n_products: int) -> None:
        """Count more products as done, in the file from which the command shows its progress."""
        self._n_done += n_products
        with suppress(OSError):
            share = min(self._n_done / (self.job.n_products or 1), 1)
            layout.progress_file(self.stage, self.key).write_text(str(share))


def problem_row(stage: str, path: str, failure: Failure) -> ProblemRow:
    """The row of the problems table for a file or folder that a stage passed over."""
    return ProblemRow(
        stage=stage, path=printable(path), message=printable(failure.message), reason=failure.reason.value
    )
