"""The six real products, where SRAL_BATCH_REAL names their folder."""

import json
import shutil
import zipfile
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

import sral_batch
from sral_batch.archive.names import parse_name
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Limits
from sral_batch.correction.editing import edit_file
from sral_batch.reading.header import MARK, MARK_CONSTANTS, MARK_ORIGIN
from sral_batch.reading.level1 import BUDGET_STEMS, CONTEXT_STEMS, VELOCITY_STEMS, open_level1

import making
from running import audit, here


@pytest.fixture(scope="module")
def results(real, tmp_path_factory):
    out = tmp_path_factory.mktemp("real") / "results"
    here("run", real / "products", "--out", out, "--verify-md5", draw=True)
    return out


def unpacked(real, pattern, folder):
    (path,) = (real / "products").glob(pattern)
    with zipfile.ZipFile(path) as file:
        file.extractall(folder)
    return folder / f"{path.stem}.SEN3"


def test_residuals_equal_those_of_an_independent_script(real, results):
    expected = pd.read_csv(real / "expected_residuals.csv").set_index(["product", "mode"]).sort_index()
    found = sral_batch.load_tables(results)["products"].set_index(["product", "mode"]).sort_index()
    assert found.index.equals(expected.index)
    old_sar = [("_20181123T" in name and mode == "sar") for name, mode in expected.index]
    for column in expected.filter(like="_db"):
        assert found[column].tolist() == approx(
            (expected[column] - 10 * np.log10(64) * np.array(old_sar)).tolist(), abs=1e-6
        )
    for column in ("n_compared", "n_over_note_limit"):
        assert found[column].tolist() == expected[column].tolist()


def test_five_are_consistent_and_the_one_of_2018_is_unexplained(results):
    rows = sral_batch.load_tables(results)["products"]
    old, rest = rows[rows["level"] == "L1B-S"], rows[rows["level"] != "L1B-S"]
    assert set(zip(rest["satellite"], rest["verdict"], rest["offset_db"], rest["message"], strict=True)) == {
        ("S3A", "consistent", 0.46, ""),
        ("S3B", "consistent", 0.42, ""),
    }
    assert old[["verdict", "declared_calibration"]].values.tolist() == [["unexplained", "pre-bc004"]] * 2
    assert old["message"].str.contains("constant bias of +0.476 dB", regex=False).all()
    assert old["offset_db"].isna().all()


def test_every_known_name_parses(real):
    for text in (real / "product_names.txt").read_text().split():
        name = parse_name(text)
        assert name.created == datetime.strptime(text[48:63], "%Y%m%dT%H%M%S").replace(tzinfo=UTC)
        assert name.cycle == (int(text[69:72]) if text[69:72].isdigit() else None)
        assert (name.collection or "___") == text[91:]


def test_both_readers_give_identical_arrays(real):
    for path in (real / "products").iterdir():
        arguments = parse_name(path.stem), Source.of(str(path)), Limits()
        with open_level1(*arguments) as fast, open_level1(*arguments, fast=False) as general:
            for mode in fast.modes:
                for stem in (*BUDGET_STEMS, *VELOCITY_STEMS, *CONTEXT_STEMS):
                    assert fast.has(stem, mode) == general.has(stem, mode)
                    if fast.has(stem, mode):
                        assert fast.file.variable(fast.variable(stem, mode)).chunked
                        np.testing.assert_array_equal(fast.field(stem, mode), general.field(stem, mode), strict=True)


def test_a_level_2_file_under_an_l1b_name_is_unreadable(real, archive):
    shutil.copy(real / "level2_standard_measurement.nc", archive / f"{making.name()}.nc")
    shutil.copy(real / "level2_standard_measurement.nc", archive)
    run = audit(archive)
    assert "Level-2" in run.row(making.name())["message"]
    assert sorted(run["inventory"]["status"]) == ["selected", "unsupported"]


def test_the_marine_header_declares_bc006_2(real, archive):
    header = json.loads((real / "marine_l1b_header_006.02.json").read_text())["global_attributes"]
    folder = making.product(archive, satellite="S3B", bias=0.42, header=header).rename(archive / header["product_name"])
    row = audit(archive).row(folder)
    assert (row["declared_calibration"], row["verdict"], row["offset_db"]) == ("bc006.2", "consistent", 0)


def test_a_twin_differs_by_its_constants_and_its_sig0_cal(real, archive):
    folder = unpacked(real, "S3B_SR_1_SRA____20230308*", archive)
    twin = shutil.copytree(folder, archive / folder.name.replace("_O_NR_004", "_R_NT_005"))
    for tag in ("sar_ku", "plrm"):
        making.edit(twin, f"scale_factor_ku_l1b_echo_{tag}", slice(None), add=49)
        making.edit(twin, f"sig0_cal_ku_l1b_echo_{tag}", slice(None), add=7)
    pairs = audit(archive)["pairs"]
    assert pairs["n_matched"].tolist() == [483, 471]
    expected = {"mean": 0.49, "constants": 0.42, "sig0_cal": 0.07, "agc": 0, "geometry": 0, "unexplained": 0}
    for part, value in expected.items():
        assert pairs[f"delta_{part}_db"].tolist() == approx([value] * 2, abs=1e-9)


def test_corrected_products_fit_bc006_2_and_open_in_xarray(real, results, tmp_path):
    assert "5 corrected" in here("correct", results, "--to", tmp_path / "copies")
    rows = audit(tmp_path / "copies", verify_md5=True)["products"]
    columns = ["verdict", "declared_calibration", "fitted_calibration", "offset_db", "message"]
    assert rows[columns].values.tolist() == [["consistent", "bc006.2", "bc006.2", 0, ""]] * 9
    original = unpacked(real, "S3A*", tmp_path)
    copy = tmp_path / "copies" / original.name
    with xr.open_dataset(making.netcdf_of(original)) as old, xr.open_dataset(making.netcdf_of(copy)) as new:
        changed = [name for name in old.variables if not old[name].variable.identical(new[name].variable)]
        assert changed == ["scale_factor_ku_l1b_echo_sar_ku", "scale_factor_ku_l1b_echo_plrm"]
        assert (new[changed[0]] - old[changed[0]]).values == approx(0.46)


def test_the_marks_of_a_real_product_can_be_replaced_again_and_again(real, tmp_path):
    path = making.netcdf_of(unpacked(real, "S3A*", tmp_path))
    # HDF5 2.0 fails at these sizes, if one opening of the file both deletes and creates attributes.
    for sizes in ((7, 364, 594), (7, 430, 600), (7, 421, 690)):
        marks = {key: "x" * size for key, size in zip((MARK, MARK_CONSTANTS, MARK_ORIGIN), sizes, strict=True)}
        edit_file(path, [], marks, "y" * 107)
    with xr.open_dataset(path) as dataset:
        assert marks.items() <= dataset.attrs.items() and len(dataset.history.split()) == 3


def test_the_real_l1a_gives_its_check_values(real, tmp_path):
    here("rcs", *(real / "products").glob("*SRA_A_*"), "--out", tmp_path / "rcs.parquet")
    bursts = pd.read_parquet(tmp_path / "rcs.parquet")
    assert bursts["pu_db"].tolist() == approx([27.454, 28.890, 25.768, 26.752], abs=5e-4)
    assert bursts["scale_rcs_dbsqm"].tolist() == approx([53.431] * 4, abs=5e-4)
