"""What the report shows of a reprocessing: its box, its strip by cycle, and where its twins differ."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow.parquet as pq
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from test_report import report_of, rows_under, section, words

from sral_batch.report import canvas, comparisons, differences, reprocessings
from sral_batch.report.page import write_report
from sral_batch.tables.storage import frame_of_rows

import making_level2
from making import product
from running import audit

NEW = {"tail": "MR1_R_NT_006", "bias": 0.46}
KEYS = {"satellite": "S3A", "product_type": "SR_1_SRA___", "reference_processing": "old", "candidate_processing": "new"}
T0 = datetime(2023, 1, 1, tzinfo=UTC)


def box_of(page):
    return words(page.split('<div class="answer reprocessing ')[1].split('<p class="how note">')[0])


def cycles_of(counts):
    """The table acceptance_cycles from each cycle's passed, differing, missing and unjudged products."""
    columns = ("n_passed", "n_differing", "n_missing", "n_unjudged")
    rows = [KEYS | {"cycle": cycle} | dict(zip(columns, each, strict=True)) for cycle, each in counts.items()]
    return frame_of_rows("acceptance_cycles", rows)


def interval(at, size_db, **more):
    row = KEYS | {"reference": f"r{at}", "candidate": f"c{at}", "mode": "sar", "term": "agc", "surface": "ocean"}
    row |= {"start": T0, "stop": T0 + timedelta(seconds=25), "n_records": 500, "n_intervals": 1}
    return row | {"size_db": size_db, "mean_db": size_db} | more


def test_one_faulty_twin_fails_and_is_shown_but_does_not_move_the_headline(archive, tmp_path):
    for at, level in enumerate((2.0, 2.0, 0.5)):
        product(archive, 3029 * at)
        faulty = product(archive, 3029 * at, sig0_cal=level, **NEW)
    page = report_of(archive, tmp_path)
    box = box_of(page)
    assert box.startswith('failed"> failed S3A L1B: marine 006 R fails against marine 005 O.')
    assert "differs by +0.460 dB in SAR and PLRM (bc004 to bc006.2, 3 pairs)" in box
    assert "2 passed, 1 differing and 0 missing" in page
    assert [row["Median (dB)"] for row in rows_under(page, "Difference between processings")] == ["+0.460"]
    (row,) = rows_under(page, "Where twins differ")
    assert (row["Candidate"], row["Term"], row["Size (dB)"]) == (faulty.stem, "sig0_cal", "-1.500")
    (trace,) = (tmp_path / "figures").glob("trace-*.svg")
    assert "sig0_cal differs by -1.50 dB" in trace.read_text() and "±0.1 dB limit" in trace.read_text()


def test_an_incomplete_reprocessing_does_not_fail_and_offers_a_trial_period(archive, tmp_path):
    for at in range(4):
        product(archive, 3029 * at)
    product(archive, 0, **NEW)
    page = report_of(archive, tmp_path)
    box = box_of(page)
    assert box.startswith("incomplete") and "fails" not in words(section(page, "answer"))
    assert "Delivered: 25% " in box and "Covered: 25% " in box and "in full is --start 20" in box
    assert "1 passed, 0 differing and 3 missing" in page and "Where twins differ" not in page
    assert {(row["Reason"], row["Judged period"]) for row in rows_under(page, "Missing coverage")} == {
        ("not delivered", "inside")
    }


def test_a_pass_over_land_says_what_it_mended_and_claims_no_ocean(archive, tmp_path):
    product(archive, bias=0.2, fields={"surf_type": 3})
    product(archive, fields={"surf_type": 3}, **NEW)
    box = box_of(report_of(archive, tmp_path))
    assert box.startswith("passed") and "Mended: It has mended 1 product" in box
    assert not list((tmp_path / "figures").glob("cycles-*"))
    assert "valid ocean records" not in box and "a share of all its valid records" in box


def test_the_gravest_box_comes_first_and_only_a_failure_fails():
    rows = [KEYS | {"status": status} for status in ("passed", "unjudged", "incomplete", "failed")]
    boxes = reprocessings.boxes(lambda name: frame_of_rows(name, rows if name == "acceptance" else []), {})
    assert [box.status for box in boxes] == ["failed", "incomplete", "unjudged", "passed"]
    assert ["fails" in box.verdict for box in boxes] == [True, False, False, False]


def test_tables_of_an_earlier_release_are_drawn_without_what_they_lack(archive, tmp_path):
    product(archive)
    product(archive, **NEW)
    product(archive, 3029)
    run = audit(archive, tmp_path / "results")
    (tables,) = (tmp_path / "results/.sral-batch/tables").iterdir()
    for name in ("pair_medians", "acceptance_cycles", "differences", "difference_traces"):
        (tables / f"{name}.parquet").unlink()
    later = {"pairs": ["seam"], "coverage": ["reason"]}
    later["acceptance"] = ["status", "delivered", "mended", "not_judged", "trial_start", "trial_stop"]
    for name, columns in later.items():
        path = tables / f"{name}.parquet"
        pq.write_table(pq.read_table(path).drop_columns(columns), path)
    write_report(tables, run.summary, tmp_path / "report.html", tmp_path / "figures", tmp_path / "cycles.csv")
    page = (tmp_path / "report.html").read_text()
    assert "Covered: 50% " in box_of(page) and "Delivered" not in box_of(page) and "typical" not in box_of(page)
    assert [row["Mean (dB)"] for row in rows_under(page, "Difference between processings")] == ["+0.460"]


@pytest.mark.parametrize("n_cycles", [1, 30, 140])
def test_one_differing_product_in_a_full_cycle_is_seen_on_a_phone(n_cycles):
    counts = dict.fromkeys(range(1, n_cycles + 1), (770, 0, 0, 0)) | {n_cycles: (769, 1, 0, 0)}
    with canvas.styled():
        chart = reprocessings.cycle_strip(cycles_of(counts))
        chart.figure.set_dpi(340 / chart.figure.get_figwidth())
        drawn = FigureCanvasAgg(chart.figure)
        drawn.draw()
    red, _, blue, _ = np.asarray(drawn.buffer_rgba(), int).T
    assert np.count_nonzero(red - blue > 120) >= 12
    assert chart.caption == f"Differing in cycle {n_cycles}." and "unjudged" not in chart.description


def test_a_strip_names_its_cycles_and_keeps_products_that_have_none():
    counts = {3: (1, 0, 2, 0), 4: (0, 0, 5, 0), 5: (0, 0, 5, 0), 9: (0, 0, 1, 1), None: (0, 2, 0, 0)}
    chart = reprocessings.cycle_strip(cycles_of(counts))
    assert "1 passed, 2 differing, 13 missing and 1 unjudged" in chart.description
    assert chart.caption == (
        "Differing in products that name no cycle. Missing in cycles 3 to 5 and 9. Unjudged in cycle 9."
    )
    assert reprocessings.cycle_strip(cycles_of({None: (1, 0, 0, 0)})).render("svg")


def test_half_a_decibel_on_a_rough_agc_fills_the_lower_panel_despite_a_spike():
    agc_db, departure_db = np.random.default_rng(0).uniform(10, 50, 700), np.r_[np.zeros(100), np.full(600, 0.5)]
    departure_db[300] = 30
    rows = [
        interval(0, 0.5, time=T0 + timedelta(seconds=at / 20 - 5), reference_db=agc, candidate_db=agc + departure)
        | {"departure_db": departure, "weight_db": 330.0}
        for at, (agc, departure) in enumerate(zip(agc_db, departure_db, strict=True))
    ]
    (chart,) = differences.trace_figures(frame_of_rows("difference_traces", rows), 0.1)
    low, high = chart.figure.axes[1].get_ylim()
    assert low < -0.1 and 0.5 < high < 2.5 and b"off the scale" in chart.render("svg")


def test_the_table_of_intervals_has_the_worst_first_and_counts_all():
    rows = frame_of_rows("differences", [interval(at, -0.2 - at / 10, n_intervals=25) for at in range(100)])
    shown = differences.worst_intervals(rows)
    assert [row[0] for row in shown.rows] == [f"c{at}" for at in range(99, 69, -1)] and shown.total == 100
    assert differences.count_sentence(rows).startswith("In all, 2,500 intervals differ in 100 pairs")


def test_the_figure_by_cycle_has_medians_and_keeps_calibrations_apart():
    pair = KEYS | {"mode": "sar", "cycle": 7, "n_matched": 9, "seam": False, "candidate_calibration": "c"}
    sizes = [("b", 0.47), ("b", 0.47), ("b", -5.0), ("a", -18.0)]
    rows = [pair | {"reference_calibration": name, "delta_mean_db": size} for name, size in sizes]
    charts = comparisons.difference_figures(frame_of_rows("pairs", rows))
    totals = [line for chart in charts for line in chart.figure.axes[0].lines if line.get_label() == "total"]
    assert [list(line.get_ydata()) for line in totals] == [[0.47], [-18.0]]


def test_level_2_has_its_own_strip_and_differences(archive, tmp_path):
    making_level2.product(archive, 0)
    making_level2.product(archive, 0, tail="MR1_R_NT_005", shift=lambda since: 0.5 * (since > 5))
    page = report_of(archive, tmp_path, level="L2")
    assert box_of(page).startswith("failed") and 'href="#level2-intervals"' in page
    (row,) = rows_under(section(page, "level2"), "Where twins differ")
    assert row["Term"] == "unexplained" and float(row["Size (dB)"].split()[0]) == pytest.approx(0.5, abs=0.01)
    assert {"cycles", "trace"} <= {path.name.split("-")[1] for path in (tmp_path / "figures").glob("level2-*")}
