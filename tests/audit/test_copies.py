"""Which copy and which issue of a product counts, and what a selection says of values that match nothing."""

import os

import netCDF4
import pytest

import sral_batch
from sral_batch.pipeline import grouping

import making
import making_level2
from making import FILL, product
from running import audit

SCALE_FACTORS = ("scale_factor_ku_l1b_echo_sar_ku", "scale_factor_ku_l1b_echo_plrm")


def blank(folder, where=slice(None)):
    for variable in SCALE_FACTORS:
        making.edit(folder, variable, where, to=FILL)
    return folder


def corrected(folder):
    for variable in SCALE_FACTORS:
        making.edit(folder, variable, slice(None), add=46)
    with netCDF4.Dataset(making.netcdf_of(folder), "r+") as dataset:
        dataset.sral_batch_calibration = "bc006.2"
    return folder


def broken(folder):
    making.netcdf_of(folder).write_bytes(b"<html>")
    return folder


def test_the_fullest_uncorrected_copy_counts_and_a_warning_names_both(archive):
    # In each case the copy that must lose is the cheaper one, and the first by name.
    spoilt = {
        0: (lambda folder: blank(folder, slice(50, None)), "100 valid records, against 400"),
        100: (corrected, "corrected to bc006.2"),
        200: (broken, "unreadable"),
        300: (lambda folder: making.edit(folder, SCALE_FACTORS[0], 7, add=300) or folder, "differ"),
    }
    whole = {start: making.packed(product(archive / "b", start), archive / f"b/{start}.zip") for start in spoilt}
    other = {start: change(product(archive / "a", start)) for start, (change, _) in spoilt.items()}
    making.packed(product(archive / "a", 400), archive / "b/same.zip", keep=True)
    run = audit(archive)
    warnings = [each for each in run.summary["warnings"] if each.startswith("Copies")]
    assert len(warnings) == len(spoilt)
    for (start, (_, cause)), warning in zip(spoilt.items(), warnings, strict=True):
        row = run.row(making.name(start))
        assert (row["path"], row["verdict"], row["n_compared"]) == (str(whole[start]), "consistent", 200)
        assert row["offset_db"] == pytest.approx(0.46)
        assert all(str(part) in warning for part in (making.name(start), whole[start], other[start], cause))
    assert run["inventory"]["status"].value_counts().to_dict() == {"selected": 5, "duplicate": 5}


def test_a_corrected_copy_counts_before_an_original_with_no_valid_record(archive):
    blank(product(archive / "a"))
    copy = corrected(product(archive / "b"))
    assert sral_batch.audit_product(archive)["path"].tolist() == [str(copy)] * 2


def test_a_reissue_that_is_unreadable_or_all_fill_supersedes_nothing(archive, monkeypatch):
    monkeypatch.setattr(grouping, "MAX_PRODUCTS", 1)
    first = [product(archive, start) for start in (0, 100, 200, 300)]
    broken(product(archive, 0, made=2))
    blank(product(archive, 100, made=2, cycle=81))
    product(archive, 200, made=2, cycle=81)
    middle = product(archive, 300, made=2)
    broken(product(archive, 300, made=3))
    product(archive, 0, tail="MR1_R_NT_005")
    run = audit(archive)
    assert [run.row(folder)["superseded"] for folder in (*first, middle)] == [False, False, True, True, False]
    assert run["pairs"][["reference", "n_matched"]].values.tolist() == [[making.name(0), 200]] * 2
    sar = run["cycles"].query("mode == 'sar' and platform == 'O'")
    assert sar["n_compared"].sum() == 4 * 200


def test_a_selection_value_that_matches_nothing_is_named(archive):
    product(archive, satellite="S3B")
    product(archive, tail="MR1_R_NT_005")
    run = audit(archive, satellite="S3B,S3D", platform="O,R", cycles="80,90-95,99", level="L1B")
    assert run.summary["warnings"] == [
        "The selection satellite S3D matches no product.",
        "The selection platform R matches no product that the rest of the selection admits.",
        "The selection cycles 90-95 matches no product.",
        "The selection cycles 99 matches no product.",
    ]
    with pytest.raises(sral_batch.UsageError, match="satellite S3D matches no product"):
        audit(archive, satellite="S3D")


def test_a_damaged_level_2_product_says_which_of_its_files_it_is(archive):
    folder = making_level2.product(archive)
    os.truncate(folder / "enhanced_measurement.nc", 5000)
    (message,) = sral_batch.audit_product(folder)["message"]
    assert message.startswith("enhanced_measurement.nc: the netCDF file is truncated")
