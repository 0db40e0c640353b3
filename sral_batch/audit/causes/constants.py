"""Faults in the constants. Every size comes from the calibrations."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from sral_batch.audit.causes.evidence import Evidence, Match, Proposal, Shift, in_every_mode, in_this_mode_alone
from sral_batch.physics import budget
from sral_batch.physics.budget import MODES, Constants
from sral_batch.physics.calibration import SIDES, Calibration, Calibrations, version
from sral_batch.tables.verdicts import Verdict

Rest = tuple[Evidence, ...]
CHANGED_TOGETHER = ("l_ext_db", "antenna_gain_db")


def other_calibration(own: Evidence, rest: Rest) -> Iterator[Proposal]:
    """The judgement has held both modes to it already, and allows it outliers."""
    judgement = own.judgement
    if judgement.verdict == Verdict.OTHER_CALIBRATION and judgement.fitted == own.intended.name:
        # What it declares has no constants for this satellite, so the residual is taken with what it fits.
        yield Proposal(Match(own.n_compared, own.n_past, True), own.intended.label)
    for other in own.others:
        if (shift_db := own.shift_to(other)) is not None and np.any(shift_db):
            fits = other.name == judgement.fitted and not judgement.is_mixed
            yield Proposal(own.match(shift_db)._replace(fits=fits), other.label)


def calibration_switch(own: Evidence, rest: Rest) -> Iterator[Proposal]:
    if own.judgement.is_mixed and (placement := own.judgement.placement):
        n_tested = own.judgement.n_tested
        names = " and ".join(own.known.label(name) for name in placement.calibrations)
        yield Proposal(Match(n_tested, n_tested - sum(placement.n_matching), True), names)


def one_change_only(made: str, own: Evidence, rest: Rest) -> Iterator[Proposal]:
    """The newer calibration's value of one constant, with the older one's of the other."""
    (forgotten,) = set(CHANGED_TOGETHER) - {made}
    for other in own.others:
        if _differ_in_both(own.intended, other, own.satellite):
            old, new = _in_order(own.intended, other, own.known)
            taken = partial(_with_theirs, made if other is new else forgotten)
            shift = partial(Evidence.shift_with, other=other, mixed=taken)
            yield from in_every_mode(own, rest, shift, f"from {old.label} to {new.label}")


def step_applied(times: int, own: Evidence, rest: Rest) -> Iterator[Proposal]:
    """The older of two calibrations, plus so many times the step to the newer."""
    for other in own.others:
        old, new = _in_order(own.intended, other, own.known)
        # Counted from the intended calibration, in steps towards the other.
        shift = partial(_steps_towards, other, times if other is new else 1 - times)
        yield from in_every_mode(own, rest, shift, f"from {old.label} to {new.label}")


def other_satellite(own: Evidence, rest: Rest) -> Iterator[Proposal]:
    for satellite in sorted(own.intended.satellites.keys() - {own.satellite}):
        shift = partial(Evidence.shift_to, calibration=own.intended, satellite=satellite)
        yield from in_every_mode(own, rest, shift, satellite)


def other_mode(own: Evidence, rest: Rest) -> Iterator[Proposal]:
    """A learnt sum does not show how much of it is reference power."""

    def swapped(ours: Constants, _: Constants) -> Constants:
        return replace(ours, ptr_ref_sar_db=ours.ptr_ref_plrm_db, ptr_ref_plrm_db=ours.ptr_ref_sar_db)

    if not own.intended.learnt and (shift_db := own.shift_with(own.intended, swapped)) is not None:
        (lender,) = set(MODES) - {own.mode}
        yield in_this_mode_alone(own, rest, shift_db, f"that of {lender.upper()}")


def azimuth_gain(own: Evidence, rest: Rest) -> Iterator[Proposal]:
    """The gain of another calibration, or the right one taken off twice."""
    if own.mode != "sar":
        return
    # A learnt sum has no gain of its own, so every change between published gains is tried on it.
    published = [each for each in own.known.covering(own.satellite) if not each.learnt]
    known = _gains(published or list(own.known.by_name.values()), own.satellite if published else None)
    for right in _gains([own.intended], own.satellite) or known:
        for used in sorted({*known, right**2} - {right}):
            yield in_this_mode_alone(own, rest, float(budget.decibels(right / used)), f"{used:g} for {right:g}")


def _gains(calibrations: list[Calibration], satellite: str | None) -> list[float]:
    held = (sides for each in calibrations for name, sides in each.satellites.items() if satellite in (name, None))
    gains = {constants.sar_azimuth_gain for sides in held for constants in sides.values()}
    return sorted(gain for gain in gains if np.isfinite(gain))


def _with_theirs(constant: str, ours: Constants, theirs: Constants) -> Constants:
    return replace(ours, **{constant: getattr(theirs, constant)})


def _steps_towards(other: Calibration, steps: int, evidence: Evidence) -> Shift | None:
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
