"""The report's figures of Level 2's ocean sigma0 in the Ku band minus that in the C band."""

from collections.abc import Iterator
from itertools import cycle

import pandas as pd

from sral_batch.report import canvas, cycle_plot
from sral_batch.report.canvas import Chart
from sral_batch.report.cycle_plot import Points
from sral_batch.tables.rows.series import KU_MINUS_C
from sral_batch.wording import stream_label


def figures(table: pd.DataFrame, changes: pd.DataFrame) -> Iterator[Chart]:
    """For each satellite and product type of dual_frequency, each processing's means by cycle, with their steps."""
    symbols = zip(cycle_plot.symbols(table["processing"]).items(), cycle(canvas.COLOURS))
    styles = {
        name: {"marker": marker, "color": colour, "markerfacecolor": "none"} for (name, marker), colour in symbols
    }
    for key, rows in table.groupby(["satellite", "product_type"]):
        satellite, product_type = map(str, key)
        events = cycle_plot.step_events(changes, quantity=KU_MINUS_C, satellite=satellite, product_type=product_type)
        points, legend = [], {}
        for processing, own in rows.groupby("processing"):
            legend[str(processing)] = style = styles[str(processing)]
            mean_db, error_db = (own[column].to_numpy(float) for column in ("ku_minus_c_db", "error_db"))
            points.append(Points(canvas.middle_days(own), mean_db, error_db, style))
            events += cycle_plot.baseline_events(own)
        title = f"{stream_label(satellite, product_type)}: ocean sigma0, Ku minus C"
        figure, caption = cycle_plot.cycle_figure(title, "Ku (PLRM) minus C (dB)", rows, points, legend, events)
        yield Chart(canvas.slug("ku-minus-c", satellite, product_type[5:]), figure, title, caption)
