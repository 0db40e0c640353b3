"""The store of extracts: a folder of packs.

Any number of runs may add to it at once, since each pack has a name of its own.
"""

import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from sys import intern

from sral_batch import atomic
from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Limits
from sral_batch.extracts.model import READER_VERSION, Copy, Entry, Location
from sral_batch.extracts.packs import DamagedExtract, read_entries

DAMAGED = "_{}.damaged"
"""What a pack that cannot be opened is renamed to, so that Parquet readers pass over it."""
OUR_NAME = re.compile(r"\d{8}T\d{6}-[0-9a-f]{16}\.parquet$")
"""How a pack's name ends. A file of any other name is never set aside, and so never pruned."""
BYTES_A_SECOND = 480
"""The extract of a second of track: 20 records in each of two modes, at 12 bytes."""
BYTES_A_PRODUCT = 4000

PackIndex = Callable[[], Iterable[tuple[str, str]]]
"""Gives each product with each pack that has an entry of it."""


class Store:
    """A folder of packs, with their entries by product. A pack is opened when one of its products is looked up."""

    def __init__(self, folder: Path, index: PackIndex, damaged: Iterable[str] = ()) -> None:
        self.folder = folder
        self.damaged = list(damaged)
        """The packs that cannot be opened."""
        self.entries = _EntriesByProduct(folder, index, self.damaged)
        """The entries by product, the latest first."""

    @classmethod
    def scan(cls, folder: Path) -> "Store":
        """Open every pack in a folder to see which products it holds. The file catalogue spares a run that."""
        damaged: list[str] = []
        packs = read_packs(folder, pack_names(folder), damaged)
        index = [(entry.product, pack) for pack, entries in packs for entry in entries]
        return cls(folder, lambda: index, damaged)

    @property
    def packs(self) -> list[str]:
        """The packs that have entries."""
        return sorted({pack for packs in self.entries.packs_of.values() for pack in packs})

    def copies(self, product: str, sources: Sequence[Source], limits: Limits) -> list[Copy]:
        """Pair each of a product's files with the entry, if any, that spares opening it.

        The product's name and the file's size and time decide, so the archive may move.
        """
        files = {source.file for source in sources}

        def entry_of(source: Source) -> Entry | None:
            fitting = [
                entry
                for entry in self.entries.get(product, ())
                if (entry.size, entry.mtime_ns, entry.reader_version) == (source.size, source.mtime_ns, READER_VERSION)
                and entry.holds_under(limits)
                # One copy's failure says nothing of the copy beside it.
                and (entry.file == source.file or not entry.failure or entry.file not in files)
            ]
            return min(fitting, key=lambda entry: entry.file != source.file, default=None)

        return [Copy(source, None if source.problem else entry_of(source)) for source in sources]

    def entry_for(self, product: str, source: Source) -> Entry | None:
        """Find the latest entry with an extract of a file, wherever the file lay when it was read."""
        entries = [entry for entry in self.entries.get(product, ()) if entry.location]
        fitting = [entry for entry in entries if (entry.size, entry.mtime_ns) == (source.size, source.mtime_ns)]
        return min(fitting, key=lambda entry: entry.file != source.file, default=None)

    def kept_copies(self, product: str, last: Source | None = None) -> list[Copy]:
        """Choose the extracts that stand for a product that has left the archive, even those of an old reader version.

        That is `last`, the copy that counted when it was last audited: the store also has versions that were replaced,
        and other archives' copies. Failing that, it is the last extract of each file that once held it.
        """
        if last and (audited := self.entry_for(product, last)):
            return [_kept_copy(last, audited)]
        latest: dict[str, Entry] = {}
        for entry in self.entries.get(product, ()):
            if entry.location:
                latest.setdefault(entry.file, entry)
        return [_kept_copy(entry.source, entry) for entry in latest.values()]

    def locations(self, product: str) -> list[Location]:
        """List where a product's extracts are stored, the latest first."""
        return list(dict.fromkeys(entry.location for entry in self.entries.get(product, ()) if entry.location))

    def set_aside(self) -> list[Path]:
        """List the paths that the damaged packs have, or will have after `tidy`."""
        return sorted(
            {*self.folder.glob(DAMAGED.format("*")), *(self.folder / DAMAGED.format(n) for n in self.damaged)}
        )


class _EntriesByProduct(Mapping[str, list[Entry]]):
    """A store's entries. A night needs those of few packs, so each is read when it is first asked for."""

    def __init__(self, folder: Path, index: PackIndex, damaged: list[str]) -> None:
        self._folder, self._index, self._damaged = folder, index, damaged
        self._in_pack: dict[str, list[Entry]] = {}

    @cached_property
    def packs_of(self) -> dict[str, tuple[str, ...]]:
        """The packs that have an entry of each product."""
        packs_of: dict[str, tuple[str, ...]] = {}
        for product, pack in self._index():
            if pack not in (earlier := packs_of.get(product, ())):
                packs_of[intern(product)] = (*earlier, intern(pack))
        return packs_of

    def _entries_in(self, pack: str) -> list[Entry]:
        if pack not in self._in_pack:
            self._in_pack[pack] = dict(read_packs(self._folder, [pack], self._damaged)).get(pack, [])
        return self._in_pack[pack]

    def __getitem__(self, product: str) -> list[Entry]:
        packs = sorted(self.packs_of[product])
        return _with_latest_locations([it for pack in packs for it in self._entries_in(pack) if it.product == product])

    def __iter__(self) -> Iterator[str]:
        return iter(self.packs_of)

    def __len__(self) -> int:
        return len(self.packs_of)


def read_packs(folder: Path, packs: Iterable[str], damaged: list[str]) -> Iterator[tuple[str, list[Entry]]]:
    """Yield each of these packs with its entries. One that is there and cannot be opened is added to `damaged`."""
    for pack in packs:
        try:
            entries = read_entries(folder / pack)
        except DamagedExtract:
            if OUR_NAME.search(pack) and (folder / pack).exists():
                damaged.append(pack)
        else:
            yield pack, entries


def tidy(folder: Path, owner: str, damaged: Iterable[str]) -> None:
    """Remove an owner's unfinished drafts, and set damaged packs aside. The caller must hold the owner's lock."""
    for draft in folder.glob(f".{owner}-*{atomic.SUFFIX}"):
        with suppress(OSError):  # A store that cannot be written still serves.
            draft.unlink()
    for pack in damaged:
        with suppress(OSError):
            (folder / pack).rename(folder / DAMAGED.format(pack))


def _kept_copy(source: Source, entry: Entry) -> Copy:
    """Pair a removed file with an entry, without an MD5 check that a mirror's copy passed, or that lacked access."""
    md5 = entry.md5
    is_void = md5 and (md5.failure.is_transient if md5.failure else entry.file != source.file)
    return Copy(source, entry._replace(md5=None) if is_void else entry)


def pack_names(folder: Path) -> list[str]:
    """List the Parquet files in a store, without drafts and packs that were set aside."""
    names = [entry.name for entry in os.scandir(folder) if not entry.is_dir()] if folder.is_dir() else []
    return sorted(name for name in names if name.endswith(".parquet") and not name.startswith((".", "_")))


def draft_path(folder: Path, owner: str) -> Path:
    """Choose a new hidden path for a pack that is being written."""
    return folder / f".{owner}-{uuid.uuid4().hex}{atomic.SUFFIX}"


def expected_bytes(name: ProductName, source: Source) -> int:
    """Estimate the size of a file's extract, erring on the large side."""
    start, stop = name.interval_s
    return BYTES_A_PRODUCT + min(BYTES_A_SECOND * (stop - start), int(0.3 * source.size))


def _with_latest_locations(entries: list[Entry]) -> list[Entry]:
    """Point each entry at the latest records with its checksum, since those replace any that were damaged."""
    if len(entries) == 1 and (entries[0].location is None or entries[0].location.pack):
        return [entries[0]]
    entries.sort(key=lambda entry: entry.read_ns, reverse=True)
    locations = {
        entry.location.checksum: entry.location for entry in reversed(entries) if entry.location and entry.location.pack
    }

    def each() -> Iterator[Entry]:
        for entry in entries:
            if entry.location is None:
                yield entry
            elif location := locations.get(entry.location.checksum):
                yield entry if location is entry.location else entry._replace(location=location)

    return list(each())
