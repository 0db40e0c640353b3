"""The extracts of downloads: packs of one product, and their folding into packs of many.

A download is too dear to lose with a batch, so its extract is stored at once. But clusters limit file counts.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from sral_batch.extracts.entries import Entry, Place
from sral_batch.extracts.index import DamagedExtract, read_entries
from sral_batch.extracts.repacking import repack
from sral_batch.extracts.store import pack_names

MOST_A_PACK = 32
TO_FETCH = "its extract is missing or damaged, and the next run downloads it"
"""As the failure of an entry, it tells the next plan so."""


def loose_name(owner: str, pack: str) -> str:
    return f"loose-{owner}-{pack}"


def fold(folder: Path, owner: str, names: Sequence[str]) -> dict[Place, Place]:
    """Returns where the records went."""
    entries: dict[str, list[Entry]] = {}
    for name in names:
        with suppress(DamagedExtract):  # It is left for the store's scan to report.
            entries[name] = read_entries(folder / name)
    return repack(folder, owner, [each for held in entries.values() for each in held], entries) if entries else {}


def fold_leftovers(folder: Path, owner: str) -> None:
    """For one who holds the owner's lock: fold what its killed runs left."""
    names = [name for name in pack_names(folder) if name.startswith(loose_name(owner, ""))]
    for first in range(0, len(names), MOST_A_PACK):
        fold(folder, owner, names[first : first + MOST_A_PACK])
