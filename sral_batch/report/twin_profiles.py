"""The figures of where twins differ in sigma0: by latitude, by surface and on a map."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from sral_batch.audit.statistics import SURFACES
from sral_batch.physics.channels import KU_MODES
from sral_batch.report import canvas, world
from sral_batch.report.canvas import Chart
from sral_batch.tables.rows.compare import COMPARISON
from sral_batch.tables.rows.profiles import BY_CELL, BY_LATITUDE, BY_SURFACE, PLACE_DEG
from sral_batch.wording import counted, stream_label

MAX_FIGURES = 6
TIMELINESSES = ["reference_timeliness", "candidate_timeliness"]
SURFACE_LABELS = dict(zip(SURFACES, ("ocean", "lake", "ice", "land", "other"), strict=True))
LEAST_REACH_DB = 0.02
"""The scales reach this far at least, so that rounding does not fill them."""
COLOURED_SHARE = 0.95
"""The share of the cells that the colours span: one faulty product must not bleach the others."""
NO_TWINS = "#CCCCCC"
WIDTH, ROW, HEAD, FOOT = 9.6, 2.15, 0.4, 0.25
"""In inches: the figure's width, the height of a mode's row, and the margins above and below the rows."""


def figures(profiles: pd.DataFrame) -> Iterator[Chart]:
    """A figure for each comparison in twin_profiles, with a row for each mode. Those with most twins come first."""
    comparisons = [rows for _, rows in profiles.groupby(list(COMPARISON))]
    for rows in sorted(comparisons, key=lambda rows: -_n_twins(rows)):
        by_timeliness = [each for _, each in rows.groupby(TIMELINESSES, dropna=False)]
        yield _figure(max(by_timeliness, key=_n_twins), has_others=len(by_timeliness) > 1)


def _n_twins(rows: pd.DataFrame) -> int:
    """How many twins these rows rest on. Each is over exactly one surface type."""
    return int(rows["n_records"][rows["by"] == BY_SURFACE].sum())


def _figure(rows: pd.DataFrame, has_others: bool) -> Chart:
    """Draw one comparison and two timelinesses. `has_others`: the table has it for other timelinesses too."""
    satellite, product_type, reference, candidate = rows.iloc[0][list(COMPARISON)]
    beyond = "the constants and the system bias" if product_type.startswith("SR_2") else "the constants"
    title = f"{stream_label(satellite, product_type)}: sigma0 of {candidate} minus {reference}, beyond {beyond}"
    modes = {mode: of_mode for mode in KU_MODES if len(of_mode := rows[rows["mode"] == mode])}
    height = HEAD + ROW * len(modes) + FOOT
    figure = Figure(figsize=(WIDTH, height))
    figure.text(0.01, 1 - 0.3 / height, title, fontsize=10)
    for at, (mode, of_mode) in enumerate(modes.items()):
        views = {by: of_mode[of_mode["by"] == by] for by in (BY_LATITUDE, BY_SURFACE, BY_CELL)}
        latitude, surface, cells, bar = (
            canvas.axes_at(figure, left, height - HEAD - (at + 1) * ROW + 0.3, width, 1.6)
            for left, width in ((0.85, 2.4), (3.35, 1.65), (5.5, 3.2), (8.78, 0.1))
        )
        latitude.set_title(f"{mode.upper()}: {counted(_n_twins(of_mode), 'twin')}", fontsize=9, pad=4)
        is_last = at == len(modes) - 1
        canvas.label(latitude, "Latitude (degrees north)" * is_last, "Difference (dB)")
        centre_db = _centre_db(views[BY_SURFACE], views[BY_CELL])
        _draw_profiles(latitude, surface, views[BY_LATITUDE], views[BY_SURFACE], centre_db)
        _draw_map(cells, bar, views[BY_CELL], centre_db)
        cells.set_xlabel("Longitude (degrees east)" * is_last)
    old, new = rows.iloc[0][TIMELINESSES]
    caption = f"{new} minus {old}, which has most twins; the table has the other timelinesses. " * has_others
    stem = canvas.slug("twins", satellite, product_type[5:], reference, candidate)
    return Chart(stem, figure, f"{title}, by latitude, by surface and on a map", caption + world.CREDIT, wide=True)


def _centre_db(surfaces: pd.DataFrame, cells: pd.DataFrame) -> float:
    """What the scales are set about: 0, or the mean of all twins if that is so large that it would hide a pattern."""
    mean_db = float(np.average(surfaces["delta_sigma0_db"], weights=surfaces["n_records"].to_numpy(float)))
    return mean_db if abs(mean_db) > 2 * _reach_db(cells, mean_db) else 0.0


def _reach_db(cells: pd.DataFrame, centre_db: float) -> float:
    """How far the colours must reach to either side of a centre."""
    return max(LEAST_REACH_DB, float((cells["delta_sigma0_db"] - centre_db).abs().quantile(COLOURED_SHARE)))


def _draw_profiles(
    latitude: Axes, surface: Axes, bands: pd.DataFrame, surfaces: pd.DataFrame, centre_db: float
) -> None:
    """Draw the means by latitude and by surface on one scale. A mean with no error is hollow."""
    both = pd.concat([bands, surfaces])
    lows_db, highs_db = canvas.bar_ends_db(both["delta_sigma0_db"].to_numpy(float), both["error_db"].to_numpy(float))
    low, high = lows_db.min(initial=centre_db - LEAST_REACH_DB), highs_db.max(initial=centre_db + LEAST_REACH_DB)
    for axes, rows, places in ((latitude, bands, bands["lat"]), (surface, surfaces, np.arange(len(surfaces)))):
        place, mean_db, error_db = (np.asarray(x, float) for x in (places, rows["delta_sigma0_db"], rows["error_db"]))
        style: dict[str, Any] = {"color": canvas.COLOURS[0], "markersize": 3 if axes is latitude else 5}
        axes.axhline(0, color="#BBBBBB", linewidth=0.7, zorder=0)
        axes.vlines(place, mean_db - error_db, mean_db + error_db, color=style["color"], linewidth=0.8)
        has_error = np.isfinite(error_db)
        axes.plot(place[has_error], mean_db[has_error], "o", **style)
        axes.plot(place[~has_error], mean_db[~has_error], "o", markerfacecolor="none", markeredgewidth=0.6, **style)
        axes.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))
        axes.locator_params(axis="y", nbins=5)
    latitude.set(xlim=(-90, 90), xticks=range(-90, 91, 30))
    surface.set_xlim(-0.6, len(surfaces) - 0.4)
    surface.set_xticks(range(len(surfaces)), list(surfaces["surface"].map(SURFACE_LABELS)), fontsize=7)
    surface.tick_params(labelleft=False)


def _draw_map(axes: Axes, bar: Axes, cells: pd.DataFrame, centre_db: float) -> None:
    """Draw the cells in colours that are white at the centre, with their median error in the title."""
    colours = colormaps["RdBu_r"].with_extremes(bad=NO_TWINS)
    scale = CenteredNorm(centre_db, _reach_db(cells, centre_db))
    image = world.draw_cells(axes, cells, "delta_sigma0_db", PLACE_DEG, thinning=5, cmap=colours, norm=scale)
    axes.figure.colorbar(
        image, bar, extend="both", label="dB" + ", white is the mean" * bool(centre_db)
    ).ax.locator_params(axis="y", nbins=4)
    errors_db = cells["error_db"].dropna()
    error = f", median error {errors_db.median():.3f} dB" if len(errors_db) else ""
    axes.set_title(f"Cells of {PLACE_DEG}°{error}", fontsize=9, pad=4)
