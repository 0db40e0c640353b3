"""From a product's residuals to its fitted calibration, verdict and offset."""

from dataclasses import dataclass, field

import numpy as np

from sral_batch.audit.comparison import Comparison, Fit
from sral_batch.audit.declared import Declaration, declare, disagreement
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.extract import Extract, Records
from sral_batch.physics.budget import Floats
from sral_batch.physics.calibration import REFERENCE
from sral_batch.tables.verdicts import Verdict

FIT_PERCENT = 90
"""A calibration fits when at least this share of the compared records match it."""


@dataclass
class Judgement:
    comparison: Comparison
    declaration: Declaration
    residual_db: Floats
    """For each record, under `calibration`. NaN where it is not compared."""
    verdict: Verdict = Verdict.NOT_AUDITABLE
    calibration: str | None = None
    """What the residual is taken with: the declared one, else the fitted, else the reference."""
    fitted: str | None = None
    offset_db: float | None = None
    fits: dict[str, Fit] = field(default_factory=dict)
    n_tested: int = 0
    """The records that the fits were tried on."""
    remarks: list[str] = field(default_factory=list)

    @property
    def message(self) -> str:
        return "; ".join(self.remarks)

    def record_offsets_db(self, settings: AuditSettings) -> Floats:
        """What to add to each record. NaN where that would be a guess."""
        offsets = np.full(self.comparison.n_records, np.nan)
        if self.fitted and self.offset_db is not None:
            offsets[self.comparison.takes_offset(settings.calibrations.get(self.fitted))] = self.offset_db
        return offsets

    def is_fit_by(self, calibration: str) -> bool:
        fit = self.fits.get(calibration)
        return fit is not None and _is_most(fit.n_matching, self.n_tested)


def judge(extract: Extract, settings: AuditSettings) -> list[Judgement]:
    """A judgement for each mode of the product's type."""
    declaration = declare(extract.name, extract.header, settings.calibrations)
    comparisons = [Comparison(mode, extract.satellite, records) for mode, records in extract.modes.items()]
    judgements = [_try_calibrations(comparison, declaration, settings) for comparison in comparisons]
    tested = [judgement for judgement in judgements if judgement.fits]
    for judgement in tested:
        _decide(judgement, tested, settings)
    for judgement in judgements:
        judgement.remarks += _left_out(judgement) + _unplaced(judgement.comparison.records)
        if remark := disagreement(extract.name, extract.header):
            judgement.remarks.append(remark)
    return judgements


def _is_most(count: int, total: int) -> bool:
    return count * 100 >= FIT_PERCENT * total


def _try_calibrations(comparison: Comparison, declaration: Declaration, settings: AuditSettings) -> Judgement:
    judgement = Judgement(comparison, declaration, np.full(comparison.n_records, np.nan))
    usable = [each for each in settings.calibrations.covering(comparison.satellite) if comparison.sides_of(each)]
    if usable:
        basis = next((each for each in usable if each.name == declaration.calibration), usable[0])
        sides = comparison.sides_of(basis)
        judgement.calibration = basis.name
        judgement.n_tested = sum(comparison.n_by_side[side] for side in sides)
        judgement.fits = {each.name: comparison.fit(each, settings.tolerance_db, sides) for each in usable}
    return judgement


def _decide(judgement: Judgement, all_modes: list[Judgement], settings: AuditSettings) -> None:
    declared = judgement.declaration.calibration
    # Any but the declared one must fit every mode, so that a chance bias in one is not taken for it.
    fitting = [
        fit
        for name, fit in judgement.fits.items()
        if all(mode.is_fit_by(name) for mode in ([judgement] if name == declared else all_modes))
    ]
    fitting.sort(
        key=lambda fit: (-fit.n_matching, fit.calibration != declared, abs(fit.mean_db), fit.calibration != REFERENCE)
    )
    if fitting:
        judgement.fitted = fitting[0].calibration
        if declared not in judgement.fits:
            judgement.calibration = judgement.fitted
    judgement.residual_db = judgement.comparison.residual_db(settings.calibrations.get(judgement.calibration or ""))
    past = int(np.count_nonzero(np.abs(judgement.residual_db) > settings.tolerance_db))

    if judgement.fitted is None:
        judgement.verdict = Verdict.UNEXPLAINED
        judgement.remarks += _describe_misfit(judgement, settings.tolerance_db)
        return
    if declared not in (None, judgement.fitted):
        judgement.verdict = Verdict.OTHER_CALIBRATION
        judgement.remarks.append(
            f"it declares {declared} ({judgement.declaration.evidence}), but its records fit {judgement.fitted}"
        )
        if rest := judgement.n_tested - fitting[0].n_matching:
            judgement.remarks.append(f"{_records(rest)} past the tolerance under that too")
    elif past:
        judgement.verdict = Verdict.OUTLIERS
        worst = judgement.residual_db[np.nanargmax(np.abs(judgement.residual_db))]
        judgement.remarks.append(
            f"{_records(past)} of {judgement.n_tested} past the tolerance, by up to {worst:+.3f} dB"
        )
    else:
        judgement.verdict = Verdict.CONSISTENT
    _set_offset(judgement, fitting, settings)


def _set_offset(judgement: Judgement, fitting: list[Fit], settings: AuditSettings) -> None:
    target = settings.calibrations.get(settings.target_calibration)
    offsets, *rivals = (
        judgement.comparison.offsets_db(settings.calibrations.get(fit.calibration), target) for fit in fitting
    )
    if None in offsets:
        judgement.remarks.append(f"no offset: {target.name} has no constants for this satellite or side")
    elif len(offsets) > 1:
        judgement.remarks.append("no offset: its two instrument sides need different ones")
    else:
        (judgement.offset_db,) = offsets
    if others := [fit.calibration for fit, rival in zip(fitting[1:], rivals, strict=True) if rival != offsets]:
        judgement.remarks.append(f"{' and '.join(others)} would fit too: the tolerance cannot tell them apart")


def _describe_misfit(judgement: Judgement, tolerance_db: float) -> list[str]:
    residual = judgement.residual_db[np.isfinite(judgement.residual_db)]
    median = float(np.median(residual))
    against = f"no calibration fits: against {judgement.calibration} the residual"
    # Constant: some bias would bring nine records in ten within the tolerance.
    low, high = np.quantile(residual, [0.05, 0.95], method="nearest")
    if high - low <= 2 * tolerance_db:
        remarks = [f"{against} is a constant bias of {median:+.3f} dB"]
    else:
        remarks = [f"{against} varies from {residual.min():+.3f} to {residual.max():+.3f} dB (median {median:+.3f})"]
    if alone := [name for name in judgement.fits if judgement.is_fit_by(name)]:
        remarks.append(f"{alone[0]} would fit this mode, but not the other")
    return remarks


def _left_out(judgement: Judgement) -> list[str]:
    comparison = judgement.comparison
    if not comparison.records.in_file:
        return [f"no valid record: the file has no {comparison.mode.upper()} variables"]
    if comparison.n_valid == 0:
        cause = f"all {comparison.n_records} have a fill value" if comparison.n_records else "the mode is empty"
        return [f"no valid record: {cause}"]
    if not judgement.fits:
        return [f"no constants for {comparison.satellite}, side {' or '.join(comparison.n_by_side)}"]
    remarks = []
    if fill := comparison.n_records - comparison.n_valid:
        remarks.append(f"{_records(fill)} with a fill value left out")
    if foreign := comparison.n_valid - int(np.count_nonzero(np.isfinite(judgement.residual_db))):
        side = "B" if np.isnan(judgement.residual_db[comparison.records.side == 1]).all() else "A"
        remarks.append(f"{_records(foreign)} left out: no constants for side {side}")
    return remarks


def _unplaced(records: Records) -> list[str]:
    """Such records are audited all the same. A file that was cut down to the equation is not remarked on."""
    remarks = []
    if records.time_problem:
        remarks.append(f"its times are lost, so it cannot be paired: {records.time_problem}")
    elif "time" not in records.absent and (count := records.n_no_time):
        remarks.append(f"{_records(count)} with no time")
    if not {"lat", "lon"} & set(records.absent) and (count := records.n_no_position):
        remarks.append(f"{_records(count)} with no position")
    return remarks


def _records(count: int) -> str:
    return f"{count} record{'s' if count != 1 else ''}"
