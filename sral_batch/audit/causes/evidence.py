"""What a hypothesis is given, and what it gives back."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sral_batch.audit.segments import MIN_SEGMENT_RECORDS, is_most
from sral_batch.audit.verdict import Judgement
from sral_batch.extracts.model import Records
from sral_batch.physics import budget
from sral_batch.physics.arrays import Floats
from sral_batch.physics.budget import Constants
from sral_batch.physics.calibration import SIDES, Calibration, Calibrations
from sral_batch.physics.channels import Mode

Shift: TypeAlias = Floats | float
"""What a fault adds to the scale factor, in dB: to each record, or to all. NaN where it cannot be known."""


class Match(NamedTuple):
    """How one mode's records fit once a shift is taken off."""

    n_tested: int
    n_left: int
    """Still past the tolerance."""
    fits: bool


@dataclass(frozen=True)
class ModeEvidence:
    """One mode's records, and the calibration that they were meant to be on."""

    judgement: Judgement
    intended: Calibration
    known: Calibrations

    @property
    def mode(self) -> Mode:
        return self.judgement.residuals.mode

    @property
    def satellite(self) -> str:
        return self.judgement.residuals.satellite

    @property
    def records(self) -> Records:
        return self.judgement.residuals.records

    @property
    def tolerance_db(self) -> float:
        return self.judgement.tolerance_db

    @cached_property
    def residual_db(self) -> Floats:
        if self.intended.name == self.judgement.calibration:
            return self.judgement.residual_db
        return self.judgement.residuals.residual_db(self.intended)

    @cached_property
    def compared(self) -> NDArray[np.bool_]:
        return np.isfinite(self.residual_db)

    @cached_property
    def n_compared(self) -> int:
        return int(np.count_nonzero(self.compared))

    @cached_property
    def past(self) -> NDArray[np.bool_]:
        return np.abs(self.residual_db) > self.tolerance_db

    @cached_property
    def n_past(self) -> int:
        return int(np.count_nonzero(self.past))

    @cached_property
    def median_db(self) -> float:
        return float(np.median(self.residual_db[self.compared]))

    @property
    def others(self) -> list[Calibration]:
        """The other calibrations of this satellite."""
        return [each for each in self.known.covering(self.satellite) if each.name != self.intended.name]

    def shift_to(self, calibration: Calibration, satellite: str | None = None) -> Shift | None:
        """What using that calibration's constants would add."""
        return self.shift_with(calibration, lambda _, theirs: theirs, satellite)

    def shift_with(
        self, other: Calibration, mixed: Callable[[Constants, Constants], Constants], satellite: str | None = None
    ) -> Shift | None:
        """What using `mixed(intended, other)` would add. None if constants are lacking."""
        by_side = {}
        for side in self.judgement.residuals.sides_of(self.intended):
            ours = self.intended.constants(self.satellite, side, self.mode)
            theirs = other.constants(satellite or self.satellite, side, self.mode)
            if not ours or not theirs:
                return None
            by_side[side] = budget.offset_db(self.mode, ours, mixed(ours, theirs))
        if len(values := set(by_side.values())) == 1:
            return values.pop()
        return np.where(self.records.side == 0, *(by_side[side] for side in SIDES))

    def match(self, shift_db: Shift) -> Match:
        """A shift fits if it mends most of the records past the tolerance, and leaves none but scattered ones."""
        size = np.abs(self.residual_db - shift_db)
        left = size > self.tolerance_db
        n_left, n_tested, n_before = int(np.count_nonzero(left)), self.n_compared, self.n_past
        if isinstance(shift_db, np.ndarray):
            tested = np.isfinite(size)
            n_tested, n_before = int(np.count_nonzero(tested)), int(np.count_nonzero(self.past & tested))
        # The records of which it says nothing must not be the ones that need explaining.
        speaks = 2 * n_before > self.n_past
        return Match(n_tested, n_left, speaks and 2 * n_left < n_before and self.is_scattered(left))

    def is_scattered(self, records: NDArray[np.bool_]) -> bool:
        """Few, and with no stretch among them."""
        count = int(np.count_nonzero(records))
        if not is_most(self.n_compared - count, self.n_compared):
            return False
        if count < MIN_SEGMENT_RECORDS:
            return True
        at = np.flatnonzero(records[self.compared])
        return not (
            at[MIN_SEGMENT_RECORDS - 1 :] - at[: count - MIN_SEGMENT_RECORDS + 1] == MIN_SEGMENT_RECORDS - 1
        ).any()


class Proposal(NamedTuple):
    """One definite form of a hypothesis, as tried on one mode."""

    match: Match
    detail: str = ""
    slope: float | None = None
    rms_db: float = 0.0
    """What a fitted line leaves. It ranks lines, none of which is more specific than another."""


class Hypothesis(NamedTuple):
    name: str
    meaning: str
    """It follows "consistent with"."""
    propose: Callable[[ModeEvidence, tuple[ModeEvidence, ...]], Iterable[Proposal]]
    """Given a mode, and the product's other modes."""
    is_bias: bool = False
    """Its size is the same in every product, so products that differ in size do not share a fault."""
    slope_unit: str = ""
    is_uneven: bool = False
    """It spares some records, so the median residual would make it look harmless."""


def in_every_mode(
    own: ModeEvidence, rest: Iterable[ModeEvidence], shift: Callable[[ModeEvidence], Shift | None], detail: str = ""
) -> Iterable[Proposal]:
    """A fault in what the modes share fits only if it fits them all."""
    if (shift_db := shift(own)) is None or not np.any(shift_db):
        return []
    match = own.match(shift_db)
    return [Proposal(match._replace(fits=match.fits and all(_bears(each, shift(each)) for each in rest)), detail)]


def in_this_mode_alone(own: ModeEvidence, rest: Iterable[ModeEvidence], shift_db: Shift, detail: str = "") -> Proposal:
    """Where the other mode is off by as much, the fault is a shared one that happens to have this size."""
    match = own.match(shift_db)
    shared = match.fits and any(abs(each.median_db - own.median_db) <= 2 * own.tolerance_db for each in rest)
    return Proposal(match._replace(fits=match.fits and not shared), detail)


def _bears(evidence: ModeEvidence, shift_db: Shift | None) -> bool:
    """A mode that the shift leaves alone is not touched by the fault."""
    if shift_db is None or not np.any(shift_db):
        return shift_db is not None
    match = evidence.match(shift_db)
    return match.fits or not match.n_left
