"""Decide a run's jobs from the archive's listing. Planning writes nothing.

Each job is named by a hash of all that goes into it, and its folder is whole once `done.json` is there.
So a result can be missing, but never stale: not after a failure, a lost `.snakemake/` or a dry run.
"""

import os
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sral_batch import atomic
from sral_batch.archive.catalogue import Catalogue, Identities, catalogue
from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import lies_in_product
from sral_batch.config.model import Config
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import UsageError
from sral_batch.fingerprint import code_digest, fingerprint
from sral_batch.migration.sides import choose_sides
from sral_batch.migration.spans import overlapping, superseded
from sral_batch.pipeline import layout
from sral_batch.pipeline.index import Index, Job, weight_mb

# The code that each stage's numbers depend on.
_TABLE_CODE = ("tables/schemas.py", "tables/storage.py")
STAGE_CODE = {
    "audit": ("physics", "archive", "reading", "audit", *_TABLE_CODE),
    "compare": ("migration/difference.py", "migration/pairs.py"),
    "records": ("migration/records.py",),
    "rcs": ("rcs",),
}


@dataclass
class Plan:
    out: Path
    index: Index
    manifests: dict[tuple[str, str], dict[str, Any]] = field(default_factory=dict)
    """What each job is told, by stage and key."""
    identities: Identities | None = None


def shard_of(name: ProductName) -> str:
    return f"{name.satellite}-{name.collection or 'x'}-{name.platform or 'x'}-{name.cycle or 0:03}"


class _Planner:
    def __init__(self, config: Config, settings: AuditSettings) -> None:
        self._config = config
        self._settings = settings
        self.settings_json = settings.to_json()
        self.settings_json["limits"]["scratch"] = None  # It changes no result, so jobs take it from the index.
        self._tries: dict[tuple[str, str], list[int]] = defaultdict(list)
        self.plan = Plan(Path(config.out), Index("", 0, {}, scheduler=config.dask_scheduler, scratch=config.scratch))
        for stage in STAGE_CODE:
            for folder in (self.plan.out / layout.WORK / stage).glob("*-*"):
                stem, _, attempt = folder.name.rpartition("-")
                if attempt.isdigit():
                    self._tries[stage, stem].append(int(attempt))

    def add(self, stage: str, shard: str, content: dict[str, Any], job: Job) -> str:
        satellite = shard[:3]
        settings = self.settings_json | {"calibrations": self._settings.calibrations.digest(satellite)}
        stem = f"{shard}-{fingerprint(code_digest(*STAGE_CODE[stage]), settings, content, job.audits)}"
        attempt, job.pending = self._attempt(stage, stem)
        key = f"{stem}-{attempt}"
        audits = [str(layout.job_folder("audit", audit)) for audit in job.audits]
        self.plan.index.jobs.setdefault(stage, {})[key] = job
        self.plan.manifests[stage, key] = content | {"settings": self.settings_json, "audits": audits}
        return key

    def _attempt(self, stage: str, stem: str) -> tuple[int, bool]:
        """The last finished attempt if it still holds, else the next one, and whether that has to run."""
        for attempt in sorted(self._tries[stage, stem], reverse=True):
            folder = self.plan.out / layout.job_folder(stage, f"{stem}-{attempt}")
            if (folder / layout.DONE).exists():
                return (attempt, False) if self._holds(folder) else (attempt + 1, True)
        return 0, True

    def _holds(self, folder: Path) -> bool:
        done = atomic.read_json(folder / layout.DONE, {})
        digest = self._settings.calibrations.digest
        return (
            is_whole(folder, done)
            and not done["stale"]
            and not (done["failures"] and self._config.retry_unreadable)
            and all(digest(satellite) == stated for satellite, stated in done["constants"].items())
        )


def is_whole(folder: Path, done: dict[str, Any]) -> bool:
    """Whether a finished job's files are all still there, at their sizes."""
    try:
        return "files" in done and all(
            os.stat(f"{folder}/{file}").st_size == size for file, size in done["files"].items()
        )
    except FileNotFoundError:
        return False


def make_plan(config: Config, cores: int) -> Plan:
    settings = config.audit_settings()
    found = _discover(config, settings, cores)
    status = {
        name: "unsupported" if not name.level else "selected" if config.selects(name) else "filtered"
        for name in found.copies
    }
    selected = [name for name in found.copies if status[name] == "selected"]
    if not selected:
        raise UsageError(_nothing_selected(found))
    replaced = superseded(selected)
    shards = defaultdict(list)
    for name in selected:
        shards[shard_of(name)].append(name)

    def job(names: list[ProductName], audits: list[str]) -> Job:
        return Job(len(names), weight_mb([found.copies[name][0].size for name in names]), audits)

    planner, audits = _Planner(config, settings), {}
    for shard, names in sorted(shards.items()):
        entries = [[name.product, found.copies[name], name.product in replaced] for name in names]
        audits[shard] = planner.add("audit", shard, {"products": entries}, job(names, []))
        if config.records:
            planner.add("records", shard, {}, job(names, [audits[shard]]))
        if config.sites and (l1a := [name for name in names if name.level == "L1A"]):
            sites = [site.model_dump() for site in config.sites]
            content = {"sites": sites, "calibration": config.rcs_calibration, "atmosphere_db": config.atmosphere_db}
            planner.add("rcs", shard, content, job(l1a, [audits[shard]]))
    for shard, pairs in sorted(_pairs_by_shard(selected, replaced, config).items()):
        names = list({name: None for pair in pairs for name in pair[:2]})
        content = {
            "pairs": [[reference.product, candidate.product, *labels] for reference, candidate, *labels in pairs]
        }
        planner.add("compare", shard, content, job(names, sorted({audits[shard_of(name)] for name in names})))

    plan = planner.plan
    manifest = {
        "inventory": [[name.product, status[name], copies] for name, copies in found.copies.items()],
        "problems": found.problems,
        "roots": found.roots,
        "config": config.for_results(),
        "settings": planner.settings_json,
    }
    plan.index.key = fingerprint(code_digest(), manifest, plan.index.outputs())
    plan.index.n_products = len(selected)
    plan.index.share_cores(cores)
    plan.manifests["tables", plan.index.key] = manifest
    plan.identities = found.identities
    return plan


def check_places(config: Config) -> None:
    """Refuse what would make the run write into its archive, before anything is created."""
    if not config.archives:
        raise UsageError("archives: name at least one, on the command line or in the config")
    out = Path(config.out).resolve()
    if out.exists() and not out.is_dir():
        raise UsageError(f"out: {config.out} is a file, not a folder")
    if config.scratch and not os.path.isdir(config.scratch):
        raise UsageError(f"scratch: {config.scratch} is not a folder")
    own = [out / part for part in (layout.WORK, layout.TABLES, layout.FIGURES, layout.RECORDS)]
    for archive in config.archives:
        real = Path(os.path.realpath(archive))
        if real == out or any(map(real.is_relative_to, own)) or (out.is_relative_to(real) and lies_in_product(out)):
            raise UsageError(f"out: the results in {config.out} would be written into the archive {archive}")


def _discover(config: Config, settings: AuditSettings, cores: int) -> Catalogue:
    known = atomic.read_json(Path(config.out) / layout.IDENTITIES, {}).get(code_digest("archive"), {})
    if config.retry_unreadable:
        known = {key: identity for key, identity in known.items() if not identity["problem"]}
    return catalogue(config.archives, settings.limits, [config.out], known, cores)


def _pairs_by_shard(names: list[ProductName], replaced: set[str], config: Config) -> dict[str, list[Any]]:
    """A pair goes with its candidate's shard, wherever the reference's cycle begins and ends."""
    shards = defaultdict(list)
    for sides in choose_sides(names, config):
        current = ([name for name in side.names if name.product not in replaced] for side in sides)
        for reference, candidate in overlapping(*current):
            shards[shard_of(candidate)].append((reference, candidate, sides.reference.label, sides.candidate.label))
    return shards


def _nothing_selected(found: Catalogue) -> str:
    supported = [name for name in found.copies if name.level]
    if not supported:
        types = ", ".join(sorted({name.product_type for name in found.copies})[:10])
        return f"no L1B, L1A or L1B-S product was found, only {types}"
    kinds = Counter(f"{name.satellite} {name.collection} {name.platform} {name.timeliness}" for name in supported)
    held = ", ".join(f"{kind} ({count})" for kind, count in sorted(kinds.items())[:12])
    first, last = min(name.start for name in supported), max(name.stop for name in supported)
    return f"no product matches the selection. The archive holds {held}, from {first:%Y-%m-%d} to {last:%Y-%m-%d}"
