"""Two products of one stretch of track, and their rows of the pairs table."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple, TypeVar, cast

import numpy as np

from sral_batch.archive.names import ProductName
from sral_batch.audit.ordering import Indices, Ordered
from sral_batch.audit.validity import span_s, valid_inputs, valid_sigma0
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.extract import Extract
from sral_batch.migration.difference import Calibrated, calibrated, difference
from sral_batch.migration.matching import match
from sral_batch.migration.twins import Ranks
from sral_batch.tables.rows.migration import PairRow
from sral_batch.tables.rows.products import ProductRow
from sral_batch.tables.schemas import TableRow

Made = TypeVar("Made")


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

    @property
    def within_s(self) -> tuple[float, float]:
        """When both should have records, however their names were rounded. In seconds since 2000."""
        (start, stop), (other_start, other_stop) = span_s(self.reference), span_s(self.candidate)
        return max(start, other_start) + 1, min(stop, other_stop) - 1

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


@dataclass(frozen=True)
class Twin:
    """One side of a pair. What is worked out of it is kept, since many granules may face it."""

    extract: Extract
    rows: dict[str, ProductRow]
    """Its rows of the products table, by mode."""
    _made: dict[Hashable, object] = field(default_factory=dict)

    def once(self, key: Hashable, make: Callable[[], Made]) -> Made:
        if key not in self._made:
            self._made[key] = make()
        return cast(Made, self._made[key])

    @cached_property
    def inputs(self) -> dict[str, Ordered]:
        """Each mode's records that can be held to the budget."""
        found: dict[str, Ordered] = {}
        for mode, records in self.extract.modes.items():
            whole = self.rows[mode]["n_compared"] == len(records.time_s)
            found[mode] = Ordered(records, np.ones(len(records.time_s), bool) if whole else valid_inputs(records))
        return found

    @cached_property
    def valid(self) -> dict[str, Ranks]:
        """Each mode's valid records, as the stretches table has them."""
        modes = self.inputs | valid_sigma0(self.extract)
        return {mode: Ranks(self.extract.name.product, mode, ordered) for mode, ordered in modes.items()}

    def calibrated(self, settings: AuditSettings) -> dict[str, Calibrated]:
        return self.once("calibrated", partial(calibrated, self.extract, self.rows, settings))


def compare(pair: Pair, reference: Twin, candidate: Twin, settings: AuditSettings) -> Iterator[TableRow]:
    matches = {}
    for mode, records in candidate.extract.modes.items():
        if records.why_not_in_file or reference.extract.modes[mode].why_not_in_file:
            continue
        inputs = reference.inputs[mode], candidate.inputs[mode]
        matches[mode] = matched = match(*inputs, pair.within_s)
        old, new = (twin.calibrated(settings).get(mode) for twin in (reference, candidate))
        if old and new:
            row = difference(mode, old, new, matched)
        else:
            label, lacking = ("candidate", candidate) if old else ("reference", reference)
            row = PairRow(n_matched=0, message=f"the {label} is not auditable: {lacking.rows[mode]['message']}")
        yield "pairs", pair.columns() | row | {"mode": mode}

    for label, ranks in reference.valid.items():
        if (other := candidate.valid.get(label)) is None:
            continue
        if ranks.ordered is reference.inputs.get(label) and other.ordered is candidate.inputs.get(label):
            twinned = next((each.reference for mode, each in matches.items() if mode == label), np.empty(0, np.intp))
        else:
            twinned = _with_sigma0(ranks.ordered, other.ordered)
        for run in ranks.runs(twinned, pair.candidate_processing):
            yield "twins", run


def _with_sigma0(reference: Ordered, candidate: Ordered) -> Indices:
    """The reference's records that have a twin. One at 1 Hz stands for all at 20 Hz within its second."""
    matched = match(reference, candidate)
    if not len(matched) or not candidate.spacing_s > 10 * reference.spacing_s:
        return matched.reference
    seconds = candidate.track.time_s[matched.candidate]
    nearest = seconds[np.searchsorted((seconds[1:] + seconds[:-1]) / 2, reference.time_s)]
    return reference.records[np.abs(reference.time_s - nearest) <= candidate.spacing_s / 2 + reference.spacing_s]
