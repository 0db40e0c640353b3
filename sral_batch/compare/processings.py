"""Which processings are compared, and which of two is the reference."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import combinations, product
from typing import NamedTuple

from sral_batch.archive.names import ProductName, collection_baselines
from sral_batch.archive.overlaps import overlapping
from sral_batch.config.model import Config, Processing
from sral_batch.errors import UsageError


class ProcessingSet(NamedTuple):
    label: str
    names: list[ProductName]

    @property
    def line(self) -> str | None:
        return self.names[0].line


class Comparison(NamedTuple):
    """Two processings of one satellite and product type."""

    reference: ProcessingSet
    candidate: ProcessingSet


def processing_label(name: ProductName) -> str:
    return " ".join(part for part in (name.line, name.collection, name.platform) if part)


def choose_comparisons(names: Iterable[ProductName], config: Config) -> list[Comparison]:
    if not config.compare:
        return []
    groups = defaultdict(list)
    for name in names:
        groups[name.satellite, name.product_type].append(name)
    if config.reference is None or config.candidate is None:
        return [sides for key in sorted(groups) for sides in _by_default(groups[key])]
    return [sides for key in sorted(groups) for sides in _as_named(groups[key], config.reference, config.candidate)]


def _rank(side: ProcessingSet) -> tuple[tuple[int, int], bool, str]:
    """The older collection comes first, or else the operational platform."""
    name = side.names[0]
    baselines = collection_baselines(name.collection)
    return baselines[0] if baselines else (0, 0), name.platform != "O", name.platform or ""


def _by_default(names: list[ProductName]) -> list[Comparison]:
    processings = defaultdict(list)
    for name in names:
        processings[name.line, name.collection, name.platform].append(name)
    sides = sorted(
        (ProcessingSet(processing_label(each[0]), each) for each in processings.values()),
        key=lambda s: (_rank(s), s.label),
    )
    possible = _within_lines([Comparison(*two) for two in combinations(sides, 2) if _rank(two[0]) != _rank(two[1])])
    # Collections that follow one another are one time series, not two versions of it.
    chosen = [two for two in possible if any(overlapping(two.reference.names, two.candidate.names))]
    # But a reprocessing that meets nothing of the operational set is as incomplete as can be.
    met = {side.label for two in chosen for side in two}
    return chosen + [
        two
        for two in possible
        if two.candidate.label not in met and [side.names[0].platform for side in two] == ["O", "R"]
    ]


def _within_lines(possible: list[Comparison]) -> list[Comparison]:
    """Land and marine are held against each other only where neither has a counterpart of its own."""
    served = {two.reference.line for two in possible if two.reference.line == two.candidate.line}
    return [
        two for two in possible if two.reference.line == two.candidate.line or not served & {side.line for side in two}
    ]


def _as_named(names: list[ProductName], reference: Processing, candidate: Processing) -> list[Comparison]:
    if both := next((name for name in names if reference.admits(name) and candidate.admits(name)), None):
        raise UsageError(f"reference, candidate: both admit {both.product}; they must not overlap")
    references, candidates = (list(_by_line(names, wanted)) for wanted in (reference, candidate))
    chosen = _within_lines([Comparison(*two) for two in product(references, candidates)])
    met = {side.label for two in chosen for side in two}
    # With nothing on the other side, all of it is missing there.
    chosen += [Comparison(side, ProcessingSet(candidate.label, [])) for side in references if side.label not in met]
    return chosen + [
        Comparison(ProcessingSet(reference.label, []), side) for side in candidates if side.label not in met
    ]


def _by_line(names: list[ProductName], wanted: Processing) -> Iterator[ProcessingSet]:
    admitted = [name for name in names if wanted.admits(name)]
    for line in sorted({name.line or "" for name in admitted}):
        label = wanted.model_copy(update={"line": [line] if line else []}).label
        yield ProcessingSet(label, [name for name in admitted if (name.line or "") == line])
