"""Give a reader process the extracts of a batch: from the store where it has them, else from the products."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from sral_batch.archive.containers import manifest_beside
from sral_batch.archive.names import ProductName, could_be_measurement
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Limits
from sral_batch.errors import Failure, Reason, RunError, Unfetched
from sral_batch.execution.readers import ReaderLost, begin, isolated
from sral_batch.extracts import packs
from sral_batch.extracts.make import read_product
from sral_batch.extracts.md5_validity import md5_stamp
from sral_batch.extracts.model import (
    LOST,
    READER_VERSION,
    TO_FETCH,
    Copy,
    Entry,
    Extract,
    Lack,
    Location,
    Md5Check,
    Reading,
    limit_values,
)
from sral_batch.extracts.packs import DamagedExtract
from sral_batch.extracts.period import is_undated
from sral_batch.extracts.repack import single_pack_name
from sral_batch.extracts.store import Store, draft_path

Result = TypeVar("Result")

STORE_SECONDS = 900
"""The time limit for one step on the store. max_seconds applies only to reading a product."""
MANIFEST_DENIED = Failure(Reason.NO_ACCESS, "the service lists its manifest, but does not give it")


@dataclass(frozen=True)
class StoreConfig:
    """Where a run keeps its extracts, and how it reads products."""

    folder: str
    owner: str
    """Names the run's drafts, so that the next run into the same results can distinguish them from another run's."""
    limits: Limits
    verify_md5: bool = False


class Loaded(NamedTuple):
    """The outcome for one copy of a product, and where its extract is stored, if it is."""

    source: Source
    reading: Reading
    location: Location | None


@dataclass
class ReadLog:
    """What a batch did to get its extracts."""

    read: set[str] = field(default_factory=set)
    """The products that were opened."""
    stale: bool = False
    """Whether the job must run again: a file changed or was out of reach, a reader was lost, or a download failed."""

    def add(self, other: "ReadLog") -> None:
        """Merge another batch's log into this one."""
        self.read |= other.read
        self.stale |= other.stale


class ExtractLoader:
    """Loads extracts from the store, and makes those that it lacks into one new pack. See `with_loader`.

    `fatal_steps` are the steps that crashed or hung an earlier reader. They are not tried again in this run.
    """

    def __init__(self, store_config: StoreConfig, pack: packs.PackWriter, fatal_steps: Mapping[str, Failure]) -> None:
        self.log = ReadLog(stale=bool(fatal_steps))
        self._config = store_config
        self._folder = Path(store_config.folder)
        self._pack = pack
        self._fatal_steps = fatal_steps
        self._written: dict[tuple[str, str], Location] = {}
        self._rescanned: Store | None = None

    def obtain(self, name: ProductName, copy: Copy, present: bool = True, known: Sequence[Location] = ()) -> Loaded:
        """Get the extract of one copy, or why there is none: from the store if possible, else by reading the product.

        `present` is false for a product that has left the archive. `known` are the product's extracts in the store,
        none of which is written a second time. Nothing is downloaded here, outside the run's quota: a remote copy with
        no extract raises Unfetched.
        """
        source, entry = copy
        if self._config.verify_md5 and entry and entry.md5 and entry.md5.failure and entry.md5.failure.is_transient:
            self.log.stale = True
        if entry and not entry.location:
            return Loaded(source, Reading(None, entry.failure, md5=entry.md5), None)
        found = self.load(name, entry.location) if entry and entry.location else None
        if entry and found and present and not source.service and _has_doubtful_times(entry, found[0]):
            found = None
        if entry and found:
            stored = (entry.unpacked_size, entry.md5, entry.other_products, entry.passed_over, entry.complete)
            return Loaded(source, Reading(_as_its_entry_has_it(found[0], entry), None, *stored), found[1])
        if source.problem or not present:
            return Loaded(source, Reading(None, source.problem or LOST), None)
        if source.service:
            self.log.stale = True
            if entry:
                self._pack.add_entry(entry._replace(read_ns=time.time_ns(), failure=TO_FETCH, location=None))
            raise Unfetched(TO_FETCH.message)
        return self._read(name, source, source, known)[0]

    def store_single(
        self, name: ProductName, source: Source, local: Source, known: Sequence[Location]
    ) -> tuple[Entry | None, str]:
        """Read `local`, the download of `source`, into a single-product pack. Returns its entry and the pack's name."""
        self._pack.name = single_pack_name(self._config.owner, self._pack.name)
        return self._read(name, source, local, known)[1], self._pack.name

    def load(self, name: ProductName, location: Location) -> tuple[Extract, Location] | None:
        """Load the extract with this checksum, even if it has been repacked since. None if it is lost."""
        if extract := self._load(name, location):
            return extract, location
        self._rescanned = self._rescanned or Store.scan(self._folder)
        for other in self._rescanned.locations(name.product):
            if other != location and other.checksum == location.checksum and (extract := self._load(name, other)):
                return extract, other
        return None

    def _load(self, name: ProductName, location: Location) -> Extract | None:
        """Load the extract at exactly this location. None if it is damaged, or crashed an earlier reader."""
        if (step := f"{location.pack} {location.number}") not in self._fatal_steps:
            begin(step, STORE_SECONDS)
            with suppress(DamagedExtract):
                extract = packs.load(self._folder, name.product, location)
                begin(None, STORE_SECONDS)
                return extract
        return None

    def _read(
        self, name: ProductName, source: Source, local: Source, known: Sequence[Location]
    ) -> tuple[Loaded, Entry | None]:
        """Read the file `local`, and record the outcome under `source`.

        No entry is made for a file that changed, could not be reached, or cost its reader.
        """
        limits, verify = self._config.limits, self._config.verify_md5
        self.log.read.add(name.product)
        stamp = md5_stamp(source) if verify else None  # Before the reading, so that a change during it is noticed.
        if (step := f"{name.product} {source.file}") in self._fatal_steps:
            reading = Reading(
                None, self._fatal_steps[step], md5=Md5Check(False, self._fatal_steps[step]) if verify else None
            )
        else:
            begin(step, limits.max_seconds)
            reading = read_product(name, local, limits, verify)
        begin(None, STORE_SECONDS)
        if extract := reading.extract:
            packs.quantise(extract)
        if failure := reading.failure:  # A library may quote the path of a download, which means nothing to the user.
            reading = replace(
                reading, failure=Failure(failure.reason, failure.message.replace(local.file, source.file))
            )
        if reading.md5 == Md5Check(False) and _lacks_listed_manifest(source, local):
            reading = replace(reading, md5=Md5Check(False, MANIFEST_DENIED))  # The download's extract is worth keeping.
        # A file that has changed, or cannot be reached, says nothing of the one that was listed.
        if local.has_changed() or reading.lacks_access:
            self.log.stale = True
            return Loaded(source, reading, None), None
        location = self._keep(extract, known) if extract else None
        entry = Entry(
            product=name.product,
            file=source.file,
            size=source.size,
            mtime_ns=source.mtime_ns,
            reader_version=READER_VERSION,
            read_ns=time.time_ns(),
            failure=reading.failure,
            md5=reading.md5,
            limits=limit_values(limits),
            unpacked_size=reading.unpacked_size,
            n_records=packs.n_records(extract) if extract else 0,
            location=location,
            other_products=reading.other_products,
            passed_over=reading.passed_over,
            complete=reading.complete,
            md5_stamp=stamp,
        )
        self._pack.add_entry(entry)
        return Loaded(source, reading, location), entry

    def _keep(self, extract: Extract, known: Sequence[Location]) -> Location:
        """Add an extract to the new pack, unless a sound one with its checksum is stored, and return its location."""
        header = packs.header_of(extract)
        checksum = packs.checksum(extract, header)
        if (key := (extract.name.product, checksum)) not in self._written:
            same = (
                location for location in known if location.checksum == checksum and self._load(extract.name, location)
            )
            self._written[key] = next(same, None) or self._pack.add_extract(extract, header, checksum)
        return self._written[key]


def _as_its_entry_has_it(extract: Extract, entry: Entry) -> Extract:
    """An extract that does not lack the attributes of its sigma0, if its entry shows that the file was as delivered."""
    if Lack.SIGMA0_ATTRIBUTES in entry.lacks or Lack.SIGMA0_ATTRIBUTES not in extract.lacks:
        return extract
    return replace(extract, lacks=tuple(each for each in extract.lacks if each != Lack.SIGMA0_ATTRIBUTES))


def _has_doubtful_times(entry: Entry, extract: Extract) -> bool:
    """Whether reading a product again may give other times than its extract has, or evidence in their place."""
    return Lack.TIMES in extract.lacks or (Lack.TIME_UNITS in entry.lacks and is_undated(extract))


def _lacks_listed_manifest(source: Source, local: Source) -> bool:
    """Whether a service lists a manifest beside a netCDF file, but did not give it with the download."""
    path = manifest_beside(local.file)
    return bool(source.manifest and path and could_be_measurement(Path(local.file).name) and not Path(path).exists())


def with_loader(store_config: StoreConfig, function: Callable[..., Result], *arguments: Any) -> tuple[Result, ReadLog]:
    """Call `function(loader, *arguments)` in a reader process, and return its result and the loader's log.

    A product that crashes or hangs the reader loses the unfinished pack, so the batch is done again without reading it.
    """
    fatal_steps: dict[str, Failure] = {}
    while True:
        draft = draft_path(Path(store_config.folder), store_config.owner)
        try:
            return isolated(_run_with_loader, (store_config, draft, fatal_steps, function, arguments), STORE_SECONDS)
        except ReaderLost as error:
            if error.step is None or error.step in fatal_steps:
                raise RunError(f"a reader process failed between two products: {error}") from None
            fatal_steps[error.step] = error.failure
        finally:
            with suppress(OSError):
                draft.unlink()


def _run_with_loader(
    store_config: StoreConfig,
    draft: Path,
    fatal_steps: dict[str, Failure],
    function: Callable[..., Result],
    arguments: tuple[Any, ...],
) -> tuple[Result, ReadLog]:
    """Call the function within the reader process, and commit the pack of what it has read."""
    with closing(packs.PackWriter(draft)) as pack:
        loader = ExtractLoader(store_config, pack, fatal_steps)
        result = function(loader, *arguments)
        begin(None, STORE_SECONDS)
        pack.commit()
    return result, loader.log
