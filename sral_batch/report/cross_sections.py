"""Figures of the radar cross section."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sral_batch import atomic
from sral_batch.report import canvas
from sral_batch.report.canvas import Chart


def site_timelines(passes: pd.DataFrame) -> Iterator[Chart]:
    """For each site, the cross section of every pass over time."""
    passes = passes[passes["n_bursts"] > 0]
    styles = canvas.series_styles(passes["satellite"])
    for at, (site, rows) in enumerate(passes.groupby("site"), 1):
        figure, axes = canvas.panel(str(site), "Time of the pass (UTC)", "Radar cross section (dBsqm)")
        for satellite, series in rows.groupby("satellite"):
            style: dict[str, Any] = styles[satellite] | {"linestyle": "none", "markersize": 4.5}
            axes.errorbar(
                canvas.days(series["time"]),
                series["rcs_dbsqm"],
                series["rcs_std_db"],
                linewidth=1,
                label=satellite,
                **style,
            )
        axes.axhline(
            rows["max_rcs_dbsqm"].mean(), color=canvas.INK, linestyle="--", linewidth=1, label="perfect mirror"
        )
        canvas.time_axis(axes, canvas.days(rows["time"]).min(), canvas.days(rows["time"]).max())
        canvas.legend(axes)
        yield Chart(canvas.slug("rcs", at, site), figure, f"Radar cross section over {site!s}")


def plot_bursts(columns: dict[str, Any], path: Path) -> None:
    """Save a figure of scale_RCS and Pu along one pass, as Figures 4 and 5 of the note."""
    has_lat = np.isfinite(columns["lat"]).any()
    along = columns["lat"] if has_lat else columns["record"]
    with canvas.styled():
        figure = Figure(figsize=(8, 5.5), layout="constrained")
        upper, lower = figure.subplots(2, sharex=True)
        for axes, column, label in (
            (upper, "scale_rcs_dbsqm", "scale_RCS (dBsqm)"),
            (lower, "pu_db", "10 log10 Pu (dB)"),
        ):
            axes.plot(
                along,
                columns[column],
                ".",
                color=canvas.COLOURS[0],
                markersize=5 if len(along) < 500 else 1,
                rasterized=len(along) > 5000,
            )
            low, high = axes.get_ylim()
            margin = max(0.1 - (high - low), 0) / 2
            axes.set(ylabel=label, ylim=(low - margin, high + margin))
        lower.set_xlabel("Latitude (degrees north)" if has_lat else "Burst")
        kind = "simulated data, " if columns["simulated"] else ""
        upper.set_title(f"{columns['product']}\n{kind}PLRM, {columns['label']}", fontsize=8, pad=8)
        content = Chart("bursts", figure, "").render(path.suffix[1:].lower())
    with atomic.replacing(path) as draft:
        draft.write_bytes(content)
