"""Which products make one time series."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sral_batch.intervals import Interval, IntervalSet
from sral_batch.tables.frames import unix_seconds
from sral_batch.tables.rows.trends import SeriesKeys

KEYS = ["satellite", "product_type", "line", "mode", "fixed_calibration"]
HEADER_FIELDS = (
    "collection", "platform", "timeliness", "processing_baseline", "ipf_version", "characterisation",
    "fitted_calibration",
)  # fmt: skip
SERIES_COLUMNS = (*KEYS, *HEADER_FIELDS, "product", "start", "stop", "header_satellite", "superseded")
"""What is needed here of the products table."""


def _spans(rows: pd.DataFrame) -> list[Interval]:
    starts, stops = (unix_seconds(rows[end]).astype(int).tolist() for end in ("start", "stop"))
    return [(start, max(stop, start + 1)) for start, stop in zip(starts, stops, strict=True)]


@dataclass
class _Chain:
    """Processings that follow one another in time, and so make one series."""

    rows: pd.DataFrame

    def join(self, other: "_Chain", greatest_overlap: float) -> bool:
        """Take another in, unless the two run side by side. Where they do overlap, the other is kept."""
        theirs = IntervalSet(_spans(other.rows))
        doubled = np.array([theirs.covers_most_of(span) for span in _spans(self.rows)])
        ours = IntervalSet(_spans(self.rows))
        share = max(doubled.mean(), np.mean([ours.covers_most_of(span) for span in _spans(other.rows)]))
        if share > greatest_overlap:
            return False
        self.rows = pd.concat([self.rows[~doubled], other.rows])
        return True


def _joined(chains: list[_Chain], greatest_overlap: float) -> list[_Chain]:
    result: list[_Chain] = []
    for chain in sorted(chains, key=lambda chain: chain.rows["start"].min()):
        if not any(earlier.join(chain, greatest_overlap) for earlier in result):
            result.append(chain)
    return result


def time_series(products: pd.DataFrame) -> Iterator[tuple[SeriesKeys, pd.DataFrame]]:
    """Series that hold each stretch of track once. Twins would otherwise seem to step at every product.

    The caller leaves out the products that have no value.
    """
    own = products["header_satellite"].isna() | (products["header_satellite"] == products["satellite"])
    usable = products[own & ~products["superseded"]]
    named: Counter[tuple[str, ...]] = Counter()
    for values, group in usable.fillna({"line": "?", "fixed_calibration": "?"}).groupby(KEYS):
        satellite, product_type, line, mode, _ = map(str, values)
        # Collections of one stream may run in parallel for a while at a switch. Different streams may not.
        streams = [
            chain
            for _, stream in group.groupby(["platform", "timeliness"], dropna=False)
            for chain in _joined([_Chain(rows) for _, rows in stream.groupby("collection", dropna=False)], 0.5)
        ]
        for chain in _joined(streams, 0.0):
            rows = chain.rows.sort_values(["start", "product"])
            parts = rows[["collection", "platform", "timeliness"]].fillna("?").drop_duplicates().agg(" ".join, axis=1)
            series = f"{line} {', '.join(parts)}"
            named[key := (satellite, product_type, mode, series)] += 1
            series += f" ({named[key]})" if named[key] > 1 else ""
            yield SeriesKeys(satellite=satellite, product_type=product_type, series=series, mode=mode), rows


def header_changes(before: Mapping[Any, Any], after: Mapping[Any, Any]) -> str:
    """What differs in name and header between two rows of the products table."""
    old, new = ({key: "none" if pd.isna(row[key]) else row[key] for key in HEADER_FIELDS} for row in (before, after))
    return "; ".join(f"{key}: {old[key]} -> {new[key]}" for key in HEADER_FIELDS if old[key] != new[key])
