"""The difference in scale factor between two products of one stretch of track, split by cause."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple, TypeVar, cast

import numpy as np

from sral_batch.archive.names import ProductName
from sral_batch.audit.identify import learnt_remarks
from sral_batch.audit.verdict import judge
from sral_batch.compare.collocate import Match, OrderedTrack, match
from sral_batch.compare.valid_records import Ranks, span_s, valid_inputs, valid_sigma0
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.model import Extract, Records
from sral_batch.physics import budget
from sral_batch.physics.arrays import Floats, Indices, as_slice
from sral_batch.physics.calibration import SIDES
from sral_batch.physics.channels import Mode
from sral_batch.tables.codes import Verdict
from sral_batch.tables.rows.compare import PairRow
from sral_batch.tables.rows.products import ProductRow
from sral_batch.tables.schemas import TableRow

Selection = Indices | slice

SAME_ORBIT = (5.0, 0.05)
"""In metres of altitude and metres a second. Within it the budget is linear to 2e-6 dB, so the means will do."""


@dataclass(frozen=True)
class Calibrated:
    """One mode's records, and the constants that they carry."""

    records: Records
    calibration: str
    """Its fitted one, else that of its residual."""
    constants_db: Floats | float
    """Their sum: one for all valid records, or each one's own, with NaN where it has none."""
    remarks: tuple[str, ...]


def calibrated(extract: Extract, rows: dict[str, ProductRow], settings: AuditSettings) -> dict[str, Calibrated]:
    """The modes that were compared with the budget. What the numbers carry counts, not what the name says."""
    found: dict[str, Calibrated] = {}
    # Only where records stray can they carry different constants, and only there is judging again worth its time.
    even = all(row["verdict"] in (Verdict.CONSISTENT, Verdict.NOT_AUDITABLE) for row in rows.values())
    judgements = {} if even else {each.residuals.mode: each for each in judge(extract, settings)}
    for mode, records in extract.modes.items():
        row = rows[mode]
        if not row["n_compared"]:
            continue
        name = row["fitted_calibration"] or row["calibration"] or ""
        remarks = learnt_remarks([name], settings)
        if judgement := judgements.get(mode):
            if judgement.is_mixed:
                names = list(dict.fromkeys(segment.calibration for segment in judgement.segments))
                remarks = [f"{extract.name.product} holds {' and '.join(names)}: each record has its own constants"]
                remarks += learnt_remarks(names, settings)
            found[mode] = Calibrated(records, name, judgement.record_constants_db(settings), tuple(remarks))
            continue
        by_side = [settings.calibrations.get(name).constants(extract.satellite, side, mode) for side in SIDES]
        side_a, side_b = (budget.constants_db(mode, each) if each else np.nan for each in by_side)
        on_b = records.side == 1
        constants_db = np.where(on_b, side_b, side_a) if on_b.any() else side_a
        found[mode] = Calibrated(records, name, constants_db, tuple(remarks))
    return found


def difference(mode: Mode, reference: Calibrated, candidate: Calibrated, matched: Match) -> PairRow:
    row = PairRow(
        reference_calibration=reference.calibration,
        candidate_calibration=candidate.calibration,
        n_matched=0,
        message=matched.message,
    )
    if not len(matched):
        return row
    row["message"] = "; ".join(filter(None, dict.fromkeys((matched.message, *reference.remarks, *candidate.remarks))))
    old, new = as_slice(matched.reference), as_slice(matched.candidate)
    constants = np.atleast_1d(_at(candidate.constants_db, new) - _at(reference.constants_db, old))
    if not np.isfinite(constants).all():
        constants = np.broadcast_to(constants, len(matched))
        known = np.isfinite(constants)
        old, new, constants = matched.reference[known], matched.candidate[known], constants[known]
        left_out = f"{len(matched) - len(constants)} of {len(matched)} matches left out: their side has no constants"
        row["message"] = "; ".join(filter(None, (row["message"], left_out)))
        if not len(constants):
            return row

    before, after = reference.records, candidate.records
    delta = after.scale_factor_db[new] - before.scale_factor_db[old]
    row["n_matched"] = len(delta)
    row["delta_mean_db"] = float(delta.mean())
    row["delta_std_db"] = float(delta.std())
    row["delta_constants_db"] = float(constants.mean())
    row["delta_agc_db"] = float((after.agc_db[new] - before.agc_db[old]).mean())
    row["delta_sig0_cal_db"] = float((after.sig0_cal_db[new] - before.sig0_cal_db[old]).mean())
    row["delta_geometry_db"] = _delta_geometry_db(mode, _orbit(before, old), _orbit(after, new))
    explained = row["delta_constants_db"] + row["delta_agc_db"] + row["delta_sig0_cal_db"] + row["delta_geometry_db"]
    row["delta_unexplained_db"] = row["delta_mean_db"] - explained
    return row


def _at(values: Floats | float, records: Selection) -> Floats | float:
    return values[records] if isinstance(values, np.ndarray) else values


def _orbit(records: Records, at: Selection) -> list[Floats]:
    return [values[at] for values in (records.altitude_m, records.speed_m_s) if values is not None]


def _delta_geometry_db(mode: Mode, before: list[Floats], after: list[Floats]) -> float:
    if all(map(np.array_equal, before, after)):
        return 0.0
    if all(np.abs(new - old).max() <= most for old, new, most in zip(before, after, SAME_ORBIT, strict=False)):
        before, after = ([values.mean(keepdims=True) for values in orbit] for orbit in (before, after))
    return float((budget.geometry_db(mode, *after) - budget.geometry_db(mode, *before)).mean())


Made = TypeVar("Made")


class Pair(NamedTuple):
    reference: ProductName
    candidate: ProductName
    reference_processing: str
    candidate_processing: str

    @property
    def anchor(self) -> ProductName:
        """The longer of the two. Its extract is loaded once for all the granules that face it."""
        return max(self.candidate, self.reference, key=lambda name: name.stop - name.start)

    @property
    def partner(self) -> ProductName:
        return self.reference if self.anchor is self.candidate else self.candidate

    @property
    def within_s(self) -> tuple[float, float]:
        """When both should have records, however their names were rounded. In seconds since 2000."""
        (start, stop), (other_start, other_stop) = span_s(self.reference), span_s(self.candidate)
        return max(start, other_start) + 1, min(stop, other_stop) - 1

    def columns(self) -> PairRow:
        reference, candidate = self.reference, self.candidate
        return PairRow(
            reference=reference.product,
            candidate=candidate.product,
            start=max(reference.start, candidate.start),
            stop=min(reference.stop, candidate.stop),
            satellite=candidate.satellite,
            product_type=candidate.product_type,
            cycle=candidate.cycle,
            reference_processing=self.reference_processing,
            candidate_processing=self.candidate_processing,
            reference_timeliness=reference.timeliness,
            candidate_timeliness=candidate.timeliness,
        )


@dataclass(frozen=True)
class PairedProduct:
    """One side of a pair. What is worked out of it is kept, since many granules may face it."""

    extract: Extract
    rows: dict[str, ProductRow]
    """Its rows of the products table, by mode."""
    _made: dict[Hashable, object] = field(default_factory=dict)

    def once(self, key: Hashable, make: Callable[[], Made]) -> Made:
        if key not in self._made:
            self._made[key] = make()
        return cast(Made, self._made[key])

    @cached_property
    def inputs(self) -> dict[str, OrderedTrack]:
        """Each mode's records that can be held to the budget."""
        found: dict[str, OrderedTrack] = {}
        for mode, records in self.extract.modes.items():
            whole = self.rows[mode]["n_compared"] == len(records.time_s)
            found[mode] = OrderedTrack(records, np.ones(len(records.time_s), bool) if whole else valid_inputs(records))
        return found

    @cached_property
    def valid(self) -> dict[str, Ranks]:
        """Each mode's valid records, as the stretches table has them."""
        modes = self.inputs | valid_sigma0(self.extract)
        return {mode: Ranks(self.extract.name.product, mode, ordered) for mode, ordered in modes.items()}

    def calibrated(self, settings: AuditSettings) -> dict[str, Calibrated]:
        return self.once("calibrated", partial(calibrated, self.extract, self.rows, settings))


def compare_scale_factors(
    pair: Pair, reference: PairedProduct, candidate: PairedProduct, settings: AuditSettings
) -> Iterator[TableRow]:
    matches = {}
    for mode, records in candidate.extract.modes.items():
        if records.why_not_in_file or reference.extract.modes[mode].why_not_in_file:
            continue
        inputs = reference.inputs[mode], candidate.inputs[mode]
        matches[mode] = matched = match(*inputs, pair.within_s)
        old, new = (twin.calibrated(settings).get(mode) for twin in (reference, candidate))
        if old and new:
            row = difference(mode, old, new, matched)
        else:
            label, lacking = ("candidate", candidate) if old else ("reference", reference)
            row = PairRow(n_matched=0, message=f"the {label} is not auditable: {lacking.rows[mode]['message']}")
        yield "pairs", pair.columns() | row | {"mode": mode}

    for label, ranks in reference.valid.items():
        if (other := candidate.valid.get(label)) is None:
            continue
        if ranks.ordered is reference.inputs.get(label) and other.ordered is candidate.inputs.get(label):
            twinned = next((each.reference for mode, each in matches.items() if mode == label), np.empty(0, np.intp))
        else:
            twinned = _with_sigma0(ranks.ordered, other.ordered)
        for run in ranks.runs(twinned, pair.candidate_processing):
            yield "twins", run


def _with_sigma0(reference: OrderedTrack, candidate: OrderedTrack) -> Indices:
    """The reference's records that have a twin. One at 1 Hz stands for all at 20 Hz within its second."""
    matched = match(reference, candidate)
    if not len(matched) or not candidate.spacing_s > 10 * reference.spacing_s:
        return matched.reference
    seconds = candidate.track.time_s[matched.candidate]
    nearest = seconds[np.searchsorted((seconds[1:] + seconds[:-1]) / 2, reference.time_s)]
    return reference.records[np.abs(reference.time_s - nearest) <= candidate.spacing_s / 2 + reference.spacing_s]
