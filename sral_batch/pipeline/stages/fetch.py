"""The fetch stage: download the remote products of an audit job, store their extracts, and delete the downloads."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from sral_batch import atomic, typed
from sral_batch.archive.remote.store import Parts
from sral_batch.errors import Unfetched
from sral_batch.extracts import repack
from sral_batch.extracts.loader import ExtractLoader, ReadLog, StoreConfig, with_loader
from sral_batch.extracts.model import Entry, Location
from sral_batch.pipeline.manifests import FETCHED, AuditManifest, Fetched, Item, Outcome
from sral_batch.pipeline.stages.context import Context
from sral_batch.pipeline.stages.downloads import Downloads
from sral_batch.pipeline.stages.extract_job import ExtractJob


@dataclass
class FetchResult:
    """What fetching one product added to the store, and why any of its downloads failed."""

    entries: list[Entry] = field(default_factory=list)
    unfetched: dict[str, str] = field(default_factory=dict)
    packs: list[str] = field(default_factory=list)
    log: ReadLog = field(default_factory=ReadLog)


def _fetch(downloads: Downloads, store_config: StoreConfig, item: Item) -> FetchResult:
    """Store the extract of one product. Copies on disk are tried first, since a readable one spares the download."""
    result, parts = FetchResult(), Parts.WITH_MANIFEST if store_config.verify_md5 else Parts.MEASUREMENT
    for tier in item.tiers:
        found = any(entry and entry.location for _, entry in tier)
        for source in (source for source, entry in tier if entry is None and not source.problem):
            known = (*item.known, *(entry.location for entry in result.entries if entry.location))
            try:
                with downloads.reading(source, parts) as local:
                    (entry, pack), log = with_loader(
                        store_config, ExtractLoader.store_single, item.name, source, local, known
                    )
            except Unfetched as error:
                result.unfetched[source.file] = str(error)
                continue
            result.log.add(log)
            if entry:
                result.entries.append(entry)
                result.packs.append(pack)
                found |= entry.location is not None
        if found:
            break
    return result


def run(context: Context) -> Outcome:
    """Download the products of a job that have no extract, and leave the new entries for its audit job."""
    manifest = context.manifest(AuditManifest)
    job = ExtractJob(context, manifest.settings)
    # Only force makes Snakemake repeat a finished job.
    items = [item if context.job.pending else item.to_read_again(remote=True) for item in manifest.items]
    downloads, fetched = Downloads(context, job.settings.limits), Fetched(context.index.run)
    single_packs, moved = list[str](), dict[Location, Location]()

    def compact() -> None:
        moved.update(repack.compact(Path(job.store_config.folder), job.store_config.owner, single_packs))
        single_packs.clear()

    def add(_: Item, result: FetchResult) -> None:
        job.log.read |= result.log.read
        fetched.entries += result.entries
        fetched.unfetched |= result.unfetched
        single_packs.extend(result.packs)
        if len(single_packs) >= repack.MAX_PER_PACK:
            compact()
        context.advance(1)

    downloads.for_each(partial(_fetch, downloads, job.store_config), [item for item in items if item.unread], add)
    compact()
    fetched.entries = [
        each._replace(location=each.location and moved.get(each.location, each.location)) for each in fetched.entries
    ]
    atomic.write_json(context.folder / FETCHED, typed.plain(fetched))
    return job.finish()
