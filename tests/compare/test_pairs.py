"""Pairs, coverage and superseded products."""

from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from sral_batch.archive.names import parse_name
from sral_batch.archive.overlaps import overlapping
from sral_batch.errors import UsageError
from sral_batch.intervals import share_track

import making
from making import T0, product
from running import audit

REPROCESSED = {"tail": "MR1_R_NT_005", "made": 300}
PARTS = [f"delta_{part}_db" for part in ("constants", "agc", "sig0_cal", "geometry", "unexplained")]
INTERVALS = st.lists(st.tuples(st.integers(0, 80), st.integers(1, 20)).map(lambda s: (s[0], s[0] + s[1])), max_size=8)


def sar(table):
    return table[table["mode"] == "sar"]


def gaps(run):
    rows = run["coverage"]
    seconds = [((rows[end] - T0).dt.total_seconds()).tolist() for end in ("start", "stop")]
    return sorted(zip(rows["missing_from"], *seconds, strict=True))


@given(INTERVALS, INTERVALS)
def test_the_sweep_finds_what_trying_all_pairs_would(one, other):
    left, right = ([parse_name(making.name(a, b - a)) for a, b in intervals] for intervals in (one, other))
    expected = [(a.product, b.product) for a in left for b in right if share_track(a.interval_s, b.interval_s)]
    assert sorted((a.product, b.product) for a, b in overlapping(left, right)) == sorted(expected)


def test_the_difference_splits_into_its_causes(archive):
    old = product(archive, fields={"agc_ku": 30.0, "alt": 800e3})
    new = product(archive, fields={"agc_ku": 30.25, "alt": 808e3}, sig0_cal=2.07, bias=0.46, tail="MR1_R_NT_G62")
    run = audit(archive)
    (row,) = sar(run["pairs"]).to_dict("records")
    assert (row["reference"], row["candidate"], row["n_matched"]) == (old.stem, new.stem, 200)
    geometry = making.bc004_db("S3A", "sar", 808e3, 7500, 0, 0) - making.bc004_db("S3A", "sar", 800e3, 7500, 0, 0)
    assert [row[part] for part in PARTS[:4]] == approx([0.46, 0.25, 0.07, geometry], abs=1e-9)
    assert abs(row["delta_unexplained_db"]) < 0.01
    assert sum(row[part] for part in PARTS) == approx(row["delta_mean_db"], abs=1e-12)


def test_a_bias_that_no_calibration_has_stays_unexplained(archive):
    product(archive)
    product(archive, bias=0.3, **REPROCESSED)
    assert sar(audit(archive)["pairs"])[PARTS].values[0] == approx([0, 0, 0, 0, 0.3], abs=1e-9)


def test_granules_cut_otherwise_and_shifted_pair_across_a_cycle_boundary(archive):
    for start, cycle in ((0, 80), (20, 80), (40, 81)):
        product(archive, start, 20, cycle=cycle, tail="MAR_O_NR_004")
    product(archive, 5.015, 50, cycle=81, sig0_cal=2.1, **REPROCESSED)
    run = audit(archive)
    assert sar(run["pairs"])["n_matched"].tolist() == [300, 400, 300]
    (cycle,) = sar(run["pair_cycles"]).to_dict("records")
    assert (cycle["cycle"], cycle["n_pairs"], cycle["n_matched"]) == (81, 3, 1000)
    assert cycle["delta_mean_db"] == approx(0.1, abs=1e-3)
    assert gaps(run) == []
    assert gaps(audit(archive, min_gap_s=5)) == [("candidate", 0, 5), ("candidate", 55, 60)]


def test_coverage_counts_whole_products_however_short_and_unreadable_ones(archive):
    for start, seconds in ((0, 30), (30, 3), (33, 30), (100, 20)):
        product(archive, start, seconds)
    for start, seconds in ((1, 30), (33, 28), (200, 15)):
        product(archive, start, seconds, **REPROCESSED)
    (archive / f"{making.name(100, 20, **REPROCESSED)}.zip").touch()
    run = audit(archive)
    assert gaps(run) == [("candidate", 31, 33), ("candidate", 100, 120), ("reference", 200, 215)]
    assert len(sar(run["pairs"])) == 2


def test_a_later_issue_supersedes_but_a_neighbour_or_another_processing_does_not(archive):
    first, again = product(archive, 0, 20, bias=0.2), product(archive, 1, 19, made=2, cycle=81)
    product(archive, 19, 20, made=3)
    product(archive, 0, 20, made=9, tail="MAR_O_NR_005")
    product(archive, 0, 20, made=9, tail="PS1_O_NT_005")
    reprocessed = product(archive, 0, 15, **REPROCESSED)
    run = audit(archive)
    assert set(run["products"].query("superseded")["product"]) == {first.stem}
    assert run.row(first)["verdict"] == "unexplained"
    assert run["cycles"]["n_products_unexplained"].sum() == 0
    assert set(run["pairs"]["reference"]) == {again.stem, making.name(0, 20, made=9, tail="MAR_O_NR_005")}
    assert set(run["pairs"]["candidate"]) == {reprocessed.stem}


def test_the_older_collection_is_the_reference_unless_the_config_says_otherwise(archive):
    older, newer = product(archive, tail="MR1_R_NT_004"), product(archive, sig0_cal=2.1)
    assert sar(audit(archive)["pairs"])[["reference", "delta_sig0_cal_db"]].values.tolist() == [
        [older.stem, approx(0.1)]
    ]
    named = audit(archive, reference={"platform": "O"}, candidate={"baseline": 4})
    assert sar(named["pairs"])[["reference", "delta_sig0_cal_db"]].values.tolist() == [[newer.stem, approx(-0.1)]]
    off = audit(archive, compare=False)
    assert off["pairs"].empty and off["coverage"].empty
    assert gaps(audit(archive, reference={"baseline": 5}, candidate={"baseline": 6})) == [("candidate", 0, 10)]
    with pytest.raises(UsageError, match="both admit"):
        audit(archive, reference={"platform": "O"}, candidate={"baseline": 5})


def test_collections_that_follow_one_another_are_not_compared(archive):
    product(archive, tail="MAR_O_NT_004")
    product(archive, 9)
    run = audit(archive)
    assert run["pairs"].empty and run["coverage"].empty


def test_a_reprocessing_that_meets_nothing_is_all_missing(archive):
    product(archive)
    product(archive, timedelta(hours=1).seconds, **REPROCESSED)
    assert gaps(audit(archive)) == [("candidate", 0, 10), ("reference", 3600, 3610)]


def test_each_record_of_a_product_with_two_calibrations_has_its_own_constants(archive):
    product(archive)
    product(archive, bias=np.where(np.arange(200) < 150, 0, 0.46), **REPROCESSED)
    run = audit(archive)
    assert sar(run["pairs"])[PARTS].values[0] == approx([0.46 / 4, 0, 0, 0, 0], abs=1e-9)
    assert "holds bc004 and bc006.2" in run["pairs"]["message"].iloc[0]


def test_a_slightly_different_orbit_gives_its_share_of_the_geometry(archive):
    altitude = np.linspace(800e3, 830e3, 200)
    product(archive, fields={"alt": altitude, "x_vel": 3000.0})
    product(archive, fields={"alt": altitude + 4, "x_vel": 3000.1}, **REPROCESSED)
    old, new = (
        making.bc004_db("S3A", "sar", altitude + higher, np.linalg.norm([x, 4000, 5600]), 0, 0)
        for higher, x in ((0, 3000), (4, 3000.1))
    )
    assert sar(audit(archive)["pairs"])["delta_geometry_db"].item() == approx((new - old).mean(), abs=1e-7)
