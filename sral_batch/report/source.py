"""The tables as the report reads them: a level at a time, and with learnt calibrations marked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from sral_batch.report.sentences import calibration_labels
from sral_batch.tables.frames import is_level2
from sral_batch.tables.storage import read_frame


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
        frame = read_frame(self.folder, name, columns)
        if labels := calibration_labels(self.summary):
            for column in frame.columns[frame.columns.str.endswith("calibration")]:
                frame[column] = frame[column].replace(labels)
        return frame
