"""The manifests, which hold all that each job's result depends on."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from sral_batch.archive.discovery import Problem
from sral_batch.archive.names import ProductName
from sral_batch.catalogue.volumes import Volumes
from sral_batch.config.settings import AuditSettings
from sral_batch.config.sites import Site
from sral_batch.extracts.model import Entry
from sral_batch.pipeline.items import Item


@dataclass(frozen=True)
class AuditManifest:
    """The inputs of an audit job, and of its fetch job."""

    settings: AuditSettings
    items: list[Item]


@dataclass
class Fetched:
    """What a fetch job leaves for its audit job: the entries that it stored, and the id of its run."""

    run: str = ""
    entries: list[Entry] = field(default_factory=list)
    unfetched: dict[str, str] = field(default_factory=dict)
    """Why each failed download failed, by file."""


@dataclass(frozen=True)
class CompareManifest:
    """The inputs of a compare job."""

    settings: AuditSettings
    pairs: list[tuple[ProductName, ProductName, str, str]]
    """The reference and the candidate of each pair, and the labels of their processings."""
    max_delta_db: float
    expect_power_db: dict[str, float]


@dataclass(frozen=True)
class RecordsManifest:
    """The inputs of a records job."""

    settings: AuditSettings


@dataclass(frozen=True)
class RcsManifest:
    """The inputs of a cross-section job."""

    settings: AuditSettings
    sites: list[Site]
    calibration: str
    atmosphere_db: float


@dataclass(frozen=True)
class RunManifest:
    """The inputs of the jobs that take the whole run, besides its listing."""

    settings: AuditSettings
    config: dict[str, Any]
    """The config keys that can change a result, as summary.json gives them."""
    problems: list[Problem]
    store_problems: list[Problem]
    roots: list[str]
    warnings: list[str]
    volumes: Volumes
    catalogued: list[ProductName] | None = None
    """The selected products of the remote archive that `catalogue` names."""
    watched_at: datetime | None = None


@dataclass(frozen=True)
class CorrectManifest:
    """The inputs of a job that writes corrected copies."""

    settings: AuditSettings
    dest: str
    drafts: str
    rows: list[dict[str, Any]]
    """Its products' rows of the products table."""
    unplanned: dict[str, str | None]
    """The products whose folders are only inspected, each with why it is skipped, or None if the run lacks it."""


@dataclass(frozen=True)
class CorrectionsManifest:
    """The inputs of the job that lists the corrections."""

    dest: str
    skipped: dict[str, str]
    """Why each product that has no job was skipped, by product."""
    unplanned: list[str]
    """The products whose folders the jobs only inspect."""
