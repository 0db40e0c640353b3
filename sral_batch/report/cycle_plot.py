"""A figure of means by cycle that is fit for a paper: it grows until its legend and labels have room.

From the top it has a title, the labels of its events, the data, and the legend. All lengths here are in inches.
"""

import textwrap
from collections.abc import Iterable, Sequence
from itertools import chain, count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.textpath import TextPath, text_to_path

from sral_batch.physics.arrays import Floats
from sral_batch.report import canvas

WIDTH, LEFT, DATA_WIDTH, DATA_HEIGHT, BREAK = 5.4, 0.81, 4.43, 2.2, 0.12
HEAD, LABEL_ROW, AXIS_FOOT, LEGEND_ROW = 0.42, 0.14, 0.52, 0.16
LABEL_POINTS, LEGEND_POINTS, LEGEND_LETTERS, LEGEND_HANDLE = 7, 8, 40, 0.45
MOST_LABEL_ROWS = 3
LEAST_BREAK_DB, MOST_BREAKS = 1.0, 2
"""The y axis leaves out its widest empty intervals, if they are this wide and wider than the data around them."""
LEAST_MARGIN_DB = 0.02
SYMBOLS = ("o", "s", "D", "^", "v", "P", "X", "*", "<", ">", "p", "d")
LETTERS = "ABCEFGHJKLMNPRSTUWYZ"
STEP_LINE: dict[str, Any] = {"color": canvas.INK, "linestyle": "--", "linewidth": 1}
BASELINE_LINE: dict[str, Any] = {"color": "#888888", "linestyle": ":", "linewidth": 0.8}
LEGEND_SYMBOL: dict[str, Any] = {"linestyle": "none", "markersize": 5.5}
SHADE = "#D5DCE2"


class Points(NamedTuple):
    """Means that are drawn alike."""

    day: Floats
    mean_db: Floats
    """NaN where there is nothing to draw."""
    error_db: Floats
    style: dict[str, Any]
    """Options of matplotlib's lines, with a marker and a colour."""


class Event(NamedTuple):
    """A moment that is labelled above the data."""

    day: float
    label: str
    line: dict[str, Any] | None
    """STEP_LINE or BASELINE_LINE. None for the baseline that a series begins with."""


def symbols(names: Iterable[str]) -> dict[str, str | Path]:
    """A marker of its own for each name. Once the shapes run out, letters follow, and then numbers."""
    written = map(_written_symbol, chain(LETTERS, map(str, count(2))))
    return dict(zip(sorted(set(names)), chain(SYMBOLS, written), strict=False))


def _written_symbol(text: str) -> Path:
    """The outline of a text about its centre, as a marker."""
    outline = TextPath((0, 0), text)
    return Path(outline.vertices - outline.get_extents().get_points().mean(axis=0), outline.codes)


def leading(lists: "pd.Series[str]") -> "pd.Series[str]":
    """The first of each list of processings or baselines, which is the one with most records."""
    return lists.fillna("").str.partition(", ")[0]


def baseline_events(rows: pd.DataFrame, column: str = "baselines", prefix: str = "") -> list[Event]:
    """The first baseline of some cycles, and each cycle in which another has most records than in the one before."""
    rows = rows.sort_values("start")
    names = leading(rows[column])
    begins = (names != names.shift()).to_numpy(bool)
    starts = zip(canvas.days(rows["start"])[begins], names[begins], strict=True)
    return [Event(day, prefix + name, BASELINE_LINE if at else None) for at, (day, name) in enumerate(starts) if name]


def step_events(changes: pd.DataFrame, **keys: str) -> list[Event]:
    """An event for each row of the table changes that has these values in these columns."""
    changes = changes[(changes[list(keys)] == pd.Series(keys)).all(axis=1)]
    steps = zip(canvas.days(changes["time"]), changes["step_db"], strict=True)
    return [Event(day, f"{size_db:+.2f} dB".replace("-", "\N{MINUS SIGN}"), STEP_LINE) for day, size_db in steps]


def cycle_figure(
    title: str,
    y_label: str,
    cycles: pd.DataFrame,
    points: Sequence[Points],
    legend: dict[str, dict[str, Any]],
    events: Sequence[Event],
    shaded: Floats | None = None,
    with_zero: bool = False,
) -> tuple[Figure, str]:
    """Draw points over the period of some `cycles`. Returns the figure, and a caption if it needs one.

    `legend` gives each entry's style. The first `events` are the first to get a label. `shaded` are days that get a
    grey band, and `with_zero` puts a line at 0 dB.
    """
    limits = canvas.days(cycles["start"]).min(), canvas.days(cycles["stop"]).max()
    lines = {"change of baseline": BASELINE_LINE, "step found": STEP_LINE}
    legend = legend | {name: line for name, line in lines.items() if any(each.line is line for each in events)}
    entries = {textwrap.fill(name, LEGEND_LETTERS): style for name, style in legend.items()}
    n_columns, legend_height = _legend_shape(list(entries))
    labels = _placed_labels(events, *canvas.time_limits(*limits))
    bottom, n_label_rows = legend_height + AXIS_FOOT, max((row + 1 for _, _, row in labels), default=0)
    height = bottom + DATA_HEIGHT + n_label_rows * LABEL_ROW + HEAD
    figure = Figure(figsize=(WIDTH, height))

    panels = _panels(figure, bottom, _ranges_db(points, with_zero))
    size = 5.5 if cycles["start"].nunique() <= 40 else 3.2
    for axes in panels:
        canvas.time_axis(axes, *limits)
        _draw_points(axes, points, size)
        _draw_background(axes, events, shaded, size, with_zero)

    def write(x: float, y: float, text: str, **options: Any) -> None:
        figure.text(x / WIDTH, y / height, text, **options)

    write(LEFT, height - 0.31, title, fontsize=10)
    write(0.14, bottom + DATA_HEIGHT / 2, y_label, rotation=90, ha="center", va="center")
    write(LEFT + DATA_WIDTH / 2, bottom - 0.28, "Middle of each cycle's data (UTC)", ha="center", va="top")
    for event, x, row in labels:
        write(x, bottom + DATA_HEIGHT + 0.04 + row * LABEL_ROW, event.label, fontsize=LABEL_POINTS, color=canvas.INK)
    handles = [Line2D([], [], **LEGEND_SYMBOL | style) for style in entries.values()]
    figure.legend(
        handles, list(entries), loc="upper center", bbox_to_anchor=(0.5, legend_height / height), ncols=n_columns,
        columnspacing=1.2, handletextpad=0.5, labelspacing=0.3, borderaxespad=0,
    )  # fmt: skip
    n_unlabelled = len(events) - len(labels)
    return figure, f"Of {len(events)} labels above the data, {n_unlabelled} have no room." * bool(n_unlabelled)


def _width(text: str, points: float) -> float:
    """The width of a text's longest line."""
    font = FontProperties(size=points)
    return max(text_to_path.get_text_width_height_descent(line, font, False)[0] for line in text.split("\n")) / 72


def _legend_shape(labels: list[str]) -> tuple[int, float]:
    """The most columns in which a legend fits the figure's width, and its height with them."""
    widths = np.array([_width(label, LEGEND_POINTS) + LEGEND_HANDLE for label in labels])
    n_lines = np.array([label.count("\n") + 1 for label in labels])
    fitting = (n for n in (4, 3, 2) if sum(each.max(initial=0) for each in np.array_split(widths, n)) < WIDTH - 0.2)
    n_columns = next(fitting, 1)
    return n_columns, LEGEND_ROW * max(each.sum() for each in np.array_split(n_lines, n_columns)) + 0.14


def _placed_labels(events: Sequence[Event], first_day: float, last_day: float) -> list[tuple[Event, float, int]]:
    """The events whose labels have room, each with the label's left end and the lowest row that is free there."""
    taken: list[list[tuple[float, float]]] = [[] for _ in range(MOST_LABEL_ROWS)]
    placed = []
    for event in events:
        width = _width(event.label, LABEL_POINTS) + 0.06
        left = min(LEFT + DATA_WIDTH * (event.day - first_day) / (last_day - first_day), WIDTH - width)
        free = (at for at, row in enumerate(taken) if all(left >= end or left + width <= start for start, end in row))
        if (row := next(free, None)) is not None:
            taken[row].append((left, left + width))
            placed.append((event, left, row))
    return placed


def _ranges_db(points: Sequence[Points], with_zero: bool) -> list[tuple[float, float]]:
    """The intervals that the y axis shows, from the lowest: one, unless 18 dB of nothing would flatten 0.4 dB."""
    means_db = np.concatenate([each.mean_db for each in points])
    errors_db = np.concatenate([each.error_db for each in points])
    ends_db = canvas.bar_ends_db(means_db, errors_db)
    low_db, high_db = (np.sort(np.r_[each, np.zeros(int(with_zero))]) for each in ends_db)
    gaps_db = low_db[1:] - high_db[:-1]
    widest = np.argsort(-gaps_db, kind="stable")[:MOST_BREAKS]
    filled_db = high_db[-1] - low_db[0] - gaps_db[gaps_db > LEAST_BREAK_DB].sum()
    cuts = np.sort(widest[gaps_db[widest] > max(LEAST_BREAK_DB, filled_db / 2)])
    return list(zip(low_db[np.r_[0, cuts + 1]], high_db[np.r_[cuts, -1]], strict=True))


def _panels(figure: Figure, bottom: float, ranges_db: list[tuple[float, float]]) -> list[Axes]:
    """A pair of axes for each range, one above the other and all on one scale, with a mark at each break."""
    spans_db = np.diff(ranges_db).ravel()
    margin_db = max(0.07 * spans_db.sum() * len(ranges_db), LEAST_MARGIN_DB)
    spans_db += 2 * margin_db
    heights = spans_db / spans_db.sum() * (DATA_HEIGHT - BREAK * (len(ranges_db) - 1))
    panels: list[Axes] = []
    for (low_db, high_db), height in zip(ranges_db, heights, strict=True):
        axes = canvas.axes_at(figure, LEFT, bottom, DATA_WIDTH, height)
        axes.set_ylim(low_db - margin_db, high_db + margin_db)
        axes.locator_params(axis="y", nbins=max(2, round(3 * height)), steps=[1, 2, 5, 10], min_n_ticks=1)
        if panels:
            axes.spines["bottom"].set_visible(False)
            axes.tick_params(bottom=False, labelbottom=False)
            slash: dict[str, Any] = {"marker": [(-1, -0.5), (1, 0.5)], "color": "black", "clip_on": False}
            for side, y in ((panels[-1], 1), (axes, 0)):
                side.plot([0], [y], transform=side.transAxes, markersize=8, markeredgewidth=0.8, **slash)
        panels.append(axes)
        bottom += height + BREAK
    return panels


def _draw_points(axes: Axes, points: Sequence[Points], size: float) -> None:
    """Draw those of the points that lie within the axes, with bars of one error."""
    low_db, high_db = axes.get_ylim()
    for each in points:
        if (inside := (each.mean_db >= low_db) & (each.mean_db <= high_db)).any():
            day, mean_db, error_db = each.day[inside], each.mean_db[inside], each.error_db[inside]
            axes.vlines(day, mean_db - error_db, mean_db + error_db, color=each.style["color"], alpha=0.4, lw=0.8)
            is_hollow = each.style.get("markerfacecolor") == "none"  # It must show round a filled one.
            axes.plot(day, mean_db, linestyle="none", markersize=size * (1.35 if is_hollow else 1), **each.style)


def _draw_background(axes: Axes, events: Sequence[Event], shaded: Floats | None, size: float, with_zero: bool) -> None:
    """Draw what lies behind the points: the grey bands, the events' lines, and the line at zero."""
    where = axes.get_xaxis_transform()
    if shaded is not None and len(shaded):
        axes.vlines(shaded, 0, 1, transform=where, color=SHADE, linewidth=size, zorder=0)
    for line in (BASELINE_LINE, STEP_LINE):
        if days := [each.day for each in events if each.line is line]:
            axes.vlines(days, 0, 1, transform=where, zorder=1, **line)
    if with_zero:
        axes.axhline(0, color="#BBBBBB", linewidth=0.7, zorder=0)
