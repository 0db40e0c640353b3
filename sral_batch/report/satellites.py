"""The report's figures and table of one satellite's ocean sigma0 against another's."""

import math
from collections.abc import Iterator

import pandas as pd

from sral_batch.report import canvas, cycle_plot
from sral_batch.report.canvas import Chart
from sral_batch.report.listing import MODE, RECORDS, SATELLITE, TYPE, Cell, Listing, day, db, listing, number
from sral_batch.report.sigma0 import delivered_and_corrected, in_figure_order
from sral_batch.tables.rows.series import OCEAN_MEAN, SATELLITE_DIFFERENCE, TANDEM
from sral_batch.wording import stream_label

PAIR = ["satellite", "reference_satellite", "product_type"]
METHODS = {TANDEM: "in tandem", OCEAN_MEAN: "ocean means"}
SYMBOLS = {METHODS[TANDEM]: "^", METHODS[OCEAN_MEAN]: "o"}


def latest(differences: pd.DataFrame) -> Listing:
    """The last row of satellite_differences for each two satellites, product type, method and mode."""
    keys = [*PAIR, "method", "mode"]
    rows = differences.sort_values("start").drop_duplicates(keys, keep="last").sort_values(keys)
    cells = {"satellite": SATELLITE, "reference_satellite": Cell("Minus"), "product_type": TYPE}
    cells |= {"method": Cell("Method", METHODS.__getitem__, "whole"), "mode": MODE, "cycle": number("Cycle")}
    cells |= {"start": day("From"), "lag_s": number("Follows by (s)", "+.0f", math.inf), "n_records": RECORDS}
    cells |= {"delta_sigma0_db": db("As delivered", math.inf), "delta_corrected_db": db("Corrected", math.inf)}
    return listing(rows, "satellite_differences", cells | {"error_db": number("Error (dB)", ".3f", math.inf)})


def figures(differences: pd.DataFrame, changes: pd.DataFrame, target: str) -> Iterator[Chart]:
    """For each two satellites, product type and mode, their difference by cycle with its steps."""
    differences = differences.assign(method=differences["method"].map(METHODS))
    for (later, earlier, product_type, mode), rows in in_figure_order(differences, PAIR):
        title = f"{later} minus {stream_label(earlier, product_type)} {mode.upper()}: ocean sigma0"
        columns = ("delta_sigma0_db", "delta_corrected_db")
        points, legend = delivered_and_corrected(rows, columns, "method", SYMBOLS, target)
        events = cycle_plot.step_events(
            changes,
            quantity=SATELLITE_DIFFERENCE,
            satellite=later,
            series=f"minus {earlier}",
            product_type=product_type,
            mode=mode,
        )
        events += cycle_plot.baseline_events(rows, "baselines", f"{later} ")
        events += cycle_plot.baseline_events(rows, "reference_baselines", f"{earlier} ")
        figure, caption = cycle_plot.cycle_figure(
            title, "Difference (dB)", rows, points, legend, events, with_zero=True
        )
        yield Chart(canvas.slug("satellites", later, earlier, product_type[5:], mode), figure, title, caption)
