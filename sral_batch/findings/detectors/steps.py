"""Steps as findings: one for all the modes and series in which a step shows."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from sral_batch.archive.names import ProductName, known_name
from sral_batch.findings.detection import Detection, members_of, satellite_of
from sral_batch.findings.model import Description, Finding
from sral_batch.findings.scope import Scope
from sral_batch.physics.arrays import Mask
from sral_batch.tables.codes import Verdict
from sral_batch.tables.frames import is_in, records_of
from sral_batch.trends.tables import onsets
from sral_batch.wording import stream_label

REACH = 3
"""By how many products the estimate of a step's place may move."""
MOST_AT_ONCE = 20
"""How many steps back its like is sought."""
TOLD_DOUBT_DB = 0.02
"""A size that may be off by more is given with its doubt."""
STREAM = ["satellite", "product_type", "line", "collection", "platform", "timeliness"]
QUANTITIES = {"residual": "the scale factor", "sig0_cal": "sig0_cal", "system_bias": "the system bias"}
NEXT_STEPS = {
    "residual": "Look at the verdicts on both sides of it before you join them.",
    "sig0_cal": "Look for an event of the instrument or a new auxiliary file on that date. No offset removes it.",
    "baseline": "Apply the offsets before you join both sides, and accept the finding.",
    "system_bias": "No offset from constants joins ocean sigma0 across it. Measure it on twins: level2_pair_cycles.",
}
EXPECTED = "baseline"
"""In place of a quantity: a change of baseline is one finding, however many quantities step with it."""
DECLARED = re.compile(r"(?:processing_baseline|collection): (\S+) -> ([^\s;]+)")
LONG_CHANGE = re.compile(r": [^;]{60,}")


@dataclass(frozen=True)
class _Step:
    row: dict[str, Any]
    before: ProductName
    after: ProductName
    reach: tuple[datetime, datetime]
    baselines: str
    """As 'from bc004 to bc006.2', where each side is what it says it is."""

    @property
    def topic(self) -> str:
        what = EXPECTED if self.baselines else self.row["quantity"]
        return f"{self.after.satellite} {self.after.product_type} {self.after.line} {what}"

    @property
    def place(self) -> tuple[str, str, str]:
        return self.row["series"], self.row["quantity"], self.row["mode"]

    @property
    def junction(self) -> str:
        """Where two processings meet, a step moves as one of them advances, and is the same step all the while."""
        old, new = (f"{name.collection} {name.platform} {name.timeliness}" for name in (self.before, self.after))
        return self.baselines or (f"{old} to {new}" if old != new else "")

    def is_like(self, other: "_Step") -> bool:
        if self.baselines:
            return self.baselines == other.baselines
        near = self.reach[0] < other.after.start and other.before.start < self.reach[1]
        return self.after == other.after or (near and _same_size(self.row["step_db"], other.row["step_db"]))


def _same_size(one: float, other: float) -> bool:
    """The estimate settles as products arrive."""
    return one * other > 0 and abs(one - other) <= max(0.03, min(abs(one), abs(other)) / 2)


def sight(scope: Scope) -> Iterator[Detection]:
    topics: dict[str, list[list[_Step]]] = defaultdict(list)
    for step in sorted(_steps(scope), key=lambda step: (step.after.start, step.row["mode"] != "sar", step.place)):
        groups = topics[step.topic]
        for group in reversed(groups if step.baselines else groups[-MOST_AT_ONCE:]):
            if step.is_like(group[0]) and all(each.place != step.place for each in group):
                group.append(step)
                break
        else:
            groups.append([step])
    for groups in topics.values():
        yield from map(_sighting, groups)


def _steps(scope: Scope) -> Iterator[_Step]:
    changes = [*records_of(scope.results.frame("changes")), *onsets(scope.results)]
    if not changes:
        return
    products, label = scope.products, scope.results.settings.calibrations.label
    names = pd.Series([row[end] for row in changes for end in ("product_before", "product_after")])
    ends = products[is_in(products["product"], names)]
    sound = ends[ends["verdict"].isin([Verdict.CONSISTENT, Verdict.OUTLIERS])]
    fitted = {(row["product"], row["mode"]): row["fitted_calibration"] for row in records_of(sound)}
    misfits = ends[ends["verdict"].isin([Verdict.UNEXPLAINED, Verdict.OTHER_CALIBRATION])]
    faulty = set(zip(misfits["product"], misfits["mode"], strict=True))
    once = products.drop_duplicates("product").fillna(dict.fromkeys(STREAM, ""))
    starts = {key: pd.DatetimeIndex(rows).sort_values() for key, rows in once.groupby(STREAM)["start"]}

    def neighbour(name: ProductName, away: int) -> datetime:
        times = starts.get(tuple(getattr(name, key) or "" for key in STREAM))
        if times is None:
            return name.start
        return times[int(np.clip(times.searchsorted(name.start) + away, 0, len(times) - 1))]

    for row in changes:
        before, after = known_name(row["product_before"]), known_name(row["product_after"])
        if row["quantity"] == "residual" and all((name.product, row["mode"]) in faulty for name in (before, after)):
            continue  # The verdicts on both sides have said it, with the causes.
        old, new = (fitted.get((name.product, row["mode"])) for name in (before, after))
        declared, baselines = DECLARED.findall(row["header_changes"]), ""
        if declared and row["quantity"] == "residual" and old and new and old != new:
            baselines = f"from {label(old)} to {label(new)}"
        if declared and after.level == "L2" and (baselines or row["quantity"] == "system_bias"):
            baselines = "from {} to {}".format(*declared[-1])
        yield _Step(row, before, after, (neighbour(before, -REACH), neighbour(after, REACH)), baselines)


def _sighting(steps: list[_Step]) -> Detection:
    first, row = steps[0], steps[0].row
    if first.baselines:
        cause = f"That is the expected change of baseline, {first.baselines}."
    elif row["header_changes"]:
        cause = f"The products differ in {LONG_CHANGE.sub('', row['header_changes'])}."
    else:
        cause = "No header changes there."
    if all(step.row.get("alone") for step in steps):
        cause += " So far only the newest product shows it, and that may be one bad product."
    advice = row["quantity"] if not first.baselines else "system_bias" if first.after.level == "L2" else EXPECTED
    others = len({step.row["series"] for step in steps}) - 1
    series = row["series"] + (f" and {others} more series" if others else "")
    account = Description(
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
    return Detection(account, members, first.baselines or f"{first.after.start:%Y%m%dT%H%M%S}", first.reach)


def _sizes(steps: list[_Step]) -> Iterator[str]:
    """As 'sig0_cal steps by +0.100 dB in SAR and PLRM', for each quantity."""
    quantities: dict[str, dict[str, str]] = defaultdict(dict)
    for row in sorted((step.row for step in steps), key=lambda row: row["mode"] != "sar"):
        doubt = f" ± {row['drift_doubt_db']:.3f}" if (row.get("drift_doubt_db") or 0) > TOLD_DOUBT_DB else ""
        quantities[row["quantity"]].setdefault(row["mode"].upper(), f"{row['step_db']:+.3f}{doubt} dB")
    for quantity, sizes in quantities.items():
        if len({*sizes.values()}) == 1:
            sizes = {" and ".join(sizes): next(iter(sizes.values()))}
        size = " and ".join(f"{value} in {mode}" for mode, value in sizes.items())
        yield f"{QUANTITIES.get(quantity, quantity)} steps by {size}"


def step_members(changes: pd.DataFrame) -> pd.DataFrame:
    return members_of(
        changes,
        product=changes["product_after"],
        other=changes["product_before"],
        detail=changes["satellite"] + " " + changes["quantity"] + " " + changes["mode"],
        start=changes["product_before"].map(lambda product: known_name(product).start),
        stop=changes["time"],
        size_db=changes["step_db"],
    )


def distance(finding: Finding, sighting: Detection) -> float | None:
    old, new = finding.account, sighting.account
    assert sighting.reach and finding.start and finding.stop and old.size_db is not None and new.size_db is not None
    near = sighting.reach[0] < finding.stop and finding.start < sighting.reach[1]
    same_junction = new.junction and new.junction == old.junction
    alike = (near or same_junction) and _same_size(old.size_db, new.size_db)
    if not (same_junction if new.topic.endswith(EXPECTED) else alike):
        return None
    return float(abs((sighting.members["stop"].max() - finding.stop).total_seconds()))


def fitted_again(scope: Scope, members: pd.DataFrame) -> Mask:
    """With fewer products, a fit may miss a step that is still there."""
    wide = np.zeros(len(members), bool)
    for satellite, own in satellite_of(members):
        wide |= own & scope.as_wide(members, satellite)
    before = scope.read(members["other"]) | scope.other_gone(members)
    large = (members["size_db"].abs() >= scope.config.min_step_db).to_numpy(bool)
    return (wide & large & before & scope.read(members["product"])) | scope.gone(members)
