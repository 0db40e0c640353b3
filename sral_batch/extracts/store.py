"""The store of extracts: a folder of packs, and a record of which products the unnamed files hold.

Any number of runs may add to it at once, since each pack has a name of its own.
"""

import os
import re
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from sral_batch import atomic
from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Limits
from sral_batch.errors import Failure
from sral_batch.execution.forks import map_all
from sral_batch.extracts.model import READER_VERSION, Copy, Entry, Location
from sral_batch.extracts.packs import DamagedExtract, decode_entries, products_in, read_entries_text
from sral_batch.tables.released import stored_failure

DAMAGED = "_{}.damaged"
"""What a pack that cannot be opened is renamed to, so that Parquet readers pass over it."""
OUR_NAME = re.compile(r"\d{8}T\d{6}-[0-9a-f]{16}\.parquet$")
"""How a pack's name ends. A file of any other name is never set aside, and so never pruned."""
BYTES_A_SECOND = 200
"""The extract of a second of track: 20 records in each of two modes, at 5 bytes."""
BYTES_A_PRODUCT = 4000

PACKS_A_FORK = 200
"""Fewer packs are scanned sooner than a fork starts."""
IDENTITIES_FILE = "_identities.json"
"""Parquet readers pass over a name that begins with an underscore."""
IDENTITIES_VERSION = 2
"""Version 1 stated no version, and stored a file that could not be opened as one that holds no product."""


@dataclass
class Store:
    """The index of a folder of packs, as it was when it was scanned."""

    folder: Path
    entries: Mapping[str, list[Entry]] = field(default_factory=dict)
    """The entries by product, the latest first."""
    damaged: list[str] = field(default_factory=list)
    """The packs that cannot be opened."""
    packs: list[str] = field(default_factory=list)
    """The Parquet files that were scanned."""

    @classmethod
    def scan(cls, folder: Path, cores: int = 1) -> "Store":
        """Read and check the entries of every pack in a folder, and note the packs that are damaged."""
        store, texts = cls(folder, packs=pack_names(folder)), {}

        def entries_text(pack: str) -> str | None:
            with suppress(DamagedExtract):
                return read_entries_text(folder / pack)
            return None

        for pack, text in zip(store.packs, map_all(entries_text, store.packs, cores, PACKS_A_FORK), strict=True):
            if text is not None:
                texts[pack] = text
            elif OUR_NAME.search(pack) and (folder / pack).exists():
                store.damaged.append(pack)
        store.entries = _EntriesByProduct(folder, texts, store.damaged)
        return store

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
        for entry in self.entries[product]:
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

    def tidy(self, owner: str) -> None:
        """Remove an owner's unfinished drafts, and set damaged packs aside. The caller must hold the owner's lock."""
        for draft in self.folder.glob(f".{owner}-*{atomic.SUFFIX}"):
            with suppress(OSError):  # A store that cannot be written still serves.
                draft.unlink()
        for pack in self.damaged:
            with suppress(OSError):
                (self.folder / pack).rename(self.folder / DAMAGED.format(pack))


class _EntriesByProduct(Mapping[str, list[Entry]]):
    """A store's entries. A pack's are decoded when one of its products is looked up: a night needs few of them."""

    def __init__(self, folder: Path, texts: dict[str, str], damaged: list[str]) -> None:
        """`texts` has the `read_entries_text` of each pack. One that cannot be decoded is added to `damaged`."""
        self._folder, self._texts, self._damaged = folder, texts, damaged
        self._decoded: dict[str, list[Entry]] = {}

    @cached_property
    def _packs_of(self) -> dict[str, tuple[str, ...]]:
        packs_of: dict[str, tuple[str, ...]] = {}
        for pack, text in self._texts.items():
            alone = (pack,)
            for product in sorted(products_in(text)):
                packs_of[product] = packs_of[product] + alone if product in packs_of else alone
        return packs_of

    def _entries_in(self, pack: str) -> list[Entry]:
        if pack not in self._decoded:
            try:
                self._decoded[pack] = decode_entries(self._folder / pack, self._texts.pop(pack))
            except DamagedExtract:
                self._decoded[pack] = []
                if OUR_NAME.search(pack):
                    self._damaged.append(pack)
        return self._decoded[pack]

    def __getitem__(self, product: str) -> list[Entry]:
        packs = self._packs_of[product]
        return _with_latest_locations([it for pack in packs for it in self._entries_in(pack) if it.product == product])

    def __iter__(self) -> Iterator[str]:
        return iter(self._packs_of)

    def __len__(self) -> int:
        return len(self._packs_of)


def _kept_copy(source: Source, entry: Entry) -> Copy:
    """Pair a removed file with an entry, without an MD5 check that a mirror's copy passed, or that lacked access."""
    md5 = entry.md5
    is_void = md5 and (md5.failure.is_access if md5.failure else entry.file != source.file)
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


class Identity(NamedTuple):
    """The products that were found in a file whose name is no product's."""

    file: str
    relative: str
    """The file's path within its archive."""
    size: int
    mtime_ns: int
    max_unpacked_gb: float
    products: tuple[str, ...] = ()
    problem: Failure | None = None
    level2: bool = False
    """Whether the problem can only hide products of Level 2."""

    @property
    def lacks_access(self) -> bool:
        """Whether the file could not be reached, so that the next run has to open it again."""
        return bool(self.problem and self.problem.is_access)


class Identities:
    """The stored identities of files, for look-up."""

    def __init__(self, identities: Iterable[Identity]) -> None:
        self._by_stamp = defaultdict(list)
        self._by_file = {identity.file: identity for identity in identities}
        for identity in self._by_file.values():
            self._by_stamp[identity.relative, identity.size, identity.mtime_ns].append(identity)

    def of(self, blank: Identity) -> Identity | None:
        """Fill in a blank identity from the stored one of the same file. None if the file has to be opened.

        An archive may move, so a file also matches the one vanished file with its relative path, size and time.
        """
        known = self._by_file.get(blank.file)
        if known is None or (known.size, known.mtime_ns) != (blank.size, blank.mtime_ns):
            alike = self._by_stamp.get((blank.relative, blank.size, blank.mtime_ns), [])
            if len({each.products for each in alike}) != 1 or all(os.path.lexists(each.file) for each in alike):
                return None
            known = alike[0]
        if known.problem and known.max_unpacked_gb != blank.max_unpacked_gb:
            return None
        return blank._replace(products=known.products, problem=known.problem, level2=known.level2)


def read_identities(folder: Path) -> list[Identity]:
    """Read a store's identities. There are none if their file is missing, damaged, or of another reader version."""
    content = atomic.read_json(folder / IDENTITIES_FILE, {})
    try:
        stored = list(map(_restored, content["files"])) if content["reader_version"] == READER_VERSION else []
    except (LookupError, TypeError, ValueError):
        return []
    if "format_version" not in content:
        stored = [identity for identity in stored if identity.products or identity.problem]
    return [identity for identity in stored if not identity.lacks_access]


def add_identities(folder: Path, identities: Sequence[Identity]) -> None:
    """Add identities to a store. Of two runs that add at once, one may lose its own, and finds them again."""
    if identities:
        merged = {identity.file: identity for identity in (*read_identities(folder), *identities)}
        rows = [_stored(merged[file]) for file in sorted(merged) if not merged[file].lacks_access]
        content = {"format_version": IDENTITIES_VERSION, "reader_version": READER_VERSION, "files": rows}
        with suppress(OSError):  # A store that cannot be written still serves.
            atomic.write_json(folder / IDENTITIES_FILE, content)


def _stored(identity: Identity) -> list[Any]:
    """Encode an identity as a row. The problem's code comes last, since the first format had only its message."""
    row: list[Any] = list(identity._replace(problem=None))
    row[Identity._fields.index("problem")] = identity.problem.message if identity.problem else ""
    return [*row, identity.problem.reason] if identity.problem else row


def _restored(row: list[Any]) -> Identity:
    file, relative, size, mtime_ns, max_unpacked_gb, products, message, level2, *reason = row
    problem = stored_failure(message, reason[0] if reason else None)
    return Identity(file, relative, size, mtime_ns, max_unpacked_gb, tuple(products), problem, level2)
