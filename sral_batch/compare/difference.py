"""The difference in scale factor between two products of the same track, split into its causes.

The parts are the calibrations' constants, AGC, sig0_cal, geometry and an unexplained rest. They add up to the mean
difference.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple, TypeVar, cast

import numpy as np

from sral_batch.archive.names import ProductName
from sral_batch.audit.identify import learnt_remarks
from sral_batch.audit.verdict import judge
from sral_batch.compare.collocate import Match, OrderedTrack, match
from sral_batch.compare.valid_records import RankedRecords, valid_inputs, valid_sigma0
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.model import Extract, Records
from sral_batch.extracts.period import sensing_s
from sral_batch.physics import budget
from sral_batch.physics.arrays import Floats, Indices, as_slice
from sral_batch.physics.calibration import SIDES
from sral_batch.physics.channels import Mode
from sral_batch.tables.codes import Verdict
from sral_batch.tables.rows.compare import PairRow
from sral_batch.tables.rows.products import ProductRow
from sral_batch.tables.schemas import TableRow

Selection = Indices | slice
T = TypeVar("T")

SAME_ORBIT = (5.0, 0.05)
"""A change of altitude (m) and speed (m/s) within which the budget is linear to 2e-6 dB, so that means will do."""


class Pair(NamedTuple):
    """A product of the reference and one of the candidate that share track, with the labels of their processings."""

    reference: ProductName
    candidate: ProductName
    reference_processing: str
    candidate_processing: str

    @property
    def anchor(self) -> ProductName:
        """The longer product. Its extract is loaded once for all the granules that are paired with it."""
        return max(self.candidate, self.reference, key=lambda name: name.stop - name.start)

    @property
    def partner(self) -> ProductName:
        """The product that is not the anchor."""
        return self.reference if self.anchor is self.candidate else self.candidate

    @property
    def within_s(self) -> tuple[float, float]:
        """The interval in which both should have records, however their names were rounded, in seconds since 2000."""
        (start, stop), (other_start, other_stop) = sensing_s(self.reference), sensing_s(self.candidate)
        return max(start, other_start) + 1, min(stop, other_stop) - 1

    def columns(self) -> PairRow:
        """The columns of the pairs table that follow from the two names."""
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
class CalibratedRecords:
    """One mode's records, and the calibration constants that they carry."""

    records: Records
    calibration: str
    """The fitted calibration, or else the one that the residual was taken with."""
    constants_db: Floats | float
    """The sum of the constants: one number for all valid records, or one for each, with NaN where it has none."""
    remarks: tuple[str, ...]


@dataclass(frozen=True)
class PairedProduct:
    """One product of a pair. What is computed from it is cached, since it may be paired with many granules."""

    extract: Extract
    rows: dict[str, ProductRow]
    """Its rows of the products table, by mode."""
    _cache: dict[Hashable, object] = field(default_factory=dict)

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return what `make` gives, calling it only the first time for each key."""
        if key not in self._cache:
            self._cache[key] = make()
        return cast(T, self._cache[key])

    @cached_property
    def inputs(self) -> dict[str, OrderedTrack]:
        """By mode, the records that have a scale factor and every input of the budget."""
        found: dict[str, OrderedTrack] = {}
        for mode, records in self.extract.modes.items():
            whole = self.rows[mode]["n_compared"] == len(records.time_s)
            found[mode] = OrderedTrack(records, np.ones(len(records.time_s), bool) if whole else valid_inputs(records))
        return found

    @cached_property
    def valid(self) -> dict[str, RankedRecords]:
        """By mode, the records that count for coverage: `inputs` at Level 1, and those with a sigma0 at Level 2."""
        modes = self.inputs | valid_sigma0(self.extract)
        return {mode: RankedRecords(self.extract.name.product, mode, ordered) for mode, ordered in modes.items()}

    def calibrated(self, settings: AuditSettings) -> dict[str, CalibratedRecords]:
        """By audited mode, the records with their constants."""
        return self.once("calibrated", partial(calibrated_records, self.extract, self.rows, settings))


def compare_scale_factors(
    pair: Pair, reference: PairedProduct, candidate: PairedProduct, settings: AuditSettings
) -> Iterator[TableRow]:
    """Compare the two products of a pair. Yields a row of pairs for each mode, then the rows of twin_ranges."""
    matches: dict[str, Indices] = {}
    for mode, records in candidate.extract.modes.items():
        if records.why_not_in_file or reference.extract.modes[mode].why_not_in_file:
            continue
        matched = match(reference.inputs[mode], candidate.inputs[mode], pair.within_s)
        matches[mode] = matched.reference
        old, new = (product.calibrated(settings).get(mode) for product in (reference, candidate))
        if old and new:
            row = difference(mode, old, new, matched)
        else:
            role, lacking = ("candidate", candidate) if old else ("reference", reference)
            row = PairRow(n_matched=0, message=f"the {role} is not auditable: {lacking.rows[mode]['message']}")
        yield "pairs", pair.columns() | row | {"mode": mode}
    yield from _twin_range_rows(pair, reference, candidate, matches)


def _twin_range_rows(
    pair: Pair, reference: PairedProduct, candidate: PairedProduct, matches: dict[str, Indices]
) -> Iterator[TableRow]:
    """A pair's rows of twin_ranges. `matches` has, by mode, the reference's records that were matched already."""
    for mode, own in reference.valid.items():
        if (other := candidate.valid.get(mode)) is None:
            continue
        if own.ordered is reference.inputs.get(mode) and other.ordered is candidate.inputs.get(mode):
            with_twin = matches.get(mode, np.empty(0, np.intp))
        else:  # Level 2 is valid by its sigma0, so other records are to be matched.
            with_twin = _sigma0_twins(own.ordered, other.ordered)
        for row in own.twin_ranges(with_twin, pair.candidate_processing):
            yield "twin_ranges", row


def _sigma0_twins(reference: OrderedTrack, candidate: OrderedTrack) -> Indices:
    """Positions of the reference's Level-2 records that have a twin. A 1 Hz twin stands for its whole second."""
    matched = match(reference, candidate)
    if not len(matched) or not candidate.spacing_s > 10 * reference.spacing_s:
        return matched.reference
    seconds = candidate.track.time_s[matched.candidate]
    nearest = seconds[np.searchsorted((seconds[1:] + seconds[:-1]) / 2, reference.time_s)]
    return reference.records[np.abs(reference.time_s - nearest) <= candidate.spacing_s / 2 + reference.spacing_s]


def calibrated_records(
    extract: Extract, rows: dict[str, ProductRow], settings: AuditSettings
) -> dict[str, CalibratedRecords]:
    """The constants that each audited mode of a product carries: those that its numbers fit, whatever its name says."""
    found: dict[str, CalibratedRecords] = {}
    # Only a product with a fault can mix calibrations, so only then is it worth the time to judge it again.
    uniform = all(row["verdict"] in (Verdict.CONSISTENT, Verdict.NOT_AUDITABLE) for row in rows.values())
    judgements = {} if uniform else {each.residuals.mode: each for each in judge(extract, settings)}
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
            found[mode] = CalibratedRecords(records, name, judgement.record_constants_db(settings), tuple(remarks))
            continue
        by_side = [settings.calibrations.get(name).constants(extract.satellite, side, mode) for side in SIDES]
        side_a, side_b = (budget.constants_db(mode, each) if each else np.nan for each in by_side)
        on_b = records.side == 1
        constants_db = np.where(on_b, side_b, side_a) if on_b.any() else side_a
        found[mode] = CalibratedRecords(records, name, constants_db, tuple(remarks))
    return found


def difference(mode: Mode, reference: CalibratedRecords, candidate: CalibratedRecords, matched: Match) -> PairRow:
    """The columns of a row of pairs that hold one mode's mean difference over the matched records, and its parts."""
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
    constants = np.atleast_1d(_select(candidate.constants_db, new) - _select(reference.constants_db, old))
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


def _select(values: Floats | float, records: Selection) -> Floats | float:
    """The values at these records. A single number stands for all of them."""
    return values[records] if isinstance(values, np.ndarray) else values


def _orbit(records: Records, at: Selection) -> list[Floats]:
    """The altitude at these records, and the speed if the mode has one."""
    return [values[at] for values in (records.altitude_m, records.speed_m_s) if values is not None]


def _delta_geometry_db(mode: Mode, before: list[Floats], after: list[Floats]) -> float:
    """The mean change of the budget's geometry term from one `_orbit` to another."""
    if all(map(np.array_equal, before, after)):
        return 0.0
    if all(np.abs(new - old).max() <= most for old, new, most in zip(before, after, SAME_ORBIT, strict=False)):
        before, after = ([values.mean(keepdims=True) for values in orbit] for orbit in (before, after))
    return float((budget.geometry_db(mode, *after) - budget.geometry_db(mode, *before)).mean())
