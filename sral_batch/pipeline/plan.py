"""Plan a run's jobs from the listings of the archives and the store. Planning writes nothing.

Each job is named by a hash of all that it is given, and its folder is whole once `done.json` is there. So a result can
be missing, but never stale: not after a failure, a lost `.snakemake/` or a dry run.
"""

import os
import uuid
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from sral_batch import atomic, layout, typed
from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import Source
from sral_batch.compare.processings import choose_comparisons
from sral_batch.config.model import Config
from sral_batch.config.settings import Access, AuditSettings
from sral_batch.config.sites import Site
from sral_batch.config.spelling import is_remote
from sral_batch.extracts.store import Identities, Identity, Store, expected_bytes, read_identities
from sral_batch.fingerprint import code_digest, digest, fingerprint
from sral_batch.pipeline import grouping, inventory, manifests
from sral_batch.pipeline.index import MIN_MB_PER_THREAD, Index, Job, weight_mb
from sral_batch.pipeline.inventory import select, take_inventory, with_stored_entries
from sral_batch.pipeline.manifests import Item, Outcome
from sral_batch.pipeline.path_checks import extracts_folder, owner_of
from sral_batch.pipeline.unmounted import check_volumes, remembered_volumes

LOADING_SHARE = 0.3
"""The work of loading an extract, as a share of that of reading its product."""


@dataclass
class Plan:
    """A run's jobs with their inputs, and what the command says of them before they start."""

    out: Path
    index: Index
    manifests: dict[tuple[str, str], object] = field(default_factory=dict)
    """The manifest of each job that may run, by stage and key."""
    store: Store | None = None
    identities: list[Identity] = field(default_factory=list)
    n_to_read: int = 0
    n_old_extracts: int = 0
    """The products that are there, and will be judged from an extract that --upgrade-extracts would renew."""
    extract_bytes: int = 0
    """The space that the extracts of the products to read will take."""
    warnings: list[str] = field(default_factory=list)
    may_force: bool = False
    """Whether Snakemake may have been told to repeat finished jobs, so that those need their manifests too."""
    is_done: bool = False
    """Whether its results are in place already, so that Snakemake would have nothing to do."""


class _Planner:
    """Names the jobs of a plan, and finds those that an earlier run has finished."""

    def __init__(self, config: Config, settings: AuditSettings, store: Store, reread: bool, may_force: bool) -> None:
        self._config, self._store, self.reread = config, store, reread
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
        )
        self.plan = Plan(out, index, store=store, may_force=may_force or reread)
        self._stamp = cache(lambda pack: atomic.stamp(store.folder / pack))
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
        repeat: bool = False,
    ) -> str:
        """Add a job on these products to the plan, and return its key: label, hash of its inputs, and attempt.

        With `repeat` it runs even if it has been finished.
        """
        stem = f"{grouping.label(names)}-{inputs_hash(manifest, job.audits)}"
        attempt, job.pending = self._attempt(stage, stem, repeat)
        if fetching:
            attempt, job.pending = self._with_fetch(stem, attempt, job.pending)
        key = f"{stem}-{attempt}"
        self.plan.index.jobs.setdefault(stage, {})[key] = job
        self.plan.manifests[stage, key] = manifest
        return key

    def with_entries(self, items: list[Item]) -> list[Item]:
        """The items with the store's entries, which spare a job reading them."""
        return [with_stored_entries(it, self._store, self._config, self.settings.limits, self.reread) for it in items]

    def _attempt(self, stage: str, stem: str, repeat: bool) -> tuple[int, bool]:
        """The number of the last finished attempt if it is reusable, else the next; and whether that has to run."""
        for attempt in sorted(self._attempts[stage, stem], reverse=True):
            folder = self.plan.out / layout.job_folder(stage, f"{stem}-{attempt}")
            if (folder / layout.DONE).exists():
                return (attempt, False) if not repeat and self._is_reusable(folder) else (attempt + 1, True)
        return 0, True

    def _with_fetch(self, stem: str, attempt: int, pending: bool) -> tuple[int, bool]:
        """Adjust `_attempt` so that an audit and its fetch run together or not at all: failed downloads are retried."""

        def folder() -> Path:
            return self.plan.out / layout.job_folder("fetch", f"{stem}-{attempt}")

        if not pending and not is_whole(folder()):
            attempt, pending = attempt + 1, True
        while pending and (folder() / layout.DONE).exists():
            attempt += 1
        return attempt, pending

    def _is_reusable(self, folder: Path) -> bool:
        """Whether the result of the finished job in this folder still holds."""
        done = read_outcome(folder)
        return (
            is_whole(folder)
            and not done.stale
            and not (done.failures and self._config.retry_unreadable)
            and not (done.n_renewable and self._config.upgrade_extracts)
            # Results whose extracts are gone or damaged would stand until their products were gone too.
            and all(stamp and self._stamp(pack) == stamp for pack, stamp in done.packs.items())
        )


def inputs_hash(manifest: object, earlier_jobs: Sequence[str]) -> str:
    """Hash all that a job is given: the package's code, the whole of its manifest, and the jobs that it follows.

    A field that is added to a manifest, or to the settings in it, therefore counts without being listed anywhere.
    """
    if isinstance(manifest, manifests.AuditManifest):
        manifest = replace(manifest, items=[item.without_cache() for item in manifest.items])
    return fingerprint(code_digest(), digest(map(str.encode, typed.json_pieces(manifest))), earlier_jobs)


def read_outcome(folder: Path) -> Outcome:
    """Read a job's `done.json`. One that is missing or broken gives an outcome with no files."""
    return typed.restore(Outcome, atomic.read_json(folder / layout.DONE, {}))


def is_whole(folder: Path) -> bool:
    """Whether a finished job's files are all still there, at their sizes."""
    files = read_outcome(folder).files
    try:
        return files is not None and all(os.stat(f"{folder}/{file}").st_size == size for file, size in files.items())
    except FileNotFoundError:
        return False


def make_plan(config: Config, cores: int, reread: bool = False, may_force: bool = False) -> Plan:
    """Plan an audit of the config's archives. With `reread`, every product is opened again. See `Plan.may_force`."""
    settings, store = config.audit_settings(), Store.scan(extracts_folder(config), cores)
    known = [] if reread else read_identities(store.folder)
    known = [each for each in known if not (each.problem and config.retry_unreadable)]
    excluded = [config.out, str(store.folder)]
    listed, listing_warnings = inventory.catalogued(config, settings.limits)
    remembered = remembered_volumes(config)
    found = take_inventory(
        config.archives, settings.limits, excluded, Identities(known), cores, config.keep_removed, "L2" in config.level,
        inventory.listing_filter(config), may_be_unmounted=bool(remembered),
    )  # fmt: skip
    volumes = check_volumes(config, remembered, found)
    selection = select(found, store, config, settings)
    found.copies = {}  # The selection has all that is needed of them.

    planner, audit_of = _Planner(config, settings, store, reread, may_force), dict[str, str]()
    planner.plan.index.jobs["audit"] = {}  # It stays empty if every product lay on a volume that is not mounted.
    for items in grouping.into_jobs(selection.items) if selection.items else ():
        key = _add_audit(planner, items)
        audit_of |= dict.fromkeys((item.name.product for item in items), key)
        _add_records_and_rcs(planner, items, key, config)
    store.entries = {}  # The manifests have all that is needed of them.
    _add_comparisons(planner, selection.items, audit_of, config)

    plan = planner.plan
    manifest = manifests.TablesManifest(
        settings=planner.settings,
        config=config.at_this_hour().for_results(),
        inventory=selection.inventory,
        removed=[item.name for item in selection.items if not item.present],
        problems=found.problems,
        store_problems=selection.store_problems,
        roots=found.roots,
        warnings=selection.warnings + listing_warnings,
        catalogued=listed,
        volumes=volumes,
    )
    text = typed.JsonPieces(typed.json_pieces(manifest))  # It is both hashed and written.
    plan.index.key = inputs_hash(text, plan.index.outputs())
    plan.index.n_products = len(selection.items)
    plan.index.share_cores(cores)
    plan.manifests["tables", plan.index.key] = text
    plan.identities, plan.warnings = found.identities, manifest.warnings
    return plan


def _loading_mb(items: Sequence[Item]) -> float:
    """The work of loading these products' extracts, in the megabytes of `weight_mb`."""
    return LOADING_SHARE * weight_mb([min(item.copies[0].source.size, 100_000_000) for item in items])


def _add_audit(planner: _Planner, items: list[Item]) -> str:
    """Add an audit job, with a fetch job if it has remote products. Returns its key.

    The key does not depend on the store's entries, so those are looked up only for a job that may run. Snakemake
    repeats a finished one if it is forced to, or if its fetch job's output is the newer.
    """
    job, manifest = Job(len(items), _loading_mb(items)), manifests.AuditManifest(planner.settings, items)
    fetching = planner.has_remote_archive and any(item.is_remote for item in items)
    repeat = planner.reread and any(item.unread for item in items)
    key = planner.add("audit", [item.name for item in items], manifest, job, fetching, repeat)
    if not job.pending:
        planner.plan.n_old_extracts += read_outcome(planner.plan.out / layout.job_folder("audit", key)).n_renewable
    if not (job.pending or fetching or planner.plan.may_force):
        del planner.plan.manifests["audit", key]
        return key
    items = planner.with_entries(items)
    planner.plan.manifests["audit", key] = replace(manifest, items=items)
    unread = [item for item in items if item.unread]
    job.weight_mb = weight_mb([source.size for item in unread if not item.is_remote for source in item.unread])
    job.weight_mb += _loading_mb([item for item in items if item.is_remote or not item.unread])
    if remote := [item for item in items if item.is_remote]:
        planner.plan.index.jobs.setdefault("fetch", {})[key] = fetch_job(remote, job.pending, planner.plan.index.access)
        planner.plan.manifests["fetch", key] = manifests.AuditManifest(planner.settings, remote)
    if job.pending:
        planner.plan.n_to_read += len(unread)
        planner.plan.n_old_extracts += sum(item.has_old_extract for item in items)
        planner.plan.extract_bytes += sum(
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
        manifest = manifests.CompareManifest(planner.settings, pairs, config.max_delta_db)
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
