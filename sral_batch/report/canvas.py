"""The style, axes and saving that all figures share. Each is one column wide, to stack on a narrow page."""

import base64
import io
import re
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

from sral_batch import atomic
from sral_batch.physics.arrays import Floats

# Okabe and Ito's colours, which stay apart for colour-blind readers. Shapes and dashes repeat their message.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "D", "P", "X", "*")
DASHES = ("-", "--", "-.", ":")
BAND, INK = "#E6ECF0", "#333333"
STYLE: Any = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "svg.fonttype": "none",
    "svg.hashsalt": "sral-batch",
    "pdf.fonttype": 42,
    "text.parse_math": False,  # A dollar sign in a user's text is a dollar sign.
    "timezone": "UTC",
}
MAX_DATE_TICKS: Any = {dates.YEARLY: 9, dates.MONTHLY: 7, dates.DAILY: 6}
"""As many labels as fit side by side."""
MAX_CHARTS = 12
"""The most figures of one kind on the page. The tables hold the rest."""


@dataclass
class Chart:
    """A drawn figure, with its file name and the words that go with it on the page."""

    name: str
    """The stem of its files."""
    figure: Figure
    description: str
    """The image's alternative text."""
    caption: str = ""
    wide: bool = False

    def render(self, file_format: str) -> bytes:
        """The figure as a file of this format. It holds no date, so that the same data give the same bytes."""
        buffer = io.BytesIO()
        undated: dict[str, Any] = {"svg": {"Date": None, "Creator": None}, "pdf": {"CreationDate": None}}
        self.figure.savefig(buffer, format=file_format, dpi=200, metadata=undated.get(file_format))
        return buffer.getvalue()


@dataclass(frozen=True)
class Picture:
    """A rendered chart, as the page embeds it."""

    data: str
    """The SVG, in base 64."""
    description: str
    caption: str
    wide: bool


@dataclass(frozen=True)
class Pictures:
    """The pictures of one kind, and whether more were left out."""

    charts: list[Picture]
    capped: bool


@dataclass(frozen=True)
class Gallery:
    """Saves the charts of one processing level to a folder, and renders them for the page."""

    folder: Path
    formats: list[str]
    simulated: bool
    level: int

    def __call__(self, charts: Iterable[Chart], most: int = MAX_CHARTS) -> Pictures:
        """Save and render the first `most` charts."""
        charts = iter(charts)
        return Pictures([self.save(chart) for chart in islice(charts, most)], any(charts))

    def save(self, chart: Chart) -> Picture:
        """Save and render one chart."""
        # A figure's file may be used without the page, whose banner and headings say this.
        if marks := ["Level 2"] * (self.level == 2) + ["simulated data"] * self.simulated:
            chart.figure.text(0.995, 0.99, ", ".join(marks), ha="right", va="top", fontsize=7, color="#666666")
        svg = chart.render("svg")
        for suffix in self.formats:
            with atomic.replacing(self.folder / f"{'level2-' * (self.level == 2)}{chart.name}.{suffix}") as draft:
                draft.write_bytes(svg if suffix == "svg" else chart.render(suffix))
        return Picture(base64.b64encode(svg).decode(), chart.description, chart.caption, chart.wide)


@contextmanager
def styled() -> Iterator[None]:
    """Draw in the report's style, whatever the user's matplotlibrc says."""
    with mpl.rc_context():
        mpl.rcdefaults()
        mpl.rcParams.update(STYLE)
        yield


def slug(*parts: object) -> str:
    """A file stem from these parts: lower-case letters, digits and hyphens."""
    return re.sub(r"[^a-z0-9]+", "-", " ".join(map(str, parts)).lower()).strip("-")[:120]


def panel(title: str, x_label: str, y_label: str) -> tuple[Figure, Axes]:
    """A figure with one pair of axes. Its margins are fixed, since a layout engine would draw everything twice."""
    figure = Figure(figsize=(5.4, 3.6))
    axes = figure.add_axes((0.15, 0.29, 0.82, 0.61))
    axes.set_title(title, pad=8)
    label(axes, x_label, y_label)
    return figure, axes


def axes_at(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Add a pair of axes at a place that is given in inches."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def label(axes: Axes, x_label: str, y_label: str) -> None:
    """Label the axes at fixed places. To find places itself, matplotlib would lay out every tick again."""
    figure, place = axes.figure, axes.get_position()
    width, height = figure.bbox.width / figure.dpi, figure.bbox.height / figure.dpi
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.xaxis.set_label_coords((place.x0 + place.x1) / 2, place.y0 - 0.28 / height, figure.transFigure)
    axes.yaxis.set_label_coords(0.2 / width, (place.y0 + place.y1) / 2, figure.transFigure)


def legend(axes: Axes, marker_size: float = 5, also: Iterable[Axes] = ()) -> None:
    """Put a legend at the foot of the figure, with each label of these axes and of those in `also` once."""
    unique = {
        text: handle for each in (axes, *also) for handle, text in zip(*each.get_legend_handles_labels(), strict=True)
    }
    longest = max(map(len, unique), default=0)
    columns, top = 3 if longest <= 19 else 2 if longest <= 52 else 1, 0.56 * axes.figure.dpi / axes.figure.bbox.height
    drawn = axes.figure.legend(
        list(unique.values()), list(unique), loc="upper center", bbox_to_anchor=(0.53, top), ncols=columns,
        columnspacing=1.2, handletextpad=0.5, labelspacing=0.3,
    )  # fmt: skip
    for line in drawn.get_lines():
        line.set_markersize(marker_size)


def series_styles(keys: Iterable[Hashable]) -> dict[Any, dict[str, Any]]:
    """A colour, marker and dash for each key, the same in every figure that is given the same keys."""
    choices = zip(cycle(COLOURS), cycle(MARKERS), cycle(DASHES))
    return {
        key: dict(zip(("color", "marker", "linestyle"), next(choices), strict=True))
        for key in sorted(set(keys), key=str)
    }


def residual_axis(axes: Axes, tolerance_db: float, least_db: float, greatest_db: float) -> None:
    """Shade the tolerance band, and make the y axis logarithmic beyond it, so that 18 dB does not flatten 0.01 dB."""
    axes.axhspan(-tolerance_db, tolerance_db, color=BAND, zorder=0, label=f"±{tolerance_db:g} dB tolerance")
    axes.axhline(0, color="white", linewidth=1, zorder=0.5)
    linear = 1.25 * tolerance_db
    if max(-least_db, greatest_db) <= linear:
        axes.set_ylim(-linear, linear)
        return
    low, high = min(2 * least_db, -linear), max(2 * greatest_db, linear)
    decades = np.log10(-low / linear) + np.log10(high / linear)
    axes.set_yscale("symlog", linthresh=linear, linscale=max(decades / 2, 1))
    axes.set_ylim(low, high)
    near = 10 ** np.floor(np.log10(tolerance_db))
    far = near * 10.0 ** np.arange(1, 13, 1 + decades // 6)
    if decades < 2.5:  # One or two powers of ten are too few to read a value by.
        far = np.concatenate([far / 2, far, 2 * far])
    axes.yaxis.set_major_locator(FixedLocator([0, near, -near, *far, *-far]))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}".replace("-", "\N{MINUS SIGN}")))
    axes.set_ylabel(f"{axes.get_ylabel()}, log beyond the band")


def bar_ends_db(means_db: Floats, errors_db: Floats) -> tuple[Floats, Floats]:
    """The lower and upper ends of error bars, as far as an axis should hold them. A mean that is NaN has none.

    A bar of more than three times the median is cut to that, so that one poor mean does not flatten the others.
    """
    means_db, errors_db = (each[np.isfinite(means_db)] for each in (means_db, errors_db))
    known_db = errors_db[np.isfinite(errors_db)]
    reach_db = np.nan_to_num(errors_db).clip(0, 3 * np.median(known_db) if len(known_db) else 0)
    return means_db - reach_db, means_db + reach_db


def days(times: "pd.Series[Any]") -> Any:
    """Times as matplotlib's day numbers."""
    return dates.date2num(times.dt.tz_convert(None).to_numpy())


def middle_days(rows: pd.DataFrame) -> Any:
    """The day number halfway between each row's start and stop."""
    return (days(rows["start"]) + days(rows["stop"])) / 2


def time_limits(first_day: float, last_day: float) -> tuple[float, float]:
    """The ends of an axis that shows these days, and at least three on either side."""
    margin = max(0.04 * (last_day - first_day), 3)
    return first_day - margin, last_day + margin


def time_axis(axes: Axes, first_day: float, last_day: float) -> None:
    """Set the x axis to the `time_limits` of these days, with ticks in years, months or days."""
    left, right = time_limits(first_day, last_day)
    axes.set_xlim(left, right)
    locator = dates.AutoDateLocator(minticks=3, maxticks=MAX_DATE_TICKS, interval_multiples=False)
    locator.set_axis(axes.xaxis)
    # The figure's edge would cut a label in the last twentieth short, and make 2024-1 of 2024-11.
    axes.set_xticks([day for day in locator() if left <= day <= right - (right - left) / 20])
    axes.xaxis.set_major_formatter(dates.AutoDateFormatter(locator))


def mark_steps(axes: Axes, steps: pd.DataFrame, labelled: int = 4) -> None:
    """Draw a dotted line at each row of the changes table, with its size if there are at most `labelled`."""
    if steps.empty:
        return
    where, step_days = axes.get_xaxis_transform(), days(steps["time"])
    axes.vlines(step_days, 0, 1, transform=where, color=INK, linestyle=":", linewidth=1, label="step found")
    if len(steps) > labelled:
        return
    left, right = axes.get_xlim()
    for day, size in zip(step_days, steps["step_db"], strict=True):
        side = "right" if day > right - (right - left) / 8 else "left"  # The figure's edge would cut it short.
        axes.text(day, 0.99, f" {size:+.2f} dB ", transform=where, ha=side, va="top", fontsize=7.5, color=INK)
