"""Each satellite's time series, the steps in them, and the drift of sig0_cal."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sral_batch.conclusions.results import Results
from sral_batch.conclusions.steps import drift_db_per_year, find_steps
from sral_batch.migration.spans import Span, Timeline
from sral_batch.physics.budget import Floats

# Column, and the fastest drift in dB a year that a gap is granted unseen. Constants do not drift.
QUANTITIES = {"residual": ("fixed_residual_db", 0.0), "sig0_cal": ("sig0_cal_mean_db", 1.0)}
HEADER_FIELDS = (
    "collection", "platform", "timeliness", "processing_baseline", "ipf_version", "characterisation",
    "fitted_calibration",
)  # fmt: skip
Row = dict[str, Any]


def _seconds(times: "pd.Series[Any]") -> Floats:
    return np.asarray((times - pd.Timestamp(0, tz="UTC")).dt.total_seconds(), np.float64)


def _spans(rows: pd.DataFrame) -> list[Span]:
    starts, stops = (_seconds(rows[end]).astype(int).tolist() for end in ("start", "stop"))
    return [(start, max(stop, start + 1)) for start, stop in zip(starts, stops, strict=True)]


@dataclass
class _Chain:
    """Processings that follow one another in time, and so make one series."""

    rows: pd.DataFrame

    def join(self, other: "_Chain", greatest_overlap: float) -> bool:
        """Take another in, unless the two run side by side. Where they do overlap, the other is kept."""
        theirs = Timeline(_spans(other.rows))
        doubled = np.array([theirs.covers_most_of(span) for span in _spans(self.rows)])
        ours = Timeline(_spans(self.rows))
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


def time_series(products: pd.DataFrame) -> Iterator[tuple[Row, pd.DataFrame]]:
    """Series that hold each stretch of track once. Twins would otherwise seem to step at every product."""
    own = products["header_satellite"].isna() | (products["header_satellite"] == products["satellite"])
    usable = products[own & ~products["superseded"] & (products["n_compared"] > 0)]
    keys = ["satellite", "product_type", "line", "mode", "fixed_calibration"]
    for values, group in usable.fillna({"line": "?"}).groupby(keys):
        # Collections of one stream may run in parallel for a while at a switch. Different streams may not.
        streams = [
            chain
            for _, stream in group.groupby(["platform", "timeliness"], dropna=False)
            for chain in _joined([_Chain(rows) for _, rows in stream.groupby("collection", dropna=False)], 0.5)
        ]
        for chain in _joined(streams, 0.0):
            rows = chain.rows.sort_values(["start", "product"])
            parts = rows[["collection", "platform", "timeliness"]].fillna("?").drop_duplicates().agg(" ".join, axis=1)
            about = dict(zip(keys, values, strict=True))
            yield about | {"series": f"{about['line']} {', '.join(parts)}"}, rows


def conclude(results: Results) -> None:
    changes, drift = changes_and_drift(results.frame("products"), results.config.min_step_db)
    results.add("changes", changes)
    results.add("drift", drift)


def changes_and_drift(products: pd.DataFrame, min_step_db: float) -> tuple[list[Row], list[Row]]:
    changes, drifts = [], []
    for about, rows in time_series(products):
        time_s = _seconds(rows["start"])
        for quantity, (column, fastest_drift) in QUANTITIES.items():
            values = rows[column].to_numpy(np.float64)
            found = find_steps(time_s, values, min_step_db, fastest_drift)
            for step in found.steps:
                before, after = rows.iloc[step.before], rows.iloc[step.after]
                changes.append(
                    about
                    | {
                        "quantity": quantity,
                        "time": after["start"],
                        "step_db": step.size_db,
                        "drift_doubt_db": step.doubt_db,
                    }
                    | {"product_before": before["product"], "product_after": after["product"]}
                    | {"header_changes": _header_changes(before, after)}
                )
            if quantity == "sig0_cal":
                slope, error = drift_db_per_year(time_s, values, found) or (None, None)
                extent = {"start": rows["start"].min(), "stop": rows["stop"].max(), "n_products": len(found.kept)}
                drifts.append(about | extent | {"drift_db_per_year": slope, "drift_error_db_per_year": error})
    return sorted(changes, key=lambda row: (row["satellite"], row["time"])), drifts


def _header_changes(before: "pd.Series[Any]", after: "pd.Series[Any]") -> str:
    old, new = (row[list(HEADER_FIELDS)].fillna("none") for row in (before, after))
    return "; ".join(f"{field}: {old[field]} -> {new[field]}" for field in HEADER_FIELDS if old[field] != new[field])
