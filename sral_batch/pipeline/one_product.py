"""Find, read and audit the one product at a path, for the commands and functions that work without a run."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from sral_batch.archive.names import ProductName
from sral_batch.archive.remote.services import Services
from sral_batch.archive.remote.store import Parts
from sral_batch.archive.sources import Source
from sral_batch.audit import copies
from sral_batch.audit.rows import ProductAudit, summarise_product, unreadable_product
from sral_batch.audit.verdict import Judgement
from sral_batch.config.settings import AuditSettings, Limits
from sral_batch.config.spelling import checked_address, is_remote
from sral_batch.errors import Unfetched, UnreadableProduct, UsageError
from sral_batch.execution.readers import ReaderLost, isolated
from sral_batch.extracts import packs
from sral_batch.extracts.make import read_product
from sral_batch.extracts.model import Extract, Reading
from sral_batch.pipeline.inventory import take_inventory


@dataclass(frozen=True)
class OneProduct:
    """A product as read from the copy that a run would choose."""

    name: ProductName
    source: Source
    reading: Reading
    choice: copies.CopyChoice

    def judged(self) -> tuple[Extract, list[Judgement]]:
        """The extract, and the judgement of each mode. Raises UnreadableProduct if no copy can be read."""
        if self.choice.judgements is None or self.reading.extract is None:
            reason, message = self.choice.failure
            raise UnreadableProduct(f"{self.name.product} is unreadable: {message}", reason=reason)
        return self.reading.extract, self.choice.judgements

    def audit(self, settings: AuditSettings) -> ProductAudit:
        """The product's rows and statistics, as a run gives them."""
        if self.choice.judgements is None:
            return unreadable_product(self.name, self.source, self.choice.failure)
        return summarise_product(self.source, self.reading, self.choice.judgements, settings)


def locate(path: str | os.PathLike[str], limits: Limits) -> tuple[ProductName, list[Source]]:
    """Find the one product at a path or address, and its copies. Raises UsageError if there are none or several."""
    path = os.fspath(path)
    path = checked_address(path) if is_remote(path) else os.path.abspath(os.path.expanduser(path))
    found = take_inventory([path], limits, subject="{}").copies
    if len(found) > 1:
        raise UsageError(
            f"{path} holds {len(found)} products; name one of them, and unpack it first if they share a zip or tar"
        )
    ((name, sources),) = found.items()
    if name.level is None:
        raise UsageError(f"{path} is of type {name.product_type}; only L1B, L1A, L1B-S and Level 2 can be read")
    return name, sources


@contextmanager
def on_disk(source: Source, limits: Limits, parts: Parts = Parts.MEASUREMENT) -> Iterator[Source]:
    """Yield a copy on disk: the source itself, or a download of it that lasts as long as the block."""
    try:
        with Services(limits) as services, services.local(source, parts) as local:
            yield local
    except Unfetched as error:
        raise Unfetched(f"{source.path} could not be fetched: {error}") from None


def read_one_product(path: str | os.PathLike[str], settings: AuditSettings, as_in_a_run: bool = True) -> OneProduct:
    """Read and judge every copy of the product at a path.

    With `as_in_a_run` that happens in a reader process, and values are rounded as in the store. Otherwise it happens in
    this process, and values are exactly those of the file.
    """
    name, sources = locate(path, settings.limits)
    parts, readings = Parts.WITH_MANIFEST if settings.verify_md5 else Parts.MEASUREMENT, []
    for source in sources:
        with on_disk(source, settings.limits, parts) as local:
            readings.append(
                _as_in_a_run(name, local, settings) if as_in_a_run else read_product(name, local, settings.limits)
            )
    candidates = [
        copies.CopyReading(
            each.extract,
            packs.checksum(each.extract, packs.header_of(each.extract)) if each.extract and len(readings) > 1 else "",
            each.refusal(settings.verify_md5),
        )
        for each in readings
    ]
    choice = copies.choose(candidates, settings)
    return OneProduct(name, sources[choice.position], readings[choice.position], choice)


def _as_in_a_run(name: ProductName, source: Source, settings: AuditSettings) -> Reading:
    try:
        reading = isolated(
            read_product, (name, source, settings.limits, settings.verify_md5), settings.limits.max_seconds
        )
    except ReaderLost as error:
        return Reading(None, error.failure)
    if reading.extract:
        packs.quantise(reading.extract)
    return reading
