"""The sum of the constants that a product's records imply: what is left of equation 10 without their own terms."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sral_batch.archive.names import ProductName
from sral_batch.audit.declared import declare
from sral_batch.errors import UsageError
from sral_batch.extracts.model import Extract, Records
from sral_batch.physics import budget
from sral_batch.physics.arrays import Floats
from sral_batch.physics.calibration import SIDES, Calibrations, Learnt, LearntSum
from sral_batch.physics.channels import MODES, Mode
from sral_batch.reading.cf import EPOCH

STEADY_SHARE = 0.9
STORAGE_STEP_DB = 0.01
"""Of the scale factor, AGC and sig0_cal."""
FEWEST_IN_A_STRETCH = 10
MOST_SWITCHES = 4


class Stored(NamedTuple):
    """Records that have the same stored value may share its rounding error."""

    steps: Floats
    shares: Floats


@dataclass(frozen=True)
class ImpliedSum:
    """Of one side and mode in one product, or in a stretch of it where it switches."""

    name: ProductName
    satellite: str
    side: str
    mode: Mode
    start: datetime
    stop: datetime
    n_records: int
    sum_db: float | None
    """None where the records vary, so that no constant describes them."""
    stored: tuple[Stored, ...] = ()
    """Of the scale factor, AGC and sig0_cal."""


def implied_sums(extract: Extract, tolerance_db: float) -> Iterator[ImpliedSum]:
    for mode, records in extract.modes.items():
        with np.errstate(all="ignore"):
            geometry_db = budget.geometry_db(mode, records.altitude_m, records.speed_m_s)
            implied_db = records.scale_factor_db - geometry_db - records.agc_db - records.sig0_cal_db
        for flag, side in enumerate(SIDES):
            valid = np.flatnonzero(np.isfinite(implied_db) & (records.side == flag))
            if not len(valid):
                continue
            key = extract.name, extract.satellite, side, mode
            stretches = _steady_stretches(implied_db[valid], tolerance_db)
            if not stretches:
                yield ImpliedSum(*key, extract.name.start, extract.name.stop, len(valid), None)
            for stretch in stretches:
                kept = valid[stretch]
                span = _span(records.time_s[kept]) if len(stretches) > 1 else None
                start, stop = span or (extract.name.start, extract.name.stop)
                yield ImpliedSum(*key, start, stop, len(kept), float(implied_db[kept].mean()), _stored(records, kept))


def _steady_stretches(implied_db: Floats, tolerance_db: float) -> list[NDArray[np.intp]]:
    """The records at one level, without their outliers; or those at each of two; or nothing."""
    near = _near_middle(implied_db, tolerance_db)
    rest = np.flatnonzero(~near)
    if len(rest) >= FEWEST_IN_A_STRETCH and np.count_nonzero(np.diff(near)) <= MOST_SWITCHES:
        second = _near_middle(implied_db[rest], tolerance_db)
        if second.mean() >= STEADY_SHARE:
            return [np.flatnonzero(near), rest[second]]
    return [np.flatnonzero(near)] if near.mean() >= STEADY_SHARE else []


def _near_middle(values_db: Floats, tolerance_db: float) -> NDArray[np.bool_]:
    """The median is a record's own value, which rounding may have put at the edge. The mean around it is not."""
    median = np.quantile(values_db, 0.5, method="nearest")
    middle = values_db[np.abs(values_db - median) <= tolerance_db].mean()
    return np.asarray(np.abs(values_db - middle) <= tolerance_db)


def _span(time_s: Floats) -> tuple[datetime, datetime] | None:
    known = time_s[np.isfinite(time_s)]
    if not len(known):
        return None
    return EPOCH + timedelta(seconds=known.min()), EPOCH + timedelta(seconds=known.max())


def _stored(records: Records, kept: NDArray[np.intp]) -> tuple[Stored, ...]:
    def counted(values_db: Floats) -> Stored:
        steps, counts = np.unique(np.rint(values_db[kept] / STORAGE_STEP_DB), return_counts=True)
        return Stored(steps, counts / len(kept))

    return tuple(map(counted, (records.scale_factor_db, records.agc_db, records.sig0_cal_db)))


STRAY_SHARE = 0.1
"""Up to this share of the products may lie off the level, one here and one there, and are left out."""
WIDEST_LEVEL = 1.5
"""In tolerances. Rounding can put two products of one calibration 0.02 dB apart."""
MOST_NAMED = 6


@dataclass(frozen=True)
class FittedConstants:
    """What was learnt of one side of one satellite, and from what."""

    satellite: str
    side: str
    learnt: Learnt
    n_records: dict[Mode, int]
    products: list[str]
    left_out: dict[str, str]
    """The cause, by product."""
    departure_db: dict[str, dict[Mode, float]]
    """From each published calibration that the products declare."""


def estimate_constants(
    extracts: Iterable[Extract], calibrations: Calibrations, tolerance_db: float, sides: Sequence[str] = ()
) -> list[FittedConstants]:
    """Raises UsageError unless the products of each satellite and side lie at one level."""
    found: dict[tuple[str, str], list[ImpliedSum]] = defaultdict(list)
    declared: dict[ProductName, str | None] = {}
    for extract in extracts:
        declared[extract.name] = declare(extract.name, extract.header, calibrations).calibration
        for level in implied_sums(extract, tolerance_db):
            if not sides or level.side in sides:
                found[level.satellite, level.side].append(level)
    if not found:
        raise UsageError(f"the selected products have no valid record{f' from side {sides[0]}' if sides else ''}")
    return [_lesson(found[key], declared, calibrations, tolerance_db) for key in sorted(found)]


def _lesson(
    levels: list[ImpliedSum], declared: dict[ProductName, str | None], calibrations: Calibrations, tolerance_db: float
) -> FittedConstants:
    satellite, side = levels[0].satellite, levels[0].side

    def published(among: Sequence[ImpliedSum], mode: Mode) -> dict[str, float]:
        names = sorted({declared[level.name] or "" for level in among} & calibrations.by_name.keys())
        known = {name: calibrations.by_name[name].constants(satellite, side, mode) for name in names}
        return {name: budget.constants_db(mode, constants) for name, constants in known.items() if constants}

    left_out: dict[str, str] = {}
    for mode in MODES:
        if of_mode := sorted((level for level in levels if level.mode == mode), key=lambda level: level.start):
            left_out = _unfit(of_mode, published(of_mode, mode), tolerance_db) | left_out
    used = [level for level in levels if level.name.product not in left_out]
    if not used:
        raise UsageError(f"no product of {satellite}, side {side} is at the common level in every mode")
    by_mode = {mode: of_mode for mode in MODES if (of_mode := [level for level in used if level.mode == mode])}
    sums = {mode: _pooled(of_mode) for mode, of_mode in by_mode.items()}
    departure_db: dict[str, dict[Mode, float]] = defaultdict(dict)
    for mode in sums:
        for name, sum_db in published(used, mode).items():
            departure_db[name][mode] = sums[mode].sum_db - sum_db
    names = sorted({level.name for level in used}, key=lambda name: name.product)
    learnt = Learnt(
        sums,
        tuple(sorted({declared[name] for name in names}, key=str)),
        min(name.start for name in names),
        max(name.stop for name in names),
        len(names),
    )
    n_records = {mode: sum(level.n_records for level in of_mode) for mode, of_mode in by_mode.items()}
    return FittedConstants(
        satellite, side, learnt, n_records, [name.product for name in names], left_out, dict(departure_db)
    )


def _unfit(levels: list[ImpliedSum], published_db: dict[str, float], tolerance_db: float) -> dict[str, str]:
    """The products to leave out, with the cause. `levels` are of one mode, in order of time."""
    mode = levels[0].mode.upper()
    subject = f"{levels[0].satellite}, side {levels[0].side}, {mode}"
    unfit = {}
    if any(level.n_records >= FEWEST_IN_A_STRETCH for level in levels):
        short = [level for level in levels if level.n_records < FEWEST_IN_A_STRETCH]
        unfit = {level.name.product: f"it has only {level.n_records} valid {mode} records" for level in short}
        levels = [level for level in levels if level.name.product not in unfit]
    varying = [level.name.product for level in levels if level.sum_db is None]
    if 2 * len(varying) >= len(levels):
        raise UsageError(
            f"{subject}: no constant describes the records of {len(varying)} of the {len(levels)} products, such as"
            f" {varying[0] if varying else next(iter(unfit))}. sral-batch explain shows how they vary"
        )
    unfit |= dict.fromkeys(varying, f"no constant describes its {mode} records")
    steady = [level for level in levels if level.sum_db is not None]
    groups = _groups(steady, tolerance_db)
    main = max(groups, key=len)
    group_of = {id(level): at for at, group in enumerate(groups) if group is not main for level in group}
    lasting = any(
        id(one) in group_of and group_of[id(one)] == group_of.get(id(other)) and one.name != other.name
        for one, other in pairwise(steady)
    )
    if lasting or len(group_of) > STRAY_SHARE * len(steady):
        raise UsageError(_refusal(subject, groups, published_db))
    for level in steady:
        if id(level) in group_of:
            unfit[level.name.product] = f"it lies {_mean_db([level]) - _mean_db(main):+.3f} dB off the rest in {mode}"
    return unfit


def _groups(levels: list[ImpliedSum], tolerance_db: float) -> list[list[ImpliedSum]]:
    """Cut at the widest gap until each part could be one calibration."""
    pending, groups = [sorted(levels, key=lambda level: level.sum_db or 0.0)], []
    while pending:
        group = pending.pop()
        sums = np.array([level.sum_db for level in group], float)
        gaps = np.diff(sums)
        if len(gaps) and (gaps.max() > tolerance_db or gaps.sum() > WIDEST_LEVEL * tolerance_db):
            cut = int(gaps.argmax()) + 1
            pending += [group[:cut], group[cut:]]
        else:
            groups.append(group)
    return groups


def _refusal(subject: str, groups: list[list[ImpliedSum]], published_db: dict[str, float]) -> str:
    named = sorted(sorted(groups, key=len)[-MOST_NAMED:], key=lambda group: min(level.start for level in group))
    count = "two" if len(groups) == 2 else len(groups)
    apart = f", {abs(_mean_db(named[0]) - _mean_db(named[1])):.3f} dB apart" if len(groups) == 2 else ""
    lines = [f"{subject}: the products hold {count} levels{apart}, and a calibration has one"]
    for group in named:
        sum_db, n_products = _mean_db(group), len({level.name for level in group})
        against = ", ".join(f"{sum_db - value:+.3f} from {name}" for name, value in published_db.items())
        first, last = min(level.start for level in group), max(level.stop for level in group)
        collections = "/".join(sorted({level.name.collection or "none" for level in group}))
        lines.append(
            f"  {sum_db:.3f} dB{f' ({against})' if against else ''}: {first:%Y-%m-%dT%H:%M:%S} to"
            f" {last:%Y-%m-%dT%H:%M:%S}, {n_products} product{'s' * (n_products != 1)} of collection {collections}"
        )
    if len(groups) > len(named):
        lines.append(f"  and {len(groups) - len(named)} more, with fewer products")
    return "\n".join([*lines, "Select one of them with --start, --end, --baseline or --side. Nothing was written."])


def _mean_db(levels: Sequence[ImpliedSum]) -> float:
    """Each product counts once: its records share the rounding of sig0_cal, however many they are."""
    return float(np.mean([level.sum_db or 0.0 for level in levels]))


def _pooled(levels: Sequence[ImpliedSum]) -> LearntSum:
    """Each distinct stored value is taken to have a rounding error of its own, uniform over one step."""
    variance = 0.0
    for of_field in zip(*(level.stored for level in levels), strict=True):
        _, which = np.unique(np.concatenate([each.steps for each in of_field]), return_inverse=True)
        weights = np.bincount(which, np.concatenate([each.shares for each in of_field])) / len(levels)
        variance += STORAGE_STEP_DB**2 / 12 * float(weights @ weights)
    if len(levels) > 1:
        variance += float(np.var([level.sum_db or 0.0 for level in levels], ddof=1)) / len(levels)
    return LearntSum(round(_mean_db(levels), 4), math.ceil(math.sqrt(variance) * 1e4) / 1e4)
