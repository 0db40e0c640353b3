"""What a seeded year delivers to a rolling NR, ST and NT archive, and the truth about the faults that were put in.

Nothing here uses the code that finds faults. To save time, ST and NT come in products of three passes, NR in granules
of 50 minutes with a stub, and one record in 400 is kept.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from itertools import count, takewhile

import numpy as np

from sral_batch.simulate import orbit
from sral_batch.simulate.cal1 import DAY, Cal1
from sral_batch.simulate.mission import AGAIN_SHARE, LATE_SHARE, USUAL_DELAY, Mission, Processing, granules
from sral_batch.simulate.product import Specification
from sral_batch.simulate.term_errors import TermError

HOUR = timedelta(hours=1)
STREAMS = tuple(USUAL_DELAY)
PASSES_A_PRODUCT, GRANULE, THINNING = 3, timedelta(minutes=50), 400
DUE, GRACE = {"NR": 3 * HOUR, "ST": 48 * HOUR, "NT": 30 * DAY}, 3 * DAY
LEAST_STEP_DB = 0.03
"""These three are the defaults that the manual states."""
KEPT_AFTER_SENSING = {"NR": 5 * DAY, "ST": 28 * DAY, "NT": 40 * DAY}
KEPT_AFTER_ARRIVAL = {"NR": 7 * DAY, "ST": 30 * DAY, "NT": 20 * DAY}
"""The archives of even seeds delete by the first, and those of odd seeds by the second."""
BASELINES = ("005.02", "006.01", "006.02")
"""The first change keeps the constants, and is no news. The second is to be told once."""
BASELINE, JUMP, STEP = "change of baseline", "CAL1 jump", "step of sig0_cal"
FIRST_FAULT, FAULTS_APART = 5 * DAY, 11 * DAY
NEVER = datetime.max.replace(tzinfo=UTC)


@dataclass(frozen=True)
class Delivery:
    """A product, and the time for which the archive holds it."""

    spec: Specification
    arrives: datetime
    leaves: datetime

    @cached_property
    def name(self) -> str:
        return self.spec.name


@dataclass
class Fault:
    """Something that the watch must tell once."""

    kind: str
    findings: tuple[str, ...]
    """The kinds of finding that may tell of it."""
    about: str
    known: datetime | None
    """The first night on which the archive shows it. None if it never does."""
    products: set[str] = field(default_factory=set)
    """The products at fault, if it lies in single ones."""
    track: list[tuple[datetime, datetime]] = field(default_factory=list)
    """Otherwise, the intervals of the track in which it shows."""
    streams: tuple[str, ...] = STREAMS


class Year:
    """The deliveries and the nights of one seed, with a fault every FAULTS_APART if it is faulty."""

    def __init__(self, seed: int, is_faulty: bool, n_nights: int = 365) -> None:
        self.draw = draw = np.random.default_rng([seed, is_faulty])
        first = datetime(2022, 1, 1, 2, tzinfo=UTC) + int(draw.integers(1000)) * DAY
        self.nights = [first + number * DAY for number in range(n_nights)]
        self.deletes_by_arrival = bool(seed % 2)
        self.switches = [first + n_nights * draw.uniform(*shares) * DAY for shares in ((0.1, 0.4), (0.5, 0.8))]
        self.masked_from = BASELINES[seed % len(BASELINES)]
        times = takewhile(
            lambda time: time < self.nights[-1] - 12 * DAY,
            (first + FIRST_FAULT + number * FAULTS_APART + draw.random() * DAY for number in count()),
        )
        kinds = [str(kind) for kind in draw.permutation([*INJECTIONS, JUMP, STEP])]
        plan = [(kinds[at % len(kinds)], time) for at, time in enumerate(times)] if is_faulty else []
        self.jumps_db = {time: self.size_db(0.1, 0.5) for kind, time in plan if kind == JUMP}
        self.steps_db = {time: self.size_db(0.05, 0.3) for kind, time in plan if kind == STEP}
        self.mission = Mission(Cal1(str(draw.choice(["S3A", "S3B"])), seed, self.jumps_db), thinning=THINNING)
        self.deliveries = [each for stream in STREAMS for each in self._stream(stream)]
        # A fault is dated once all are in, since one may withhold the product that would have shown another.
        dated = [INJECTIONS[kind](self, kind, time) for kind, time in plan if kind in INJECTIONS]
        self.faults = [each() for each in dated] + [self._jump(time) for time in self.jumps_db]
        self.faults += [self._switch(STEP, time, f"{size_db:+.2f} dB") for time, size_db in self.steps_db.items()]
        self.faults.append(self._switch(BASELINE, self.switches[1], BASELINES[2]))

    def held(self, night: datetime) -> list[Delivery]:
        """What the archive holds at this time."""
        return [each for each in self.deliveries if each.arrives <= night < each.leaves]

    def first_night(self, periods: list[tuple[datetime, datetime]]) -> datetime | None:
        """The first night within any of these periods."""
        periods = [(start, stop) for start, stop in periods if start < stop]
        return next((night for night in self.nights if any(start <= night < stop for start, stop in periods)), None)

    def size_db(self, least: float, greatest: float) -> float:
        """A size of either sign, even in its logarithm."""
        return float(self.draw.choice([-1, 1]) * np.exp(self.draw.uniform(np.log(least), np.log(greatest))))

    def delivery(self, spec: Specification, arrives: datetime) -> Delivery:
        if self.deletes_by_arrival:
            return Delivery(spec, arrives, arrives + KEPT_AFTER_ARRIVAL[spec.timeliness])
        return Delivery(spec, arrives, spec.start + KEPT_AFTER_SENSING[spec.timeliness])

    def _stream(self, stream: str) -> Iterator[Delivery]:
        """One stream's sound products. Some are late within the grace, and some are made again."""
        satellite, length = self.mission.satellite, PASSES_A_PRODUCT * orbit.PASS
        origin = orbit.pass_start(satellite, *orbit.pass_at(satellite, self.nights[0] - 60 * DAY))
        for start in takewhile(self.nights[-1].__gt__, (origin + number * length for number in count())):
            for first, last in granules(start, start + length, GRANULE if stream == "NR" else length):
                luck, delay = self.draw.random(), self.draw.uniform(0.1, 1) * GRACE
                made = last + USUAL_DELAY[stream] + delay * (luck < LATE_SHARE)
                if not self.nights[0] - 31 * DAY < made <= self.nights[-1]:
                    continue
                for created in [made, made + delay] if luck > 1 - AGAIN_SHARE else [made]:
                    if spec := self._product(first, last, stream, created):
                        yield self.delivery(spec, created)

    def _product(self, start: datetime, stop: datetime, stream: str, created: datetime) -> Specification | None:
        """The product that the processor of that day makes."""
        baseline = BASELINES[sum(created >= time for time in self.switches)]
        shifts_db = [size_db for time, size_db in self.steps_db.items() if created >= time]
        processing = Processing(baseline, marine_mask=baseline >= self.masked_from, sig0_cal_shift_db=sum(shifts_db))
        spec = self.mission.product(start, stop, processing, stream, created)
        return spec and replace(spec, characterisation=spec.characterisation + 10 * len(shifts_db))

    def _jump(self, time: datetime) -> Fault:
        """A jump shows once the archive holds a product whose sig0_cal it has moved by LEAST_STEP_DB."""
        cal1 = self.mission.cal1
        without = replace(cal1, jumps_db={other: size for other, size in self.jumps_db.items() if other != time})

        def moved_db(spec: Specification) -> float:
            sensed = spec.start + (spec.stop - spec.start) / 2, spec.timeliness, spec.created
            return abs(cal1.sig0_cal_db(*sensed) - without.sig0_cal_db(*sensed))

        near = (each for each in self.deliveries if time - 6 * DAY < each.spec.start < time + 15 * DAY)
        known = self.first_night([(each.arrives, each.leaves) for each in near if moved_db(each.spec) >= LEAST_STEP_DB])
        return Fault(
            JUMP, ("step",), f"{self.jumps_db[time]:+.2f} dB", known, track=[(time - 5 * DAY, time + 10 * DAY)]
        )

    def _switch(self, kind: str, time: datetime, about: str) -> Fault:
        """A switch of processor shows with its first product. In each stream it lies elsewhere on the track."""
        known = self.first_night([(each.arrives, each.leaves) for each in self.deliveries if each.spec.created >= time])
        track = [(time - delay - GRACE - 3 * HOUR, time - delay + 3 * HOUR) for delay in USUAL_DELAY.values()]
        return Fault(
            kind, ("step",) if kind == BASELINE else ("step", "stray", "difference"), about, known, track=track
        )


# ---- The faults of deliveries. Each changes the year's deliveries, and returns a function that gives its truth.

Truth = Callable[[], Fault]


def _spoil(
    year: Year, time: datetime, lasts: timedelta, change: Callable[[Specification], Specification]
) -> list[Delivery]:
    """Change what one stream makes in a period, or else its next product. Those products are made only once."""
    stream = str(year.draw.choice(STREAMS))
    later = sorted(
        (each for each in year.deliveries if each.spec.timeliness == stream and each.arrives >= time),
        key=lambda each: each.arrives,
    )
    chosen = {each.spec.start: each for each in reversed(later) if each is later[0] or each.arrives < time + lasts}
    spoilt = [replace(each, spec=change(each.spec)) for each in chosen.values()]
    year.deliveries = [
        each
        for each in year.deliveries
        if each.spec.timeliness != stream
        or not any(_share_track(each.spec, other.spec) and each.arrives >= other.arrives for other in spoilt)
    ] + spoilt
    return spoilt


def _share_track(one: Specification, other: Specification) -> bool:
    return min(one.stop, other.stop) - max(one.start, other.start) > timedelta(seconds=30)


def _in_products(
    year: Year, kind: str, finding: str, size: str, spoilt: list[Delivery], by_twins: bool = False
) -> Truth:
    """The truth of a fault that shows when a product comes, or `by_twins` when one of another stream is there too."""

    def truth() -> Fault:
        periods = [(each.arrives, each.leaves) for each in spoilt]
        if by_twins:
            periods = [
                (max(each.arrives, twin.arrives), min(each.leaves, twin.leaves))
                for each in spoilt
                for twin in year.deliveries
                if twin.spec.timeliness != each.spec.timeliness and _share_track(twin.spec, each.spec)
            ]
        about = f"{size} in {len(spoilt)} of {spoilt[0].spec.timeliness}"
        return Fault(kind, (finding,), about, year.first_night(periods), {each.spec.name for each in spoilt})

    return truth


def _stray(year: Year, kind: str, time: datetime) -> Truth:
    size_db = year.size_db(0.15, 1.5)
    spoilt = _spoil(year, time, 0 * HOUR, lambda spec: replace(spec, sig0_cal_db=spec.sig0_cal_db + size_db))
    return _in_products(year, kind, "stray", f"{size_db:+.2f} dB", spoilt)


def _wrong_agc(year: Year, kind: str, time: datetime) -> Truth:
    size_db = year.size_db(0.15, 2)
    lasts = year.draw.uniform(1, 12) * HOUR
    spoilt = _spoil(
        year, time, lasts, lambda spec: replace(spec, errors=(TermError("agc", spec.start, spec.stop, size_db),))
    )
    return _in_products(year, kind, "difference", f"{size_db:+.2f} dB", spoilt, by_twins=True)


def _wrong_scale_factor(year: Year, kind: str, time: datetime) -> Truth:
    size_db = year.size_db(0.05, 1)
    spoilt = _spoil(year, time, year.draw.uniform(1, 12) * HOUR, lambda spec: replace(spec, bias_db=size_db))
    return _in_products(year, kind, "verdict", f"{size_db:+.2f} dB", spoilt)


def _mostly_fill(year: Year, kind: str, time: datetime) -> Truth:
    share = year.draw.uniform(0.7, 1)
    spoilt = _spoil(year, time, 0 * HOUR, lambda spec: replace(spec, fill_share=share))
    return _in_products(year, kind, "no_data", f"{share:.0%}", spoilt)


def _withhold(year: Year, kind: str, about: str, is_held: Callable[[Delivery], bool], until: datetime = NEVER) -> Truth:
    """Hold back some deliveries for good, or `until` a time. That shows when a product is overdue and has not come."""
    withheld = [each for each in year.deliveries if is_held(each)]
    year.deliveries = [each for each in year.deliveries if not is_held(each)]
    year.deliveries += [year.delivery(each.spec, until) for each in withheld if until != NEVER]

    def truth() -> Fault:
        periods, track = [], []
        for spec in (each.spec for each in withheld):
            issues = (each for each in year.deliveries if each.spec.timeliness == spec.timeliness)
            comes = min((each.arrives for each in issues if _share_track(each.spec, spec)), default=NEVER)
            periods.append((spec.start + DUE[spec.timeliness] + GRACE, comes))
            track.append((spec.start, spec.stop))
        return Fault(
            kind,
            ("gap",),
            about,
            year.first_night(periods),
            track=track,
            streams=tuple({each.spec.timeliness for each in withheld}),
        )

    return truth


def _missing_track(year: Year, kind: str, time: datetime) -> Truth:
    """Hours of track never come: in one stream, or in all three, as when the instrument is off."""
    streams = STREAMS if year.draw.random() < 1 / 3 else (str(year.draw.choice(STREAMS)),)
    start, lasts = time - USUAL_DELAY[streams[0]], year.draw.uniform(3, 24) * HOUR

    def is_held(each: Delivery) -> bool:
        return (
            each.spec.timeliness in streams
            and start <= each.spec.start + (each.spec.stop - each.spec.start) / 2 < start + lasts
        )

    return _withhold(year, kind, f"{lasts / HOUR:.0f} h of {' '.join(streams)}", is_held)


def _stop(year: Year, kind: str, time: datetime) -> Truth:
    """One stream or the whole feed stops for eight to ten days, and resumes with or without its backlog."""
    streams = STREAMS if year.draw.random() < 1 / 3 else (str(year.draw.choice(STREAMS)),)
    resumes, has_backlog = time + year.draw.uniform(8, 10) * DAY, year.draw.random() < 0.5
    about = f"{' '.join(streams)}, with{'' if has_backlog else 'out'} backlog"

    def is_held(each: Delivery) -> bool:
        return each.spec.timeliness in streams and time <= each.arrives < resumes

    return _withhold(year, kind, about, is_held, resumes if has_backlog else NEVER)


INJECTIONS: dict[str, Callable[[Year, str, datetime], Truth]] = {
    "stray sig0_cal": _stray,
    "wrong AGC": _wrong_agc,
    "wrong scale factor": _wrong_scale_factor,
    "mostly fill": _mostly_fill,
    "missing track": _missing_track,
    "stream stops": _stop,
}
