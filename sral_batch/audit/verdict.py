"""The verdict on each mode of a product, with its fitted calibration, offsets and message."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sral_batch.audit.declared import (
    Declaration,
    allowing_for,
    apply_learnt,
    declare,
    disagreement,
    other_constants_remark,
)
from sral_batch.audit.identify import Identification, ModeFits, fit_calibrations, identify_calibrations, learnt_remarks
from sral_batch.audit.residuals import CalibrationFit, ModeResiduals
from sral_batch.audit.segments import Segment, Segmentation
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import Failure, Reason
from sral_batch.extracts.model import Extract, Records
from sral_batch.physics.arrays import Floats
from sral_batch.physics.calibration import Calibrations
from sral_batch.physics.channels import Mode, channel_of, other_band_modes
from sral_batch.physics.orbit import NOMINAL_SPEED_ERROR_DB, NOMINAL_SPEED_M_S
from sral_batch.tables.codes import Verdict

MOST_SEGMENTS_NAMED = 4
OLD_EXTRACT = Failure(Reason.OLD_EXTRACT, "its extract is too old to hold this band: run with --upgrade-extracts")
NO_BAND = Failure(Reason.NO_BAND, "the file has no variables for this band")


@dataclass(frozen=True)
class Judgement:
    """The outcome of auditing one mode of one product: the verdict, and all that it rests on."""

    residuals: ModeResiduals
    declaration: Declaration
    tolerance_db: float
    """The tolerance for this product: a learnt calibration widens that of the settings."""
    fits: dict[str, CalibrationFit]
    """By calibration, the reference first. Empty if no record could be compared."""
    n_tested: int
    """The number of records that the fits were tried on."""
    calibration: str | None
    """The calibration that the residual is taken with: the declared one, else the fitted, else the reference."""
    residual_db: Floats
    """For each record, under `calibration`. NaN where it is not compared."""
    verdict: Verdict
    fitted: str | None
    """The calibration that fits the mode as a whole, if any does."""
    segmentation: Segmentation | None
    """None unless the records are on more than one calibration."""
    is_mixed: bool
    """Whether more than isolated records are on another calibration than the rest, so that no one offset serves."""
    offsets_db: dict[str, float | None]
    """The offset to the target, from each calibration that records are on."""
    is_learnt: bool
    """Whether any calibration behind the residual or an offset is a learnt one."""
    message: str
    only_lrm: bool = False
    """As in `Extract`."""
    lossy: str | None = None
    """As in `Extract`."""
    absence: Failure | None = None
    """Why a band other than Ku is not in the extract."""

    @property
    def reason(self) -> Reason | None:
        """Why no record of the mode could be compared with the budget. None if some were."""
        if self.fits:
            return None
        if self.absence:
            return self.absence.reason
        if self.residuals.records.why_not_in_file:
            return Reason.NO_ENHANCED_FILE
        if self.residuals.n_valid:
            return Reason.NO_CONSTANTS
        return Reason.LRM if self.residuals.n_lrm or self.only_lrm else Reason.NO_VALID_RECORD

    @property
    def has_offsets(self) -> bool:
        """Whether the records can be corrected, by one offset or by several."""
        return bool(self.offsets_db) and None not in self.offsets_db.values()

    @property
    def offset_db(self) -> float | None:
        """The offset of the whole mode, or None. Isolated records on another calibration have their own."""
        return self.offsets_db[self.fitted] if self.fitted and not self.is_mixed else None

    @property
    def segments(self) -> tuple[Segment, ...]:
        """The segments of a mode that switches calibration, else none. Their offsets are in `offsets_db`."""
        return self.segmentation.segments if self.segmentation else ()

    def record_offsets_db(self, settings: AuditSettings) -> Floats:
        """The offset to add to each record. NaN where that would be a guess."""
        offsets = np.full(self.residuals.n_records, np.nan)
        for name, offset_db in self.offsets_db.items():
            if offset_db is not None:
                offsets[self.residuals.takes_offset(settings.calibrations.get(name)) & self._is_on(name)] = offset_db
        return offsets

    def matching_offsets_db(self, settings: AuditSettings) -> Floats:
        """The offset of each record whose own numbers match the calibration that it is on. NaN for any other."""
        misfit_db = self.residuals.misfit_db(self.record_residuals_db(settings))
        return np.where(misfit_db <= self.tolerance_db, self.record_offsets_db(settings), np.nan)

    def record_residuals_db(self, settings: AuditSettings) -> Floats:
        """Each record's residual under the calibration that it is on."""
        return self.residuals.implied_db - self.record_constants_db(settings)

    def record_constants_db(self, settings: AuditSettings) -> Floats:
        """For each record, the sum of the constants that it is on, or of those of `calibration` if nothing fits."""
        constants = np.full(self.residuals.n_records, np.nan)
        for name in self.offsets_db or filter(None, [self.calibration]):
            np.copyto(constants, self.residuals.constants_db(settings.calibrations.get(name)), where=self._is_on(name))
        return constants

    def _is_on(self, name: str) -> NDArray[np.bool_] | bool:
        """Mask of the records on this calibration. True where the mode has only one."""
        if self.segmentation is None:
            return True
        return (
            name in self.segmentation.calibrations
            and self.segmentation.index_by_record == self.segmentation.calibrations.index(name)
        )


def judge(extract: Extract, settings: AuditSettings) -> list[Judgement]:
    """Audit a product's Ku band: a judgement for each mode that its type holds."""
    declaration = declare(extract.name, extract.header, settings.calibrations)
    all_residuals = [ModeResiduals(mode, extract.satellite, records) for mode, records in extract.modes.items()]
    return _judge_band(extract, all_residuals, *apply_learnt(extract, all_residuals, declaration, settings))


def with_other_bands(ku: list[Judgement], extract: Extract, settings: AuditSettings) -> list[Judgement]:
    """Add to the judgements of the Ku band those of the other bands in the settings. None of those can change Ku's."""
    modes = other_band_modes(extract.name.level, settings.bands)
    return [*ku, *(_judge_other_band(mode, ku, extract, settings) for mode in modes)]


def _judge_other_band(mode: Mode, ku: list[Judgement], extract: Extract, settings: AuditSettings) -> Judgement:
    """Audit a band with fitted constants: those of its baseline, or of a calibration learnt from its like."""
    is_corrected, extract = extract.header.mark is not None, replace(extract, header=extract.header.unmarked())
    channel, records = channel_of(mode), extract.records(mode)
    along = next(each.residuals for each in ku if each.residuals.mode == channel.track_mode(extract.name.level or ""))
    track, same_geometry = along.records, records is not None and along.channel.cell_area_m2 is channel.cell_area_m2
    geometry = along.geometry_db if same_geometry else None
    residuals = ModeResiduals(mode, extract.satellite, records or track.without_records(), geometry)
    declared = declare(extract.name, extract.header, settings.calibrations)
    declaration, settings = apply_learnt(extract, [residuals], declared, settings)
    if declaration.calibration is None and not is_corrected and len(fitted := {each.fitted for each in ku}) == 1:
        declaration = Declaration(fitted.pop(), f"{declared.evidence}, so it goes by what the Ku band fits")
    if calibration := settings.calibrations.by_name.get(declaration.calibration or ""):
        sums = (calibration.fitted_sum(extract.satellite, side, mode) for side in residuals.n_by_side)
        settings = allowing_for(filter(None, sums), settings)
    (judgement,) = _judge_band(extract, [residuals], declaration, settings)
    if records is None and len(track.time_s):
        absence = OLD_EXTRACT if extract.lacks_bands else NO_BAND
        return replace(judgement, absence=absence, message=absence.message)
    problem = records and extract.bands[mode].problem
    return replace(judgement, message=problem.message) if problem else judgement


def _judge_band(
    extract: Extract, all_residuals: list[ModeResiduals], declaration: Declaration, settings: AuditSettings
) -> list[Judgement]:
    """Judge the modes of one band together."""
    known = settings.calibrations
    modes = [fit_calibrations(residuals, declaration.calibration, settings) for residuals in all_residuals]
    identifications = identify_calibrations(modes, declaration.calibration, settings)
    on_header = disagreement(extract.name, extract.header), other_constants_remark(extract.header, known)
    header_remark = "; ".join(filter(None, on_header))
    return [
        _judgement(*each, extract, declaration, header_remark, settings)
        for each in zip(modes, identifications, strict=True)
    ]


def _judgement(
    mode_fits: ModeFits,
    identification: Identification,
    extract: Extract,
    declaration: Declaration,
    header_remark: str | None,
    settings: AuditSettings,
) -> Judgement:
    """Conclude one mode: its residual, verdict, offsets and message."""
    residuals, segmentation, known = mode_fits.residuals, identification.segmentation, settings.calibrations
    fitted = identification.fits[0].calibration if identification.fits else None
    calibration = known.get(fitted) if fitted and declaration.calibration not in mode_fits.fits else mode_fits.basis
    residual_db = residuals.residual_db(calibration) if calibration else np.full(residuals.n_records, np.nan)
    name = calibration.name if calibration else None
    verdict = _verdict(mode_fits, fitted, declaration.calibration, residual_db, settings.tolerance_db)
    is_mixed = segmentation is not None and (bool(segmentation.segments) or fitted is None)

    sources = dict.fromkeys([*filter(None, [fitted]), *(segmentation.calibrations if segmentation else ())])
    target = known.get(settings.target_calibration)
    offsets_db = {source: residuals.offset_db(known.get(source), target) for source in sources}
    has_any = any(offset is not None for offset in offsets_db.values())
    learnt = learnt_remarks([name, *sources, target.name if has_any else None], settings)
    if name and not residuals.channel.is_published:
        learnt.append(residuals.channel.fitted_remark)
    remarks = [
        *_verdict_remarks(verdict, mode_fits, identification, declaration, residual_db, settings),
        *_lossy_remarks(extract),
        *_segment_remarks(segmentation, is_mixed, known),
        *_offset_remarks(residuals, list(sources), identification, settings),
        *(() if extract.only_lrm else _left_out_remarks(mode_fits, residual_db)),
        *_lrm_axis_remarks(extract),
        *_waveform_remarks(residuals.records),
        *_speed_remarks(mode_fits, settings.tolerance_db),
        *_position_remarks(residuals.records),
        *filter(None, [header_remark]),
        *learnt,
    ]
    return Judgement(
        residuals=residuals,
        declaration=declaration,
        tolerance_db=settings.tolerance_db,
        fits=mode_fits.fits,
        n_tested=mode_fits.n_tested,
        calibration=name,
        residual_db=residual_db,
        verdict=verdict,
        fitted=fitted,
        segmentation=segmentation,
        is_mixed=is_mixed,
        offsets_db=offsets_db,
        is_learnt=bool(learnt),
        message="; ".join(remarks),
        only_lrm=extract.only_lrm,
        lossy=extract.lossy,
    )


def _verdict(
    mode_fits: ModeFits, fitted: str | None, declared: str | None, residual_db: Floats, tolerance_db: float
) -> Verdict:
    if not mode_fits.fits:
        return Verdict.NOT_AUDITABLE
    if fitted is None:
        return Verdict.UNEXPLAINED
    if declared not in (None, fitted):
        return Verdict.OTHER_CALIBRATION
    return Verdict.OUTLIERS if (mode_fits.residuals.misfit_db(residual_db) > tolerance_db).any() else Verdict.CONSISTENT


def _count_records(count: int) -> str:
    return f"{count} record{'s' if count != 1 else ''}"


def _verdict_remarks(
    verdict: Verdict,
    mode_fits: ModeFits,
    identification: Identification,
    declaration: Declaration,
    residual_db: Floats,
    settings: AuditSettings,
) -> Iterator[str]:
    """Remarks on why the verdict is not `consistent`."""
    label = settings.calibrations.label
    if verdict == Verdict.UNEXPLAINED and identification.segmentation:
        yield "no one calibration fits"
    elif verdict == Verdict.UNEXPLAINED:
        yield from _unexplained_remarks(mode_fits, residual_db, settings)
    elif verdict == Verdict.OTHER_CALIBRATION:
        declared, best = label(declaration.calibration or ""), identification.fits[0]
        yield f"it declares {declared} ({declaration.evidence}), but its records fit {label(best.calibration)}"
        if n_past := mode_fits.n_tested - best.n_matching:
            yield f"{_count_records(n_past)} past the tolerance under that too"
    elif verdict == Verdict.OUTLIERS:
        size = mode_fits.residuals.misfit_db(residual_db)
        past, worst = int(np.count_nonzero(size > settings.tolerance_db)), residual_db[np.nanargmax(size)]
        yield f"{_count_records(past)} of {mode_fits.n_tested} past the tolerance, by up to {worst:+.3f} dB"


def _unexplained_remarks(mode_fits: ModeFits, residual_db: Floats, settings: AuditSettings) -> Iterator[str]:
    """Remarks on the size of a residual that no calibration explains, and on whether it is constant."""
    assert mode_fits.basis
    residual = residual_db[np.isfinite(residual_db)]
    median = float(np.median(residual))
    against = f"no calibration fits: against {mode_fits.basis.label} the residual"
    # Constant: some bias would bring nine records in ten within the tolerance.
    low, high = np.quantile(residual, [0.05, 0.95], method="nearest")
    if high - low <= 2 * settings.tolerance_db:
        yield f"{against} is a constant bias of {median:+.3f} dB"
    else:
        yield f"{against} varies from {residual.min():+.3f} to {residual.max():+.3f} dB (median {median:+.3f})"
    if alone := [name for name in mode_fits.fits if mode_fits.is_fit_by(name)]:
        yield f"{settings.calibrations.label(alone[0])} would fit this mode, but not the other"


def _segment_remarks(segmentation: Segmentation | None, is_mixed: bool, calibrations: Calibrations) -> Iterator[str]:
    """Remarks on which records are on which calibration."""
    if segmentation is None:
        return
    label = calibrations.label
    shares = [
        f"{_count_records(count)} on {label(name)}"
        for name, count in zip(segmentation.calibrations, segmentation.n_matching, strict=True)
    ]
    if segmentation.segments:
        named = segmentation.segments[:MOST_SEGMENTS_NAMED]
        parts = [f"{label(name)} in records {first} to {last}" for first, last, name in named]
        more = (
            f", and {len(segmentation.segments) - len(named)} more" if len(segmentation.segments) > len(named) else ""
        )
        yield f"it switches calibration, so each segment has its own offset: {', '.join(parts)}{more}"
        if segmentation.n_isolated:
            isolated = _count_records(segmentation.n_isolated)
            yield f"{isolated} on another calibration than the segment's, each with its own offset"
    elif is_mixed:
        yield f"it mixes calibrations, so each record has its own offset: {', '.join(shares)}"
    else:
        yield f"{', '.join(shares[1:])}, each with its own offset in the records table and in a corrected copy"


def _offset_remarks(
    residuals: ModeResiduals, sources: Sequence[str], identification: Identification, settings: AuditSettings
) -> Iterator[str]:
    """Remarks on why there is no offset from the `sources`, or why it is ambiguous."""
    if not residuals.channel.is_published:
        return
    known = settings.calibrations
    target = known.get(settings.target_calibration)
    offsets = [residuals.offsets_db(known.get(name), target) for name in sources]
    if any(None in each for each in offsets):
        yield f"no offset: {target.label} has no constants for this satellite or side"
    elif any(len(each) > 1 for each in offsets):
        yield "no offset: its two instrument sides need different ones"
    alternatives = [known.get(fit.calibration) for fit in identification.fits[1:]]
    if others := [
        alternative.label for alternative in alternatives if residuals.offsets_db(alternative, target) != offsets[0]
    ]:
        yield f"{' and '.join(others)} would fit too: the tolerance cannot tell them apart"


def _left_out_remarks(mode_fits: ModeFits, residual_db: Floats) -> Iterator[str]:
    """Remarks on the records that were not compared, and why."""
    residuals = mode_fits.residuals
    if not residuals.records.in_file:
        absent = f"no valid record: the file has no {residuals.mode.upper()} variables"
        yield residuals.records.why_not_in_file or absent
        return
    if residuals.n_valid and not mode_fits.fits:
        where = f"{residuals.satellite}, side {' or '.join(residuals.n_by_side)}"
        if residuals.channel.is_published:
            yield f"no constants for {where}"
        else:
            yield f"no {residuals.channel.band.upper()}-band constants for this baseline of {where}: fit can learn them"
        return
    if not residuals.n_valid and not residuals.n_lrm:
        cause = f"all {residuals.n_records} have a fill value" if residuals.n_records else "the mode is empty"
        yield f"no valid record: {cause}"
        return
    if not residuals.n_valid:
        yield "no valid record"
    if residuals.n_fill:
        yield f"{_count_records(residuals.n_fill)} with a fill value left out"
    if residuals.n_lrm:
        yield f"{_count_records(residuals.n_lrm)} left out: in LRM, which the note does not cover"
    if n_no_constants := residuals.n_valid - int(np.count_nonzero(np.isfinite(residual_db))):
        side = "B" if np.isnan(residual_db[residuals.records.side == 1]).all() else "A"
        yield f"{_count_records(n_no_constants)} left out: no constants for side {side}"


def _lrm_axis_remarks(extract: Extract) -> Iterator[str]:
    """A remark on the LRM records of a Level-1 product."""
    if extract.n_lrm:
        amount = "only" if extract.only_lrm else "also"
        yield f"the product {amount} has {_count_records(extract.n_lrm)} in LRM, which the note does not cover"


def _lossy_remarks(extract: Extract) -> Iterator[str]:
    """A remark on a file that says that its numbers are no longer the product's."""
    if extract.lossy:
        yield f"the file was saved with lossy compression ({extract.lossy}): audit the original"


def _waveform_remarks(records: Records) -> Iterator[str]:
    """A remark on waveforms that cannot be read. The scale factor is audited all the same."""
    if records.waveform_problem:
        yield f"its waveforms cannot be read: {records.waveform_problem.message}"


def _speed_remarks(mode_fits: ModeFits, tolerance_db: float) -> Iterator[str]:
    """A remark on the records that took the nominal speed."""
    if mode_fits.fits and (count := mode_fits.residuals.n_nominal_speed):
        yield (
            f"a nominal speed of {NOMINAL_SPEED_M_S:.0f} m/s is taken for {_count_records(count)} too isolated to give"
            f" one, with the tolerance widened by {NOMINAL_SPEED_ERROR_DB:g} to"
            f" {tolerance_db + NOMINAL_SPEED_ERROR_DB:g} dB"
        )


def _position_remarks(track: Records) -> Iterator[str]:
    """Remarks on records with no time or position, which are audited all the same.

    A file that has no such variables at all gets none.
    """
    if track.time_problem:
        yield f"its times are lost, so it cannot be paired: {track.time_problem}"
    elif "time" not in track.absent and (count := track.n_no_time):
        yield f"{_count_records(count)} with no time"
    if not {"lat", "lon"} & set(track.absent) and (count := track.n_no_position):
        yield f"{_count_records(count)} with no position"
