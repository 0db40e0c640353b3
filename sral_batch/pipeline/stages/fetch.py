"""The fetch stage: download the remote products of an audit job, store their extracts, and delete the downloads."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from sral_batch import layout
from sral_batch.archive.remote.store import Parts
from sral_batch.errors import Unfetched
from sral_batch.extracts import repack
from sral_batch.extracts.loader import ExtractLoader, ReadLog, StoreConfig, with_loader
from sral_batch.extracts.model import Copy, Entry, Location
from sral_batch.pipeline.items import Item
from sral_batch.pipeline.json_files import write_record
from sral_batch.pipeline.manifests import AuditManifest, Fetched
from sral_batch.pipeline.outcomes import Outcome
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

    def attempt(copy: Copy) -> bool | None:
        source, entry = copy
        if entry is None and not source.problem:
            known = (*item.known, *(each.location for each in result.entries if each.location))
            try:
                with downloads.reading(source, parts) as local:
                    (entry, pack), log = with_loader(
                        store_config, ExtractLoader.store_single, item.name, source, local, known
                    )
            except Unfetched as error:
                result.unfetched[source.file] = str(error)
                return None
            result.log.add(log)
            if entry:
                result.entries.append(entry)
                result.packs.append(pack)
        return entry.complete if entry and entry.location else None

    item.try_copies(attempt)
    return result


def run(context: Context) -> Outcome:
    """Download the products of a job that have no extract, and leave the new entries for its audit job."""
    manifest = context.manifest(AuditManifest)
    job = ExtractJob(context, manifest.settings)
    items = job.with_entries([item for item in manifest.items if item.is_remote])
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
    write_record(context.folder / layout.FETCHED, fetched)
    return job.finish()
