"""The C band: audited on request, on fitted constants, and never at the cost of the Ku band."""

import json

import netCDF4
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import sral_batch

import making
import making_level2
from making import product
from making_waveforms import NEW, with_c_band
from running import audit, here, pasted, summary

SCALE_FACTOR = "scale_factor_c_l1b_echo_plrm"
FITTED = "fitted, not published"


def c_row(folder, **options):
    return sral_batch.audit_product(folder, band="ku,c", **options).set_index("mode").loc["c"]


def test_it_is_audited_on_request_from_the_extracts_and_changes_nothing_in_ku(archive):
    folders = [with_c_band(product(archive)), with_c_band(product(archive, satellite="S3B"))]
    folders.append(with_c_band(product(archive, 100, 1, level="l1a"), ending="l1a_echo_sar_ku"))
    folders.append(with_c_band(making_level2.product(archive), ending="20_c"))
    ku, both = audit(archive, level="L1B,L1A,L2"), audit(archive, level="L1B,L1A,L2", band="KU, c")
    assert "c" not in set(ku["products"]["mode"]) and both.n_read == 0 and both["findings"].empty
    pd.testing.assert_frame_equal(both["products"].query("mode != 'c'").reset_index(drop=True), ku["products"])
    pd.testing.assert_frame_equal(both["offsets"], ku["offsets"])
    for row in (both.row(folder, "c") for folder in folders):
        assert (row["verdict"], row["offset_db"], row["learnt"]) == ("consistent", None, True)
        assert FITTED in row["message"] and row["n_compared"] == row["n_records"] > 0


def test_real_products_fit_it_but_that_of_2018(real):
    rows = {path.name[16:20]: c_row(path) for path in sorted(real.glob("products/*"))}
    assert (rows["2018"]["verdict"], rows.pop("2018")["residual_mean_db"]) == ("unexplained", approx(0.48, abs=0.01))
    assert {row["verdict"] for row in rows.values()} == {"consistent"}


def all_fill(folder):
    making.edit(folder, SCALE_FACTOR, slice(None), to=making.FILL)


def without_agc(folder):
    with netCDF4.Dataset(making.netcdf_of(folder), "r+") as dataset:
        dataset.renameVariable("agc_c_l1b_echo_plrm", "other")


@pytest.mark.parametrize(
    ("spoil", "verdict", "kind"),
    [
        (lambda folder: making.edit(folder, SCALE_FACTOR, slice(None), add=5), "unexplained", "verdict"),
        (lambda folder: making.edit(folder, SCALE_FACTOR, 7, add=90), "outliers", "verdict"),
        (all_fill, "not_auditable", "no_data"),
        (without_agc, "not_auditable", "no_data"),
    ],
)
def test_a_fault_of_its_own_is_found_and_ku_keeps_its_offset_and_its_copy(archive, tmp_path, spoil, verdict, kind):
    spoil(folder := with_c_band(product(archive)))
    (folder / "xfdumanifest.xml").unlink()
    here("run", archive, "--out", tmp_path / "out", "--band", "ku,c")
    tables = sral_batch.load_tables(tmp_path / "out")
    assert tables["products"]["verdict"].tolist() == ["consistent", "consistent", verdict]
    assert tables["offsets"]["offset_db"].tolist() == [0.46, 0.46]
    assert tables["findings"][["kind", "mode"]].values.tolist() == [[kind, "c"]]
    assert "1 corrected" in here("correct", tmp_path / "out", "--to", tmp_path / "copies")

    here("run", archive, "--out", tmp_path / "out")  # Without the band, its finding is not resolved, nor new later.
    here("run", archive, "--out", tmp_path / "out", "--band", "ku,c", "--fail-on", "new")
    assert sral_batch.load_tables(tmp_path / "out")["findings"]["status"].tolist() == ["open"]


def test_a_corrected_copy_is_still_held_to_the_constants_of_its_baseline(archive, tmp_path):
    (with_c_band(product(archive)) / "xfdumanifest.xml").unlink()
    here("run", archive, "--out", tmp_path / "out")
    here("correct", tmp_path / "out", "--to", tmp_path / "copies")
    row = c_row(next(tmp_path.glob("copies/*.SEN3")))
    assert (row["verdict"], row["calibration"]) == ("consistent", "bc004")


def test_files_without_it_are_listed_as_unchecked_and_are_no_finding(archive):
    product(archive), making_level2.product(archive, files=("standard",)), making.add_lrm(product(archive, 100, 0), 30)
    run = audit(archive, band="ku,c", level="L1B,L2")
    assert sorted(run["products"].query("mode == 'c'")["reason"]) == ["lrm", "no_band", "no_enhanced_file"]
    assert run["findings"].empty and run["unchecked"].query("reason == 'no_band'")["n_partial"].tolist() == [1]


@pytest.mark.parametrize("header", [NEW["header"], None])
def test_a_baseline_with_no_constants_is_not_auditable_until_fit_learns_them(archive, tmp_path, header):
    folders = [with_c_band(product(archive, start, **NEW | {"header": header}), bias=3) for start in (0, 100)]
    out = tmp_path / "out"
    here("run", archive, "--out", out, "--band", "ku,c")
    tables = sral_batch.load_tables(out)
    assert tables["products"].query("mode == 'c'")[["verdict", "reason"]].values.tolist() == (
        [["not_auditable", "no_constants"]] * 2
    )
    assert tables["offsets"]["offset_db"].tolist() == [0] * 4
    assert "  C  " in pasted(tables["findings"]["next_step"].item().partition("learn them: ")[2])

    folders.append(with_c_band(product(archive, 200, **NEW | {"header": header}), bias=3.06))
    run = audit(archive, out, band="ku,c", calibrations=out / "learnt.yaml")
    assert [run.row(folder, "c")["verdict"] for folder in folders] == ["consistent", "consistent", "unexplained"]
    assert run["offsets"][["fitted_calibration", "offset_db"]].values.tolist() == [["bc006.2", 0]] * 6


def test_a_collection_that_names_no_baseline_goes_by_what_ku_fits(archive):
    assert c_row(with_c_band(product(archive, tail="MAR_O_NT_006")))["verdict"] == "consistent"


def test_a_reprocessing_passes_without_constants_for_it_and_fails_by_a_difference_in_it(archive):
    with_c_band(product(archive)), with_c_band(product(archive, **NEW), bias=3)
    twin = with_c_band(product(archive, tail="MR1_R_NT_005"))
    for variable in (SCALE_FACTOR, "agc_c_l1b_echo_plrm"):
        making.edit(twin, variable, slice(None), add=50)
    ku, both = (audit(archive, band=band) for band in ("ku", "ku,c"))
    assert ku["acceptance"]["passed"].all()
    rows = both["acceptance"].query("reference_processing == 'marine 005 O'").set_index("candidate_processing")
    assert rows["status"].to_dict() == {"marine 005 R": "failed", "marine 006 R": "passed"}
    assert "C band was not compared" in rows["not_judged"]["marine 006 R"]
    assert both["differences"][["mode", "term", "size_db"]].values.tolist() == [["c", "agc", approx(0.5)]]
    assert both["acceptance"]["delta_mean_db"].tolist() == ku["acceptance"]["delta_mean_db"].tolist()


def test_its_constants_are_marked_as_fitted_wherever_they_show(archive, tmp_path):
    folder = with_c_band(product(archive))
    assert FITTED in here("run", archive, "--out", tmp_path / "out", "--band", "ku,c", "--records", draw=True)
    assert "C band: fitted constants" in (tmp_path / "out/report.html").read_text()
    assert "C (fitted constants)" in (tmp_path / "out/figures/histogram-c.svg").read_text()
    assert summary(tmp_path / "out")["constants"]["bc004"]["fitted"]["S3A"]["A"]["c"]["sum_db"] == -261.432
    assert pd.read_parquet(tmp_path / "out/records").query("mode == 'c'")["offset_db"].isna().tolist() == [True] * 200
    assert "sum (fitted)" in here("explain", folder, "--band", "ku,c")
    assert json.loads(here("explain", folder, "--band", "c", "--json"))["modes"]["c"]["offset_db"] is None

    data = sral_batch.open_product(folder, "C")
    inputs, about = (data.altitude_m, data.agc_db, data.sig0_cal_db), {"satellite": "S3A", "mode": "c"}
    scale = sral_batch.scale_factor_db(*inputs, **about, calibration="bc004")
    assert FITTED in scale.long_name and np.abs(scale - data.scale_factor_db).max() <= 0.0051
    with pytest.raises(sral_batch.UsageError, match="no offset for the C band"):
        sral_batch.offset_db(**about, source="bc004")
    with pytest.raises(sral_batch.UsageError, match="no constants"):
        sral_batch.scale_factor_db(*inputs, **about, calibration="bc006.2")


def test_an_unknown_band_is_refused(archive):
    assert "'ka' is none of KU, C" in here("run", archive, "--band", "ka", status=2)
