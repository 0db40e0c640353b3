"""From a product's residuals to its fitted calibration, verdict and offsets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sral_batch.audit.declared import Declaration, declare, disagreement
from sral_batch.audit.identify import Fitting, Trials, agree, in_force, learnt_remarks, try_calibrations
from sral_batch.audit.residuals import Fit, ModeResiduals
from sral_batch.audit.segments import Placement
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import Reason
from sral_batch.extracts.model import Extract, Records
from sral_batch.physics.arrays import Floats
from sral_batch.physics.calibration import Calibrations
from sral_batch.tables.codes import Verdict


class SegmentOffset(NamedTuple):
    first_record: int
    last_record: int
    calibration: str
    offset_db: float | None


@dataclass(frozen=True)
class Judgement:
    residuals: ModeResiduals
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
    def reason(self) -> Reason | None:
        """Why no record of the mode could be compared with the budget. None if some were."""
        if self.fits:
            return None
        if self.residuals.records.why_not_in_file:
            return Reason.NO_ENHANCED_FILE
        if self.residuals.n_valid:
            return Reason.NO_CONSTANTS
        omissions = self.residuals.omissions
        return omissions[-1].reason if omissions else Reason.NO_VALID_RECORD

    @property
    def has_offsets(self) -> bool:
        """Whether the records can be corrected, by one offset or by several."""
        return bool(self.offsets_db) and None not in self.offsets_db.values()

    @property
    def offset_db(self) -> float | None:
        """That of the whole mode. Stray records have their own."""
        return self.offsets_db[self.fitted] if self.fitted and not self.is_mixed else None

    @property
    def segments(self) -> list[SegmentOffset]:
        stretches = self.placement.stretches if self.placement else ()
        return [SegmentOffset(*stretch, self.offsets_db[stretch.calibration]) for stretch in stretches]

    def record_offsets_db(self, settings: AuditSettings) -> Floats:
        """What to add to each record. NaN where that would be a guess."""
        offsets = np.full(self.residuals.n_records, np.nan)
        for name, offset_db in self.offsets_db.items():
            if offset_db is not None:
                offsets[self.residuals.takes_offset(settings.calibrations.get(name)) & self._is_on(name)] = offset_db
        return offsets

    def record_constants_db(self, settings: AuditSettings) -> Floats:
        """The sum of the constants that each record is on, or those of the residual if nothing fits."""
        constants = np.full(self.residuals.n_records, np.nan)
        for name in self.offsets_db or filter(None, [self.calibration]):
            np.copyto(constants, self.residuals.constants_db(settings.calibrations.get(name)), where=self._is_on(name))
        return constants

    def _is_on(self, name: str) -> NDArray[np.bool_] | bool:
        if self.placement is None:
            return True
        return name in self.placement.calibrations and self.placement.on == self.placement.calibrations.index(name)


def judge(extract: Extract, settings: AuditSettings) -> list[Judgement]:
    """A judgement for each mode of the product's type."""
    declaration = declare(extract.name, extract.header, settings.calibrations)
    comparisons = [ModeResiduals(mode, extract.satellite, records) for mode, records in extract.modes.items()]
    declaration, settings = in_force(extract, comparisons, declaration, settings)
    modes = [try_calibrations(residuals, declaration.calibration, settings) for residuals in comparisons]
    fittings = agree(modes, declaration.calibration, settings)
    of_header = disagreement(extract.name, extract.header)
    return [_judgement(*each, declaration, of_header, settings) for each in zip(modes, fittings, strict=True)]


def _judgement(
    trials: Trials, fitting: Fitting, declaration: Declaration, of_header: str | None, settings: AuditSettings
) -> Judgement:
    residuals, placement, known = trials.residuals, fitting.placement, settings.calibrations
    fitted = fitting.fits[0].calibration if fitting.fits else None
    calibration = known.get(fitted) if fitted and declaration.calibration not in trials.fits else trials.basis
    residual_db = residuals.residual_db(calibration) if calibration else np.full(residuals.n_records, np.nan)
    name = calibration.name if calibration else None
    verdict = _verdict(trials, fitted, declaration.calibration, residual_db, settings.tolerance_db)
    is_mixed = placement is not None and (bool(placement.stretches) or fitted is None)

    sources = dict.fromkeys([*filter(None, [fitted]), *(placement.calibrations if placement else ())])
    target = known.get(settings.target_calibration)
    offsets_db = {source: residuals.offset_db(known.get(source), target) for source in sources}
    has_any = any(offset is not None for offset in offsets_db.values())
    learnt = learnt_remarks([name, *sources, target.name if has_any else None], settings)
    said = [
        *_verdict_remarks(verdict, trials, fitting, declaration, residual_db, settings),
        *_placement_remarks(placement, is_mixed, known),
        *_offset_remarks(residuals, list(sources), fitting, settings),
        *_left_out_remarks(trials, residual_db),
        *_position_remarks(residuals.records),
        *filter(None, [of_header]),
        *learnt,
    ]
    return Judgement(
        residuals, declaration, settings.tolerance_db, trials.fits, trials.n_tested, name, residual_db, verdict,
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


STRETCHES_TOLD = 4


def _n_records(count: int) -> str:
    return f"{count} record{'s' if count != 1 else ''}"


def _verdict_remarks(
    verdict: Verdict,
    trials: Trials,
    fitting: Fitting,
    declaration: Declaration,
    residual_db: Floats,
    settings: AuditSettings,
) -> Iterator[str]:
    label = settings.calibrations.label
    if verdict == Verdict.UNEXPLAINED and fitting.placement:
        yield "no one calibration fits"
    elif verdict == Verdict.UNEXPLAINED:
        yield from _misfit(trials, residual_db, settings)
    elif verdict == Verdict.OTHER_CALIBRATION:
        declared, best = label(declaration.calibration or ""), fitting.fits[0]
        yield f"it declares {declared} ({declaration.evidence}), but its records fit {label(best.calibration)}"
        if rest := trials.n_tested - best.n_matching:
            yield f"{_n_records(rest)} past the tolerance under that too"
    elif verdict == Verdict.OUTLIERS:
        size = np.abs(residual_db)
        past, worst = int(np.count_nonzero(size > settings.tolerance_db)), residual_db[np.nanargmax(size)]
        yield f"{_n_records(past)} of {trials.n_tested} past the tolerance, by up to {worst:+.3f} dB"


def _misfit(trials: Trials, residual_db: Floats, settings: AuditSettings) -> Iterator[str]:
    assert trials.basis
    residual = residual_db[np.isfinite(residual_db)]
    median = float(np.median(residual))
    against = f"no calibration fits: against {trials.basis.label} the residual"
    # Constant: some bias would bring nine records in ten within the tolerance.
    low, high = np.quantile(residual, [0.05, 0.95], method="nearest")
    if high - low <= 2 * settings.tolerance_db:
        yield f"{against} is a constant bias of {median:+.3f} dB"
    else:
        yield f"{against} varies from {residual.min():+.3f} to {residual.max():+.3f} dB (median {median:+.3f})"
    if alone := [name for name in trials.fits if trials.is_fit_by(name)]:
        yield f"{settings.calibrations.label(alone[0])} would fit this mode, but not the other"


def _placement_remarks(placement: Placement | None, is_mixed: bool, calibrations: Calibrations) -> Iterator[str]:
    if placement is None:
        return
    label = calibrations.label
    shares = [
        f"{_n_records(count)} on {label(name)}"
        for name, count in zip(placement.calibrations, placement.n_matching, strict=True)
    ]
    if placement.stretches:
        told = placement.stretches[:STRETCHES_TOLD]
        parts = [f"{label(name)} in records {first} to {last}" for first, last, name in told]
        more = f", and {len(placement.stretches) - len(told)} more" if len(placement.stretches) > len(told) else ""
        yield f"it switches calibration, so each segment has its own offset: {', '.join(parts)}{more}"
        if placement.n_strays:
            strays = _n_records(placement.n_strays)
            yield f"{strays} on another calibration than the segment's, each with its own offset"
    elif is_mixed:
        yield f"it mixes calibrations, so each record has its own offset: {', '.join(shares)}"
    else:
        yield f"{', '.join(shares[1:])}, each with its own offset in the records table and in a corrected copy"


def _offset_remarks(
    residuals: ModeResiduals, sources: Sequence[str], fitting: Fitting, settings: AuditSettings
) -> Iterator[str]:
    known = settings.calibrations
    target = known.get(settings.target_calibration)
    offsets = [residuals.offsets_db(known.get(name), target) for name in sources]
    if any(None in each for each in offsets):
        yield f"no offset: {target.label} has no constants for this satellite or side"
    elif any(len(each) > 1 for each in offsets):
        yield "no offset: its two instrument sides need different ones"
    rivals = [known.get(fit.calibration) for fit in fitting.fits[1:]]
    if others := [rival.label for rival in rivals if residuals.offsets_db(rival, target) != offsets[0]]:
        yield f"{' and '.join(others)} would fit too: the tolerance cannot tell them apart"


def _left_out_remarks(trials: Trials, residual_db: Floats) -> Iterator[str]:
    residuals = trials.residuals
    if not residuals.records.in_file:
        absent = f"no valid record: the file has no {residuals.mode.upper()} variables"
        yield residuals.records.why_not_in_file or absent
        return
    if residuals.n_valid and not trials.fits:
        yield f"no constants for {residuals.satellite}, side {' or '.join(residuals.n_by_side)}"
        return
    if not residuals.n_valid and not residuals.n_omitted:
        cause = f"all {residuals.n_records} have a fill value" if residuals.n_records else "the mode is empty"
        yield f"no valid record: {cause}"
        return
    if not residuals.n_valid:
        yield "no valid record"
    if residuals.n_fill:
        yield f"{_n_records(residuals.n_fill)} with a fill value left out"
    for omission in residuals.omissions:
        if count := int(np.count_nonzero(omission.records)):
            yield f"{_n_records(count)} left out: {omission.message}"
    if foreign := residuals.n_valid - int(np.count_nonzero(np.isfinite(residual_db))):
        side = "B" if np.isnan(residual_db[residuals.records.side == 1]).all() else "A"
        yield f"{_n_records(foreign)} left out: no constants for side {side}"


def _position_remarks(track: Records) -> Iterator[str]:
    """Such records are audited all the same. A file that was cut down to the equation is not remarked on."""
    if track.time_problem:
        yield f"its times are lost, so it cannot be paired: {track.time_problem}"
    elif "time" not in track.absent and (count := track.n_no_time):
        yield f"{_n_records(count)} with no time"
    if not {"lat", "lon"} & set(track.absent) and (count := track.n_no_position):
        yield f"{_n_records(count)} with no position"
