"""The difference in Level-2 sigma0 between two products of one stretch of track."""

from collections.abc import Iterator

from sral_batch.config.settings import AuditSettings
from sral_batch.migration.pairs import Pair, Twin
from sral_batch.tables.schemas import TableRow


def compare(pair: Pair, reference: Twin, candidate: Twin, settings: AuditSettings) -> Iterator[TableRow]:
    yield from ()
