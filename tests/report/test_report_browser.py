"""The report's scripts, in Chromium."""

import shutil

import pytest

from benchmarks.report import OFFLINE
from sral_batch.tables.storage import read_frame

pytestmark = pytest.mark.browser


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "these tests need chromium on the PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=OFFLINE)


@pytest.fixture(params=[1200, 390])
def page(request, browser, demo):
    """The demo's report, which must stay offline, within the screen and free of errors whatever a test does."""
    page = browser.new_page(viewport={"width": request.param, "height": 900})
    errors, requests = [], []
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", errors.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto((demo / "report.html").as_uri())
    for link in page.locator("nav a").all():  # Each unfolds its section.
        link.click()
    page.wait_for_selector("#explorer-canvas")
    yield page
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.evaluate("document.documentElement.scrollWidth") == request.param
    assert page.evaluate("[...document.querySelectorAll('.scroll')].every(e => e.scrollWidth <= e.clientWidth)")
    assert errors == []
    assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [(demo / "report.html").as_uri()]
    page.close()


@pytest.fixture(scope="module")
def products(demo):
    return read_frame(demo / "tables", "products")


def in_view(page):
    return int(page.text_content("#explorer-count").split()[0])


def where_drawn(page, colour):
    """The middle of the canvas's pixels of a colour."""
    return page.evaluate(
        """([red, green, blue]) => {
          const canvas = document.getElementById("explorer-canvas");
          const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
          copy.drawImage(canvas, 0, 0);
          const { data, width } = copy.getImageData(0, 0, canvas.width, canvas.height);
          let [x, y, n] = [0, 0, 0];
          for (let at = 0; at < data.length; at += 4)
            if (data[at] === red && data[at + 1] === green && data[at + 2] === blue && data[at + 3] === 255)
              [x, y, n] = [x + ((at / 4) % width), y + Math.floor(at / 4 / width), n + 1];
          return { x: x / n, y: y / n };
        }""",
        colour,
    )


def test_the_timeline_is_filtered(page, products):
    def count(query):
        return products.query(query)["product"].nunique()

    assert in_view(page) == count("level != 'L2'")
    page.select_option("#explorer-mode", "plrm")
    assert in_view(page) == count("level == 'L1B'")
    page.select_option("#explorer-satellite", "S3B")
    assert in_view(page) == count("level == 'L1B' and satellite == 'S3B'")
    page.select_option("#explorer-processing", "L1B marine 006 R NT")
    assert in_view(page) == count("level == 'L1B' and satellite == 'S3B' and platform == 'R'")
    page.select_option("#explorer-satellite", "")
    page.select_option("#explorer-level", "Level 2")
    assert in_view(page) == count("level == 'L2' and mode == 'plrm'")


def test_a_product_is_hovered_zoomed_to_and_clicked(page, products):
    (row,) = products.query("verdict == 'outliers'").drop_duplicates("product").to_dict("records")
    page.select_option("#explorer-mode", "sar")
    canvas, everything, orange = page.locator("#explorer-canvas"), in_view(page), [0xE6, 0x9F, 0]
    canvas.hover(position=(place := where_drawn(page, orange)))
    tip = page.locator("#explorer-tip").inner_text()
    assert row["product"] in tip and f"outliers, cause {row['cause']}" in tip

    box = canvas.bounding_box()
    page.mouse.move(box["x"] + place["x"] - 20, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + place["x"] + 20, box["y"] + 50)
    page.mouse.up()
    assert 0 < in_view(page) < everything / 3
    canvas.click(position=where_drawn(page, orange))
    details = page.locator("#explorer-details .product").first.inner_text()
    assert row["product"] in details and row["message"] in details
    canvas.press("ArrowRight")
    assert row["product"] not in page.locator("#explorer-details").inner_text()

    page.get_by_role("button", name="Whole period").click()
    assert in_view(page) == everything
    page.get_by_role("button", name="Zoom in").click()
    assert in_view(page) < everything


def test_the_products_are_sorted_and_filtered(page):
    def column(label):
        return page.locator(f'#findings-table tbody tr:visible td[data-label^="{label}"]').all_text_contents()

    assert column("Verdict")[0] == "unreadable"
    page.get_by_role("button", name="Worst residual").click()
    ascending = [float(text.split()[0]) for text in column("Worst residual")[:4]]
    assert ascending == sorted(ascending) and ascending[0] < 0
    page.fill("#filter", "S3a CONSTANT_bias")
    assert set(column("Cause")) == {"constant_bias"}
    page.fill("#filter", "")
    page.select_option("#verdict", "outliers")
    assert column("Verdict") == ["outliers"]


@pytest.mark.parametrize("n_more_rows", [0, 40])
def test_the_first_screen_holds_the_state_the_table_and_the_picture(browser, demo, n_more_rows):
    page = browser.new_page(viewport={"width": 1440, "height": 900})
    page.goto((demo / "report.html").as_uri())
    add_rows = "(body, n) => body.append(...Array.from({length: n}, () => body.rows[0].cloneNode(true)))"
    page.locator("#overview tbody").evaluate(add_rows, n_more_rows)
    for part in (".headline", "#overview > .scroll", "#overview img"):
        box = page.locator(part).bounding_box()
        assert box["height"] > 25 and box["y"] + box["height"] <= 900
    scrolls = page.locator("#overview > .scroll").evaluate("box => box.scrollHeight > box.clientHeight")
    assert scrolls == bool(n_more_rows) and page.locator("img:visible").count() == 1
    page.close()


def test_without_scripts_the_page_is_read_and_offers_no_dead_controls(browser, demo):
    page = browser.new_context(java_script_enabled=False).new_page()
    page.goto((demo / "report.html").as_uri())
    assert "need attention" in page.inner_text(".headline")
    assert page.locator("#timeline img:visible").count() == 0
    page.click("#timeline summary")
    assert page.locator("#timeline img:visible").count() == 4
    assert page.locator("#explorer-absent").is_visible()
    assert page.locator("select:visible, input:visible").count() == 0


def found(page, words):
    page.fill("#finder-words", words)
    return page.locator("#finder-results .product").all_inner_texts()


def test_any_product_is_found_by_a_part_of_its_name_or_date_with_its_state_and_offset(page, demo, products):
    sound = products.query("verdict == 'consistent' and satellite == 'S3B' and collection == '005'").iloc[3]
    for words in (sound["product"], f"/data/{sound['product']}.SEN3", f"s3b {sound['start']:%Y-%m-%d %H:%M} _O_"):
        (text,) = found(page, words)
        assert sound["product"] in text and "\nconsistent\n" in text and "own offset +0.420 dB" in text
    (text,) = found(page, products.query("verdict == 'other_calibration'")["product"].iloc[0][16:47] + " _O_ SRA___")
    assert "Failed checks: budget" in text and "SAR: own offset -17.602 dB" in text
    (text,) = found(page, read_frame(demo / "tables", "redeliver")["product"].item())
    assert "failed_check. Failed checks: twin_scale_factor" in text and "consistent" not in text
    assert all("own offset of ocean sigma0 +0.885 dB" in text for text in found(page, "WAT _O_NT_005"))
    assert len(found(page, "S3")) == 20 and page.text_content("#finder-count").startswith("154 of 154")


def test_a_product_is_in_one_state_of_the_timeline(page, products):
    counts = {}
    for state in page.locator("#explorer-verdict option").all_text_contents()[2:]:
        page.select_option("#explorer-verdict", state)
        counts[state] = in_view(page)
    assert sum(counts.values()) == products.query("level != 'L2'")["product"].nunique() and counts["failed_check"] == 1


def test_the_page_prints_every_finding_and_the_filters_that_are_on(browser, demo):
    page = browser.new_page()
    page.goto((demo / "report.html").as_uri() + "#findings")
    page.fill("#filter", "constant_bias")
    page.evaluate("window.dispatchEvent(new Event('beforeprint'))")
    page.emulate_media(media="print")
    printed = page.inner_text("main")
    assert all(each in printed for each in read_frame(demo / "tables", "findings")["id"])
    assert "Filter: constant_bias." in printed
    page.close()


@pytest.mark.parametrize("n_more_rows", [0, 40])
def test_a_small_first_screen_says_if_it_hides_rows(browser, demo, n_more_rows):
    page = browser.new_page(viewport={"width": 1200, "height": 750})
    page.goto((demo / "report.html").as_uri())
    page.locator("#overview tbody").evaluate(
        "(body, n) => body.append(...Array.from({length: n}, () => body.rows[0].cloneNode(true)))", n_more_rows
    )
    page.wait_for_timeout(300)
    scrolls = page.locator("#overview > .scroll").evaluate("box => box.scrollHeight > box.clientHeight + 1")
    assert page.locator("#overview-more").is_visible() == scrolls == bool(n_more_rows)
    page.close()
