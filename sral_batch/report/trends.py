"""sig0_cal over time with its fit and steps, and the tables of steps and slopes."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from sral_batch.report import canvas
from sral_batch.report.canvas import Chart
from sral_batch.report.listing import MODE, SATELLITE, TYPE, Cell, Listing, db, header_changes, listing, number, time
from sral_batch.report.sentences import SAME_DB
from sral_batch.wording import counted

POINT_COLUMNS = ("satellite", "product_type", "series", "mode", "time", "sig0_cal_db", "fit_db", "left_out")
MOST_VECTOR_POINTS = 1500
MOST_LABELS = 8


def steps(changes: pd.DataFrame) -> Listing:
    cells = {"satellite": SATELLITE, "product_type": TYPE, "mode": MODE, "quantity": Cell("Quantity")}
    cells |= {"time": time("Time (UTC)", "%Y-%m-%d %H:%M"), "step_db": db("Step", 2 * SAME_DB)}
    cells |= {"drift_doubt_db": number("Doubt (dB)", ".3f", math.inf)}
    return listing(changes, "changes", cells | {"header_changes": Cell("What changed", header_changes, "long")})


def slopes(drift: pd.DataFrame, trend: pd.DataFrame) -> Listing:
    def rate(heading: str, pattern: str) -> Cell:
        return number(f"{heading} (dB a year)", pattern, 0.01)

    keys = {"satellite": SATELLITE, "product_type": TYPE, "series": Cell("Series"), "mode": MODE}
    latest = trend.sort_values("time").drop_duplicates(list(keys), keep="last")
    frame = drift.merge(latest, "left", on=list(keys), suffixes=("", "_now"))
    cells = keys | {"n_products": number("Products", slack=math.inf)}
    cells |= {"drift_db_per_year": rate("Mean slope", "+z.3f"), "drift_error_db_per_year": rate("Its error", ".3f")}
    cells |= {"drift_db_per_year_now": rate("Latest slope", "+z.3f")}
    cells |= {"drift_error_db_per_year_now": rate("Its error", ".3f")}
    return listing(frame, "drift", cells | {"smallest_step_db": number("Smallest visible step (dB)", ".3f", 0.01)})


def figures(points: pd.DataFrame, trend: pd.DataFrame, changes: pd.DataFrame) -> Iterator[Chart]:
    """One for each satellite and product type. A few L1A or L1B-S products would only repeat L1B."""
    changes = changes[changes["quantity"] == "sig0_cal"]
    for satellite, of_satellite in points.groupby("satellite"):
        kinds = sorted(of_satellite.groupby("product_type"), key=lambda kind: -len(kind[1]))
        for at, (kind, rows) in enumerate(kinds):
            if at and rows["time"].nunique() < 12:
                continue
            modes = [of_mode for _, of_mode in rows.groupby("mode")][::-1]
            names = ["SAR and PLRM"] if _alike(modes) else [each["mode"].iloc[0].upper() for each in modes]
            for second, (label, shown) in enumerate(zip(names, modes, strict=False)):
                key = {"satellite": satellite, "product_type": kind, "mode": shown["mode"].iloc[0]}
                own = [table[(table[list(key)] == pd.Series(key)).all(axis=1)] for table in (trend, changes)]
                title = f"{satellite!s} {TYPE.show(kind)}, {label}: sig0_cal"
                stem = canvas.slug("sig0-cal", satellite, TYPE.show(kind) if at else "", label if second else "")
                yield _figure(stem, title, shown, *own)


def _alike(modes: list[pd.DataFrame]) -> bool:
    if len(modes) != 2 or len(modes[0]) != len(modes[1]):
        return False
    sar, plrm = (rows[["sig0_cal_db", "fit_db"]].to_numpy() for rows in modes)
    return bool(np.abs(sar - plrm).max() <= 2 * SAME_DB)


def _figure(stem: str, title: str, points: pd.DataFrame, trend: pd.DataFrame, changes: pd.DataFrame) -> Chart:
    trend = trend[trend["drift_db_per_year"].notna()]
    trend = trend[trend.groupby("series")["time"].transform("size") >= 3]
    figure = Figure(figsize=(5.4, 4.9 if len(trend) else 3.6))
    upper = figure.add_axes((0.15, 0.475, 0.82, 0.45) if len(trend) else (0.15, 0.29, 0.82, 0.61))
    upper.set_title(title, pad=8)
    canvas.label(upper, "" if len(trend) else "Time (UTC)", "sig0_cal (dB)")
    # The longest series gets the first colour.
    order = points["series"].value_counts(sort=False).sort_values(ascending=False, kind="stable").index
    looks = dict(zip(order, canvas.looks(range(len(order))).values(), strict=True))
    for series, look in looks.items():
        _draw_series(upper, points[points["series"] == series], changes[changes["series"] == series], look)
    good, bad = points[~points["left_out"]], points[points["left_out"]]
    low, high = good["sig0_cal_db"].min(), good["sig0_cal_db"].max()
    margin = max(0.1 * (high - low), 0.03)
    upper.set_ylim(low - margin, high + margin)
    if len(bad):
        at_edge = bad["sig0_cal_db"].clip(low - 0.8 * margin, high + 0.8 * margin)
        many = len(bad) > MOST_VECTOR_POINTS
        upper.plot(
            canvas.days(bad["time"]), at_edge, "x", color="#777777", markersize=4, rasterized=many, label="left out"
        )
    if len(good) >= 4:
        upper.plot([], [], color=canvas.INK, linewidth=0.9, label="fit")
    _draw_steps(upper, changes, points, (low + high) / 2)
    span = canvas.days(points["time"]).min(), canvas.days(points["time"]).max()
    canvas.time_axis(upper, *span)
    if len(trend):
        upper.tick_params(labelbottom=False)
        _draw_slopes(lower := figure.add_axes((0.15, 0.215, 0.82, 0.22)), trend, looks)
        canvas.time_axis(lower, *span)
    canvas.legend(upper)
    caption = (
        f"Left out of the fit, and drawn at the edge if beyond it: {counted(len(bad), 'product')}." if len(bad) else ""
    )
    return Chart(stem, figure, f"{title} of each product, with the fit and its steps", caption)


def _draw_series(axes: Axes, rows: pd.DataFrame, changes: pd.DataFrame, look: dict[str, Any]) -> None:
    rows = rows[~rows["left_out"]]
    day, fit, name = canvas.days(rows["time"]), rows["fit_db"].to_numpy(), rows["series"].iloc[0]
    many = len(rows) > MOST_VECTOR_POINTS
    axes.plot(
        day, rows["sig0_cal_db"], look["marker"], color=look["color"], markeredgewidth=0, rasterized=many,
        markersize=2.2 if many else 3 if len(rows) > 60 else 4.5, label=name if len(name) < 70 else f"{name[:67]}...",
    )  # fmt: skip
    if len(rows) < 4:
        return
    # The line is broken at steps, and over gaps in which the fit is a guess.
    gaps = np.flatnonzero(np.diff(day) > max(5 * np.median(np.diff(day)), 60)) + 1
    breaks = np.union1d(gaps, np.searchsorted(day, canvas.days(changes["time"])))
    drawn = np.unique(np.r_[np.linspace(0, len(day) - 1, 600).astype(int), breaks - 1, breaks].clip(0, len(day) - 1))
    at = np.searchsorted(drawn, breaks)
    axes.plot(np.insert(day[drawn], at, np.nan), np.insert(fit[drawn], at, np.nan), color=canvas.INK, linewidth=0.9)


def _draw_steps(axes: Axes, changes: pd.DataFrame, points: pd.DataFrame, middle_db: float) -> None:
    canvas.mark_steps(axes, changes, labelled=0)
    if len(changes) > MOST_LABELS:
        return
    for day, moment, size in zip(canvas.days(changes["time"]), changes["time"], changes["step_db"], strict=True):
        # Along the line, at the end and on the side that the data leave free.
        high = points.loc[points["time"] == moment, "fit_db"].mean() > middle_db
        right = high == (size > 0)
        beside = ScaledTranslation(0.03 if right else -0.015, 0, axes.figure.dpi_scale_trans)
        axes.text(
            day, 0.02 if high else 0.99, f"{size:+.3f} dB".replace("-", "\N{MINUS SIGN}"), rotation=90,
            ha="left" if right else "right", va="bottom" if high else "top",
            transform=axes.get_xaxis_transform() + beside,
            fontsize=7.5, color=canvas.INK,
        )  # fmt: skip


def _draw_slopes(axes: Axes, trend: pd.DataFrame, looks: dict[Any, dict[str, Any]]) -> None:
    canvas.label(axes, "Time (UTC)", "Ageing (dB a year)")
    for series, look in looks.items():
        rows = trend[trend["series"] == series]
        day, slope, error = canvas.days(rows["time"]), rows["drift_db_per_year"], rows["drift_error_db_per_year"]
        axes.fill_between(day, slope - 2 * error, slope + 2 * error, color=look["color"], alpha=0.25, linewidth=0)
        axes.plot(day, slope, color=look["color"], linestyle=look["linestyle"], linewidth=1.1)
    axes.axhline(0, color="#BBBBBB", linewidth=0.7, zorder=0)
    axes.locator_params(axis="y", nbins=4)
    axes.text(
        0.995, 1.02, "band: ±2 errors", transform=axes.transAxes, ha="right", va="center", fontsize=7, color="#666666"
    )
