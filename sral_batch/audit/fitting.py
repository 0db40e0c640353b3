"""Which calibrations a product's records fit, mode by mode and over all modes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sral_batch.audit.comparison import Comparison, Fit
from sral_batch.audit.placement import Placement, distinct, is_most, place
from sral_batch.config.settings import AuditSettings
from sral_batch.physics.calibration import REFERENCE, Calibration


@dataclass(frozen=True)
class Trials:
    """One mode, held against every calibration that has constants for it."""

    comparison: Comparison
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


def try_calibrations(comparison: Comparison, declared: str | None, settings: AuditSettings) -> Trials:
    usable = [each for each in settings.calibrations.covering(comparison.satellite) if comparison.sides_of(each)]
    if not usable:
        return Trials(comparison)
    basis = next((each for each in usable if each.name == declared), usable[0])
    sides = comparison.sides_of(basis)
    fits = {each.name: comparison.fit(each, settings.tolerance_db, sides) for each in usable}
    return Trials(comparison, basis, fits, sum(comparison.n_by_side[side] for side in sides))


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
    calibrations = distinct(mode.comparison, matched, settings.tolerance_db)
    if len(calibrations) < 2:
        return None
    compared = np.isfinite(mode.comparison.constants_db(mode.basis))
    return place(mode.comparison, calibrations, compared, settings.tolerance_db)


def _held(mode: Trials, placement: Placement | None, settings: AuditSettings) -> set[str]:
    """What fits the whole mode; and of a mixed one, what fits its parts, under every name with those constants."""
    whole = {name for name in mode.fits if mode.is_fit_by(name)}
    if placement is None or (whole and not placement.stretches):
        return whole
    sums = {name: mode.comparison.sums_db(settings.calibrations.get(name)) for name in mode.fits}
    return whole | {name for name in sums if any(sums[name] == sums[part] for part in placement.held)}
