"""Compare two products of the same track: match their records, and split the difference in scale factor.

The parts are the calibrations' constants, AGC, sig0_cal, geometry and an unexplained rest. They add up to the mean
difference. `record_differences` finds where each part is too large.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeVar, cast

import numpy as np

from sral_batch.archive.names import ProductName
from sral_batch.compare.accounting import Account
from sral_batch.compare.collocate import Match, match
from sral_batch.compare.power import PowerTwins, power_columns
from sral_batch.compare.processings import STREAM_SUFFIX
from sral_batch.compare.profile_sums import pair_sums
from sral_batch.compare.record_differences import difference_rows
from sral_batch.compare.twins import CalibratedRecords, Twins, calibrated_records
from sral_batch.compare.valid_records import RankedRecords, valid_inputs, valid_sigma0
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import Reason
from sral_batch.extracts.model import Extract
from sral_batch.extracts.ordered import OrderedTrack
from sral_batch.extracts.period import sensing_s
from sral_batch.intervals import is_seam
from sral_batch.physics.arrays import Indices
from sral_batch.physics.channels import MODES, channel_of
from sral_batch.tables.rows.compare import PairRow
from sral_batch.tables.rows.products import ProductRow
from sral_batch.tables.schemas import TableRow

T = TypeVar("T")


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
            seam=bool(is_seam(reference.interval_s, candidate.interval_s)),
        )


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
        """By audited mode that the file has, the records that have a scale factor and every input of the budget."""
        found: dict[str, OrderedTrack] = {}
        for mode, row in self.rows.items():
            if (records := self.extract.records(channel_of(mode).mode)) is not None:
                whole = row["n_compared"] == len(records.time_s)
                found[mode] = OrderedTrack(records, np.ones(row["n_records"], bool) if whole else valid_inputs(records))
        return found

    @cached_property
    def valid(self) -> dict[str, RankedRecords]:
        """By Ku mode, the records that count for coverage: `inputs` at Level 1, and those with a sigma0 at Level 2."""
        modes = {mode: self.inputs[mode] for mode in self.extract.modes} | valid_sigma0(self.extract)
        return {mode: RankedRecords(self.extract.name.product, mode, ordered) for mode, ordered in modes.items()}

    def calibrated(self, settings: AuditSettings) -> dict[str, CalibratedRecords]:
        """By audited mode, the records with their constants."""
        return self.once("calibrated", partial(calibrated_records, self.extract, self.rows, settings))


class Allowed(NamedTuple):
    """What twins may differ by: the config keys of these names."""

    max_delta_db: float
    expect_power_db: dict[str, float]


def compare_scale_factors(
    pair: Pair, reference: PairedProduct, candidate: PairedProduct, settings: AuditSettings, allowed: Allowed
) -> Iterator[TableRow]:
    """Compare the two products of a pair.

    Yields its rows of pairs, differences, difference_traces, twin_losses, twin_ranges and twin_sums.
    """
    columns, matches = pair.columns(), dict[str, Match]()
    account = Account(columns, pair.within_s, reference.extract, candidate.extract, candidate.inputs)
    for mode in (mode for mode in MODES if mode in reference.inputs):
        if any(product.rows[mode]["reason"] == Reason.NO_ENHANCED_FILE for product in (reference, candidate)):
            continue
        if mode not in candidate.inputs:
            yield from account.of_absent_band(mode, reference.inputs[mode])
            continue
        matches[mode] = matched = match(reference.inputs[mode], candidate.inputs[mode], pair.within_s)
        yield from account.of_records(mode, reference.inputs[mode], candidate.inputs[mode], matched)
        waveforms = account.waveforms(mode, reference.inputs[mode], candidate.inputs[mode], matched)
        yield from account.rows(waveforms)
        old, new = (product.calibrated(settings).get(mode) for product in (reference, candidate))
        if old and new:
            twins = Twins.of(mode, old, new, matched)
            row = _mean_difference(twins, matched)
            # A seam holds a sampled second by chance alone, and its two products have twins of their own.
            if power := None if columns["seam"] else PowerTwins.of(twins, reference.inputs[mode]):
                row.update(power_columns(power))  # type: ignore[typeddict-item]
                row["n_power_lost"] = waveforms["n_lost"] if waveforms else 0
                yield from pair_sums(columns, mode, new.records, power.twins.new, power.remaining().power_db)
                if not pair.candidate_processing.endswith(STREAM_SUFFIX):
                    power = replace(power, power_db=power.power_db - allowed.expect_power_db.get(mode, 0.0))
            yield from difference_rows(columns, twins, power, reference.inputs[mode], allowed.max_delta_db)
        else:
            role, lacking = ("candidate", candidate) if old else ("reference", reference)
            row = PairRow(n_matched=0, message=f"the {role} is not auditable: {lacking.rows[mode]['message']}")
        yield "pairs", columns | row | {"mode": mode}
    yield from _coverage_rows(pair, reference, candidate, matches, account)


def _coverage_rows(
    pair: Pair, reference: PairedProduct, candidate: PairedProduct, matches: dict[str, Match], account: Account
) -> Iterator[TableRow]:
    """A pair's rows of twin_ranges, and of twin_losses for the sigma0 of Level 2. `matches` are those of the inputs."""
    for mode, own in reference.valid.items():
        other, with_twin = candidate.valid.get(mode), np.empty(0, np.intp)
        if own.ordered is reference.inputs.get(mode) and other and other.ordered is candidate.inputs.get(mode):
            with_twin = matches[mode].reference if mode in matches else with_twin
        else:  # Level 2 is valid by its sigma0, so other records are to be matched.
            with_twin = _sigma0_twins(own.ordered, other.ordered) if other else with_twin
            yield from account.of_sigma0(mode, own.ordered, with_twin)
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


def _mean_difference(twins: Twins, matched: Match) -> PairRow:
    """The columns of a row of pairs that hold one mode's mean difference over the twins, and its parts."""
    reference, candidate = twins.reference, twins.candidate
    remarks = [matched.message, *((*reference.remarks, *candidate.remarks) if len(matched) else ())]
    if n_left_out := len(matched) - len(twins):
        remarks.append(f"{n_left_out} of {len(matched)} matches left out: their side has no constants")
    row = PairRow(
        reference_calibration=reference.calibration,
        candidate_calibration=candidate.calibration,
        n_matched=len(twins),
        message="; ".join(filter(None, dict.fromkeys(remarks))),
    )
    if not len(twins):
        return row
    row["delta_mean_db"] = float(twins.scale_factor_db.mean())
    row["delta_std_db"] = float(twins.scale_factor_db.std())
    row["delta_constants_db"] = float(twins.constants_db.mean())
    row["delta_agc_db"] = float(twins.agc_db.mean())
    row["delta_sig0_cal_db"] = float(twins.sig0_cal_db.mean())
    row["delta_geometry_db"] = float(twins.geometry_db.mean())
    explained = row["delta_constants_db"] + row["delta_agc_db"] + row["delta_sig0_cal_db"] + row["delta_geometry_db"]
    row["delta_unexplained_db"] = row["delta_mean_db"] - explained
    return row
