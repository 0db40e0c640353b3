"""The baseline for the report: a page of figures and tables from the products table. `plain_report.py RESULTS FOLDER`

It has a timeline and a histogram of each mode's residuals, sig0_cal over time, a row for each cycle, and the worst
products. It prints the number of products.
"""

import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

COLUMNS = ["product", "satellite", "mode", "start", "cycle", "verdict", "residual_median_db", "sig0_cal_mean_db"]


def timeline(rows: pd.DataFrame, column: str) -> Figure:
    axes = Figure(figsize=(10, 4)).subplots()
    for (satellite, verdict), group in rows.groupby(["satellite", "verdict"]):
        axes.plot(group["start"].dt.tz_localize(None), group[column], ".", label=f"{satellite}, {verdict}")
    axes.set_ylabel(column)
    axes.legend(loc="upper left")
    return axes.figure


def histogram(rows: pd.DataFrame) -> Figure:
    axes = Figure().subplots()
    axes.hist(rows["residual_median_db"], bins=100, log=True)
    axes.set_xlabel("residual_median_db")
    return axes.figure


if __name__ == "__main__":
    products, folder = pd.read_parquet(f"{sys.argv[1]}/tables/products.parquet", columns=COLUMNS), Path(sys.argv[2])
    figures = {"sig0-cal": timeline(products.query("mode == 'sar'"), "sig0_cal_mean_db")}
    for mode, rows in products.groupby("mode"):
        figures |= {f"timeline-{mode}": timeline(rows, "residual_median_db"), f"histogram-{mode}": histogram(rows)}
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png")
    cycles = products.groupby(["satellite", "cycle", "mode"])["residual_median_db"].agg(["count", "mean", "min", "max"])
    worst = products.loc[products["residual_median_db"].abs().nlargest(100).index]
    pictures = "".join(f'<img src="{name}.png">' for name in figures)
    (folder / "plain.html").write_text(pictures + cycles.to_html() + worst.to_html())
    print(products["product"].nunique())
