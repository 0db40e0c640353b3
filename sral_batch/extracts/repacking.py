"""Rewrite packs with some of their entries. A new pack is in place before the old ones go."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from sral_batch.extracts import columns, packs
from sral_batch.extracts.entries import Entry, Place
from sral_batch.extracts.index import DamagedExtract, open_pack, read_entries
from sral_batch.extracts.store import Store, draft_path, pack_names


def repack(folder: Path, owner: str, entries: Sequence[Entry], old: Collection[str]) -> dict[Place, Place]:
    """Put these entries, and those of their records that lie in the `old` packs, into one pack in place of those.

    Returns where the records went. A damaged extract is dropped: it holds nothing that could be used.
    """
    moved: dict[Place, Place] = {}
    with closing(packs.PackWriter(draft_path(folder, owner))) as pack:
        for entry in entries:
            with suppress(DamagedExtract):
                place = entry.place
                if place and place.pack in old and place not in moved:
                    extract = packs.load(folder, entry.product, place)
                    header = columns.about(extract)
                    moved[place] = pack.add_extract(extract, header, columns.checksum(extract, header))
                pack.add_entry(entry._replace(place=moved.get(place, place) if place else None))
        pack.commit()
    for name in old:
        (folder / name).unlink(missing_ok=True)
    return moved


@dataclass(frozen=True)
class Surplus:
    """What a pack holds beyond the entries that are wanted."""

    pack: str
    kept: list[Entry]
    n_extracts: int
    n_bytes: int


def surplus(store: Store, wanted: Collection[Entry]) -> Iterator[Surplus]:
    """For each pack that holds anything else than these entries of the store and their records."""
    by_reading = {(entry.product, entry.file, entry.read_ns): entry for entry in wanted}
    by_place = {entry.place: entry for entry in wanted if entry.place}
    for pack in pack_names(store.folder):
        try:
            held = read_entries(store.folder / pack)
        except DamagedExtract:  # The store has listed it, or it is no pack, or another run has just folded it.
            continue
        places = {entry.place for entry in held if entry.place and entry.place.pack}
        kept = [by_reading[key] for entry in held if (key := (entry.product, entry.file, entry.read_ns)) in by_reading]
        unused = places - by_place.keys()
        # An entry that brought records which another still needs stays with them.
        orphans = (places & by_place.keys()) - {entry.place for entry in kept}
        kept += {entry.place: entry for entry in held if entry.place in orphans}.values()
        if unused or len(kept) < len(held):
            yield Surplus(pack, kept, len(unused), _bytes_of(store.folder / pack, unused, whole=not kept))


def _bytes_of(path: Path, places: set[Place], whole: bool) -> int:
    if whole:
        return path.stat().st_size
    with open_pack(path) as file:
        headers = packs.headers(file)
        groups = [
            file.metadata.row_group(at) for place in places if (at := headers[place.number]["row_group"]) is not None
        ]
        return sum(group.column(at).total_compressed_size for group in groups for at in range(group.num_columns))
