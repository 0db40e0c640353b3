"""Which calibrations a product's records fit, mode by mode and over all modes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sral_batch.audit.declared import Declaration
from sral_batch.audit.residuals import Fit, ModeResiduals
from sral_batch.audit.segments import Placement, distinct, is_most, place
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.model import Extract
from sral_batch.physics.calibration import REFERENCE, Calibration, Calibrations, Learnt


@dataclass(frozen=True)
class Trials:
    """One mode, held against every calibration that has constants for it."""

    residuals: ModeResiduals
    basis: Calibration | None = None
    """The declared calibration, else the reference. Its sides are those that are tested."""
    fits: dict[str, Fit] = field(default_factory=dict)
    n_tested: int = 0

    def is_fit_by(self, calibration: str) -> bool:
        return calibration in self.fits and is_most(self.fits[calibration].n_matching, self.n_tested)


@dataclass(frozen=True)
class Fitting:
    """What one mode is taken to be on, once the other has had its say."""

    fits: tuple[Fit, ...]
    """The calibrations that fit the mode as a whole, the best first."""
    placement: Placement | None
    """Where some of its records are on another calibration than others."""


def try_calibrations(residuals: ModeResiduals, declared: str | None, settings: AuditSettings) -> Trials:
    usable = [each for each in settings.calibrations.covering(residuals.satellite) if residuals.sides_of(each)]
    if not usable:
        return Trials(residuals)
    basis = next((each for each in usable if each.name == declared), usable[0])
    sides = residuals.sides_of(basis)
    fits = {each.name: residuals.fit(each, settings.tolerance_db, sides) for each in usable}
    return Trials(residuals, basis, fits, sum(residuals.n_by_side[side] for side in sides))


def agree(modes: Sequence[Trials], declared: str | None, settings: AuditSettings) -> list[Fitting]:
    """Any but the declared calibration must be held by every mode, so that a chance bias in one is not taken for it."""
    tested = [mode for mode in modes if mode.fits]
    seen = {name for mode in tested for name in mode.fits if all(_matches(each, name) for each in tested)}
    placements = [_place(mode, declared, seen, settings) for mode in modes]
    held = [_held(mode, placement, settings) for mode, placement in zip(modes, placements, strict=True) if mode.fits]
    believed = {declared, *(set.intersection(*held) if held else ())}
    fittings = []
    for mode, placement in zip(modes, placements, strict=True):
        fits = [fit for fit in _ranked(mode, declared, seen) if fit.calibration in believed]
        fits = [fit for fit in fits if mode.is_fit_by(fit.calibration)]
        stands = believed & _held(mode, placement, settings)
        fittings.append(Fitting(tuple(fits), placement if stands else None))
    return fittings


def _matches(mode: Trials, calibration: str) -> bool:
    return calibration in mode.fits and mode.fits[calibration].n_matching > 0


def _ranked(mode: Trials, declared: str | None, seen: set[str]) -> list[Fit]:
    """`seen` are the calibrations that some record of every mode matches."""

    def rank(fit: Fit) -> tuple[int, bool, bool, float, bool]:
        name = fit.calibration
        return -fit.n_matching, name != declared, name not in seen, abs(fit.mean_db), name != REFERENCE

    return sorted((fit for fit in mode.fits.values() if fit.n_matching), key=rank)


def _place(mode: Trials, declared: str | None, seen: set[str], settings: AuditSettings) -> Placement | None:
    ranked = _ranked(mode, declared, seen)
    if mode.basis is None or len(ranked) < 2 or ranked[0].n_matching == mode.n_tested:
        return None
    matched = [settings.calibrations.get(fit.calibration) for fit in ranked]
    calibrations = distinct(mode.residuals, matched, settings.tolerance_db)
    if len(calibrations) < 2:
        return None
    compared = np.isfinite(mode.residuals.constants_db(mode.basis))
    return place(mode.residuals, calibrations, compared, settings.tolerance_db)


def _held(mode: Trials, placement: Placement | None, settings: AuditSettings) -> set[str]:
    """What fits the whole mode; and of a mixed one, what fits its parts, under every name with those constants."""
    whole = {name for name in mode.fits if mode.is_fit_by(name)}
    if placement is None or (whole and not placement.stretches):
        return whole
    sums = {name: mode.residuals.sums_db(settings.calibrations.get(name)) for name in mode.fits}
    return whole | {name for name in sums if any(sums[name] == sums[part] for part in placement.held)}


COVERAGE_FACTOR = 2
WIDEST_ALLOWANCE_DB = 0.01
"""What the rounding of AGC and sig0_cal can put into a learnt sum at most."""


class InForce(NamedTuple):
    declaration: Declaration
    settings: AuditSettings
    """For this product. The tolerance is a bound on rounding, so it widens by that of a learnt sum."""


def in_force(
    extract: Extract, comparisons: Sequence[ModeResiduals], declaration: Declaration, settings: AuditSettings
) -> InForce:
    """A learnt calibration applies to products of its satellite and side that declare what its own products did.

    Among those, a product that fits the published constants as well keeps them. One that fits nothing is held
    against the latest calibration that was learnt from products no later than itself.
    """
    covering = settings.calibrations.covering(extract.satellite)
    if not any(each.learnt for each in covering):
        return InForce(declaration, settings)
    matching = {each.name: _n_matching(each, comparisons, settings.tolerance_db) for each in covering}
    published = [each for each in covering if not each.learnt and any(mode.sides_of(each) for mode in comparisons)]
    declared = [each for each in published if declaration.calibration in (each.name, None)]
    like = {each.name: found for each in covering if (found := _like(each, extract, comparisons, declaration))}

    def claim(name: str) -> tuple[int, bool, float]:
        lead_s = (extract.name.start - min(each.start for each in like[name])).total_seconds()
        return matching[name], lead_s >= 0, -abs(lead_s)

    chosen = max(like, key=claim, default=None)
    if chosen and declared:
        n_learnt, begun, _ = claim(chosen)
        n_declared = max(matching[each.name] for each in declared)
        if n_learnt <= n_declared and (n_declared or not begun):
            chosen = None
    # One that only repeats what a published calibration explains would be a needless rival.
    explained = max((matching[each.name] for each in published), default=0)
    repeats = {each.name for each in covering if each.learnt and 0 < matching[each.name] == explained}
    repeats -= {chosen, declaration.calibration, settings.target_calibration}
    kept = Calibrations({name: each for name, each in settings.calibrations.by_name.items() if name not in repeats})
    if chosen is None:
        return InForce(declaration, replace(settings, calibrations=kept))
    uncertainty_db = max(each.uncertainty_db for learnt in like[chosen] for each in learnt.sums.values())
    tolerance_db = round(settings.tolerance_db + min(COVERAGE_FACTOR * uncertainty_db, WIDEST_ALLOWANCE_DB), 4)
    evidence = f"learnt from products like it; {declaration.evidence}"
    return InForce(Declaration(chosen, evidence), replace(settings, calibrations=kept, tolerance_db=tolerance_db))


def learnt_remarks(names: Sequence[str | None], settings: AuditSettings) -> list[str]:
    """The mark on a row that names any of these calibrations."""
    known = settings.calibrations.by_name
    learnt = [name for name in dict.fromkeys(names) if name in known and known[name or ""].learnt]
    return [f"{name} is a learnt calibration, not a published one" for name in learnt]


def _like(
    calibration: Calibration, extract: Extract, comparisons: Sequence[ModeResiduals], declaration: Declaration
) -> list[Learnt]:
    if extract.header.mark:  # A corrected copy says exactly what it carries.
        return []
    sides = {side for residuals in comparisons for side in residuals.sides_of(calibration)}
    learnt = calibration.learnt.get(extract.satellite, {})
    return [each for side, each in learnt.items() if side in sides and declaration.calibration in each.declared]


def _n_matching(calibration: Calibration, comparisons: Sequence[ModeResiduals], tolerance_db: float) -> int:
    return sum(each.fit(calibration, tolerance_db, each.sides_of(calibration)).n_matching for each in comparisons)
