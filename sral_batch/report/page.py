"""Put the report together, and write its figures and the cycle table as files."""

import base64
import json
from collections.abc import Iterable
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from sral_batch import atomic
from sral_batch.report import canvas, cross_sections, listings, residuals, sentences, timelines
from sral_batch.report.canvas import Chart
from sral_batch.tables.spreadsheet import write_csv
from sral_batch.tables.storage import read_frame, read_table

MOST_CHARTS = 12
"""Of one kind, on the page. The tables hold the rest."""
PRODUCT_COLUMNS = (
    "product", "mode", "verdict", "message", "satellite", "level", "line", "centre", "collection", "platform", "start",
    "stop", "superseded", "declared_calibration", "fitted_calibration", "n_compared", "residual_min_db",
    "residual_max_db",
)  # fmt: skip


class _Gallery:
    """Writes each chart's files, and returns what the page needs of it."""

    def __init__(self, folder: Path, formats: list[str], simulated: bool) -> None:
        self._folder, self._formats, self._simulated = folder, formats, simulated

    def __call__(self, charts: Iterable[Chart]) -> dict[str, Any]:
        charts = iter(charts)
        return {"charts": [self._take(chart) for chart in islice(charts, MOST_CHARTS)], "capped": any(charts)}

    def _take(self, chart: Chart) -> dict[str, Any]:
        if self._simulated:  # A figure travels without the page's banner.
            chart.figure.text(0.995, 0.99, "simulated data", ha="right", va="top", fontsize=7, color="#666666")
        svg = chart.render("svg")
        for suffix in self._formats:
            with atomic.replacing(self._folder / f"{chart.name}.{suffix}") as draft:
                draft.write_bytes(svg if suffix == "svg" else chart.render(suffix))
        return {
            "data": base64.b64encode(svg).decode(),
            "description": chart.description,
            "caption": chart.caption,
            "wide": chart.wide,
        }


def write_report(tables: Path, summary: dict[str, Any], page: Path, figures: Path, cycles_csv: Path) -> None:
    products = read_frame(tables, "products", PRODUCT_COLUMNS)
    cycles, changes, pair_cycles = (read_frame(tables, name) for name in ("cycles", "changes", "pair_cycles"))
    profiles, config = read_frame(tables, "profiles"), summary["config"]
    histograms = read_frame(tables, "histograms", ["satellite", "calibration", "mode", "residual_db", "n_records"])
    tolerance, looks = config["tolerance_db"], residuals.group_looks(cycles)
    gallery = _Gallery(figures, config["figure_formats"], bool(summary["n_simulated"]))
    with canvas.styled():
        charts = {
            "timelines": gallery(timelines.residual_timelines(cycles, changes, tolerance)),
            "histograms": gallery(residuals.histograms(histograms, looks)),
            "passes": gallery(residuals.passes(read_frame(tables, "passes"), tolerance)),
            "latitude": gallery(residuals.by_latitude(profiles, looks, tolerance)),
            "surface": gallery(residuals.by_surface(profiles, looks, tolerance)),
            "map": gallery(residuals.world_map(read_frame(tables, "cells"))),
            "differences": gallery(timelines.differences(pair_cycles)),
            "sig0_cal": gallery(timelines.sig0_cal_timelines(cycles, changes)),
            "sites": gallery(cross_sections.site_timelines(read_frame(tables, "rcs_passes"))),
        }
    lists = {
        "verdicts": listings.verdicts(products),
        "steps": listings.steps(changes),
        "differences": listings.differences(pair_cycles),
        "coverage": listings.coverage(read_frame(tables, "coverage")),
        "declared": listings.declared_and_fitted(products),
        "drift": listings.drift(read_frame(tables, "drift")),
        "findings": listings.findings(products),
        "problems": listings.problems(read_frame(tables, "problems")),
        "constants": listings.constants(summary["constants"]),
    }
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    html = environment.get_template("report.html").render(
        summary=summary,
        config=config,
        config_text={key: json.dumps(value, ensure_ascii=False) for key, value in config.items()},
        charts=charts,
        lists=lists,
        say=sentences,
        scope=_scope(products, summary),
        n_pairs=read_table(tables, "pairs", ["mode"]).num_rows,
        findings_a_verdict=listings.FINDINGS_A_VERDICT,
        made=datetime.now(UTC),
    )
    atomic.write_text(page, html)
    table = read_table(tables, "cycles")
    write_csv(cycles_csv, table.column_names, table.to_pylist())


def _scope(products: pd.DataFrame, summary: dict[str, Any]) -> str:
    def values(column: str) -> str:
        return sentences.listed(sorted(products[column].dropna().unique()))

    first, last = (f"{time:%Y-%m-%d}" for time in (products["start"].min(), products["stop"].max()))
    period = f"on {first}" if first == last else f"from {first} to {last}"
    others = {
        f"{status} copies" if status == "duplicate" else status: count for status, count in summary["inventory"].items()
    }
    del others["selected"]
    left_out = (
        f" Left out: {sentences.listed([f'{count:,} {status}' for status, count in others.items()])}." if others else ""
    )
    replaced = products["product"][products["superseded"]].nunique()
    superseded = (
        f" Superseded, and so audited but not plotted: {sentences.counted(replaced, 'product')}." if replaced else ""
    )
    return (
        f"This run took {sentences.counted(summary['n_products'], 'product')} ({values('level')})"
        f" of {values('satellite')}, sensed {period},"
        f" and compared {sentences.counted(summary['n_compared'], 'record')}.{left_out}{superseded}"
    )
