"""Diagnose a discrepancy: try every hypothesis on a product, and name those that fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

from sral_batch.audit.causes.hypotheses import CONSTANT_BIAS, HYPOTHESES, UNKNOWN, ModeEvidence, Variant, describe_cause
from sral_batch.audit.segments import is_most
from sral_batch.audit.verdict import Judgement
from sral_batch.config.settings import AuditSettings
from sral_batch.physics.calibration import Calibrations
from sral_batch.physics.channels import Mode
from sral_batch.tables.codes import Verdict
from sral_batch.wording import cause_figures

DISCREPANT = (Verdict.OUTLIERS, Verdict.OTHER_CALIBRATION, Verdict.UNEXPLAINED)


class HypothesisResult(NamedTuple):
    """One hypothesis as tried on one mode, with the variant that came closest."""

    cause: str
    variant: Variant | None
    """None if the hypothesis does not apply, as a fault of SAR does not in PLRM."""
    intended: str | None = None
    """The calibration that the variant assumes the product was meant to be on."""


@dataclass(frozen=True)
class Diagnosis:
    """The causes that fit one mode's discrepancy, and the results of all hypotheses."""

    results: tuple[HypothesisResult, ...]
    """One for each hypothesis."""
    named: tuple[HypothesisResult, ...]
    """The results that are given as causes, the most specific first."""
    seen_in: Mode | None = None
    """The mode that has the fault, where this one has no outlier and owes its verdict to that one."""

    @property
    def cause(self) -> str:
        """The most specific cause that fits, or `unknown`."""
        return self.named[0].cause if self.named else UNKNOWN

    @property
    def other_causes(self) -> list[str]:
        """The causes that fit as well as `cause`."""
        return [result.cause for result in self.named[1:]]

    @property
    def slope(self) -> float | None:
        """The fitted slope, where the cause is a linear term."""
        best = self.named[0].variant if self.named else None
        return best.slope if best else None

    @property
    def message(self) -> str:
        """The named causes in words."""
        words = ", or ".join(_describe(result) for result in self.named) or describe_cause(UNKNOWN)
        return f"in {self.seen_in.upper()}, {words}" if self.seen_in else words


def diagnose(judgements: Sequence[Judgement], settings: AuditSettings) -> list[Diagnosis | None]:
    """A diagnosis for each of a product's judgements, in order. None for a mode with no discrepancy."""
    bands = groupby(judgements, lambda judgement: judgement.residuals.channel.band)
    return [diagnosis for _, of_band in bands for diagnosis in _diagnose_band(list(of_band), settings)]


def _diagnose_band(judgements: Sequence[Judgement], settings: AuditSettings) -> list[Diagnosis | None]:
    """Diagnose the modes of one band together, since they share their constants."""
    if not any(judgement.verdict in DISCREPANT for judgement in judgements):
        return [None] * len(judgements)
    tested = [judgement for judgement in judgements if judgement.fits]
    scenarios = [_scenario(tested, name, settings.calibrations) for name in _intended_calibrations(tested)]
    discrepant = [judgement for judgement in tested if judgement.verdict in DISCREPANT]
    own = {each.residuals.mode: _diagnose_own_fault(each, scenarios, settings.calibrations) for each in discrepant}
    borrowed = _from_other_mode(own)
    found = {mode: diagnosis or borrowed for mode, diagnosis in own.items()}
    return [found.get(judgement.residuals.mode) for judgement in judgements]


def _scenario(tested: Sequence[Judgement], intended: str, known: Calibrations) -> dict[Mode, ModeEvidence]:
    """The evidence of each mode, if the product was meant to be on the calibration with this name."""
    return {
        each.residuals.mode: ModeEvidence(each, known.get(intended), known) for each in tested if intended in each.fits
    }


def _diagnose_own_fault(
    judgement: Judgement, all_scenarios: Sequence[dict[Mode, ModeEvidence]], known: Calibrations
) -> Diagnosis | None:
    """Diagnose a discrepant mode. None if it has no outlier, and so owes its verdict to another mode."""
    mode = judgement.residuals.mode
    scenarios = [scenario for scenario in all_scenarios if mode in scenario]
    scenarios = scenarios or [{mode: ModeEvidence(judgement, known.get(judgement.calibration or ""), known)}]
    if judgement.verdict == Verdict.UNEXPLAINED and not scenarios[0][mode].n_outliers:
        return None
    return _diagnose_mode(mode, scenarios)


def _from_other_mode(own: dict[Mode, Diagnosis | None]) -> Diagnosis:
    """The diagnosis for a mode with no fault of its own: that of the first mode that has one, or else of no cause."""
    for mode, diagnosis in own.items():
        if diagnosis:
            return replace(diagnosis, seen_in=mode)
    return Diagnosis((), ())


def _intended_calibrations(tested: Sequence[Judgement]) -> list[str]:
    """The calibrations that a product may have been meant to be on: the declared, else the fitted, else any."""
    names = list(dict.fromkeys(name for each in tested for name in each.fits))
    if (declared := tested[0].declaration.calibration) in names:
        return [declared or ""]
    fitted = [each.fitted for each in tested if each.fitted]
    alone = [name for each in tested for name, fit in each.fits.items() if is_most(fit.n_matching, each.n_tested)]
    return list(dict.fromkeys(fitted or alone or names))


def _diagnose_mode(mode: Mode, scenarios: Sequence[dict[Mode, ModeEvidence]]) -> Diagnosis:
    """Try every hypothesis on one mode. A scenario is the evidence of all modes under one intended calibration."""
    results = []
    for hypothesis in HYPOTHESES:
        # A fitted intercept absorbs any difference between calibrations, so one scenario is enough for it.
        has_intercept = hypothesis.slope_unit or hypothesis.name == CONSTANT_BIAS
        tried = [
            HypothesisResult(hypothesis.name, variant, scenario[mode].intended.name)
            for scenario in (scenarios[:1] if has_intercept else scenarios)
            for variant in hypothesis.variants(
                scenario[mode], tuple(scenario[other] for other in scenario if other != mode)
            )
        ]
        results.append(min(tried, key=_misfit, default=HypothesisResult(hypothesis.name, None)))
    return Diagnosis(tuple(results), _best_fitting(results))


def _misfit(result: HypothesisResult) -> tuple[bool, int]:
    """Sort key that puts variants that fit first, and then those that leave fewer outliers."""
    assert result.variant
    return not result.variant.match.fits, result.variant.match.n_left


def _best_fitting(results: Sequence[HypothesisResult]) -> tuple[HypothesisResult, ...]:
    """The results that fit and leave the fewest records unexplained, the most specific first."""
    fitting = {result: result.variant for result in results if result.variant and result.variant.match.fits}
    left = {result: variant.match.n_left for result, variant in fitting.items()}
    simple, lines = _simple_faults_and_lines(fitting)
    least = min((left[result] for result in simple), default=None)
    # A fitted line gains or loses a few records by chance, which must not rank it above other lines or a simpler fault.
    if least is None or any(not is_most(left[line], least) for line in lines):
        return tuple(lines)
    named = [result for result in simple if left[result] == least]
    if len(named) > 1 and named[-1].cause == CONSTANT_BIAS:
        # A constant that has a name is not listed again as a mere bias, nor as a nearly flat line.
        return tuple(named[:-1])
    return (*named, *(line for line in lines if left[line] <= least))


def _simple_faults_and_lines(
    fitting: dict[HypothesisResult, Variant],
) -> tuple[list[HypothesisResult], list[HypothesisResult]]:
    """Split results into those with no slope, in their order, and the fitted lines, the closest first."""
    simple = [result for result, variant in fitting.items() if variant.slope is None]
    lines = [result for result, variant in fitting.items() if variant.slope is not None]
    return simple, sorted(lines, key=lambda line: fitting[line].rms_db)


def _describe(result: HypothesisResult) -> str:
    assert result.variant
    detail = f": {result.variant.detail}" if result.variant.detail else ""
    return f"{describe_cause(result.cause, **cause_figures(slope=result.variant.slope))} ({result.cause}{detail})"
