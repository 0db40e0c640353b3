"""Choose which of a product's copies counts, and say how the others differ from it."""

import os
from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from typing import NamedTuple

import numpy as np

from sral_batch.archive.names import uncompressed
from sral_batch.audit.verdict import Judgement, judge
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import Failure, Reason
from sral_batch.extracts.agreement import disagreement
from sral_batch.extracts.model import Disagreement, Extract, Reading
from sral_batch.extracts.period import outside_period
from sral_batch.extracts.stand_ins import combine
from sral_batch.reading.sigma0_variables import C_BAND_SIGMA0
from sral_batch.tables.codes import SEVERITY

ANOTHER_COPY = "; another copy: "
"""The separator between the messages of several copies."""


class CopyReading(NamedTuple):
    """The outcome of reading one copy. Copies with the same checksum have the same extract."""

    file: str
    reading: Reading
    checksum: str
    stands_in: bool = False
    """Whether it is a later file of a Level-2 product, which was read because the preferred one did not suffice."""


class CopyChoice(NamedTuple):
    """The copy that counts, by its position among the copies, with its judgements."""

    position: int
    reading: Reading
    """That copy's reading, with what other files of a Level-2 product add to it."""
    judgements: list[Judgement] | None
    """None if no copy can be read."""
    messages: list[str]
    """For each copy, how it differs from the one that counts."""
    failures: tuple[Failure, ...] = ()
    """The failure of each copy, if none can be read."""
    disagreements: tuple[tuple[int, Disagreement], ...] = ()
    """The position of each copy that has other values than the one that counts, with those values."""

    @property
    def failure(self) -> Failure:
        """The failures of all copies as one. A wrong MD5 gives the code, since only a run that checks it can see it."""
        reasons = [failure.reason for failure in self.failures]
        reason = Reason.MD5_MISMATCH if Reason.MD5_MISMATCH in reasons else reasons[0]
        return Failure(reason, ANOTHER_COPY.join(dict.fromkeys(failure.message for failure in self.failures)))


class ValueCount(NamedTuple):
    """A copy's valid values: records with all the budget's inputs, and Level-2 sigma0 that is not fill."""

    own: int
    outside: int
    """Those outside the product's period, which are of another pass."""


def choose(copies: Sequence[CopyReading], settings: AuditSettings) -> CopyChoice:
    """Choose the copy that counts. Stand-ins come last among the `copies`, the best first."""
    n_preferred = sum(not copy.stands_in for copy in copies)
    if copies and not n_preferred:  # The preferred file could not be fetched.
        n_preferred = 1
    choice = _fullest(copies[:n_preferred], settings)
    if n_preferred == len(copies):
        return choice
    positions = [choice.position, *range(n_preferred, len(copies))]
    at, reading = combine([(_file_name(copies[each]), _usable(copies[each], settings)) for each in positions])
    if reading.extract is None:
        return choice._replace(failures=_refusals(copies, settings))
    messages = (choice.messages or [""] * n_preferred) + [""] * (len(copies) - n_preferred)
    return CopyChoice(positions[at], reading, judge(reading.extract, settings), messages, (), choice.disagreements)


def count_values(extract: Extract, judgements: list[Judgement]) -> ValueCount:
    """Count a copy's valid values, within and outside its product's period."""
    n_valid = n_outside = 0
    for variable, sigma0 in extract.sigma0.items():
        valid = np.isfinite(sigma0.sigma0_db)
        n_valid += int(np.count_nonzero(valid))
        n_outside += int(np.count_nonzero(valid & outside_period(extract.track_of(variable).time_s, extract.name)))
    for residuals in (judgement.residuals for judgement in judgements):
        n_valid += residuals.n_valid
        n_outside += residuals.n_valid_among(outside_period(residuals.records.time_s, extract.name))
    return ValueCount(n_valid - n_outside, n_outside)


def _fullest(copies: Sequence[CopyReading], settings: AuditSettings) -> CopyChoice:
    """Choose the uncorrected copy with the most valid values of its own period.

    Ties go to the fewer values of other passes, then to the better verdict, and then to the first. A corrected copy
    counts only where no uncorrected one has any valid value.
    """
    readable = {at: extract for at, copy in enumerate(copies) if (extract := _usable(copy, settings).extract)}
    if not readable:
        return CopyChoice(0, Reading(None), None, [], _refusals(copies, settings))
    distinct = {copies[at].checksum: extract for at, extract in readable.items()}
    by_checksum = {checksum: judge(extract, settings) for checksum, extract in distinct.items()}
    judged = {at: by_checksum[copies[at].checksum] for at in readable}
    if len(copies) == 1:
        return CopyChoice(0, copies[0].reading, judged[0], [""])
    counts = {at: count_values(extract, judged[at]) for at, extract in readable.items()}

    def rank(at: int) -> tuple[int, ...]:
        (own, outside), worst = counts[at], max(SEVERITY[judgement.verdict] for judgement in judged[at])
        is_corrected, is_partly_broken = readable[at].header.mark is not None, _is_partly_broken(copies[at].reading)
        is_renewable = readable[at].is_renewable
        return not own, not own + outside, is_corrected, -own, outside, is_partly_broken, worst, is_renewable

    best = min(readable, key=rank)

    others = {at: extract for at, extract in readable.items() if copies[at].checksum != copies[best].checksum}
    compared = {at: disagreement(readable[best], extract) or extract.disagreement for at, extract in others.items()}
    disagreements = tuple((at, each) for at, each in compared.items() if each)

    def difference(at: int) -> str:
        if refusal := copies[at].reading.refusal(settings.verify_md5):
            return f"it is unreadable: {refusal.message}"
        if copies[at].checksum == copies[best].checksum or _one_only_lacks(readable[at], readable[best]):
            return ""
        if (mark := readable[at].header.mark) and mark != readable[best].header.mark:
            return f"it has been corrected to {mark}"
        own, outside = counts[at]
        strays = f"{outside:,} valid records outside the product's period"
        if own != counts[best].own:
            return f"it has {own:,} valid records, against {counts[best].own:,}" + f", and {strays}" * bool(outside)
        return f"it has {strays}" if outside != counts[best].outside else "its values or its header differ"

    messages = [difference(at) for at in range(len(copies))]
    return CopyChoice(best, copies[best].reading, judged[best], messages, (), disagreements)


def _is_partly_broken(reading: Reading) -> bool:
    """Whether a copy has a broken file or variable, which the audit of the Ku band does without."""
    assert reading.extract
    bands = reading.extract.bands.values()
    return any([*reading.passed_over, *reading.extract.defects, *(each.problem for each in bands)])


def _one_only_lacks(one: Extract, other: Extract) -> bool:
    """Whether one of two extracts is too old to hold all that the other does, and they agree in the rest."""
    if one.is_renewable == other.is_renewable:
        return False

    def same(own: object, theirs: object) -> bool:
        if isinstance(own, np.ndarray) and isinstance(theirs, np.ndarray):
            return np.array_equal(own, theirs, equal_nan=True)
        if isinstance(own, dict) and isinstance(theirs, dict):
            return own.keys() == theirs.keys() and all(same(own[key], theirs[key]) for key in own)
        if is_dataclass(own) and type(own) is type(theirs):
            return all(same(getattr(own, each.name), getattr(theirs, each.name)) for each in fields(own))
        return type(own) is type(theirs) and own == theirs

    return same(_ku_inputs(one), _ku_inputs(other))


def _ku_inputs(extract: Extract) -> Extract:
    """Strip an extract of all that another may lack: Pu, the other bands and the number of LRM records."""
    modes = {mode: replace(each, pu_db=None, waveform_problem=None) for mode, each in extract.modes.items()}
    sigma0 = {name: each for name, each in extract.sigma0.items() if name != C_BAND_SIGMA0}
    return replace(extract, modes=modes, sigma0=sigma0, bands={}, n_lrm=None, lacks=())


def _usable(copy: CopyReading, settings: AuditSettings) -> Reading:
    """A copy's reading, with no extract if the run refuses it for its MD5."""
    refusal = copy.reading.refusal(settings.verify_md5)
    return Reading(None, refusal) if refusal else copy.reading


def _refusals(copies: Sequence[CopyReading], settings: AuditSettings) -> tuple[Failure, ...]:
    return tuple(filter(None, (copy.reading.refusal(settings.verify_md5) for copy in copies)))


def _file_name(copy: CopyReading) -> str:
    return uncompressed(os.path.basename(copy.file))
