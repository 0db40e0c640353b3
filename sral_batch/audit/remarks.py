"""What a product's message says of its judgement."""

from collections.abc import Iterator, Sequence

import numpy as np

from sral_batch.audit.comparison import Comparison
from sral_batch.audit.declared import Declaration
from sral_batch.audit.fitting import Fitting, Trials
from sral_batch.audit.placement import Placement
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.extract import Records
from sral_batch.physics.budget import Floats
from sral_batch.physics.calibration import Calibrations
from sral_batch.tables.verdicts import Verdict

STRETCHES_TOLD = 4


def records(count: int) -> str:
    return f"{count} record{'s' if count != 1 else ''}"


def of_verdict(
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
            yield f"{records(rest)} past the tolerance under that too"
    elif verdict == Verdict.OUTLIERS:
        size = np.abs(residual_db)
        past, worst = int(np.count_nonzero(size > settings.tolerance_db)), residual_db[np.nanargmax(size)]
        yield f"{records(past)} of {trials.n_tested} past the tolerance, by up to {worst:+.3f} dB"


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


def of_placement(placement: Placement | None, is_mixed: bool, calibrations: Calibrations) -> Iterator[str]:
    if placement is None:
        return
    label = calibrations.label
    shares = [
        f"{records(count)} on {label(name)}"
        for name, count in zip(placement.calibrations, placement.n_matching, strict=True)
    ]
    if placement.stretches:
        told = placement.stretches[:STRETCHES_TOLD]
        parts = [f"{label(name)} in records {first} to {last}" for first, last, name in told]
        more = f", and {len(placement.stretches) - len(told)} more" if len(placement.stretches) > len(told) else ""
        yield f"it switches calibration, so each segment has its own offset: {', '.join(parts)}{more}"
        if placement.n_strays:
            yield f"{records(placement.n_strays)} on another calibration than the segment's, each with its own offset"
    elif is_mixed:
        yield f"it mixes calibrations, so each record has its own offset: {', '.join(shares)}"
    else:
        yield f"{', '.join(shares[1:])}, each with its own offset in the records table and in a corrected copy"


def of_offsets(
    comparison: Comparison, sources: Sequence[str], fitting: Fitting, settings: AuditSettings
) -> Iterator[str]:
    known = settings.calibrations
    target = known.get(settings.target_calibration)
    offsets = [comparison.offsets_db(known.get(name), target) for name in sources]
    if any(None in each for each in offsets):
        yield f"no offset: {target.label} has no constants for this satellite or side"
    elif any(len(each) > 1 for each in offsets):
        yield "no offset: its two instrument sides need different ones"
    rivals = [known.get(fit.calibration) for fit in fitting.fits[1:]]
    if others := [rival.label for rival in rivals if comparison.offsets_db(rival, target) != offsets[0]]:
        yield f"{' and '.join(others)} would fit too: the tolerance cannot tell them apart"


def left_out(trials: Trials, residual_db: Floats) -> Iterator[str]:
    comparison = trials.comparison
    if not comparison.records.in_file:
        absent = f"no valid record: the file has no {comparison.mode.upper()} variables"
        yield comparison.records.why_not_in_file or absent
        return
    if comparison.n_valid and not trials.fits:
        yield f"no constants for {comparison.satellite}, side {' or '.join(comparison.n_by_side)}"
        return
    if not comparison.n_valid and not comparison.n_omitted:
        cause = f"all {comparison.n_records} have a fill value" if comparison.n_records else "the mode is empty"
        yield f"no valid record: {cause}"
        return
    if not comparison.n_valid:
        yield "no valid record"
    if comparison.n_fill:
        yield f"{records(comparison.n_fill)} with a fill value left out"
    for omission in comparison.omissions:
        if count := int(np.count_nonzero(omission.records)):
            yield f"{records(count)} left out: {omission.reason}"
    if foreign := comparison.n_valid - int(np.count_nonzero(np.isfinite(residual_db))):
        side = "B" if np.isnan(residual_db[comparison.records.side == 1]).all() else "A"
        yield f"{records(foreign)} left out: no constants for side {side}"


def unplaced(track: Records) -> Iterator[str]:
    """Such records are audited all the same. A file that was cut down to the equation is not remarked on."""
    if track.time_problem:
        yield f"its times are lost, so it cannot be paired: {track.time_problem}"
    elif "time" not in track.absent and (count := track.n_no_time):
        yield f"{records(count)} with no time"
    if not {"lat", "lon"} & set(track.absent) and (count := track.n_no_position):
        yield f"{records(count)} with no position"
