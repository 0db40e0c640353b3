"""A Level-2 offset belongs to the records that its evidence is about: joined, corrected, cut and broken files."""

import json
import shutil
from contextlib import nullcontext

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

import sral_batch
from sral_batch import corrected_sigma0

import making
import making_level2 as level2
from running import audit, here

OCEAN, OCOG = "sig0_ocean_20_ku", "sig0_ocog_20_ku"
STANDARD = {"files": ["standard"]}
THREE = {"files": ["enhanced", "standard", "reduced"]}
NEW = {"baseline": "006.02", "biases": level2.NEW, "shift": 0.46, "tail": "MAR_O_NT_G62"}
YEAR = 365 * 86400


def file_of(folder, kind=""):
    (file,) = folder.glob(f"{kind}*.nc")
    return file


def join(first, *others, header=None):
    """Append the records of other products to the first, under its header."""
    parts = [xr.load_dataset(file_of(each), decode_cf=False) for each in (first, *others)]
    axes = [
        xr.concat([part[[key for key in part.data_vars if part[key].dims == (axis,)]] for part in parts], axis)
        for axis in parts[0].dims
    ]
    xr.merge(axes).assign_attrs(parts[0].attrs | (header or {})).to_netcdf(file_of(first))
    return first


def offsets(run, folder):
    return run["level2_offsets"].query("product == @folder.stem").set_index("variable")


def explained(path):
    return {row["variable"]: row for row in json.loads(here("explain", path, "--json"))["sigma0"]}


@pytest.mark.parametrize("start", [10, 12, 3000, -10, -YEAR])
def test_another_pass_takes_no_offset_from_the_header(archive, tmp_path, start):
    joined = join(level2.product(archive, **STANDARD), level2.product(tmp_path, start, **STANDARD, **NEW))
    for variable, n_own, value in ((OCEAN, 200, 11.46), (OCOG, 200, 11.46), ("sig0_ocean_01_ku", 10, 11.46)):
        with pytest.warns(UserWarning, match=f"{n_own} of its {2 * n_own} values lie outside the header's period"):
            sigma0 = corrected_sigma0(joined, variable)
        assert sigma0[:n_own].values == approx(value, abs=0.006) and sigma0[n_own:].isnull().all()
    assert sigma0.attrs["offset_db"] == 0.885


def test_the_exact_times_of_the_header_part_passes_that_abut(archive, tmp_path):
    first = level2.product(archive, **STANDARD, keep=lambda since: since < 9.6)
    second = level2.product(tmp_path, 9, **STANDARD, keep=lambda since: since >= 0.6)
    join(first, second, header={"first_meas_time": "2023-03-04T12:00:00Z", "last_meas_time": "2023-03-04T12:00:09.55Z"})
    with pytest.warns(UserWarning, match="outside"):
        assert corrected_sigma0(first, OCOG).notnull().values.tolist() == [True] * 192 + [False] * 188


@pytest.mark.parametrize("time", [lambda t: t + 1.4, lambda t: t - 1.4, lambda t: t.astype("f4"), lambda t: t * np.nan])
def test_rounded_or_lost_times_are_no_other_pass(archive, time):
    with netCDF4.Dataset(file_of(folder := level2.product(archive, 25, **STANDARD)), "r+") as dataset:
        dataset["time_20_ku"][:] = time(dataset["time_20_ku"][:])
    assert corrected_sigma0(folder, OCOG).values == approx(11.46)


def test_the_table_gives_no_offset_that_holds_for_only_part_of_a_file(archive, tmp_path):
    source = making.product(archive, 0, 10)
    joined = join(level2.product(archive, **STANDARD, sources=[source]), level2.product(tmp_path, 3000, **STANDARD))
    row = offsets(audit(archive, level="L1B,L2"), joined).loc[OCEAN]
    assert pd.isna(row["offset_db"]) and (row["n_outside"], row["calibration_by"]) == (200, "level1")
    assert "outside the header's period, 2023-03-04 12:00:00 to 2023-03-04 12:00:10" in row["message"]


def test_a_file_with_no_record_of_its_header_has_no_offset(archive):
    with netCDF4.Dataset(file_of(folder := level2.product(archive, **STANDARD)), "r+") as dataset:
        dataset["time_20_ku"][:] += YEAR
    with pytest.raises(sral_batch.UsageError, match="200 of its 200 values lie outside"):
        corrected_sigma0(folder, OCEAN)


@pytest.mark.parametrize("make", [making.product, level2.product])
def test_records_of_other_passes_do_not_make_a_copy_the_fullest(archive, tmp_path, make):
    whole, joined = make(archive / "b", 0, 10), make(archive / "a", 0, 10)
    with netCDF4.Dataset(file_of(joined, "*measurement"), "r+") as dataset:
        for time in (each for key, each in dataset.variables.items() if key.startswith("time")):
            time[len(time) // 2 :] += 3000
    run = audit(archive, level="L1B,L2")
    assert set(run["products"]["path"]) == {str(whole)}
    assert "outside the product's period" in run["inventory"].query("status == 'duplicate'")["message"].item()


def single_records(archive, folder, shifts, speeds=(7519, 7547)):
    """An enhanced file with one record from each of several passes, flown at speeds that its positions cannot show."""
    made = [
        level2.product(
            folder if at else archive, at * 2_000_000, keep=lambda since: since == 0,
            shift=shift + 10 * np.log10(speeds[at % 2] / level2.SPEED),
        )
        for at, shift in enumerate(shifts)
    ]  # fmt: skip
    return join(*made)


def test_single_records_of_many_passes_are_audited_with_a_nominal_speed(archive, tmp_path):
    joined = single_records(archive, tmp_path, [0] * 6)
    # They are 0.008 dB off for their speed, and up to 0.005 dB for rounding.
    row = sral_batch.audit_product(joined, tolerance_db=0.0055).set_index("mode").loc["sar"]
    assert (row["verdict"], row["n_compared"], row["offset_db"]) == ("consistent", 6, 0.46)
    assert "nominal speed of 7533 m/s" in row["message"] and "widened by 0.009" in row["message"]
    assert explained(joined)[OCOG]["offset_db"] == 0.46 and corrected_sigma0(joined, OCOG).notnull().all()
    with pytest.warns(UserWarning, match="5 of its 6 values lie outside"):
        assert corrected_sigma0(joined, OCEAN).notnull().values.tolist() == [True] + [False] * 5


def test_their_own_numbers_decide_the_calibration_of_such_records(archive, tmp_path):
    joined = single_records(archive, tmp_path, [0] * 5 + [0.46] * 4 + [0.2], speeds=(7530, 7530))
    with pytest.warns(UserWarning, match="their own scale factors show, or none for 1"):
        sigma0 = corrected_sigma0(joined, OCOG)
    assert sigma0.values == approx([11.46] * 9 + [np.nan], nan_ok=True)
    assert sigma0["added_db"].values == approx([0.46] * 5 + [0] * 4 + [np.nan], nan_ok=True)
    assert "offset_db" not in sigma0.attrs and explained(joined)[OCOG]["offset_db"] is None


def test_only_a_record_with_the_nominal_speed_has_the_wider_tolerance(archive):
    def verdict(start, second):
        gaps = {"keep": lambda since: (since < 3) | (since == 5) | (since >= 7)}
        made = level2.product(archive, start, **gaps, shift=lambda since: 0.03 * (since == second))
        return sral_batch.audit_product(made, tolerance_db=0.0245).set_index("mode").loc["sar", "verdict"]

    assert (verdict(0, 5), verdict(100, 8)) == ("consistent", "outliers")


def write_back(folder, variable, **options):
    sigma0 = corrected_sigma0(folder, variable, **options)
    with netCDF4.Dataset(file_of(folder), "r+") as dataset:
        dataset[variable][:] = sigma0.values
        dataset[variable].setncatts(sigma0.attrs)


@pytest.mark.parametrize(("kind", "target", "left_db"), [("standard", "bc006.2", 0), ("enhanced", "bc005", 0.46)])
def test_a_value_is_corrected_once(archive, kind, target, left_db):
    folder = level2.product(archive, files=[kind], sources=[making.product(archive, 0, 10)])
    write_back(folder, OCEAN, target=target)
    rows = offsets(audit(archive, level="L1B,L2"), folder)
    assert rows.loc[[OCEAN, OCOG], "offset_db"].tolist() == [left_db, 0.46]
    assert rows.loc[OCEAN, "calibration_by"] == "corrected" and "corrected already" in rows.loc[OCEAN, "message"]
    for _ in range(2):
        assert corrected_sigma0(folder, OCEAN).values == approx(11.46, abs=0.011)
        write_back(folder, OCEAN)


def test_a_saved_result_is_not_corrected_again(archive, tmp_path):
    folder = level2.product(archive, **STANDARD)
    corrected_sigma0(folder, OCOG).to_netcdf(saved := tmp_path / f"{folder.stem}.nc")
    assert corrected_sigma0(saved, OCOG).values == approx(11.46)


@pytest.mark.parametrize(
    ("attributes", "is_db"),
    [({"units": "1"}, False), ({"units": "0.01 dB"}, False), ({"scale_factor": 1.0}, False), ({"units": "DB"}, True)],
)
def test_a_variable_that_is_not_in_db_gets_no_offset(archive, attributes, is_db):
    with netCDF4.Dataset(file_of(folder := level2.product(archive, **STANDARD)), "r+") as dataset:
        dataset[OCOG].setncatts(attributes)
    level2.product(archive, **STANDARD, **level2.G62)
    with nullcontext() if is_db else pytest.raises(sral_batch.UsageError, match="not in dB"):
        corrected_sigma0(folder, OCOG)
    run = audit(archive, level="L2")
    assert offsets(run, folder).loc[[OCOG, OCEAN], "offset_db"].notna().tolist() == [is_db, True]
    assert run["level2_pairs"].set_index("variable").loc[OCOG, "n_matched"] == 200 * is_db


def all_fill(file):
    with netCDF4.Dataset(file, "r+") as dataset:
        for variable in (each for key, each in dataset.variables.items() if key.startswith(("sig0", "scale"))):
            variable[:] = np.ma.masked


STUBS = {
    "empty_file": lambda file: file.write_bytes(b""),
    "unknown_format": lambda file: file.write_text("<html>Gateway timeout</html>"),
    "truncated": lambda file: file.write_bytes(file.read_bytes()[:3000]),
    "wrong_type": lambda file: netCDF4.Dataset(file, "w").close(),
    "no_valid_record": all_fill,
}


def packed(folder, suffix):
    return making.packed(folder, folder.with_suffix(suffix)) if suffix else folder


@pytest.mark.parametrize("suffix", ["", ".zip", ".tgz"])
def test_the_next_file_stands_in_for_a_stub_which_is_reported(archive, suffix):
    folders = [level2.product(archive, 100 * at, **THREE) for at in range(len(STUBS) + 1)]
    for folder, spoil in zip(folders, STUBS.values(), strict=False):
        spoil(file_of(folder, "enhanced"))
    for path in [packed(folder, suffix) for folder in folders][:-1]:
        with pytest.warns(UserWarning, match="standard_measurement.nc stands in for enhanced_measurement.nc"):
            assert corrected_sigma0(path, OCOG).values == approx(11.46)
    for tolerance_db, n_read in ((0.016, len(folders)), (0.02, 0)):
        run = audit(archive, level="L2", tolerance_db=tolerance_db)
        assert run.n_read == n_read and sorted(run["problems"]["reason"]) == sorted(STUBS)
        assert [offsets(run, folder).loc[OCEAN, "offset_db"] for folder in folders] == [0.885] * len(folders)
        assert run["findings"]["message"].str.contains("stands in").any()
        assert (run["inventory"]["status"] == "selected").sum() == len(folders)
        assert len(run["inventory"].query("product == @folders[-1].stem")) == 1


def test_strict_fails_on_a_stub_though_the_next_file_stands_in(archive, tmp_path):
    folder, words = level2.product(archive, **THREE), ("run", archive, "--out", tmp_path / "out", "--level", "L2")
    here(*words, "--strict")
    STUBS["unknown_format"](file_of(folder, "enhanced"))
    assert "web page" in here(*words, "--strict", status=3)


@pytest.mark.parametrize("suffix", ["", ".zip"])
def test_a_variable_that_was_cut_out_comes_from_the_next_file(archive, suffix):
    folder = level2.product(archive, **THREE, shift=0.46, extra={"sig0_ice_20_ku": ""})
    file = file_of(folder, "enhanced")
    xr.load_dataset(file, decode_cf=False).drop_vars([OCOG, "sig0_ice_20_ku"]).to_netcdf(file)
    with pytest.warns(UserWarning, match="taken from standard_measurement.nc"):
        assert corrected_sigma0(packed(folder, suffix), "sig0_ice_20_ku").attrs["calibration_by"] == "fitted"
    run = audit(archive, level="L2")
    assert offsets(run, folder).loc[OCOG, "offset_db"] == 0 and run["problems"].empty
    assert run.row(folder)["n_compared"] == 200


@pytest.mark.parametrize("suffix", ["", ".zip"])
def test_a_product_with_no_sound_file_is_unreadable(archive, suffix):
    folder = level2.product(archive, **THREE)
    for file in folder.glob("*.nc"):
        STUBS["truncated"](file)
    (row,) = sral_batch.audit_product(packed(folder, suffix)).to_dict("records")
    assert row["verdict"] == "unreadable" and "enhanced_measurement.nc" in row["message"]


def test_a_file_of_another_baseline_lends_no_variable(archive, tmp_path):
    file = file_of(folder := level2.product(archive))
    xr.load_dataset(file, decode_cf=False).drop_vars(OCEAN).to_netcdf(file)
    shutil.copy(file_of(level2.product(tmp_path, **STANDARD, **NEW)), folder)
    with pytest.raises(sral_batch.UsageError, match="has no Ku-band sigma0"):
        corrected_sigma0(folder, OCEAN)


def test_two_real_passes_joined(real, tmp_path):
    parts = [
        xr.load_dataset(real / f"level2_marine_005.0{issue}.nc", decode_timedelta=False)[[OCEAN]].isel(
            time_20_ku=slice(5000, 5200)
        )
        for issue in (1, 2)
    ]
    xr.concat(parts, "time_20_ku").to_netcdf(tmp_path / "series.nc")
    with pytest.warns(UserWarning, match="outside the header's period"):
        sigma0 = corrected_sigma0(tmp_path / "series.nc", OCEAN)
    np.testing.assert_allclose(sigma0, np.r_[parts[0][OCEAN] + 0.921, np.full(200, np.nan)], rtol=0, atol=1e-9)
