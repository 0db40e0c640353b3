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
    """The products of one processing, and its label, as 'marine 005 O'."""

    label: str
    names: list[ProductName]

    @property
    def line(self) -> str | None:
        """marine or land, as its products have it."""
        return self.names[0].line


class Comparison(NamedTuple):
    """Two processings of one satellite and product type."""

    reference: ProcessingSet
    candidate: ProcessingSet


def choose_comparisons(names: Iterable[ProductName], config: Config) -> list[Comparison]:
    """The comparisons to make among these products: those that the config names, or else the default ones."""
    if not config.compare:
        return []
    groups = defaultdict(list)
    for name in names:
        groups[name.satellite, name.product_type].append(name)
    if config.reference is None or config.candidate is None:
        return [each for key in sorted(groups) for each in _default_comparisons(groups[key])]
    return [
        each
        for key in sorted(groups)
        for each in _configured_comparisons(groups[key], config.reference, config.candidate)
    ]


def _label(name: ProductName) -> str:
    return " ".join(part for part in (name.line, name.collection, name.platform) if part)


def _precedence(processing: ProcessingSet) -> tuple[tuple[int, int], bool, str]:
    """Sort key that puts the reference first: the older collection, or else the operational platform."""
    name = processing.names[0]
    baselines = collection_baselines(name.collection)
    return baselines[0] if baselines else (0, 0), name.platform != "O", name.platform or ""


def _default_comparisons(names: list[ProductName]) -> list[Comparison]:
    """Every two processings that share track, among products of one satellite and type."""
    processings = defaultdict(list)
    for name in names:
        processings[name.line, name.collection, name.platform].append(name)
    ordered = sorted(
        (ProcessingSet(_label(each[0]), each) for each in processings.values()),
        key=lambda each: (_precedence(each), each.label),
    )
    possible = _prefer_same_line(
        [Comparison(old, new) for old, new in combinations(ordered, 2) if _precedence(old) != _precedence(new)]
    )
    # Collections that follow one another are one time series, not two versions of it.
    chosen = [each for each in possible if any(overlapping(each.reference.names, each.candidate.names))]
    # But a reprocessing that overlaps nothing of the operational set is compared, and shows as all missing.
    compared = {processing.label for each in chosen for processing in each}
    return chosen + [
        Comparison(old, new)
        for old, new in possible
        if new.label not in compared and (old.names[0].platform, new.names[0].platform) == ("O", "R")
    ]


def _prefer_same_line(possible: list[Comparison]) -> list[Comparison]:
    """Drop the comparisons of land with marine, unless neither line has a comparison of its own."""
    matched = {old.line for old, new in possible if old.line == new.line}
    return [Comparison(old, new) for old, new in possible if old.line == new.line or not matched & {old.line, new.line}]


def _configured_comparisons(names: list[ProductName], reference: Processing, candidate: Processing) -> list[Comparison]:
    """Compare what the config keys reference and candidate admit. Raises UsageError if a product fits both."""
    if both := next((name for name in names if reference.admits(name) and candidate.admits(name)), None):
        raise UsageError(f"reference, candidate: both admit {both.product}; they must not overlap")
    references, candidates = (list(_by_line(names, wanted)) for wanted in (reference, candidate))
    chosen = _prefer_same_line([Comparison(old, new) for old, new in product(references, candidates)])
    compared = {processing.label for comparison in chosen for processing in comparison}
    # A processing with no counterpart is compared with an empty one, so that all of it shows as missing.
    chosen += [Comparison(old, ProcessingSet(candidate.label, [])) for old in references if old.label not in compared]
    return chosen + [
        Comparison(ProcessingSet(reference.label, []), new) for new in candidates if new.label not in compared
    ]


def _by_line(names: list[ProductName], wanted: Processing) -> Iterator[ProcessingSet]:
    """The products that `wanted` admits, as one set for each line."""
    admitted = [name for name in names if wanted.admits(name)]
    for line in sorted({name.line or "" for name in admitted}):
        label = wanted.model_copy(update={"line": [line] if line else []}).label
        yield ProcessingSet(label, [name for name in admitted if (name.line or "") == line])
