"""The definition of every table, by name. The Parquet metadata and docs/tables.md are made from these."""

from collections.abc import Mapping

from sral_batch.tables.columns import Table, table
from sral_batch.tables.rows import (
    checks,
    compare,
    findings,
    level2,
    periods,
    pooled,
    products,
    profiles,
    series,
    sigma0,
    trends,
)

FORMAT_VERSION = 2
"""Raised when a column goes or changes its meaning. A table or column that is added leaves it alone."""

TableRow = tuple[str, Mapping[str, object]]
"""A table's name, and a row of it."""

_OF_A_RUN = {
    "findings": table(findings.FindingRow),
    "inventory": table(products.InventoryRow),
    "products": table(products.ProductRow, "audit"),
    "checks": table(checks.CheckRow),
    "unpassed_checks": table(checks.CheckRow, published=False),
    "states": table(checks.StateRow),
    "defects": table(checks.DefectRow, "audit", published=False),
    "holes": table(checks.HoleRow, "audit", published=False),
    "copies": table(products.CopyRow, "audit", published=False),
    "offsets": table(products.OffsetRow),
    "offset_periods": table(periods.OffsetPeriodRow),
    "offset_exceptions": table(periods.OffsetExceptionRow),
    "outliers": table(products.OutlierRow, "audit"),
    "problems": table(products.ProblemRow),
    "unchecked": table(products.UncheckedRow),
    "causes": table(products.CauseRow),
    "segments": table(products.SegmentRow, "audit"),
    "cycles": table(pooled.CycleRow, "audit"),
    "histograms": table(pooled.HistogramRow, "audit"),
    "profiles": table(pooled.ProfileRow, "audit"),
    "cells": table(pooled.CellRow, "audit"),
    "passes": table(pooled.PassRow, "audit"),
    "pairs": table(compare.PairRow, "compare"),
    "pair_cycles": table(compare.PairCycleRow),
    "pair_medians": table(compare.PairMedianRow),
    "differences": table(compare.DifferenceRow, "compare"),
    "difference_traces": table(compare.DifferenceTraceRow, "compare"),
    "twin_profiles": table(profiles.TwinProfileRow),
    "twin_sums": table(profiles.TwinSumRow, "compare", published=False),
    "twin_losses": table(compare.TwinLossRow, "compare"),
    "coverage": table(compare.CoverageRow),
    "acceptance": table(compare.AcceptanceRow),
    "acceptance_cycles": table(compare.AcceptanceCycleRow),
    "acceptance_faults": table(compare.AcceptanceFaultRow),
    "acceptance_reasons": table(compare.AcceptanceReasonRow),
    "joining_offsets": table(compare.JoiningOffsetRow),
    "redeliver": table(checks.RedeliverRow),
    "valid_intervals": table(compare.ValidIntervalRow, "audit", published=False),
    "twin_ranges": table(compare.TwinRangeRow, "compare", published=False),
    "changes": table(trends.ChangeRow),
    "drift": table(trends.DriftRow),
    "trend": table(trends.TrendRow),
    "trend_points": table(trends.TrendPointRow),
    "sigma0_cycles": table(sigma0.Sigma0CycleRow),
    "sigma0_steps": table(sigma0.Sigma0StepRow),
    "record_intervals": table(series.RecordIntervalRow, "audit"),
    "ocean_blocks": table(series.OceanRow, "audit", published=False),
    "sigma0_series": table(series.Sigma0SeriesRow),
    "satellite_differences": table(series.SatelliteDifferenceRow),
    "dual_frequency": table(series.DualFrequencyRow),
    "level2_offsets": table(level2.Level2OffsetRow),
    "level2_pairs": table(level2.Level2PairRow),
    "level2_pair_cycles": table(level2.Level2PairCycleRow),
    "level2_own_offsets": table(level2.OwnOffsetRow, "audit", published=False),
    "level2_sources": table(level2.SourceRow, "audit", published=False),
    "level2_differences": table(level2.DifferenceRow, "compare", published=False),
    "overdue": table(findings.OverdueRow),
    "missing": table(products.MissingRow),
    "rcs": table(products.BurstRow, "rcs"),
    "rcs_passes": table(products.SitePassRow, "rcs"),
}

TABLES = {name: each for name, each in _OF_A_RUN.items() if each.published}
"""The tables that a run publishes in tables/."""

FINDINGS_TABLES = ("findings", "overdue", "unchecked")
"""The tables that the rule findings writes."""

AGGREGATED_TABLES = tuple(name for name in _OF_A_RUN if name not in FINDINGS_TABLES)
"""The tables that the rule aggregate writes, the unpublished ones included."""

OTHER_TABLES = {"records": table(products.RecordRow), "corrections": table(products.CorrectionRow)}
"""The tables that the commands records and correct write."""

_IN_PARTS = {"ocean_seconds": table(series.OceanRow, "audit", published=False)}
"""The tables that are too large to be joined. They are read from the jobs' parts, where they are needed."""

EVERY_TABLE: dict[str, Table] = _OF_A_RUN | OTHER_TABLES | _IN_PARTS


def tables_of(stage: str) -> list[str]:
    """The names of the tables of which each job of this stage writes a part."""
    return [name for name, each in EVERY_TABLE.items() if each.stage == stage]
