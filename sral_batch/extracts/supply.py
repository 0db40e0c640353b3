"""Give a reader process the extracts of a batch: from the store where it has them, else from the products."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import ACCESS_PROBLEMS, Source
from sral_batch.config.limits import Limits
from sral_batch.errors import RunError, Unfetched
from sral_batch.execution.isolation import ReaderLost, isolated
from sral_batch.execution.reader import begin
from sral_batch.extracts import columns, packs
from sral_batch.extracts.entries import LOST, READER_VERSION, Copy, Entry, Place, bounds
from sral_batch.extracts.extract import Extract
from sral_batch.extracts.index import DamagedExtract
from sral_batch.extracts.loose import TO_FETCH, loose_name
from sral_batch.extracts.making import Reading, read
from sral_batch.extracts.store import Store, draft_path

Result = TypeVar("Result")

STORE_SECONDS = 900
"""For a step on the store, which max_seconds is not about."""


@dataclass(frozen=True)
class Shelf:
    """Where a run keeps its extracts, and how it reads products."""

    folder: str
    owner: str
    """Names the run's drafts, so that the next run into the same results can tell them from another run's."""
    limits: Limits
    verify_md5: bool = False


class Obtained(NamedTuple):
    source: Source
    reading: Reading
    place: Place | None


@dataclass
class Receipt:
    """What a batch did to get its extracts."""

    read: set[str] = field(default_factory=set)
    """The products that were opened."""
    packs: set[str] = field(default_factory=set)
    """Those that the results rest on."""
    stale: bool = False
    """A file changed between its listing and its reading."""

    def add(self, other: "Receipt") -> None:
        self.read |= other.read
        self.packs |= other.packs
        self.stale |= other.stale


class Supply:
    def __init__(self, shelf: Shelf, pack: packs.PackWriter, fatal: Mapping[str, str]) -> None:
        self.receipt = Receipt()
        self._shelf = shelf
        self._folder = Path(shelf.folder)
        self._pack = pack
        self._fatal = fatal
        self._written: dict[tuple[str, str], Place] = {}
        self._rescanned: Store | None = None

    def obtain(self, name: ProductName, copy: Copy, present: bool = True, known: Sequence[Place] = ()) -> Obtained:
        """`known` are the product's extracts in the store, none of which is written a second time.

        Nothing is downloaded here, outside the run's quota: a remote copy with no extract raises Unfetched.
        """
        source, entry = copy
        if entry and not entry.place:
            return Obtained(source, Reading(None, entry.failure, md5=entry.md5), None)
        if entry and entry.place and (found := self.load(name, entry.place)):
            return Obtained(source, Reading(found[0], "", entry.unpacked_size, entry.md5, entry.strays), found[1])
        if source.problem or not present:
            return Obtained(source, Reading(None, source.problem or LOST), None)
        if source.service:
            self.receipt.stale = True
            if entry:
                self._pack.add_entry(entry._replace(read_ns=time.time_ns(), failure=TO_FETCH, place=None))
            raise Unfetched(TO_FETCH)
        return self._read(name, source, source, known)[0]

    def store_alone(
        self, name: ProductName, source: Source, local: Source, known: Sequence[Place]
    ) -> tuple[Entry | None, str]:
        """Read `local` for the copy that was listed as `source`. Returns its entry and the name of its loose pack."""
        self._pack.name = loose_name(self._shelf.owner, self._pack.name)
        return self._read(name, source, local, known)[1], self._pack.name

    def load(self, name: ProductName, place: Place) -> tuple[Extract, Place] | None:
        """The extract with this checksum, even if it has been repacked since. None if it is lost."""
        if extract := self._load(name, place):
            return extract, place
        self._rescanned = self._rescanned or Store.scan(self._folder)
        for other in self._rescanned.places(name.product):
            if other != place and other.checksum == place.checksum and (extract := self._load(name, other)):
                return extract, other
        return None

    def _load(self, name: ProductName, place: Place) -> Extract | None:
        if (step := f"{place.pack} {place.number}") not in self._fatal:
            begin(step, STORE_SECONDS)
            with suppress(DamagedExtract):
                extract = packs.load(self._folder, name.product, place)
                self.receipt.packs.add(place.pack)
                begin(None, STORE_SECONDS)
                return extract
        return None

    def _read(
        self, name: ProductName, source: Source, local: Source, known: Sequence[Place]
    ) -> tuple[Obtained, Entry | None]:
        limits, verify = self._shelf.limits, self._shelf.verify_md5
        self._pack.flush()
        self.receipt.read.add(name.product)
        if (step := f"{name.product} {source.file}") in self._fatal:
            reading = Reading(None, self._fatal[step], md5=self._fatal[step] if verify else None)
        else:
            begin(step, limits.max_seconds)
            reading = read(name, local, limits, verify)
        begin(None, STORE_SECONDS)
        if extract := reading.extract:
            columns.put_on_grid(extract)
        reading = replace(reading, failure=reading.failure.replace(local.file, source.file))
        changed = local.has_changed()
        self.receipt.stale |= changed
        # Neither says anything of the file that was listed.
        if changed or reading.failure.startswith(ACCESS_PROBLEMS):
            return Obtained(source, reading, None), None
        place = self._keep(extract, known) if extract else None
        entry = Entry(
            product=name.product,
            file=source.file,
            size=source.size,
            mtime_ns=source.mtime_ns,
            reader_version=READER_VERSION,
            read_ns=time.time_ns(),
            failure=reading.failure,
            md5=reading.md5,
            limits=bounds(limits),
            unpacked_size=reading.unpacked_size,
            n_records=columns.n_records(extract) if extract else 0,
            place=place,
            strays=reading.strays,
        )
        self._pack.add_entry(entry)
        self.receipt.packs.add(self._pack.name)
        return Obtained(source, reading, place), entry

    def _keep(self, extract: Extract, known: Sequence[Place]) -> Place:
        header = columns.about(extract)
        checksum = columns.checksum(extract, header)
        if (key := (extract.name.product, checksum)) not in self._written:
            same = (place for place in known if place.checksum == checksum and self._load(extract.name, place))
            self._written[key] = next(same, None) or self._pack.add_extract(extract, header, checksum)
        return self._written[key]


def supplied(shelf: Shelf, function: Callable[..., Result], *arguments: Any) -> tuple[Result, Receipt]:
    """`function(supply, *arguments)` in a reader process.

    A product that crashes or hangs the reader takes the unfinished pack along, so the batch is done again
    with that product's fate known.
    """
    fatal: dict[str, str] = {}
    while True:
        draft = draft_path(Path(shelf.folder), shelf.owner)
        try:
            return isolated(_serve, (shelf, draft, fatal, function, arguments), STORE_SECONDS)
        except ReaderLost as error:
            if error.step is None or error.step in fatal:
                raise RunError(f"a reader process failed between two products: {error}") from None
            fatal[error.step] = str(error)
        finally:
            with suppress(OSError):
                draft.unlink()


def _serve(
    shelf: Shelf, draft: Path, fatal: dict[str, str], function: Callable[..., Result], arguments: tuple[Any, ...]
) -> tuple[Result, Receipt]:
    """What the function reads is in the store when it returns."""
    with closing(packs.PackWriter(draft)) as pack:
        supply = Supply(shelf, pack, fatal)
        result = function(supply, *arguments)
        begin(None, STORE_SECONDS)
        pack.commit()
    return result, supply.receipt
