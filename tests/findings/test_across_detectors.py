"""Where causes, trends, findings and the two levels meet."""

import re
import shutil

import sral_batch
from sral_batch.report import products

import making
import making_level2
from running import audit, here, summary, unwrapped

DAY = 86_400


def test_level_2_shares_no_cause_or_finding_with_level_1(tmp_path):
    archive = tmp_path / "archive"
    making.product(archive, 0, bias=0.2)
    making_level2.product(archive, 0, shift=0.2)
    for product in (making.product(archive, DAY), making_level2.product(archive, DAY)):
        next(product.glob("*.nc")).write_bytes(b"no netCDF" * 20)
    run = audit(archive, level=["L1B", "L2"])
    assert sorted(run["causes"].query("mode == 'sar'")["processing"]) == ["L2 marine 005 O", "marine 005 O"]
    assert run["findings"]["n_products"].tolist() == [1] * 6


def test_the_terminal_gives_a_cause_once_for_both_modes_with_its_headers_and_an_example(tmp_path):
    archive = tmp_path / "archive"
    making.product(archive, 0)
    faulty = making.product(archive, DAY, bias={"sar": 0.203, "plrm": 0.2}, header={"source": "IPF-SR-1 06.25"})
    making.product(archive, 2 * DAY, bias={"sar": 0.7, "plrm": 0.9}, satellite="S3B")
    printed = unwrapped(here("run", archive, "--out", tmp_path / "out"))
    causes = products.causes(sral_batch.load_tables(tmp_path / "out")["causes"]).rows
    assert sorted(row[3] for row in causes) == ["PLRM", "SAR", "SAR / PLRM"]
    (line,) = re.findall(r"S3A marine 005 O, .*? Example: \S+", printed)
    assert "SAR and PLRM" in line and " / +0.20" in line and "06.24 → 06.25" in line and line.endswith(faulty.stem)
    assert printed.count("S3B marine 005 O, ") == 2


def test_a_jump_at_the_newest_product_is_news_once_whether_it_proves_a_step_or_a_stray(tmp_path):
    archive, out = tmp_path / "archive", tmp_path / "out"

    def night(status):
        here("run", archive, "--out", out, "--fail-on", "new", status=status)
        return sral_batch.load_tables(out)["findings"][["kind", "status"]].values.tolist()

    for day in range(8):
        making.product(archive, day * DAY, 1)
    making.product(archive, 8 * DAY, 1, sig0_cal=3.0)
    assert night(3) == [["stray", "new"]]
    second = making.product(archive, 9 * DAY, 1, sig0_cal=3.0)
    assert night(0) == [["step", "open"], ["stray", "resolved"]]
    shutil.rmtree(second)
    for day in (9, 10):
        making.product(archive, day * DAY, 1)
    assert night(0) == [["stray", "open"], ["step", "resolved"]]
    assert not any("far off" in sentence for sentence in summary(out)["not_checked"])
