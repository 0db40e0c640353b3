"""Pool the audits of a job's products into the small tables that the report draws."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from sral_batch.audit import geography
from sral_batch.audit.product import ModeAudit
from sral_batch.audit.statistics import BIN_DB, Histogram, Moments
from sral_batch.physics.budget import Floats
from sral_batch.tables.rows.pooled import CYCLE_KEYS, QUANTILES
from sral_batch.tables.rows.products import ProductRow
from sral_batch.tables.verdicts import Verdict

Columns = dict[str, Any]


@dataclass
class _Cycle:
    moments: Moments = field(default_factory=Moments)
    histogram: Histogram = field(default_factory=Histogram)
    profile: Floats = field(default_factory=lambda: np.zeros((4, geography.N_CLASSES)))
    counts: Counter[str] = field(default_factory=Counter)
    times: list[datetime] = field(default_factory=list)
    sig0_cal_sum_db: float = 0.0

    def add(self, audit: ModeAudit) -> None:
        row = audit.row
        self.moments += audit.moments
        self.histogram += audit.histogram
        if audit.profile:
            self.profile[:, audit.profile.classes] += audit.profile.sums
        self.counts.update(
            n_records=row["n_records"], n_outliers=row["n_outliers"], n_over_note_limit=row["n_over_note_limit"]
        )
        self.counts.update(("n_products", f"n_products_{row['verdict']}"))
        times = [*self.times, row["start"], row["stop"]]
        self.times = [min(times), max(times)]
        self.sig0_cal_sum_db += row.get("sig0_cal_mean_db", 0.0) * row["n_compared"]

    def row(self) -> Columns:
        moments = self.moments
        # A bin's centre may lie just outside the records in it.
        quantiles = {
            column: min(max(self.histogram.quantile_db(share), moments.minimum), moments.maximum)
            for column, share in QUANTILES.items()
        }
        return {
            **{f"n_products_{verdict}": 0 for verdict in Verdict},
            **self.counts,
            **quantiles,
            "start": self.times[0],
            "stop": self.times[1],
            "n_compared": moments.count,
            "residual_mean_db": moments.mean,
            "residual_std_db": moments.std,
            "residual_min_db": moments.minimum,
            "residual_max_db": moments.maximum,
            "sig0_cal_mean_db": self.sig0_cal_sum_db / moments.count if moments.count else None,
        }


def _level(row: ProductRow) -> int:
    return 2 if row["level"] == "L2" else 1


class Pool:
    """Its memory does not grow with the number of products. Superseded ones stay out."""

    def __init__(self) -> None:
        self._cycles: dict[tuple[Any, ...], _Cycle] = defaultdict(_Cycle)
        self._cells: dict[tuple[int, str], Any] = defaultdict(
            lambda: np.zeros((2, geography.N_BANDS * geography.N_COLUMNS), np.int64)
        )
        self._examples: dict[tuple[int, str], tuple[float, list[ModeAudit]]] = {}

    def add(self, audits: list[ModeAudit]) -> None:
        if audits[0].row["superseded"]:
            return
        for audit in audits:
            self._cycles[tuple(audit.row.get(key) for key in CYCLE_KEYS)].add(audit)
            cells = self._cells[_level(audit.row), audit.row["satellite"]]
            if audit.track_cells is not None:
                cells[0, audit.track_cells] += 1
            if audit.outlier_cells is not None:
                cells[1, audit.outlier_cells[0]] += audit.outlier_cells[1]
        self._keep_if_example([audit for audit in audits if audit.trace is not None])

    def _keep_if_example(self, audits: list[ModeAudit]) -> None:
        """The longest consistent product is the typical one; for each verdict, the furthest off is the worst."""
        scores = [(f"worst {a.row['verdict']}", max(-a.moments.minimum, a.moments.maximum)) for a in audits]
        if audits and all(audit.row["verdict"] == Verdict.CONSISTENT for audit in audits):
            scores.append(("typical", sum(audit.moments.count for audit in audits)))
        for role, score in scores:
            key = _level(audits[0].row), role
            held = self._examples.get(key)
            # Of equals the first by name, so that it does not matter how the products fell into jobs.
            if held is None or (-score, audits[0].row["product"]) < (-held[0], held[1][0].row["product"]):
                self._examples[key] = score, audits

    def cycles(self) -> list[Columns]:
        return [keys | cycle.row() for keys, cycle in self._keyed()]

    def histograms(self) -> Iterator[Columns]:
        for keys, cycle in self._keyed():
            yield keys | {"residual_db": cycle.histogram.bins * BIN_DB, "n_records": cycle.histogram.counts}

    def profiles(self) -> Iterator[Columns]:
        return (keys | geography.profile_columns(cycle.profile) for keys, cycle in self._keyed())

    def cells(self) -> Iterator[Columns]:
        for (level, satellite), counts in self._cells.items():
            yield {"processing_level": level, "satellite": satellite} | geography.cell_columns(counts)

    def passes(self) -> Iterator[Columns]:
        for (level, role), (score, audits) in sorted(self._examples.items()):
            for audit in audits:
                about = {key: audit.row.get(key) for key in ("product", "mode", "verdict")}
                yield about | {"processing_level": level, "role": role, "score": float(score)} | (audit.trace or {})

    def _keyed(self) -> Iterator[tuple[Columns, _Cycle]]:
        for key in sorted(self._cycles, key=str):
            yield dict(zip(CYCLE_KEYS, key, strict=True)), self._cycles[key]
