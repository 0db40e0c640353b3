"""The stretches of a product that fit different calibrations."""

from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np

from sral_batch.audit.judgement import Judgement
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.extract import Extract
from sral_batch.reading import decoding
from sral_batch.tables.rows.causes import SegmentRow
from sral_batch.tables.schemas import TableRow


def rows(extract: Extract, judgements: list[Judgement], settings: AuditSettings) -> Iterator[TableRow]:
    for judgement in judgements:
        for row in of_mode(extract.name.product, judgement):
            yield "segments", row


def of_mode(product: str, judgement: Judgement) -> Iterator[SegmentRow]:
    if not (segments := judgement.segments):
        return
    every = decoding.to_datetime64(judgement.comparison.records.time_s)
    for first, last, calibration, offset_db in segments:
        times = every[first : last + 1]
        times = times[~np.isnat(times)]
        yield SegmentRow(
            product=product,
            mode=judgement.comparison.mode,
            start=_moment(times[0]) if len(times) else None,
            stop=_moment(times[-1]) if len(times) else None,
            first_record=first,
            last_record=last,
            fitted_calibration=calibration,
            offset_db=offset_db,
        )


def _moment(time: np.datetime64) -> datetime:
    moment: datetime = time.astype("datetime64[us]").item()
    return moment.replace(tzinfo=UTC)
