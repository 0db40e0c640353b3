"""The report's figures of sig0_cal over time, and its tables of steps and slopes."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from sral_batch.archive.names import known_name
from sral_batch.physics.channels import MODES
from sral_batch.report import canvas
from sral_batch.report.canvas import Chart
from sral_batch.report.listing import (
    MAX_ROWS,
    MODE,
    SATELLITE,
    TYPE,
    Cell,
    Listing,
    db,
    header_changes,
    listing,
    number,
)
from sral_batch.tables.frames import records_of
from sral_batch.tables.modes import SAME_DB, in_mode_order, merge_modes
from sral_batch.tables.rows.series import KU_MINUS_C, SATELLITE_DIFFERENCE
from sral_batch.trends.series import ADJOINING, LEAST_HIDING_GAP
from sral_batch.wording import counted, mode_names

POINT_COLUMNS = ("satellite", "product_type", "series", "mode", "time", "sig0_cal_db", "fit_db", "left_out")
MAX_VECTOR_POINTS = 1500
"""More points than this are drawn as a bitmap, to keep the page small."""
MAX_STEP_LABELS = 8


def steps(changes: pd.DataFrame) -> Listing:
    """The changes table: each step or ramp, and what changed in the headers there."""
    cells = {"satellite": SATELLITE, "product_type": TYPE, "mode": MODE, "what": Cell("Quantity")}
    cells |= {"when": Cell("Time (UTC)"), "step_db": db("Step", 2 * SAME_DB)}
    cells |= {"duration_days": Cell("Shape", lambda days: f"ramp of {days:g} days" if days else "sharp", "whole")}
    if (changes["share_seen"] < 1).any():
        cells |= {"share_seen": number("Part seen", ".0%", 0.05)}
    cells |= {"drift_doubt_db": number("Doubt (dB)", ".3f", math.inf)}
    cells |= {"header_changes": Cell("What changed", header_changes, "long")}
    shown = changes.head(len(MODES) * MAX_ROWS)
    rows = records_of(shown)
    shown = shown.assign(what=list(map(_what, rows)), when=list(map(_when, rows)))
    return listing(shown, "changes", cells, total=len(changes))


def _what(change: dict[str, Any]) -> str:
    """The quantity of a row of the changes table. A difference names its two sides."""
    differences = {SATELLITE_DIFFERENCE: f"sigma0 {change['series']}", KU_MINUS_C: "Ku minus C"}
    return differences.get(change["quantity"], str(change["quantity"]))


def _when(change: dict[str, Any]) -> str:
    """The time of a row of the changes table, as precisely as it is known."""
    before, moment = known_name(change["product_before"]), change["time"]
    if change["duration_days"]:
        return f"from about {moment:%Y-%m-%d}"
    is_daily = change["quantity"] in (SATELLITE_DIFFERENCE, KU_MINUS_C)  # These are fitted as daily means.
    if moment - before.stop <= ADJOINING:
        return f"about {moment:%Y-%m-%d}" if is_daily else f"{moment:%Y-%m-%d %H:%M}"
    pattern = "%Y-%m-%d" if is_daily or moment - before.start >= LEAST_HIDING_GAP else "%Y-%m-%d %H:%M"
    return f"between {before.start:{pattern}} and {moment:{pattern}}"


def slopes(drift: pd.DataFrame, trend: pd.DataFrame) -> Listing:
    """For each series, the mean and the latest slope of the ageing, and the smallest visible step."""

    def rate(heading: str, pattern: str) -> Cell:
        return number(f"{heading} (dB a year)", pattern, 0.01)

    keys = {"satellite": SATELLITE, "product_type": TYPE, "series": Cell("Series"), "mode": MODE}
    latest = trend.sort_values("time").drop_duplicates(list(keys), keep="last")
    frame = drift.merge(latest, "left", on=list(keys), suffixes=("", "_now"))
    cells = keys | {"n_products": number("Products", mode_tolerance=math.inf)}
    cells |= {"drift_db_per_year": rate("Mean slope", "+z.3f"), "drift_error_db_per_year": rate("Its error", ".3f")}
    cells |= {"drift_db_per_year_now": rate("Latest slope", "+z.3f")}
    cells |= {"drift_error_db_per_year_now": rate("Its error", ".3f")}
    return listing(frame, "drift", cells | {"smallest_step_db": number("Smallest visible step (dB)", ".3f", 0.01)})


def figures(points: pd.DataFrame, trend: pd.DataFrame, changes: pd.DataFrame) -> Iterator[Chart]:
    """sig0_cal over time, by satellite and product type. A minor type with few products gets no figure."""
    changes = changes[changes["quantity"] == "sig0_cal"]
    for satellite, of_satellite in points.groupby("satellite"):
        kinds = sorted(of_satellite.groupby("product_type"), key=lambda kind: -len(kind[1]))
        for at, (kind, rows) in enumerate(kinds):
            if at and rows["time"].nunique() < 12:
                continue
            for later, (label, shown) in enumerate(_by_mode(rows)):
                key = {"satellite": satellite, "product_type": kind, "mode": shown["mode"].iloc[0]}
                own = [table[(table[list(key)] == pd.Series(key)).all(axis=1)] for table in (trend, changes)]
                title = f"{satellite!s} {TYPE.show(kind)}, {label}: sig0_cal"
                stem = canvas.slug("sig0-cal", satellite, TYPE.show(kind) if at else "", label if later else "")
                yield _figure(stem, title, shown, *own)


def _by_mode(points: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """The points to draw for each mode, with its name. Of modes that are alike, the first stands for all."""
    modes: list[dict[str, Any]] = in_mode_order({"mode": mode, "points": rows} for mode, rows in points.groupby("mode"))
    for alike in merge_modes(modes, lambda each: len(each["points"]), _are_alike):
        yield mode_names(each["mode"] for each in alike), alike[0]["points"]


def _are_alike(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Whether two modes have the same points and fit to within a stored step, so that one figure does for both."""
    own_db, other_db = (each["points"][["sig0_cal_db", "fit_db"]].to_numpy() for each in (one, other))
    return bool(np.abs(own_db - other_db).max() <= 2 * SAME_DB)


def _figure(stem: str, title: str, points: pd.DataFrame, trend: pd.DataFrame, changes: pd.DataFrame) -> Chart:
    """The points with their fit and steps, and below them the slope if there are cycles enough."""
    trend = trend[trend["drift_db_per_year"].notna()]
    trend = trend[trend.groupby("series")["time"].transform("size") >= 3]
    figure = Figure(figsize=(5.4, 4.9 if len(trend) else 3.6))
    upper = figure.add_axes((0.15, 0.475, 0.82, 0.45) if len(trend) else (0.15, 0.29, 0.82, 0.61))
    upper.set_title(title, pad=8)
    canvas.label(upper, "" if len(trend) else "Time (UTC)", "sig0_cal (dB)")
    # The longest series gets the first colour.
    order = points["series"].value_counts(sort=False).sort_values(ascending=False, kind="stable").index
    styles = dict(zip(order, canvas.series_styles(range(len(order))).values(), strict=True))
    for series, style in styles.items():
        _draw_series(upper, points[points["series"] == series], changes[changes["series"] == series], style)
    good, bad = points[~points["left_out"]], points[points["left_out"]]
    low, high = good["sig0_cal_db"].min(), good["sig0_cal_db"].max()
    margin = max(0.1 * (high - low), 0.03)
    upper.set_ylim(low - margin, high + margin)
    if len(bad):
        at_edge = bad["sig0_cal_db"].clip(low - 0.8 * margin, high + 0.8 * margin)
        many = len(bad) > MAX_VECTOR_POINTS
        upper.plot(
            canvas.days(bad["time"]), at_edge, "x", color="#777777", markersize=4, rasterized=many, label="left out"
        )
    if len(good) >= 4:
        upper.plot([], [], color=canvas.INK, linewidth=0.9, label="fit")
    _draw_steps(upper, changes, points, (low + high) / 2)
    limits = canvas.days(points["time"]).min(), canvas.days(points["time"]).max()
    canvas.time_axis(upper, *limits)
    if len(trend):
        upper.tick_params(labelbottom=False)
        _draw_slopes(lower := figure.add_axes((0.15, 0.215, 0.82, 0.22)), trend, styles)
        canvas.time_axis(lower, *limits)
    canvas.legend(upper)
    caption = (
        f"Left out of the fit, and drawn at the edge if beyond it: {counted(len(bad), 'product')}." if len(bad) else ""
    )
    return Chart(stem, figure, f"{title} of each product, with the fit and its steps", caption)


def _draw_series(axes: Axes, rows: pd.DataFrame, changes: pd.DataFrame, style: dict[str, Any]) -> None:
    """Draw one series' fitted products, and the fit through them."""
    rows = rows[~rows["left_out"]]
    day, fit, name = canvas.days(rows["time"]), rows["fit_db"].to_numpy(), rows["series"].iloc[0]
    many = len(rows) > MAX_VECTOR_POINTS
    axes.plot(
        day, rows["sig0_cal_db"], style["marker"], color=style["color"], markeredgewidth=0, rasterized=many,
        markersize=2.2 if many else 3 if len(rows) > 60 else 4.5, label=name if len(name) < 70 else f"{name[:67]}...",
    )  # fmt: skip
    if len(rows) < 4:
        return
    # The line is broken at sharp steps, and over gaps in which the fit is a guess.
    begins, lasts = canvas.days(changes["time"]), changes["duration_days"].to_numpy(np.float64)
    gaps = np.flatnonzero(np.diff(day) > max(5 * np.median(np.diff(day)), 60)) + 1
    breaks = np.union1d(gaps, np.searchsorted(day, begins[lasts == 0]))
    corners = np.searchsorted(day, np.r_[begins, begins + lasts])
    drawn = np.unique(
        np.r_[np.linspace(0, len(day) - 1, 600).astype(int), breaks - 1, breaks, corners - 1, corners].clip(
            0, len(day) - 1
        )
    )
    at = np.searchsorted(drawn, breaks)
    axes.plot(np.insert(day[drawn], at, np.nan), np.insert(fit[drawn], at, np.nan), color=canvas.INK, linewidth=0.9)


def _draw_steps(axes: Axes, changes: pd.DataFrame, points: pd.DataFrame, middle_db: float) -> None:
    """Mark each sharp step with a line and each ramp with a band, with their sizes if they are few."""
    is_ramp = changes["duration_days"] > 0
    canvas.mark_steps(axes, changes[~is_ramp], labelled=0)
    days = canvas.days(changes["time"])
    for at, (day, lasts) in enumerate(zip(days[is_ramp], changes["duration_days"][is_ramp], strict=True)):
        axes.axvspan(day, day + lasts, color=canvas.INK, alpha=0.12, linewidth=0, label=None if at else "ramp found")
    if len(changes) > MAX_STEP_LABELS:
        return
    fitted = points.sort_values("time")
    fitted_days = canvas.days(fitted["time"])
    for day, size in zip(days.clip(fitted_days[0]), changes["step_db"], strict=True):
        # Write the size along the line, in the corner that the data leave free.
        high = np.interp(day, fitted_days, fitted["fit_db"]) > middle_db
        right = high == (size > 0)
        beside = ScaledTranslation(0.03 if right else -0.015, 0, axes.figure.dpi_scale_trans)
        axes.text(
            day, 0.02 if high else 0.99, f"{size:+.3f} dB".replace("-", "\N{MINUS SIGN}"), rotation=90,
            ha="left" if right else "right", va="bottom" if high else "top",
            transform=axes.get_xaxis_transform() + beside,
            fontsize=7.5, color=canvas.INK,
        )  # fmt: skip


def _draw_slopes(axes: Axes, trend: pd.DataFrame, styles: dict[Any, dict[str, Any]]) -> None:
    """Draw the slope of each series by cycle, in a band of two standard errors."""
    canvas.label(axes, "Time (UTC)", "Ageing (dB a year)")
    for series, style in styles.items():
        rows = trend[trend["series"] == series]
        day, slope, error = canvas.days(rows["time"]), rows["drift_db_per_year"], rows["drift_error_db_per_year"]
        axes.fill_between(day, slope - 2 * error, slope + 2 * error, color=style["color"], alpha=0.25, linewidth=0)
        axes.plot(day, slope, color=style["color"], linestyle=style["linestyle"], linewidth=1.1)
    axes.axhline(0, color="#BBBBBB", linewidth=0.7, zorder=0)
    axes.locator_params(axis="y", nbins=4)
    axes.text(
        0.995, 1.02, "band: ±2 errors", transform=axes.transAxes, ha="right", va="center", fontsize=7, color="#666666"
    )
