"""Assemble report.html from a run's tables and summary, and write its figures and cycles.csv."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from sral_batch import atomic, wording
from sral_batch.audit.declared import allowance_db
from sral_batch.execution.workers import parallel_map
from sral_batch.physics.calibration import Calibrations
from sral_batch.physics.channels import MODES
from sral_batch.report import (
    canvas,
    comparisons,
    cross_sections,
    differences,
    dual_frequency,
    findings,
    offsets,
    overview,
    reprocessings,
    residuals,
    satellites,
    sentences,
    sigma0,
    trends,
    twin_profiles,
)
from sral_batch.report.canvas import Chart, Gallery, Pictures
from sral_batch.report.explorer import MAX_PRODUCTS, explorer
from sral_batch.report.listing import Listing, of_text, unless_empty
from sral_batch.report.local_paths import LocalPaths
from sral_batch.report.products import (
    MAX_ROWS_PER_VERDICT,
    causes,
    declared_and_fitted,
    exception_list,
    faulty,
    fitted_constants,
    learnt_constants,
    missing,
    problems,
    published_constants,
    segments,
    verdicts,
)
from sral_batch.report.sentences import calibration_labels
from sral_batch.report.states import shown_states, with_ocean_offsets, with_states
from sral_batch.tables.frames import index_in, is_level2, lacks_scale_factor, modes_in
from sral_batch.tables.rows.periods import OffsetExceptionRow, OffsetPeriodRow
from sral_batch.tables.rows.series import KU_MINUS_C, SATELLITE_DIFFERENCE
from sral_batch.tables.storage import read_frame, read_table, row_groups, to_frame, write_csv

MAX_PAGE_BYTES = 9_000_000
"""If the page without its findings is larger than this, consistent products are thinned further."""
PRODUCT_COLUMNS = (
    "product", "mode", "verdict", "message", "cause", "satellite", "product_type", "level", "line", "centre",
    "collection", "platform", "timeliness", "start", "stop", "superseded", "present", "declared_calibration",
    "fitted_calibration", "n_compared", "n_segments", "residual_median_db", "residual_min_db", "residual_max_db",
    "sig0_cal_mean_db", "reason", "offset_db", "offsets_by_record",
)  # fmt: skip
NAME_COLUMNS = ("satellite", "product_type", "level", "line", "centre", "collection", "platform", "start", "stop")
HISTOGRAM_REACH_DB = 0.03
"""Residuals are clipped to this for the histograms. It lies beyond the edge of the plot."""
SHARED_KINDS = ("timelines", "sig0_cal", "histograms", "map", "traces", "twins", "sigma0", "satellites")
FIGURE_KINDS = {1: (*SHARED_KINDS, "differences", "passes", "sites"), 2: (*SHARED_KINDS, "dual_frequency")}
"""The kinds of figure that the page shows of each processing level."""
FEWER_FIGURES = {"traces": differences.MAX_TRACES, "twins": twin_profiles.MAX_FIGURES}
"""The kinds of which the page shows fewer than usual."""


def write_report(
    tables: Path, summary: dict[str, Any], page: Path, figures: Path, cycles_csv: Path, n_processes: int = 1
) -> None:
    """Write the page, its figures and the cycle table, from the folder `tables` and the run's summary."""
    source, config = ReportTables(tables, summary), summary["config"]
    periods = read_table(tables, "offset_periods").to_pylist()
    exceptions = read_table(tables, "offset_exceptions").to_pylist()
    galleries = {n: Gallery(figures, config["figure_formats"], bool(summary["n_simulated"]), n) for n in (1, 2)}
    types = source("products", ["product_type"])
    present = [level for level in galleries if len(of_level(types, level))]
    wanted = [(level, kind) for level in present for kind in FIGURE_KINDS[level]]
    inputs = {level: _FigureInputs.read(source, galleries[level], alone=len(present) == 1) for level in present}

    with canvas.styled(), parallel_map(n_processes) as map_:
        # The other processes draw these while this one makes the rest.
        drawn = map_(_draw, [inputs[level] for level, _ in wanted], [kind for _, kind in wanted])
        states = source("states", ["product", "state", "verdict", "failed_checks"])
        states = states.assign(shown_state=shown_states(states))
        products = with_states(source("products", PRODUCT_COLUMNS), states)
        products = with_ocean_offsets(products, source("level2_offsets", ["product", "variable", "offset_db"]))
        lists = _lists(source, products, states, periods, exceptions)
        levels = {level: _level_content(source, of_level(products, level), level) for level in present}
        timeline = explorer(products, config["tolerance_db"])
        mission = galleries[1](overview.mission_chart(periods, exceptions, list(summary["constants"])))
        boxes = reprocessings.boxes(source, galleries)
        for (level, kind), pictures in zip(wanted, drawn, strict=True):
            levels[level].charts[kind] = pictures

    render = partial(
        findings.templates(LocalPaths.of(summary, Path(config["out"]))).get_template("report.html").render,
        summary=summary,
        config=config,
        config_text={key: json.dumps(value, ensure_ascii=False) for key, value in config.items()},
        level1=levels.get(1),
        level2=levels.get(2),
        lists=lists,
        mission=mission,
        has_exceptions=any(period["n_exceptions"] for period in periods),
        offset_notes=list(offsets.notes(periods, summary)),
        reprocessings=boxes,
        modes=modes_in(products),
        say=sentences,
        scope=_scope(products, summary),
        max_rows_per_verdict=MAX_ROWS_PER_VERDICT,
        made=datetime.now(UTC),
    )
    html = render(explorer=timeline)
    if len(html) > MAX_PAGE_BYTES:
        html = render(explorer=explorer(products, config["tolerance_db"], MAX_PRODUCTS // 10))
    found = read_table(tables, "findings").to_pylist()
    atomic.write_text(page, findings.with_findings(html, found, summary, Path(config["out"])))
    table = read_table(tables, "cycles")
    write_csv(cycles_csv, table.column_names, table.to_pylist())


def of_level(rows: pd.DataFrame, level: int) -> pd.DataFrame:
    """The rows of Level 1 or of Level 2. The two go through the same tables, and are never pooled."""
    chosen = is_level2(rows) == (level == 2)
    return rows if chosen.all() else rows[chosen]


@dataclass(frozen=True)
class ReportTables:
    """Reads tables for the report. Call it with a table's name to get a frame with learnt calibrations marked."""

    folder: Path
    summary: Mapping[str, Any]

    def __call__(self, name: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
        return self._mark_learnt(read_frame(self.folder, name, columns))

    def of_level(self, level: int, name: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """A table's rows of one processing level."""
        return of_level(self(name, columns), level)

    def histograms(self, reach_db: float) -> pd.DataFrame:
        """The histograms table pooled over cycles and clipped to `reach_db`. A faulty mission has millions of rows."""
        keys = ["satellite", "product_type", "calibration", "mode", "residual_db"]

        def pooled(rows: pd.DataFrame) -> pd.DataFrame:
            clipped = rows.assign(residual_db=rows["residual_db"].clip(-reach_db, reach_db))
            return clipped.groupby(keys, dropna=False, as_index=False).agg(n_records=("n_records", "sum"))

        columns = [*keys, "n_records"]
        parts = [pooled(to_frame(group)) for group in row_groups(self.folder, "histograms", columns)]
        return self._mark_learnt(pooled(pd.concat(parts))) if parts else self("histograms", columns)

    def _mark_learnt(self, frame: pd.DataFrame) -> pd.DataFrame:
        if labels := calibration_labels(self.summary):
            for column in frame.columns[frame.columns.str.endswith("calibration")]:
                frame[column] = frame[column].replace(labels)
        return frame


@dataclass(frozen=True)
class _LevelContent:
    """The figures and tables that the page shows of one processing level."""

    lists: dict[str, Listing]
    n_compared: int
    n_pairs: int
    can_show_steps: bool
    """Whether any series is long enough for a step to be seen."""
    differences_count: str
    """The sentence that counts the intervals that differ."""
    charts: dict[str, Pictures] = field(default_factory=dict)


def _tolerances_db(tolerance_db: float, calibrations: Calibrations) -> dict[str, float]:
    """Each mode's tolerance. That of a band with fitted constants allows for their uncertainty."""
    sides = [
        sums for each in calibrations.by_name.values() for sides in each.fitted.values() for sums in sides.values()
    ]
    return {mode: tolerance_db + allowance_db(sums[mode] for sums in sides if mode in sums) for mode in MODES}


def _lists(
    source: ReportTables,
    products: pd.DataFrame,
    states: pd.DataFrame,
    periods: list[OffsetPeriodRow],
    exceptions: list[OffsetExceptionRow],
) -> dict[str, Listing]:
    """The page's tables that cover both levels."""
    constants = source.summary["constants"]
    names = products[list(NAME_COLUMNS)].take(index_in(states["product"], products["product"]))
    states = pd.concat([states, names.reset_index(drop=True)], axis=1)
    return {
        "overview": overview.overview_table(states, periods, source("acceptance")),
        "periods": of_text(offsets.period_table(offsets.periods_of(periods), in_full=True), "offset_periods"),
        "exceptions": exception_list(exceptions),
        "verdicts": verdicts(states),
        "causes": unless_empty(causes, source("causes")),
        "faulty": faulty(products),
        "segments": unless_empty(segments, source("segments")),
        "missing": unless_empty(missing, source("missing")),
        "problems": unless_empty(problems, source("problems")),
        "constants": published_constants(constants),
        "fitted": fitted_constants(constants),
        "learnt": learnt_constants(constants),
    }


def _level_content(source: ReportTables, products: pd.DataFrame, level: int) -> _LevelContent:
    """The tables and counts that the page shows of one level."""
    read = partial(source.of_level, level)
    intervals = read("differences", differences.COLUMNS)
    changes = read("changes")
    of_satellites, of_bands = (changes["quantity"] == each for each in (SATELLITE_DIFFERENCE, KU_MINUS_C))
    lists = {
        "steps": unless_empty(trends.steps, changes[~of_satellites & ~of_bands]),
        "satellite_steps": unless_empty(trends.steps, changes[of_satellites]),
        "band_steps": unless_empty(trends.steps, changes[of_bands]),
        "satellites": unless_empty(satellites.latest, read("satellite_differences")),
        "slopes": trends.slopes(read("drift"), read("trend")),
        "medians": unless_empty(comparisons.medians, read("pair_medians")),
        "means": unless_empty(comparisons.means, read("pair_cycles")),
        "intervals": unless_empty(differences.worst_intervals, intervals),
        "coverage": unless_empty(comparisons.coverage, read("coverage", comparisons.COVERAGE_COLUMNS)),
        "declared": declared_and_fitted(products),
    }
    if level == 1:
        lists["sigma0_steps"] = unless_empty(sigma0.steps, source("sigma0_steps"))
    else:
        lists["offsets"] = comparisons.sigma0_offsets(source("level2_offsets", comparisons.OFFSET_COLUMNS))
        lists["sigma0"] = unless_empty(comparisons.sigma0_differences, source("level2_pair_cycles"))
    n_compared, n_pairs = int(products["n_compared"].sum()), len(read("pairs", ["product_type"]))
    can_show_steps = bool(read("drift")["smallest_step_db"].notna().any())
    return _LevelContent(lists, n_compared, n_pairs, can_show_steps, differences.count_sentence(intervals))


@dataclass(frozen=True)
class _FigureInputs:
    """What the figures of one processing level are drawn from, and where they go."""

    source: ReportTables
    gallery: Gallery
    cycles: pd.DataFrame
    changes: pd.DataFrame
    styles: dict[Any, dict[str, Any]]
    tolerances_db: dict[str, float]
    """By mode."""
    has_map: bool

    @classmethod
    def read(cls, source: ReportTables, gallery: Gallery, alone: bool) -> "_FigureInputs":
        """Read what several kinds of figure share, for the gallery's level. `alone`: the run has no other level."""
        cycles, changes = source.of_level(gallery.level, "cycles"), source.of_level(gallery.level, "changes")
        calibrations = Calibrations.from_json(source.summary["constants"])
        tolerances_db = _tolerances_db(source.summary["config"]["tolerance_db"], calibrations)
        # Level 2 lies on the tracks of Level 1, and the map is the slowest figure.
        has_map = gallery.level == 1 or alone
        return cls(source, gallery, cycles, changes, residuals.group_styles(cycles), tolerances_db, has_map)

    def rows(self, name: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """A table's rows of this level."""
        return self.source.of_level(self.gallery.level, name, columns)


def _draw(inputs: _FigureInputs, kind: str) -> Pictures:
    """Draw the figures of one kind, save their files, and return them as the page embeds them."""
    source, rows, config = inputs.source, inputs.rows, inputs.source.summary["config"]
    target = sentences.target_label(source.summary)
    charts: dict[str, Callable[[], Iterable[Chart]]] = {
        "timelines": lambda: residuals.residual_timelines(inputs.cycles, inputs.changes, inputs.tolerances_db),
        "sig0_cal": lambda: trends.figures(rows("trend_points", trends.POINT_COLUMNS), rows("trend"), inputs.changes),
        "histograms": lambda: residuals.histograms(
            of_level(source.histograms(HISTOGRAM_REACH_DB), inputs.gallery.level), inputs.styles
        ),
        "traces": lambda: differences.trace_figures(rows("difference_traces"), config["max_delta_db"]),
        "map": lambda: residuals.world_map(rows("cells")) if inputs.has_map else (),
        "twins": lambda: twin_profiles.figures(rows("twin_profiles")),
        "sigma0": lambda: sigma0.figures(rows("sigma0_series"), target),
        "satellites": lambda: satellites.figures(rows("satellite_differences"), inputs.changes, target),
        "dual_frequency": lambda: dual_frequency.figures(rows("dual_frequency"), inputs.changes),
        "differences": lambda: comparisons.difference_figures(rows("pairs", comparisons.PAIR_COLUMNS)),
        "passes": lambda: residuals.passes(rows("passes"), config["tolerance_db"]),
        "sites": lambda: cross_sections.site_timelines(source("rcs_passes")),
    }
    return inputs.gallery(charts[kind](), FEWER_FIGURES.get(kind, canvas.MAX_CHARTS))


def _scope(products: pd.DataFrame, summary: dict[str, Any]) -> str:
    """The paragraph that says what the run checked and left out."""
    if products.empty:
        return "This run took no product."

    def values(column: str) -> str:
        return wording.listed(sorted(products[column].dropna().unique()))

    def count(chosen: "pd.Series[bool]") -> int:
        return int(products["product"][chosen].nunique())

    said = [
        f"This run took {wording.counted(summary['n_products'], 'product')} ({values('level')})"
        f" of {values('satellite')}, sensed {wording.period(products)},"
        f" and compared {wording.counted(summary['n_compared'], 'record')}."
    ]
    left_out = [
        f"{n:,} duplicate copies" if status == "duplicate" else f"{n:,} {status}"
        for status, n in summary["inventory"].items()
        if status != "selected"
    ]
    if left_out:
        said.append(f"Left out: {wording.listed(left_out)}.")
    remarks = {
        "Superseded, and so audited but not pooled": count(products["superseded"]),
        "No longer in the archive, and judged from what was kept of them": count(~products["present"].fillna(True)),
    }
    said += [f"{remark}: {wording.counted(n, 'product')}." for remark, n in remarks.items() if n]
    said += sentences.verdict_sentences(summary, count(lacks_scale_factor(products)))
    return " ".join(said)
