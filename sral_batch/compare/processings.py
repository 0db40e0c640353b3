"""Which processings are compared, which of two is the reference, and whether the other is a reprocessing of it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations, product
from typing import NamedTuple

from sral_batch.archive.names import ProductName
from sral_batch.archive.overlaps import overlapping, sensing_intervals
from sral_batch.baselines import collection_baselines
from sral_batch.config.model import Config, Processing
from sral_batch.errors import UsageError
from sral_batch.intervals import share_more_than_seam, share_track
from sral_batch.tables.rows.compare import ComparisonColumns

OPERATIONAL = "O"
STREAM_SUFFIX = " stream"
"""How the label of a stream ends, as in 'marine NR stream'."""
TIMELINESSES = ("NR", "ST", "NT")
NEARLY_ALL = 0.9
"""An operational collection that repeats this share of an older one has reprocessed it, wherever it goes on to."""


class ProcessingSet(NamedTuple):
    """The products of one processing, and its label, as 'marine 005 O'."""

    label: str
    names: list[ProductName]

    @property
    def line(self) -> str | None:
        """marine or land, as its products have it."""
        return self.names[0].line

    @property
    def is_operational(self) -> bool:
        return self.names[0].platform == OPERATIONAL


@dataclass(frozen=True)
class Comparison:
    """Two processings of one satellite and product type."""

    reference: ProcessingSet
    candidate: ProcessingSet
    is_reprocessing: bool = True
    """False for two streams, and where the candidate only succeeds the reference. Then there is no verdict."""
    same_timeliness: bool = False
    """Whether a product is compared only with those of its own timeliness."""
    continuation: list[ProductName] = field(default_factory=list)
    """The operational products of the candidate's collection that follow its last product."""

    @property
    def keys(self) -> ComparisonColumns:
        """The columns that identify it in the tables."""
        example = (self.reference.names or self.candidate.names)[0]
        return ComparisonColumns(
            satellite=example.satellite,
            product_type=example.product_type,
            reference_processing=self.reference.label,
            candidate_processing=self.candidate.label,
        )

    def pairs(self, with_seams: bool = True) -> Iterator[tuple[ProductName, ProductName]]:
        """The products of the reference and the candidate that share track, and are to be compared.

        Two that share only a seam count for a reprocessing alone, and only `with_seams`.
        """
        meet = share_track if self.is_reprocessing and with_seams else share_more_than_seam
        for old, new in overlapping(self.reference.names, self.candidate.names, meet):
            if not self.same_timeliness or old.timeliness == new.timeliness:
                yield old, new


def choose_comparisons(names: Iterable[ProductName], config: Config) -> list[Comparison]:
    """The comparisons to make among these products: those that the config names, or else the default ones."""
    if not config.compare:
        return []
    groups = defaultdict(list)
    for name in names:
        groups[name.satellite, name.product_type].append(name)
    streams = [each for key in sorted(groups) for each in _stream_comparisons(groups[key])] if config.watch else []
    if config.reference is None or config.candidate is None:
        return streams + [each for key in sorted(groups) for each in _default_comparisons(groups[key])]
    return streams + [
        replace(each, continuation=_continuation(each.candidate, groups[key]))
        for key in sorted(groups)
        for each in _configured_comparisons(groups[key], config.reference, config.candidate)
    ]


def label_of(name: ProductName) -> str:
    """A product's processing, as 'marine 005 O'."""
    return " ".join(part for part in (name.line, name.collection, name.platform) if part)


def _precedence(processing: ProcessingSet) -> tuple[tuple[int, int], bool, str]:
    """Sort key that puts the reference first: the older collection, or else the operational platform."""
    name = processing.names[0]
    baselines = collection_baselines(name.collection)
    return baselines[0] if baselines else (0, 0), name.platform != OPERATIONAL, name.platform or ""


def _default_comparisons(names: list[ProductName]) -> list[Comparison]:
    """Hold each processing against the earlier ones that it replaces, among products of one satellite and type."""
    processings = defaultdict(list)
    for name in names:
        processings[name.line, name.collection, name.platform].append(name)
    ordered = sorted(
        (ProcessingSet(label_of(each[0]), each) for each in processings.values()),
        key=lambda each: (_precedence(each), each.label),
    )
    possible = _prefer_same_line(
        [Comparison(old, new) for old, new in combinations(ordered, 2) if _precedence(old) != _precedence(new)]
    )
    chosen: list[Comparison] = []
    for candidate in ordered:
        own = [each for each in possible if each.candidate is candidate]
        if candidate.is_operational:
            chosen += filter(None, map(_between_operational, own))
        elif own and candidate.names[0].platform:  # Nothing says that products of no platform are a reprocessing.
            chosen += _campaign(own, _continuation(candidate, names))
    return chosen


def _stream_comparisons(names: list[ProductName]) -> Iterator[Comparison]:
    """Every two timelinesses of one line's operational products, of any collection. The sooner is the reference."""
    streams = defaultdict(list)
    for name in names:
        if name.platform == OPERATIONAL:
            streams[name.line or "", name.timeliness].append(name)
    for line in sorted({line for line, _ in streams}):
        sets = [ProcessingSet(f"{line} {each}{STREAM_SUFFIX}".strip(), streams[line, each]) for each in TIMELINESSES]
        yield from (Comparison(*two, is_reprocessing=False) for two in combinations([s for s in sets if s.names], 2))


def _campaign(possible: list[Comparison], continuation: list[ProductName]) -> list[Comparison]:
    """The comparisons of one reprocessing: with all that it is meant to replace, even where nothing has come yet.

    That is all before the operational stream takes over. Reprocessings that only follow one another are one series.
    """
    last_s = int(sensing_intervals(possible[0].candidate.names)[:, 1].max())
    takeover_s = max(last_s, int(sensing_intervals(continuation)[:, 0].min())) if continuation else None
    replaced = [
        replace(each, continuation=continuation)
        for each in possible
        if takeover_s is None or _any_reaches_before(each.reference.names, takeover_s)
    ]
    is_meant = any(each.reference.is_operational or any(each.pairs(with_seams=False)) for each in replaced)
    return replaced if is_meant else []


def _any_reaches_before(names: list[ProductName], time_s: int) -> bool:
    """Whether more than a seam of one of these products lies before a time."""
    return bool(share_more_than_seam(sensing_intervals(names), (0, time_s)).any())


def _continuation(candidate: ProcessingSet, names: list[ProductName]) -> list[ProductName]:
    """The operational products of the candidate's collection that end after it, by more than a seam."""
    if not candidate.names:
        return []
    last = max(candidate.names, key=lambda name: name.stop)
    collections = {name.collection for name in names}
    same = {each for each in collections if _is_same_collection(each, last.collection)}
    later, line = (last.interval_s[1], 1 << 40), last.line
    return [
        name
        for name in names
        if name.stop > last.stop
        and name.platform == OPERATIONAL
        and name.collection in same
        and name.line == line
        and (name.start >= last.stop or share_more_than_seam(name.interval_s, later))
    ]


def _is_same_collection(one: str | None, other: str | None) -> bool:
    """Whether two collections can stand for one baseline, as 006 and G62 do."""
    own, others = collection_baselines(one), collection_baselines(other)
    return own[0] <= others[1] and others[0] <= own[1] if own and others else one == other


def _between_operational(possible: Comparison) -> Comparison | None:
    """The comparison of an operational collection with an earlier processing. None if no timeliness has both.

    A change of baseline is no reprocessing: NT switches weeks before ST and NR do, and a few products are issued again.
    """
    succession = replace(possible, is_reprocessing=False, same_timeliness=True)
    if not (repeated := {old.product for old, _ in succession.pairs()}):
        return None
    ends_s: dict[str | None, int] = defaultdict(int)
    for name in possible.reference.names:
        ends_s[name.timeliness] = max(ends_s[name.timeliness], name.interval_s[1])
    goes_on = any(
        name.timeliness in ends_s and sum(name.interval_s) > 2 * ends_s[name.timeliness]
        for name in possible.candidate.names
    )
    return succession if goes_on and len(repeated) < NEARLY_ALL * len(possible.reference.names) else possible


def _prefer_same_line(possible: list[Comparison]) -> list[Comparison]:
    """Drop the comparisons of land with marine, unless neither line has a comparison of its own."""
    lines = [{each.reference.line, each.candidate.line} for each in possible]
    matched = {line for both in lines if len(both) == 1 for line in both}
    return [each for each, both in zip(possible, lines, strict=True) if len(both) == 1 or not matched & both]


def _configured_comparisons(names: list[ProductName], reference: Processing, candidate: Processing) -> list[Comparison]:
    """Compare what the config keys reference and candidate admit. Raises UsageError if a product fits both."""
    if both := next((name for name in names if reference.admits(name) and candidate.admits(name)), None):
        raise UsageError(f"reference, candidate: both admit {both.product}; they must not overlap")
    references, candidates = (list(_by_line(names, wanted)) for wanted in (reference, candidate))
    chosen = _prefer_same_line([Comparison(old, new) for old, new in product(references, candidates)])
    compared = {processing.label for each in chosen for processing in (each.reference, each.candidate)}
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
