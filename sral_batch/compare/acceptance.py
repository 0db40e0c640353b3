"""The verdict on each reprocessing: the table acceptance, those that go with it, and joining_offsets.

`evidence` collects the facts, and the table checks says what each product has failed and what could not be checked. The
first of STATUSES that has a reason against the candidate is its status. It passes if none has.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from sral_batch.compare import sentences
from sral_batch.compare.coverage import utc_second
from sral_batch.compare.evidence import ReprocessingEvidence
from sral_batch.compare.joining import CommonChange, common_changes, joining_offsets, own_differences
from sral_batch.compare.pooled import pooled_deltas
from sral_batch.compare.pooled_power import QUANTITIES, pooled_power
from sral_batch.compare.sentences import n_pairs
from sral_batch.errors import Reason
from sral_batch.intervals import share_track_with
from sral_batch.physics.channels import KU, KU_MODES
from sral_batch.results import Results
from sral_batch.tables.codes import DIFFERENCE_CHECKS, LOSS_CHECKS, CheckOutcome, ProductState, Status, Verdict
from sral_batch.tables.frames import in_ku_band, is_in, records_of
from sral_batch.tables.rows.compare import STATES, AcceptanceRow, Deltas, ModePower
from sral_batch.wording import counted, percent

SOUND_REASONS = (
    Reason.NO_MODE, Reason.NO_BAND, Reason.LRM, Reason.NO_VALID_RECORD, Reason.NO_REFERENCE, Reason.NO_WAVEFORMS,
    Reason.NO_SERIES, Reason.NO_TWIN,
)  # fmt: skip
"""A check that was not run for one of these had nothing to look at. For any other reason, evidence is lacking."""
SAME_IN_BOTH_MODES_DB = 0.02
"""Means of SAR and PLRM that are this close, beyond three errors, are given as one."""


class _Reason(NamedTuple):
    """A reason in words, which may lead up to several particulars."""

    words: str
    particulars: Sequence[str] = ()

    def __str__(self) -> str:
        return f"{self.words}: {'; '.join(self.particulars)}" if self.particulars else self.words

    def one_by_one(self) -> list[str]:
        return [f"{self.words}: {each}" for each in self.particulars] or [self.words]


@dataclass(frozen=True)
class _Case:
    """A reprocessing, with the rows of the table checks that speak against it."""

    evidence: ReprocessingEvidence
    failed: pd.DataFrame
    """The checks that its products have failed, in the order of the checks."""
    not_run: pd.DataFrame
    """The checks of its products that lack evidence, and the products of the reference that could not be fetched."""
    faulty: "pd.Series[str]"
    """All products of the run that are faulty."""

    @classmethod
    def of(cls, evidence: ReprocessingEvidence, unpassed: pd.DataFrame, faulty: "pd.Series[str]") -> "_Case":
        keys, candidates = evidence.keys, evidence.candidates
        is_between = unpassed["product"].str.startswith(f"{keys['satellite']}_{keys['product_type']}")
        for role in ("reference_processing", "candidate_processing"):
            is_between &= unpassed[role] == keys[role]
        is_alone = unpassed["reference_processing"].isna()
        has_failed = unpassed["outcome"] == CheckOutcome.FAILED
        failed = unpassed[has_failed & (is_between | (is_alone & is_in(unpassed["product"], candidates["product"])))]
        rows = unpassed[~has_failed & (is_between | is_alone)]
        is_due = is_in(rows["product"], candidates["product"][candidates["has_reference"]])
        is_unfetched = rows["reason"] == Reason.UNFETCHED
        is_unfetched &= is_in(rows["product"], pd.concat([evidence.references["product"], candidates["product"]]))
        return cls(evidence, failed, rows[is_due | is_unfetched], faulty)

    @cached_property
    def common(self) -> list[CommonChange]:
        evidence = self.evidence
        return list(common_changes(evidence.ku_pairs, evidence.differences, evidence.config.max_delta_db))

    @cached_property
    def own_differences(self) -> pd.DataFrame:
        return own_differences(self.evidence.differences, self.common)

    @cached_property
    def sound_but_for_common(self) -> set[str]:
        """The twins whose only fault is a change that the whole reprocessing has."""
        sharing = {product for change in self.common for product in change.pairs["candidate"]}
        others = self.failed["product"][self.failed["check"] != "twin_power"]
        return sharing - {*others, *self.own_differences["candidate"]} if sharing else sharing

    @cached_property
    def joining(self) -> pd.DataFrame:
        """Its rows of joining_offsets."""
        return joining_offsets(self.evidence.ku_pairs, self.faulty[~self.faulty.isin(self.sound_but_for_common)])

    @cached_property
    def reasons(self) -> dict[Status, list[_Reason]]:
        """What speaks against it, by the status that it leads to."""
        return {
            status: [each if isinstance(each, _Reason) else _Reason(each) for each in against(self) if each]
            for status, against in STATUSES.items()
        }

    @property
    def status(self) -> Status:
        return next((status for status, found in self.reasons.items() if found), Status.PASSED)

    @cached_property
    def faults(self) -> pd.DataFrame:
        """A row for each product that has failed a check: the first `check`, and its `fault`."""
        rows = self.failed.drop_duplicates("product")
        return rows.assign(fault=rows["reason"].mask(rows["check"] == "readable", Verdict.UNREADABLE.value))

    @cached_property
    def own_faults(self) -> pd.DataFrame:
        """The `faults` of the products that are faulty by themselves."""
        return self.faults[self.faults["reference_processing"].isna()]


def add_acceptance(results: Results, reprocessings: Sequence[ReprocessingEvidence]) -> "pd.Series[str]":
    """Add the verdict on each reprocessing, with its faulty products, and its reference's products by cycle.

    Returns the products that no measured offset may rest on.
    """
    unsound = faulty = results.frame("states", where=pc.field("state") == ProductState.FAULTY.value)["product"]
    if not reprocessings:
        return unsound
    # Most of a mission's rows are of checks that had nothing to look at.
    had_nothing = pc.field("reason").isin(list(map(str, SOUND_REASONS)))
    unpassed = results.frame("unpassed_checks", where=(pc.field("outcome") == CheckOutcome.FAILED.value) | ~had_nothing)
    for evidence in reprocessings:
        case = _Case.of(evidence, unpassed, faulty)
        faults = case.faults[["product", "fault", "check"]].merge(evidence.candidates, how="left")
        results.add("acceptance", [_acceptance_row(case)])
        results.add("acceptance_cycles", _cycles(_with_states(evidence, faults)).assign(**evidence.keys))
        results.add("acceptance_faults", faults.assign(**_times(faults), **evidence.keys))
        reasons = [words for each in case.reasons.get(case.status, []) for words in each.one_by_one()]
        results.add("acceptance_reasons", [{**evidence.keys, "reason": words} for words in reasons])
        if not evidence.level2:
            results.add("joining_offsets", case.joining)
        unsound = unsound[~unsound.isin(case.sound_but_for_common)]
    return unsound


def _with_states(evidence: ReprocessingEvidence, faults: pd.DataFrame) -> pd.DataFrame:
    """The products of the reference, each with its `state` among STATES."""
    references, pairs, ends = evidence.references, evidence.ku_pairs, ["start_s", "stop_s"]
    compared = pairs["reference"][(pairs["n_matched"] > 0) & ~pairs["seam"].astype(bool)]
    states = {
        "differing": share_track_with(references[ends].to_numpy(), faults[ends].dropna().to_numpy()),
        "missing": references["is_missing"].to_numpy(bool),
        "passed": is_in(references["product"], compared),
    }
    return references.assign(state=np.select(list(states.values()), list(states), "unjudged"))


def _times(rows: pd.DataFrame) -> dict[str, "pd.Series[pd.Timestamp]"]:
    """The columns `start` and `stop`, from `start_s` and `stop_s`."""
    return {end: pd.to_datetime(rows[f"{end}_s"].round(), unit="s", utc=True) for end in ("start", "stop")}


def _cycles(references: pd.DataFrame) -> pd.DataFrame:
    """Count the reference's products in each state, by cycle."""
    counts = {f"n_{state}": references["state"] == state for state in STATES}
    cycles = references.assign(**counts, **_times(references)).groupby("cycle", dropna=False, as_index=False)
    return cycles.agg({"start": "min", "stop": "max"} | dict.fromkeys(counts, "sum"))


# ---- The reasons against the candidate, in words


def _faults(case: _Case) -> Iterator[str | _Reason]:
    """No product that was delivered may have failed a check."""
    evidence, config, faults = case.evidence, case.evidence.config, case.faults
    for change in case.common:
        yield sentences.common_phrase(change, config.expect_power_db)
    if case.failed["check"].isin(DIFFERENCE_CHECKS).any() and len(case.own_differences):
        limit = f"it differs by more than max_delta_db, {config.max_delta_db:g} dB, beyond the constants"
        declared = " and what was declared" * bool(config.expect_power_db)
        yield _Reason(limit + declared, sentences.difference_phrases(case.own_differences))
    if case.common:
        yield sentences.joining_phrase(case.joining)
    if count := len(own := case.own_faults):
        needs = "needs" if count == 1 else "need"
        yield f"{count:,} of the candidate's products {needs} attention ({sentences.fault_counts(own['fault'])})"
    # What a faulty product has lost, its own fault says.
    losses = case.failed[case.failed["check"].isin(LOSS_CHECKS) & ~is_in(case.failed["product"], own["product"])]
    if len(losses):
        yield f"{sentences.loss_groups(losses)}, where min_covered asks for {100 * config.min_covered:g}%"
        yield from _unmatched_pairs(evidence)
    if len(others := faults[~faults["check"].isin([*own["check"], *DIFFERENCE_CHECKS, *LOSS_CHECKS])]):
        yield f"other checks fail in {counted(len(others), 'twin')} ({sentences.fault_counts(others['fault'])})"


def _shortfall(case: _Case) -> Iterator[str]:
    """A share of min_covered of the reference's valid records must have a twin."""
    evidence = case.evidence
    share, least = evidence.covered.share, evidence.config.min_covered
    if share is not None and share < least:
        gaps = f", and the candidate has {counted(evidence.n_gaps, 'gap')}" if evidence.n_gaps else ""
        yield (
            f"only {percent(share)} of the reference's {evidence.covered.kind} records have a valid twin,"
            f" where min_covered asks for {100 * least:g}%{gaps}"
        )


def _lack_of_evidence(case: _Case) -> Iterator[str]:
    """Every check that had something to look at must have been run: one that was not is no evidence of agreement."""
    evidence, n_compared, n_twins = case.evidence, case.evidence.n_compared, case.evidence.n_twins
    not_run = case.not_run[~_lacks_other_constants(case.not_run)]
    for reason, rows in not_run.groupby("reason"):
        yield sentences.not_run_phrase(str(reason), rows["product"].nunique())
    if evidence.period is None:
        yield "the reference has no product that needs a twin"
    elif evidence.covered.share is None:
        yield "the reference has no valid record in the period, so there is nothing to hold the candidate against"
    elif not n_compared and not (not_run["reason"] == Reason.NO_ENHANCED_FILE).any():
        yield "; ".join(["no record could be compared", *_unmatched_pairs(evidence)])
    elif n_compared < evidence.config.min_covered * n_twins and not evidence.level2:
        yield f"only {percent(n_compared / n_twins)} of the twins have constants to be compared by"


def _lacks_other_constants(not_run: pd.DataFrame) -> "pd.Series[bool]":
    """Which checks are of the C band, and lack its constants. None are published, so the verdict does without."""
    return ~in_ku_band(not_run) & (not_run["reason"] == Reason.NO_CONSTANTS)


STATUSES: dict[Status, Callable[[_Case], Iterator[str | _Reason]]] = {
    Status.FAILED: _faults,
    Status.INCOMPLETE: _shortfall,
    Status.UNJUDGED: _lack_of_evidence,
}


def _not_judged(evidence: ReprocessingEvidence, status: Status) -> Iterator[str]:
    """What the verdict leaves unjudged, in words."""
    yield from _unjudged_products(evidence, status)
    if evidence.covered.share is not None and not evidence.covered.over_ocean:
        yield "the reference has no ocean record in the period, so covered is a share of all its valid records"
    if status in (Status.PASSED, Status.INCOMPLETE) and evidence.n_compared:
        yield from _unmatched_pairs(evidence)
    if evidence.config.band != [KU] and (count := _n_other_band_uncompared(evidence.pairs)):
        yield f"the C band was not compared in {counted(count, 'pair')}, for lack of constants or of its records"
    if evidence.config.expect_power_db and not evidence.ku_pairs["n_power"].fillna(0).any():
        yield "no waveform was compared, so the declared change of power was not seen"
    if evidence.level2 and evidence.n_compared:
        yield "the differences are those of the scale factor: for sigma0 see level2_pairs"


def _n_other_band_uncompared(pairs: pd.DataFrame) -> int:
    """Count the pairs of products that were compared in the Ku band, and in no other."""
    compared = pairs[(pairs["n_matched"] > 0) & ~pairs["seam"].astype(bool)]
    return int(compared["mode"].isin(KU_MODES).groupby([compared["reference"], compared["candidate"]]).all().sum())


def _unjudged_products(evidence: ReprocessingEvidence, status: Status) -> Iterator[str]:
    """A phrase for each kind of product on which the verdict says nothing."""
    if (count := evidence.n_outside["reference"]) and evidence.is_continued:
        yield f"no twin is due for {counted(count)} of the reference: there the operational stream takes over"
    if count := evidence.n_outside["candidate"]:
        yield f"{counted(count)} of the candidate {'lies' if count == 1 else 'lie'} outside this reference's period"
    if status == Status.PASSED and (count := int(evidence.references["is_missing"].sum())):
        yield f"no twin product has come for {counted(count)} of the reference, which min_covered allows"
    if count := evidence.n_unusable_references:
        yield f"{counted(count)} of the reference could not be used: unreadable, or without a valid record"


def _unmatched_pairs(evidence: ReprocessingEvidence) -> Iterator[str]:
    """A phrase on the pairs in which no record matched, with an example. Nothing if there is no such pair."""
    unmatched = evidence.ku_pairs[(evidence.ku_pairs["n_matched"] == 0) & ~evidence.ku_pairs["seam"]]
    if count := n_pairs(unmatched):
        first = unmatched.iloc[0]
        yield f"{counted(count, 'pair')} gave no numbers, such as {first['candidate']} ({first['message']})"


# ---- The row


def _acceptance_row(case: _Case) -> AcceptanceRow:
    """Judge a reprocessing, and give its row of the acceptance table."""
    evidence, reasons, status = case.evidence, case.reasons, case.status
    period, pairs, differences = evidence.period, evidence.ku_pairs, evidence.differences
    trial_start, trial_stop = _longest_delivered(evidence.references) if reasons[Status.INCOMPLETE] else (None, None)
    mended, not_judged = sentences.mended_phrase(evidence.mended), "; ".join(_not_judged(evidence, status))
    advice = sentences.trial_advice(trial_start, trial_stop) if status == Status.INCOMPLETE else ""
    offsets = sentences.joining_phrase(case.joining)
    by_term = differences.drop_duplicates(["reference", "candidate", "mode", "term"])
    return AcceptanceRow(
        **evidence.keys,
        **_scale_factor_columns(pairs),
        **_power_columns(pairs, evidence.config.max_delta_db),
        declared=sentences.declared_phrase(evidence.config),
        joining_offsets=offsets,
        status=status.value,
        passed=status == Status.PASSED,
        delivered=evidence.delivered,
        covered=evidence.covered.share,
        reasons="; ".join(map(str, reasons.get(status, []))),
        message="; ".join(filter(None, (offsets, mended, not_judged, advice))),
        mended=mended,
        not_judged=not_judged,
        start=utc_second(period[0]) if period else None,
        stop=utc_second(period[1]) if period else None,
        trial_start=trial_start,
        trial_stop=trial_stop,
        n_reference_records=evidence.covered.n_records,
        n_pairs=n_pairs(pairs[pairs["n_matched"] > 0]),
        n_pairs_differing=n_pairs(differences),
        n_differences=int(by_term["n_intervals"].sum()),
        worst_delta_db=_worst_delta_db(evidence),
        n_mended=evidence.mended["product"].nunique(),
        n_gaps=evidence.n_gaps,
        n_need_attention=len(case.own_faults),
        n_reference_outside=evidence.n_outside["reference"],
        n_candidate_outside=evidence.n_outside["candidate"],
    )


def _scale_factor_columns(pairs: pd.DataFrame) -> Deltas:
    """The means over both modes, but for those in which the modes differ: a mean of the two would fit neither."""
    by_mode, pooled = (pooled_deltas(pairs, [key]).drop(columns=key) for key in ("mode", "satellite"))
    if pooled.empty:
        return Deltas(n_matched=0)
    agrees = (by_mode.max() - by_mode.min() <= SAME_IN_BOTH_MODES_DB).to_dict()
    agrees |= {"n_matched": True, "delta_std_db": agrees["delta_mean_db"]}
    return cast(Deltas, {key: value for key, value in records_of(pooled)[0].items() if agrees[key]})


def _power_columns(pairs: pd.DataFrame, limit_db: float) -> ModePower:
    """The PowerDeltas of both modes if they agree, or else those of the only `power_mode` that is past the limit."""
    by_mode = pooled_power(pairs, ["mode"]).rename(columns={"mode": "power_mode"})
    rows: list[dict[str, Any]]
    if len(by_mode) and all(
        np.ptp(by_mode[mean]) <= SAME_IN_BOTH_MODES_DB + 3 * np.linalg.norm(by_mode[error].fillna(0))
        for mean, error in QUANTITIES.items()
    ):
        rows = records_of(pooled_power(pairs, ["satellite"]).drop(columns="satellite"))
    else:
        rows = records_of(by_mode[by_mode["delta_power_db"].abs() > limit_db + 3 * by_mode["delta_power_error_db"]])
    return cast(ModePower, rows[0] if len(rows) == 1 else {})


def _worst_delta_db(evidence: ReprocessingEvidence) -> float | None:
    """The largest size among the differences. With none, the largest mean of a pair's three terms."""
    pairs = evidence.ku_pairs[(evidence.ku_pairs["n_matched"] > 0) & ~evidence.ku_pairs["seam"]]
    terms = pairs[["delta_agc_db", "delta_sig0_cal_db", "delta_geometry_db"]].sum(axis=1)
    sizes = (evidence.differences["size_db"] if len(evidence.differences) else terms).to_numpy(float)
    return float(sizes[np.abs(sizes).argmax()]) if len(sizes) else None


def _longest_delivered(references: pd.DataFrame) -> tuple[datetime | None, datetime | None]:
    """The start and stop of the longest period in which no product of the reference lacks its twin product."""
    runs = references[references["has_twin"]].groupby(references["is_missing"].cumsum())
    if not len(spans := runs.agg({"start_s": "min", "stop_s": "max", "seconds": "sum"})):
        return None, None
    start_s, stop_s, _ = spans.iloc[int(spans["seconds"].argmax())]
    return utc_second(start_s), utc_second(stop_s)
