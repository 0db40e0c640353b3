"""Coverage by valid records, and the verdict on a reprocessing. Products have 20 records a second.

One run holds all the cases. Each has a processing centre of its own, and so is a line that meets no other.
"""

from datetime import timedelta
from functools import partial

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import making
import making_level2 as level2
from making import FILL, T0, edit, product
from running import audit

TAGS = ("sar_ku", "plrm")
CASES = {}


def case(build):
    """`build` gets one function that writes a reference, and one that writes a candidate."""
    CASES[build] = f"C{len(CASES):02}"
    return build


def blank(folder, where, stem="scale_factor_ku", tags=TAGS):
    for tag in tags:
        edit(folder, f"{stem}_l1b_echo_{tag}", where, to=FILL)
    return folder


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    archive = tmp_path_factory.mktemp("acceptance") / "archive"

    def write(centre, platform, collection, *sensing, timeliness="NT", **options):
        return product(archive, *sensing, tail=f"{centre}_{platform}_{timeliness}_{collection}", **options)

    for build, centre in CASES.items():
        build(partial(write, centre, "O", "005"), partial(write, centre, "R", "G62", bias=0.46, made=300))
    return archive


@pytest.fixture(scope="module")
def run(study):
    return audit(study)


@pytest.fixture(scope="module")
def lenient(study):
    return audit(study, min_covered=0, max_delta_db=1.23)


def rows_of(run, table, build):
    return run[table][run[table]["reference_processing"].str.startswith(CASES[build])]


def gaps(rows, *columns):
    seconds = [(rows[end] - T0).dt.total_seconds().tolist() for end in ("start", "stop")]
    return list(zip(rows["missing_from"], *seconds, *(rows[column] for column in columns), strict=True))


def outcome(run, build, *columns):
    """A case's row of acceptance, and its gaps."""
    (row,) = rows_of(run, "acceptance", build).to_dict("records")
    assert row["passed"] == (row["reasons"] == "")
    return row, gaps(rows_of(run, "coverage", build), *columns)


@case
def mostly_fill(old, new):
    for start in (0, 100, 200):
        old(start, 30)
    blank(new(0, 30), slice(240, None))
    new(100, 30, sig0_cal=0.77)
    blank(new(200, 30), slice(None))


def test_a_reprocessing_that_is_mostly_fill_fails(run, lenient):
    row, found = outcome(run, mostly_fill, "product", "modes", "n_records", "ocean_share", "in_period")
    assert found == [
        ("candidate", 12, 30, making.name(0, 30, tail="C00_O_NT_005"), "sar, plrm", 720, 1, True),
        ("candidate", 200, 230, making.name(200, 30, tail="C00_O_NT_005"), "sar, plrm", 1200, 1, True),
    ]
    assert (row["covered"], row["worst_delta_db"]) == approx((1.4 / 3, -1.23))
    assert (row["delta_constants_db"], row["delta_sig0_cal_db"]) == approx((0.46, -1.23 / 1.4))
    assert (row["n_pairs"], row["n_pairs_differing"], row["n_gaps"]) == (2, 1, 2)
    assert (row["status"], row["delivered"]) == ("failed", 1)
    assert "sig0_cal by -1.230 dB over ocean in SAR and PLRM of 1 pair (1,200 records)" in row["reasons"]
    assert "2 of the candidate's products need attention (2 no_data)" in row["reasons"]
    assert rows_of(run, "coverage", mostly_fill)["reason"].tolist() == ["lost", "unusable"]
    assert "only 240 of" in rows_of(run, "pairs", mostly_fill)["message"].iloc[0]
    row, _ = outcome(lenient, mostly_fill)
    assert (row["status"], row["n_differences"]) == ("failed", 0)


@case
def cut_otherwise(old, new):
    for start in (0, 20, 40):
        old(start, 20)
    # The second begins in the last second of a reference, too briefly to be paired with it.
    for start, seconds in ((5.7, 14), (19.7, 35)):
        new(start, seconds, sig0_cal=2.1)


def test_a_sound_one_passes_however_it_is_cut(run):
    row, found = outcome(run, cut_otherwise, "in_period")
    assert (row["passed"], row["covered"], row["n_reference_records"], row["n_gaps"]) == (True, 1, 2 * 980, 0)
    assert (row["start"], row["stop"]) == (T0 + timedelta(seconds=6), T0 + timedelta(seconds=55))
    assert (row["delivered"], row["message"], found) == (1, "", [])


@case
def coastal(old, new):
    land = {"surf_type": np.repeat([0, 3, 0, 0], 300)}
    old(0, 60, fields=land)
    candidate = blank(new(0, 60, fields=land), slice(200, 600), "alt")
    blank(candidate, slice(800, 1100), tags=["plrm"])
    blank(candidate, slice(700, 720))


def test_gaps_have_their_modes_and_their_ocean_and_only_ocean_counts(run):
    row, found = outcome(run, coastal, "modes", "ocean_share")
    assert found == [("candidate", 10, 30, "sar, plrm", approx(0.25)), ("candidate", 40, 55, "plrm", 1)]
    assert row["covered"] == approx(1 - (2 * 120 + 300) / 1800)


def test_ocean_beyond_the_period_is_not_taken_for_land(archive):
    product(archive, 0, 60, tail="MAR_R_NT_005")
    for start, surface in ((0, [0] * 4), (100, [0, 3, 0, 0]), (200, [3] * 4)):
        product(archive, start, 60, tail="MAR_O_NT_005", fields={"surf_type": np.repeat(surface, 300)})
    gaps = audit(archive)["coverage"]
    assert gaps[["in_period", "reason"]].values.tolist() == [[False, "not_delivered"], [False, "land"]]


@case
def holed(old, new):
    for start in range(0, 160, 40):
        blank(old(start, 40), slice(200, 500))
    blank(new(0, 40), slice(180, 520))
    blank(new(120, 40), slice(200, 500))


def test_each_missing_product_is_one_row_whatever_its_holes(run):
    row, found = outcome(run, holed)
    assert found == [("candidate", 40, 80), ("candidate", 80, 120)]
    assert row["covered"] == approx(960 / 2000)


@case
def granules(old, new):
    for start in (-12, 0, 12, 28, 40):
        old(start, 12, timeliness="NR")
    for start in (-40, 40):
        new(start, 40)


def test_a_missing_half_orbit_is_one_row_against_granules(run):
    assert outcome(run, granules)[1] == [("candidate", 0, 40), ("reference", -40, -12), ("reference", 52, 80)]


@case
def several_candidates(old, new):
    old(0, 40)
    new(0, 40, bias=0.9, made=200)
    blank(new(0, 40), slice(400, None))
    blank(new(0, 40, timeliness="ST"), slice(500, None))


def test_overlapping_candidates_count_once_and_superseded_ones_not_at_all(run):
    row, found = outcome(run, several_candidates)
    assert (row["covered"], row["n_need_attention"], row["n_pairs_differing"]) == (approx(500 / 800), 0, 0)
    assert found == [("candidate", 25, 40)]


@case
def scattered(old, new):
    old(0, 20, fields={"surf_type": None})
    blank(new(0, 20), slice(1, None, 4))


def test_scattered_fill_is_no_gap_but_is_not_covered(run):
    row, found = outcome(run, scattered)
    assert (row["passed"], row["covered"], found) == (False, 0.75, [])


@case
def untimed(old, new):
    old(0, 20)
    new(0, 20, fields={"time": None})


@case
def late(old, new):
    old(0, 20)
    new(0, 20, fields={"time": (T0 - T0.replace(2000, 1, 1, 0)).total_seconds() + 1 + np.arange(400) / 20})


@pytest.mark.parametrize(("build", "reason"), [(untimed, "records have no time"), (late, "a clock or the positions")])
def test_records_that_cannot_be_matched_are_no_gap_but_fail(lenient, build, reason):
    row, found = outcome(lenient, build)
    assert (row["passed"], row["covered"], found) == (False, 0, [])
    assert rows_of(lenient, "pairs", build)["delta_mean_db"].isna().all()
    assert row["status"] == "failed" and reason in row["reasons"]


@case
def no_constants(old, new):
    old(satellite="S3C")
    new(satellite="S3C")


@case
def empty_reference(old, new):
    blank(old(), slice(None))
    new()


@case
def apart(old, new):
    old(satellite="S3B")
    new(100, satellite="S3B", bias=0.42)


@pytest.mark.parametrize(
    ("build", "covered", "reason"),
    [
        (no_constants, 1, "no constants for S3C"),
        (empty_reference, None, "the reference has no valid record"),
        (apart, 0, "no record could be compared"),
    ],
)
def test_nothing_passes_without_evidence(lenient, build, covered, reason):
    row, _ = outcome(lenient, build)
    assert row["status"] == "unjudged" and reason in row["reasons"]
    assert (None if pd.isna(row["covered"]) else row["covered"]) == covered


@case
def faults_elsewhere(old, new):
    edit(old(fields={"surf_type": 3}), "scale_factor_ku_l1b_echo_plrm", 5, add=100)
    new(fields={"surf_type": 3})
    making.netcdf_of(new(100)).write_bytes(b"")


@case
def faulty(old, new):
    old()
    edit(new(), "scale_factor_ku_l1b_echo_sar_ku", 5, add=100)


def test_any_faulty_product_of_the_candidate_fails_it_but_none_of_the_reference(run):
    row, _ = outcome(run, faults_elsewhere)
    assert (row["covered"], row["n_candidate_outside"], row["n_mended"]) == (1, 1, 1)
    assert row["reasons"] == "1 of the candidate's products needs attention (1 unreadable)"
    assert "no ocean record" in row["message"]
    assert outcome(run, faulty)[0]["reasons"] == "1 of the candidate's products needs attention (1 outliers)"


def test_level_2_goes_by_its_sigma0_in_whichever_file(archive):
    new = {"tail": "MR1_R_NT_G62", "baseline": "006.02", "shift": 0.46}
    for satellite in ("S3A", "S3B"):
        level2.product(archive, 0, 20, satellite=satellite, files=["enhanced" if satellite == "S3A" else "standard"])
    level2.product(archive, 0, 20, **new)
    level2.product(archive, 0, 20, satellite="S3B", files=["standard"], **new)
    for start, how in ((100, {"files": ["reduced"]}), (200, {"keep": lambda since: since < 8})):
        level2.product(archive, start, 20, satellite="S3B")
        level2.product(archive, start, 20, satellite="S3B", **new | {"files": ["standard"]} | how)
    run = audit(archive, level="L2")
    assert gaps(run["coverage"], "satellite", "product_type") == [("candidate", 208, 220, "S3B", "SR_2_WAT___")]
    whole, cut = run["acceptance"].to_dict("records")
    assert (whole["passed"], whole["covered"], whole["delta_constants_db"]) == (True, 1, approx(0.46))
    assert cut["covered"] == approx(48 / 60, abs=0.01)
    assert cut["status"] == "failed"
    _, lacking = audit(archive, level="L2", end=T0 + timedelta(seconds=50))["acceptance"].to_dict("records")
    assert lacking["status"] == "unjudged" and "takes both enhanced files" in lacking["reasons"]
