"""The tables as the report reads them: a level at a time, and with learnt calibrations marked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from sral_batch.report.sentences import calibration_labels
from sral_batch.tables.frames import is_level2
from sral_batch.tables.storage import open_table, read_frame, to_frame


def of_level(rows: pd.DataFrame, level: int) -> pd.DataFrame:
    """Level 2 goes through the same tables as Level 1, and is never pooled with it."""
    chosen = is_level2(rows) == (level == 2)
    return rows if chosen.all() else rows[chosen]


def lacks_scale_factor(products: pd.DataFrame) -> "pd.Series[bool]":
    """A Level-2 product with no enhanced file cannot be audited, and is none the worse for it."""
    return is_level2(products) & products["message"].str.startswith("no enhanced file", na=False)


@dataclass(frozen=True)
class Source:
    folder: Path
    summary: Mapping[str, Any]

    def __call__(self, name: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
        return self._labelled(read_frame(self.folder, name, columns))

    def histograms(self, reach_db: float) -> pd.DataFrame:
        """Pooled over cycles, with all beyond `reach_db` in two bins. A faulty mission has millions of rows."""
        keys = ["satellite", "product_type", "calibration", "mode", "residual_db"]

        def pooled(rows: pd.DataFrame) -> pd.DataFrame:
            clipped = rows.assign(residual_db=rows["residual_db"].clip(-reach_db, reach_db))
            return clipped.groupby(keys, dropna=False, as_index=False).agg(n_records=("n_records", "sum"))

        columns = [*keys, "n_records"]
        with open_table(self.folder, "histograms") as file:
            groups = (file.read_row_group(at, columns, use_threads=False) for at in range(file.num_row_groups))
            parts = [pooled(to_frame(group)) for group in groups]
        return self._labelled(pooled(pd.concat(parts))) if parts else self("histograms", columns)

    def _labelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        if labels := calibration_labels(self.summary):
            for column in frame.columns[frame.columns.str.endswith("calibration")]:
                frame[column] = frame[column].replace(labels)
        return frame
