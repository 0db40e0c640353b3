"""The evidence on a reprocessing, and in words what speaks against it and what was not judged."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from sral_batch.conclusions.gaps import moment
from sral_batch.config.model import Config
from sral_batch.migration.covered import Covered, Period
from sral_batch.migration.spans import NAME_PRECISION_S
from sral_batch.tables.rows.migration import NO_SCALE_FACTOR


@dataclass(frozen=True)
class Outside:
    """What one side has outside the period."""

    label: str
    extent: Period | None
    n_products: int


@dataclass(frozen=True)
class Evidence:
    config: Config
    level2: bool
    period: Period | None
    outside: tuple[Outside, Outside]
    covered: Covered
    over_ocean: bool
    """False if the reference has no ocean record, so that all its valid records count."""
    n_twins: int
    """Of all valid records, over ocean or not."""
    n_gaps: int
    pairs: pd.DataFrame
    """Their rows of the pairs table."""
    differing: pd.DataFrame
    """Of these, the worst first."""
    attention: dict[str, int]
    """The candidate's products in the period that need it, by their worst verdict."""
    n_hollow_references: int

    @property
    def share(self) -> float | None:
        return self.covered.n_twinned / self.covered.n_records if self.covered.n_records else None

    @property
    def n_compared(self) -> int:
        return int(self.pairs["n_matched"].sum())


def reasons(evidence: Evidence) -> list[str]:
    """The candidate passes if there is none."""
    if evidence.period is None:
        empty = [side.label for side in evidence.outside if side.extent is None]
        return [f"the {empty[0]} has no product" if empty else "the two sides share no period"]
    checks = (_too_little_covered, _too_little_compared, _differing, _need_attention)
    return [reason for check in checks for reason in check(evidence)]


def _too_little_covered(evidence: Evidence) -> Iterator[str]:
    share, least = evidence.share, evidence.config.min_covered
    if share is None:
        yield "the reference has no valid record in the period, so there is nothing to hold the candidate against"
    elif share < least:
        kind = "valid ocean" if evidence.over_ocean else "valid"
        gaps = f", and the candidate has {_some(evidence.n_gaps, 'gap')}" if evidence.n_gaps else ""
        yield (
            f"only {_percent(share)} of the reference's {kind} records have a valid twin,"
            f" where min_covered asks for {100 * least:g}%{gaps}"
        )
        if evidence.n_compared:
            yield from _without_numbers(evidence)


def _too_little_compared(evidence: Evidence) -> Iterator[str]:
    """Twins that could not be compared are no evidence that they agree."""
    if not evidence.n_compared:
        if evidence.level2 and evidence.pairs.empty and evidence.n_twins:
            yield NO_SCALE_FACTOR
        elif evidence.share is not None:
            yield "no record could be compared"
            yield from _without_numbers(evidence)
    elif not evidence.level2 and evidence.n_compared < evidence.config.min_covered * evidence.n_twins:
        yield f"only {_percent(evidence.n_compared / evidence.n_twins)} of the twins have constants to be compared by"


def _differing(evidence: Evidence) -> Iterator[str]:
    if count := n_pairs(evidence.differing):
        worst = evidence.differing.iloc[0]
        yield (
            f"{_some(count, 'pair')} {'differs' if count == 1 else 'differ'} by more than max_delta_db,"
            f" {evidence.config.max_delta_db:g} dB, beyond the constants: {worst['candidate']} by"
            f" {worst['delta_mean_db']:+.3f} dB in {worst['mode'].upper()},"
            f" where the constants give {worst['delta_constants_db']:+.3f} dB"
        )


def _need_attention(evidence: Evidence) -> Iterator[str]:
    if count := sum(evidence.attention.values()):
        verdicts = ", ".join(f"{each:,} {verdict}" for verdict, each in evidence.attention.items() if each)
        yield f"{count:,} of the candidate's products {'needs' if count == 1 else 'need'} attention ({verdicts})"


def _without_numbers(evidence: Evidence) -> Iterator[str]:
    failed = evidence.pairs[evidence.pairs["n_matched"] == 0]
    if count := n_pairs(failed):
        first = failed.iloc[0]
        yield f"{_some(count, 'pair')} gave no numbers, such as {first['candidate']} ({first['message']})"


def remarks(evidence: Evidence) -> Iterator[str]:
    """What was not judged."""
    for side in evidence.outside:
        if side.extent and (spans := _beyond(side.extent, evidence.period)):
            whole = f", with {_some(side.n_products, 'whole product')}" if side.n_products else ""
            yield f"outside the period, and not judged: the {side.label} {' and '.join(spans)}{whole}"
    if count := evidence.n_hollow_references:
        yield f"{_some(count, 'product')} of the reference could not be used: unreadable, or without a valid record"
    if evidence.share is not None and not evidence.over_ocean:
        yield "the reference has no ocean record in the period, so covered is a share of all its valid records"
    if evidence.n_compared and (evidence.share or 0) >= evidence.config.min_covered:
        yield from _without_numbers(evidence)
    if evidence.level2 and 0 < evidence.n_compared < evidence.config.min_covered * evidence.n_twins:
        yield f"the scale factors of only {_percent(evidence.n_compared / evidence.n_twins)} of the twins were compared"
    if evidence.level2 and evidence.n_compared:
        yield "the differences are those of the scale factor: for sigma0 see level2_pairs"


def n_pairs(rows: pd.DataFrame) -> int:
    return int((~rows.duplicated(["reference", "candidate"])).sum())


def _beyond(extent: Period, period: Period | None) -> list[str]:
    spans = [extent] if period is None else [(extent[0], period[0]), (period[1], extent[1])]
    return [
        f"from {moment(start):%Y-%m-%d %H:%M:%S} to {moment(stop):%Y-%m-%d %H:%M:%S}"
        for start, stop in spans
        if stop - start > NAME_PRECISION_S
    ]


def _some(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' if count != 1 else ''}"


def _percent(share: float) -> str:
    """Rounded down, so that what fails never reads as enough."""
    return f"{math.floor(10_000 * share + 1e-9) / 100:g}%"
