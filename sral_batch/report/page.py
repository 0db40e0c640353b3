"""Put the report together, and write its figures and the cycle table as files."""

import json
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from sral_batch import atomic
from sral_batch.report import (
    ageing,
    canvas,
    comparisons,
    constants,
    cross_sections,
    level2,
    listings,
    opening,
    residuals,
    sentences,
    timelines,
)
from sral_batch.report.explorer import MOST_PRODUCTS, explorer
from sral_batch.report.gallery import Gallery, Pictures
from sral_batch.report.listing import Listing, unless_empty
from sral_batch.report.source import Source, lacks_scale_factor, of_level
from sral_batch.tables.spreadsheet import write_csv
from sral_batch.tables.storage import read_table

MOST_BYTES = 9_000_000
"""Of the page before its findings are put in. Beyond it, consistent products are thinned further."""
PRODUCT_COLUMNS = (
    "product", "mode", "verdict", "message", "cause", "satellite", "product_type", "level", "line", "centre",
    "collection", "platform", "timeliness", "start", "stop", "superseded", "present", "declared_calibration",
    "fitted_calibration", "n_compared", "n_segments", "residual_median_db", "residual_min_db", "residual_max_db",
    "sig0_cal_mean_db",
)  # fmt: skip
HISTOGRAM_REACH_DB = 0.03
"""Beyond the edge of the plot."""


@dataclass(frozen=True)
class _Level:
    """What the page shows of one processing level."""

    charts: dict[str, Pictures]
    lists: dict[str, Listing]
    n_compared: int
    n_pairs: int


def _level(source: Source, products: pd.DataFrame, gallery: Gallery, alone: bool) -> _Level:
    def read(name: str, columns: tuple[str, ...] | None = None) -> pd.DataFrame:
        return of_level(source(name, columns), gallery.level)

    cycles, changes, pair_cycles, trend = map(read, ("cycles", "changes", "pair_cycles", "trend"))
    tolerance, looks = source.summary["config"]["tolerance_db"], residuals.group_looks(cycles)
    charts = {
        "timelines": gallery(timelines.residual_timelines(cycles, changes, tolerance)),
        "sig0_cal": gallery(ageing.figures(read("trend_points", ageing.POINT_COLUMNS), trend, changes)),
        "histograms": gallery(
            residuals.histograms(of_level(source.histograms(HISTOGRAM_REACH_DB), gallery.level), looks)
        ),
        # Level 2 lies on the tracks of Level 1, and the map is the slowest figure.
        "map": gallery(residuals.world_map(read("cells")) if gallery.level == 1 or alone else ()),
    }
    lists = {
        "steps": unless_empty(ageing.steps, changes),
        "slopes": ageing.slopes(read("drift"), trend),
        "differences": unless_empty(comparisons.differences, pair_cycles),
        "coverage": unless_empty(comparisons.coverage, read("coverage", comparisons.COVERAGE_COLUMNS)),
        "declared": listings.declared_and_fitted(products),
    }
    if gallery.level == 1:
        profiles = read("profiles")
        charts |= {
            "passes": gallery(residuals.passes(read("passes"), tolerance)),
            "latitude": gallery(residuals.by_latitude(profiles, looks, tolerance)),
            "surface": gallery(residuals.by_surface(profiles, looks, tolerance)),
            "differences": gallery(timelines.differences(pair_cycles)),
            "sites": gallery(cross_sections.site_timelines(source("rcs_passes"))),
        }
    else:
        lists |= {
            "offsets": level2.offsets(source("level2_offsets", level2.OFFSET_COLUMNS)),
            "sigma0": unless_empty(level2.differences, source("level2_pair_cycles")),
        }
    return _Level(charts, lists, int(products["n_compared"].sum()), len(read("pairs", ("product_type",))))


def write_report(tables: Path, summary: dict[str, Any], page: Path, figures: Path, cycles_csv: Path) -> None:
    source, config = Source(tables, summary), summary["config"]
    products = source("products", PRODUCT_COLUMNS)
    levels = {}
    with canvas.styled():
        for level in (1, 2):
            if len(rows := of_level(products, level)):
                gallery = Gallery(figures, config["figure_formats"], bool(summary["n_simulated"]), level)
                levels[level] = _level(source, rows, gallery, len(rows) == len(products))
    lists = {
        "verdicts": listings.verdicts(products),
        "causes": unless_empty(listings.causes, source("causes")),
        "faulty": listings.faulty(products),
        "segments": unless_empty(listings.segments, source("segments")),
        "missing": unless_empty(listings.missing, source("missing")),
        "problems": unless_empty(listings.problems, source("problems")),
        "constants": constants.published(summary["constants"]),
        "learnt": constants.learnt(summary["constants"]),
    }
    render = partial(
        opening.templates().get_template("report.html").render,
        summary=summary,
        config=config,
        config_text={key: json.dumps(value, ensure_ascii=False) for key, value in config.items()},
        one=levels.get(1),
        two=levels.get(2),
        lists=lists,
        reprocessings=comparisons.reprocessings(source("acceptance")),
        say=sentences,
        scope=_scope(products, summary),
        products_a_verdict=listings.PRODUCTS_A_VERDICT,
        made=datetime.now(UTC),
    )
    html = render(explorer=explorer(products, config["tolerance_db"]))
    if len(html) > MOST_BYTES:
        html = render(explorer=explorer(products, config["tolerance_db"], MOST_PRODUCTS // 10))
    atomic.write_text(page, opening.with_findings(html, read_table(tables, "findings").to_pylist(), summary))
    table = read_table(tables, "cycles")
    write_csv(cycles_csv, table.column_names, table.to_pylist())


def _scope(products: pd.DataFrame, summary: dict[str, Any]) -> str:
    def values(column: str) -> str:
        return sentences.listed(sorted(products[column].dropna().unique()))

    def count(chosen: "pd.Series[bool]") -> int:
        return int(products["product"][chosen].nunique())

    first, last = (f"{time:%Y-%m-%d}" for time in (products["start"].min(), products["stop"].max()))
    period = f"on {first}" if first == last else f"from {first} to {last}"
    left_out = [
        f"{n:,} {status}{' copies' * (status == 'duplicate')}"
        for status, n in summary["inventory"].items()
        if status != "selected"
    ]
    remarks = {
        "Superseded, and so audited but not pooled": count(products["superseded"]),
        "No longer in the archive, and judged from what was kept of them": count(~products["present"].fillna(True)),
    }
    return " ".join(
        [
            f"This run took {sentences.counted(summary['n_products'], 'product')} ({values('level')})"
            f" of {values('satellite')}, sensed {period},"
            f" and compared {sentences.counted(summary['n_compared'], 'record')}.",
            *([f"Left out: {sentences.listed(left_out)}."] if left_out else []),
            *(f"{remark}: {sentences.counted(n, 'product')}." for remark, n in remarks.items() if n),
            *sentences.verdict_sentences(summary, count(lacks_scale_factor(products))),
        ]
    )
