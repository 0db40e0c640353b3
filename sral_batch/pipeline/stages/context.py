"""What every stage is given."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from sral_batch import atomic, typed
from sral_batch.config.settings import AuditSettings
from sral_batch.execution.spread import Workers
from sral_batch.pipeline import layout
from sral_batch.pipeline.index import Index, Job

Manifest = TypeVar("Manifest")


@dataclass(frozen=True)
class Context:
    """A job, which runs in the results folder."""

    index: Index
    stage: str
    key: str
    workers: Workers

    @property
    def folder(self) -> Path:
        return layout.job_folder(self.stage, self.key)

    @property
    def job(self) -> Job:
        return self.index.jobs[self.stage][self.key]

    def manifest(self, kind: type[Manifest]) -> Manifest:
        return typed.restore(kind, atomic.read_json(layout.manifest_file(self.stage, self.key)))

    def running(self, settings: AuditSettings) -> AuditSettings:
        """With what says only how to run. That is in no manifest, so that changing it outdates no job."""
        return replace(settings, limits=replace(settings.limits, scratch=self.index.scratch, access=self.index.access))
