"""Which processings are a reprocessing, its status, and what is told as it arrives in pieces."""

import shutil

import numpy as np
import pytest
from pytest import approx

import sral_batch
from sral_batch.archive.names import known_name
from sral_batch.compare.processings import choose_comparisons
from sral_batch.config.model import Config

import making
from making import FILL, edit, product
from running import audit, here, pasted, summary, unwrapped

PASS_S = 3000


def chosen(**passes):
    """The comparisons among processings, given as O_NT_005=range(4). A reprocessing is cut 8 s earlier."""
    names = [
        known_name(making.name(number * PASS_S - 8 * (tail[0] == "R"), PASS_S, tail=f"MAR_{tail}"))
        for tail, numbers in passes.items()
        for number in numbers
    ]
    return [
        (each.reference.label[7:], each.candidate.label[7:], each.is_reprocessing)
        for each in choose_comparisons(names, Config())
    ]


@pytest.mark.parametrize("tail", ["R_NT_006", "R_NT_G62"])
def test_a_reprocessing_that_the_operational_stream_continues_is_not_compared_with_it(tail):
    assert not chosen(**{tail: range(10)}, O_NT_006=range(10, 20))
    assert not chosen(**{tail: range(10)}, O_NT_006=range(15, 20), O_ST_005=range(16, 20))


def test_a_campaign_faces_every_collection_that_it_replaces_before_any_twin_has_come():
    found = chosen(
        O_NT_003=range(5), R_NT_004=range(5, 9), O_NT_004=range(9, 15), R_NT_005=[12], O_NT_005=range(15, 20)
    )
    assert [old for old, new, _ in found if new == "005 R"] == ["003 O", "004 O", "004 R"]
    assert not chosen(R_NT_004=range(5), R_NT_005=range(5, 9))


def test_an_operational_change_of_baseline_is_no_reprocessing():
    old = {"O_NT_005": range(5), "O_ST_005": range(30), "O_NR_005": range(25, 32)}
    new = {"O_NT_006": range(5, 12), "O_ST_006": range(30, 34), "O_NR_006": range(32, 36)}
    assert not chosen(**old, **new)
    assert chosen(**old, **new | {"O_NT_006": range(4, 12)}) == [("005 O", "006 O", False)]
    assert chosen(O_NT_005=range(5), O_NT_006=range(7)) == [("005 O", "006 O", True)]


def operational(archive, number, collection="004", **options):
    return product(archive, 30 * number, 30, tail=f"MAR_O_NT_{collection}", **options)


def twin(archive, number, **options):
    return product(archive, 30 * number - 3, 30, tail="MR1_R_NT_005", made=300, **options)


def verdicts(tables):
    return tables["acceptance"][["reference_processing", "status"]].values.tolist()


def test_a_campaign_in_pieces_is_one_finding_told_once_and_a_faulty_piece_is_news_at_once(archive, tmp_path):
    out = tmp_path / "out"

    def night(status):
        here("run", archive, "--out", out, "--fail-on", "new", status=status)
        tables = sral_batch.load_tables(out, "acceptance", "findings")
        return [each for _, each in verdicts(tables)], tables["findings"][["kind", "status"]].values.tolist()

    for number in (0, 1, 2, 4, 5, 6):
        operational(archive, number, "003" if number < 3 else "004")
    first = twin(archive, 5)
    assert night(3) == (["incomplete", "incomplete"], [["gap", "new"]])
    operational(archive, 7)
    for number in (0, 1, 2, 3):  # The reference lacks the last of these.
        twin(archive, number)
    assert night(0) == (["passed", "incomplete"], [["gap", "open"]])
    faulty = twin(archive, 7, fields={"agc_ku": 40})
    assert night(3) == (["passed", "failed"], [["difference", "new"], ["gap", "open"]])
    shutil.rmtree(faulty)
    twin(archive, 7)
    assert night(0) == (["passed", "incomplete"], [["gap", "open"], ["difference", "resolved"]])
    assert not summary(out)["all_clear"]
    shutil.rmtree(first)
    assert night(3) == (["passed", "incomplete"], [["gap", "new"], ["difference", "resolved"]])
    twin(archive, 4), twin(archive, 5), twin(archive, 6)
    assert night(0) == (["passed", "passed"], [["difference", "resolved"], ["gap", "resolved"]])
    assert summary(out)["all_clear"]


def test_the_selection_says_what_is_asked_for_and_the_suggested_trial_period_passes(archive, tmp_path):
    for number in range(10):
        operational(archive, number)
    for number in (0, 3, 4, 5):
        twin(archive, number)
    run = audit(archive)
    (row,) = run["acceptance"].to_dict("records")
    assert (row["status"], row["passed"], row["delivered"]) == ("incomplete", False, approx(0.4))
    assert run["acceptance_cycles"][["n_passed", "n_differing", "n_missing"]].values.tolist() == [[4, 0, 6]]
    (message,) = run["findings"]["message"]
    pasted(message[message.index("--start") :], "run", archive, "--out", tmp_path / "trial")
    assert summary(tmp_path / "trial")["all_clear"]
    (row,) = sral_batch.load_tables(tmp_path / "trial")["acceptance"].to_dict("records")
    assert (row["status"], row["delivered"], row["covered"]) == ("passed", 1, 1)


@pytest.mark.parametrize(("baseline", "bias", "status"), [("006.02", 0.46, "passed"), ("006.01", 0, "incomplete")])
def test_operational_products_need_no_twin_if_they_continue_the_candidates_calibration(archive, baseline, bias, status):
    for number in range(4):
        operational(archive, number, "006", bias=bias, header={"processing_baseline": f"SR__L1M.{baseline}.00"})
    for start in (-3, 27):
        product(archive, start, 30, tail="MR1_R_NT_G62", bias=0.46, header={"processing_baseline": "SR__L1M.006.02.00"})
    assert verdicts(audit(archive)) == [["marine 006 O", status]]


def test_a_mended_reference_passes_and_the_typical_twin_is_not_dragged_by_it(archive, tmp_path):
    for number in range(5):
        operational(archive, number, bias=5.0 * (number == 2))
        twin(archive, number, sig0_cal=2.05)
    printed = here("run", archive, "--out", tmp_path / "out")
    tables = sral_batch.load_tables(tmp_path / "out")
    (row,) = tables["acceptance"].to_dict("records")
    assert (row["status"], row["n_mended"]) == ("passed", 1) and "mended 1 product of the reference" in row["message"]
    assert tables["pair_medians"]["delta_median_db"].tolist() == approx([0.05, 0.05])
    assert "passed 100% 100% 1 +0.050 SAR, +0.050 PLRM" in unwrapped(printed)
    assert "constant_bias of +5.00" in sral_batch.load_tables(tmp_path / "out")["acceptance"]["mended"].item()


@pytest.mark.parametrize(("surface", "kinds"), [(3, ["difference"]), (0, ["difference", "gap"])])
def test_fill_is_not_the_marine_mask_and_over_the_ocean_it_is_a_gap(archive, surface, kinds):
    fields = {"surf_type": np.repeat([0, surface, 0], 400)}
    product(archive, 0, 60, tail="MAR_O_NT_004", fields=fields)
    masked = product(archive, 0, 60, tail="MR1_R_NT_005", fields=fields)
    for tag in ("sar_ku", "plrm"):
        edit(masked, f"scale_factor_ku_l1b_echo_{tag}", slice(400, 800), to=FILL)
    run = audit(archive)
    assert (verdicts(run), run["findings"]["kind"].tolist()) == ([["marine 004 O", "failed"]], kinds)


def test_a_hollow_twin_fails_a_campaign_however_little_of_it_that_is(archive):
    for number in range(3):
        operational(archive, number)
    twin(archive, 0), twin(archive, 2)
    edit(twin(archive, 1), "agc_ku_l1b_echo_plrm", slice(None), to=FILL)
    run = audit(archive, min_covered=0.5)
    assert verdicts(run) == [["marine 004 O", "failed"]] and run["acceptance_faults"]["fault"].tolist() == [
        "invalid_records"
    ]


def test_a_step_of_sig0_cal_that_both_have_is_no_difference_in_the_seam_and_a_faulty_twin_is_told_once(archive):
    for number, sig0_cal in enumerate((2.0, 2.3, 2.3)):
        operational(archive, number, sig0_cal=sig0_cal, fields={"agc_ku": 30})
        twin(archive, number, sig0_cal=sig0_cal, fields={"agc_ku": 30 + (number == 2)})
    rows = audit(archive)["differences"]
    assert rows[["mode", "term", "size_db", "seam"]].values.tolist() == [
        [mode, "agc", 1, False] for mode in ("sar", "plrm")
    ]


def test_a_succeeding_collection_that_differs_where_both_have_products_is_a_finding_with_no_verdict(archive):
    for number in range(3):
        operational(archive, number)
        operational(archive, number + 2, "005", fields={"agc_ku": 40} if number == 0 else None)
    run = audit(archive)
    assert run["acceptance"].empty and run["findings"]["kind"].tolist() == ["difference"]


@pytest.mark.parametrize(
    ("n_twice", "status", "kinds"), [(3, "passed", []), (50, "failed", ["difference", "repeated"])]
)
def test_records_that_are_held_twice_are_counted_and_more_than_a_few_are_a_finding(archive, n_twice, status, kinds):
    operational(archive, 0)
    folder = product(archive, -3, 36, tail="MR1_R_NT_005")
    for name, values in making.stored(folder).items():
        if name.endswith("sar_ku"):
            edit(folder, name, slice(-n_twice, None), to=values[100 : 100 + n_twice])
    run = audit(archive)
    assert (run.row(folder)["n_repeated"], run.row(folder, "plrm")["n_repeated"]) == (n_twice, 0)
    assert (verdicts(run), run["findings"]["kind"].tolist()) == ([["marine 004 O", status]], kinds)


def test_times_that_are_too_coarse_to_tell_records_apart_are_no_repeats(archive):
    folder = product(archive, fields={"time": 7.3e8})
    assert audit(archive).row(folder)["n_repeated"] == 0
