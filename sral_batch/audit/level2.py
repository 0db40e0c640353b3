"""What a Level-2 product says of its own sigma0."""

from collections.abc import Iterator

from sral_batch.audit.judgement import Judgement
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.extract import Extract
from sral_batch.tables.schemas import TableRow


def rows(extract: Extract, judgements: list[Judgement], settings: AuditSettings) -> Iterator[TableRow]:
    yield from ()
