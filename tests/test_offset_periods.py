"""Which offset holds for which dates: the rule on made-up rows, and the tables, files and command on real runs."""

import re
import shutil
from itertools import pairwise

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sral_batch
from sral_batch.archive.names import known_name
from sral_batch.offset_periods import periods_and_exceptions
from sral_batch.report.overview import mission_chart
from sral_batch.report.text_tables import TextTable
from sral_batch.tables.storage import frame_of_rows

import making_level2
from making import T0, name, product
from running import here

KINDS = {
    ".": {"verdict": "consistent", "offset_db": 0.46, "fitted_calibration": "bc004"},
    "0": {"verdict": "consistent", "offset_db": 0.0, "fitted_calibration": "bc006.2"},
    "i": {"verdict": "outliers", "offset_db": 0.46, "fitted_calibration": "bc004", "cause": "isolated_records"},
    "o": {"verdict": "other_calibration", "offset_db": 0.0, "fitted_calibration": "bc006.2",
          "cause": "other_calibration"},
    "b": {"verdict": "unexplained", "cause": "constant_bias"},
    "a": {"verdict": "unexplained", "cause": "agc_lag"},
    "u": {"verdict": "unreadable", "reason": "truncated", "mode": None},
    "l": {"verdict": "not_auditable", "reason": "lrm"},
    "s": {"verdict": "unexplained", "cause": "constant_bias", "superseded": True},
    "B": {"verdict": "consistent", "offset_db": 0.46, "fitted_calibration": "bc004", "n_no_constants": 50},
    "m": {"verdict": "consistent", "offset_db": 0.42, "fitted_calibration": "bc004", "header_satellite": "S3B"},
    "1": {"verdict": "consistent", "offset_db": 0.46, "fitted_calibration": "bc004", "baseline": "005.01"},
    "2": {"verdict": "consistent", "offset_db": 0.46, "fitted_calibration": "bc004", "baseline": "005.02"},
    "3": {"verdict": "consistent", "offset_db": 0.0, "fitted_calibration": "bc006.2", "baseline": "005.03"},
}  # fmt: skip
"""The SAR row of a product, by the letter that stands for it in a series."""


def cut(**series):
    """The periods and exceptions of a product a day, for each timeliness."""
    rows = [
        known_name(name(86400 * day, tail=f"MAR_O_{timeliness}_005")).columns()
        | {"mode": "sar", "baseline": "005"}
        | KINDS[letter]
        for timeliness, letters in series.items()
        for day, letter in enumerate(letters)
    ]
    products = frame_of_rows("products", rows[::-1])
    return periods_and_exceptions(lambda _, columns: products[list(columns)], "bc006.2")


@pytest.mark.parametrize(
    ("letters", "expected"),
    [
        ("....", [(0.46, 4, 0, None)]),
        ("..bb..", [(0.46, 6, 2, None)]),
        ("..bbb..", [(0.46, 2, 0, None), (None, 3, 0, "constant_bias"), (0.46, 2, 0, None)]),
        ("b...b", [(0.46, 5, 2, None)]),
        ("...0", [(0.46, 3, 0, None), (0.0, 1, 0, None)]),
        ("..b00", [(0.46, 3, 1, None), (0.0, 2, 0, None)]),
        (".oo.", [(0.46, 4, 2, None)]),
        (".ooo", [(0.46, 1, 0, None), (0.0, 3, 0, "other_calibration")]),
        (".bbbaaa", [(0.46, 1, 0, None), (None, 3, 0, "constant_bias"), (None, 3, 0, "agc_lag")]),
        (".babab", [(0.46, 1, 0, None), (None, 5, 0, "constant_bias, agc_lag")]),
        ("bbbabbb", [(None, 7, 0, "constant_bias, agc_lag")]),
        (".uuu", [(0.46, 1, 0, None), (None, 3, 0, "truncated")]),
        ("b", [(None, 1, 0, "constant_bias")]),
        (".iii.", [(0.46, 5, 0, None)]),
        (".lllsss.", [(0.46, 2, 0, None)]),
        (".B.m.", [(0.46, 5, 2, None)]),
    ],
)
def test_a_fault_of_three_products_is_a_period_and_a_shorter_one_an_exception(letters, expected):
    periods, _ = cut(NT=letters)
    assert [(row["offset_db"], row["n_products"], row["n_exceptions"], row["cause"]) for row in periods] == expected


@given(st.text(".0iobauBm", min_size=1, max_size=14))
def test_a_product_s_date_gives_its_own_offset_unless_it_is_listed(letters):
    periods, exceptions = ([row for row in rows if row["mode"] == "sar"] for rows in cut(NT=letters))
    assert sum(row["n_products"] for row in periods) == len(letters)
    assert sum(row["n_exceptions"] for row in periods) == len(exceptions)
    assert all(row["cause"] for row in exceptions + [row for row in periods if row["offset_db"] is None])
    for day, letter in enumerate(letters):
        start = T0 + pd.Timedelta(days=day)
        (period,) = (row for row in periods if row["start"] <= start <= row["stop"])
        own_db = None if letter == "B" else KINDS[letter].get("offset_db")
        assert (period["offset_db"] != own_db) == any(row["start"] == start for row in exceptions)


def test_timelinesses_share_a_row_only_with_one_offset_throughout():
    (shared,), _ = cut(NR="..b.", NT="...")
    assert (shared["timeliness"], shared["n_products"], shared["n_exceptions"]) == ("NR, NT", 7, 1)
    periods, exceptions = cut(NR="...0", NT=".000")
    assert [(row["timeliness"], row["start"].day, row["offset_db"]) for row in periods] == [
        ("NR", 4, 0.46), ("NR", 7, 0.0), ("NT", 4, 0.46), ("NT", 5, 0.0),
    ]  # fmt: skip
    assert not exceptions


@pytest.mark.parametrize(
    ("series", "expected"),
    [
        ({"NT": "11222"}, [("005.01", "NT", 2, 0), ("005.02", "NT", 3, 0)]),
        ({"NT": "u1u1u22u"}, [("005.01", "NT", 5, 3), ("005.02", "NT", 3, 1)]),
        ({"NR": "1112", "NT": "1u22"}, [("005.01", "NR, NT", 5, 1), ("005.02", "NR, NT", 3, 0)]),
        ({"NT": "2232"}, [("005.02", "NT", 2, 0), ("005.03", "NT", 1, 0), ("005.02", "NT", 1, 0)]),
    ],
)
def test_a_baseline_has_its_own_periods_in_which_unread_products_stay_exceptions(series, expected):
    periods, exceptions = cut(**series)
    assert [(it["baseline"], it["timeliness"], it["n_products"], it["n_exceptions"]) for it in periods] == expected
    assert [row["baseline"] for row in exceptions] == [name for name, *_, count in expected for _ in range(count)]


def test_a_series_with_a_thousand_faults_is_still_one_small_picture():
    periods, exceptions = cut(NT="...bbb" * 1000)
    (chart,) = mission_chart(periods, exceptions, [])
    assert len(periods) == 2000 and len(chart.render("svg")) < 1e6


@pytest.mark.parametrize(
    ("sar", "plrm", "labels", "hatched"),
    [
        ("." * 40, "." * 10 + "0" * 30, ["005: +0.460", "005: +0.460 / +0.000"], []),
        ("." * 10 + "b" * 30, "." * 40, ["005: +0.460", "005: none / +0.460"], ["no offset"]),
        ("." * 1000 + "0", "", ["005: +0.460", "+0.000"], []),
        ("0" * 500 + "." + "0" * 500, "", ["005: +0.000"] * 2, ["several offsets"]),
        (".0" * 500, "", [], ["several offsets"]),
        ("...bbb" * 300 + "...", "", [], ["no offset"]),
    ],
    ids=["one mode changes", "one mode fails", "short last", "short within", "alternating", "many faults"],
)
def test_a_bar_s_label_holds_for_all_of_it_in_both_modes(sar, plrm, labels, hatched):
    periods = cut(NT=sar)[0] + [row | {"mode": "plrm"} for row in (cut(NT=plrm)[0] if plrm else [])]
    (chart,) = mission_chart(periods, [], [])
    assert [text.get_text() for text in chart.figure.axes[0].texts] == labels
    assert [patch.get_label() for patch in chart.figure.legends[0].get_patches() if patch.get_hatch()] == hatched


@pytest.mark.parametrize("n_days", [2, 11, 40, 330])
def test_the_picture_s_dates_stand_apart(n_days):
    (chart,) = mission_chart(*cut(NT="." * n_days), [])
    boxes = [label.get_window_extent() for label in chart.figure.axes[0].get_xticklabels()]
    assert len(boxes) >= 3 and all(one.x1 < other.x0 for one, other in pairwise(boxes))


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Collection 003 with the SAR gain of before IPF 06.17, and 005 with a bias in one product."""
    archive = tmp_path_factory.mktemp("periods") / "archive"
    product(archive, 0, 2, tail="MAR_O_NT_003", cycle=79, bias={"sar": 18.062}, header={"source": "IPF-SR-1 06.14"})
    for day, bias in ((1, 0), (2, 0.2), (30, 0)):
        product(archive, 86400 * day, 2, bias=bias, cycle=80 + day // 27)
    here("run", archive, "--out", archive.with_name("results"))
    return archive.with_name("results")


def test_offsets_csv_is_the_plain_table_with_its_source_and_its_limits(results):
    table = pd.read_csv(results / "offsets.csv")
    assert table[["processing", "mode", "first_cycle", "last_cycle", "n_products", "n_exceptions"]].values.tolist() == [
        ["marine 003 O", "sar", 79, 79, 1, 0], ["marine 003 O", "plrm", 79, 79, 1, 0],
        ["marine 005 O", "sar", 80, 81, 3, 1], ["marine 005 O", "plrm", 80, 81, 3, 1],
    ]  # fmt: skip
    assert table["offset_db"].tolist() == pytest.approx([-17.602, 0.46, 0.46, 0.46], abs=5e-4)
    assert (table["start"][2], table["stop"][2]) == ("2023-03-05T12:00:00Z", "2023-04-03T12:00:02Z")
    assert all("EUM/RSP/TEN/23/1376566" in each and "not for Level-2 ocean sigma0" in each for each in table["notes"])
    text = (results / "offsets.csv").read_text()
    assert "#" not in text and len(re.findall(",0.4600,", text)) == 3


def test_the_command_prints_them_for_a_terminal_or_a_paper(results):
    text = " ".join(here("offsets", results).split())
    assert "marine 003 O 2023-03-04 2023-03-04 79 -17.602 1 0 SAR S3A" in text
    assert "marine 005 O 2023-03-05 2023-04-03 80-81 +0.460 3 1 SAR, PLRM" in text
    markdown = [line for line in here("offsets", results, "--format", "markdown").splitlines() if line.startswith("|")]
    assert (
        len(markdown) == 5 and re.fullmatch(r"[|:-]+", markdown[1]) and {each.count("|") for each in markdown} == {10}
    )
    latex = here("offsets", results, "--format", "LaTeX")
    assert latex.startswith("\\begin{tabular}") and "$-$17.602" in latex and "sig0\\_cal" in latex
    listed = " ".join(here("offsets", results, "--exceptions").split())
    assert f"{name(2 * 86400, 2)} none SAR, PLRM (constant_bias)" in listed and listed.count("SR_1_SRA") == 1
    assert "holds no results" in here("offsets", results / "tables", status=2)


def test_results_from_before_the_table_give_the_same_periods(results, tmp_path):
    shutil.copytree(results, tmp_path / "old", ignore=shutil.ignore_patterns("offset_*"))
    assert here("offsets", tmp_path / "old", "--format", "latex") == here("offsets", results, "--format", "latex")


def test_text_stays_text_in_a_paper():
    table = TextTable(["Name"], [["a|b *c* _d 5% \\input{x}"]])
    assert "a\\|b \\*c\\* \\_d 5% \\\\input{x}" in table.markdown()[2]
    assert "\\_d 5\\% \\textbackslash{}input\\{x\\}" in "".join(table.latex())


def test_standard_files_alone_open_with_the_offset_of_each_variable(archive, tmp_path):
    for day, biases in enumerate([making_level2.OLD, None, making_level2.OLD, (-0.461, -1.631)]):
        making_level2.product(archive, 86400 * day, 2, files=["standard"], biases=biases)
    output = here("run", archive, "--out", tmp_path / "out", "--level", "L2")
    assert "records compared" not in output and "4 products, 3 with an offset for every sigma0" in output
    assert re.search(r"\n\nOffsets .*\n.* \+0\.885 +3 +1 +SAR ocean\n", output)
    tables = sral_batch.load_tables(tmp_path / "out")
    offsets = tables["offset_periods"].groupby("variable")["offset_db"].agg(lambda each: each.round(3).tolist())
    assert offsets["sig0_ocean_20_ku"] == [0.885, 0.921] and offsets["sig0_ocean_01_plrm_ku"] == [2.04, 2.091]
    assert offsets["sig0_ocog_20_ku"] == [0.46]
    assert set(tables["offset_exceptions"]["cause"]) == {"unknown_system_bias"}


def test_a_calibration_has_one_colour_whichever_others_a_run_holds():
    def colours(letters):
        (chart,) = mission_chart(*cut(NT=letters), ["pre-bc004", "bc004", "bc006.2"])
        return {patch.get_label(): patch.get_facecolor() for patch in chart.figure.legends[0].get_patches()}

    both = colours(".0")
    assert both["bc004"] != both["bc006.2"] and colours("0") == {"bc006.2": both["bc006.2"]}
