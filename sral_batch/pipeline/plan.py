"""Decide a run's jobs from the listings of the archives and the store. Planning writes nothing.

Each job is named by a hash of all that goes into it, and its folder is whole once `done.json` is there.
So a result can be missing, but never stale: not after a failure, a lost `.snakemake/` or a dry run.
"""

import os
import uuid
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from sral_batch import atomic, layout, typed
from sral_batch.archive.names import ProductName
from sral_batch.archive.overlaps import overlapping
from sral_batch.archive.sources import Source
from sral_batch.compare.processings import choose_comparisons
from sral_batch.config.model import Config
from sral_batch.config.settings import Access, AuditSettings
from sral_batch.config.sites import Site
from sral_batch.execution.collector import uncollected
from sral_batch.extracts.model import READER_VERSION
from sral_batch.extracts.store import Identities, Identity, Store, expected_bytes, read_identities
from sral_batch.fingerprint import code_digest, fingerprint
from sral_batch.pipeline import grouping, inventory, manifests
from sral_batch.pipeline.index import WORTH_A_WORKER_MB, Index, Job, weight_mb
from sral_batch.pipeline.inventory import select, take_inventory
from sral_batch.pipeline.manifests import Item, Outcome
from sral_batch.pipeline.path_checks import extracts_folder, owner_of

# The code that each stage's numbers depend on. A change to it repeats the stage from the extracts.
STAGE_CODE = {
    "audit": ("physics", "extracts", "audit", "tables", "pipeline/stages", "intervals.py", "compare", "level2"),
    "compare": ("compare",),
    "records": ("audit",),
    "rcs": ("rcs.py", "archive", "reading"),
}
LOADING_SHARE = 0.3
"""What working from an extract costs, of what reading the product would."""


@dataclass
class Plan:
    out: Path
    index: Index
    manifests: dict[tuple[str, str], object] = field(default_factory=dict)
    """What each job is told, by stage and key."""
    store: Store | None = None
    identities: list[Identity] = field(default_factory=list)
    n_to_read: int = 0
    extract_bytes: int = 0
    """What their extracts will take."""
    warnings: list[str] = field(default_factory=list)


class _Planner:
    def __init__(self, config: Config, settings: AuditSettings, store: Store, reread: bool) -> None:
        self._config = config
        self._reread = reread
        # They change no result, so jobs take them from the index.
        self.settings = replace(settings, limits=replace(settings.limits, scratch=None, access=Access()))
        out = Path(config.out)
        index = Index(
            run=uuid.uuid4().hex,
            scheduler=config.dask_scheduler,
            scratch=config.scratch,
            access=settings.limits.access,
            extracts=str(store.folder),
            owner=owner_of(out),
        )
        self.plan = Plan(out, index, store=store)
        self._stamp = cache(lambda pack: atomic.stamp(store.folder / pack))
        self._digest = cache(settings.calibrations.digest)
        self._tries: dict[tuple[str, str], list[int]] = defaultdict(list)
        for stage in STAGE_CODE:
            for folder in (out / layout.WORK / stage).glob("*-*"):
                stem, _, attempt = folder.name.rpartition("-")
                if attempt.isdigit():
                    self._tries[stage, stem].append(int(attempt))

    def add(
        self, stage: str, names: Sequence[ProductName], manifest: object, content: Any, job: Job, fetching: bool = False
    ) -> str:
        """`content` is what the result depends on, besides the code, the settings and the audits."""
        constants = [self._digest(satellite) for satellite in sorted({name.satellite for name in names})]
        settings = typed.plain(self.settings) | {"calibrations": constants}
        code = code_digest(*STAGE_CODE[stage]), READER_VERSION
        stem = f"{grouping.label(names)}-{fingerprint(code, settings, content, job.audits)}"
        attempt, job.pending = self._attempt(stage, stem, job.n_to_read > 0)
        if fetching:
            attempt, job.pending = self._with_fetch(stem, attempt, job.pending)
        key = f"{stem}-{attempt}"
        self.plan.index.jobs.setdefault(stage, {})[key] = job
        self.plan.manifests[stage, key] = manifest
        return key

    def _attempt(self, stage: str, stem: str, has_unread: bool) -> tuple[int, bool]:
        """The last finished attempt if it still holds, else the next one, and whether that has to run."""
        for attempt in sorted(self._tries[stage, stem], reverse=True):
            folder = self.plan.out / layout.job_folder(stage, f"{stem}-{attempt}")
            if (folder / layout.DONE).exists():
                holds = self._holds(folder) and not (self._reread and has_unread)
                return (attempt, False) if holds else (attempt + 1, True)
        return 0, True

    def _with_fetch(self, stem: str, attempt: int, pending: bool) -> tuple[int, bool]:
        """An audit and its fetch run together or not at all, so that what could not be fetched is tried again."""

        def folder() -> Path:
            return self.plan.out / layout.job_folder("fetch", f"{stem}-{attempt}")

        if not pending and not is_whole(folder()):
            attempt, pending = attempt + 1, True
        while pending and (folder() / layout.DONE).exists():
            attempt += 1
        return attempt, pending

    def _holds(self, folder: Path) -> bool:
        done = read_outcome(folder)
        return (
            is_whole(folder)
            and not done.stale
            and not (done.failures and self._config.retry_unreadable)
            and all(self._digest(satellite) == stated for satellite, stated in done.constants.items())
            # Results whose extracts are gone or damaged would stand until their products were gone too.
            and all(stamp and self._stamp(pack) == stamp for pack, stamp in done.packs.items())
        )


def read_outcome(folder: Path) -> Outcome:
    return typed.restore(Outcome, atomic.read_json(folder / layout.DONE, {}))


def is_whole(folder: Path) -> bool:
    """Whether a finished job's files are all still there, at their sizes."""
    files = read_outcome(folder).files
    try:
        return files is not None and all(os.stat(f"{folder}/{file}").st_size == size for file, size in files.items())
    except FileNotFoundError:
        return False


@uncollected()
def make_plan(config: Config, cores: int, reread: bool = False) -> Plan:
    """With `reread`, every product is opened again."""
    settings, store = config.audit_settings(), Store.scan(extracts_folder(config))
    known = [] if reread else read_identities(store.folder)
    known = [each for each in known if not (each.problem and config.retry_unreadable)]
    excluded = [config.out, str(store.folder)]
    listed, listing_warnings = inventory.catalogued(config, settings.limits)
    found = take_inventory(
        config.archives, settings.limits, excluded, Identities(known), cores, config.keep_removed, "L2" in config.level,
        inventory.listing_filter(config),
    )  # fmt: skip
    selection = select(found, store, config, settings.limits, reread)
    store.entries, found.copies = {}, {}  # The selection has all that is needed of them.

    planner, audit_of = _Planner(config, settings, store, reread), dict[str, str]()
    for items in grouping.into_jobs(selection.items):
        key = _add_audit(planner, items)
        audit_of |= dict.fromkeys((item.name.product for item in items), key)
        _add_followers(planner, items, key, config)
    _add_comparisons(planner, selection.items, audit_of, config)

    plan = planner.plan
    manifest = manifests.TablesManifest(
        settings=planner.settings,
        config=config.for_results(),
        inventory=selection.inventory,
        removed=[item.name for item in selection.items if not item.present],
        problems=found.problems,
        store_problems=selection.store_problems,
        roots=found.roots,
        warnings=selection.warnings + listing_warnings,
        catalogued=listed,
    )
    about = [fingerprint(piece) for piece in typed.json_pieces(manifest)]
    plan.index.key = fingerprint(code_digest(), about, plan.index.outputs())
    plan.index.n_products = len(selection.items)
    plan.index.share_cores(cores)
    plan.manifests["tables", plan.index.key] = manifest
    plan.identities, plan.warnings = found.identities, manifest.warnings
    return plan


def _loading_mb(items: Sequence[Item]) -> float:
    return LOADING_SHARE * weight_mb([min(item.copies[0].source.size, 100_000_000) for item in items])


def _add_audit(planner: _Planner, items: list[Item]) -> str:
    unread = [item for item in items if item.unread]
    work_mb = weight_mb([source.size for item in unread if not item.is_remote for source in item.unread])
    work_mb += _loading_mb([item for item in items if item.is_remote or not item.unread])
    job = Job(len(items), work_mb, n_to_read=len(unread))
    # Where its extracts lie is no part of a job's name: the first run does not know it yet.
    content = [(item.name.product, [copy.source for copy in item.copies], item.present, item.later) for item in items]
    content += [
        (item.name.product, copy.entry and copy.entry.location and copy.entry.location.checksum)  # type: ignore[misc]
        for item in items
        for copy in item.copies
        if not item.present
    ]
    manifest, at_services = manifests.AuditManifest(planner.settings, items), [it for it in items if it.is_remote]
    key = planner.add("audit", [item.name for item in items], manifest, content, job, fetching=bool(at_services))
    if at_services:
        planner.plan.index.jobs.setdefault("fetch", {})[key] = fetch_job(
            at_services, job.pending, planner.plan.index.access
        )
        planner.plan.manifests["fetch", key] = manifests.AuditManifest(planner.settings, at_services)
    if job.pending:
        planner.plan.n_to_read += len(unread)
        planner.plan.extract_bytes += sum(
            max(expected_bytes(item.name, source) for source in item.unread) for item in unread if not item.known
        )
    return key


def _add_followers(planner: _Planner, items: list[Item], audit: str, config: Config) -> None:
    names = [item.name for item in items]
    if config.records:
        job = Job(len(items), 3 * _loading_mb(items), [audit])
        planner.add("records", names, manifests.RecordsManifest(planner.settings), None, job)
    if config.sites and (l1a := [item for item in items if item.name.level == "L1A"]):
        calibration = planner.settings.calibrations.get(config.rcs_calibration).name
        sites = [Site(**site.model_dump()) for site in config.sites]
        manifest = manifests.RcsManifest(planner.settings, sites, calibration, config.atmosphere_db)
        content = typed.plain([sites, calibration, config.atmosphere_db])
        job = Job(len(l1a), weight_mb([item.copies[0].source.size for item in l1a]), [audit])
        may_download(job, [item.tiers[0][0].source for item in l1a if item.present])
        job.downloads = any(item.is_remote for item in l1a)
        planner.add("rcs", names, manifest, content, job)


def _add_comparisons(planner: _Planner, items: list[Item], audit_of: dict[str, str], config: Config) -> None:
    """A pair goes with its candidate's job. Those of a product that proves superseded are dropped there."""
    by_name, by_audit = {item.name: item for item in items}, defaultdict(list)
    for sides in choose_comparisons(by_name, config):
        for reference, candidate in overlapping(sides.reference.names, sides.candidate.names):
            pair = reference, candidate, sides.reference.label, sides.candidate.label
            by_audit[audit_of[candidate.product]].append(pair)
    for _, pairs in sorted(by_audit.items()):
        names = list({name: None for pair in pairs for name in pair[:2]})
        audits = sorted({audit_of[name.product] for name in names})
        job = Job(len({pair[1] for pair in pairs}), _loading_mb([by_name[name] for name in names]), audits)
        manifest = manifests.CompareManifest(planner.settings, pairs)
        planner.add("compare", [pair[1] for pair in pairs], manifest, typed.plain(pairs), job)


CONNECTIONS_A_READER = 4


def fetch_job(items: Sequence[Item], pending: bool, access: Access) -> Job:
    unread = [sources for item in items if (sources := item.unread)]
    on_disks = [source.size for sources in unread for source in sources if not source.service]
    # The connections set its pace, so it takes few of the cores that the audits before it could use.
    readers = -(-access.max_connections // CONNECTIONS_A_READER)
    job = Job(len(unread), weight_mb(on_disks) + readers * WORTH_A_WORKER_MB, pending=pending)
    may_download(job, [source for sources in unread for source in sources])
    job.downloads, job.n_to_download = True, sum(bool(sources[0].service) for sources in unread)
    return job


def may_download(job: Job, sources: Iterable[Source]) -> None:
    """Note which of the files that a job opens are remote."""
    sizes = [source.size for source in sources if source.service]
    job.downloads, job.n_to_download, job.download_bytes = bool(sizes), len(sizes), sum(sizes)
