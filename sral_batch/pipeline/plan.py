"""Plan a run's jobs from a listing of the archives and the file catalogue. Planning writes nothing.

Each job is named by a hash of all that it is given. So a result can be missing, but never stale: not after a failure,
a lost `.snakemake/` or a dry run.
"""

import math
import uuid
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import pyarrow as pa

from sral_batch import layout
from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import Source
from sral_batch.catalogue.identities import Identities, identities_in
from sral_batch.catalogue.inventory import listing_table
from sral_batch.catalogue.listing import Listing, list_archives, listing_filter, remote_catalogue
from sral_batch.catalogue.model import Catalogue
from sral_batch.catalogue.storage import open_catalogue, read_catalogue
from sral_batch.catalogue.updates import PackChanges, with_packs
from sral_batch.catalogue.volumes import check_volumes, request_mounts
from sral_batch.compare.processings import choose_comparisons
from sral_batch.config.model import Config
from sral_batch.config.settings import Access, AuditSettings, Limits
from sral_batch.config.sites import Site
from sral_batch.config.spelling import is_remote
from sral_batch.errors import UsageError
from sral_batch.execution.readers import stop_readers
from sral_batch.extracts.store import Store, expected_bytes
from sral_batch.findings.model import UNMOUNTED
from sral_batch.fingerprint import code_digest, digest, fingerprint
from sral_batch.pipeline import grouping, manifests
from sral_batch.pipeline.accept import is_accepted
from sral_batch.pipeline.index import MIN_MB_PER_THREAD, Index, Job, Rereading, weight_mb
from sral_batch.pipeline.items import Item
from sral_batch.pipeline.json_files import json_text
from sral_batch.pipeline.outcomes import Outcome, whole_outcome
from sral_batch.pipeline.path_checks import extracts_folder, owner_of
from sral_batch.pipeline.selection import select

LOADING_SHARE = 0.3
"""The work of loading an extract, as a share of that of reading its product."""


@dataclass
class Plan:
    """A run's jobs with their inputs, and what the command says of them before they start."""

    out: Path
    index: Index
    manifests: dict[Path, str] = field(default_factory=dict)
    """The text of each manifest that is to be written, by its path in the results folder."""
    listing: pa.Table | None = None
    damaged_packs: list[str] = field(default_factory=list)
    n_to_read: int = 0
    n_old_extracts: int = 0
    """The products that are there, and will be judged from an extract that --upgrade-extracts would renew."""
    extract_bytes: int = 0
    """The space that the extracts of the products to read will take."""
    warnings: list[str] = field(default_factory=list)


def make_plan(config: Config, cores: int, read_everything: bool = False) -> Plan:
    """Plan an audit of the config's archives. With `read_everything`, every product is opened again."""
    out, extracts, settings = Path(config.out), extracts_folder(config), config.audit_settings()
    rereading = Rereading(read_everything, config.retry_unreadable, config.upgrade_extracts)
    catalogue, pack_changes = with_packs(open_catalogue(out, extracts), extracts)
    catalogued, catalogue_warnings = remote_catalogue(config, settings.limits)
    found = _list_archives(config, catalogue, settings.limits, rereading, cores)
    volumes = check_volumes(catalogue, config.archives, found, partial(is_accepted, out, UNMOUNTED))
    store = catalogue.store(extracts, damaged=pack_changes.damaged)
    selection = select(found, catalogue, store, config, settings)
    listing = listing_table(selection.listed, found.identities)
    stop_readers()
    found.copies.clear()  # A mission's listing is large, and from here on the table and the items will do.
    selection.listed.clear()

    planner = _Planner(config, settings, store, rereading, catalogue.never_read(listing), pack_changes)
    _add_jobs(planner, selection.items, config)
    plan, warnings = planner.plan, selection.warnings + catalogue_warnings
    manifest = manifests.RunManifest(
        settings=planner.settings,
        config=config.for_results(),
        problems=found.problems,
        store_problems=selection.store_problems,
        roots=found.roots,
        warnings=warnings,
        volumes=volumes,
        catalogued=catalogued,
        watched_at=config.watched_at(),
    )
    plan.manifests[layout.RUN_MANIFEST] = text = json_text(manifest)
    listing_hash = digest(batch.serialize() for batch in listing.to_batches())
    plan.index.key = inputs_hash(text, [listing_hash, *(key for keys in plan.index.jobs.values() for key in keys)])
    plan.index.roots = [root for root in found.roots if not is_remote(root)]
    plan.index.mount_points = [volume.mount_point for volume in volumes.known if not volume.unmounted]
    plan.index.n_products = len(selection.items)
    plan.index.share_cores(cores)
    plan.listing, plan.damaged_packs, plan.warnings = listing, store.damaged, warnings
    return plan


def _list_archives(config: Config, catalogue: Catalogue, limits: Limits, rereading: Rereading, cores: int) -> Listing:
    """List the config's archives. Of the files that their names do not identify, only unknown ones are opened."""
    known = [] if rereading.everything else [*identities_in(catalogue), *identities_in(_unpublished(Path(config.out)))]
    request_mounts(catalogue, config.archives)
    return list_archives(
        config.archives,
        limits,
        excluded=[config.out, str(extracts_folder(config))],
        known=Identities(each for each in known if not (each.problem and rereading.failures)),
        cores=cores,
        may_be_empty=config.keep_removed,
        level2="L2" in config.level,
        listing_filter=listing_filter(config),
        may_be_unmounted=bool(catalogue.notes.volumes),
    )


def _unpublished(out: Path) -> Catalogue:
    """The catalogue of a run that did not reach its end. Empty if the last run did."""
    discovered, published = out / layout.DISCOVERED, out / layout.CATALOGUE
    with suppress(FileNotFoundError, UsageError):
        if not published.exists() or discovered.stat().st_mtime_ns > published.stat().st_mtime_ns:
            return read_catalogue(discovered) or Catalogue()
    return Catalogue()


class _Planner:
    """Names the jobs of a plan, and finds those that an earlier run has finished."""

    def __init__(
        self,
        config: Config,
        settings: AuditSettings,
        store: Store,
        rereading: Rereading,
        never_read: set[str],
        pack_changes: PackChanges,
    ) -> None:
        self._store, self._rereading = store, rereading
        self._never_read, self._changed_at_ns = never_read, pack_changes.changed_at_ns
        self.has_remote_archive = any(map(is_remote, config.archives))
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
            records=config.records,
            rereading=rereading,
        )
        self.plan = Plan(out, index)
        self._attempts: dict[tuple[str, str], list[int]] = defaultdict(list)
        for stage in layout.SHARD_STAGES:
            for folder in (out / layout.WORK / stage).glob("*-*"):
                stem, _, attempt = folder.name.rpartition("-")
                if attempt.isdigit():
                    self._attempts[stage, stem].append(int(attempt))

    def add(
        self,
        stage: str,
        names: Sequence[ProductName],
        manifest: object,
        job: Job,
        fetching: bool = False,
        outdated_before_ns: float = 0,
    ) -> str:
        """Add a job on these products to the plan, and return its key: label, hash of its inputs, and attempt.

        If it was finished before the time `outdated_before_ns`, it runs again.
        """
        text = json_text(manifest)
        stem = f"{grouping.label(names)}-{inputs_hash(text, job.audits)}"
        attempt, outcome = self._last_attempt(stage, stem)
        job.pending = not self._is_reusable(outcome) or self._finished_ns(stage, stem, attempt) < outdated_before_ns
        if fetching and not job.pending:  # An audit and its fetch run together, so that failed downloads are retried.
            job.pending = whole_outcome(self._folder("fetch", stem, attempt)) is None
        if job.pending:
            attempt = self._first_unfetched(stem, attempt + 1)
        elif outcome:
            self.plan.n_old_extracts += outcome.n_renewable
        key = f"{stem}-{attempt}"
        self.plan.index.jobs.setdefault(stage, {})[key] = job
        if not (self.plan.out / (path := layout.manifest_file(stage, key))).exists():
            self.plan.manifests[path] = text
        return key

    def store_changed_ns(self, items: Sequence[Item]) -> float:
        """When the store's readings of these products last changed, if the catalogue did not know. Else 0.

        It is infinite if one has to be opened. A result whose extracts are gone or damaged would otherwise stand until
        its products were gone too.
        """
        lacking = (item for item in items if self._rereading.everything or item.name.product in self._never_read)
        if any(item.unread for item in lacking):
            return math.inf
        return max(self._changed_at_ns.get(item.name.product, 0) for item in items)

    def with_entries(self, items: Iterable[Item]) -> list[Item]:
        """The items with the store's entries, which spare a job reading them."""
        return [item.with_stored_entries(self._store, self.settings, self._rereading) for item in items]

    def _folder(self, stage: str, stem: str, attempt: int) -> Path:
        return self.plan.out / layout.job_folder(stage, f"{stem}-{attempt}")

    def _finished_ns(self, stage: str, stem: str, attempt: int) -> int:
        return (self._folder(stage, stem, attempt) / layout.OUTCOME).stat().st_mtime_ns

    def _last_attempt(self, stage: str, stem: str) -> tuple[int, Outcome | None]:
        """The number of the last attempt at a job that was finished, or -1, and its outcome if it is still whole."""
        for attempt in sorted(self._attempts[stage, stem], reverse=True):
            if ((folder := self._folder(stage, stem, attempt)) / layout.OUTCOME).exists():
                return attempt, whole_outcome(folder)
        return -1, None

    def _first_unfetched(self, stem: str, attempt: int) -> int:
        """The first attempt at a job, from this one on, for which no fetch job has been finished."""
        while (self._folder("fetch", stem, attempt) / layout.OUTCOME).exists():
            attempt += 1
        return attempt

    def _is_reusable(self, outcome: Outcome | None) -> bool:
        """Whether the result of a finished job still holds."""
        return (
            outcome is not None
            and not outcome.stale
            and not (outcome.failures and self._rereading.failures)
            and not (outcome.n_renewable and self._rereading.old_extracts)
        )


def inputs_hash(manifest: str, earlier_jobs: Sequence[str]) -> str:
    """Hash all that a job is given: the package's code, the text of its manifest, and the jobs that it follows.

    A field that is added to a manifest, or to the settings in it, therefore counts without being listed anywhere.
    """
    return fingerprint(code_digest(), digest([manifest.encode()]), earlier_jobs)


def _add_jobs(planner: _Planner, items: list[Item], config: Config) -> None:
    """Add every job on products."""
    planner.plan.index.jobs["audit"] = {}  # It stays empty if every product is out of reach.
    audit_of: dict[str, str] = {}
    for group in grouping.into_jobs(items) if items else ():
        key = _add_audit(planner, group)
        audit_of |= dict.fromkeys((item.name.product for item in group), key)
        _add_records_and_rcs(planner, group, key, config)
    _add_comparisons(planner, items, audit_of, config)


def _loading_mb(items: Sequence[Item]) -> float:
    """The work of loading these products' extracts, in the megabytes of `weight_mb`."""
    return LOADING_SHARE * weight_mb([min(item.copies[0].source.size, 100_000_000) for item in items])


def _add_audit(planner: _Planner, items: list[Item]) -> str:
    """Add an audit job, with a fetch job if it has remote products. Returns its key.

    The store's entries tell how much the job has to read. They are looked up only for a job that runs or may download.
    """
    plan, job = planner.plan, Job(len(items), _loading_mb(items))
    fetching = planner.has_remote_archive and any(item.is_remote for item in items)
    manifest = manifests.AuditManifest(planner.settings, items)
    key = planner.add("audit", [item.name for item in items], manifest, job, fetching, planner.store_changed_ns(items))
    if not (job.pending or fetching):
        return key
    items = planner.with_entries(items)
    unread = [item for item in items if item.unread]
    job.weight_mb = weight_mb([source.size for item in unread if not item.is_remote for source in item.unread])
    job.weight_mb += _loading_mb([item for item in items if item.is_remote or not item.unread])
    if fetching:
        remote = [item for item in items if item.is_remote]
        plan.index.jobs.setdefault("fetch", {})[key] = fetch_job(remote, job.pending, plan.index.access)
    if job.pending:
        plan.n_to_read += len(unread)
        plan.n_old_extracts += sum(item.has_old_extract for item in items)
        plan.extract_bytes += sum(
            max(expected_bytes(item.name, source) for source in item.unread) for item in unread if not item.known
        )
    return key


def _add_records_and_rcs(planner: _Planner, items: list[Item], audit: str, config: Config) -> None:
    """Add the jobs that follow an audit job on the same products, if the config asks for them."""
    names = [item.name for item in items]
    if config.records:
        job = Job(len(items), 3 * _loading_mb(items), [audit])
        planner.add("records", names, manifests.RecordsManifest(planner.settings), job)
    if config.sites and (l1a := [item for item in items if item.name.level == "L1A"]):
        calibration = planner.settings.calibrations.get(config.rcs_calibration).name
        sites = [Site(**site.model_dump()) for site in config.sites]
        manifest = manifests.RcsManifest(planner.settings, sites, calibration, config.atmosphere_db)
        job = Job(len(l1a), weight_mb([item.copies[0].source.size for item in l1a]), [audit])
        if remote := planner.with_entries([item for item in l1a if item.is_remote]):
            may_download(job, [item.tiers[0][0].source for item in remote])
            job.downloads = True
        planner.add("rcs", names, manifest, job)


def _add_comparisons(planner: _Planner, items: list[Item], audit_of: dict[str, str], config: Config) -> None:
    """Add a compare job for each audit job that holds candidates. The job itself drops superseded products."""
    by_name, by_audit = {item.name.product: item for item in items}, defaultdict(list)
    for comparison in choose_comparisons((item.name for item in items), config):
        for reference, candidate in comparison.pairs():
            pair = reference, candidate, comparison.reference.label, comparison.candidate.label
            by_audit[audit_of[candidate.product]].append(pair)
    for _, pairs in sorted(by_audit.items()):
        names = list({name: None for pair in pairs for name in pair[:2]})
        audits = sorted({audit_of[name.product] for name in names})
        job = Job(len({pair[1] for pair in pairs}), _loading_mb([by_name[name.product] for name in names]), audits)
        manifest = manifests.CompareManifest(
            planner.settings, pairs, config.max_delta_db, dict(config.expect_power_db.items())
        )
        planner.add("compare", [pair[1] for pair in pairs], manifest, job)


CONNECTIONS_PER_READER = 4


def fetch_job(items: Sequence[Item], pending: bool, access: Access) -> Job:
    """Size the job that downloads these products."""
    unread = [sources for item in items if (sources := item.unread)]
    on_disks = [source.size for sources in unread for source in sources if not source.service]
    # The connections set its pace, so it takes few of the cores that the audits before it could use.
    readers = -(-access.max_connections // CONNECTIONS_PER_READER)
    job = Job(len(unread), weight_mb(on_disks) + readers * MIN_MB_PER_THREAD, pending=pending)
    may_download(job, [source for sources in unread for source in sources])
    job.downloads, job.n_to_download = True, sum(bool(sources[0].service) for sources in unread)
    return job


def may_download(job: Job, sources: Iterable[Source]) -> None:
    """Note in a job how many of the files that it opens are remote, and their size."""
    sizes = [source.size for source in sources if source.service]
    job.downloads, job.n_to_download, job.download_bytes = bool(sizes), len(sizes), sum(sizes)
