"""Which of a product's copies counts, and what is wrong with the others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sral_batch.audit.verdict import Judgement, judge
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import Failure, Reason
from sral_batch.extracts.model import Extract
from sral_batch.tables.codes import SEVERITY

ANOTHER_COPY = "; another copy: "


class CopyReading(NamedTuple):
    extract: Extract | None
    checksum: str
    refusal: Failure | None
    """Why it is unreadable. None if it is not."""


class Choice(NamedTuple):
    position: int
    judgements: list[Judgement] | None
    """None if no copy can be read."""
    messages: list[str]
    """For each copy, how it differs from the one that counts."""
    failures: tuple[Failure, ...] = ()
    """If no copy can be read, why not, for each."""

    @property
    def failure(self) -> Failure:
        """The failures of all copies as one. A wrong MD5 gives the code, since only a run that checks it can see it."""
        reasons = [failure.reason for failure in self.failures]
        reason = Reason.MD5_MISMATCH if Reason.MD5_MISMATCH in reasons else reasons[0]
        return Failure(reason, ANOTHER_COPY.join(dict.fromkeys(failure.message for failure in self.failures)))


def choose(copies: Sequence[CopyReading], settings: AuditSettings) -> Choice:
    """The fullest uncorrected copy; of equals, the one with the better verdict, and then the first."""
    readable = {at: copy.extract for at, copy in enumerate(copies) if copy.extract and not copy.refusal}
    if not readable:
        return Choice(0, None, [], tuple(copy.refusal for copy in copies if copy.refusal))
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

    return Choice(best, judged[best], [difference(at) for at in range(len(copies))])


def n_valid(extract: Extract, judgements: list[Judgement]) -> int:
    """The values that a product has to offer: records that the budget can be held to, and Level-2 sigma0."""
    sigma0 = sum(int(np.count_nonzero(np.isfinite(each.sigma0_db))) for each in extract.sigma0.values())
    return sigma0 + sum(judgement.residuals.n_valid for judgement in judgements)
