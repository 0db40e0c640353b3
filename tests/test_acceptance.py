"""Coverage by valid records, and the verdict on a reprocessing. Products have 20 records a second."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import making
import making_level2 as level2
from making import FILL, T0, edit, product
from running import audit

TAGS = ("sar_ku", "plrm")
NEW = {"tail": "MR1_R_NT_G62", "made": 300, "bias": 0.46}


def blank(folder, where, stem="scale_factor_ku", tags=TAGS, to=FILL):
    for tag in tags:
        edit(folder, f"{stem}_l1b_echo_{tag}", where, to=to)
    return folder


def gaps(run, *columns):
    rows = run["coverage"]
    seconds = [(rows[end] - T0).dt.total_seconds().tolist() for end in ("start", "stop")]
    return list(zip(rows["missing_from"], *seconds, *(rows[column] for column in columns), strict=True))


def verdict(run):
    (row,) = run["acceptance"].to_dict("records")
    assert row["passed"] == (row["reasons"] == "")
    return row


def test_a_hollow_reprocessing_fails(archive):
    old = [product(archive, start, 30) for start in (0, 100, 200)]
    blank(product(archive, 0, 30, **NEW), slice(240, None))
    lost = product(archive, 100, 30, sig0_cal=0.77, **NEW)
    blank(product(archive, 200, 30, **NEW), slice(None))
    run = audit(archive)
    assert gaps(run, "product", "modes", "n_records", "ocean_share", "in_period") == [
        ("candidate", 12, 30, old[0].stem, "sar, plrm", 720, 1, True),
        ("candidate", 200, 230, old[2].stem, "sar, plrm", 1200, 1, True),
    ]
    row = verdict(run)
    assert (row["covered"], row["worst_delta_db"]) == approx((1.4 / 3, -1.23))
    assert (row["delta_constants_db"], row["delta_sig0_cal_db"]) == approx((0.46, -1.23 / 1.4))
    assert (row["n_pairs"], row["n_pairs_differing"], row["n_gaps"]) == (2, 1, 2)
    assert "only 46.66% of the reference's valid ocean records" in row["reasons"]
    assert f"{lost.stem} by -0.770 dB" in row["reasons"]
    assert "only 240 of" in run["pairs"]["message"].iloc[0]
    assert verdict(audit(archive, min_covered=0.46, max_delta_db=1.23))["passed"]


def test_a_sound_one_passes_however_it_is_cut_and_says_what_lies_outside(archive):
    for start in (-100, 0, 20, 40):
        product(archive, start, 20)
    # The second begins in the last second of a reference, too briefly to be paired with it.
    for start, seconds in ((5.7, 14), (19.7, 35)):
        product(archive, start, seconds, sig0_cal=2.1, **NEW)
    run = audit(archive)
    row = verdict(run)
    assert (row["passed"], row["covered"], row["n_reference_records"], row["n_gaps"]) == (True, 1, 2 * 980, 0)
    assert (row["start"], row["stop"]) == (T0 + timedelta(seconds=6), T0 + timedelta(seconds=55))
    assert "the reference from 2023-03-04 11:58:20 to 2023-03-04 12:00:06 and from" in row["message"]
    assert (row["n_reference_outside"], row["n_candidate_outside"]) == (1, 0)
    assert gaps(run, "in_period") == [("candidate", -100, -80, False)]


def test_gaps_have_their_modes_and_their_ocean_and_only_ocean_counts(archive):
    land = {"surf_type": np.where((np.arange(1200) >= 300) & (np.arange(1200) < 600), 3, 0)}
    product(archive, 0, 60, fields=land)
    twin = blank(product(archive, 0, 60, fields=land, **NEW), slice(200, 600), "alt")
    blank(twin, slice(800, 1100), tags=["plrm"])
    blank(twin, slice(700, 720))
    run = audit(archive)
    assert gaps(run, "modes", "ocean_share") == [
        ("candidate", 10, 30, "sar, plrm", approx(0.25)),
        ("candidate", 40, 55, "plrm", 1),
    ]
    assert verdict(run)["covered"] == approx(1 - (2 * 120 + 300) / 1800)


def test_each_missing_product_is_one_row_whatever_its_holes(archive):
    for start in range(0, 160, 40):
        blank(product(archive, start, 40), slice(200, 500))
    for start, hole in ((0, slice(180, 520)), (120, slice(200, 500))):
        blank(product(archive, start, 40, **NEW), hole)
    run = audit(archive)
    assert gaps(run) == [("candidate", 40, 80), ("candidate", 80, 120)]
    assert verdict(run)["covered"] == approx(960 / 2000)


def test_a_missing_half_orbit_is_one_row_against_granules(archive):
    for start in (-12, 0, 12, 28, 40):
        product(archive, start, 12, tail="MAR_O_NR_005")
    for start in (-40, 40):
        product(archive, start, 40, **NEW)
    assert gaps(audit(archive)) == [("candidate", 0, 40), ("reference", -40, -12), ("reference", 52, 80)]


def test_overlapping_twins_count_once_and_superseded_ones_not_at_all(archive):
    product(archive, 0, 40)
    product(archive, 0, 40, **NEW | {"bias": 0.9, "made": 200})
    blank(product(archive, 0, 40, **NEW), slice(400, None))
    blank(product(archive, 0, 40, **NEW | {"tail": "MR1_R_ST_G62"}), slice(500, None))
    run = audit(archive)
    row = verdict(run)
    assert (row["covered"], row["n_need_attention"], row["n_pairs_differing"]) == (approx(500 / 800), 0, 0)
    assert gaps(run) == [("candidate", 25, 40)]


def test_scattered_fill_is_no_gap_but_is_not_covered(archive):
    product(archive, 0, 20, fields={"surf_type": None})
    blank(product(archive, 0, 20, **NEW), slice(1, None, 4))
    run = audit(archive)
    assert gaps(run) == []
    assert (verdict(run)["passed"], verdict(run)["covered"]) == (False, 0.75)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"time": None}, "the candidate's records have no time"),
        ({"time": (T0 - T0.replace(2000, 1, 1, 0)).total_seconds() + 1 + np.arange(400) / 20}, "a clock or the"),
    ],
)
def test_records_that_cannot_be_matched_are_no_gap_and_no_evidence(archive, fields, reason):
    product(archive, 0, 20)
    product(archive, 0, 20, fields=fields, **NEW)
    run = audit(archive, min_covered=0)
    row = verdict(run)
    assert gaps(run) == [] and run["pairs"]["delta_mean_db"].isna().all()
    assert (row["passed"], row["covered"]) == (False, 0)
    assert row["reasons"].startswith("no record could be compared") and reason in row["reasons"]


def test_nothing_passes_without_evidence(archive):
    product(archive, satellite="S3C")
    product(archive, satellite="S3C", **NEW)
    blank(product(archive, satellite="S3B"), slice(None))
    product(archive, satellite="S3B", **NEW | {"bias": 0.42})
    product(archive)
    product(archive, 100, **NEW)
    rows = audit(archive)["acceptance"].set_index("satellite")
    assert not rows["passed"].any()
    assert rows["covered"].isna().tolist() == [True, True, False]
    assert rows["reasons"]["S3A"] == "the two sides share no period" and pd.isna(rows["start"]["S3A"])
    assert rows["reasons"]["S3B"].startswith("the reference has no valid record")
    assert "no constants for S3C" in rows["reasons"]["S3C"]


def test_only_the_candidates_products_in_the_period_need_attention(archive):
    land = {"surf_type": 3}
    edit(product(archive, fields=land), "scale_factor_ku_l1b_echo_plrm", 5, add=100)
    twin = product(archive, fields=land, **NEW)
    (archive / f"{making.name(100, tail=NEW['tail'])}.zip").touch()
    row = verdict(audit(archive))
    assert (row["passed"], row["covered"], row["n_candidate_outside"]) == (True, 1, 1)
    assert "no ocean record" in row["message"]
    edit(twin, "scale_factor_ku_l1b_echo_sar_ku", 5, add=100)
    assert verdict(audit(archive))["reasons"] == "1 of the candidate's products needs attention (1 outliers)"


def test_level_2_goes_by_its_sigma0_in_whichever_file(archive):
    new = {"tail": NEW["tail"], "baseline": "006.02", "shift": 0.46}
    for satellite in ("S3A", "S3B"):
        level2.product(archive, 0, 20, satellite=satellite, files=["enhanced" if satellite == "S3A" else "standard"])
    level2.product(archive, 0, 20, **new)
    level2.product(archive, 0, 20, satellite="S3B", files=["standard"], **new)
    for start, how in ((100, {"files": ["reduced"]}), (200, {"keep": lambda since: since < 8})):
        level2.product(archive, start, 20, satellite="S3B")
        level2.product(archive, start, 20, satellite="S3B", **new | {"files": ["standard"]} | how)
    run = audit(archive, level="L2")
    assert gaps(run, "satellite", "product_type") == [("candidate", 208, 220, "S3B", "SR_2_WAT___")]
    whole, cut = run["acceptance"].to_dict("records")
    assert (whole["passed"], whole["covered"], whole["delta_constants_db"]) == (True, 1, approx(0.46))
    assert cut["covered"] == approx(48 / 60, abs=0.01)
    assert "takes both enhanced files" in cut["reasons"]
