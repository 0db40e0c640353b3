"""Find, read and audit the one product at a path, for the commands and functions that work without a run."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from sral_batch.archive.names import ProductName
from sral_batch.archive.remote.services import Services
from sral_batch.archive.remote.store import Parts
from sral_batch.archive.sources import Source
from sral_batch.audit import copies
from sral_batch.audit.rows import ProductAudit, summarise_product, unreadable_product
from sral_batch.audit.verdict import Judgement
from sral_batch.catalogue.listing import list_archives
from sral_batch.config.settings import AuditSettings, Limits
from sral_batch.config.spelling import checked_address, is_remote
from sral_batch.errors import Unfetched, UnreadableProduct, UsageError
from sral_batch.execution.readers import ReaderLost, isolated
from sral_batch.extracts import packs
from sral_batch.extracts.make import read_product
from sral_batch.extracts.model import Extract, Reading
from sral_batch.extracts.stand_ins import USUAL_SIGMA0
from sral_batch.physics.channels import Mode


@dataclass(frozen=True)
class OneProduct:
    """A product as read from the copy that a run would choose."""

    name: ProductName
    source: Source
    choice: copies.CopyChoice

    @property
    def reading(self) -> Reading:
        """The reading of the copy that counts."""
        return self.choice.reading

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


def locate(path: str | os.PathLike[str], limits: Limits) -> tuple[ProductName, list[Source], tuple[Source, ...]]:
    """Find the one product at a path or address, its copies and stand-ins. Raises UsageError unless there is one."""
    path = os.fspath(path)
    path = checked_address(path) if is_remote(path) else os.path.abspath(os.path.expanduser(path))
    listing = list_archives([path], limits, subject="{}")
    found = listing.copies
    if len(found) > 1:
        raise UsageError(
            f"{path} holds {len(found)} products; name one of them, and unpack it first if they share a zip or tar"
        )
    ((name, sources),) = found.items()
    if name.level is None:
        raise UsageError(f"{path} is of type {name.product_type}; only L1B, L1A, L1B-S and Level 2 can be read")
    return name, sources, listing.stand_ins.get(name, ())


@contextmanager
def on_disk(source: Source, limits: Limits, parts: Parts = Parts.MEASUREMENT) -> Iterator[Source]:
    """Yield a copy on disk: the source itself, or a download of it that lasts as long as the block."""
    try:
        with Services(limits) as services, services.local(source, parts) as local:
            yield local
    except Unfetched as error:
        raise Unfetched(f"{source.path} could not be fetched: {error}") from None


def read_one_product(
    path: str | os.PathLike[str],
    settings: AuditSettings,
    as_in_a_run: bool = True,
    needed: Sequence[str] = USUAL_SIGMA0,
    every_pu_of: Mode | None = None,
) -> OneProduct:
    """Read and judge every copy of the product at a path, and Level 2's next files until it has the `needed` sigma0.

    With `as_in_a_run` that happens in a reader process, and values are rounded as in the store. Otherwise it happens in
    this process, and values are exactly those of the file. `every_pu_of` is as in `read_product`.
    """
    name, sources, stand_ins = locate(path, settings.limits)
    parts, readings = Parts.WITH_MANIFEST if settings.verify_md5 else Parts.MEASUREMENT, dict[Source, Reading]()
    for source in (*sources, *stand_ins):
        if source in stand_ins and any(each.extract and each.complete for each in readings.values()):
            break
        with on_disk(source, settings.limits, parts) as local:
            arguments = (name, local, settings.limits, settings.verify_md5, needed, every_pu_of)
            readings[source] = _as_in_a_run(arguments, settings.limits) if as_in_a_run else read_product(*arguments)
    candidates = [
        copies.CopyReading(
            source.file,
            each,
            packs.checksum(each.extract, packs.header_of(each.extract)) if each.extract and len(sources) > 1 else "",
            source in stand_ins,
        )
        for source, each in readings.items()
    ]
    choice = copies.choose(candidates, settings)
    return OneProduct(name, list(readings)[choice.position], choice)


def _as_in_a_run(arguments: tuple[object, ...], limits: Limits) -> Reading:
    """Call `read_product` in a reader process, and round the values as the store does."""
    try:
        reading = isolated(read_product, arguments, limits.max_seconds)
    except ReaderLost as error:
        return Reading(None, error.failure)
    if reading.extract:
        packs.quantise(reading.extract)
    return reading
