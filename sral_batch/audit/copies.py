"""Choose which of a product's copies counts, and say how the others differ from it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sral_batch.audit.verdict import Judgement, judge
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import Failure, Reason
from sral_batch.extracts.model import Extract
from sral_batch.tables.codes import SEVERITY

ANOTHER_COPY = "; another copy: "
"""The separator between the messages of several copies."""


class CopyReading(NamedTuple):
    """The outcome of reading one copy. Copies with the same checksum have the same extract."""

    extract: Extract | None
    checksum: str
    refusal: Failure | None
    """Why it is unreadable. None if it is not."""


class CopyChoice(NamedTuple):
    """The copy that counts, by its position among the copies, with its judgements."""

    position: int
    judgements: list[Judgement] | None
    """None if no copy can be read."""
    messages: list[str]
    """For each copy, how it differs from the one that counts."""
    failures: tuple[Failure, ...] = ()
    """The failure of each copy, if none can be read."""

    @property
    def failure(self) -> Failure:
        """The failures of all copies as one. A wrong MD5 gives the code, since only a run that checks it can see it."""
        reasons = [failure.reason for failure in self.failures]
        reason = Reason.MD5_MISMATCH if Reason.MD5_MISMATCH in reasons else reasons[0]
        return Failure(reason, ANOTHER_COPY.join(dict.fromkeys(failure.message for failure in self.failures)))


def choose(copies: Sequence[CopyReading], settings: AuditSettings) -> CopyChoice:
    """Choose the uncorrected copy with the most valid values. Ties go to the better verdict, and then to the first.

    A corrected copy counts only where no uncorrected one has any valid value.
    """
    readable = {at: copy.extract for at, copy in enumerate(copies) if copy.extract and not copy.refusal}
    if not readable:
        return CopyChoice(0, None, [], tuple(copy.refusal for copy in copies if copy.refusal))
    distinct = {copies[at].checksum: extract for at, extract in readable.items()}
    by_checksum = {checksum: judge(extract, settings) for checksum, extract in distinct.items()}
    judged = {at: by_checksum[copies[at].checksum] for at in readable}
    valid = {at: n_valid(extract, judged[at]) for at, extract in readable.items()}

    def rank(at: int) -> tuple[bool, bool, int, int]:
        worst = max(SEVERITY[judgement.verdict] for judgement in judged[at])
        return not valid[at], readable[at].header.mark is not None, -valid[at], worst

    best = min(readable, key=rank)

    def difference(at: int) -> str:
        if refusal := copies[at].refusal:
            return f"it is unreadable: {refusal.message}"
        if copies[at].checksum == copies[best].checksum:
            return ""
        if (mark := readable[at].header.mark) and mark != readable[best].header.mark:
            return f"it has been corrected to {mark}"
        if valid[at] != valid[best]:
            return f"it has {valid[at]:,} valid records, against {valid[best]:,}"
        return "its values or its header differ"

    return CopyChoice(best, judged[best], [difference(at) for at in range(len(copies))])


def n_valid(extract: Extract, judgements: list[Judgement]) -> int:
    """Count a product's valid values: records with all the budget's inputs, and Level-2 sigma0 that is not fill."""
    sigma0 = sum(int(np.count_nonzero(np.isfinite(each.sigma0_db))) for each in extract.sigma0.values())
    return sigma0 + sum(judgement.residuals.n_valid for judgement in judgements)
