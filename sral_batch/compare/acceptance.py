"""The verdict on each reprocessing: the tables acceptance, acceptance_cycles and acceptance_faults.

`evidence` collects the facts. Each of CHECKS then gives its reasons against the candidate, and the first that has any
decides the status. A candidate passes if none has.
"""

from collections.abc import Callable, Iterator
from datetime import datetime
from typing import cast

import numpy as np
import pandas as pd

from sral_batch.compare import sentences
from sral_batch.compare.coverage import SelectedProducts, utc_second
from sral_batch.compare.evidence import ReprocessingEvidence, gather_evidence
from sral_batch.compare.pooled import pooled_deltas
from sral_batch.compare.pooled_power import pooled_power
from sral_batch.compare.power import FEWEST_TWINS
from sral_batch.compare.processings import NEARLY_ALL, choose_comparisons
from sral_batch.compare.sentences import n_pairs
from sral_batch.results import Results
from sral_batch.tables.codes import Status
from sral_batch.tables.frames import records_of
from sral_batch.tables.rows.compare import HOLLOW, POWER, STATES, AcceptanceRow, Deltas, ModePower
from sral_batch.wording import counted, mode_names, percent


def add_acceptance(results: Results) -> None:
    """Add the verdict on every reprocessing that the run compares, with its gaps and its products by cycle."""
    comparisons = [each for each in choose_comparisons(results.selected, results.config) if each.is_reprocessing]
    if not comparisons:
        return
    for evidence in gather_evidence(comparisons, SelectedProducts(results), results):
        results.add("acceptance", [acceptance_row(evidence)])
        results.add("acceptance_cycles", _cycles(evidence.references).assign(**evidence.keys))
        results.add("acceptance_faults", evidence.faults.assign(**evidence.keys))


def _cycles(references: pd.DataFrame) -> pd.DataFrame:
    """Count the reference's products in each state, by cycle."""
    counts = {f"n_{state}": references["state"] == state for state in STATES}
    times = {end: pd.to_datetime(references[f"{end}_s"].round(), unit="s", utc=True) for end in ("start", "stop")}
    cycles = references.assign(**counts, **times).groupby("cycle", dropna=False, as_index=False)
    return cycles.agg({"start": "min", "stop": "max"} | dict.fromkeys(counts, "sum"))


# ---- The checks. Each yields its reasons against the candidate, in words.


def _faults(evidence: ReprocessingEvidence) -> Iterator[str]:
    """Nothing that was delivered may be wrong, unreadable or mostly empty."""
    config, covered = evidence.config, evidence.covered
    if len(evidence.differences):
        yield (
            f"it differs by more than max_delta_db, {config.max_delta_db:g} dB, beyond the constants:"
            f" {sentences.difference_groups(evidence.differences)}"
        )
    if (evidence.differences["term"] == POWER).any():
        yield _joining_offsets(evidence)
    if len(silent := evidence.pairs[evidence.pairs["n_power_lost"].fillna(0) > _most_lost(evidence.pairs)]):
        yield (
            f"most waveforms of the candidate are fill or empty in {mode_names(silent['mode'])} of"
            f" {counted(n_pairs(silent), 'pair')}, such as {silent['candidate'].iloc[0]}"
        )
    faults = evidence.faults["fault"].value_counts(sort=False)
    if count := int((own := faults.drop(HOLLOW, errors="ignore")).sum()):
        kinds = ", ".join(f"{each:,} {fault}" for fault, each in sorted(own.items()))
        yield f"{count:,} of the candidate's products {'needs' if count == 1 else 'need'} attention ({kinds})"
    if n_ill_covered := int(faults.get(HOLLOW, 0)):
        references = counted(n_ill_covered)
        yield f"for {references} of the reference, the twin product has under half of the {covered.kind} records"
    # So much is lacking that the rest of the campaign could not make up for it.
    if is_ragged := covered.n_lost > (1 - config.min_covered) * covered.n_records + 1e-6:
        yield (
            f"the delivered products lack a valid twin for {covered.n_lost:,} of the reference's {covered.n_records:,}"
            f" {covered.kind} records, where min_covered asks for {100 * config.min_covered:g}%"
        )
    if n_ill_covered or is_ragged:
        yield from _unmatched_pairs(evidence)


def _most_lost(pairs: pd.DataFrame) -> "pd.Series[int]":
    """For each pair, how many sampled waveforms the candidate may lack: half of the reference's, or a few."""
    return pairs["n_power_all"].fillna(0).clip(lower=FEWEST_TWINS)


def _joining_offsets(evidence: ReprocessingEvidence) -> str:
    """The measured offsets that join the reference's sigma0 to the candidate's, in words. Empty with no waveforms."""
    pairs, differences = evidence.pairs[evidence.pairs["n_power"].fillna(0) > 0], evidence.differences
    if pairs.empty:
        return ""
    n_differing = differences.drop_duplicates(["reference", "candidate", "mode"])["mode"].value_counts()
    shares = n_differing / pairs["mode"].value_counts().reindex(n_differing.index)
    is_uniform = bool((differences["term"] == POWER).all() and (shares >= NEARLY_ALL).all())
    pooled = pooled_power(pairs, ["reference_calibration", "candidate_calibration", "mode"])
    return sentences.joining_phrase(pooled, is_uniform)


def _shortfall(evidence: ReprocessingEvidence) -> Iterator[str]:
    """A share of min_covered of the reference's valid records must have a twin."""
    share, least = evidence.covered.share, evidence.config.min_covered
    if share is not None and share < least:
        gaps = f", and the candidate has {counted(evidence.n_gaps, 'gap')}" if evidence.n_gaps else ""
        yield (
            f"only {percent(share)} of the reference's {evidence.covered.kind} records have a valid twin,"
            f" where min_covered asks for {100 * least:g}%{gaps}"
        )


def _lack_of_evidence(evidence: ReprocessingEvidence) -> Iterator[str]:
    """The twins' scale factors must have been compared: a twin that was not is no evidence of agreement."""
    n_compared, n_twins = evidence.n_compared, evidence.n_twins
    if evidence.n_unfetched:
        yield f"{counted(evidence.n_unfetched)} could not be fetched"
    if evidence.period is None:
        yield "the reference has no product that needs a twin"
    elif evidence.covered.share is None:
        yield "the reference has no valid record in the period, so there is nothing to hold the candidate against"
    elif evidence.level2 and evidence.pairs.empty and n_twins:
        yield "no scale factor could be compared, for that takes both enhanced files: see level2_pairs for sigma0"
    elif not n_compared:
        yield "; ".join(["no record could be compared", *_unmatched_pairs(evidence)])
    elif n_compared < evidence.config.min_covered * n_twins and not evidence.level2:
        yield f"only {percent(n_compared / n_twins)} of the twins have constants to be compared by"


CHECKS: dict[Status, Callable[[ReprocessingEvidence], Iterator[str]]] = {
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
    if count := evidence.n_other_band_uncompared:
        yield f"the C band was not compared in {counted(count, 'pair')}, for lack of constants or of its records"
    if evidence.level2 and (n_compared := evidence.n_compared):
        if n_compared < evidence.config.min_covered * evidence.n_twins:
            yield f"the scale factors of only {percent(n_compared / evidence.n_twins)} of the twins were compared"
        yield "the differences are those of the scale factor: for sigma0 see level2_pairs"


def _unjudged_products(evidence: ReprocessingEvidence, status: Status) -> Iterator[str]:
    """A phrase for each kind of product on which the verdict says nothing."""
    if (count := evidence.n_outside["reference"]) and evidence.is_continued:
        yield f"no twin is due for {counted(count)} of the reference: there the operational stream takes over"
    if count := evidence.n_outside["candidate"]:
        yield f"{counted(count)} of the candidate {'lies' if count == 1 else 'lie'} outside this reference's period"
    if status == Status.PASSED and (count := int((evidence.references["state"] == "missing").sum())):
        yield f"no twin product has come for {counted(count)} of the reference, which min_covered allows"
    if count := evidence.n_unusable_references:
        yield f"{counted(count)} of the reference could not be used: unreadable, or without a valid record"


def _unmatched_pairs(evidence: ReprocessingEvidence) -> Iterator[str]:
    """A phrase on the pairs in which no record matched, with an example. Nothing if there is no such pair."""
    unmatched = evidence.pairs[(evidence.pairs["n_matched"] == 0) & ~evidence.pairs["seam"]]
    if count := n_pairs(unmatched):
        first = unmatched.iloc[0]
        yield f"{counted(count, 'pair')} gave no numbers, such as {first['candidate']} ({first['message']})"


# ---- The row


def acceptance_row(evidence: ReprocessingEvidence) -> AcceptanceRow:
    """Judge the evidence, and give the comparison's row of the acceptance table."""
    reasons = {status: list(check(evidence)) for status, check in CHECKS.items()}
    status = next((status for status, found in reasons.items() if found), Status.PASSED)
    period, pairs, differences = evidence.period, evidence.pairs, evidence.differences
    pooled = pooled_deltas(pairs, ["satellite"]).drop(columns="satellite").to_dict("records")
    trial_start, trial_stop = _longest_delivered(evidence.references) if reasons[Status.INCOMPLETE] else (None, None)
    mended, not_judged = sentences.mended_phrase(evidence.mended), "; ".join(_not_judged(evidence, status))
    advice = sentences.trial_advice(trial_start, trial_stop) if status == Status.INCOMPLETE else ""
    offsets = _joining_offsets(evidence)
    by_term = differences.drop_duplicates(["reference", "candidate", "mode", "term"])
    return AcceptanceRow(
        **evidence.keys,
        **(cast(Deltas, pooled[0]) if pooled else Deltas(n_matched=0)),
        **_power_columns(pairs),
        joining_offsets=offsets,
        status=status.value,
        passed=status == Status.PASSED,
        delivered=evidence.delivered,
        covered=evidence.covered.share,
        reasons="; ".join(reasons.get(status, [])),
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
        n_need_attention=int((evidence.faults["fault"] != HOLLOW).sum()),
        n_reference_outside=evidence.n_outside["reference"],
        n_candidate_outside=evidence.n_outside["candidate"],
    )


def _power_columns(pairs: pd.DataFrame) -> ModePower:
    """The PowerDeltas of the mode whose power differs most, and that `power_mode`. A mean of two would fit neither."""
    by_mode = records_of(pooled_power(pairs, ["mode"]).rename(columns={"mode": "power_mode"}))
    return cast(ModePower, max(by_mode, key=lambda row: abs(row["delta_power_db"]), default={}))


def _worst_delta_db(evidence: ReprocessingEvidence) -> float | None:
    """The largest size among the differences. With none, the largest mean of a pair's three terms."""
    pairs = evidence.pairs[(evidence.pairs["n_matched"] > 0) & ~evidence.pairs["seam"]]
    terms = pairs[["delta_agc_db", "delta_sig0_cal_db", "delta_geometry_db"]].sum(axis=1)
    sizes = (evidence.differences["size_db"] if len(evidence.differences) else terms).to_numpy(float)
    return float(sizes[np.abs(sizes).argmax()]) if len(sizes) else None


def _longest_delivered(references: pd.DataFrame) -> tuple[datetime | None, datetime | None]:
    """The start and stop of the longest period in which no product of the reference lacks its twin product."""
    runs = references[references["has_twin"]].groupby((references["state"] == "missing").cumsum())
    if not len(spans := runs.agg({"start_s": "min", "stop_s": "max", "seconds": "sum"})):
        return None, None
    start_s, stop_s, _ = spans.iloc[int(spans["seconds"].argmax())]
    return utc_second(start_s), utc_second(stop_s)
