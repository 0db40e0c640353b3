"""A watched archive through the command line: what is told on which night, and what is printed."""

import shutil
from datetime import timedelta

import numpy as np
import pytest

import sral_batch

from making import FILL, T0, edit, product
from running import audit, here, summary

DAY = 86_400
NEVER_DUE = {"watch": True, "as_of": T0 + timedelta(days=20), "grace_days": 100}


def stream(archive, timeliness, start=0, seconds=20, agc=30.0, **options):
    return product(archive, start, seconds, tail=f"MAR_O_{timeliness}_005", fields={"agc_ku": agc}, **options)


@pytest.fixture
def night(archive, tmp_path):
    def run(day, status):
        """Day 0 stands for a night on which every product has been made, and no track is due."""
        as_of, out = (T0 + timedelta(days=day or 20)).isoformat(), tmp_path / "out"
        when = ("--as-of", as_of, "--grace-days", 3 if day else 100)
        run.printed = here("run", archive, "--out", out, "--watch", *when, "--fail-on", "new", status=status)
        run.findings = sral_batch.load_tables(out, "findings")["findings"]
        return run.findings[["kind", "status"]].values.tolist()

    return run


def test_a_stream_that_stops_is_mailed_once_and_stays_accepted_as_the_silence_grows(archive, tmp_path, night):
    folder = stream(archive, "NR")
    stream(archive, "NT")
    assert night(3, status=0) == [] and night.printed == ""
    shutil.rmtree(folder)
    assert night(4, status=3) == [["gap", "new"]]
    count, finding, step, _, report = night.printed.splitlines()
    assert count == "Findings: 1 new" and "S3A L1B marine NR has stopped" in finding
    assert step.strip() == f"Next: {night.findings['next_step'][0]}" and report.endswith("out/report.html")
    here("accept", tmp_path / "out", night.findings["id"][0], "--why", "No longer fetched")
    assert night(9, status=0) == [["gap", "accepted"]] and summary(tmp_path / "out")["all_clear"]


def test_a_faulty_product_is_told_once_however_its_twins_come_and_go(archive, night):
    granules = [stream(archive, "NR", start, 10) for start in (0, 10)]
    faulty = stream(archive, "ST", agc=30.5)
    assert night(0, status=3) == [["difference", "new"]] and "ST differs from NR in 1 product" in night.printed
    third = stream(archive, "NT")
    assert night(0, status=0) == [["difference", "open"]]
    assert "ST is at fault" in night.findings["message"][0] and "agc by +0.500 dB" in night.findings["message"][0]
    for folder in (*granules, third):
        shutil.rmtree(folder)
    assert night(0, status=0) == [["difference", "open"]]
    stream(archive, "NT", made=3)
    assert night(0, status=0) == [["difference", "open"]]
    shutil.rmtree(faulty)
    stream(archive, "ST", made=4)
    assert night(0, status=0) == [["difference", "resolved"]]


@pytest.mark.parametrize(("agc", "status"), [(30, 0), (28, 3)])
def test_a_late_granule_is_no_news_of_a_faulty_product_unless_it_shows_another_size(archive, night, agc, status):
    stream(archive, "NR", 0, 10)
    stream(archive, "ST", seconds=30, agc=30.5)
    assert night(0, status=3) == [["difference", "new"]]
    stream(archive, "NR", 20, 10, agc=agc)
    assert night(0, status=status) == [["difference", "new" if status else "open"]]


@pytest.mark.parametrize(("sig0_cal", "status"), [(2.3, "open"), (1.7, "new")])
def test_streams_that_differ_by_a_step_that_was_told_are_no_news(archive, night, sig0_cal, status):
    """A new auxiliary file raises sig0_cal. NT is then made with it for track that ST had weeks before."""
    for at in range(8):
        stream(archive, "ST", 7 * DAY * (at > 0) + 3 * at, 3, sig0_cal=2 + 0.3 * (at > 3))
    assert night(0, status=3) == [["step", "new"]]
    stream(archive, "NT", 0, 3, sig0_cal=sig0_cal, made=9)
    assert sorted(night(0, status=3 * (status == "new"))) == [["difference", status], ["step", "open"]]


@pytest.mark.parametrize("faulty", ["NR", "NT"])
def test_three_streams_tell_which_is_at_fault_and_only_a_watch_compares_them(archive, faulty):
    for timeliness in ("NR", "ST", "NT"):
        stream(archive, timeliness, agc=30 - (timeliness == faulty))
    run = audit(archive, **NEVER_DUE)
    (message,) = run["findings"]["message"]
    assert f"{faulty} is at fault" in message and "-1.000 dB" in message and run["acceptance"].empty
    assert audit(archive)["pairs"].empty


@pytest.mark.parametrize(("jump_db", "n_rows"), [(0.6, 0), (0, 2)])
def test_sig0_cal_may_differ_by_what_the_windows_make_of_a_jump(archive, jump_db, n_rows):
    """CAL1 jumps on day 5. NT centres its ten days, and ST looks back. With no jump, one NT product is simply off."""
    for day in (0, 5, 10):
        stream(archive, "ST", day * DAY, 3, sig0_cal=2 + jump_db * np.clip((day - 5) / 10, 0, 1))
        stream(archive, "NT", day * DAY, 3, sig0_cal=2 + (jump_db * day / 10 or 0.3 * (day == 5)))
    assert len(audit(archive, **NEVER_DUE)["differences"]) == n_rows


@pytest.mark.parametrize(("surface", "from_s"), [(3, 100), (0, 10)])
def test_a_hole_that_might_be_the_masks_is_a_gap_if_another_stream_has_ocean_in_it(archive, surface, from_s):
    for start in (0, 90):
        stream(archive, "NR", start, 10)
    product(archive, 0, 100, tail="MAR_O_ST_005", fields={"agc_ku": 30, "surf_type": surface})
    run = audit(archive, watch=True, as_of=T0 + timedelta(days=4))
    assert run["overdue"]["start"].tolist() == [T0 + timedelta(seconds=from_s)]


def test_ocean_in_a_hole_counts_once_however_many_products_hold_it(archive):
    for start in (0, 45):
        stream(archive, "NR", start, 5)
    for timeliness in ("ST", "NT"):
        product(archive, 0, 50, tail=f"MAR_O_{timeliness}_005", fields={"agc_ku": 30, "surf_type": 0})
    run = audit(archive, watch=True, as_of=T0 + timedelta(days=4))
    assert run["overdue"]["start"].tolist() == [T0 + timedelta(seconds=50)]


@pytest.mark.parametrize(("n_fill", "kinds"), [(100, []), (101, ["no_data"])])
def test_a_product_with_under_half_of_its_records_valid_is_a_finding(archive, n_fill, kinds):
    folder = product(archive)
    for tag in ("sar_ku", "plrm"):
        edit(folder, f"agc_ku_l1b_echo_{tag}", slice(n_fill), to=FILL)
    assert audit(archive)["findings"]["kind"].tolist() == kinds
