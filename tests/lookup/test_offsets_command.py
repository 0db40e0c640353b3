"""The command `offsets` with a selection: of a run's periods, or from the constants alone."""

import re
import shutil

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sral_batch

from making import name, product
from running import here, unwrapped


def rows(*words):
    """The cells of each row of the printed table."""
    return [re.split(r"\s{2,}", line) for line in here("offsets", *words).split("\n\n")[0].splitlines()[1:]]


# Section 4.3 of the note: 0.96 dB of L_ext, less 0.50 or 0.54 dB of antenna gain. Section 4.1: a SAR gain of 64.
@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--satellite S3A --baseline 005.02", [["S3A", "005.02", "bc004", "+0.460", "SAR, PLRM"]]),
        ("--baseline 4", [
            ["S3A", "004", "bc004", "+0.460", "SAR, PLRM"], ["S3B", "004", "bc004", "+0.420", "SAR, PLRM"],
        ]),
        ("--satellite b --baseline G62 --target-calibration bc005", [
            ["S3B", "006.02", "bc006.2", "-0.420", "SAR, PLRM"],
        ]),
        ("--satellite a --baseline 006", [
            ["S3A", "006", "bc004", "+0.460", "SAR, PLRM; before 006.02"],
            ["S3A", "006", "bc006.2", "+0.000", "SAR, PLRM; from 006.02"],
        ]),
        ("--satellite a --baseline 003", [
            ["S3A", "003", "pre-bc004", "-17.602", "SAR; IPF-SR-1 before 06.17"],
            ["S3A", "003", "pre-bc004", "+0.460", "PLRM; IPF-SR-1 before 06.17"],
            ["S3A", "003", "bc004", "+0.460", "SAR, PLRM; IPF-SR-1 from 06.17"],
        ]),
    ],
)  # fmt: skip
def test_the_constants_alone_give_a_baseline_s_offsets(words, expected):
    assert rows(*words.split()) == expected


@pytest.mark.parametrize(("style", "cell"), [("text", " +0.460 "), ("markdown", "+0.460 |"), ("latex", "$+$0.460 &")])
def test_every_format_says_that_nothing_was_checked(style, cell):
    printed = unwrapped(here("offsets", "--satellite", "S3A", "--baseline", "5", "--format", style))
    assert cell in printed and "Nothing was checked" in printed and "not for Level-2 ocean sigma0" in printed


def test_further_constants_answer_for_a_later_baseline(tmp_path):
    (file := tmp_path / "more.yaml").write_text(
        "format_version: 1\ncalibrations:\n  bc007:\n    citation: made up\n    from_baseline: '007.00'\n"
        "    based_on: bc006.2\n    satellites: {S3A: {A: {l_ext_db: -97.60}}}\n"
    )
    assert rows("--satellite", "a", "--baseline", "7", "--calibrations", file) == [
        ["S3A", "007", "bc007", "-0.100", "SAR, PLRM"]
    ]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--satellite S3A", "--baseline 005.02"),
        ("--satellite S3C --baseline 6.2", "no constants for S3C"),
        ("--baseline 007.01", "no constants are known for baseline 007.01"),
        ("--baseline new", "is no baseline"),
        ("--baseline 5 --level L2", "no offset for Level 2"),
        ("--baseline 6 --line land", "not covered by the note"),
        ("--baseline 5 --platform R", "no folder is named"),
        ("--baseline 5 --exceptions", "no folder is named"),
        ("--baseline 5 --target-calibration 6", "ambiguous"),
    ],
)
def test_what_the_constants_cannot_answer_is_refused(words, message):
    assert message in here("offsets", *words.split(), status=2)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """S3A in two baselines of one collection, the first with a broken file, and S3B in another timeliness."""
    archive = tmp_path_factory.mktemp("selected") / "archive"
    for day, baseline in ((0, "005.01"), (2, "005.01"), (3, "005.02")):
        product(archive, 86400 * day, 2, header={"processing_baseline": f"SR__L1M.{baseline}.00"})
    (archive / f"{name(86400, 2)}.zip").touch()
    product(archive, 0, 2, satellite="S3B", tail="MAR_O_ST_004")
    screen = here("run", archive, "--out", archive.with_name("results"))
    assert re.findall(r"L1B +(marine \S+ O) +2023", screen) == ["marine 005.01 O", "marine 005.02 O", "marine 004 O"]
    return archive.with_name("results")


def test_the_same_options_select_among_a_run_s_periods(results):
    first = ["S3A L1B", "marine 005 O", "005.01", "2023-03-04", "2023-03-06", "80", "+0.460", "3", "1", "SAR, PLRM"]
    assert rows(results, "--baseline", "5.01") == [first]
    assert [row[2] for row in rows(results, "--satellite", "a")] == ["005.01", "005.02"]
    assert rows(results, "--baseline", "5") == rows(results, "--timeliness", "NT", "--level", "L1B")
    assert [row[0] for row in rows(results, "--baseline", "004.01")] == ["S3B L1B"]
    assert name(86400, 2) in here("offsets", results, "--baseline", "005.01", "--exceptions")
    assert "No product is an exception" in here("offsets", results, "--baseline", "005.02", "--exceptions")
    assert "It has S3A 005.01 O, S3A 005.02 O, S3B 004 O" in here("offsets", results, "--baseline", "6", status=2)
    assert "run it again with --target" in here("offsets", results, "--target-calibration", "bc004", status=2)
    assert set(pd.read_csv(results / "offsets.csv", dtype=str)["baseline"]) == {"005.01", "005.02", "004"}


def test_a_stored_period_that_spans_two_baselines_lists_both_and_is_printed_as_two(results, tmp_path):
    shutil.copytree(results, old := tmp_path / "old")
    periods = pq.read_table(path := old / "tables/offset_periods.parquet").to_pandas()
    periods.loc[periods["baseline"] == "005.01", "stop"] = periods["stop"].max()
    kept = periods[periods["baseline"] != "005.02"].drop(columns="baseline")
    schema = pq.read_schema(path)
    pq.write_table(pa.Table.from_pandas(kept, schema.remove(schema.get_field_index("baseline"))), path)
    opened = sral_batch.load_tables(old, "offset_periods")["offset_periods"]
    assert opened["baseline"].tolist() == ["005.01, 005.02"] * 2 + ["004"] * 2
    assert rows(old) == rows(results)
