"""The stretches that one processing has and the other lacks."""

from collections.abc import Container, Iterator
from datetime import UTC, datetime
from typing import Any

from sral_batch.migration.sides import Sides
from sral_batch.migration.spans import NAME_PRECISION_S, Span, Timeline


def coverage_rows(sides: Sides, unreadable: Container[str], min_gap_s: float) -> Iterator[dict[str, Any]]:
    reference, candidate = ([name.span_s for name in side.names if name.product not in unreadable] for side in sides)
    example = (sides.reference.names or sides.candidate.names)[0]
    for missing_from, has, lacks in (("candidate", reference, candidate), ("reference", candidate, reference)):
        for start, stop in missing(has, lacks, min_gap_s):
            yield {
                "satellite": example.satellite,
                "product_type": example.product_type,
                "start": datetime.fromtimestamp(start, UTC),
                "stop": datetime.fromtimestamp(stop, UTC),
                "duration_s": stop - start,
                "missing_from": missing_from,
                "reference_processing": sides.reference.label,
                "candidate_processing": sides.candidate.label,
            }


def missing(has: list[Span], lacks: list[Span], min_gap_s: float) -> list[Span]:
    """Slivers are ignored, but a whole product counts, however short."""
    other = Timeline(lacks)
    whole = Timeline(gap for span in has for gap in other.gaps(span) if _is_all_of(gap, span))
    gaps = (gap for span in Timeline(has) for gap in other.gaps(span))
    return [gap for gap in gaps if gap[1] - gap[0] >= min_gap_s or list(whole.gaps(gap)) != [gap]]


def _is_all_of(gap: Span, span: Span) -> bool:
    lacking, length = gap[1] - gap[0], span[1] - span[0]
    return length - lacking <= NAME_PRECISION_S and 2 * lacking > length
