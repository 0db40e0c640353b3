"""Hold each stream of an archive that is fed continuously to its schedule: which track is overdue?

A stream is one satellite's operational products of one type, line and timeliness. What has come is the periods in the
names less the holes in the records, and what earlier runs remember, so that products may be deleted or age out. Times
are Unix seconds.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from statistics import median
from typing import NamedTuple

import numpy as np

from sral_batch.archive.names import LEVELS, ProductName
from sral_batch.archive.overlaps import sensing_intervals
from sral_batch.baselines import collection_baselines
from sral_batch.config.model import Config
from sral_batch.intervals import LONGEST_SEAM_S, Interval, IntervalSet, Seconds, as_rows, length_s, shared_s
from sral_batch.physics.arrays import Floats, Mask

HOUR_S, DAY_S = 3600, 86_400
LONGEST_MASK_S = 45 * 60
"""The marine mask leaves shorter holes than this between products."""
FIRST_WITH_MASK = (6, 2)
MASK_SHARE, MASK_WINDOW = 0.15, 30
"""A stream is cut to the mask where this share of so many successive products is followed by a short hole."""
DELAY_WINDOW = 200
"""So many of the newest products give a stream's usual delay."""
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


class Hole(NamedTuple):
    """A part of the period in a product's name for which it has no record."""

    start_s: int
    stop_s: int
    at_an_end: bool


class Delivered(NamedTuple):
    """A product in the archives."""

    name: ProductName
    mtime_s: float
    holes: Sequence[Hole] | None = ()
    """None if the run has not looked at the product."""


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

    @property
    def is_long(self) -> bool:
        """Whether nothing has come for as long as makes an outage."""
        return self.stop_s - self.last_s >= OUTAGE_S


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
    watched = [each for each in sorted(fed | memories.keys()) if each.timeliness in config.due_hours]
    watched = [each for each in watched if is_selected(each, config)]
    for stream in watched:
        memories[stream] = _remember(stream, by_stream[stream], memories.get(stream), config, holds_ocean)
    silences = [_silence(memories[stream], _grace_s(config)) for stream in watched]
    overdue = [hole for stream in watched for hole in _overdue(memories[stream], silences, config)]
    return _with_first_missed(overdue, config.due_hours), list(memories.values())


def is_selected(stream: Stream, config: Config) -> bool:
    """Whether a config selects some of a stream's products."""
    level = LEVELS.get(stream.product_type)
    values = {"satellite": stream.satellite, "line": stream.line, "timeliness": stream.timeliness, "platform": "O"}
    is_admitted = all(not getattr(config, key) or value in getattr(config, key) for key, value in values.items())
    return is_admitted and (level in config.level if config.level else level not in (None, "L2"))


# ---- What has come


@dataclass(frozen=True)
class _Arrivals:
    """A stream's operational products in the archives, in order of their track."""

    names: list[ProductName]
    sensing_s: Seconds
    """A row of start and stop for each."""
    came_s: Floats
    """A row for each with the two signs of when it came: when it was made, and when its file was written."""

    @classmethod
    def of(cls, products: list[Delivered]) -> "_Arrivals":
        sensing_s = sensing_intervals(each.name for each in products)
        made_s, written_s = [each.name.created.timestamp() for each in products], [each.mtime_s for each in products]
        order = np.lexsort((sensing_s[:, 1], sensing_s[:, 0]))
        names = [products[at].name for at in order.tolist()]
        return cls(names, sensing_s[order], np.column_stack([made_s, written_s])[order])

    def n_begun_by(self, time_s: float) -> int:
        """Count the products that begin no later than a time."""
        return int(np.searchsorted(self.sensing_s[:, 0], time_s, "right"))


def _remember(
    stream: Stream, products: list[Delivered], earlier: StreamMemory | None, config: Config, holds_ocean: HoldsOcean
) -> StreamMemory:
    """Add to a stream's memory the products that are there, and the holes that have become due and are normal."""
    arrivals = _Arrivals.of([each for each in products if each.name.platform == "O"])
    earlier = earlier or StreamMemory(stream, [], int(arrivals.sensing_s[0, 0]), 0)
    held_s = _held_s(products, arrivals, earlier)
    come = IntervalSet(held_s) | IntervalSet(earlier.settled)
    until_s, delay_s = _judged_until_s(stream, config), _usual_delay_s(arrivals, earlier)

    holes = come.holes().parts
    may_have_aged_out, may_be_masked = _excuses(holes, arrivals, earlier, until_s, _grace_s(config))
    is_too_short = length_s(holes) < _least_s(config)
    short = holes[may_be_masked & ~is_too_short]
    under_mask = list(IntervalSet(short[_lie_under_mask(short, held_s, arrivals, delay_s, _grace_s(config))]))
    over_land = IntervalSet(compress(under_mask, ~holds_ocean(stream, under_mask)))

    settled = come | IntervalSet(holes[may_have_aged_out | is_too_short]) | over_land
    settled -= _lacking_within_products(products, held_s, earlier, holds_ocean)
    late = _late_within_holes(settled, arrivals, earlier.late_within_holes)
    return StreamMemory(stream, list(settled), until_s, delay_s, config.archives, late)


def _held_s(products: list[Delivered], arrivals: _Arrivals, earlier: StreamMemory) -> Seconds:
    """The intervals of the products from where the stream begins, as rows of start and stop.

    A reprocessed product may stand in for an operational one, but does not say where the stream begins.
    """
    first_s = min(start for start, _ in [*earlier.settled[:1], *arrivals.sensing_s[:1]])
    others_s = sensing_intervals(each.name for each in products if each.name.platform != "O")
    return np.concatenate([arrivals.sensing_s, others_s[others_s[:, 0] >= first_s]])


def _lacking_within_products(
    products: list[Delivered], held_s: Seconds, earlier: StreamMemory, holds_ocean: HoldsOcean
) -> IntervalSet:
    """The track that the names of a stream's products cover and their records do not, but for the marine mask.

    Of a product that the run has not looked at, what lacked at the last run still does.
    """
    unseen = IntervalSet(sensing_intervals(each.name for each in products if each.holes is None))
    known = unseen & IntervalSet(earlier.settled).holes()
    hollow = [each for each in products if each.holes]
    if not known and not hollow:
        return IntervalSet()
    holes = [(each.name, hole) for each in hollow for hole in each.holes or ()]
    holes_s = as_rows(hole[:2] for _, hole in holes)
    is_short = np.array([not hole.at_an_end for _, hole in holes], bool) & (length_s(holes_s) < LONGEST_MASK_S)
    is_masked = np.array([_has_mask(name) for name, _ in holes], bool)
    is_masked |= _ShortHoles(held_s).are_usual_at(holes_s[:, 1], MASK_SHARE) if len(held_s) else False
    may_be_land = is_short & is_masked & (earlier.stream.line != "land")
    doubtful = list(IntervalSet(holes_s[may_be_land]))
    lacking = IntervalSet(holes_s[~may_be_land]) | IntervalSet(
        compress(doubtful, holds_ocean(earlier.stream, doubtful))
    )

    whole_s = sensing_intervals(each.name for each in products if each.holes is not None and not each.holes)
    recorded = IntervalSet(np.concatenate([whole_s, as_rows(part for each in hollow for part in _recorded(each))]))
    return IntervalSet(part for part in (lacking | known) - recorded if part[1] - part[0] > LONGEST_SEAM_S)


def _recorded(product: Delivered) -> Iterator[Interval]:
    """The parts of a product's period that lie between its holes."""
    start_s, stop_s = product.name.interval_s
    edges_s = [start_s, *(end for hole in product.holes or () for end in hole[:2]), stop_s]
    return zip(edges_s[::2], edges_s[1::2], strict=True)


def _has_mask(name: ProductName) -> bool:
    """Whether a product's collection can stand for a baseline that is cut to the marine mask."""
    baselines = collection_baselines(name.collection)
    return baselines is not None and baselines[1] >= FIRST_WITH_MASK


def _judged_until_s(stream: Stream, config: Config) -> int:
    """The time before which the stream's selected track is past its due time and the grace, at `config.as_of`."""
    assert config.as_of is not None
    until_s = int(config.as_of.timestamp() - config.due_hours[stream.timeliness] * HOUR_S) - _grace_s(config)
    return min(until_s, int(config.end.timestamp())) if config.end else until_s


def _usual_delay_s(arrivals: _Arrivals, earlier: StreamMemory) -> int:
    """How long after their sensing the newest products were made. If none is left, what the last run knew."""
    delays_s = [(name.created - name.stop).total_seconds() for name in arrivals.names[-DELAY_WINDOW:]]
    return round(median(delays_s)) if delays_s else earlier.delay_s


def _grace_s(config: Config) -> int:
    return round(config.grace_days * DAY_S)


def _least_s(config: Config) -> float:
    """The shortest hole that counts. Products of two baselines may be cut seconds apart."""
    return max(config.min_gap_s, LONGEST_SEAM_S)


# ---- Holes that are normal


def _excuses(
    holes: Seconds, arrivals: _Arrivals, earlier: StreamMemory, until_s: int, grace_s: int
) -> tuple[Mask, Mask]:
    """For each hole, whether its products may have come and aged out unseen, and whether the mask may have cut it.

    Only a hole that has begun before `until_s` can be put down to the mask.
    """
    starts, stops = holes.T
    oldest_s = unseen_s = _oldest_kept_s(arrivals, grace_s)
    # Track before `unseen_s` may have come and aged out since the last run. If that run is within the grace, it has
    # seen the neighbours of any late product that has outlived them, so the oldest product itself is the limit.
    if arrivals.names and earlier.settled and until_s - earlier.judged_until_s <= grace_s:
        unseen_s = arrivals.sensing_s[0, 0]
    is_new = starts >= earlier.judged_until_s
    may_have_aged_out = is_new & (stops <= unseen_s)

    # Where products age out, holes are usual. A gap that was told there must not pass for the mask.
    earlier_starts, earlier_stops = IntervalSet(earlier.settled).holes().parts.T
    was_told = ~is_new & np.isin(starts, earlier_starts) & np.isin(stops, earlier_stops)
    is_past_ageing = stops > np.where(was_told, oldest_s, unseen_s)
    fits_mask = (length_s(holes) < LONGEST_MASK_S) & (earlier.stream.line != "land")
    return may_have_aged_out, fits_mask & (starts < until_s) & is_past_ageing


def _oldest_kept_s(arrivals: _Arrivals, grace_s: int) -> float:
    """The time from which the archive keeps a stream whole. Infinite if it keeps none of it.

    An archive that deletes by age of file keeps late and repeated products for longer than their neighbours, and the
    holes around those are not gaps. Either the order in which the oldest products came shows that, or their delays do.
    """
    if not arrivals.names:
        return np.inf
    return max(_past_late_survivors_s(arrivals, grace_s), _due_with_oldest_file_s(arrivals, grace_s))


def _past_late_survivors_s(arrivals: _Arrivals, grace_s: int) -> int:
    """The end of the last hole near the stream's start such that all before it came after the product that ends it.

    The stream's start if there is no such hole.
    """
    count = arrivals.n_begun_by(arrivals.sensing_s[0, 1] + grace_s)
    sensing_s, came_s = arrivals.sensing_s[:count], arrivals.came_s[:count]
    soonest_before_s = np.minimum.accumulate(came_s)[:-1]
    ends_such_hole = (_hole_before_s(sensing_s) > LONGEST_SEAM_S) & _came_late(soonest_before_s, came_s[1:])
    return int(sensing_s[1:, 0][ends_such_hole].max(initial=sensing_s[0, 0]))


def _due_with_oldest_file_s(arrivals: _Arrivals, grace_s: int) -> float:
    """The track that usually comes when the stream's oldest file did. Punctual products of earlier track are deleted.

    Minus infinity if the products were made and copied in one go, since their times then say nothing.
    """
    count = arrivals.n_begun_by(arrivals.sensing_s[0, 1] + 2 * grace_s)
    stops_s, track_s = arrivals.sensing_s[:count, 1], -np.inf
    for came_s in arrivals.came_s[:count].T:
        if 2 * np.ptp(came_s) > np.ptp(stops_s):
            track_s = max(track_s, int(came_s.min() - np.median(came_s - stops_s)))
    return track_s


def _came_late(came_s: Floats, later_track_came_s: Floats, least_lead_s: float = 0) -> Mask:
    """Whether products came after those of later track. Both are given as rows of `_Arrivals.came_s`.

    One that was made less than `least_lead_s` before the later track is late too. Equal times say nothing, and neither
    does the order of files that were copied within an hour.
    """
    made_before_s, written_before_s = (later_track_came_s - came_s).T
    return np.asarray(((made_before_s != 0) & (made_before_s < least_lead_s)) | (written_before_s < -HOUR_S))


def _hole_before_s(sensing_s: Seconds) -> Seconds:
    """For each but the first of some products in order of track, the time since the end of all before it."""
    return np.asarray(sensing_s[1:, 0] - np.maximum.accumulate(sensing_s[:-1, 1]))


class _ShortHoles:
    """Where a stream's products are often followed by short holes, as they are under the marine mask."""

    def __init__(self, held_s: Seconds) -> None:
        sensing_s = np.unique(held_s, axis=0)
        self._stops_s = sensing_s[1:, 0]
        """Where the hole after each product would end."""
        hole_s = _hole_before_s(sensing_s)
        self._n_short_before = np.r_[0, np.cumsum((hole_s > LONGEST_SEAM_S) & (hole_s < LONGEST_MASK_S))]

    def are_usual_at(self, times_s: Seconds, share: float) -> Mask:
        """For each time, whether over this share of the MASK_WINDOW products up to it, or from it on, have one."""
        count = len(self._stops_s)
        width = min(MASK_WINDOW, count)
        nearest = np.searchsorted(self._stops_s, times_s).clip(max=max(count - 1, 0))
        window_firsts = np.clip([nearest + 1 - width, nearest], 0, count - width)
        n_short = self._n_short_before[window_firsts + width] - self._n_short_before[window_firsts]
        return np.asarray(n_short.max(axis=0) > share * width)


def _lie_under_mask(holes: Seconds, held_s: Seconds, arrivals: _Arrivals, delay_s: int, grace_s: int) -> Mask:
    """For each of some short holes, whether the stream is cut to the marine mask there, by the products that it holds.

    A product that is made late is cut as the track of that moment is, which may be the first to have the mask. A
    granule that lies wholly over land is then not made at all, so for one the track at the end of the grace counts too.
    """
    if not len(holes) or not len(held_s):
        return np.zeros(len(holes), bool)
    short_holes, stops_s = _ShortHoles(held_s), holes[:, 1]
    in_process_s = np.maximum(stops_s, _neighbours_made_s(holes, arrivals) - delay_s)
    is_granule = length_s(holes) <= GRANULE_S + LONGEST_SEAM_S
    return (
        short_holes.are_usual_at(stops_s, MASK_SHARE)
        | short_holes.are_usual_at(in_process_s, MASK_SHARE)
        # The newest track also has the holes of late products, so it takes twice as many there.
        | short_holes.are_usual_at(stops_s + grace_s * is_granule, 2 * MASK_SHARE)
    )


def _neighbours_made_s(holes: Seconds, arrivals: _Arrivals) -> Seconds:
    """For each hole, when the last of the products was made that begin or end at one of its ends. 0 if none does."""
    edges_s, edge = np.unique(np.concatenate([holes, arrivals.sensing_s]), return_inverse=True)
    of_holes, of_products = np.split(edge.reshape(-1, 2), [len(holes)])
    made_s = np.zeros(len(edges_s))
    for ends in of_products.T:
        np.maximum.at(made_s, ends, arrivals.came_s[:, 0])
    return np.asarray(made_s[of_holes].max(axis=1))


def _late_within_holes(settled: IntervalSet, arrivals: _Arrivals, known: list[Interval]) -> list[Interval]:
    """The short parts between two holes that came about when the later track did, or are `known` to have.

    When a feed resumes without its backlog, the late products of its last days still come. It is one outage even so.
    """
    starts_s = arrivals.sensing_s[:, 0].copy()  # Contiguous, for the searches.
    soonest_from_s = np.minimum.accumulate(arrivals.came_s[::-1])[::-1]

    def came_late(part: Interval) -> bool:
        first, end = np.searchsorted(starts_s, part)
        if not first < end < len(starts_s):
            return False
        # A punctual product is made the hole's length before the next.
        hole_s = starts_s[end] - part[1]
        return bool(_came_late(arrivals.came_s[first:end].min(axis=0), soonest_from_s[end], hole_s / 2))

    inner, was_late = settled.parts[1:-1], set(known)
    return [part for part in IntervalSet(inner[length_s(inner) < OUTAGE_S]) if part in was_late or came_late(part)]


# ---- What is overdue


def _overdue(memory: StreamMemory, silences: list[Overdue], config: Config) -> Iterator[Overdue]:
    """The holes of a stream that have begun to be overdue, within the selected period.

    `silences` are those of all streams. Its own counts once it is overdue, or if the feed of another has stopped too.
    """
    until_s, from_s = memory.judged_until_s, int(config.start.timestamp()) if config.start else 0
    holes, silence = list(_open_holes(memory)), _silence(memory, _grace_s(config))
    # The last product may have been cut to the mask, and the next is not due before its own end.
    if silence.start_s + LONGEST_MASK_S < until_s or any(_stop_together(silence, other) for other in silences):
        holes.append(silence)
    for hole in _joined_to_outages(holes, _grace_s(config)):
        start_s = max(hole.start_s, from_s)
        first_due_s = start_s + LONGEST_MASK_S if hole.has_stopped else start_s
        if first_due_s < until_s and hole.stop_s - start_s >= _least_s(config):
            yield replace(hole, start_s=start_s, stop_s=until_s if hole.has_stopped else hole.stop_s)


def _open_holes(memory: StreamMemory) -> Iterator[Overdue]:
    """What a stream lacks between its first product and its last, in order."""
    punctual = IntervalSet(memory.settled) - IntervalSet(memory.late_within_holes)
    for start_s, stop_s in punctual.holes():
        yield Overdue(memory.stream, start_s, stop_s, False, start_s, memory.delay_s)


def _silence(memory: StreamMemory, grace_s: int) -> Overdue:
    """The track from a stream's last product to what is due by now. It may still be within the grace."""
    end_s = memory.settled[-1][1]
    return Overdue(memory.stream, end_s, memory.judged_until_s + grace_s, True, end_s, memory.delay_s)


def _stop_together(one: Overdue, other: Overdue) -> bool:
    """Whether two streams of one kind have both long been silent, since about the same time of arrival."""
    is_kin = one.stream[:3] == other.stream[:3] and one.stream != other.stream
    apart_s = (one.last_s + one.delay_s) - (other.last_s + other.delay_s)
    return is_kin and one.is_long and other.is_long and abs(apart_s) <= SAME_ARRIVAL_S


def _joined_to_outages(holes: Iterable[Overdue], grace_s: int) -> list[Overdue]:
    """Join to each outage the holes that began within the grace before it: their late products were lost in it."""
    joined: list[Overdue] = []
    for hole in holes:
        while hole.is_long and joined and joined[-1].start_s > hole.last_s - grace_s:
            hole = replace(hole, start_s=joined.pop().start_s)
        joined.append(hole)
    return joined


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
    offsets_s = [one.last_s - other.last_s]
    if not (one.has_stopped or other.has_stopped):
        offsets_s.append(one.stop_s - other.stop_s)
    is_same_track = all(abs(offset_s) <= SAME_SENSING_S for offset_s in offsets_s)
    if not all(hole.has_stopped or hole.is_long for hole in (one, other)):
        return is_same_track and bool(shared_s((one.start_s, one.stop_s), (other.start_s, other.stop_s)) > 0)
    later_s = other.delay_s - one.delay_s
    return is_same_track or all(abs(offset_s - later_s) <= SAME_ARRIVAL_S for offset_s in offsets_s)
