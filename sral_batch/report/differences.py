"""The report's table and figures of the intervals in which a twin departs from its reference."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import MODES
from sral_batch.report import canvas
from sral_batch.report.canvas import Chart
from sral_batch.report.listing import MAX_ROWS, MODE, RECORDS, Cell, Listing, db, listing, name, number, time
from sral_batch.tables.frames import unix_seconds
from sral_batch.tables.rows.compare import COMPARISON, MIXED_SURFACES
from sral_batch.wording import counted, stream_label

COLUMNS = (
    "product_type", "reference_processing", "reference", "candidate", "mode", "term", "surface", "start", "stop",
    "size_db", "mean_db", "n_records", "n_intervals",
)  # fmt: skip
"""The columns of the table differences that the report needs."""
MAX_TRACES = 6
TERM_LABELS = {"agc": "AGC", "geometry": "Geometry", "unexplained": "Residual", "power": "Pu", "sigma0": "sigma0"}
"""What a trace shows of each side, where that is not the term's own name."""
REFERENCE_COLOUR, CANDIDATE_COLOUR = canvas.COLOURS[0], canvas.COLOURS[1]


def worst_intervals(differences: pd.DataFrame) -> Listing:
    """The rows of the table differences with the largest size, and of equal sizes those with the most records."""
    ranks = pd.DataFrame({"size": differences["size_db"].abs().round(2), "n": differences["n_records"].astype(float)})
    order = ranks.sort_values(["size", "n"], ascending=False, kind="stable").index
    worst = differences.loc[order[: len(MODES) * MAX_ROWS]]
    cells = {"candidate": name("Candidate"), "reference_processing": Cell("Reference", style="whole"), "mode": MODE}
    cells |= {"term": Cell("Term"), "surface": Cell("Surface", lambda surface: surface.replace("_", " "))}
    cells |= {"start": time("Begins (UTC)"), "seconds": number("Lasts (s)", ",.0f", 1), "n_records": RECORDS}
    cells |= {"size_db": db("Size"), "mean_db": db("Mean")}
    seconds = (worst["stop"] - worst["start"]).dt.total_seconds()
    return listing(worst.assign(seconds=seconds), "differences", cells, total=len(differences))


def count_sentence(differences: pd.DataFrame) -> str:
    """How many intervals differ, with those that the table differences leaves out. Empty if there is none."""
    if not len(differences):
        return ""
    n_intervals = int(differences.drop_duplicates(["reference", "candidate", "mode", "term"])["n_intervals"].sum())
    n_pairs = len(differences.drop_duplicates(["reference", "candidate"]))
    kept = f" The tables keep the {len(differences):,} that are the largest of their pairs."
    return (
        f"In all, {counted(n_intervals, 'interval')} {'differs' if n_intervals == 1 else 'differ'} in"
        f" {counted(n_pairs, 'pair')}, counted for each mode and term.{kept * (n_intervals > len(differences))}"
    )


def trace_figures(traces: pd.DataFrame, limit_db: float) -> Iterator[Chart]:
    """A figure for each difference in difference_traces: each comparison's worst, then each one's next, and so on."""
    keys = [*COMPARISON, "term"]
    order = traces.drop_duplicates(keys).sort_values("weight_db", ascending=False, kind="stable")
    order = order.assign(rank=order.groupby(list(COMPARISON)).cumcount()).sort_values("rank", kind="stable")
    groups = traces.groupby(keys)
    for key in order[keys].itertuples(index=False, name=None):
        yield _trace_figure(groups.get_group(key).sort_values("time"), limit_db)


def _trace_figure(rows: pd.DataFrame, limit_db: float) -> Chart:
    """The term on both sides along the track, and beneath it the difference as it is judged."""
    about = rows.iloc[0]
    satellite, product_type, reference, candidate = about[list(COMPARISON)]
    term, size = about["term"], f"{about['size_db']:+.2f} dB"
    off_db = rows["departure_db"][rows["departure_db"].abs() > limit_db]
    if abs(off_db.mean()) < off_db.abs().mean() / 2:
        size = f"about {abs(about['size_db']):.2f} dB either way"
    title = f"{stream_label(satellite, product_type)} {about['mode'].upper()}: {term} differs by {size}"

    figure = Figure(figsize=(5.4, 4.6))
    sides = figure.add_axes((0.15, 0.56, 0.82, 0.34))
    judged = figure.add_axes((0.15, 0.24, 0.82, 0.28), sharex=sides)
    sides.set_title(title, pad=8)
    sides.tick_params(labelbottom=False)
    zero_s = math.floor(about["start"].timestamp())
    seconds = unix_seconds(rows["time"]) - zero_s
    unit, unit_s = ("Minutes", 60) if np.ptp(seconds) > 300 else ("Seconds", 1)
    along = seconds / unit_s
    _draw_sides(sides, along, rows)
    _draw_departure(judged, along, rows["departure_db"].to_numpy(float), about["size_db"], limit_db)
    for end in ("start", "stop"):
        for axes in (sides, judged):
            place = (about[end].timestamp() - zero_s) / unit_s
            axes.axvline(place, color=canvas.INK, linestyle=":", linewidth=0.8, label="ends of the interval")
    canvas.label(sides, "", f"{TERM_LABELS.get(term, term)} (dB)")
    canvas.label(judged, f"{unit} along the track from {about['start']:%Y-%m-%d %H:%M:%S} UTC", "Difference (dB)")
    canvas.legend(sides, also=[judged])
    stem = canvas.slug("trace", satellite, product_type[5:], reference, candidate, term)
    return Chart(stem, figure, title, _caption(about, rows))


def _draw_sides(axes: Axes, along: Floats, rows: pd.DataFrame) -> None:
    """Draw the reference as a wide pale line and the candidate as a thin one over it, both broken at gaps."""
    steps = np.diff(along)
    gaps = np.flatnonzero(steps > 5 * (np.median(steps) if len(steps) else 0)) + 1
    styles: dict[str, dict[str, Any]] = {
        "reference": {"color": REFERENCE_COLOUR, "linewidth": 2.6, "alpha": 0.45},
        "candidate": {"color": CANDIDATE_COLOUR, "linewidth": 0.8},
    }
    for role, style in styles.items():
        broken = (np.insert(each, gaps, np.nan) for each in (along, rows[f"{role}_db"].to_numpy(float)))
        axes.plot(*broken, label=f"{role}, {rows[f'{role}_processing'].iloc[0]}", **style)


def _draw_departure(axes: Axes, along: Floats, departure_db: Floats, size_db: float, limit_db: float) -> None:
    """Draw the difference on a scale that suits its size. Records far beyond that are triangles at the edge."""
    reach_db = 4 * max(abs(size_db), limit_db)
    shown = departure_db.clip(-reach_db, reach_db)
    axes.axhspan(-limit_db, limit_db, color=canvas.BAND, zorder=0, label=f"±{limit_db:g} dB limit")
    for edge in (-limit_db, limit_db):
        axes.axhline(edge, color="#8A96A0", linewidth=0.6, zorder=0.5)
    inside = shown == departure_db
    axes.plot(along[inside], shown[inside], ".", color="black", markersize=2.5, label="difference as judged")
    for beyond, marker in ((departure_db > reach_db, "^"), (departure_db < -reach_db, "v")):
        if beyond.any():
            axes.plot(along[beyond], shown[beyond], marker, color="black", markersize=3, label="off the scale")
    low, high = np.nanmin([*shown, size_db, -1.5 * limit_db]), np.nanmax([*shown, size_db, 1.5 * limit_db])
    axes.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))


def _caption(about: "pd.Series[Any]", rows: pd.DataFrame) -> str:
    """Where a difference lies, and in which products."""
    surface = {MIXED_SURFACES: " over several surfaces", "unknown": ""}.get(
        about["surface"], f" over {about['surface'].replace('_', ' ')}"
    )
    lat = rows["lat"][rows["time"].between(about["start"], about["stop"])].dropna()
    place = f", between latitudes {lat.min():.1f}° and {lat.max():.1f}°" if len(lat) else ""
    return (
        f"{counted(about['n_records'], 'record')} past the limit{surface}{place}."
        f" Candidate {about['candidate']}, reference {about['reference']}."
    )
