"""Estimate the sum of equation 10's constant terms from products, for `sral-batch fit`.

Each product gives a mean implied sum by side and mode. If these agree, their mean is the learnt sum.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from sral_batch.archive.names import ProductName
from sral_batch.audit.declared import declare
from sral_batch.audit.residuals import geometry_db, implied_sum_db
from sral_batch.config.model import Config
from sral_batch.errors import UsageError
from sral_batch.extracts.model import Extract, Records
from sral_batch.physics import budget
from sral_batch.physics.arrays import Floats, Indices, Mask, as_slice, middle_values, run_starts
from sral_batch.physics.calibration import SIDES, Calibrations, Learnt, LearntSum
from sral_batch.physics.channels import KU, MODES, Mode, channel_of, other_band_modes
from sral_batch.reading.cf import EPOCH

STEADY_SHARE = 0.9
"""One constant describes a set of records if this share of them lie within the tolerance of it."""
STORAGE_STEP_DB = 0.01
"""The step in which the scale factor, AGC and sig0_cal are stored."""
FEWEST_RECORDS = 10
"""Fewer make no second segment, and a product with fewer is left out if a longer one is at hand."""
MOST_SWITCHES = 4
"""Records that change between two sums more often than this are not taken as segments."""
OUTLYING_SHARE = 0.1
"""Up to this share of the products may lie off the common sum, one here and one there, and are left out."""
WIDEST_GROUP = 1.5
"""The widest spread of one calibration's sums, in tolerances. Rounding can put two products 0.02 dB apart."""
FIELDS_USED = ("time_s", "scale_factor_db", "altitude_m", "speed_m_s", "agc_db", "sig0_cal_db", "side", "op_mode")
"""All that `implied_sums` takes from the records."""


class StoredValues(NamedTuple):
    """The distinct stored values of a field, in storage steps, and the share of the records that has each.

    Records with the same stored value may share its rounding error.
    """

    steps: Floats
    shares: Floats


@dataclass(frozen=True)
class ImpliedSum:
    """The mean implied sum of one side and mode of a product, or of one segment where the product switches."""

    name: ProductName
    declared: str | None
    """The calibration that the product declares."""
    satellite: str
    side: str
    mode: Mode
    start: datetime
    stop: datetime
    n_records: int
    sum_db: float | None
    """None where the records vary, so that no constant describes them."""
    stored: tuple[StoredValues, ...] = ()
    """The stored values of the scale factor, AGC and sig0_cal."""


@dataclass(frozen=True)
class FittedConstants:
    """The sums that were learnt for one side of one satellite, and the products that they came from."""

    satellite: str
    side: str
    learnt: Learnt
    n_records: dict[Mode, int]
    products: list[str]
    left_out: dict[str, str]
    """For each product that was not used, why not."""
    departure_db: dict[str, dict[Mode, float]]
    """The learnt sum minus that of each published calibration that the products declare, by mode."""


class SeveralSums(UsageError):
    """The products of one satellite, side and mode hold several sums."""

    def __init__(self, subject: str, groups: list[list[ImpliedSum]], published_db: dict[str, float]) -> None:
        count = "two" if len(groups) == 2 else len(groups)
        apart = f", {abs(mean_db(groups[0]) - mean_db(groups[1])):.3f} dB apart" if len(groups) == 2 else ""
        super().__init__(f"{subject}: the products hold {count} levels{apart}, and a calibration has one")
        self.groups, self.published_db = groups, published_db


class VaryingRecords(UsageError):
    """No constant describes the records of these products, which are too many to leave out."""

    def __init__(self, message: str, products: list[str]) -> None:
        super().__init__(message)
        self.products = products


def estimate_constants(
    product_sums: Iterable[ImpliedSum], calibrations: Calibrations, tolerance_db: float
) -> list[FittedConstants]:
    """Fit the sums of each satellite and side. Raises UsageError unless its products agree on one for each mode."""
    found: dict[tuple[str, str], list[ImpliedSum]] = defaultdict(list)
    for implied in product_sums:
        found[implied.satellite, implied.side].append(implied)
    return [_fit_side(found[key], calibrations, tolerance_db) for key in sorted(found)]


def selected_sums(product_sums: Iterable[ImpliedSum], selection: Config, side: str | None) -> list[ImpliedSum]:
    """The sums within a selection, and of one side if it is given. Start and end also choose among segments."""
    return [
        implied
        for implied in product_sums
        if selection.selects(implied.name)
        and selection.overlaps(implied.start, implied.stop)
        and side in (None, implied.side)
    ]


def implied_sums(
    extract: Extract, calibrations: Calibrations, tolerance_db: float, bands: Collection[str] = (KU,)
) -> Iterator[ImpliedSum]:
    """A product's mean implied sums, by mode, side and segment, without the records in LRM or with no speed."""
    for mode in (*extract.modes, *other_band_modes(extract.name.level, bands)):
        if (records := extract.records(mode)) is None:
            continue
        header = extract.header if channel_of(mode).is_published else extract.header.unmarked()
        declared = declare(extract.name, header, calibrations).calibration
        implied_db = implied_sum_db(records, geometry_db(mode, records))
        usable = np.isfinite(implied_db) & ~records.in_lrm
        for flag, side in enumerate(SIDES):
            valid = np.flatnonzero(usable & (records.side == flag))
            if not len(valid):
                continue
            key = extract.name, declared, extract.satellite, side, mode
            segments = _steady_segments(implied_db[as_slice(valid)], tolerance_db)
            if not segments:
                yield ImpliedSum(*key, extract.name.start, extract.name.stop, len(valid), None)
            for segment in segments:
                kept = as_slice(valid[segment])
                interval = _interval(records.time_s[kept]) if len(segments) > 1 else None
                start, stop = interval or (extract.name.start, extract.name.stop)
                sums_db = implied_db[kept]
                yield ImpliedSum(*key, start, stop, len(sums_db), float(sums_db.mean()), _stored_values(records, kept))


def _steady_segments(implied_db: Floats, tolerance_db: float) -> list[Mask]:
    """Masks of the records that share one sum, or each of two, without outliers. Empty if they vary."""
    near = _near_middle(implied_db, tolerance_db)
    remaining = ~near
    if np.count_nonzero(remaining) >= FEWEST_RECORDS and np.count_nonzero(np.diff(near)) <= MOST_SWITCHES:
        second = np.zeros_like(near)
        second[remaining] = _near_middle(implied_db[remaining], tolerance_db)
        if second[remaining].mean() >= STEADY_SHARE:
            return [near, second]
    return [near] if near.mean() >= STEADY_SHARE else []


def _near_middle(values_db: Floats, tolerance_db: float) -> Mask:
    """Mask of the values within the tolerance of their centre, which is the mean of those near the median.

    The median itself is one record's value, which rounding may have put at the edge.
    """
    if np.ptp(values_db) <= tolerance_db:
        return np.ones(len(values_db), bool)
    median, _ = middle_values(values_db)
    middle = values_db.mean(where=np.abs(values_db - median) <= tolerance_db)
    return np.asarray(np.abs(values_db - middle) <= tolerance_db)


def _interval(time_s: Floats) -> tuple[datetime, datetime] | None:
    """The first and last of these times. None if none is known."""
    known = time_s[np.isfinite(time_s)]
    if not len(known):
        return None
    return EPOCH + timedelta(seconds=known.min()), EPOCH + timedelta(seconds=known.max())


def _stored_values(records: Records, kept: Indices | slice) -> tuple[StoredValues, ...]:
    def counted(values_db: Floats) -> StoredValues:
        # Neighbours mostly have the same value, so only one of each run is sorted.
        starts = run_starts(values_db := values_db[kept])
        steps, which = np.unique(np.rint(values_db[starts] / STORAGE_STEP_DB), return_inverse=True)
        return StoredValues(steps, np.bincount(which, np.diff(starts, append=len(values_db))) / len(values_db))

    return tuple(map(counted, (records.scale_factor_db, records.agc_db, records.sig0_cal_db)))


def _fit_side(product_sums: list[ImpliedSum], calibrations: Calibrations, tolerance_db: float) -> FittedConstants:
    """Pool the product sums of one satellite and side, leaving out the products that disagree in any mode."""
    satellite, side = product_sums[0].satellite, product_sums[0].side
    left_out: dict[str, str] = {}
    for mode, of_mode in _by_mode(sorted(product_sums, key=attrgetter("start"))).items():
        left_out = _products_to_leave_out(of_mode, _published_db(of_mode, mode, calibrations), tolerance_db) | left_out
    used = [implied for implied in product_sums if implied.name.product not in left_out]
    if not used:
        raise UsageError(f"no product of {satellite}, side {side} is at the common level in every mode")
    learnt = _learnt_from(used)
    departure_db: dict[str, dict[Mode, float]] = defaultdict(dict)
    for mode, pooled in learnt.sums.items():
        for name, sum_db in _published_db(used, mode, calibrations).items():
            departure_db[name][mode] = pooled.sum_db - sum_db
    n_records = {mode: sum(implied.n_records for implied in of_mode) for mode, of_mode in _by_mode(used).items()}
    products = sorted({implied.name.product for implied in used})
    return FittedConstants(satellite, side, learnt, n_records, products, left_out, dict(departure_db))


def _by_mode(product_sums: list[ImpliedSum]) -> dict[Mode, list[ImpliedSum]]:
    """The sums of each mode that has any, in the order of MODES."""
    return {mode: own for mode in MODES if (own := [implied for implied in product_sums if implied.mode == mode])}


def _published_db(product_sums: list[ImpliedSum], mode: Mode, calibrations: Calibrations) -> dict[str, float]:
    """The sum of a mode's constants in each calibration that these products of one satellite and side declare."""
    satellite, side = product_sums[0].satellite, product_sums[0].side
    names = sorted({implied.declared or "" for implied in product_sums} & calibrations.by_name.keys())
    known = {name: calibrations.by_name[name].constants(satellite, side, mode) for name in names}
    return {name: budget.constants_db(mode, constants) for name, constants in known.items() if constants}


def _learnt_from(product_sums: list[ImpliedSum]) -> Learnt:
    """The pooled sum of each mode, with the declarations, period and number of the products that gave them."""
    names = {implied.name for implied in product_sums}
    return Learnt(
        {mode: _pooled_sum(of_mode) for mode, of_mode in _by_mode(product_sums).items()},
        tuple(sorted({implied.declared for implied in product_sums}, key=str)),
        min(name.start for name in names),
        max(name.stop for name in names),
        len(names),
    )


def _products_to_leave_out(
    product_sums: list[ImpliedSum], published_db: dict[str, float], tolerance_db: float
) -> dict[str, str]:
    """The products that are too short, vary or lie off the common sum, each with the cause.

    `product_sums` are of one mode, in order of time. Raises UsageError if there is no common sum.
    """
    mode = product_sums[0].mode.upper()
    subject = f"{product_sums[0].satellite}, side {product_sums[0].side}, {mode}"
    left_out = _short_products(product_sums)
    product_sums = [implied for implied in product_sums if implied.name.product not in left_out]
    varying = [implied.name.product for implied in product_sums if implied.sum_db is None]
    if 2 * len(varying) >= len(product_sums):
        raise VaryingRecords(
            f"{subject}: no constant describes the records of {len(varying)} of the {len(product_sums)} products,"
            f" such as {varying[0] if varying else next(iter(left_out))}",
            varying,
        )
    left_out |= dict.fromkeys(varying, f"no constant describes its {mode} records")
    steady = [implied for implied in product_sums if implied.sum_db is not None]
    return left_out | _outlying_products(steady, subject, published_db, tolerance_db)


def _short_products(product_sums: list[ImpliedSum]) -> dict[str, str]:
    """The products with too few records in one mode, each with the cause. None of them, if no longer one is at hand."""
    short = [implied for implied in product_sums if implied.n_records < FEWEST_RECORDS]
    if len(short) == len(product_sums):
        return {}
    return {each.name.product: f"it has only {each.n_records} valid {each.mode.upper()} records" for each in short}


def _outlying_products(
    steady: list[ImpliedSum], subject: str, published_db: dict[str, float], tolerance_db: float
) -> dict[str, str]:
    """The products that lie off the common sum of one mode, each with the cause. `steady` is in order of time.

    Raises SeveralSums about `subject` if they are too many, or if two in a row share another sum.
    """
    groups = _group_by_sum(steady, tolerance_db)
    main = max(groups, key=len)
    group_of = {id(implied): group for group in groups for implied in group}
    outlying = [implied for implied in steady if group_of[id(implied)] is not main]
    another_sum_lasts = any(
        group_of[id(one)] is group_of[id(other)] is not main and one.name != other.name
        for one, other in pairwise(steady)
    )
    if another_sum_lasts or len(outlying) > OUTLYING_SHARE * len(steady):
        raise SeveralSums(subject, groups, published_db)
    main_db = mean_db(main)
    return {
        each.name.product: f"it lies {mean_db([each]) - main_db:+.3f} dB off the rest in {each.mode.upper()}"
        for each in outlying
    }


def _group_by_sum(product_sums: list[ImpliedSum], tolerance_db: float) -> list[list[ImpliedSum]]:
    """Split the product sums at their widest gap, again and again, until each group could be one calibration."""
    pending, groups = [sorted(product_sums, key=lambda implied: implied.sum_db or 0.0)], []
    while pending:
        group = pending.pop()
        sums = np.array([implied.sum_db for implied in group], float)
        gaps = np.diff(sums)
        if len(gaps) and (gaps.max() > tolerance_db or gaps.sum() > WIDEST_GROUP * tolerance_db):
            cut = int(gaps.argmax()) + 1
            pending += [group[:cut], group[cut:]]
        else:
            groups.append(group)
    return groups


def mean_db(product_sums: Sequence[ImpliedSum]) -> float:
    """The mean with each product counted once, since all its records share the rounding of sig0_cal."""
    return float(np.mean([implied.sum_db or 0.0 for implied in product_sums]))


def _pooled_sum(product_sums: Sequence[ImpliedSum]) -> LearntSum:
    """The mean sum and its uncertainty, from rounding and from the scatter between products.

    Each distinct stored value is taken to have a rounding error of its own, uniform over one step.
    """
    variance = 0.0
    for of_field in zip(*(implied.stored for implied in product_sums), strict=True):
        _, which = np.unique(np.concatenate([each.steps for each in of_field]), return_inverse=True)
        weights = np.bincount(which, np.concatenate([each.shares for each in of_field])) / len(product_sums)
        variance += STORAGE_STEP_DB**2 / 12 * float(weights @ weights)
    if len(product_sums) > 1:
        variance += float(np.var([implied.sum_db or 0.0 for implied in product_sums], ddof=1)) / len(product_sums)
    return LearntSum(round(mean_db(product_sums), 4), math.ceil(math.sqrt(variance) * 1e4) / 1e4)
