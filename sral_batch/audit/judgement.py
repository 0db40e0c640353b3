"""From a product's residuals to its fitted calibration, verdict and offsets."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sral_batch.audit import remarks
from sral_batch.audit.comparison import Comparison, Fit
from sral_batch.audit.declared import Declaration, declare, disagreement
from sral_batch.audit.fitting import Fitting, Trials, agree, try_calibrations
from sral_batch.audit.learnt import in_force, learnt_remarks
from sral_batch.audit.placement import Placement
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.extract import Extract
from sral_batch.physics.budget import Floats
from sral_batch.tables.verdicts import Verdict


class Segment(NamedTuple):
    first_record: int
    last_record: int
    calibration: str
    offset_db: float | None


@dataclass(frozen=True)
class Judgement:
    comparison: Comparison
    declaration: Declaration
    tolerance_db: float
    """The one that held for this product: a learnt calibration widens that of the settings."""
    fits: dict[str, Fit]
    n_tested: int
    """The records that the fits were tried on."""
    calibration: str | None
    """What the residual is taken with: the declared one, else the fitted, else the reference."""
    residual_db: Floats
    """For each record, under `calibration`. NaN where it is not compared."""
    verdict: Verdict
    fitted: str | None
    placement: Placement | None
    is_mixed: bool
    """More than stray records are on another calibration than the rest, so no one offset serves."""
    offsets_db: dict[str, float | None]
    """From each calibration that records are on."""
    is_learnt: bool
    """One of those, or `calibration`, or the target of an offset, was learnt."""
    remarks: tuple[str, ...]

    @property
    def message(self) -> str:
        return "; ".join(self.remarks)

    @property
    def has_offsets(self) -> bool:
        """Whether the records can be corrected, by one offset or by several."""
        return bool(self.offsets_db) and None not in self.offsets_db.values()

    @property
    def offset_db(self) -> float | None:
        """That of the whole mode. Stray records have their own."""
        return self.offsets_db[self.fitted] if self.fitted and not self.is_mixed else None

    @property
    def segments(self) -> list[Segment]:
        stretches = self.placement.stretches if self.placement else ()
        return [Segment(*stretch, self.offsets_db[stretch.calibration]) for stretch in stretches]

    def record_offsets_db(self, settings: AuditSettings) -> Floats:
        """What to add to each record. NaN where that would be a guess."""
        offsets = np.full(self.comparison.n_records, np.nan)
        for name, offset_db in self.offsets_db.items():
            if offset_db is not None:
                offsets[self.comparison.takes_offset(settings.calibrations.get(name)) & self._is_on(name)] = offset_db
        return offsets

    def record_constants_db(self, settings: AuditSettings) -> Floats:
        """The sum of the constants that each record is on, or those of the residual if nothing fits."""
        constants = np.full(self.comparison.n_records, np.nan)
        for name in self.offsets_db or filter(None, [self.calibration]):
            np.copyto(constants, self.comparison.constants_db(settings.calibrations.get(name)), where=self._is_on(name))
        return constants

    def _is_on(self, name: str) -> NDArray[np.bool_] | bool:
        if self.placement is None:
            return True
        return name in self.placement.calibrations and self.placement.on == self.placement.calibrations.index(name)


def judge(extract: Extract, settings: AuditSettings) -> list[Judgement]:
    """A judgement for each mode of the product's type."""
    declaration = declare(extract.name, extract.header, settings.calibrations)
    comparisons = [Comparison(mode, extract.satellite, records) for mode, records in extract.modes.items()]
    declaration, settings = in_force(extract, comparisons, declaration, settings)
    modes = [try_calibrations(comparison, declaration.calibration, settings) for comparison in comparisons]
    fittings = agree(modes, declaration.calibration, settings)
    of_header = disagreement(extract.name, extract.header)
    return [_judgement(*each, declaration, of_header, settings) for each in zip(modes, fittings, strict=True)]


def _judgement(
    trials: Trials, fitting: Fitting, declaration: Declaration, of_header: str | None, settings: AuditSettings
) -> Judgement:
    comparison, placement, known = trials.comparison, fitting.placement, settings.calibrations
    fitted = fitting.fits[0].calibration if fitting.fits else None
    calibration = known.get(fitted) if fitted and declaration.calibration not in trials.fits else trials.basis
    residual_db = comparison.residual_db(calibration) if calibration else np.full(comparison.n_records, np.nan)
    name = calibration.name if calibration else None
    verdict = _verdict(trials, fitted, declaration.calibration, residual_db, settings.tolerance_db)
    is_mixed = placement is not None and (bool(placement.stretches) or fitted is None)

    sources = dict.fromkeys([*filter(None, [fitted]), *(placement.calibrations if placement else ())])
    target = known.get(settings.target_calibration)
    offsets_db = {source: comparison.offset_db(known.get(source), target) for source in sources}
    has_any = any(offset is not None for offset in offsets_db.values())
    learnt = learnt_remarks([name, *sources, target.name if has_any else None], settings)
    said = [
        *remarks.of_verdict(verdict, trials, fitting, declaration, residual_db, settings),
        *remarks.of_placement(placement, is_mixed, known),
        *remarks.of_offsets(comparison, list(sources), fitting, settings),
        *remarks.left_out(trials, residual_db),
        *remarks.unplaced(comparison.records),
        *filter(None, [of_header]),
        *learnt,
    ]
    return Judgement(
        comparison, declaration, settings.tolerance_db, trials.fits, trials.n_tested, name, residual_db, verdict,
        fitted, placement, is_mixed, offsets_db, bool(learnt), tuple(said),
    )  # fmt: skip


def _verdict(
    trials: Trials, fitted: str | None, declared: str | None, residual_db: Floats, tolerance_db: float
) -> Verdict:
    if not trials.fits:
        return Verdict.NOT_AUDITABLE
    if fitted is None:
        return Verdict.UNEXPLAINED
    if declared not in (None, fitted):
        return Verdict.OTHER_CALIBRATION
    return Verdict.OUTLIERS if (np.abs(residual_db) > tolerance_db).any() else Verdict.CONSISTENT
