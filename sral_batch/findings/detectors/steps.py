"""Detect steps and ramps: one finding for all the modes and series in which one shows."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from sral_batch.archive.names import ProductName, known_name
from sral_batch.baselines import collection_baselines
from sral_batch.compare.processings import OPERATIONAL
from sral_batch.findings.detection import (
    DetailFormat,
    Detection,
    News,
    members_of,
    needs_rows_in,
    selects_as_much_of_satellite,
)
from sral_batch.findings.detectors.products import DETAIL as VERDICT
from sral_batch.findings.detectors.strays import stream_of
from sral_batch.findings.model import Description, Finding
from sral_batch.findings.scope import Scope
from sral_batch.physics.arrays import Mask
from sral_batch.physics.calibration import Calibrations, version
from sral_batch.physics.channels import MODES
from sral_batch.tables.codes import Verdict
from sral_batch.tables.frames import is_in, records_of
from sral_batch.tables.modes import in_mode_order
from sral_batch.tables.rows.series import KU_MINUS_C, SATELLITE_DIFFERENCE
from sral_batch.trends.ramps import LEAD_DAYS
from sral_batch.trends.screening import RAMP_DAYS
from sral_batch.trends.series import ADJOINING, HEADER_FIELDS, LEAST_HIDING_GAP
from sral_batch.trends.strays import SAME_SWITCH
from sral_batch.wording import stream_label

REACH = 3
"""By how many products the estimate of a step's place may move."""
MOST_AT_ONCE = 20
"""How many earlier steps are searched for the same step in another mode or series."""
SAME_JUMP = timedelta(days=6)
"""How far apart two series may date one jump of the instrument. Where their ten days lie is only assumed."""
RAMP_END_SHARE = 0.3
"""Up to this share of a ramp may be fitted as a sharp step."""
SHOWN_DOUBT_DB = 0.02
"""A size that may be off by more is given with its uncertainty."""
STREAM = ["satellite", "product_type", "line", "collection", "platform", "timeliness"]
"""The columns that products share with their neighbours in time."""
QUANTITIES = {
    "residual": "the scale factor",
    "sig0_cal": "sig0_cal",
    "system_bias": "the system bias",
    SATELLITE_DIFFERENCE: "the satellites' difference in ocean sigma0",
    KU_MINUS_C: "Ku minus C",
}
DAILY = (SATELLITE_DIFFERENCE, KU_MINUS_C)
"""The quantities that are fitted as daily means. In their noise, the estimate of a step's place may move by days."""
DAILY_REACH = timedelta(days=RAMP_DAYS)
NEXT_STEPS = {
    "residual": "Look at the verdicts on both sides of it before you join them.",
    "sig0_cal": "Look for an event of the instrument or a new auxiliary file on that date. No offset removes it.",
    "baseline": "Apply the offsets before you join both sides. It needs no decision.",
    "ramp": "Look for an event of the instrument on that date. No offset removes it.",
    "system_bias": "No offset from constants joins ocean sigma0 across it. Measure it on twins: level2_pair_cycles.",
    SATELLITE_DIFFERENCE: "Either satellite may have moved: look at sig0_cal and Ku minus C of both on that date.",
    KU_MINUS_C: "Either band may have moved: look for an event of the instrument, and at another satellite's sigma0.",
}
EXPECTED = "baseline"
"""Stands for the quantity in a topic: a change of baseline is one finding, however many quantities step."""
EXPECTED_WHY = "An expected change of baseline needs no decision."
BASELINE_FIELDS = ("processing_baseline", "collection")
"""The header fields that declare a baseline, the more exact first."""
BASELINE_NUMBER = re.compile(r"[0-9]{3}(\.[0-9]{2})+")
LONGEST_CHANGE = 59
"""A change of a header field that takes more characters, such as between two file names, is only named."""
SOUND = (Verdict.CONSISTENT, Verdict.OUTLIERS)
MISFITS = (Verdict.UNEXPLAINED, Verdict.OTHER_CALIBRATION)
DETAIL = DetailFormat(("satellite", "quantity", "mode"))


@dataclass(frozen=True)
class _Step:
    """A step of one quantity in one mode and series: a row of the changes table, and the products around it."""

    row: dict[str, Any]
    before: ProductName
    after: ProductName
    reach: tuple[datetime, datetime]
    """The interval in which another run might have placed it."""
    header_changes: dict[str, tuple[str, str]]
    """The values before and after it, of each header field that differs."""
    baselines: str
    """As 'from bc004 to bc006.2', if it is a change of baseline that the products declare. Else empty."""
    switch: tuple[tuple[str, str], ...]
    """Its two baselines, or else the values of the header fields that differ, in the order of processing."""
    forward: tuple[str, str] | None
    """The earlier and the later of its `baselines`."""

    @property
    def topic(self) -> str:
        what = EXPECTED if self.baselines else self.row["quantity"]
        return f"{self.after.satellite} {self.after.product_type} {self.after.line} {what}"

    @property
    def place(self) -> tuple[str, str, str]:
        """Its series, quantity and mode."""
        return self.row["series"], self.row["quantity"], self.row["mode"]

    @property
    def junction(self) -> str:
        """The two baselines or processings that meet at it. It stays the same step as one of them advances."""
        old, new = (f"{name.collection} {name.platform} {name.timeliness}" for name in (self.before, self.after))
        return self.baselines or (f"{old} to {new}" if old != new else "")

    @property
    def is_backward(self) -> bool:
        """Whether the product after it was made first. Around a switch of processor, old and new products mingle."""
        return self.after.created < self.before.created

    @property
    def is_ramp(self) -> bool:
        return bool(self.row["duration_days"])

    @property
    def share_seen(self) -> float:
        return float(self.row["share_seen"] or 1)

    @property
    def lead(self) -> timedelta:
        """How long before a jump of the instrument the ramp begins in its stream."""
        return timedelta(days=LEAD_DAYS.get(self.after.timeliness or "", 0))

    @property
    def when(self) -> tuple[datetime, datetime]:
        """The interval in which it happened. Of a ramp, that in which the instrument jumped."""
        if not self.is_ramp:
            return self.before.start, self.after.start
        jump = self.row["time"] + self.lead
        doubt = timedelta(days=self.row["time_doubt_days"] or 0)
        return jump - doubt, jump + doubt

    @property
    def may_be_ramp(self) -> bool:
        return self.is_ramp or self.after.start - self.before.start >= LEAST_HIDING_GAP

    def is_within_ramp(self, jump: tuple[datetime, datetime], size_db: float) -> bool:
        """Whether it is only the first or last products of the ramp of a jump, which pass for a small sharp step."""
        if self.is_ramp or self.header_changes or not 0 < self.row["step_db"] / size_db <= RAMP_END_SHARE:
            return False
        ramp = jump[0] - self.lead, jump[1] - self.lead + timedelta(days=RAMP_DAYS)
        return _apart(self.when, ramp) <= SAME_JUMP / 2

    def is_of_switch(self, other: "_Step") -> bool:
        """Whether one switch of processor made both steps. It falls weeks earlier on the track in NT than in NR."""
        if self.baselines:
            return self.switch == other.switch
        if self.is_ramp or other.is_ramp or not self.switch or self.switch != other.switch:
            return False
        made = [max(step.before.created, step.after.created) for step in (self, other)]
        sizes = [step.row["step_db"] * (-1 if step.is_backward else 1) for step in (self, other)]
        return abs(made[0] - made[1]) <= SAME_SWITCH and same_size(*sizes)

    def is_like(self, other: "_Step") -> bool:
        """Whether a step of its topic in another mode or series is the same event."""
        if self.baselines:
            return self.baselines == other.baselines
        step, ramp = (other, self) if self.is_ramp else (self, other)
        if ramp.is_ramp and step.is_within_ramp(ramp.when, ramp.row["step_db"]):
            return True
        if self.is_ramp or other.is_ramp:
            return self._is_of_same_jump(other)
        near = self.reach[0] < other.after.start and other.before.start < self.reach[1]
        return self.after == other.after or (near and same_size(self.row["step_db"], other.row["step_db"]))

    def _is_of_same_jump(self, other: "_Step") -> bool:
        """Whether two steps, of which one or both are ramps, can show one jump of the instrument."""
        sizes = self.row["step_db"], other.row["step_db"]
        is_partly_seen = min(self.share_seen, other.share_seen) < 1
        alike = same_size(*sizes) or (sizes[0] * sizes[1] > 0 and is_partly_seen)
        return alike and self.may_be_ramp and other.may_be_ramp and _apart(self.when, other.when) <= SAME_JUMP


@dataclass(frozen=True, kw_only=True)
class _StepDetection(Detection):
    """A detection with the step that describes it, for `time_distance`."""

    first: _Step

    def news_after(self, earlier: Description) -> News:
        """A ramp or a change of baseline is one event. A sharp step's members only estimate its place."""
        return News.FIRST_TIME if earlier.jump or earlier.expected or self.first.baselines else News.EACH_RETURN


def same_size(one: float, other: float) -> bool:
    """Whether two estimates can be of one step. An estimate changes as products arrive."""
    return one * other > 0 and abs(one - other) <= max(0.03, min(abs(one), abs(other)) / 2)


def _apart(one: tuple[datetime, datetime], other: tuple[datetime, datetime]) -> timedelta:
    """The time between two intervals. It is negative if they overlap."""
    return max(one[0], other[0]) - min(one[1], other[1])


@needs_rows_in("changes")
def detect_steps(scope: Scope) -> Iterator[Detection]:
    """Detect the steps and ramps, each grouped over the modes, series and quantities that show it."""
    strays, faulty = _former_strays(scope), _reported_as_faulty(scope)
    for steps in _events(_steps(scope)):
        was_stray = any(_began_as_stray(step, *stray) for step in steps for stray in strays)
        yield _detection(steps, is_told=was_stray or all(_is_edge_of_fault(step, faulty) for step in steps))


def _events(steps: Iterable[_Step]) -> list[list[_Step]]:
    """Group the steps that are one event, by topic and then in order of time."""
    topics: dict[str, list[list[_Step]]] = defaultdict(list)
    for step in sorted(steps, key=lambda step: (step.when[1], MODES.index(step.row["mode"]), step.place)):
        events = topics[step.topic]
        recent = events if step.baselines else events[-MOST_AT_ONCE:]
        if alike := [event for event in reversed(recent) if _may_join(step, event)]:
            min(alike, key=lambda event: _apart(step.when, event[0].when)).append(step)
        else:
            events.append([step])
    return [event for events in topics.values() for event in events]


def _may_join(step: _Step, event: list[_Step]) -> bool:
    """Whether a step can be part of an event. Only a switch of processor shows twice in one series and mode."""
    return step.is_of_switch(event[0]) or (step.is_like(event[0]) and all(each.place != step.place for each in event))


def _reported_as_faulty(scope: Scope) -> set[str]:
    """The products that earlier runs have reported with a cause, but for those that only have outlying records."""
    if (told := scope.reported("cause", ["product", "detail"])).empty:
        return set()
    return set(told["product"][~VERDICT.matches(told, verdict=Verdict.OUTLIERS)])


def _former_strays(scope: Scope) -> list[tuple[ProductName, float]]:
    """The products that were reported as strays and are now in a fit, each with how far off it was."""
    if (told := scope.reported("stray")).empty:
        return []
    points = scope.results.frame("trend_points", ["product", "left_out"])
    told = told[is_in(told["product"], points["product"][~points["left_out"].astype(bool)])]
    return list(zip(map(known_name, told["product"]), told["size_db"], strict=True))


def told_steps_of_sig0_cal(scope: Scope) -> set[tuple[ProductName, float]]:
    """The first product after each step of sig0_cal that has been reported, in each stream, with the step's size."""
    if (told := scope.reported("step")).empty:
        return set()
    told = told[DETAIL.matches(told, quantity="sig0_cal")]
    return set(zip(map(known_name, told["product"]), told["size_db"], strict=True))


def _is_edge_of_fault(step: _Step, faulty: set[str]) -> bool:
    """Whether a step of the scale factor only marks where products begin or end that were reported as faulty."""
    ends = step.before.product, step.after.product
    return step.row["quantity"] == "residual" and not step.baselines and not faulty.isdisjoint(ends)


def _began_as_stray(step: _Step, stray: ProductName, off_db: float) -> bool:
    """Whether a stray has turned out to be the first product of this step, or the last one before it."""
    if step.row["quantity"] != "sig0_cal" or stream_of(stray) != stream_of(step.after):
        return False
    same_way = off_db * step.row["step_db"] > 0
    return step.before.start < stray.start <= step.after.start if same_way else stray == step.before


def _steps(scope: Scope) -> Iterator[_Step]:
    """The rows of the changes table, but for those between two faulty products."""
    changes = records_of(scope.results.frame("changes"))
    rows, starts = _rows_beside(changes, scope), _starts_by_stream(scope.products)
    mixed = set(scope.failed("calibration")["product"])
    for change in changes:
        old, new = (rows[change[end], change["mode"]] for end in ("product_before", "product_after"))
        if change["quantity"] == "residual" and old["verdict"] in MISFITS and new["verdict"] in MISFITS:
            continue  # The verdicts before and after it report it, with the causes.
        if change["quantity"] == "residual" and not mixed.isdisjoint((old["product"], new["product"])):
            continue  # So does the check calibration.
        yield _step(change, old, new, starts, scope.results.settings.calibrations)


def _rows_beside(changes: list[dict[str, Any]], scope: Scope) -> dict[tuple[str, str], dict[str, Any]]:
    """The verdict and header fields of the products before and after these changes, by product and mode."""
    names = [change[end] for change in changes for end in ("product_before", "product_after")]
    products = scope.results.frame("products", ["product", "mode", "verdict", *HEADER_FIELDS])
    return {(row["product"], row["mode"]): row for row in records_of(products[is_in(products["product"], names)])}


def _starts_by_stream(products: pd.DataFrame) -> dict[Any, pd.DatetimeIndex]:
    """The sorted starts of the products, by their values of STREAM. A null value is an empty text."""
    once = products.drop_duplicates("product").fillna(dict.fromkeys(STREAM, ""))
    return {key: pd.DatetimeIndex(starts).sort_values() for key, starts in once.groupby(STREAM)["start"]}


def _neighbour_start(name: ProductName, away: int, starts: dict[Any, pd.DatetimeIndex]) -> datetime:
    """The start of the product so many places after this one in its stream, or of the furthest that there is."""
    times = starts.get(tuple(getattr(name, key) or "" for key in STREAM))
    if times is None:
        return name.start
    return times[int(np.clip(times.searchsorted(name.start) + away, 0, len(times) - 1))]


def _step(
    change: dict[str, Any],
    old: dict[str, Any],
    new: dict[str, Any],
    starts: dict[Any, pd.DatetimeIndex],
    calibrations: Calibrations,
) -> _Step:
    """Put a row of the changes table together with the rows of the products before and after it."""
    before, after = known_name(change["product_before"]), known_name(change["product_after"])
    changed = _header_changes(old, new)
    meeting = _baselines_that_meet(change["quantity"], after.level, (old, new), changed, calibrations)
    if meeting and not _is_forward((before, after), (old, new)):
        meeting = None
    forward = meeting[::-1] if meeting and _baseline(after, new) < _baseline(before, old) else meeting
    switch = [meeting] if meeting else list(changed.values())
    if after.created < before.created:
        switch = [(second, first) for first, second in switch]
    reach = _neighbour_start(before, -REACH, starts), _neighbour_start(after, REACH, starts)
    if change["quantity"] in DAILY:
        reach = reach[0] - DAILY_REACH, reach[1] + DAILY_REACH
    baselines = "from {} to {}".format(*meeting) if meeting else ""
    return _Step(change, before, after, reach, changed, baselines, tuple(switch), forward)


def _is_forward(names: tuple[ProductName, ProductName], rows: tuple[dict[str, Any], dict[str, Any]]) -> bool:
    """Whether two products in a row show an operational stream going on to a later baseline.

    Around a switch of processor, a product that was made late may have the new baseline and lie before old ones.
    """
    (before, after), (old, new) = names, map(_baseline, names, rows)
    is_late = before.platform == OPERATIONAL and timedelta(0) < before.created - after.created <= SAME_SWITCH
    return after.platform == OPERATIONAL and (new > old or (new < old and is_late))


def _baseline(name: ProductName, row: dict[str, Any]) -> tuple[int, ...]:
    """A product's baseline as numbers that sort: its header's, or else the first that its collection can stand for."""
    if stated := BASELINE_NUMBER.search(row["processing_baseline"] or ""):
        return version(stated[0])
    return (collection_baselines(name.collection) or [()])[0]


def _baselines_that_meet(
    quantity: str,
    level: str | None,
    rows: tuple[dict[str, Any], dict[str, Any]],
    changed: dict[str, tuple[str, str]],
    calibrations: Calibrations,
) -> tuple[str, str] | None:
    """The baselines before and after a step that their change explains. None for any other step.

    `rows` are those of the two products, and `changed` what differs in their headers. At Level 1 the baselines go by
    the names of their calibrations.
    """
    declared = next((changed[field] for field in BASELINE_FIELDS if field in changed), None)
    if declared is None:
        return None
    if level == "L2" and quantity == "system_bias":
        return declared
    old, new = (row["fitted_calibration"] if row["verdict"] in SOUND else None for row in rows)
    if quantity != "residual" or not old or not new or old == new:
        return None
    return declared if level == "L2" else (calibrations.label(old), calibrations.label(new))


def _header_changes(old: dict[str, Any], new: dict[str, Any]) -> dict[str, tuple[str, str]]:
    """The two values of each header field in which the rows of two products differ. A null reads as 'none'."""
    before, after = (
        {field: "none" if row[field] is None else row[field] for field in HEADER_FIELDS} for row in (old, new)
    )
    return {field: (before[field], after[field]) for field in HEADER_FIELDS if before[field] != after[field]}


def _detection(steps: list[_Step], is_told: bool) -> Detection:
    """Describe a group of steps by the series that shows most of it. `is_told` if another kind of finding has."""
    steps = _most_telling_first(steps)
    first, row = steps[0], steps[0].row
    description = Description(
        topic=first.topic,
        message=_message(steps),
        title=f"{first.after.level}: {_title(first)}",
        next_step=_next_step(first),
        satellite=row["satellite"],
        processing=" ".join(filter(None, (first.after.line, first.after.collection, first.after.platform))),
        mode=row["mode"] if len({step.row["mode"] for step in steps}) == 1 else None,
        size_db=row["step_db"],
        junction=first.junction,
        jump=first.when if first.is_ramp else None,
        expected=EXPECTED_WHY if first.baselines else "",
    )
    members = step_members(pd.DataFrame([step.row for step in steps]))
    id_seed = first.baselines or (f"{row['time']:%Y%m%d}" if first.is_ramp else f"{first.after.start:%Y%m%dT%H%M%S}")
    return _StepDetection(description, members.assign(reported=is_told), id_seed, News.EACH_RETURN, first=first)


def _most_telling_first(steps: list[_Step]) -> list[_Step]:
    """Put first the ramp of which most is seen. Of a switch that goes back and forth, put first a step forward."""
    if any(step.is_ramp for step in steps):
        return sorted(steps, key=lambda step: (not step.is_ramp, -round(step.share_seen, 2)))
    if len({step.place for step in steps}) < len(steps):
        return sorted(steps, key=lambda step: step.is_backward)
    return steps


def _message(steps: list[_Step]) -> str:
    """Say where and when an event shows, by how much, and what explains it. The first step stands for all."""
    first, row = steps[0], steps[0].row
    n_others = len({step.row["series"] for step in steps}) - 1
    series = row["series"] + (f" and {n_others} more series" if n_others else "")
    what = f"{', and '.join(_sizes(steps))} {_dated(first)}."
    sentences = [what, *(_about_ramp(first) if first.is_ramp else ()), _cause(first)]
    return f"{stream_label(row['satellite'], row['product_type'])} {series}: {' '.join(sentences)}"


def _cause(step: _Step) -> str:
    """A sentence on what changes in the headers at a step."""
    if step.forward:
        return "That is the expected change of baseline, from {} to {}.".format(*step.forward)
    if step.row["quantity"] in DAILY and not step.header_changes:
        return "No baseline changes there."
    if not step.header_changes:
        return "No header changes there."
    changes = {field: f"{old} -> {new}" for field, (old, new) in step.header_changes.items()}
    named = (field if len(change) > LONGEST_CHANGE else f"{field}: {change}" for field, change in changes.items())
    return f"The products differ in {'; '.join(named)}."


def _next_step(step: _Step) -> str:
    """What a user should do about a step."""
    if step.is_ramp:
        return NEXT_STEPS["ramp"]
    if step.baselines:
        return NEXT_STEPS["system_bias" if step.after.level == "L2" else EXPECTED]
    return NEXT_STEPS.get(step.row["quantity"], "")


def _title(step: _Step) -> str:
    """A step in a few words."""
    if step.baselines:
        return "expected change of baseline"
    quantity = QUANTITIES.get(step.row["quantity"], step.row["quantity"]).removeprefix("the ")
    return f"{quantity} {'ramps' if step.is_ramp else 'steps'} by {step.row['step_db']:+.3f} dB"


def _dated(step: _Step) -> str:
    """When a step happened or a ramp began, as precisely as that is known."""
    if step.is_ramp:
        doubt = timedelta(days=step.row["time_doubt_days"] or 0)
        began = _days(step.row["time"] - doubt, step.row["time"] + doubt)
        return f"over {step.row['duration_days']:g} days that begin {began}"
    first, last = step.when
    if last - step.before.stop <= ADJOINING:
        return f"at {last:%Y-%m-%d %H:%M}"
    return _days(first, last) if step.may_be_ramp else f"between {first:%Y-%m-%d %H:%M} and {last:%Y-%m-%d %H:%M}"


def _days(first: datetime, last: datetime) -> str:
    """An estimated interval, as 'about 2023-06-01' if it is of two days or less, and else as 'between ... and ...'."""
    if last - first <= timedelta(days=2):
        return f"about {first + (last - first) / 2:%Y-%m-%d}"
    return f"between {first:%Y-%m-%d} and {last:%Y-%m-%d}"


def _about_ramp(ramp: _Step) -> Iterator[str]:
    """Sentences on what a ramp means, and on how sure its size is."""
    seen = f"{ramp.row['step_db'] * ramp.share_seen:+.2f} dB"
    if ramp.after.start < ramp.row["time"] + timedelta(days=ramp.row["duration_days"]):
        yield f"Its size is not final yet: the products show {seen} so far."
    elif ramp.share_seen < 1:
        yield f"Its size is extrapolated from the last {seen}, since it began before the first product."
    yield f"That is the mean of a jump in CAL1 {_days(*ramp.when)}."


def _sizes(steps: list[_Step]) -> Iterator[str]:
    """A phrase for each quantity, as 'sig0_cal steps by +0.100 dB in SAR and PLRM'."""
    quantities: dict[str, dict[str, str]] = defaultdict(dict)
    for row in in_mode_order(step.row for step in steps):
        doubt = f" ± {row['drift_doubt_db']:.3f}" if (row.get("drift_doubt_db") or 0) > SHOWN_DOUBT_DB else ""
        quantities[row["quantity"]].setdefault(row["mode"].upper(), f"{row['step_db']:+.3f}{doubt} dB")
    for quantity, sizes in quantities.items():
        if len({*sizes.values()}) == 1:
            sizes = {" and ".join(sizes): next(iter(sizes.values()))}
        size = " and ".join(f"{value} in {mode}" for mode, value in sizes.items())
        yield f"{QUANTITIES.get(quantity, quantity)} {'ramps' if steps[0].is_ramp else 'steps'} by {size}"


def step_members(changes: pd.DataFrame) -> pd.DataFrame:
    """Make a member of each row of the changes table: the product after the step, which rests on the one before."""
    return members_of(
        changes,
        product=changes["product_after"],
        other=changes["product_before"],
        detail=DETAIL.build(changes),
        start=changes["product_before"].map(lambda product: known_name(product).start),
        stop=changes["product_after"].map(lambda product: known_name(product).start),
        size_db=changes["step_db"],
    )


def time_distance(finding: Finding, detection: Detection) -> float | None:
    """The seconds between a detected step and an earlier one. None if they cannot be the same step."""
    assert isinstance(detection, _StepDetection) and finding.start and finding.stop
    old, step, interval = finding.description, detection.first, (finding.start, finding.stop)
    if old.jump or step.is_ramp:
        return _ramp_distance(old, interval, step)
    if not _is_same_sharp_step(old, interval, step):
        return None
    return float(abs((detection.members["stop"].max() - finding.stop).total_seconds()))


def _ramp_distance(old: Description, interval: tuple[datetime, datetime], step: _Step) -> float | None:
    """The seconds from an earlier finding in `interval` to a step, where either is a ramp. None if they are two."""
    assert old.size_db is not None
    old_db, new_db = old.size_db, step.row["step_db"]
    if old.jump and step.is_within_ramp(old.jump, old_db):
        return SAME_JUMP.total_seconds()
    # While a ramp goes on its size is open, and its first products may have passed for a small step.
    may_have_grown = step.is_ramp and (old.jump or abs(old_db) < abs(new_db))
    fits_size = old_db * new_db > 0 and (may_have_grown or same_size(old_db, new_db))
    when = old.jump or interval
    if not fits_size or not step.may_be_ramp or _apart(when, step.when) > SAME_JUMP:
        return None
    return abs((when[0] - step.when[0] + (when[1] - step.when[1])).total_seconds()) / 2


def _is_same_sharp_step(old: Description, interval: tuple[datetime, datetime], step: _Step) -> bool:
    """Whether a sharp step is that of an earlier finding, which lies in `interval`: by its junction, place and size."""
    assert old.size_db is not None
    is_same_junction = bool(step.junction) and step.junction == old.junction
    if step.baselines:
        return is_same_junction or old.junction == "from {} to {}".format(*step.switch[0])
    is_near = step.reach[0] < interval[1] and interval[0] < step.reach[1]
    return (is_near or is_same_junction) and same_size(old.size_db, step.row["step_db"])


def fitted_again(scope: Scope, members: pd.DataFrame) -> Mask:
    """Which steps the run's fit would have found again, or are gone. With fewer products, a fit may miss one."""
    as_much = selects_as_much_of_satellite(scope, members, DETAIL)
    as_much &= ~DETAIL.matches(members, quantity=SATELLITE_DIFFERENCE) | scope.selects_as_much(members)
    before = scope.read(members["other"]) | scope.other_gone(members)
    large = (members["size_db"].abs() >= scope.config.min_step_db).to_numpy(bool)
    return (as_much & large & before & scope.read(members["product"])) | scope.gone(members)
