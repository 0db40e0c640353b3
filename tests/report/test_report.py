import base64
import csv
import html
import json
import re
import shutil
import subprocess
import sys
import zlib
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.report import mission, states_of
from sral_batch.report import comparisons, products
from sral_batch.report.explorer import explorer
from sral_batch.report.findings import with_findings
from sral_batch.report.listing import MODE, Cell, db, listing
from sral_batch.report.offsets import notes, period_table, periods_of
from sral_batch.report.page import write_report
from sral_batch.report.states import shown_states, with_states
from sral_batch.tables.storage import read_frame, table_of, to_frame, write_csv

import making
import making_level2
from making import product
from running import audit, here

HOSTILE = "=1+1</td><script>alert(1)</script>$\\frac{"


def report_of(archive, tmp_path, **options):
    run = audit(archive, tmp_path / "results", **options)
    tables = max((tmp_path / "results/.sral-batch/tables").iterdir(), key=lambda folder: folder.stat().st_mtime_ns)
    write_report(tables, run.summary, tmp_path / "report.html", tmp_path / "figures", tmp_path / "cycles.csv")
    return (tmp_path / "report.html").read_text()


def section(page, name):
    return page.split(f'<section id="{name}"')[1].split("</section>")[0]


def words(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def rows_under(page, heading):
    table = page.split(f">{heading}</h3>")[1].split("</table>")[0].split("<tbody>")[1]
    return [dict(re.findall(r'data-label="([^"]+)">([^<]*)', row)) for row in table.split("<tr>")[1:]]


def test_the_demo_report_has_its_sections_in_order_and_its_files(demo):
    page = (demo / "report.html").read_text()
    sections = [
        "overview",
        "answer",
        "find",
        "offsets",
        "reprocessing",
        "checked",
        "timeline",
        "sigma0",
        "satellites",
        "ageing",
        "residuals",
        "migration",
        "sites",
        "level2",
        "findings",
        "provenance",
    ]
    assert re.findall(r'<section id="(\w+)"', page) == sections
    assert "Simulated data." in page and re.search(r"\d+ of \d+ products need attention", page)
    assert "S3A L1B marine 005 O 005.02 2025-10-21 2025-12-26 132-134 +0.460" in words(section(page, "offsets"))
    assert "wrong for Level-2 ocean sigma0" in section(page, "overview")
    assert re.findall(r'<section id="(\w+)"><details open', page) == ["answer", "find"]
    assert "characterisation: 006 of 20220426 → 007 of 20220426" in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert len(list((demo / "figures").glob("*.svg"))) == page.count("<img")
    with (demo / "cycles.csv").open() as file:
        assert sum(int(row["n_compared"]) for row in csv.DictReader(file)) > 100_000


def test_the_overview_has_a_row_per_satellite_and_processing_whose_counts_add_up(demo):
    body = section((demo / "report.html").read_text(), "overview").split("<tbody>")[1]
    rows = [dict(re.findall(r'data-label="([^"]+)">([^<]*)', row)) for row in body.split("<tr>")[1:]]
    level1 = [(row["Satellite"], row["Processing"], row["Add to SAR (dB)"], row["Reprocessing"]) for row in rows[:7]]
    assert level1 == [
        ("S3A", "marine 005 O", "+0.460 *", ""), ("S3A", "marine 006 O", "+0.000 *", ""),
        ("S3A", "marine 006 R", "+0.000", "incomplete"), ("S3B", "marine 005 O", "+0.420", ""),
        ("S3B", "marine 006 O", "+0.000 *", ""), ("S3B", "marine 006 R", "+0.000", "failed"),
        ("S3C", "marine 006 O", "none", ""),
    ]  # fmt: skip
    assert (rows[7]["Level"], rows[7]["Add to SAR (dB)"]) == ("L2", "ocean\xa0+0.885; others\xa0+0.460")
    parts = [sum(int(row[key]) for key in ("Consistent", "Faulty", "Not audited")) for row in rows]
    assert parts == [int(row["Products"]) for row in rows] and sum(parts) == len(list(demo.glob("archive/**/*.SEN3")))
    assert ">005: +0.420<" in (demo / "figures/offsets.svg").read_text()


def test_the_constants_stand_under_their_own_headings(demo):
    row = (demo / "report.html").read_text().split("<h3>Constants</h3>")[1].split('"Calibration">bc004<')[1]
    shown = dict(re.findall(r'data-label="([^"]+)">([^<]+)', row.split("</tr>")[0]))
    headings = ("L_ext", "G0²", "ATT_CAL1", "PTR ref. SAR", "PTR ref. PLRM")
    assert tuple(float(shown[f"{heading} (dB)"]) for heading in headings) == making.NOTE["S3A"]
    assert shown["Azimuth gain"] == "64"


def test_with_nothing_readable_every_section_says_why(archive, tmp_path):
    (archive / f"{making.name()}.zip").touch()
    page = report_of(archive, tmp_path)
    assert "Nothing could be audited." in page and page.count("<img") == section(page, "overview").count("<img") == 1
    for name in ("timeline", "residuals", "migration"):
        assert "No record could be compared" in section(page, name)


def test_a_product_with_no_positions_is_still_reported(archive, tmp_path):
    product(archive, fields=dict.fromkeys(("lat", "lon", "time", "surf_type")), tail="_" * 12)
    page = report_of(archive, tmp_path, figure_formats="png, pdf")
    assert "All is well" in page and "No compared record has a position" in page
    assert {path.suffix for path in (tmp_path / "figures").iterdir()} == {".png", ".pdf"}


def test_text_from_headers_paths_and_config_stays_text(tmp_path):
    archive = tmp_path / "<img src=x>"
    product(archive, 0, 1, level="l1a", iq=making.tone(5), header={"sral_batch_calibration": HOSTILE})
    page = report_of(archive, tmp_path, sites={"name": HOSTILE, "lat": 0, "lon": 10, "radius_km": 50})
    assert html.escape(HOSTILE) in page
    assert page.count("<script>") == 1 and "<img src=x>" not in page
    assert all("<script>" not in path.read_text() for path in (tmp_path / "figures").iterdir())


def test_a_spreadsheet_takes_no_text_for_a_formula(tmp_path):
    write_csv(tmp_path / "x.csv", list("abcd"), [{"a": "=1+1", "b": " @x", "c": -0.5, "d": "a,b"}])
    assert (tmp_path / "x.csv").read_text().splitlines()[1] == "'=1+1,' @x,-0.5,\"a,b\""


def test_decibels_have_four_decimals_which_no_spreadsheet_takes_for_thousands(tmp_path):
    values = {"a_db": 0.885, "b_db": -17.602, "c_db": -2e-8, "d_db": float("nan"), "e_db": None, "n": 1200}
    write_csv(tmp_path / "x.csv", list(values), [values])
    assert (tmp_path / "x.csv").read_text().splitlines()[1] == "0.8850,-17.6020,0.0000,,,1200"


def test_findings_are_capped_by_verdict_and_say_so(archive, tmp_path):
    for at in range(230):
        (archive / f"{making.name(100 + 20 * at)}.zip").touch()
    product(archive, bias={"sar": 0.2})
    page = report_of(archive, tmp_path)
    assert "201 of 231" in page and "tables/products.parquet" in page and "constant bias" in page


def test_the_demo_shows_steps_once_causes_and_segments(demo):
    page = (demo / "report.html").read_text()
    steps = [row for row in rows_under(page, "Steps") if row["Type"] == "L1B"]
    assert [(row["Satellite"], row["Quantity"], row["Mode"]) for row in steps] == [
        (satellite, quantity, "SAR / PLRM") for satellite in ("S3A", "S3B") for quantity in ("sig0_cal", "residual")
    ]
    assert {"l_ext_only", "agc_lag"} < {row["Cause"] for row in rows_under(section(page, "findings"), "Causes")}
    segments = rows_under(page, "Products that switch calibration")
    assert {(row["Fitted"], row["Offset (dB)"]) for row in segments} == {("bc004", "+0.420"), ("bc006.2", "+0.000")}
    figure = (demo / "figures/sig0-cal-s3a.svg").read_text()
    assert re.search(r">\+0\.(09|10)\d dB<", figure) and "Ageing (dB a year)" in figure


def test_level_2_has_its_own_section_and_is_in_no_other(demo):
    page = (demo / "report.html").read_text()
    offsets = rows_under(section(page, "level2"), "What to add to sigma0")
    old = {row["Variables"]: row["= Add (dB)"] for row in offsets if row["Calibration"] == "bc004"}
    assert old["sig0_ocog_20_ku"] == "+0.460" and old["sig0_ocean_01_ku, sig0_ocean_20_ku"] == "+0.885"
    assert not any("L2 WAT" in section(page, name) for name in ("ageing", "migration"))
    assert "G62" not in (demo / "figures/timeline-s3a-sar.svg").read_text()
    assert "G62" in (demo / "figures/level2-timeline-s3a-sar.svg").read_text()
    products = read_frame(demo / "tables", "products").query("level != 'L2' and mode == 'sar'")
    assert f"of {products['n_compared'].sum():,}." in section(page, "residuals")


def test_a_standard_file_alone_gets_its_offsets_and_no_level_1_advice(archive, tmp_path):
    making_level2.product(archive, 0, files=["standard"])
    page = report_of(archive, tmp_path, level="L2")
    assert "Nothing could be audited" not in page and "Level-1 scale factor" not in page
    assert 'id="residuals"' not in page and "findings-table" not in section(page, "findings")
    assert rows_under(page, "What to add to sigma0")


def test_a_ruined_reprocessing_is_the_first_thing_said(archive, tmp_path):
    for at, level in enumerate((2.0, 0.0)):
        product(archive, 3029 * at, sig0_cal=2.0)
        product(archive, 3029 * at, tail="MR1_R_NT_006", bias=0.46, sig0_cal=level)
    page = report_of(archive, tmp_path)
    opening = words(section(page, "overview"))
    assert "All is well" not in page and re.match(r"> \d+ [a-z ]*attention", opening)
    assert re.search(r"marine 006 R .* \+0\.000 \+0\.000 failed", opening)
    assert re.match(r"> Findings new S3A L1B: marine 006 R fails against marine 005 O", words(section(page, "answer")))
    assert "does not make a reprocessing that fails agree" in section(page, "offsets")


def test_a_product_that_has_left_the_archive_is_marked(archive, tmp_path):
    product(archive, 0)
    gone = product(archive, 3029, bias=0.2)
    audit(archive, tmp_path / "results", keep_removed=True)
    shutil.rmtree(gone)
    page = report_of(archive, tmp_path, keep_removed=True)
    assert "judged from what was kept of them: 1 product" in section(page, "checked")
    assert "(No longer in the archive.)" in section(page, "findings")


SLOTS = "".join(f"<!--{slot}--><!--/{slot}-->" for slot in ("headline", "findings", "unchecked"))


def finding(name, status, **more):
    seen = datetime(2026, 1, 2, tzinfo=UTC)
    row = {"id": name, "status": status, "message": f"About {name}.", "first_seen": seen, "last_seen": seen}
    row |= dict.fromkeys(("mode", "example", "why", "template", "size_db", "slope", "verdict", "expected"))
    return row | {"kind": "verdict", "n_products": 1, "next_step": "Look."} | more


@pytest.mark.parametrize(
    ("statuses", "all_clear", "headline"),
    [
        ([], True, "All is well"),
        (["resolved"], True, "All is well"),
        (["accepted"], True, "No finding is open, and 1 is accepted"),
        ([], False, "No finding is open, but that is no all-clear"),
        (["open"], True, "1 open finding needs attention"),
        (["open", "new", "accepted"], False, "2 findings need attention, 1 of them new"),
    ],
)
def test_all_is_well_only_with_no_open_finding(statuses, all_clear, headline):
    summary = {"n_compared": 5, "all_clear": all_clear, "not_checked": ["No MD5 was checked."]}
    page = words(with_findings(SLOTS, [finding(status, status) for status in statuses], summary, Path()))
    assert page.startswith(headline) and page.endswith("No MD5 was checked.")


@pytest.mark.parametrize(
    ("expected", "headline"),
    [
        ([True], "The only new finding is an expected change of baseline."),
        ([True, True], "The 2 new findings are expected changes of baseline."),
        ([True, False], "1 new finding needs attention"),
    ],
)
def test_expected_changes_of_baseline_alone_are_neither_an_alarm_nor_an_all_clear(expected, headline):
    found = [finding(f"step-{at}", "new", expected=each) for at, each in enumerate(expected)]
    page = with_findings(SLOTS, found, {"n_compared": 5, "all_clear": False}, Path())
    assert words(page).startswith(headline)
    assert ("headline mixed" if all(expected) else "headline bad") in page


def test_findings_are_replaced_in_a_finished_page_with_the_new_first_and_both_modes_once():
    summary = {"n_compared": 5, "all_clear": False}
    modes = [finding(mode, "new", mode=mode, template="S3A, $mode: agc_lag.") for mode in ("plrm", "sar")]
    found = [finding("old", "open", message="<!--/findings--><script>"), *modes]
    page = with_findings(SLOTS, found, summary, Path())
    assert "<script>" not in page and page.count("agc_lag") == 1
    assert page.index("S3A, SAR and PLRM: agc_lag") < page.index("<code>plrm sar</code>") < page.index("<code>old")
    later = [finding("old", "accepted", why="Known <b>")]
    assert with_findings(page, later, summary, Path()) == with_findings(SLOTS, later, summary, Path())
    assert "Known &lt;b&gt;" in with_findings(page, later, summary, Path())


def test_an_expected_change_of_baseline_is_never_offered_for_acceptance():
    summary, expected = {"n_compared": 5}, finding("step-1", "new", expected=True)
    assert "sral-batch accept" not in with_findings(SLOTS, [expected], summary, Path())
    page = words(with_findings(SLOTS, [expected, finding("verdict-2", "open")], summary, Path("out")))
    assert "sral-batch accept out verdict-2 --why" in page


def test_the_findings_are_rewritten_without_the_heavy_libraries():
    code = "import sys, sral_batch.report.findings; print({'pandas', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_modes_share_a_row_only_where_they_agree():
    sizes = {"a": (0.46, 0.46), "b": (0.459, 0.461), "c": (0.46, -17.6), "d": (0.46, None)}
    frame = pd.DataFrame(
        [(name, mode, size) for name, two in sizes.items() for mode, size in zip(("plrm", "sar"), two, strict=True)],
        columns=["name", "mode", "size"],
    )
    shown = listing(frame, "x", {"name": Cell("Name"), "mode": MODE, "size": db("Size")}, cap=5)
    assert shown.rows == [
        ["a", "SAR / PLRM", "+0.460"],
        ["b", "SAR / PLRM", "+0.461 / +0.459"],
        ["c", "PLRM", "+0.460"],
        ["c", "SAR", "-17.600"],
        ["d", "PLRM", "+0.460"],
    ]
    assert (shown.shown, shown.total) == (7, 8)


def test_an_unknown_part_of_a_level_2_difference_is_not_shown_as_zero():
    row = {"satellite": "S3A", "product_type": "SR_2_WAT___", "variable": "sig0_ocean_20_ku", "n_matched": 5}
    row |= {"delta_mean_db": 0.1, "delta_std_db": 0.0, "delta_constants_db": 0.46}
    (shown,) = comparisons.sigma0_differences(to_frame(table_of("level2_pair_cycles", [row]))).rows
    assert shown[-4:] == ["+0.100", "+0.460", "none", "none"]


def test_a_learnt_calibration_is_marked():
    fit = {"sums": {"sar": {"sum_db": 1.5, "uncertainty_db": 0.002}}, "n_products": 3}
    fit |= {"start": "2026-01-02T00:00:00Z", "stop": "2026-02-03T00:00:00Z"}
    known = {"mine": {"satellites": {}, "learnt": {"S3C": {"A": fit}}}}
    period = {"satellite": "S3C", "product_type": "SR_1_SRA___", "processing": "marine 006 O", "timeliness": "NT"}
    period |= {"mode": "sar", "start": making.T0, "stop": making.T0, "offset_db": 0.1, "learnt": True}
    period |= {"n_products": 3, "n_exceptions": 0} | dict.fromkeys(("variable", "cause", "first_cycle", "last_cycle"))
    period |= {"line": "marine", "collection": "006", "platform": "O", "baseline": "006.02"}
    assert period_table(periods_of([period]), in_full=False).rows[0][-1] == "SAR (learnt)"
    summary = {"constants": known, "config": {"target_calibration": "mine"}, "versions": {"sral-batch": "1"}}
    assert "the mine (learnt) constants" in next(notes([period], summary))
    assert products.learnt_constants(known).rows == [
        ["mine (learnt)", "S3C", "A", "SAR", "1.5000", "0.0020", "3", "2026-01-02", "2026-02-03"]
    ]


@pytest.mark.parametrize("share", [0.1, 1])
def test_the_timeline_thins_only_consistent_products_and_stays_small(demo, share):
    rows = mission(read_frame(demo / "tables", "products").query("level == 'L1B'").head(2), 5000, share)
    packed = explorer(
        with_states(rows, (states := states_of(rows)).assign(shown_state=shown_states(states))), 0.016, most=1000
    )
    n = json.loads(packed.legend)["n"]
    letters = np.frombuffer(zlib.decompress(base64.b64decode(packed.packed)), np.uint8)[: 94 * n].reshape(94, n)
    names = {column.tobytes().decode() for column in letters.T}
    assert set(rows["product"][rows["verdict"] != "consistent"]) <= names <= set(rows["product"])
    assert (n, packed.n_thinned) == ((1000, 4000) if share < 1 else (5000, 0))
    assert len(packed.packed) / 5000 * 200_000 < 6e6


def test_the_page_holds_no_local_path(tmp_path):
    archive, elsewhere = tmp_path / "Jo's archive é", tmp_path / "another disk"
    product(archive, bias=0.2), product(archive / "copy", bias=0.3), product(elsewhere, 100, bias=3.0)
    (archive / "linked").symlink_to(elsewhere)
    (archive / "moved.zip").symlink_to("nowhere")
    here("run", archive, "--out", out := tmp_path / "my results", "--extracts", tmp_path / "store", draw=True)
    for _ in range(2):  # A run with nothing to do writes the findings again.
        page = html.unescape((out / "report.html").read_text())
        assert tmp_path.name not in page and "archive é" not in page and "ARCHIVE/moved.zip" in page
        here("run", archive, "--out", out, "--extracts", tmp_path / "store")
