"""Figures over the mission's time: the residual, and the difference between processings."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from sral_batch.archive.names import LEVELS
from sral_batch.report import canvas
from sral_batch.report.canvas import Chart
from sral_batch.report.listing import TYPE
from sral_batch.tables.rows.migration import DELTA_PARTS

PART_LABELS = dict(zip(DELTA_PARTS, ("constants", "AGC", "sig0_cal", "geometry", "unexplained"), strict=True))
COMPARISON = ["satellite", "product_type", "reference_processing", "candidate_processing", "mode"]


def processing(cycles: pd.DataFrame) -> "pd.Series[Any]":
    """A label that tells apart the rows of one cycle, and says no more than that takes."""
    words = cycles[["line", "collection", "platform", "timeliness"]].fillna("?")
    label = words["collection"] + " " + words["platform"]
    if words["line"].nunique() > 1:
        label = words["line"] + " " + label
    if words["timeliness"].nunique() > 1:
        label += " " + words["timeliness"]
    if cycles["product_type"].nunique() > 1:
        label = cycles["product_type"].map(TYPE.show) + " " + label
    return label


def _labelled(cycles: pd.DataFrame) -> tuple[pd.DataFrame, dict[Any, dict[str, Any]]]:
    cycles = cycles[cycles["n_compared"] > 0]
    cycles = cycles.assign(label=processing(cycles))
    return cycles, canvas.looks(cycles["label"])


def _point(look: dict[str, Any], series: pd.DataFrame, many: bool) -> dict[str, Any]:
    """Reprocessed is hollow, so that it shows on top of its operational twin."""
    face = "none" if series["platform"].iloc[0] == "R" else look["color"]
    size = 3 if many else 5.5
    return look | {"linestyle": "none", "markersize": size, "markerfacecolor": face, "label": series["label"].iloc[0]}


def residual_timelines(cycles: pd.DataFrame, changes: pd.DataFrame, tolerance_db: float) -> Iterator[Chart]:
    cycles, looks = _labelled(cycles)
    for satellite, of_satellite in cycles.groupby("satellite"):
        first, last = canvas.days(of_satellite["start"]).min(), canvas.days(of_satellite["stop"]).max()
        for mode in sorted(set(of_satellite["mode"]), reverse=True):
            rows = of_satellite[of_satellite["mode"] == mode]
            figure, axes = canvas.panel(
                f"{satellite!s} {mode.upper()}", "Middle of each cycle's data (UTC)", "Residual (dB)"
            )
            groups = rows.groupby("label")
            for at, (label, series) in enumerate(groups):
                # Twins share their times; a small shift keeps both in sight.
                day = canvas.middle_days(series) + (at - (len(groups) - 1) / 2) * min(0.012 * (last - first), 4)
                look, many = looks[label], len(rows) > 40
                axes.vlines(
                    day,
                    series["residual_p05_db"],
                    series["residual_p95_db"],
                    color=look["color"],
                    linewidth=0.7 if many else 1.2,
                )
                axes.plot(day, series["residual_median_db"], **_point(look, series, many))
                for column, marker in (("residual_max_db", "^"), ("residual_min_db", "v")):
                    past = (series[column] * (1 if marker == "^" else -1) > tolerance_db).to_numpy()
                    axes.plot(day[past], series[column][past], marker, color=look["color"], markersize=3 if many else 5)
            if rows["n_outliers"].sum():
                axes.plot([], [], "^", color=canvas.INK, markersize=5, label="worst record")
            canvas.residual_axis(axes, tolerance_db, rows["residual_min_db"].min(), rows["residual_max_db"].max())
            canvas.time_axis(axes, first, last)
            canvas.mark_steps(axes, _steps(changes, satellite, mode))
            canvas.legend(axes)
            yield Chart(
                canvas.slug("timeline", satellite, mode), figure, f"Residual by cycle, {satellite!s} {mode.upper()}"
            )


def _steps(changes: pd.DataFrame, satellite: object, mode: str) -> pd.DataFrame:
    """Those of L1B where it has any: the other types of the same track step with it."""
    steps = changes[
        (changes["satellite"] == satellite) & (changes["mode"] == mode) & (changes["quantity"] == "residual")
    ]
    l1b = steps[steps["product_type"].map(LEVELS) == "L1B"]
    return l1b if len(l1b) else steps


def differences(pair_cycles: pd.DataFrame) -> Iterator[Chart]:
    for key, rows in sorted(pair_cycles.groupby(COMPARISON), key=lambda group: (group[0][:-1], group[0][-1] != "sar")):
        satellite, product_type, reference, candidate, mode = map(str, key)
        title = f"{satellite} {mode.upper()}: {candidate} minus {reference}"
        figure, axes = canvas.panel(title, "Cycle of the candidate", "Mean difference (dB)")
        rows = rows.sort_values("cycle")
        cycle, size = rows["cycle"].astype(float), 3 if len(rows) > 30 else 5.5
        for (column, label), colour, marker in zip(PART_LABELS.items(), canvas.COLOURS, canvas.MARKERS, strict=False):
            axes.plot(cycle, rows[column], marker, color=colour, markersize=size, markerfacecolor="none", label=label)
        axes.plot(
            cycle, rows["delta_mean_db"], "_", color="black", markersize=2.5 * size, markeredgewidth=1.5, label="total"
        )
        largest = rows[["delta_mean_db", *DELTA_PARTS]].abs().max().max()
        if largest > 2:
            axes.set_yscale("symlog", linthresh=0.5, linscale=2)
            axes.set_yticks(
                [tick for tick in (-100, -10, -0.5, -0.25, 0, 0.25, 0.5, 10, 100) if abs(tick) < 2 * largest]
            )
            axes.yaxis.set_major_formatter("{x:g}")
            axes.set_ylabel("Difference (dB), log beyond 0.5")
            values = rows[["delta_mean_db", *DELTA_PARTS]].to_numpy()
            axes.set_ylim(min(2 * values.min(), -0.1), max(2 * values.max(), 0.1))
        axes.axhline(0, color="#BBBBBB", linewidth=0.7, zorder=0)
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        canvas.legend(axes)
        yield Chart(canvas.slug("difference", satellite, product_type[5:], reference, candidate, mode), figure, title)
