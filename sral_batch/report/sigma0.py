"""The report's figures and table of ocean sigma0 over the mission, as delivered and on the target's constants."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sral_batch.physics.channels import MODES
from sral_batch.report import canvas
from sral_batch.report.canvas import Chart
from sral_batch.report.listing import MODE, SATELLITE, TYPE, Cell, Listing, day, db, listing, number
from sral_batch.wording import stream_label

DELIVERED, CORRECTED = canvas.COLOURS[1], canvas.COLOURS[0]
OFF_SCALE_DB = 3.0
"""A delivered mean further than this from its corrected one is drawn at the edge, or 18 dB would flatten 0.4 dB."""
MOST_LABELLED = 4


def steps(table: pd.DataFrame) -> Listing:
    """What each change of baseline does to ocean sigma0, and what the offsets leave of it."""
    sides = {side: table[f"processing_{side}"] + " (" + table[f"baseline_{side}"] + ")" for side in ("before", "after")}
    cells = {"satellite": SATELLITE, "product_type": TYPE, "before": Cell("From"), "after": Cell("To")}
    cells |= {"time": day("Begins"), "mode": MODE, "measured_on": Cell("Measured on"), "step_db": db("As delivered")}
    cells |= {"remaining_db": db("Remains"), "error_db": number("Its error (dB)", ".3f", 0.005)}
    return listing(table.assign(**sides), "sigma0_steps", cells)


def figures(cycles: pd.DataFrame, changes: pd.DataFrame, target: str) -> Iterator[Chart]:
    """For each satellite, product type and mode, both means by cycle, from sigma0_cycles and sigma0_steps."""
    for (satellite, product_type), of_type in cycles.groupby(["satellite", "product_type"]):
        for mode in MODES:
            if (rows := of_type[of_type["mode"] == mode]).empty:
                continue
            title = f"{stream_label(str(satellite), str(product_type))} {mode.upper()}: ocean sigma0"
            figure, axes = canvas.panel(title, "Middle of each cycle's data (UTC)", "Mean sigma0 (dB)")
            _draw_means(axes, rows, target)
            canvas.time_axis(axes, canvas.days(rows["start"]).min(), canvas.days(rows["stop"]).max())
            keys = changes[["satellite", "product_type", "mode"]] == [satellite, product_type, mode]
            _mark_changes(axes, changes[keys.all(axis=1) & (changes["measured_on"] == "series")])
            canvas.legend(axes)
            yield Chart(canvas.slug("sigma0", satellite, str(product_type)[5:], mode), figure, title)


def _draw_means(axes: Axes, rows: pd.DataFrame, target: str) -> None:
    """Draw both series. A reprocessing has squares, and the operational products circles."""
    delivered_db, corrected_db, error_db = (
        rows[f"{key}_db"].to_numpy(float) for key in ("sigma0", "corrected", "error")
    )
    off_scale = np.abs(delivered_db - corrected_db) > OFF_SCALE_DB
    shown = np.r_[delivered_db[~off_scale], corrected_db - error_db, corrected_db + error_db]
    low, high = np.nanmin(shown), np.nanmax(shown)
    margin = max(0.1 * (high - low), 0.05)
    axes.set_ylim(low - margin, high + 3 * margin)
    days, size = canvas.middle_days(rows), 3 if len(rows) > 40 else 5.5
    is_reprocessed = (rows["platform"] == "R").to_numpy(bool)
    bars_db = np.where(np.isnan(corrected_db), delivered_db, corrected_db)
    axes.vlines(days, bars_db - error_db, bars_db + error_db, color=CORRECTED, alpha=0.3, linewidth=0.8)
    for chosen, marker, suffix in ((~is_reprocessed, "o", ""), (is_reprocessed, "s", ", reprocessed")):
        if (delivered := chosen & ~off_scale).any():
            style: dict[str, Any] = {
                "color": DELIVERED,
                "markerfacecolor": "none",
                "markeredgewidth": 0.7,
                "markersize": 1.4 * size,
            }
            axes.plot(days[delivered], delivered_db[delivered], marker, label=f"as delivered{suffix}", **style)
        if (corrected := chosen & np.isfinite(corrected_db)).any():
            label = f"on {target}{suffix}"
            axes.plot(days[corrected], corrected_db[corrected], marker, color=CORRECTED, markersize=size, label=label)
    for sign, marker, edge_db in ((1, "^", high + 0.6 * margin), (-1, "v", low - 0.6 * margin)):
        if (beyond := off_scale & (sign * (delivered_db - corrected_db) > 0)).any():
            label = f"as delivered, {np.median((delivered_db - corrected_db)[beyond]):+.1f} dB"
            axes.plot(
                days[beyond], np.full(beyond.sum(), edge_db), marker, color=DELIVERED, markersize=size, label=label
            )


def _mark_changes(axes: Axes, changes: pd.DataFrame) -> None:
    """Draw a dotted line at each change of baseline, with what remains there."""
    if changes.empty:
        return
    where, days = axes.get_xaxis_transform(), canvas.days(changes["time"])
    axes.vlines(days, 0, 1, transform=where, color=canvas.INK, linestyle=":", linewidth=1, label="change of baseline")
    for day_number, row in zip(days, changes.itertuples(), strict=True) if len(changes) <= MOST_LABELLED else ():
        axes.annotate(
            f"{row.remaining_db:+z.2f} ± {row.error_db:.2f}\ndB remain", (day_number, 1), (-3, -1), where,
            "offset points", ha="right", va="top", fontsize=7, color=canvas.INK,
        )  # fmt: skip
