"""The rows of the coverage table."""

from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np

from sral_batch.conclusions.holdings import Holdings
from sral_batch.migration.coverage import Rules, gaps
from sral_batch.migration.covered import Holding, Period
from sral_batch.migration.spans import share_track
from sral_batch.migration.stretches import MODES
from sral_batch.tables.rows.migration import CoverageRow, SidesColumns


def gap_rows(
    holdings: Holdings,
    about: SidesColumns,
    reference: Holding,
    candidate: Holding,
    period: Period | None,
    min_gap_s: float,
) -> Iterator[CoverageRow]:
    for missing_from, has, lacks in (("candidate", reference, candidate), ("reference", candidate, reference)):
        usual_s = float(np.median(holdings.duration_s[lacks.products])) if len(lacks.products) else 0.0
        for gap in gaps(has.stretches, lacks.stretches, Rules(min_gap_s, holdings.duration_s, usual_s)):
            start = round(gap.start_s)
            stop = max(round(gap.stop_s), start + 1)
            typed = gap.n_ocean + gap.n_land
            yield CoverageRow(
                **about,
                start=moment(start),
                stop=moment(stop),
                duration_s=stop - start,
                missing_from=missing_from,
                product=holdings.names[gap.product].product,
                modes=", ".join(MODES[mode] for mode in sorted(gap.modes)),
                n_records=round(gap.n_valid),
                ocean_share=gap.n_ocean / typed if typed else None,
                in_period=period is not None and share_track((start, stop), (round(period[0]), round(period[1]))),
            )


def moment(unix_s: float) -> datetime:
    return datetime.fromtimestamp(round(unix_s), UTC)
