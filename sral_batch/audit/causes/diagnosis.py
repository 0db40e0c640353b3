"""Try every hypothesis on a product, and name those that fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from sral_batch.audit.causes.evidence import ModeEvidence, Proposal
from sral_batch.audit.causes.hypotheses import CONSTANT_BIAS, HYPOTHESES, UNKNOWN, described
from sral_batch.audit.segments import is_most
from sral_batch.audit.verdict import Judgement
from sral_batch.config.settings import AuditSettings
from sral_batch.physics.channels import Mode
from sral_batch.tables.codes import Verdict

DISCREPANT = (Verdict.OUTLIERS, Verdict.OTHER_CALIBRATION, Verdict.UNEXPLAINED)


class Trial(NamedTuple):
    """A hypothesis in the form that came closest."""

    cause: str
    proposal: Proposal | None
    """None if it has no form here, as a fault of SAR has none in PLRM."""
    intended: str | None = None
    """The calibration that it takes the product to be meant for."""


@dataclass(frozen=True)
class Diagnosis:
    trials: tuple[Trial, ...]
    """One for each hypothesis."""
    named: tuple[Trial, ...]
    """Those that fit, the most specific first."""
    seen_in: Mode | None = None
    """Set where this mode's own records are sound, and it owes its verdict to that one's fault."""

    @property
    def cause(self) -> str:
        return self.named[0].cause if self.named else UNKNOWN

    @property
    def other_causes(self) -> list[str]:
        return [trial.cause for trial in self.named[1:]]

    @property
    def slope(self) -> float | None:
        best = self.named[0].proposal if self.named else None
        return best.slope if best else None

    @property
    def message(self) -> str:
        words = ", or ".join(_in_words(trial) for trial in self.named) or described(UNKNOWN)
        return f"in {self.seen_in.upper()}, {words}" if self.seen_in else words


def diagnose(judgements: Sequence[Judgement], settings: AuditSettings) -> list[Diagnosis | None]:
    """For each mode; None where there is no discrepancy."""
    if not any(judgement.verdict in DISCREPANT for judgement in judgements):
        return [None] * len(judgements)
    tested = [judgement for judgement in judgements if judgement.fits]
    known = settings.calibrations
    cases = [
        {each.residuals.mode: ModeEvidence(each, known.get(name), known) for each in tested if name in each.fits}
        for name in _intended(tested)
    ]
    found: dict[Mode, Diagnosis] = {}
    sound = []
    for judgement in (each for each in tested if each.verdict in DISCREPANT):
        mode = judgement.residuals.mode
        own = ModeEvidence(judgement, known.get(judgement.calibration or ""), known)
        views = [case for case in cases if mode in case] or [{mode: own}]
        if judgement.verdict == Verdict.UNEXPLAINED and not views[0][mode].n_past:
            sound.append(mode)
        else:
            found[mode] = _diagnose(mode, views)
    for mode in sound:
        faulty = next((each for each in found if each not in sound), None)
        found[mode] = replace(found[faulty], seen_in=faulty) if faulty else Diagnosis((), ())
    return [found.get(judgement.residuals.mode) for judgement in judgements]


def _intended(tested: Sequence[Judgement]) -> list[str]:
    """The declared calibration. A product that declares none was meant for what some mode fits, or else for any."""
    names = list(dict.fromkeys(name for each in tested for name in each.fits))
    if (declared := tested[0].declaration.calibration) in names:
        return [declared or ""]
    fitted = [each.fitted for each in tested if each.fitted]
    alone = [name for each in tested for name, fit in each.fits.items() if is_most(fit.n_matching, each.n_tested)]
    return list(dict.fromkeys(fitted or alone or names))


def _diagnose(mode: Mode, views: Sequence[dict[Mode, ModeEvidence]]) -> Diagnosis:
    trials = []
    for hypothesis in HYPOTHESES:
        # A fitted level takes up any difference between calibrations, so one view serves for it.
        fitted = hypothesis.slope_unit or hypothesis.name == CONSTANT_BIAS
        forms = [
            Trial(hypothesis.name, proposal, view[mode].intended.name)
            for view in (views[:1] if fitted else views)
            for proposal in hypothesis.propose(view[mode], tuple(view[other] for other in view if other != mode))
        ]
        trials.append(min(forms, key=_distance, default=Trial(hypothesis.name, None)))
    return Diagnosis(tuple(trials), _named(trials))


def _distance(trial: Trial) -> tuple[bool, int]:
    assert trial.proposal
    return not trial.proposal.match.fits, trial.proposal.match.n_left


def _named(trials: Sequence[Trial]) -> tuple[Trial, ...]:
    """Of those that fit, the ones that leave the fewest records unexplained."""
    fitting = {trial: trial.proposal for trial in trials if trial.proposal and trial.proposal.match.fits}
    left = {trial: proposal.match.n_left for trial, proposal in fitting.items()}
    lines = sorted((trial for trial in fitting if fitting[trial].slope is not None), key=lambda t: fitting[t].rms_db)
    least = min((left[trial] for trial in fitting if trial not in lines), default=None)
    # A line lets a record or two in or out by chance. That neither ranks lines, nor puts one before a simpler fault.
    if least is None or any(not is_most(left[line], least) for line in lines):
        return tuple(lines)
    named = [trial for trial in fitting if trial not in lines and left[trial] == least]
    if len(named) > 1 and named[-1].cause == CONSTANT_BIAS:
        # A constant that has a name is not listed again as a mere bias, nor as a nearly level line.
        return tuple(named[:-1])
    return (*named, *(line for line in lines if left[line] <= least))


def _in_words(trial: Trial) -> str:
    assert trial.proposal
    detail = f": {trial.proposal.detail}" if trial.proposal.detail else ""
    return f"{described(trial.cause, trial.proposal.slope)} ({trial.cause}{detail})"
