"""Hypotheses of what a processor did wrong: one function each, listed in HYPOTHESES from the most specific on.

A function takes one mode's evidence and that of the other modes, and yields the variants that it tried. The size of a
fault in the constants always comes from the calibrations.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sral_batch.audit.segments import FIT_PERCENT, MIN_SEGMENT_RECORDS, is_most
from sral_batch.audit.verdict import Judgement
from sral_batch.extracts.model import Records
from sral_batch.physics import arrays, budget, channels
from sral_batch.physics.arrays import Floats
from sral_batch.physics.budget import Constants
from sral_batch.physics.calibration import SIDES, Calibration, Calibrations, version
from sral_batch.physics.channels import CHANNELS, Mode, channel_of
from sral_batch.tables.codes import Verdict

CHANGED_TOGETHER = ("l_ext_db", "antenna_gain_db")
"""The two constants that changed in BC006.2."""
LAGS = (1, -1, 2, -2)
"""The AGC lags to try, in records. Positive if the AGC is that of an earlier record."""
ROUNDED_FIELDS = 3
"""The number of fields whose rounding the tolerance allows for."""
SAMPLE_SIZE = 1000
"""About how many records a robust line is fitted to."""
TRIMMINGS = 4
"""How often that line is fitted again to the records closest to it."""
LOSSY_BIAS_DB = 0.15
"""What three significant digits can make of three fields that hardly vary."""
CONSTANT_BIAS = "constant_bias"
UNKNOWN = "unknown"
NOTHING_FITS = "no known fault brings the records within the tolerance"
Shift: TypeAlias = Floats | float
"""What a fault adds to the scale factor, in dB: to each record, or to all. NaN where it cannot be known."""


class ShiftMatch(NamedTuple):
    """How one mode's records match the intended calibration once a shift is taken off."""

    n_tested: int
    n_left: int
    """The records that are still past the tolerance."""
    fits: bool


@dataclass(frozen=True)
class ModeEvidence:
    """The input of a hypothesis: one mode's records, and the calibration that they were meant to be on."""

    judgement: Judgement
    intended: Calibration
    known: Calibrations

    @property
    def mode(self) -> Mode:
        return self.judgement.residuals.mode

    @property
    def satellite(self) -> str:
        return self.judgement.residuals.satellite

    @property
    def records(self) -> Records:
        return self.judgement.residuals.records

    @property
    def tolerance_db(self) -> float:
        return self.judgement.tolerance_db

    @cached_property
    def residual_db(self) -> Floats:
        """Each record's residual under the intended calibration."""
        if self.intended.name == self.judgement.calibration:
            return self.judgement.residual_db
        return self.judgement.residuals.residual_db(self.intended)

    @cached_property
    def compared(self) -> NDArray[np.bool_]:
        return np.isfinite(self.residual_db)

    @cached_property
    def n_compared(self) -> int:
        return int(np.count_nonzero(self.compared))

    @cached_property
    def is_outlier(self) -> NDArray[np.bool_]:
        return self.judgement.residuals.misfit_db(self.residual_db) > self.tolerance_db

    @cached_property
    def n_outliers(self) -> int:
        return int(np.count_nonzero(self.is_outlier))

    @cached_property
    def median_db(self) -> float:
        return float(np.median(self.residual_db[self.compared]))

    @property
    def other_calibrations(self) -> list[Calibration]:
        """The other calibrations of this satellite."""
        return [each for each in self.known.covering(self.satellite) if each.name != self.intended.name]

    def shift_to(self, calibration: Calibration, satellite: str | None = None) -> Shift | None:
        """The shift that a calibration's constants would give, optionally those of another satellite."""
        return self.shift_with(calibration, lambda _, theirs: theirs, satellite)

    def shift_with(
        self, other: Calibration, mixed: Callable[[Constants, Constants], Constants], satellite: str | None = None
    ) -> Shift | None:
        """The shift that the constants `mixed(intended, other)` would give. None if either lacks constants."""
        by_side = {}
        for side in self.judgement.residuals.sides_of(self.intended):
            ours = self.intended.constants(self.satellite, side, self.mode)
            theirs = other.constants(satellite or self.satellite, side, self.mode)
            if not ours or not theirs:
                return None
            by_side[side] = budget.offset_db(self.mode, ours, mixed(ours, theirs))
        if len(values := set(by_side.values())) == 1:
            return values.pop()
        return np.where(self.records.side == 0, *(by_side[side] for side in SIDES))

    def match(self, shift_db: Shift) -> ShiftMatch:
        """Take a shift off the residuals. It fits if it mends most outliers, and leaves none but scattered ones."""
        size = self.judgement.residuals.misfit_db(self.residual_db - shift_db)
        left = size > self.tolerance_db
        n_left, n_tested, n_before = int(np.count_nonzero(left)), self.n_compared, self.n_outliers
        if isinstance(shift_db, np.ndarray):
            tested = np.isfinite(size)
            n_tested, n_before = int(np.count_nonzero(tested)), int(np.count_nonzero(self.is_outlier & tested))
        # The shift must be known for most of the outliers, or it explains nothing.
        covers_outliers = 2 * n_before > self.n_outliers
        return ShiftMatch(n_tested, n_left, covers_outliers and 2 * n_left < n_before and self.is_scattered(left))

    def is_scattered(self, records: NDArray[np.bool_]) -> bool:
        """Whether the records in this mask are few, and never enough in a row to make a segment."""
        count = int(np.count_nonzero(records))
        if not is_most(self.n_compared - count, self.n_compared):
            return False
        if count < MIN_SEGMENT_RECORDS:
            return True
        at = np.flatnonzero(records[self.compared])
        return not (
            at[MIN_SEGMENT_RECORDS - 1 :] - at[: count - MIN_SEGMENT_RECORDS + 1] == MIN_SEGMENT_RECORDS - 1
        ).any()


OtherModes = tuple[ModeEvidence, ...]


class Variant(NamedTuple):
    """One definite form of a hypothesis, such as a lag of two records, as tried on one mode."""

    match: ShiftMatch
    detail: str = ""
    slope: float | None = None
    rms_db: float = 0.0
    """The RMS residual about a fitted line. It ranks lines, none of which is more specific than another."""


class Hypothesis(NamedTuple):
    """A known kind of fault. Its name is the `cause` in the tables."""

    name: str
    meaning: str
    """The fault in words, to complete "consistent with ..."."""
    variants: Callable[[ModeEvidence, OtherModes], Iterable[Variant]]
    """The function that tries it, given one mode and the product's other modes."""
    is_bias: bool = False
    """Whether the fault has one size in every product, so that products of different sizes do not share it."""
    slope_unit: str = ""
    """The unit of the slope, for a fault that is a fitted line."""
    is_uneven: bool = False
    """Whether the fault spares some records, so that the median residual would make it look harmless."""


def in_every_mode(
    evidence: ModeEvidence,
    other_modes: Iterable[ModeEvidence],
    shift: Callable[[ModeEvidence], Shift | None],
    detail: str = "",
) -> Iterable[Variant]:
    """Try a fault in what the modes share, which fits only if its `shift` fits them all."""
    if (shift_db := shift(evidence)) is None or not np.any(shift_db):
        return []
    match = evidence.match(shift_db)
    return [
        Variant(
            match._replace(fits=match.fits and all(_is_compatible(each, shift(each)) for each in other_modes)), detail
        )
    ]


def in_this_mode_alone(
    evidence: ModeEvidence, other_modes: Iterable[ModeEvidence], shift_db: Shift, detail: str = ""
) -> Variant:
    """Try a fault of one mode. It does not fit if another mode is off by as much, which points to a shared fault."""
    match = evidence.match(shift_db)
    shared = match.fits and any(
        abs(each.median_db - evidence.median_db) <= 2 * evidence.tolerance_db for each in other_modes
    )
    return Variant(match._replace(fits=match.fits and not shared), detail)


def _is_compatible(evidence: ModeEvidence, shift_db: Shift | None) -> bool:
    """Whether a shift fits a mode or leaves it alone."""
    if shift_db is None or not np.any(shift_db):
        return shift_db is not None
    match = evidence.match(shift_db)
    return match.fits or not match.n_left


def other_calibration(evidence: ModeEvidence, other_modes: OtherModes) -> Iterator[Variant]:
    """Another known calibration was used. The judgement decides, having checked all modes and allowed for outliers."""
    judgement = evidence.judgement
    if judgement.verdict == Verdict.OTHER_CALIBRATION and judgement.fitted == evidence.intended.name:
        # What it declares has no constants for this satellite, so the residual is taken with what it fits.
        yield Variant(ShiftMatch(evidence.n_compared, evidence.n_outliers, True), evidence.intended.label)
    for other in evidence.other_calibrations:
        if (shift_db := evidence.shift_to(other)) is not None and np.any(shift_db):
            fits = other.name == judgement.fitted and not judgement.is_mixed
            yield Variant(evidence.match(shift_db)._replace(fits=fits), other.label)


def calibration_switch(evidence: ModeEvidence, other_modes: OtherModes) -> Iterator[Variant]:
    """The records are on several known calibrations, as the judgement's segmentation found."""
    if evidence.judgement.is_mixed and (segmentation := evidence.judgement.segmentation):
        n_tested = evidence.judgement.n_tested
        names = " and ".join(evidence.known.label(name) for name in segmentation.calibrations)
        yield Variant(ShiftMatch(n_tested, n_tested - sum(segmentation.n_matching), True), names)


def one_change_only(made: str, evidence: ModeEvidence, other_modes: OtherModes) -> Iterator[Variant]:
    """Of the two constants that change together, only `made` has the newer calibration's value."""
    (forgotten,) = set(CHANGED_TOGETHER) - {made}
    for other in evidence.other_calibrations:
        if _differ_in_both(evidence.intended, other, evidence.satellite):
            old, new = _oldest_first(evidence.intended, other, evidence.known)
            taken = partial(_with_theirs, made if other is new else forgotten)
            shift = partial(ModeEvidence.shift_with, other=other, mixed=taken)
            yield from in_every_mode(evidence, other_modes, shift, f"from {old.label} to {new.label}")


def other_satellite(evidence: ModeEvidence, other_modes: OtherModes) -> Iterator[Variant]:
    """Another satellite's constants were used."""
    for satellite in sorted(evidence.intended.satellites.keys() - {evidence.satellite}):
        shift = partial(ModeEvidence.shift_to, calibration=evidence.intended, satellite=satellite)
        yield from in_every_mode(evidence, other_modes, shift, satellite)


def other_mode(evidence: ModeEvidence, other_modes: OtherModes) -> Iterator[Variant]:
    """Another mode's reference power was used. Not tried on a learnt sum, which does not show that term."""

    own = channel_of(evidence.mode).reference_power

    def with_power(theirs: str, ours: Constants, _: Constants) -> Constants:
        return replace(ours, **{own or "": getattr(ours, theirs)})

    for channel in CHANNELS:
        if not own or channel.reference_power in (own, None) or evidence.intended.learnt:
            continue
        if (
            shift_db := evidence.shift_with(evidence.intended, partial(with_power, channel.reference_power or ""))
        ) is not None:
            yield in_this_mode_alone(evidence, other_modes, shift_db, f"that of {channel.mode.upper()}")


def azimuth_gain(evidence: ModeEvidence, other_modes: OtherModes) -> Iterator[Variant]:
    """The azimuth gain of another calibration was used, or the right one was taken off twice."""
    if not (constant := channel_of(evidence.mode).azimuth_gain):
        return
    # A learnt sum has no gain of its own, so every change between published gains is tried on it.
    published = [each for each in evidence.known.covering(evidence.satellite) if not each.learnt]
    known = _gains(
        constant, published or list(evidence.known.by_name.values()), evidence.satellite if published else None
    )
    for right in _gains(constant, [evidence.intended], evidence.satellite) or known:
        for used in sorted({*known, right**2} - {right}):
            yield in_this_mode_alone(
                evidence, other_modes, float(arrays.decibels(right / used)), f"{used:g} for {right:g}"
            )


def step_applied(times: int, evidence: ModeEvidence, other_modes: OtherModes) -> Iterator[Variant]:
    """The step from an older calibration to a newer one was applied `times` times, not once."""
    for other in evidence.other_calibrations:
        old, new = _oldest_first(evidence.intended, other, evidence.known)
        # Counted from the intended calibration, in steps towards the other.
        shift = partial(_steps_towards, other, times if other is new else 1 - times)
        yield from in_every_mode(evidence, other_modes, shift, f"from {old.label} to {new.label}")


def ground_speed(evidence: ModeEvidence, other_modes: OtherModes) -> Iterator[Variant]:
    """The ground speed was used. It is lower by Re / (Re + R), and the SAR cell of equation 12 grows by as much."""
    if channel_of(evidence.mode).needs_speed:
        with np.errstate(all="ignore"):
            shift_db = arrays.decibels(
                channels.EARTH_RADIUS_M / (channels.EARTH_RADIUS_M + evidence.records.altitude_m)
            )
        yield in_this_mode_alone(evidence, other_modes, shift_db)


def sig0_cal_taken(times: int, evidence: ModeEvidence, other_modes: OtherModes) -> Iterable[Variant]:
    """sig0_cal was added `times` times, where equation 10 adds it once."""
    return in_every_mode(evidence, other_modes, lambda each: (times - 1) * each.records.sig0_cal_db)


def agc_lag(evidence: ModeEvidence, other_modes: OtherModes) -> Iterator[Variant]:
    """A neighbouring record's AGC was used. One mode can lag alone, and the records at the ends cannot be tested."""
    agc_db = evidence.records.agc_db
    for lag in LAGS:
        if len(agc_db) > 2 * abs(lag):
            used_db = np.roll(agc_db, lag)
            used_db[slice(lag) if lag > 0 else slice(lag, None)] = np.nan
            detail = f"{abs(lag)} {'earlier' if lag > 0 else 'later'}"
            yield Variant(evidence.match(used_db - agc_db), detail)


def lossy_compression(evidence: ModeEvidence, other_modes: OtherModes) -> Iterator[Variant]:
    """The file states that its numbers were rounded, and the residuals lie about zero, as that would leave them."""
    if evidence.judgement.lossy:
        spread_db = float(np.ptp(evidence.residual_db[evidence.compared]))
        fits = evidence.n_outliers > 0 and abs(evidence.median_db) <= max(spread_db, LOSSY_BIAS_DB)
        yield Variant(ShiftMatch(evidence.n_compared, 0 if fits else evidence.n_outliers, fits))


def isolated_records(evidence: ModeEvidence, other_modes: OtherModes) -> Iterator[Variant]:
    """A few scattered records are wrong, and the rest are right."""
    fits = evidence.n_outliers > 0 and evidence.is_scattered(evidence.is_outlier)
    yield Variant(
        ShiftMatch(evidence.n_compared, evidence.n_outliers, fits), f"{evidence.n_outliers} of {evidence.n_compared}"
    )


def constant_bias(evidence: ModeEvidence, other_modes: OtherModes) -> Iterator[Variant]:
    """All records are off by one amount, which is fitted."""
    match, scattered = evidence.match(evidence.median_db), evidence.is_scattered(evidence.is_outlier)
    if match.n_left and not scattered:
        # Rounding can be lopsided, so that the bias which holds every record is not their median.
        centred = evidence.match(float(np.nanmin(evidence.residual_db) + np.nanmax(evidence.residual_db)) / 2)
        match = match if centred.n_left else centred
    # A median that one rounding could give is no bias, even if taking it off lets a slight outlier in.
    slight = abs(evidence.median_db) <= evidence.tolerance_db / ROUNDED_FIELDS and scattered
    yield Variant(match._replace(fits=match.fits and not slight), f"{evidence.median_db:+.3f} dB")


def follows(
    quantity: Callable[[Records], Floats], evidence: ModeEvidence, other_modes: OtherModes
) -> Iterator[Variant]:
    """The residual is linear in `quantity`. The line must rise by more than the tolerance, which rounding cannot do."""
    every = quantity(evidence.records)
    usable = evidence.compared & np.isfinite(every)
    x, y = (every, evidence.residual_db) if usable.all() else (every[usable], evidence.residual_db[usable])
    if len(x) < MIN_SEGMENT_RECORDS or not (x_range := float(np.ptp(x))):
        return
    origin = x[0]
    x, every = x - origin, every - origin
    slope, intercept = _fit_line(x, y)
    match = evidence.match(intercept + slope * every)
    if match.n_left and (kept := _without_outliers(x, y, evidence.tolerance_db)) is not None:
        line = _fit_line(x[kept], y[kept])
        if (again := evidence.match(line[1] + line[0] * every)).n_left < match.n_left:
            (slope, intercept), match = line, again
    fits = match.fits and abs(slope) * x_range > evidence.tolerance_db
    left = np.minimum(np.abs(y - intercept - slope * x), evidence.tolerance_db) if fits else np.zeros(1)
    detail = f"{slope * x_range:+.3f} dB over the product"
    yield Variant(match._replace(fits=fits), detail, slope, float(np.sqrt(np.mean(left**2))))


def _gains(constant: str, calibrations: list[Calibration], satellite: str | None) -> list[float]:
    """The distinct values of a gain in these calibrations, for one satellite or for all."""
    held = (sides for each in calibrations for name, sides in each.satellites.items() if satellite in (name, None))
    gains = {getattr(constants, constant) for sides in held for constants in sides.values()}
    return sorted(gain for gain in gains if np.isfinite(gain))


def _with_theirs(constant: str, ours: Constants, theirs: Constants) -> Constants:
    """`ours`, with one constant taken from `theirs`."""
    return replace(ours, **{constant: getattr(theirs, constant)})


def _steps_towards(other: Calibration, steps: int, evidence: ModeEvidence) -> Shift | None:
    """A multiple of the shift from the intended calibration to the other."""
    shift_db = evidence.shift_to(other)
    return None if shift_db is None else steps * shift_db


def _differ_in_both(one: Calibration, other: Calibration, satellite: str) -> bool:
    """Whether two published calibrations differ in both constants of CHANGED_TOGETHER."""
    if one.learnt or other.learnt:
        return False
    pairs = [(one.constants(satellite, side), other.constants(satellite, side)) for side in SIDES]
    return any(a and b and all(getattr(a, key) != getattr(b, key) for key in CHANGED_TOGETHER) for a, b in pairs)


def _oldest_first(one: Calibration, other: Calibration, known: Calibrations) -> list[Calibration]:
    """Two calibrations by age. One that is tied to no baseline comes after those that are, in the order of its file."""

    def age(each: Calibration) -> tuple[int, tuple[int, ...]]:
        if each.from_baseline:
            return 1, version(each.from_baseline)
        return (0, version(each.before_ipf)) if each.before_ipf else (2, (list(known.by_name).index(each.name),))

    return sorted((one, other), key=age)


def _fit_line(x: Floats, y: Floats) -> tuple[float, float]:
    """The slope and intercept of the least-squares line."""
    centre = x.mean()
    spread = x - centre
    squares = float(np.square(spread).sum())
    slope = float((spread * y).sum()) / squares if squares else 0.0
    return slope, float(y.mean() - slope * centre)


def _without_outliers(x: Floats, y: Floats, tolerance_db: float) -> NDArray[np.bool_] | None:
    """Mask of the records near the line that most of a sample follows. None if there is no such line."""
    step = max(1, len(x) // SAMPLE_SIZE)
    xs, ys = x[::step], y[::step]
    # A sample can hold more than its share of the outliers, so twice the share is trimmed.
    n_kept = len(xs) * (2 * FIT_PERCENT - 100) // 100
    miss = np.abs(ys - np.median(ys))
    for _ in range(TRIMMINGS):
        kept = np.argpartition(miss, n_kept)[:n_kept]
        slope, intercept = _fit_line(xs[kept], ys[kept])
        miss = np.abs(ys - intercept - slope * xs)
    if np.count_nonzero(miss <= 2 * tolerance_db) < n_kept:
        return None
    near: NDArray[np.bool_] = np.abs(y - intercept - slope * x) <= 2 * tolerance_db
    return near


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
    Hypothesis("lossy_compression", "the lossy compression that the file states", lossy_compression),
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


def describe_cause(cause: str, slope: str | None = None) -> str:
    """A cause in words, with its slope as text. A fit is no proof, so they never say more than "consistent with"."""
    if cause not in BY_NAME:
        return NOTHING_FITS
    hypothesis = BY_NAME[cause]
    rate = "" if slope is None else f", with a slope of {slope} {hypothesis.slope_unit}"
    return f"consistent with {hypothesis.meaning}{rate}"


def explain_cause(cause: str, other_causes: str, size: str | None = None, slope: str | None = None) -> str:
    """The cause of a group of products as a sentence. `size` and `slope` are texts, as `cause_figures` gives them."""
    known = cause in BY_NAME
    median = "" if size is None or (known and BY_NAME[cause].is_uneven) else f"; the median residual is {size} dB"
    if not known:
        return f"{describe_cause(cause).capitalize()}{median}."
    others = "".join(f", or with {BY_NAME[name].meaning}" for name in other_causes.split(",") if name in BY_NAME)
    return f"The records are {describe_cause(cause, slope)}{others}{median}."
