"""The tables of a simulated mission for its report, and the time to open that report and to zoom it."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from sral_batch.tables.storage import read_frame, table_of, writing

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]


def states_of(products: pd.DataFrame) -> pd.DataFrame:
    """The table states for these rows of products, by the verdict of each product's first row."""
    rows = products.drop_duplicates("product")[["product", "verdict"]]
    is_sound = rows["verdict"] == "consistent"
    state, failed_checks = np.where(is_sound, "consistent", "faulty"), np.where(is_sound, "", "budget")
    return rows.assign(state=state, failed_checks=failed_checks, reason=None)


def mission(example: pd.DataFrame, n: int, faulty_share: float) -> pd.DataFrame:
    """Copies of a product's two rows as half orbits of two satellites. Each faulty row has a message of its own."""
    random = np.random.default_rng(0)
    at = np.arange(n) // 2
    start = pd.Series(pd.Timestamp("2016-06-01", tz="UTC") + pd.to_timedelta(3029 * at + random.integers(0, 9, n), "s"))
    duration = random.integers(2400, 3029, n)
    stop, created = (start + pd.to_timedelta(each, "s") for each in (duration, random.integers(2e6, 3e6, n)))
    satellite = np.where(np.arange(n) % 2, "S3B", "S3A")
    stamps = (each.dt.strftime("%Y%m%dT%H%M%S") for each in (start, stop, created))
    names = [
        f"{whose}_SR_1_SRA____{a}_{b}_{c}_{length:04}_{k // 770:03}_{k % 770 // 2:03}__{k % 770:03}_MAR_O_NT_005"
        for whose, a, b, c, length, k in zip(satellite, *stamps, duration, at, strict=True)
    ]
    rows = example.iloc[np.tile([0, 1], n)].reset_index(drop=True)
    each = pd.DataFrame({"product": names, "satellite": satellite, "start": start, "stop": stop, "cycle": at // 770})
    rows[list(each)] = each.loc[each.index.repeat(2)].reset_index(drop=True)
    faulty = np.repeat(random.random(n) < faulty_share, 2)
    bias = np.where(faulty, random.normal(0, 5, 2 * n), random.normal(0, 0.002, 2 * n))
    years = np.repeat(at, 2) * 3029 / 3.156e7
    ageing = 1.6 * (1 - np.exp(-years / 2.7)) + 0.05 * (years > 2) + np.repeat(random.normal(0, 0.004, n), 2)
    return rows.assign(
        verdict=np.where(faulty, "unexplained", "consistent"),
        cause=pd.Series("constant_bias", rows.index).where(faulty),
        message=[
            f"a constant bias of {size:+.6f} dB that no calibration explains" * bad
            for size, bad in zip(bias, faulty.tolist(), strict=True)
        ],
        residual_median_db=bias,
        residual_min_db=bias - random.uniform(0.005, 0.01, 2 * n),
        residual_max_db=bias + random.uniform(0.005, 0.01, 2 * n),
        sig0_cal_mean_db=ageing,
    )


def in_chromium(page: Path) -> str:
    """Time the opening of a report and a redraw of its timeline. Returns a phrase with both."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE).new_page()
        tab.goto(page.absolute().as_uri() + "#timeline")
        tab.wait_for_selector("#explorer-canvas", timeout=120_000)
        opened = tab.evaluate("performance.now()")
        zoomed = tab.evaluate(
            "() => { const t = performance.now(); document.getElementById('explorer-reset').click();"
            " return performance.now() - t; }"
        )
    return f"open in {opened / 1000:.1f} s, drawn again in {zoomed / 1000:.2f} s"


def write_mission_tables(demo: Path, out: Path, n: int, faulty_share: float) -> None:
    """Write the tables and the summary of `n` simulated products. All that is not by product stays the demo's."""
    shutil.copytree(demo / "tables", out / "tables")
    shutil.copy(demo / "summary.json", out)
    products = read_frame(demo / "tables", "products")
    example = products[(products["level"] == "L1B") & (products["verdict"] == "consistent")].head(2)
    series = read_frame(demo / "tables", "drift").query("product_type == 'SR_1_SRA___'")["series"].iloc[0]
    rows = mission(example, n, faulty_share)
    level = rows["sig0_cal_mean_db"]
    points = rows.assign(series=series, time=rows["start"], sig0_cal_db=level, fit_db=level, left_out=False)
    for name, frame in (("products", rows), ("states", states_of(rows)), ("trend_points", points)):
        with writing(out / "tables", name) as table:
            table.add_table(table_of(name, frame))
