"""Figures of the residual: histograms, single passes, on the map, and over time."""

from collections.abc import Iterator, Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from sral_batch.archive.names import LEVELS
from sral_batch.audit.statistics import BIN_DB, CELL_DEG
from sral_batch.config.settings import DEFAULT_TOLERANCE_DB, NOTE_LIMIT_DB
from sral_batch.physics.channels import MODES, channel_of
from sral_batch.report import canvas, world
from sral_batch.report.canvas import Chart
from sral_batch.report.listing import TYPE
from sral_batch.tables.frames import modes_in
from sral_batch.wording import counted, mode_names

MAX_MARKED_CELLS = 3000


def _group_labels(rows: pd.DataFrame) -> "pd.Series[Any]":
    """Each row's satellite and calibration. Statistics of different ones are never pooled."""
    return rows["satellite"] + " " + rows["calibration"]


def _by_mode(rows: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each mode that has rows, with its rows and their label in a column `group`."""
    rows = rows.assign(group=_group_labels(rows))
    return ((mode, of_mode) for mode in MODES if len(of_mode := rows[rows["mode"] == mode]))


def group_styles(cycles: pd.DataFrame) -> dict[Any, dict[str, Any]]:
    """A style for each satellite and calibration, the same in all figures."""
    return canvas.series_styles(_group_labels(cycles[cycles["n_compared"] > 0]))


def histograms(table: pd.DataFrame, styles: dict[Any, dict[str, Any]]) -> Iterator[Chart]:
    """For each mode, the distribution of the residual."""
    # Five stored bins make one drawn bin, with its edges between theirs.
    edges = (np.arange(-200, 206, 5) - 2.5) * BIN_DB
    for mode, rows in _by_mode(table):
        figure, axes = canvas.panel(
            f"{channel_of(mode).label}: distribution", "Residual (dB)", "Records per 0.0005 dB (%)"
        )
        outside = 0
        for label, series in rows.groupby("group"):
            counts, total = (
                np.histogram(series["residual_db"], edges, weights=series["n_records"].to_numpy(np.int64))[0],
                series["n_records"].sum(),
            )
            outside += int(total - counts.sum())
            axes.stairs(
                100 * counts / total,
                edges,
                color=styles[label]["color"],
                linestyle=styles[label]["linestyle"],
                linewidth=1.3,
                label=label,
            )
        for limit, dash, label in (
            (NOTE_LIMIT_DB, ":", "the note's 0.01 dB"),
            (DEFAULT_TOLERANCE_DB, "-", "rounding bound"),
        ):
            axes.vlines(
                [-limit, limit],
                0,
                1,
                transform=axes.get_xaxis_transform(),
                color="#777777",
                linestyle=dash,
                linewidth=1,
                label=label,
            )
        axes.set(xlim=(edges[0], edges[-1]), xticks=[-0.02, -0.01, 0, 0.01, 0.02])
        axes.set_ylim(0, max(axes.get_ylim()[1], 1))
        canvas.legend(axes)
        caption = f"Outside the plot: {counted(outside, 'record')} of {rows['n_records'].sum():,}." if outside else ""
        yield Chart(f"histogram-{mode}", figure, f"Histogram of the {mode.upper()} residual", caption)


def passes(table: pd.DataFrame, tolerance_db: float) -> Iterator[Chart]:
    """The residual along a typical pass, and along the worst pass of each verdict."""
    examples = table.drop_duplicates("role").assign(typical=lambda rows: rows["role"] == "typical")
    examples = examples.sort_values(["typical", "score"], ascending=False).drop_duplicates("product")
    if len(examples) > 2:
        examples = examples[examples["role"] != "worst consistent"]
    for role, product in zip(examples["role"], examples["product"], strict=True):
        rows = table[table["role"] == role]
        title = "A typical pass" if role == "typical" else f"The worst pass: {role.removeprefix('worst ')}"
        figure, axes = canvas.panel(title, "Record", "Residual (dB)")
        for mode, colour, marker in zip(MODES, canvas.COLOURS, cycle(".x+"), strict=False):
            series = rows[rows["mode"] == mode]
            if len(series):
                ends = series.melt("record", ["residual_min_db", "residual_max_db"]).drop_duplicates(
                    ["record", "value"]
                )
                size = (2.5 if len(ends) > 50 else 8) * (1 if marker == "." else 0.8)
                axes.plot(
                    ends["record"].astype(float),
                    ends["value"],
                    marker,
                    color=colour,
                    markersize=size,
                    markeredgewidth=0.6,
                    label=channel_of(mode).label,
                )
                past = ends[ends["value"].abs() > tolerance_db]
                if len(past) <= 20:
                    axes.plot(past["record"].astype(float), past["value"], marker, color=colour, markersize=8)
        canvas.residual_axis(axes, tolerance_db, rows["residual_min_db"].min(), rows["residual_max_db"].max())
        axes.locator_params(axis="x", integer=True, nbins=6, min_n_ticks=1)
        canvas.legend(axes, marker_size=6)
        yield Chart(canvas.slug("pass", role), figure, f"{title}, {mode_names(modes_in(rows))}", product)


def world_map(cells: pd.DataFrame) -> Iterator[Chart]:
    """The map of the cells that products cross, with those that have outliers marked."""
    cells = cells.groupby(["lat", "lon"], as_index=False)[["n_products", "n_outliers"]].sum().astype(float)
    if cells.empty:
        return
    figure = Figure(figsize=(9.6, 5.1))
    axes = figure.add_axes((0.065, 0.13, 0.83, 0.78))
    covered = cells[cells["n_products"] > 0]
    blues = LinearSegmentedColormap.from_list("coverage", ["#A9D3EE", "#08437E"])
    most = max(2.0, *covered["n_products"].nlargest(1))
    image = world.draw_cells(axes, covered, "n_products", CELL_DEG, cmap=blues, vmin=1, vmax=most)
    bar = figure.colorbar(image, figure.add_axes((0.91, 0.2, 0.015, 0.64)), label=f"Products per {CELL_DEG}° cell")
    bar.ax.locator_params(axis="y", integer=True)
    if len(covered) < 40:  # A few cells are easy to overlook.
        axes.plot(
            covered["lon"],
            covered["lat"],
            "o",
            color=canvas.COLOURS[0],
            markerfacecolor="none",
            markersize=11,
            label="audited",
        )
    faulty = cells[cells["n_outliers"] > 0]
    marked = faulty.nlargest(MAX_MARKED_CELLS, "n_outliers")
    if len(marked):
        size = 6 if len(marked) < 40 else 3
        axes.plot(
            marked["lon"], marked["lat"], "x", color=canvas.COLOURS[1], markersize=size, label="cell with outliers"
        )
    axes.set(xlabel="Longitude (degrees east)", ylabel="Latitude (degrees north)")
    axes.set_title("Coverage and outliers", pad=8)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0.2)
    capped = (
        f" Of {len(faulty):,} cells with outliers, the {MAX_MARKED_CELLS:,} with the most are marked."
        if len(faulty) > MAX_MARKED_CELLS
        else ""
    )
    yield Chart("map", figure, "World map of coverage and outliers", world.CREDIT + capped, wide=True)


def _processing_labels(cycles: pd.DataFrame) -> "pd.Series[Any]":
    """For each row of cycles, the shortest label that tells its processing from the others."""
    words = cycles[["line", "collection", "platform", "timeliness"]].fillna("?")
    label = words["collection"] + " " + words["platform"]
    if words["line"].nunique() > 1:
        label = words["line"] + " " + label
    if words["timeliness"].nunique() > 1:
        label += " " + words["timeliness"]
    if cycles["product_type"].nunique() > 1:
        label = cycles["product_type"].map(TYPE.show) + " " + label
    return label


def _point_style(style: dict[str, Any], series: pd.DataFrame, many: bool) -> dict[str, Any]:
    """The style of a series' medians. A reprocessing has open markers, which show on top of the operational ones."""
    face = "none" if series["platform"].iloc[0] == "R" else style["color"]
    size = 3 if many else 5.5
    return style | {"linestyle": "none", "markersize": size, "markerfacecolor": face, "label": series["label"].iloc[0]}


def residual_timelines(
    cycles: pd.DataFrame, changes: pd.DataFrame, tolerances_db: Mapping[str, float]
) -> Iterator[Chart]:
    """For each satellite and mode, the residual by cycle, with its steps."""
    cycles = cycles[cycles["n_compared"] > 0]
    cycles = cycles.assign(label=_processing_labels(cycles))
    styles = canvas.series_styles(cycles["label"])
    for satellite, of_satellite in cycles.groupby("satellite"):
        first, last = canvas.days(of_satellite["start"]).min(), canvas.days(of_satellite["stop"]).max()
        for mode, rows in _by_mode(of_satellite):
            figure, axes = canvas.panel(
                f"{satellite!s} {channel_of(mode).label}", "Middle of each cycle's data (UTC)", "Residual (dB)"
            )
            groups = rows.groupby("label")
            for at, (label, series) in enumerate(groups):
                # Two processings share their times, so shift each a little to keep both visible.
                day = canvas.middle_days(series) + (at - (len(groups) - 1) / 2) * min(0.012 * (last - first), 4)
                style, many = styles[label], len(rows) > 40
                axes.vlines(
                    day,
                    series["residual_p05_db"],
                    series["residual_p95_db"],
                    color=style["color"],
                    linewidth=0.7 if many else 1.2,
                )
                axes.plot(day, series["residual_median_db"], **_point_style(style, series, many))
                for column, marker in (("residual_max_db", "^"), ("residual_min_db", "v")):
                    past = (series[column] * (1 if marker == "^" else -1) > tolerances_db[mode]).to_numpy()
                    axes.plot(
                        day[past], series[column][past], marker, color=style["color"], markersize=3 if many else 5
                    )
            if rows["n_outliers"].sum():
                axes.plot([], [], "^", color=canvas.INK, markersize=5, label="worst record")
            canvas.residual_axis(
                axes, tolerances_db[mode], rows["residual_min_db"].min(), rows["residual_max_db"].max()
            )
            canvas.time_axis(axes, first, last)
            canvas.mark_steps(axes, _residual_steps(changes, satellite, mode))
            canvas.legend(axes)
            yield Chart(
                canvas.slug("timeline", satellite, mode), figure, f"Residual by cycle, {satellite!s} {mode.upper()}"
            )


def _residual_steps(changes: pd.DataFrame, satellite: object, mode: str) -> pd.DataFrame:
    """The residual's steps for a satellite and mode. Only L1B's if it has any, as other types step with it."""
    steps = changes[
        (changes["satellite"] == satellite) & (changes["mode"] == mode) & (changes["quantity"] == "residual")
    ]
    l1b = steps[steps["product_type"].map(LEVELS) == "L1B"]
    return l1b if len(l1b) else steps
