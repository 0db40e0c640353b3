"""Faults in the constants. Every size comes from the calibrations."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sral_batch.audit.causes.evidence import (
    Hypothesis,
    Match,
    ModeEvidence,
    Proposal,
    Shift,
    in_every_mode,
    in_this_mode_alone,
)
from sral_batch.audit.segments import FIT_PERCENT, MIN_SEGMENT_RECORDS
from sral_batch.extracts.model import Records
from sral_batch.physics import arrays, channels
from sral_batch.physics.arrays import Floats
from sral_batch.physics.budget import Constants
from sral_batch.physics.calibration import SIDES, Calibration, Calibrations, version
from sral_batch.physics.channels import CHANNELS, Channel, channel_of
from sral_batch.tables.codes import Verdict

Rest = tuple[ModeEvidence, ...]
CHANGED_TOGETHER = ("l_ext_db", "antenna_gain_db")


def other_calibration(own: ModeEvidence, rest: Rest) -> Iterator[Proposal]:
    """The judgement has held both modes to it already, and allows it outliers."""
    judgement = own.judgement
    if judgement.verdict == Verdict.OTHER_CALIBRATION and judgement.fitted == own.intended.name:
        # What it declares has no constants for this satellite, so the residual is taken with what it fits.
        yield Proposal(Match(own.n_compared, own.n_past, True), own.intended.label)
    for other in own.others:
        if (shift_db := own.shift_to(other)) is not None and np.any(shift_db):
            fits = other.name == judgement.fitted and not judgement.is_mixed
            yield Proposal(own.match(shift_db)._replace(fits=fits), other.label)


def calibration_switch(own: ModeEvidence, rest: Rest) -> Iterator[Proposal]:
    if own.judgement.is_mixed and (placement := own.judgement.placement):
        n_tested = own.judgement.n_tested
        names = " and ".join(own.known.label(name) for name in placement.calibrations)
        yield Proposal(Match(n_tested, n_tested - sum(placement.n_matching), True), names)


def one_change_only(made: str, own: ModeEvidence, rest: Rest) -> Iterator[Proposal]:
    """The newer calibration's value of one constant, with the older one's of the other."""
    (forgotten,) = set(CHANGED_TOGETHER) - {made}
    for other in own.others:
        if _differ_in_both(own.intended, other, own.satellite):
            old, new = _in_order(own.intended, other, own.known)
            taken = partial(_with_theirs, made if other is new else forgotten)
            shift = partial(ModeEvidence.shift_with, other=other, mixed=taken)
            yield from in_every_mode(own, rest, shift, f"from {old.label} to {new.label}")


def step_applied(times: int, own: ModeEvidence, rest: Rest) -> Iterator[Proposal]:
    """The older of two calibrations, plus so many times the step to the newer."""
    for other in own.others:
        old, new = _in_order(own.intended, other, own.known)
        # Counted from the intended calibration, in steps towards the other.
        shift = partial(_steps_towards, other, times if other is new else 1 - times)
        yield from in_every_mode(own, rest, shift, f"from {old.label} to {new.label}")


def other_satellite(own: ModeEvidence, rest: Rest) -> Iterator[Proposal]:
    for satellite in sorted(own.intended.satellites.keys() - {own.satellite}):
        shift = partial(ModeEvidence.shift_to, calibration=own.intended, satellite=satellite)
        yield from in_every_mode(own, rest, shift, satellite)


def other_mode(own: ModeEvidence, rest: Rest) -> Iterator[Proposal]:
    """A learnt sum does not show how much of it is reference power."""

    def borrowed(lender: Channel, ours: Constants, _: Constants) -> Constants:
        return replace(ours, **{channel_of(own.mode).reference_power: getattr(ours, lender.reference_power)})

    for lender in CHANNELS:
        if lender.mode == own.mode or own.intended.learnt:
            continue
        if (shift_db := own.shift_with(own.intended, partial(borrowed, lender))) is not None:
            yield in_this_mode_alone(own, rest, shift_db, f"that of {lender.mode.upper()}")


def azimuth_gain(own: ModeEvidence, rest: Rest) -> Iterator[Proposal]:
    """The gain of another calibration, or the right one taken off twice."""
    if not (constant := channel_of(own.mode).azimuth_gain):
        return
    # A learnt sum has no gain of its own, so every change between published gains is tried on it.
    published = [each for each in own.known.covering(own.satellite) if not each.learnt]
    known = _gains(constant, published or list(own.known.by_name.values()), own.satellite if published else None)
    for right in _gains(constant, [own.intended], own.satellite) or known:
        for used in sorted({*known, right**2} - {right}):
            yield in_this_mode_alone(own, rest, float(arrays.decibels(right / used)), f"{used:g} for {right:g}")


def _gains(constant: str, calibrations: list[Calibration], satellite: str | None) -> list[float]:
    held = (sides for each in calibrations for name, sides in each.satellites.items() if satellite in (name, None))
    gains = {getattr(constants, constant) for sides in held for constants in sides.values()}
    return sorted(gain for gain in gains if np.isfinite(gain))


def _with_theirs(constant: str, ours: Constants, theirs: Constants) -> Constants:
    return replace(ours, **{constant: getattr(theirs, constant)})


def _steps_towards(other: Calibration, steps: int, evidence: ModeEvidence) -> Shift | None:
    shift_db = evidence.shift_to(other)
    return None if shift_db is None else steps * shift_db


def _differ_in_both(one: Calibration, other: Calibration, satellite: str) -> bool:
    if one.learnt or other.learnt:
        return False
    pairs = [(one.constants(satellite, side), other.constants(satellite, side)) for side in SIDES]
    return any(a and b and all(getattr(a, key) != getattr(b, key) for key in CHANGED_TOGETHER) for a, b in pairs)


def _in_order(one: Calibration, other: Calibration, known: Calibrations) -> list[Calibration]:
    """The older first. One that is tied to no baseline comes after those that are, in the order of its file."""

    def age(each: Calibration) -> tuple[int, tuple[int, ...]]:
        if each.from_baseline:
            return 1, version(each.from_baseline)
        return (0, version(each.before_ipf)) if each.before_ipf else (2, (list(known.by_name).index(each.name),))

    return sorted((one, other), key=age)


LAGS = (1, -1, 2, -2)
"""In records. Positive if the AGC is that of an earlier one."""


def ground_speed(own: ModeEvidence, rest: tuple[ModeEvidence, ...]) -> Iterator[Proposal]:
    """The point below moves slower by Re / (Re + R), and the SAR cell of equation 12 grows by as much."""
    if channel_of(own.mode).needs_speed:
        with np.errstate(all="ignore"):
            shift_db = arrays.decibels(channels.EARTH_RADIUS_M / (channels.EARTH_RADIUS_M + own.records.altitude_m))
        yield in_this_mode_alone(own, rest, shift_db)


def sig0_cal_taken(times: int, own: ModeEvidence, rest: tuple[ModeEvidence, ...]) -> Iterable[Proposal]:
    """So many times, where equation 10 takes it once."""
    return in_every_mode(own, rest, lambda evidence: (times - 1) * evidence.records.sig0_cal_db)


def agc_lag(own: ModeEvidence, rest: tuple[ModeEvidence, ...]) -> Iterator[Proposal]:
    """Each mode has its own records, so one can lag alone. The records at the ends have no neighbour to test."""
    agc_db = own.records.agc_db
    for lag in LAGS:
        if len(agc_db) > 2 * abs(lag):
            used_db = np.roll(agc_db, lag)
            used_db[slice(lag) if lag > 0 else slice(lag, None)] = np.nan
            detail = f"{abs(lag)} {'earlier' if lag > 0 else 'later'}"
            yield Proposal(own.match(used_db - agc_db), detail)


ROUNDED_FIELDS = 3
"""The tolerance allows for the rounding of so many."""
SAMPLE = 1000
TRIMMINGS = 4


def isolated_records(own: ModeEvidence, rest: Rest) -> Iterator[Proposal]:
    fits = own.n_past > 0 and own.is_scattered(own.past)
    yield Proposal(Match(own.n_compared, own.n_past, fits), f"{own.n_past} of {own.n_compared}")


def constant_bias(own: ModeEvidence, rest: Rest) -> Iterator[Proposal]:
    match, scattered = own.match(own.median_db), own.is_scattered(own.past)
    if match.n_left and not scattered:
        # Rounding can be lopsided, so that the level which holds every record is not their median.
        centred = own.match(float(np.nanmin(own.residual_db) + np.nanmax(own.residual_db)) / 2)
        match = match if centred.n_left else centred
    # A median that one rounding could give is no bias, even if taking it off lets a slight outlier in.
    slight = abs(own.median_db) <= own.tolerance_db / ROUNDED_FIELDS and scattered
    yield Proposal(match._replace(fits=match.fits and not slight), f"{own.median_db:+.3f} dB")


def follows(quantity: Callable[[Records], Floats], own: ModeEvidence, rest: Rest) -> Iterator[Proposal]:
    """A straight line. It counts only if it rises by more than the tolerance: rounding makes smaller slopes."""
    every = quantity(own.records)
    usable = own.compared & np.isfinite(every)
    x, y = (every, own.residual_db) if usable.all() else (every[usable], own.residual_db[usable])
    if len(x) < MIN_SEGMENT_RECORDS or not (span := float(np.ptp(x))):
        return
    origin = x[0]
    x, every = x - origin, every - origin
    slope, level = _line(x, y)
    match = own.match(level + slope * every)
    if match.n_left and (kept := _without_outliers(x, y, own.tolerance_db)) is not None:
        line = _line(x[kept], y[kept])
        if (again := own.match(line[1] + line[0] * every)).n_left < match.n_left:
            (slope, level), match = line, again
    fits = match.fits and abs(slope) * span > own.tolerance_db
    left = np.minimum(np.abs(y - level - slope * x), own.tolerance_db) if fits else np.zeros(1)
    detail = f"{slope * span:+.3f} dB over the product"
    yield Proposal(match._replace(fits=fits), detail, slope, float(np.sqrt(np.mean(left**2))))


def _line(x: Floats, y: Floats) -> tuple[float, float]:
    """Slope and level, by least squares."""
    centre = x.mean()
    spread = x - centre
    squares = float(np.square(spread).sum())
    slope = float((spread * y).sum()) / squares if squares else 0.0
    return slope, float(y.mean() - slope * centre)


def _without_outliers(x: Floats, y: Floats, tolerance_db: float) -> NDArray[np.bool_] | None:
    """The records near the line that most of a sample follows. None if there is no such line."""
    step = max(1, len(x) // SAMPLE)
    xs, ys = x[::step], y[::step]
    # A sample can hold more than its share of the outliers, so twice the share is trimmed.
    n_kept = len(xs) * (2 * FIT_PERCENT - 100) // 100
    miss = np.abs(ys - np.median(ys))
    for _ in range(TRIMMINGS):
        kept = np.argpartition(miss, n_kept)[:n_kept]
        slope, level = _line(xs[kept], ys[kept])
        miss = np.abs(ys - level - slope * xs)
    if np.count_nonzero(miss <= 2 * tolerance_db) < n_kept:
        return None
    near: NDArray[np.bool_] = np.abs(y - level - slope * x) <= 2 * tolerance_db
    return near


CONSTANT_BIAS = "constant_bias"
UNKNOWN = "unknown"

HYPOTHESES = (
    Hypothesis("other_calibration", "another known calibration", other_calibration, is_bias=True),
    Hypothesis("calibration_switch", "a switch between known calibrations", calibration_switch, is_uneven=True),
    Hypothesis(
        "l_ext_only",
        "a change of L_ext without that of the antenna gain",
        partial(one_change_only, "l_ext_db"),
        is_bias=True,
    ),
    Hypothesis(
        "antenna_gain_only",
        "a change of the antenna gain without that of L_ext",
        partial(one_change_only, "antenna_gain_db"),
        is_bias=True,
    ),
    Hypothesis("other_satellite", "another satellite's constants", other_satellite, is_bias=True),
    Hypothesis("other_mode", "the other mode's reference power", other_mode, is_bias=True),
    Hypothesis("azimuth_gain", "a wrong azimuth gain in SAR", azimuth_gain, is_bias=True),
    Hypothesis(
        "offset_twice",
        "the step between two calibrations applied twice",
        partial(step_applied, 2),
        is_bias=True,
    ),
    Hypothesis(
        "offset_reversed",
        "the step between two calibrations applied with the wrong sign",
        partial(step_applied, -1),
        is_bias=True,
    ),
    Hypothesis("ground_speed", "the ground speed in place of the satellite's", ground_speed),
    Hypothesis("sig0_cal_omitted", "sig0_cal left out", partial(sig0_cal_taken, 0)),
    Hypothesis("sig0_cal_reversed", "sig0_cal taken with the wrong sign", partial(sig0_cal_taken, -1)),
    Hypothesis("agc_lag", "the AGC of a neighbouring record", agc_lag, is_uneven=True),
    Hypothesis("isolated_records", "a few scattered records gone wrong", isolated_records, is_uneven=True),
    Hypothesis(CONSTANT_BIAS, "a constant bias that no known fault gives", constant_bias, is_bias=True),
    Hypothesis(
        "follows_agc",
        "a term linear in the AGC",
        partial(follows, lambda records: records.agc_db),
        slope_unit="dB per dB",
    ),
    Hypothesis(
        "follows_altitude",
        "a term linear in the altitude",
        partial(follows, lambda records: records.altitude_m / 1000),
        slope_unit="dB per km",
    ),
    Hypothesis(
        "follows_time",
        "a term linear in time",
        partial(follows, lambda records: records.time_s),
        slope_unit="dB per second",
    ),
)

BY_NAME = {hypothesis.name: hypothesis for hypothesis in HYPOTHESES}
NOTHING_FITS = "no known fault brings the records within the tolerance"


def described(cause: str, slope: float | None = None) -> str:
    """A cause in words. A fit is no proof, so they never say more than "consistent with"."""
    if cause not in BY_NAME:
        return NOTHING_FITS
    hypothesis = BY_NAME[cause]
    rate = "" if slope is None else f", with a slope of {slope:+.3g} {hypothesis.slope_unit}"
    return f"consistent with {hypothesis.meaning}{rate}"
