"""Detect steps: one finding for all the modes and series in which a step shows."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from sral_batch.archive.names import ProductName, known_name
from sral_batch.findings.detection import DetailFormat, Detection, members_of, selects_as_much_of_satellite
from sral_batch.findings.model import Description, Finding
from sral_batch.findings.scope import Scope
from sral_batch.physics.arrays import Mask
from sral_batch.physics.channels import MODES
from sral_batch.tables.codes import Verdict
from sral_batch.tables.frames import is_in, records_of
from sral_batch.trends.series import HEADER_FIELDS
from sral_batch.trends.tables import unconfirmed_steps
from sral_batch.wording import stream_label

REACH = 3
"""By how many products the estimate of a step's place may move."""
MOST_AT_ONCE = 20
"""How many earlier steps are searched for the same step in another mode or series."""
SHOWN_DOUBT_DB = 0.02
"""A size that may be off by more is given with its uncertainty."""
STREAM = ["satellite", "product_type", "line", "collection", "platform", "timeliness"]
"""The columns that products share with their neighbours in time."""
QUANTITIES = {"residual": "the scale factor", "sig0_cal": "sig0_cal", "system_bias": "the system bias"}
NEXT_STEPS = {
    "residual": "Look at the verdicts on both sides of it before you join them.",
    "sig0_cal": "Look for an event of the instrument or a new auxiliary file on that date. No offset removes it.",
    "baseline": "Apply the offsets before you join both sides, and accept the finding.",
    "system_bias": "No offset from constants joins ocean sigma0 across it. Measure it on twins: level2_pair_cycles.",
}
EXPECTED = "baseline"
"""Stands for the quantity in a topic: a change of baseline is one finding, however many quantities step."""
BASELINE_FIELDS = ("processing_baseline", "collection")
"""The header fields that declare a baseline, the more exact first."""
LONGEST_CHANGE = 59
"""A change of a header field that takes more characters, such as between two file names, is only named."""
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

    @property
    def topic(self) -> str:
        what = EXPECTED if self.baselines else self.row["quantity"]
        return f"{self.after.satellite} {self.after.product_type} {self.after.line} {what}"

    @property
    def place(self) -> tuple[str, str, str]:
        """Its series, quantity and mode. One finding has at most one step in each."""
        return self.row["series"], self.row["quantity"], self.row["mode"]

    @property
    def junction(self) -> str:
        """The two baselines or processings that meet at it. It stays the same step as one of them advances."""
        old, new = (f"{name.collection} {name.platform} {name.timeliness}" for name in (self.before, self.after))
        return self.baselines or (f"{old} to {new}" if old != new else "")

    def is_like(self, other: "_Step") -> bool:
        """Whether another step of its topic is the same event."""
        if self.baselines:
            return self.baselines == other.baselines
        near = self.reach[0] < other.after.start and other.before.start < self.reach[1]
        return self.after == other.after or (near and _same_size(self.row["step_db"], other.row["step_db"]))


@dataclass(frozen=True, kw_only=True)
class _StepDetection(Detection):
    """A detection with what `time_distance` needs of its first step."""

    reach: tuple[datetime, datetime]
    changes_baseline: bool


def _same_size(one: float, other: float) -> bool:
    """Whether two estimates can be of one step. An estimate changes as products arrive."""
    return one * other > 0 and abs(one - other) <= max(0.03, min(abs(one), abs(other)) / 2)


def detect_steps(scope: Scope) -> Iterator[Detection]:
    """Detect the steps, each grouped over the modes, series and quantities that show it."""
    topics: dict[str, list[list[_Step]]] = defaultdict(list)
    for step in sorted(_steps(scope), key=lambda step: (step.after.start, MODES.index(step.row["mode"]), step.place)):
        groups = topics[step.topic]
        for group in reversed(groups if step.baselines else groups[-MOST_AT_ONCE:]):
            if step.is_like(group[0]) and all(each.place != step.place for each in group):
                group.append(step)
                break
        else:
            groups.append([step])
    for groups in topics.values():
        yield from map(_detection, groups)


def _steps(scope: Scope) -> Iterator[_Step]:
    """The rows of the changes table and the jumps at the end of a series, but for those between two faulty products."""
    changes = [*records_of(scope.results.frame("changes")), *unconfirmed_steps(scope.results)]
    if not changes:
        return
    products, label = scope.products, scope.results.settings.calibrations.label
    names = pd.Series([row[end] for row in changes for end in ("product_before", "product_after")])
    ends = products[is_in(products["product"], names)]
    sound = ends[ends["verdict"].isin([Verdict.CONSISTENT, Verdict.OUTLIERS])]
    fitted = {(row["product"], row["mode"]): row["fitted_calibration"] for row in records_of(sound)}
    misfits = ends[ends["verdict"].isin([Verdict.UNEXPLAINED, Verdict.OTHER_CALIBRATION])]
    faulty = set(zip(misfits["product"], misfits["mode"], strict=True))
    header_changes = _header_changes(scope, changes, names)
    once = products.drop_duplicates("product").fillna(dict.fromkeys(STREAM, ""))
    starts = {key: pd.DatetimeIndex(rows).sort_values() for key, rows in once.groupby(STREAM)["start"]}

    def neighbour(name: ProductName, away: int) -> datetime:
        times = starts.get(tuple(getattr(name, key) or "" for key in STREAM))
        if times is None:
            return name.start
        return times[int(np.clip(times.searchsorted(name.start) + away, 0, len(times) - 1))]

    for row, changed in zip(changes, header_changes, strict=True):
        before, after = known_name(row["product_before"]), known_name(row["product_after"])
        if row["quantity"] == "residual" and all((name.product, row["mode"]) in faulty for name in (before, after)):
            continue  # The verdicts before and after it report it, with the causes.
        old, new = (fitted.get((name.product, row["mode"])) for name in (before, after))
        declared, baselines = [changed[field] for field in BASELINE_FIELDS if field in changed], ""
        if declared and row["quantity"] == "residual" and old and new and old != new:
            baselines = f"from {label(old)} to {label(new)}"
        if declared and after.level == "L2" and (baselines or row["quantity"] == "system_bias"):
            baselines = "from {} to {}".format(*declared[0])
        yield _Step(row, before, after, (neighbour(before, -REACH), neighbour(after, REACH)), changed, baselines)


def _header_changes(
    scope: Scope, changes: list[dict[str, Any]], names: "pd.Series[str]"
) -> Iterator[dict[str, tuple[str, str]]]:
    """For each change, the header fields that differ across it. `names` are the products before and after them."""
    products = scope.results.frame("products", ["product", "mode", *HEADER_FIELDS])
    rows = records_of(products[is_in(products["product"], names)].fillna("none"))
    by_mode = {(row["product"], row["mode"]): row for row in rows}
    last_mode = {row["product"]: row for row in rows}
    for change in changes:
        # An onset goes by its products' last mode, as its row's header_changes does.
        old, new = (
            last_mode[product] if change.get("alone") else by_mode[product, change["mode"]]
            for product in (change["product_before"], change["product_after"])
        )
        yield {field: (old[field], new[field]) for field in HEADER_FIELDS if old[field] != new[field]}


def _detection(steps: list[_Step]) -> Detection:
    """Describe a group of steps as one detection."""
    first, row = steps[0], steps[0].row
    if first.baselines:
        cause = f"That is the expected change of baseline, {first.baselines}."
    elif first.header_changes:
        changes = {field: f"{old} -> {new}" for field, (old, new) in first.header_changes.items()}
        named = (field if len(change) > LONGEST_CHANGE else f"{field}: {change}" for field, change in changes.items())
        cause = f"The products differ in {'; '.join(named)}."
    else:
        cause = "No header changes there."
    if all(step.row.get("alone") for step in steps):
        cause += " So far only the newest product shows it, and that may be one bad product."
    advice = row["quantity"] if not first.baselines else "system_bias" if first.after.level == "L2" else EXPECTED
    others = len({step.row["series"] for step in steps}) - 1
    series = row["series"] + (f" and {others} more series" if others else "")
    description = Description(
        topic=first.topic,
        message=f"{stream_label(row['satellite'], row['product_type'])} {series}:"
        f" {', and '.join(_sizes(steps))} at {first.after.start:%Y-%m-%d %H:%M}. {cause}",
        next_step=NEXT_STEPS.get(advice, ""),
        satellite=row["satellite"],
        processing=" ".join(filter(None, (first.after.line, first.after.collection, first.after.platform))),
        mode=row["mode"] if len({step.row["mode"] for step in steps}) == 1 else None,
        size_db=row["step_db"],
        junction=first.junction,
    )
    members = step_members(pd.DataFrame([step.row for step in steps]))
    id_seed = first.baselines or f"{first.after.start:%Y%m%dT%H%M%S}"
    return _StepDetection(description, members, id_seed, reach=first.reach, changes_baseline=bool(first.baselines))


def _sizes(steps: list[_Step]) -> Iterator[str]:
    """A phrase for each quantity, as 'sig0_cal steps by +0.100 dB in SAR and PLRM'."""
    quantities: dict[str, dict[str, str]] = defaultdict(dict)
    for row in sorted((step.row for step in steps), key=lambda row: MODES.index(row["mode"])):
        doubt = f" ± {row['drift_doubt_db']:.3f}" if (row.get("drift_doubt_db") or 0) > SHOWN_DOUBT_DB else ""
        quantities[row["quantity"]].setdefault(row["mode"].upper(), f"{row['step_db']:+.3f}{doubt} dB")
    for quantity, sizes in quantities.items():
        if len({*sizes.values()}) == 1:
            sizes = {" and ".join(sizes): next(iter(sizes.values()))}
        size = " and ".join(f"{value} in {mode}" for mode, value in sizes.items())
        yield f"{QUANTITIES.get(quantity, quantity)} steps by {size}"


def step_members(changes: pd.DataFrame) -> pd.DataFrame:
    """Make a member of each row of the changes table: the product after the step, which rests on the one before."""
    return members_of(
        changes,
        product=changes["product_after"],
        other=changes["product_before"],
        detail=DETAIL.build(changes),
        start=changes["product_before"].map(lambda product: known_name(product).start),
        stop=changes["time"],
        size_db=changes["step_db"],
    )


def time_distance(finding: Finding, detection: Detection) -> float | None:
    """The seconds between a detected step and an earlier one. None if they cannot be the same step."""
    old, new = finding.description, detection.description
    assert isinstance(detection, _StepDetection)
    assert finding.start and finding.stop and old.size_db is not None and new.size_db is not None
    near = detection.reach[0] < finding.stop and finding.start < detection.reach[1]
    same_junction = new.junction and new.junction == old.junction
    alike = (near or same_junction) and _same_size(old.size_db, new.size_db)
    if not (same_junction if detection.changes_baseline else alike):
        return None
    return float(abs((detection.members["stop"].max() - finding.stop).total_seconds()))


def fitted_again(scope: Scope, members: pd.DataFrame) -> Mask:
    """Which steps the run's fit would have found again, or are gone. With fewer products, a fit may miss one."""
    as_much = selects_as_much_of_satellite(scope, members, DETAIL)
    before = scope.read(members["other"]) | scope.other_gone(members)
    large = (members["size_db"].abs() >= scope.config.min_step_db).to_numpy(bool)
    return (as_much & large & before & scope.read(members["product"])) | scope.gone(members)
