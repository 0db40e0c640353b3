import csv
import html
import re
import shutil

import pytest

from sral_batch.report.page import write_report
from sral_batch.tables.spreadsheet import write_csv

import making
from making import product
from running import audit

HOSTILE = "=1+1</td><script>alert(1)</script>$\\frac{"


def report_of(archive, tmp_path, **options):
    run = audit(archive, tmp_path / "results", **options)
    (tables,) = (tmp_path / "results/.sral-batch/tables").iterdir()
    write_report(tables, run.summary, tmp_path / "report.html", tmp_path / "figures", tmp_path / "cycles.csv")
    return (tmp_path / "report.html").read_text()


def test_the_demo_report_has_its_sections_in_order_and_its_files(demo):
    page = (demo / "report.html").read_text()
    sections = ["answer", "timeline", "residuals", "migration", "sites", "findings", "provenance"]
    assert re.findall(r'<section id="(\w+)"', page) == sections
    assert "Simulated data." in page and "4 of 132 products need attention" in page
    assert "S3A from bc004 to bc006.2: +0.460 dB (SAR and PLRM)" in page
    assert "characterisation: 006 of 20220426 → 007 of 20220426" in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert len(list((demo / "figures").glob("*.svg"))) == page.count("<img")
    with (demo / "cycles.csv").open() as file:
        assert sum(int(row["n_compared"]) for row in csv.DictReader(file)) > 100_000


def test_the_constants_stand_under_their_own_headings(demo):
    row = (demo / "report.html").read_text().split("<h3>Constants</h3>")[1].split('"Calibration">bc004<')[1]
    shown = dict(re.findall(r'data-label="([^"]+)">([^<]+)', row.split("</tr>")[0]))
    headings = ("L_ext", "G0²", "ATT_CAL1", "PTR ref. SAR", "PTR ref. PLRM")
    assert tuple(float(shown[f"{heading} (dB)"]) for heading in headings) == making.NOTE["S3A"]
    assert shown["Azimuth gain"] == "64"


def test_with_nothing_readable_every_section_says_why(archive, tmp_path):
    (archive / f"{making.name()}.zip").touch()
    page = report_of(archive, tmp_path)
    assert "Nothing could be audited." in page and "<img" not in page
    for section in ("timeline", "residuals", "migration"):
        assert "No record could be compared" in page.split(f'id="{section}"')[1].split("</section>")[0]


def test_a_product_with_no_positions_is_still_reported(archive, tmp_path):
    product(archive, fields=dict.fromkeys(("lat", "lon", "time", "surf_type")), tail="_" * 12)
    page = report_of(archive, tmp_path, figure_formats="png, pdf")
    assert "The product is consistent" in page and "No compared record has a position" in page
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


def test_findings_are_capped_by_verdict_and_say_so(archive, tmp_path):
    for at in range(230):
        (archive / f"{making.name(100 + 20 * at)}.zip").touch()
    product(archive, bias={"sar": 0.2})
    page = report_of(archive, tmp_path)
    assert "201 of 231" in page and "tables/products.parquet" in page and "constant bias" in page


@pytest.mark.browser
@pytest.mark.parametrize("width", [1200, 390])
def test_in_chromium_it_sorts_and_filters_offline_and_without_errors(demo, width):
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "this test needs chromium on the PATH"
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
        page = playwright.chromium.launch(executable_path=chromium, args=quiet).new_page(
            viewport={"width": width, "height": 900}
        )
        errors, requests = [], []
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", errors.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto((demo / "report.html").as_uri())

        def column(label):
            return page.locator(f'#findings-table tbody tr:visible td[data-label^="{label}"]').all_text_contents()

        everything = column("Verdict")
        assert everything[0] == "unreadable" and len(everything) == 7
        page.get_by_role("button", name="Worst residual").click()
        ascending = [float(text) for text in column("Worst residual")[:4]]
        assert ascending == sorted(ascending) and ascending[0] < 0
        page.get_by_role("button", name="Worst residual").click()
        assert column("Verdict")[0] == "other_calibration"
        page.fill("#filter", "CONSTANT bias")
        assert column("Verdict") == ["unexplained"] * 2
        page.fill("#filter", "")
        page.select_option("#verdict", "outliers")
        assert column("Verdict") == ["outliers"]

        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") == width
        assert page.evaluate("[...document.querySelectorAll('.scroll')].every(e => e.scrollWidth <= e.clientWidth)")
        assert errors == []
        assert [url for url in requests if not url.startswith("data:")] == [(demo / "report.html").as_uri()]
