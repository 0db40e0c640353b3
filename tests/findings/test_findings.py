"""Findings through the command line: statuses, exit status, decisions, and runs that are killed."""

import shutil
from unittest import mock

import pandas as pd
import pytest

from sral_batch import atomic
from sral_batch.cli import progress
from sral_batch.findings.detection import Detection, Detector, members_of
from sral_batch.findings.detectors import DETECTORS
from sral_batch.findings.model import Description
from sral_batch.pipeline import publication, publish
from sral_batch.pipeline.lock import locked

import making
from making import product
from running import here, sral, summary, unwrapped


@pytest.fixture
def out(tmp_path):
    return tmp_path / "results"


def table(out):
    return pd.read_parquet(out / "tables" / "findings.parquet").set_index("id")


def statuses(out):
    """By id, once it is clear that the summary says the same."""
    found, summarised = table(out)["status"].to_dict(), summary(out)
    assert {key: count for key, count in summarised["finding_counts"].items() if count} == (
        table(out)["status"].value_counts().to_dict()
    )
    assert (summarised["n_new_findings"] > 0) == ("new" in found.values())
    assert summarised["all_clear"] == (not {"new", "open"} & {*found.values()})
    assert all(found[each["id"]] == "new" for each in summarised["findings"] if each["new"])
    return found


def test_a_finding_from_its_detection_to_its_return(archive, out):
    product(archive)
    first = product(archive, 100, bias={"sar": 0.2})
    run = ("run", archive, "--out", out, "--fail-on")
    printed = here(*run, "new", status=3)
    ((name, status),) = statuses(out).items()
    born = table(out)["first_seen"][name]
    assert status == "new" and f"{name}  new" in printed and "constant_bias" in printed
    assert "wrong for Level-2 ocean sigma0" in printed and summary(out)["n_products_read"] == 2

    here(*run, "new")
    assert statuses(out) == {name: "open"} and summary(out)["n_products_read"] == 0
    here(*run, "open", status=3)

    why = 'ticket #12: "known" <b>\nstep-000000 why: é'
    here("accept", out, name, "--why", why)
    assert statuses(out) == {name: "accepted"} and table(out)["why"][name] == why.replace("\n", " ")
    assert "Not checked:" in here(*run, "open")
    here(*run, "open", "--strict", status=3)

    second = product(archive, 200, bias={"sar": 0.2})
    here(*run, "new", status=3)
    assert statuses(out) == {name: "new"}
    assert [(each["product"], each["new"]) for each in summary(out)["findings"]] == [
        (second.stem, True),
        (first.stem, False),
    ]
    assert [summary(out)[key] for key in ("n_findings", "n_new_findings", "n_products_read")] == [2, 1, 1]

    for folder in (first, second):
        shutil.rmtree(folder)
    here(*run, "open")
    assert statuses(out) == {name: "resolved"}
    product(archive, 100, bias={"sar": 0.2})
    here(*run, "new", status=3)
    assert statuses(out) == {name: "new"}
    assert table(out)["first_seen"][name] == born < table(out)["last_seen"][name]

    shutil.rmtree(out / ".sral-batch")
    here(*run, "new")
    assert statuses(out) == {name: "open"} and table(out)["first_seen"][name] == born


def detect_short(scope):
    rows = scope.products[scope.products["n_records"] < 100]
    if len(rows):
        yield Detection(Description(topic="", message="Some passes are short.", next_step="Ask why."), members_of(rows))


def test_a_new_kind_of_finding_needs_only_its_detector_in_the_list(archive, out, request):
    DETECTORS.append(Detector("short", "short_pass", detect_short))
    request.addfinalizer(DETECTORS.pop)
    product(archive)
    short = product(archive, 100, 3)

    def shown(status, printed):
        ((name, in_table),) = statuses(out).items()
        assert in_table == status and table(out)["kind"][name] == "short_pass" and f"1 {status}" in printed
        assert (f"{name} {status} Some passes are short." in unwrapped(printed)) == (status in ("new", "open"))
        page = (out / "report.html").read_text()
        assert f'class="status {status}"' in page and f"<code>{name}</code>" in page and "passes are short" in page
        return name

    run = ("run", archive, "--out", out, "--fail-on")
    name = shown("new", here(*run, "new", status=3, draw=True))
    assert shown("open", here(*run, "new", draw=True)) == name
    here("accept", out, name, "--why", "a manoeuvre")
    assert shown("accepted", here(*run, "open", draw=True)) == name
    shutil.rmtree(short)
    assert shown("resolved", here(*run, "open", draw=True)) == name


@pytest.mark.parametrize("released", [False, True])
def test_the_warning_on_unknown_ids_follows_the_file(archive, out, released):
    product(archive, bias={"sar": 0.2})
    out.mkdir()
    (out / "accepted.txt").write_text("gap-abcdef why: a slip\n")
    here("run", archive, "--out", out)
    assert summary(out)["unknown_ids"] == ["gap-abcdef"] and len(summary(out)["warnings"]) == 1
    if released:  # 04cb3b8 wrote only the sentence.
        stored = {key: value for key, value in summary(out).items() if key != "unknown_ids"}
        atomic.write_json(out / "summary.json", stored | {"format_version": 1})
    (out / "accepted.txt").write_text("gap-012345 why: another\n")
    here("accept", out, *statuses(out), "--why", "known")
    assert summary(out)["warnings"] == ["accepted.txt names no known finding by gap-012345."]


def test_what_a_killed_run_found_is_still_new(archive, out):
    product(archive)
    product(archive, satellite="S3B", bias={"sar": 0.2})
    run = ("run", archive, "--out", out, "--fail-on", "new")
    for module, last_act in ((publish, "_swap_records"), (progress, "print_closing_text")):
        with mock.patch.object(module, last_act, side_effect=SystemExit(9)):
            here(*run, status=9)
    here(*run, "--satellite", "S3A")
    assert statuses(out) == {} and any("1 finding of earlier runs" in each for each in summary(out)["not_checked"])
    here(*run, status=3)

    product(archive, 100)
    with mock.patch.object(publication, "note_published", side_effect=SystemExit(9)):
        here(*run, status=9)
    here(*run)
    assert list(statuses(out).values()) == ["open"]


def test_accept_changes_what_it_is_asked_to_and_nothing_else(archive, out, tmp_path):
    product(archive, bias={"sar": 0.2})
    (archive / f"{making.name(100)}.zip").touch()
    assert "holds no results" in here("accept", out, "verdict-0", "--why", "x", status=2)
    here("run", archive, "--out", out, draw=True)
    one, other = statuses(out)
    assert "nothing was accepted" in here("accept", out, one, "step-123456", "--why", "x", status=2)
    assert "reason" in here("accept", out, one, "--why", " ", status=2)
    assert not (out / "accepted.txt").exists()

    here("accept", out, one.upper(), "--why", "<script>1</script>")
    assert statuses(out) == {one: "accepted", other: "new"}
    page = (out / "report.html").read_text()
    assert "1 new finding needs attention" in page and "&lt;script&gt;1" in page and "<script>1<" not in page
    assert "accepted already" in here("accept", out, one, "--why", "<script>1</script>")
    with locked(out):
        assert "after the next run" in here("accept", out, other, "--why", "asked for it again")
    here("run", archive, "--out", out, "--fail-on", "open")
    assert "No finding is open, and 2 are accepted" in (out / "report.html").read_text()

    # As a colleague would, who has only the file from git.
    (tmp_path / "clone").mkdir()
    shutil.copy(out / "accepted.txt", tmp_path / "clone")
    here("run", archive, "--out", tmp_path / "clone", "--fail-on", "open")

    (out / "accepted.txt").write_text(f"{one} why: by hand\ngap-abcdef why: a slip\n")
    assert "no known finding by gap-abcdef" in here("run", archive, "--out", out, "--fail-on", "open", status=3)
    assert statuses(out) == {one: "accepted", other: "open"}
    assert "1 open finding needs attention" in (out / "report.html").read_text()
    (out / "accepted.txt").write_text(f"{one}\n")
    assert "line 1: the reason is lacking" in here("run", archive, "--out", out, status=2)

    (out / "accepted.txt").unlink()
    (out / ".history" / "findings.parquet").write_bytes(b"PAR1")
    assert "history of findings" in here("run", archive, "--out", out, status=2)
    (out / ".history" / "findings.parquet").unlink()
    here("run", archive, "--out", out)
    assert statuses(out) == {one: "new", other: "new"}


def test_reading_everything_again_is_counted_and_makes_nothing_new(archive, out):
    product(archive)
    product(archive, 100, bias={"sar": 0.2})
    run = ("run", archive, "--out", out, "--fail-on", "new")
    here(*run, status=3)
    sral(*run, "--", "-Fp")
    assert summary(out)["n_products_read"] == 2 and list(statuses(out).values()) == ["open"]
    assert "1 open finding needs attention" in (out / "report.html").read_text()
    here(*run)
    assert summary(out)["n_products_read"] == 0
