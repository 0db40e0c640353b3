"""Two products of one stretch of track, and their rows of the pairs table."""

from collections.abc import Iterator
from typing import NamedTuple

from sral_batch.archive.names import ProductName
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.extract import Extract
from sral_batch.migration.difference import difference, tracks_of
from sral_batch.tables.rows.migration import PairRow
from sral_batch.tables.rows.products import ProductRow
from sral_batch.tables.schemas import TableRow


class Pair(NamedTuple):
    reference: ProductName
    candidate: ProductName
    reference_processing: str
    candidate_processing: str

    @property
    def anchor(self) -> ProductName:
        """The longer of the two. Its extract is loaded once for all the granules that face it."""
        return max(self.candidate, self.reference, key=lambda name: name.stop - name.start)

    @property
    def partner(self) -> ProductName:
        return self.reference if self.anchor is self.candidate else self.candidate

    def columns(self) -> PairRow:
        reference, candidate = self.reference, self.candidate
        return PairRow(
            reference=reference.product,
            candidate=candidate.product,
            start=max(reference.start, candidate.start),
            stop=min(reference.stop, candidate.stop),
            satellite=candidate.satellite,
            product_type=candidate.product_type,
            cycle=candidate.cycle,
            reference_processing=self.reference_processing,
            candidate_processing=self.candidate_processing,
            reference_timeliness=reference.timeliness,
            candidate_timeliness=candidate.timeliness,
        )


class Twin(NamedTuple):
    """One side of a pair."""

    extract: Extract
    rows: dict[str, ProductRow]
    """Its rows of the products table, by mode."""


def compare(pair: Pair, reference: Twin, candidate: Twin, settings: AuditSettings) -> Iterator[TableRow]:
    old, new = (tracks_of(twin.extract, twin.rows, settings) for twin in (reference, candidate))
    for mode in candidate.rows:
        yield "pairs", pair.columns() | {"mode": mode} | difference(old.get(mode), new.get(mode))
