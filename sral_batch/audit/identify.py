"""The fitted calibration: which calibrations a product's records match, mode by mode and then over all modes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sral_batch.audit.residuals import CalibrationFit, ModeResiduals
from sral_batch.audit.segments import Segmentation, distinguishable, is_most, segment_records
from sral_batch.config.settings import AuditSettings
from sral_batch.physics.calibration import REFERENCE, Calibration


@dataclass(frozen=True)
class ModeFits:
    """One mode's fit to every calibration that has constants for it."""

    residuals: ModeResiduals
    basis: Calibration | None = None
    """The declared calibration, else the reference. Only the sides that it has constants for are tested."""
    fits: dict[str, CalibrationFit] = field(default_factory=dict)
    """By calibration, the reference first. Empty if no record can be compared."""
    n_tested: int = 0

    def is_fit_by(self, calibration: str) -> bool:
        """Whether most tested records match this calibration."""
        return calibration in self.fits and is_most(self.fits[calibration].n_matching, self.n_tested)


@dataclass(frozen=True)
class Identification:
    """The calibrations that one mode is found to be on, after the check against the other modes."""

    fits: tuple[CalibrationFit, ...]
    """The calibrations that fit the mode as a whole, the best first."""
    segmentation: Segmentation | None
    """None unless its records are on more than one calibration."""


def fit_calibrations(residuals: ModeResiduals, declared: str | None, settings: AuditSettings) -> ModeFits:
    """Compare one mode with every calibration that has constants for its satellite and sides."""
    usable = [each for each in settings.calibrations.covering(residuals.satellite) if residuals.sides_of(each)]
    # A band's fitted constants hold for their own baselines alone. Another's would show as a fault, and be none.
    if not usable or not (residuals.channel.is_published or any(each.name == declared for each in usable)):
        return ModeFits(residuals)
    basis = next((each for each in usable if each.name == declared), usable[0])
    sides = residuals.sides_of(basis)
    fits = {each.name: residuals.fit(each, settings.tolerance_db, sides) for each in usable}
    return ModeFits(residuals, basis, fits, sum(residuals.n_by_side[side] for side in sides))


def identify_calibrations(
    modes: Sequence[ModeFits], declared: str | None, settings: AuditSettings
) -> list[Identification]:
    """Decide which calibrations each mode is on, in the order of `modes`.

    A calibration other than the declared one must fit every mode, so that a chance bias in one is not taken for it.
    """
    tested = [mode for mode in modes if mode.fits]
    in_all_modes = {name for mode in tested for name in mode.fits if all(_matches_any(each, name) for each in tested)}
    segmentations = [_segmentation(mode, declared, in_all_modes, settings) for mode in modes]
    supported = [_supported(mode, segmented, settings) for mode, segmented in zip(modes, segmentations, strict=True)]
    by_tested = [names for mode, names in zip(modes, supported, strict=True) if mode.fits]
    accepted = {declared, *(set.intersection(*by_tested) if by_tested else ())}
    return [
        Identification(
            _accepted_fits(mode, accepted, declared, in_all_modes), segmentation if accepted & names else None
        )
        for mode, segmentation, names in zip(modes, segmentations, supported, strict=True)
    ]


def _accepted_fits(
    mode: ModeFits, accepted: set[str | None], declared: str | None, in_all_modes: set[str]
) -> tuple[CalibrationFit, ...]:
    """The fits of those `accepted` calibrations that most of a mode's records match, the best first."""
    ranked = _ranked(mode, declared, in_all_modes)
    return tuple(fit for fit in ranked if fit.calibration in accepted and mode.is_fit_by(fit.calibration))


def learnt_remarks(names: Sequence[str | None], settings: AuditSettings) -> list[str]:
    """A remark for each of these calibrations that is learnt. A row that names one must carry it."""
    known = settings.calibrations.by_name
    learnt = [name for name in dict.fromkeys(names) if name in known and known[name or ""].learnt]
    return [f"{name} is a learnt calibration, not a published one" for name in learnt]


def _matches_any(mode: ModeFits, calibration: str) -> bool:
    return calibration in mode.fits and mode.fits[calibration].n_matching > 0


def _ranked(mode: ModeFits, declared: str | None, in_all_modes: set[str]) -> list[CalibrationFit]:
    """The fits that match any record, the best first. `in_all_modes` match some record of every mode."""

    def rank(fit: CalibrationFit) -> tuple[int, bool, bool, float, bool]:
        name = fit.calibration
        return -fit.n_matching, name != declared, name not in in_all_modes, abs(fit.mean_db), name != REFERENCE

    return sorted((fit for fit in mode.fits.values() if fit.n_matching), key=rank)


def _segmentation(
    mode: ModeFits, declared: str | None, in_all_modes: set[str], settings: AuditSettings
) -> Segmentation | None:
    """Segment a mode whose records match more than one calibration. None for any other."""
    ranked = _ranked(mode, declared, in_all_modes)
    if mode.basis is None or len(ranked) < 2 or ranked[0].n_matching == mode.n_tested:
        return None
    matched = [settings.calibrations.get(fit.calibration) for fit in ranked]
    calibrations = distinguishable(mode.residuals, matched, settings.tolerance_db)
    if len(calibrations) < 2:
        return None
    compared = np.isfinite(mode.residuals.constants_db(mode.basis))
    return segment_records(mode.residuals, calibrations, compared, settings.tolerance_db)


def _supported(mode: ModeFits, segmentation: Segmentation | None, settings: AuditSettings) -> set[str]:
    """The calibrations that fit the whole mode or one of its segments, under every name that has their constants."""
    whole = {name for name in mode.fits if mode.is_fit_by(name)}
    if segmentation is None or (whole and not segmentation.segments):
        return whole
    sums = {name: mode.residuals.sums_db(settings.calibrations.get(name)) for name in mode.fits}
    return whole | {
        name for name in sums if any(sums[name] == sums[part] for part in segmentation.segment_calibrations)
    }
