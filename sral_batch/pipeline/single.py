"""One product at a path, for the commands and functions that work without a run."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from sral_batch.archive.names import ProductName
from sral_batch.archive.remote.services import Services
from sral_batch.archive.remote.store import Parts
from sral_batch.archive.sources import Source
from sral_batch.audit import copies
from sral_batch.audit.judgement import Judgement
from sral_batch.audit.product import ProductAudit, summarise, unreadable
from sral_batch.config.addresses import checked_address, is_remote
from sral_batch.config.limits import Limits
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import Unfetched, UnreadableProduct, UsageError
from sral_batch.execution.isolation import ReaderLost, isolated
from sral_batch.extracts import columns
from sral_batch.extracts.extract import Extract
from sral_batch.extracts.making import Reading, read
from sral_batch.pipeline.catalogue import catalogue


@dataclass(frozen=True)
class Single:
    """The copy that a run would count."""

    name: ProductName
    source: Source
    reading: Reading
    choice: copies.Choice

    def judged(self) -> tuple[Extract, list[Judgement]]:
        if self.choice.judgements is None or self.reading.extract is None:
            raise UnreadableProduct(f"{self.name.product} is unreadable: {self.choice.failure}")
        return self.reading.extract, self.choice.judgements

    def audit(self, settings: AuditSettings) -> ProductAudit:
        if self.choice.judgements is None:
            return unreadable(self.name, self.source, self.choice.failure)
        return summarise(self.source, self.reading, self.choice.judgements, settings)


def locate(path: str | os.PathLike[str], limits: Limits) -> tuple[ProductName, list[Source]]:
    """The one product at a path."""
    path = os.fspath(path)
    path = checked_address(path) if is_remote(path) else os.path.abspath(os.path.expanduser(path))
    try:
        found = catalogue([path], limits).copies
    except UsageError as error:
        raise UsageError(str(error).replace("the archive ", "", 1)) from None
    if len(found) > 1:
        raise UsageError(f"{path} holds {len(found)} products; name one of them")
    ((name, sources),) = found.items()
    if name.level is None:
        raise UsageError(f"{path} is of type {name.product_type}; only L1B, L1A, L1B-S and Level 2 can be read")
    return name, sources


@contextmanager
def on_disk(source: Source, limits: Limits, parts: Parts = Parts.MEASUREMENT) -> Iterator[Source]:
    """The copy itself, or a download of it that lasts as long as the block."""
    try:
        with Services(limits) as services, services.local(source, parts) as local:
            yield local
    except Unfetched as error:
        raise Unfetched(f"{source.path} could not be fetched: {error}") from None


def read_single(path: str | os.PathLike[str], settings: AuditSettings, as_in_a_run: bool = True) -> Single:
    """As in a run: in a reader process, and on the grid of the store. Otherwise here, and exactly as stored."""
    name, sources = locate(path, settings.limits)
    parts, readings = Parts.WITH_MANIFEST if settings.verify_md5 else Parts.MEASUREMENT, []
    for source in sources:
        with on_disk(source, settings.limits, parts) as local:
            readings.append(_as_in_a_run(name, local, settings) if as_in_a_run else read(name, local, settings.limits))
    candidates = [
        copies.Candidate(
            each.extract,
            columns.checksum(each.extract, columns.about(each.extract)) if each.extract and len(readings) > 1 else "",
            each.refusal(settings.verify_md5),
        )
        for each in readings
    ]
    choice = copies.choose(candidates, settings)
    return Single(name, sources[choice.position], readings[choice.position], choice)


def _as_in_a_run(name: ProductName, source: Source, settings: AuditSettings) -> Reading:
    try:
        reading = isolated(read, (name, source, settings.limits, settings.verify_md5), settings.limits.max_seconds)
    except ReaderLost as error:
        return Reading(None, str(error))
    if reading.extract:
        columns.put_on_grid(reading.extract)
    return reading
