from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from sral_batch.migrate import product_reason

import making
from making import FILL, edit, product
from running import audit

SAR_SCALE = "scale_factor_ku_l1b_echo_sar_ku"
S3C = """
calibrations:
  bc006.2:
    citation: a test
    satellites:
      S3C:
        A: {l_ext_db: -98.66, antenna_gain_db: 83.80, att_cal1_db: 33.242, ptr_ref_sar_db: 38.739,
            ptr_ref_plrm_db: 58.471, sar_azimuth_gain: 64}
  bc004:
    citation: a test
    satellites:
      S3A:
        B: {l_ext_db: -97.66, antenna_gain_db: 83.80, att_cal1_db: 33.242, ptr_ref_sar_db: 38.739,
            ptr_ref_plrm_db: 58.471, sar_azimuth_gain: 64}
"""


def outcome(row):
    return row["verdict"], row["declared_calibration"], row["fitted_calibration"], row["offset_db"]


def reasons(row):
    """A row's `reason`, and the one that it would get as a row of a release that had no such column."""
    return row["reason"], product_reason(row)


DECLARING = [
    ("005", {}, "bc004"),
    ("003", {"source": "IPF-SR-1 06.17"}, "bc004"),
    ("004", {"source": "IPF-SR-1 06.14"}, "pre-bc004"),
    ("003", {"source": None}, "bc004"),
    ("G61", {}, "bc004"),
    ("G62", {}, "bc006.2"),
    ("007", {}, "bc006.2"),
    ("006", {"source": "IPF-SR-1 07.01"}, None),
    ("___", {}, None),
    ("006", {"processing_baseline": "SR__L1M.006.01.00"}, "bc004"),
    ("006", {"processing_baseline": "SR__L1M.006.02.00"}, "bc006.2"),
    ("005", {"processing_baseline": "SR__L1M.006.02.00"}, "bc006.2"),
    ("004", {"processing_baseline": "Unavailable_PB_ID"}, "bc004"),
    ("005", {"processing_baseline": "SR__L1L.006.02.00"}, "bc004"),
    ("005", {"processing_baseline": "SR__L1M.005.01.01", "sral_batch_calibration": "bc006.2"}, "bc006.2"),
]


def test_every_way_of_declaring_a_calibration(archive):
    folders = [
        product(archive, 100 * at, tail=f"MAR_O_NT_{collection}", header=header)
        for at, (collection, header, _) in enumerate(DECLARING)
    ]
    run = audit(archive)
    assert [run.row(folder)["declared_calibration"] for folder in folders] == [each[-1] for each in DECLARING]
    marks = [run.row(folder)["corrected_to"] for folder in folders]
    assert marks == [None] * (len(folders) - 1) + ["bc006.2"]
    misnamed = [case[:2] for case, folder in zip(DECLARING, folders, strict=True) if run.row(folder)["misnamed"]]
    assert misnamed == [("005", {"processing_baseline": "SR__L1M.006.02.00"})]


FITTING = [
    ("005", 0, ("consistent", "bc004", "bc004", 0.46), None),
    ("G62", 0.46, ("consistent", "bc006.2", "bc006.2", 0), None),
    ("006", 0.46, ("consistent", None, "bc006.2", 0), None),
    ("006", 0, ("consistent", None, "bc004", 0.46), None),
    ("005", 0.46, ("other_calibration", "bc004", "bc006.2", 0), None),
    ("G62", 0, ("other_calibration", "bc006.2", "bc004", 0.46), None),
    ("005", 0.42, ("unexplained", "bc004", None, None), None),
    ("006", 0.2, ("unexplained", None, None, None), None),
    (
        "005",
        {"sar": 18.0618},
        ("other_calibration", "bc004", "pre-bc004", approx(-17.6018, abs=1e-5)),
        ("consistent", "bc004", "bc004", 0.46),
    ),
    # A bias in one mode alone is not BC006.2, however like it.
    ("005", {"sar": 0.46}, ("unexplained", "bc004", None, None), ("consistent", "bc004", "bc004", 0.46)),
]


def test_the_fitted_calibration_decides_verdict_and_offset(archive):
    folders = [
        product(archive, 100 * at, tail=f"MAR_O_NT_{collection}", bias=bias)
        for at, (collection, bias, *_) in enumerate(FITTING)
    ]
    run = audit(archive)
    expected = [each for *_, sar, plrm in FITTING for each in (sar, plrm or sar)]
    assert [outcome(run.row(folder, mode)) for folder in folders for mode in ("sar", "plrm")] == expected
    assert len(run["offsets"]) == sum(each[3] is not None for each in expected)
    assert {reasons(run.row(folder, mode)) for folder in folders for mode in ("sar", "plrm")} == {(None, None)}


def test_the_residual_is_taken_with_the_declared_calibration_or_else_the_fitted(archive):
    declared, silent = product(archive, bias=0.46), product(archive, 100, tail="MAR_O_NT_006", bias=0.46)
    run = audit(archive)
    assert run.row(declared)["residual_mean_db"] == approx(0.46, abs=0.005)
    assert run.row(silent)["residual_mean_db"] == approx(0, abs=0.005)
    assert run.row(silent)["fixed_residual_db"] == approx(0.46, abs=0.005)


def test_an_unexplained_residual_is_described_as_constant_or_not(archive):
    constant, varying = product(archive, bias=0.2), product(archive, 100, bias=np.linspace(0, 1, 200))
    run = audit(archive)
    assert f"constant bias of {run.row(constant)['residual_median_db']:+.3f} dB" in run.row(constant)["message"]
    assert "varies from" in run.row(varying)["message"]


@pytest.mark.parametrize(("spoilt", "verdict"), [(1, "outliers"), (20, "outliers"), (21, "unexplained")])
def test_a_calibration_fits_from_90_percent(archive, spoilt, verdict):
    edit(folder := product(archive), SAR_SCALE, slice(spoilt), add=100)
    row = audit(archive).row(folder)
    assert (row["verdict"], row["n_outliers"]) == (verdict, spoilt)


def test_the_worst_outliers_are_listed_and_all_are_counted(archive):
    edit(folder := product(archive), SAR_SCALE, [3, 40, 150], add=np.array([10, -300, 50]))
    run = audit(archive, max_outliers=2)
    assert run.row(folder)["n_outliers"] == run["cells"]["n_outliers"].sum() == run["profiles"]["n_outliers"].sum() == 3
    assert run["outliers"]["record"].tolist() == [40, 150]
    assert run["outliers"]["residual_db"].tolist() == approx([-3, 0.5], abs=0.006)
    first = run["outliers"].iloc[0]
    assert (first["time"], first["agc_db"]) == (making.T0 + timedelta(seconds=2), 30)
    assert (first["lat"], first["lon"]) == approx((0.16, 10.04), abs=1e-5)


def test_fill_values_and_side_b_are_counted_and_left_out(archive):
    folder = product(archive)
    for at, stem in enumerate(("scale_factor_ku", "alt", "agc_ku", "sig0_cal_ku")):
        edit(folder, f"{stem}_l1b_echo_sar_ku", at, to=FILL)
    edit(folder, "x_vel_l1b_echo_sar_ku", 4, to=np.nan)
    edit(folder, "oper_instr_l1b_echo_sar_ku", slice(5, 9), to=[127, 1, 1, 1])
    edit(folder, SAR_SCALE, slice(6, 9), add=500)
    edit(folder, "lat_l1b_echo_sar_ku", 50, to=FILL)
    row = audit(archive).row(folder)
    assert (row["verdict"], row["n_compared"], row["n_fill"], row["n_no_constants"]) == ("consistent", 191, 6, 3)
    assert "side B" in row["message"]
    assert reasons(row) == (None, None)


def test_what_cannot_be_audited_says_why(archive):
    s3c, side_b = product(archive, satellite="S3C"), product(archive, 100, fields={"oper_instr": 1})
    edit(empty := product(archive, 200), SAR_SCALE, slice(None), to=FILL)
    run = audit(archive)
    for folder, cause, reason in (
        (s3c, "no constants for S3C", "no_constants"),
        (side_b, "side B", "no_constants"),
        (empty, "no valid record", "no_valid_record"),
    ):
        row = run.row(folder)
        assert (row["verdict"], row["offset_db"], row["residual_mean_db"]) == ("not_auditable", None, None)
        assert cause in row["message"]
        assert reasons(row) == (reason, reason)
    assert run.row(empty, "plrm")["verdict"] == "consistent"


def test_a_file_of_constants_adds_a_satellite_and_a_side(archive, tmp_path):
    (tmp_path / "more.yaml").write_text(S3C)
    s3c = product(archive, satellite="S3C", tail="MAR_O_NT_G62")
    side_b = product(archive, fields={"oper_instr": 1}, bias=1.0)
    run = audit(archive, calibrations=tmp_path / "more.yaml")
    assert outcome(run.row(s3c)) == ("consistent", "bc006.2", "bc006.2", 0)
    # bc006.2 was given no side B, so its offset would be a guess.
    assert outcome(run.row(side_b)) == ("consistent", "bc004", "bc004", None)


def test_the_header_rules_the_physics(archive):
    folder = product(archive, satellite="S3B")
    folder = folder.rename(archive / folder.name.replace("S3B", "S3A"))
    row = audit(archive).row(folder)
    assert (row["verdict"], row["offset_db"]) == ("consistent", 0.42)
    assert "header S3B" in row["message"]
    assert (row["misnamed"], row["corrected_to"]) == (True, None)


def test_a_tolerance_that_cannot_tell_calibrations_apart_is_not_silent(archive):
    folder = product(archive, bias=0.46)
    assert "bc006.2 would fit too" in audit(archive, tolerance_db=0.5).row(folder)["message"]


def test_l1a_has_no_plrm_row_and_l1bs_needs_no_side(archive):
    product(archive, level="l1a")
    product(archive, level="l1bs", fields={"oper_instr": None})
    rows = audit(archive)["products"]
    assert rows[["level", "mode"]].values.tolist() == [["L1A", "sar"], ["L1B-S", "sar"], ["L1B-S", "plrm"]]
    assert set(rows["verdict"]) == {"consistent"}


def test_cycles_pool_records_and_keep_calibrations_and_lines_apart(archive):
    folders = [product(archive, 0, 5, bias=0.1), product(archive, 100, 45)]
    product(archive, 200, header={"source": "IPF-SR-1 06.14"}, bias={"sar": 18.0618})
    product(archive, 0, tail="PS1_O_NT_005")
    cycles = audit(archive)["cycles"].query("mode == 'sar'").set_index(["line", "calibration"])
    assert sorted(cycles.index) == [("land", "bc004"), ("marine", "bc004"), ("marine", "pre-bc004")]
    raw = pd.concat(
        pd.DataFrame({key.removesuffix("_l1b_echo_sar_ku"): each for key, each in making.stored(folder).items()})
        for folder in folders
    )
    speed = np.sqrt(raw["x_vel"] ** 2 + raw["y_vel"] ** 2 + raw["z_vel"] ** 2)
    inputs = raw["alt"] * 1e-4 + 7e5, speed, raw["agc_ku"] / 100, raw["sig0_cal_ku"] / 100
    residual = raw["scale_factor_ku"] / 100 - making.bc004_db("S3A", "sar", *inputs)
    row = cycles.loc["marine", "bc004"]
    assert (row["n_compared"], row["n_products_consistent"], row["n_products_unexplained"]) == (1000, 1, 1)
    assert (row["residual_mean_db"], row["residual_std_db"]) == approx(
        (residual.mean(), residual.std(ddof=0)), abs=1e-9
    )
    assert row["residual_p95_db"] == approx(residual.quantile(0.95), abs=1e-4)


def test_lost_times_and_positions_are_counted_and_cost_no_record(archive):
    folder, timeless = product(archive), product(archive, 100, fields={"time": np.nan})
    edit(folder, "time_l1b_echo_sar_ku", slice(3), to=np.nan)
    edit(folder, "lat_l1b_echo_sar_ku", [7, 8], to=FILL)
    edit(folder, "lon_l1b_echo_sar_ku", [8, 9, 10], to=FILL)
    run = audit(archive)
    rows = run.row(folder), run.row(folder, "plrm"), run.row(timeless)
    assert [(row["n_no_time"], row["n_no_position"]) for row in rows] == [(3, 4), (0, 0), (200, 0)]
    assert {(row["verdict"], row["n_compared"], row["offset_db"]) for row in rows} == {("consistent", 200, 0.46)}
    assert rows[0]["message"] == "3 records with no time; 4 records with no position"
