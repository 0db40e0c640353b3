"""One product at a path, for the commands and functions that work without a run."""

import os
from dataclasses import dataclass, replace

from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import Source
from sral_batch.audit import copies
from sral_batch.audit.judgement import Judgement
from sral_batch.audit.product import ProductAudit, summarise, unreadable
from sral_batch.config.limits import Limits
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import UnreadableProduct, UsageError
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
    path = os.path.abspath(os.path.expanduser(path))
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


def read_single(path: str | os.PathLike[str], settings: AuditSettings, as_in_a_run: bool = True) -> Single:
    """As in a run: in a reader process, and on the grid of the store. Otherwise here, and exactly as stored."""
    name, sources = locate(path, settings.limits)
    readings = [
        _as_in_a_run(name, source, settings) if as_in_a_run else read(name, source, settings.limits)
        for source in sources
    ]
    candidates = [
        copies.Candidate(
            each.extract,
            columns.checksum(each.extract, columns.about(each.extract)) if each.extract else "",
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
    return replace(reading, extract=reading.extract and columns.rounded(reading.extract))
