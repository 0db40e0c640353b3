"""Download the remote products of an audit job, keep their extracts, and let them go."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from sral_batch import atomic, typed
from sral_batch.archive.names import ProductName
from sral_batch.archive.remote.store import Parts
from sral_batch.archive.sources import Source
from sral_batch.errors import Unfetched
from sral_batch.extracts import loose
from sral_batch.extracts.entries import Entry, Place
from sral_batch.extracts.supply import Receipt, Shelf, Supply, supplied
from sral_batch.pipeline.manifests import FETCHED, AuditManifest, Fetched, Item, Outcome
from sral_batch.pipeline.stages.context import Context
from sral_batch.pipeline.stages.downloads import Downloads
from sral_batch.pipeline.stages.parts import Part


@dataclass
class _Haul:
    """Of one product."""

    entries: list[Entry] = field(default_factory=list)
    unfetched: dict[str, str] = field(default_factory=dict)
    packs: list[str] = field(default_factory=list)
    receipt: Receipt = field(default_factory=Receipt)


def _extract(
    supply: Supply, name: ProductName, source: Source, local: Source, known: tuple[Place, ...]
) -> tuple[Entry | None, str]:
    return supply.store_alone(name, source, local, known)


def _haul(downloads: Downloads, shelf: Shelf, item: Item) -> _Haul:
    """Copies on a disk come first here too, since one that can be read spares the download."""
    haul, parts = _Haul(), Parts.WITH_MANIFEST if shelf.verify_md5 else Parts.MEASUREMENT
    for tier in item.tiers:
        found = any(entry and entry.place for _, entry in tier)
        for source in (source for source, entry in tier if entry is None and not source.problem):
            known = (*item.known, *(entry.place for entry in haul.entries if entry.place))
            try:
                with downloads.reading(source, parts) as local:
                    (entry, pack), receipt = supplied(shelf, _extract, item.name, source, local, known)
            except Unfetched as error:
                haul.unfetched[source.file] = str(error)
                continue
            haul.receipt.add(receipt)
            if entry:
                haul.entries.append(entry)
                haul.packs.append(pack)
                found |= entry.place is not None
        if found:
            break
    return haul


def run(context: Context) -> Outcome:
    manifest = context.manifest(AuditManifest)
    part = Part(context, context.running(manifest.settings))
    # Only force makes Snakemake repeat a finished job.
    items = [item if context.job.pending else item.afresh(remote=True) for item in manifest.items]
    downloads, fetched = Downloads(context, part.settings.limits), Fetched(context.index.run)
    fold, moved = partial(loose.fold, Path(part.shelf.folder), part.shelf.owner), dict[Place, Place]()
    packs: list[str] = []
    for haul in downloads.map(partial(_haul, downloads, part.shelf), [item for item in items if item.unread]):
        part.receipt.read |= haul.receipt.read
        fetched.entries += haul.entries
        fetched.unfetched |= haul.unfetched
        packs += haul.packs
        if len(packs) >= loose.MOST_A_PACK:
            moved |= fold(packs)
            packs = []
    moved |= fold(packs)
    fetched.entries = [
        each._replace(place=each.place and moved.get(each.place, each.place)) for each in fetched.entries
    ]
    atomic.write_json(context.folder / FETCHED, typed.plain(fetched))
    return part.outcome()
