"""Hold each stream of an archive that is fed continuously to its schedule: which track is overdue?

A stream is one satellite's operational products of one type, line and timeliness. What has come is known from the
names, and from what earlier runs remember, so that products may be deleted or age out. Times are Unix seconds.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from sral_batch.archive.names import LEVELS, ProductName
from sral_batch.config.model import Config
from sral_batch.intervals import LONGEST_SEAM_S, Interval, IntervalSet
from sral_batch.physics.arrays import Mask

HOUR_S, DAY_S = 3600, 86_400
LONGEST_MASK_S = 45 * 60
"""The marine mask leaves shorter holes than this between products."""
MASK_SHARE, MASK_WINDOW = 0.15, 30
"""A stream is cut to the mask where this share of so many successive products is followed by a short hole."""
GRANULE_S = 600
"""The longest NR product."""
OUTAGE_S = 6 * HOUR_S
"""A hole of this length is an outage, in which the products that were late before it are lost too."""
SAME_SENSING_S, SAME_ARRIVAL_S = 2 * HOUR_S, 12 * HOUR_S
"""Holes of two streams have one cause if their ends are this close: in the track, or in when they were to come."""


class Stream(NamedTuple):
    """What the products of a stream have in common."""

    satellite: str
    product_type: str
    line: str
    timeliness: str

    @classmethod
    def of(cls, name: ProductName) -> "Stream":
        return cls(name.satellite, name.product_type, name.line or "", name.timeliness or "")


class Delivered(NamedTuple):
    """A product in the archives."""

    name: ProductName
    mtime_s: float


@dataclass(frozen=True)
class StreamMemory:
    """What runs with `watch` have seen of a stream."""

    stream: Stream
    settled: list[Interval]
    """The track that has come, with the holes that were found to be normal."""
    judged_until_s: int
    """The track before this time has been held to the schedule."""
    delay_s: int
    """How long after its sensing a product is usually made."""
    archives: list[str] = field(default_factory=list)
    late_within_holes: list[Interval] = field(default_factory=list)
    """The intervals of `settled` that came late, and do not split the hole around them."""


@dataclass(frozen=True)
class Overdue:
    """An interval of a stream's track that has not come in time."""

    stream: Stream
    start_s: int
    stop_s: int
    """Of a stream that has stopped, the end of what is overdue so far."""
    has_stopped: bool
    """Whether nothing has come after it."""
    last_s: int
    """The end of the last product that came before or within it."""
    delay_s: int
    first_missed_in: str = ""
    """The timeliness of the stream in which the same outage showed first, if that is another."""


HoldsOcean = Callable[[Stream, Sequence[Interval]], Mask]
"""For each hole of a stream, whether other products show that there is ocean in it."""


def find_overdue(
    products: Iterable[Delivered], remembered: Sequence[StreamMemory], config: Config, holds_ocean: HoldsOcean
) -> tuple[list[Overdue], list[StreamMemory]]:
    """Hold the selected streams to their schedules at `config.as_of`. Also returns what to remember of all streams."""
    by_stream: dict[Stream, list[Delivered]] = defaultdict(list)
    for product in products:
        by_stream[Stream.of(product.name)].append(product)
    memories = {
        each.stream: each for each in remembered if each.stream in by_stream or each.archives == config.archives
    }
    fed = {stream for stream, own in by_stream.items() if any(each.name.platform == "O" for each in own)}
    overdue: list[Overdue] = []
    for stream in sorted(fed | memories.keys()):
        if stream.timeliness in config.due_hours and is_selected(stream, config):
            own = sorted(by_stream[stream], key=lambda each: each.name.interval_s)
            memories[stream] = memory = _remember(stream, own, memories.get(stream), config, holds_ocean)
            overdue += _overdue(memory, config)
    return _with_first_missed(overdue, config.due_hours), list(memories.values())


def is_selected(stream: Stream, config: Config) -> bool:
    """Whether a config selects some of a stream's products."""
    level = LEVELS.get(stream.product_type)
    values = {"satellite": stream.satellite, "line": stream.line, "timeliness": stream.timeliness, "platform": "O"}
    is_admitted = all(not getattr(config, key) or value in getattr(config, key) for key, value in values.items())
    return is_admitted and (level in config.level if config.level else level not in (None, "L2"))


def _remember(
    stream: Stream, products: list[Delivered], earlier: StreamMemory | None, config: Config, holds_ocean: HoldsOcean
) -> StreamMemory:
    """Add to a stream's memory the products that are there, and the holes that have become due and are normal."""
    assert config.as_of is not None
    grace_s = round(config.grace_days * DAY_S)
    until_s = int(config.as_of.timestamp() - config.due_hours[stream.timeliness] * HOUR_S) - grace_s
    until_s = min(until_s, int(config.end.timestamp())) if config.end else until_s
    operational = [each for each in products if each.name.platform == "O"]
    # A reprocessed product may stand in for an operational one, but does not say where the stream begins.
    begins = [interval[0] for interval in earlier.settled[:1]] if earlier else []
    first_s = min([*begins, *(each.name.interval_s[0] for each in operational[:1])])
    held = [each.name.interval_s for each in products if each.name.interval_s[0] >= first_s]
    settled = IntervalSet([*(earlier.settled if earlier else ()), *held])
    judged_until_s = earlier.judged_until_s if earlier else first_s
    oldest_s = _oldest_kept_s(operational, grace_s) if operational else np.inf
    # Track before `unseen_s` may have come and aged out since the last run. If that run is within the grace, it has
    # seen the neighbours of any late product that has outlived them, so the oldest product itself is the limit.
    is_recent = earlier is not None and until_s - judged_until_s <= grace_s
    unseen_s = operational[0].name.interval_s[0] if operational and is_recent else oldest_s
    holes = _holes(settled)
    normal = [(start, stop) for start, stop in holes if judged_until_s <= start and stop <= unseen_s]
    normal += [(start, stop) for start, stop in holes if stop - start < _least_s(config)]
    short = [hole for hole in holes if _least_s(config) <= hole[1] - hole[0] < LONGEST_MASK_S and stream.line != "land"]
    # Where products age out, holes are usual. A gap that was told there must not pass for the mask.
    told = {hole for hole in _holes(earlier.settled) if hole[0] < judged_until_s} if earlier else set()
    short = [hole for hole in short if hole[0] < until_s and hole[1] > (oldest_s if hole in told else unseen_s)]
    delays = [(each.name.created - each.name.stop).total_seconds() for each in operational[-200:]]
    delay_s = round(median(delays)) if delays or earlier is None else earlier.delay_s
    maskable = _in_masked_parts(short, held, _made_with_s(short, operational, delay_s), grace_s)
    normal += [hole for hole, ocean in zip(maskable, holds_ocean(stream, maskable), strict=True) if not ocean]
    intervals = list(IntervalSet([*settled, *normal]))
    late = _late_within_holes(intervals, operational, earlier.late_within_holes if earlier else [])
    return StreamMemory(stream, intervals, until_s, delay_s, config.archives, late)


def _late_within_holes(settled: list[Interval], products: list[Delivered], known: list[Interval]) -> list[Interval]:
    """The short intervals between two holes that came about when the later track did, or are `known` to have.

    When a feed resumes without its backlog, the late products of its last days still come. It is one outage even so.
    """
    short = [(start, stop) for start, stop in settled[1:-1] if stop - start < OUTAGE_S]
    if not short:
        return []
    starts_s = [each.name.interval_s[0] for each in products]
    came_s = np.array([(each.name.created.timestamp(), each.mtime_s) for each in products]).reshape(-1, 2)
    soonest_s = np.minimum.accumulate(came_s[::-1])[::-1]

    def came_late(interval: Interval) -> bool:
        first, end = (bisect_left(starts_s, time_s) for time_s in interval)
        if not first < end < len(products):
            return False
        made_before_s, copied_before_s = soonest_s[end] - came_s[first:end].min(axis=0)
        # A punctual product is made the hole's length before the next. Times that are equal or copied say nothing.
        return bool(0 != made_before_s < (starts_s[end] - interval[1]) / 2 or copied_before_s < -HOUR_S)

    return sorted(set(short) & set(known) | set(filter(came_late, short)))


def _least_s(config: Config) -> float:
    """The shortest hole that counts. Products of two baselines may be cut seconds apart."""
    return max(config.min_gap_s, LONGEST_SEAM_S)


def _holes(settled: Iterable[Interval]) -> list[Interval]:
    return [(before[1], after[0]) for before, after in pairwise(settled)]


def _oldest_kept_s(products: list[Delivered], grace_s: int) -> int:
    """The time from which the archive keeps a stream whole.

    An archive that deletes by age of file keeps late and repeated products for longer than their neighbours. Those
    came after the product that follows them, or after the hole's own products were to come. Such holes are not gaps.
    """
    first = products[0]
    oldest_s = reach_s = first.name.interval_s[0]
    created, mtime_s = first.name.created, first.mtime_s
    for product in products:
        start_s, stop_s = product.name.interval_s
        if start_s > first.name.interval_s[1] + grace_s:
            break
        if start_s > reach_s + LONGEST_SEAM_S and (
            product.name.created < created or product.mtime_s < mtime_s - HOUR_S
        ):
            oldest_s = start_s
        reach_s = max(reach_s, stop_s)
        created, mtime_s = min(created, product.name.created), min(mtime_s, product.mtime_s)
    oldest = [each for each in products if each.name.interval_s[0] <= first.name.interval_s[1] + 2 * grace_s]
    stops_s = np.array([each.name.interval_s[1] for each in oldest])
    for came_s in ([each.name.created.timestamp() for each in oldest], [each.mtime_s for each in oldest]):
        # The times of products that were made or copied in one go say nothing.
        if 2 * np.ptp(came_s) > np.ptp(stops_s):
            oldest_s = max(oldest_s, int(min(came_s) - np.median(came_s - stops_s)))
    return oldest_s


def _made_with_s(holes: list[Interval], products: list[Delivered], delay_s: int) -> list[int]:
    """For each hole, the track that was being processed when the later of its two neighbours was made."""
    if not holes:
        return []
    created_s: dict[int, int] = {}
    for name in (each.name for each in products):
        for end_s in name.interval_s:
            created_s[end_s] = max(created_s.get(end_s, 0), int(name.created.timestamp()))
    return [max(stop, *(created_s.get(end_s, 0) - delay_s for end_s in (start, stop))) for start, stop in holes]


def _in_masked_parts(
    holes: list[Interval], held: list[Interval], made_with_s: list[int], grace_s: int
) -> list[Interval]:
    """Those of some short holes before or after which short holes are usual, as they are under the marine mask.

    A product that is made late is cut as the track at `made_with_s` is, which may be the first to have the mask. A
    granule that lies wholly over land is then not made at all, so for one the track at the end of the grace counts too.
    """
    if not holes or not held:
        return []
    starts, stops = np.array(sorted(set(held))).T
    apart_s = starts[1:] - np.maximum.accumulate(stops)[:-1]
    n_short = np.r_[0, np.cumsum((apart_s > LONGEST_SEAM_S) & (apart_s < LONGEST_MASK_S))]
    latest_s = [stop + grace_s * (stop - start <= GRANULE_S + LONGEST_SEAM_S) for start, stop in holes]
    at = np.searchsorted(starts[1:], [[stop for _, stop in holes], made_with_s, latest_s])
    at = at.clip(max=max(len(apart_s) - 1, 0))
    width = min(MASK_WINDOW, len(apart_s))
    firsts = (first.clip(0, len(apart_s) - width) for first in (at + 1 - width, at))
    most = np.maximum(*(n_short[first + width] - n_short[first] for first in firsts))
    # The newest track also has the holes of late products, so it takes twice as many there.
    is_masked = (most > MASK_SHARE * width * np.array([[1], [1], [2]])).any(axis=0)
    return list(compress(holes, is_masked))


def _overdue(memory: StreamMemory, config: Config) -> Iterator[Overdue]:
    """The holes of a stream that have begun to be overdue, within the selected period."""
    grace_s, until_s, end_s = round(config.grace_days * DAY_S), memory.judged_until_s, memory.settled[-1][1]
    from_s = int(config.start.timestamp()) if config.start else 0
    late = set(memory.late_within_holes)
    holes = [
        Overdue(memory.stream, start, stop, False, start, memory.delay_s)
        for start, stop in _holes(each for each in memory.settled if each not in late)
    ]
    holes.append(Overdue(memory.stream, end_s, until_s + grace_s, True, end_s, memory.delay_s))
    joined: list[Overdue] = []
    for hole in holes:
        while hole.stop_s - hole.last_s >= OUTAGE_S and joined and joined[-1].start_s > hole.last_s - grace_s:
            hole = replace(hole, start_s=joined.pop().start_s)
        joined.append(hole)
    for hole in joined:
        # The last product may have been cut to the mask, and the next is not due before its own end.
        start_s, least_s = max(hole.start_s, from_s), LONGEST_MASK_S if hole.has_stopped else 0
        if start_s + least_s < until_s and hole.stop_s - start_s >= _least_s(config):
            yield replace(hole, start_s=start_s, stop_s=until_s if hole.has_stopped else hole.stop_s)


def _with_first_missed(overdue: list[Overdue], due_hours: Mapping[str, float]) -> list[Overdue]:
    """Mark each hole that has the cause of one in another stream, which was overdue sooner."""
    ordered = sorted(overdue, key=lambda hole: hole.start_s + due_hours[hole.stream.timeliness] * HOUR_S)
    firsts: dict[tuple[object, ...], list[Overdue]] = defaultdict(list)
    marked = []
    for hole in ordered:
        earlier = firsts[hole.stream[:3]]
        if first := next((each for each in reversed(earlier) if _have_one_cause(each, hole)), None):
            hole = replace(hole, first_missed_in=first.stream.timeliness)
        else:
            earlier.append(hole)
        marked.append(hole)
    return marked


def _have_one_cause(one: Overdue, other: Overdue) -> bool:
    """Whether holes of two streams lack the same track, as the instrument would, or the same time, as a feed would."""
    if one.stream == other.stream:
        return False
    ends = [(one.last_s, other.last_s)] + [(one.stop_s, other.stop_s)] * (not (one.has_stopped or other.has_stopped))
    are_outages = all(hole.has_stopped or hole.stop_s - hole.last_s >= OUTAGE_S for hole in (one, other))
    overlap = are_outages or (one.start_s < other.stop_s and other.start_s < one.stop_s)
    same_track = overlap and all(abs(own - theirs) <= SAME_SENSING_S for own, theirs in ends)
    later_s = other.delay_s - one.delay_s
    return same_track or (are_outages and all(abs(own - theirs - later_s) <= SAME_ARRIVAL_S for own, theirs in ends))
