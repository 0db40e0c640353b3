"""Download the remote products of an audit job, keep their extracts, and let them go."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from sral_batch import atomic, typed
from sral_batch.archive.names import ProductName
from sral_batch.archive.remote.store import Parts
from sral_batch.archive.sources import Source
from sral_batch.errors import Unfetched
from sral_batch.extracts import repack
from sral_batch.extracts.loader import ExtractLoader, ReadLog, StoreConfig, with_loader
from sral_batch.extracts.model import Entry, Location
from sral_batch.pipeline.manifests import FETCHED, AuditManifest, Fetched, Item, Outcome
from sral_batch.pipeline.stages.context import Context, JobOutput
from sral_batch.pipeline.stages.downloads import Downloads


@dataclass
class FetchResult:
    """Of one product."""

    entries: list[Entry] = field(default_factory=list)
    unfetched: dict[str, str] = field(default_factory=dict)
    packs: list[str] = field(default_factory=list)
    log: ReadLog = field(default_factory=ReadLog)


def _extract(
    loader: ExtractLoader, name: ProductName, source: Source, local: Source, known: tuple[Location, ...]
) -> tuple[Entry | None, str]:
    return loader.store_alone(name, source, local, known)


def _fetch(downloads: Downloads, store_config: StoreConfig, item: Item) -> FetchResult:
    """Copies on a disk come first here too, since one that can be read spares the download."""
    haul, parts = FetchResult(), Parts.WITH_MANIFEST if store_config.verify_md5 else Parts.MEASUREMENT
    for tier in item.tiers:
        found = any(entry and entry.location for _, entry in tier)
        for source in (source for source, entry in tier if entry is None and not source.problem):
            known = (*item.known, *(entry.location for entry in haul.entries if entry.location))
            try:
                with downloads.reading(source, parts) as local:
                    (entry, pack), log = with_loader(store_config, _extract, item.name, source, local, known)
            except Unfetched as error:
                haul.unfetched[source.file] = str(error)
                continue
            haul.log.add(log)
            if entry:
                haul.entries.append(entry)
                haul.packs.append(pack)
                found |= entry.location is not None
        if found:
            break
    return haul


def run(context: Context) -> Outcome:
    manifest = context.manifest(AuditManifest)
    part = JobOutput(context, context.running(manifest.settings))
    # Only force makes Snakemake repeat a finished job.
    items = [item if context.job.pending else item.afresh(remote=True) for item in manifest.items]
    downloads, fetched = Downloads(context, part.settings.limits), Fetched(context.index.run)
    fold, moved = (
        partial(repack.compact, Path(part.store_config.folder), part.store_config.owner),
        dict[Location, Location](),
    )
    packs: list[str] = []
    for haul in downloads.map(partial(_fetch, downloads, part.store_config), [item for item in items if item.unread]):
        part.log.read |= haul.log.read
        fetched.entries += haul.entries
        fetched.unfetched |= haul.unfetched
        packs += haul.packs
        if len(packs) >= repack.MAX_PER_PACK:
            moved |= fold(packs)
            packs = []
    moved |= fold(packs)
    fetched.entries = [
        each._replace(location=each.location and moved.get(each.location, each.location)) for each in fetched.entries
    ]
    atomic.write_json(context.folder / FETCHED, typed.plain(fetched))
    return part.outcome()
