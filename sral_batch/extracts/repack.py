"""Rewrite packs, to drop unused extracts or to join small packs. A new pack is in place before the old ones go.

A download is too dear to lose with a batch, so its extract is stored at once, in a single-product pack. Those are
compacted later, since clusters limit file counts.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from sral_batch.extracts import packs
from sral_batch.extracts.model import Entry, Location
from sral_batch.extracts.packs import DamagedExtract, open_pack, read_entries
from sral_batch.extracts.store import Store, draft_path, pack_names

MAX_PER_PACK = 32


def repack(folder: Path, owner: str, entries: Sequence[Entry], old: Collection[str]) -> dict[Location, Location]:
    """Replace the `old` packs with one that has these entries, and those of their records that lay in the old packs.

    Returns each moved extract's new location, by its old one. A damaged extract is dropped: nothing in it could be
    used.
    """
    moved: dict[Location, Location] = {}
    with closing(packs.PackWriter(draft_path(folder, owner))) as pack:
        for entry in entries:
            with suppress(DamagedExtract):
                location = entry.location
                if location and location.pack in old and location not in moved:
                    extract = packs.load(folder, entry.product, location)
                    header = packs.header_of(extract)
                    moved[location] = pack.add_extract(extract, header, packs.checksum(extract, header))
                pack.add_entry(entry._replace(location=moved.get(location, location) if location else None))
        pack.commit()
    for name in old:
        (folder / name).unlink(missing_ok=True)
    return moved


def single_pack_name(owner: str, pack: str) -> str:
    """Name a single-product pack, so that its owner can find it to compact it."""
    return f"loose-{owner}-{pack}"


def compact(folder: Path, owner: str, names: Sequence[str]) -> dict[Location, Location]:
    """Join the packs with these names into one. Returns each extract's new location, by its old one."""
    entries: dict[str, list[Entry]] = {}
    for name in names:
        with suppress(DamagedExtract):  # It is left for the store's scan to report.
            entries[name] = read_entries(folder / name)
    return repack(folder, owner, [each for held in entries.values() for each in held], entries) if entries else {}


def compact_leftovers(folder: Path, owner: str) -> None:
    """Compact the single-product packs that an owner's killed runs left. The caller must hold the owner's lock."""
    names = [name for name in pack_names(folder) if name.startswith(single_pack_name(owner, ""))]
    for first in range(0, len(names), MAX_PER_PACK):
        compact(folder, owner, names[first : first + MAX_PER_PACK])


@dataclass(frozen=True)
class Surplus:
    """The number and size of the unwanted extracts in one pack, and the entries to keep from it."""

    pack: str
    kept: list[Entry]
    n_extracts: int
    n_bytes: int


def surplus(store: Store, wanted: Collection[Entry]) -> Iterator[Surplus]:
    """Yield the surplus of each pack that holds anything other than the wanted entries and their records."""
    by_reading = {(entry.product, entry.file, entry.read_ns): entry for entry in wanted}
    by_location = {entry.location: entry for entry in wanted if entry.location}
    for pack in store.packs:  # Of a pack that another run has added since the scan, nothing is known.
        try:
            held = read_entries(store.folder / pack)
        except DamagedExtract:  # The store has listed it, or it is no pack, or another run has just compacted it.
            continue
        locations = {entry.location for entry in held if entry.location and entry.location.pack}
        kept = [by_reading[key] for entry in held if (key := (entry.product, entry.file, entry.read_ns)) in by_reading]
        unused = locations - by_location.keys()
        # An entry that brought records which another still needs stays with them.
        orphans = (locations & by_location.keys()) - {entry.location for entry in kept}
        kept += {entry.location: entry for entry in held if entry.location in orphans}.values()
        if unused or len(kept) < len(held):
            yield Surplus(pack, kept, len(unused), _bytes_of(store.folder / pack, unused, whole=not kept))


def _bytes_of(path: Path, locations: set[Location], whole: bool) -> int:
    """Measure the space that these extracts take in a pack, or with `whole` the pack's size."""
    if whole:
        return path.stat().st_size
    with open_pack(path) as file:
        headers = packs.headers(file)
        groups = [
            file.metadata.row_group(at)
            for location in locations
            if (at := headers[location.number]["row_group"]) is not None
        ]
        return sum(group.column(at).total_compressed_size for group in groups for at in range(group.num_columns))
