"""The report's figures and table of ocean sigma0 over the mission, as delivered and on the target's constants."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from sral_batch.physics.channels import KU_MODES
from sral_batch.report import canvas, cycle_plot
from sral_batch.report.canvas import Chart
from sral_batch.report.cycle_plot import Points
from sral_batch.report.listing import MODE, SATELLITE, TYPE, Cell, Listing, day, db, listing, number
from sral_batch.tables.frames import is_level2
from sral_batch.wording import counted, stream_label

DELIVERED: dict[str, Any] = {"color": canvas.COLOURS[1], "markerfacecolor": "none", "markeredgewidth": 0.7}
CORRECTED: dict[str, Any] = {"color": canvas.COLOURS[0], "markeredgewidth": 0.3}
SWATCH = {"linestyle": "-", "linewidth": 4, "solid_capstyle": "butt"}
"""How a legend shows a colour, with no symbol that a processing could have."""


def steps(table: pd.DataFrame) -> Listing:
    """What each change of baseline does to ocean sigma0, and what the offsets leave of it."""
    sides = {side: table[f"processing_{side}"] + " (" + table[f"baseline_{side}"] + ")" for side in ("before", "after")}
    cells = {"satellite": SATELLITE, "product_type": TYPE, "before": Cell("From"), "after": Cell("To")}
    cells |= {"time": day("Begins"), "mode": MODE, "measured_on": Cell("Measured on"), "step_db": db("As delivered")}
    cells |= {"remaining_db": db("Remains"), "error_db": number("Its error (dB)", ".3f", 0.005)}
    return listing(table.assign(**sides), "sigma0_steps", cells)


def figures(series: pd.DataFrame, target: str) -> Iterator[Chart]:
    """For each satellite, product type and mode of sigma0_series, both means by cycle."""
    if series.empty:
        return
    series = series.assign(processing=cycle_plot.leading(series["processings"]))
    symbols = cycle_plot.symbols(series["processing"])
    for (satellite, product_type, mode), rows in in_figure_order(series, ["satellite", "product_type"]):
        title = f"{stream_label(satellite, product_type)} {mode.upper()}: ocean sigma0"
        points, legend = delivered_and_corrected(rows, ("sigma0_db", "corrected_db"), "processing", symbols, target)
        is_mixed = (rows["processings"].fillna("") != rows["processing"]).to_numpy(bool)
        if is_mixed.any():
            legend["several processings"] = {"marker": "|", "color": cycle_plot.SHADE, "markeredgewidth": 5}
        events, shaded = cycle_plot.baseline_events(rows), canvas.middle_days(rows)[is_mixed]
        figure, caption = cycle_plot.cycle_figure(title, "Mean sigma0 (dB)", rows, points, legend, events, shaded)
        if n_faulty := int(rows["n_faulty"].sum()):
            caption += f" The means include {counted(n_faulty, 'faulty product')}, whose track no sound one has."
        yield Chart(canvas.slug("sigma0", satellite, product_type[5:], mode), figure, title, caption.strip())


def in_figure_order(rows: pd.DataFrame, keys: list[str]) -> Iterator[tuple[tuple[str, ...], pd.DataFrame]]:
    """The rows of each key and Ku mode, with SAR first."""
    for key, of_key in rows.groupby(keys):
        for mode in KU_MODES:
            if len(of_mode := of_key[of_key["mode"] == mode]):
                yield (*map(str, key), mode), of_mode


def delivered_and_corrected(
    rows: pd.DataFrame, columns: tuple[str, str], kind: str, symbols: Mapping[str, object], target: str
) -> tuple[list[Points], dict[str, dict[str, Any]]]:
    """The points of two columns of means, as delivered and on the `target`, and their legend.

    The colour tells the two apart, and the column `kind` chooses each row's symbol.
    """
    corrected = f"filled: on {target}{', no system bias' * bool(is_level2(rows).any())}"
    styles = zip(columns, ("hollow: as delivered", corrected), (DELIVERED, CORRECTED), strict=True)
    shown = [(column, label, style) for column, label, style in styles if rows[column].notna().any()]
    legend: dict[str, dict[str, Any]] = {label: {"color": style["color"], **SWATCH} for _, label, style in shown}
    points = []
    for name, own in rows.groupby(kind):
        marker = symbols[str(name)]
        legend[str(name)] = {"marker": marker, "color": canvas.INK}
        day, error_db = canvas.middle_days(own), own["error_db"].to_numpy(float)
        points += [
            Points(day, own[key].to_numpy(float), error_db, style | {"marker": marker}) for key, _, style in shown
        ]
    return points, legend
