from datetime import UTC, datetime
from pathlib import Path

import pytest
import yaml

from sral_batch.config.calibrations import load_calibrations
from sral_batch.config.files import check_parsed, load_config
from sral_batch.config.model import Config
from sral_batch.errors import UsageError

from running import here


@pytest.fixture
def load(tmp_path):
    def from_text(text, encoding="utf-8", **options):
        (tmp_path / "config.yaml").write_bytes(text.encode(encoding))
        return load_config([tmp_path / "config.yaml"], options)

    return from_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_encodings_and_line_ends_do_not_matter(load, encoding, newline):
    config = load(f"archives: /données{newline}satellite: S3A{newline}", encoding)
    assert (config.archives, config.satellite) == (["/données"], ["S3A"])


@pytest.mark.parametrize(
    ("key", "spellings", "expected"),
    [
        ("satellite", ["s3a", "3A", "[S3A]", "Sentinel-3A", "[a, S3A]"], ["S3A"]),
        ("satellite", ["S3A, S3B", "[3b, 3a]"], ["S3A", "S3B"]),
        ("platform", ["R", "_R_", "reprocessed", "[r]"], ["R"]),
        ("baseline", ["5", "005", "BC005", "'005'", "[bc5]"], ["005"]),
        ("baseline", ["010", "10"], ["010"]),
        ("baseline", ["g62"], ["G62"]),
        ("baseline", ["", "[]", "null"], []),
        ("timeliness", ["nt", "NTC", "_NT_"], ["NT"]),
        ("cycles", ["010", "10", "[10-10]"], ["10-10"]),
        ("cycles", ["80-90", "080 - 090"], ["80-90"]),
        ("start", ["2023-03-09", "20230309", "2023/3/9", "2023-03-09T01:00+01:00"], datetime(2023, 3, 9, tzinfo=UTC)),
        ("end", ["2023-03-09"], datetime(2023, 3, 9, 23, 59, 59, 999999, UTC)),
        (
            "end",
            ["6 Mar 2024", "March 6, 2024", "06-MAR-2024", "6th of march 2024", "Wed, Mar. 6 2024", "2024-Mar-06"],
            datetime(2024, 3, 6, 23, 59, 59, 999999, UTC),
        ),
        ("start", ["6 Sept 2024", "6\u00a0Sep\u00a02024", "06Sep2024 12 am"], datetime(2024, 9, 6, tzinfo=UTC)),
        (
            "end",
            [
                *("6 Mar 2024 14:30", "March 6, 2024 at 2:30 PM", "Wed, 06 Mar 2024 14:30:00 GMT"),
                *("2024/03/06 14:30:00", "6 Mar 2024, 9:30 -0500", "20240306T143000Z", "2024-03-06 14:30 UTC"),
            ],
            datetime(2024, 3, 6, 14, 30, tzinfo=UTC),
        ),
        ("level", ["l2", "L2"], ["L2"]),
        ("tolerance_db", ["0.02", "2e-2", "'0.02'"], 0.02),
        ("records", ["true", "Yes", "on"], True),
        ("target_calibration", ["BC006.2"], "bc006.2"),
    ],
)
def test_values_as_people_type_them(load, key, spellings, expected):
    assert [getattr(load(f"{key}: {text}"), key) for text in spellings] == [expected] * len(spellings)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("satelite: S3A", "unknown key 'satelite' .did you mean 'satellite'"),
        ("nonsense:", "unknown key 'nonsense'"),
        ("baseline: 6.2", "baseline: '6.2' is ambiguous"),
        ("start: 01/02/2024", "start: .* ambiguous"),
        ("start: 2024-02-01\nend: 2024-01-01", "end: lies before start"),
        *(
            (f"start: {text}", "start: .* ambiguous or no date")
            for text in (
                *("06.03.2024", "6 Mar 24", "Mar 2024", "March 62024", "30 Feb 2024", "6 Mars 2024", "6 Ju 2024"),
                *("Mon 6 Mar 2024", "6 Mar 2024 14:30 CET", "6 Mar 2024 14:30 AM", "6 Mar 2024 25:00"),
            )
        ),
        ("reference:\n\tbaseline: 4", "line 2 is indented with a tab"),
        ("out: a\x1a", "not valid YAML: unacceptable character #x001a.* at position 6"),
        ("cycles: 90-80", "cycles: .* backwards"),
        ("platform: X", "platform: 'X'"),
        ("tolerance_db: 0,016", "tolerance_db: .*0,016"),
        ("tolerance_db: nan", "tolerance_db"),
        ("out: [a, b]", "out: "),
        ("reference: {baseline: 4}", "both sides"),
        ("reference: {basline: 4}\ncandidate: {baseline: 5}", "reference: unknown key 'basline'"),
        ("sites: atlantis", "sites: unknown site"),
        ("cycles: 1\ncycles: 2", "'cycles' is given again on line 2"),
        ("- a list", "key: value"),
        ("a: [", "not valid YAML"),
        ("target_calibration: bc9", "target_calibration: unknown calibration"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_by_name(load, text, named):
    with pytest.raises(UsageError, match=named):
        load(text).audit_settings()


@pytest.mark.parametrize("space", ["\u00a0", "\u202f", "\u3000"])
def test_spaces_from_a_web_page_are_spaces_except_within_a_path(load, space):
    text = (
        "archives:\n  - /a b\n  - '/c d'  # two\nout : /e\nsatellite: [S3A, Sentinel 3B] \n"
        "reference:\n  baseline: 4\ncandidate: { baseline: 5 }\nrecords:\ttrue\n"
    )
    config = load(text.replace(" ", space))
    assert (config.archives, config.out) == ([f"/a{space}b", f"/c{space}d"], "/e")
    assert (config.satellite, config.records) == (["S3A", "S3B"], True)
    assert (config.reference.baseline, config.candidate.baseline) == (["004"], ["005"])


@pytest.mark.parametrize(
    ("encoding", "line"), [("cp1252", 2), ("utf-16-le", "."), ("utf-16-be", "."), ("utf-32", 1), ("utf-32-be", ".")]
)
@pytest.mark.parametrize("folder", ["données", "€"])
def test_another_encoding_is_not_guessed(load, encoding, line, folder):
    with pytest.raises(UsageError, match=rf"config.yaml, line {line}: .*save the file as UTF-8"):
        load(f"out: x\narchives: {folder}", encoding)


@pytest.mark.parametrize(
    "text",
    [
        *("baseline: [005, 6, G62, 009, '010']", "cycles: [080, 80, 7, 120, '40', 010-020]", "tolerance_db: 2e-2"),
        *("start: 2023-03-09", "end: 2023-03-09", "end: 20230309", "end: 2023-03-09 21:45:00 +01:00"),
        *("end: 2023-03-09T00:00:00", "as_of: 20230309_204500", "compare: off", "out: '/010'", "fail_on:"),
        "reference: {baseline: 004}\ncandidate: {baseline: 005, platform: R}",
    ],
)
def test_values_that_snakemake_has_parsed_mean_what_they_do_in_our_file(load, text):
    check_parsed(values := yaml.safe_load(text), "config")
    assert load_config(options=values).model_dump() == load(text).model_dump()


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("baseline: 010", "baseline: 8 is ambiguous, since YAML also reads 010 as 8"),
        ("cycles: [080, 077]", "cycles: 63 .* 077"),
        ("candidate: {baseline: 011}", "candidate: baseline: 9"),
        ("archives: [/data, 2024_03]", "archives: .*202403"),
        ("out: 2024-03-06", "out: .*date"),
        ("target_calibration: 6.10", "target_calibration: .*6.1"),
        ("slurm_account: 0123", "slurm_account: .*83"),
        ("tolerance_db: yes", "tolerance_db: .*True"),
    ],
)
def test_values_that_snakemake_may_have_changed_are_refused(text, named):
    with pytest.raises(UsageError, match=f"the module's config: {named}.*; put it in quotes"):
        check_parsed(yaml.safe_load(text), "the module's config")


def test_python_may_give_cycles_as_a_range():
    assert load_config(options={"cycles": range(40, 42)}).cycles == ["40-40", "41-41"]


def test_paths_start_at_the_file_or_for_options_at_the_working_directory(load, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/home/someone")
    config = load("archives: [data, ~/more, 2023]\nout: old", out="new")
    assert config.archives == [str(tmp_path / "data"), "/home/someone/more", str(tmp_path / "2023")]
    assert config.out == str(Path.cwd() / "new")


def test_init_writes_the_defaults_and_overwrites_nothing(tmp_path):
    here("init", cwd=tmp_path)
    assert load_config([tmp_path / "sral-batch.yaml"]) == Config(out=str(tmp_path / "results"))
    assert "exists" in here("init", cwd=tmp_path, status=2)


@pytest.mark.parametrize(
    ("entry", "named"),
    [
        ("{citation: x, satellites: {S3C: {A: {l_ext_db: -98}}}}", "S3C.A: lacks antenna_gain_db"),
        ("{citation: x, based_on: bc004, satellites: {S3A: {A: {l_ext_db: 98}}}}", "l_ext_db"),
        ("{citation: x, based_on: mine, satellites: {S3A: {A: {}}}}", "circle"),
        ("{citation: x, from_baseline: '6.2'}", "same from_baseline"),
        ("{satellites: {}}", "citation"),
    ],
)
def test_faulty_constants_are_refused_by_name(tmp_path, entry, named):
    (tmp_path / "more.yaml").write_text(f"calibrations:\n  mine: {entry}")
    with pytest.raises(UsageError, match=named):
        load_calibrations(tmp_path / "more.yaml")


def test_cycle_numbers_are_those_of_every_range_with_its_ends():
    assert Config(cycles=["80-82", 81, "090"]).cycle_numbers == {80, 81, 82, 90}
    assert Config().cycle_numbers == frozenset()
