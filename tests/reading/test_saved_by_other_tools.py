"""Files as MATLAB, cdo, RADS, NCO and git leave them give the result of a clean one, or a message with the cause."""

import shutil

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

from sral_batch import UnreadableProduct, UsageError, corrected_sigma0, open_product

import making
import making_level2 as level2
from making import T0, netcdf_of, product
from making_waveforms import with_waveforms
from running import audit

OCEAN = "sig0_ocean_20_ku"
TIMES = ("time_l1b_echo_sar_ku", "time_l1b_echo_plrm")
PERIOD = {"first_meas_time": "2023-03-04T12:00:00.02Z", "last_meas_time": "2023-03-04T12:00:09.95Z"}


def without_units(folder, change):
    with netCDF4.Dataset(netcdf_of(folder), "a") as dataset:
        for name in TIMES:
            dataset[name][:] = change(dataset[name][:])
            if "units" in dataset[name].ncattrs():
                dataset[name].delncattr("units")
    return folder


@pytest.mark.parametrize(
    "change",
    [lambda s: s / 86400 + 730486, lambda s: s + 946684800, lambda s: s - s[0], lambda s: s / 86400 + 51544],
    ids=["MATLAB", "Unix", "elapsed", "MJD"],
)
def test_times_of_no_known_unit_are_lost(archive, change):
    folder = without_units(product(archive), change)
    assert open_product(folder)["time"].isnull().all()
    row = audit(archive).row(folder)
    assert row["verdict"] == "consistent" and "has no units" in row["message"]


def test_times_with_no_unit_are_believed_in_the_products_period(archive):
    times = open_product(without_units(product(archive), lambda seconds: seconds))["time"].values
    assert times[0] == np.datetime64(T0.replace(tzinfo=None))


def cut(real, baseline, records, rate="20_ku"):
    names = [f"{stem}_{rate}" for stem in ("lat", "lon", "instr_op_mode")] + [f"sig0_ocean_{rate[:2]}_ku"]
    data = xr.load_dataset(real / f"level2_marine_{baseline}.nc", decode_timedelta=False).reset_coords()
    return data[names].isel({f"time_{rate}": records})


def timeless(folder, *parts, without=()):
    (axis,) = parts[0].dims
    xr.concat(parts, axis).drop_vars([axis, *without]).drop_encoding().to_netcdf(path := folder / "saved.nc")
    return path


@pytest.mark.parametrize("rate", ["20_ku", "01"])
@pytest.mark.parametrize("records", [slice(None), slice(300, 500), slice(-200, None), np.r_[:100, 1200:1300]])
def test_positions_show_that_values_with_no_time_are_of_the_headers_pass(real, tmp_path, rate, records):
    path = timeless(tmp_path, cut(real, "005.02", records, rate))
    data = xr.load_dataset(path)
    data["sig0_ocean_" + rate[:2] + "_ku"][:] = 11.0  # Sea ice has left none near the pole.
    data.to_netcdf(path)
    assert corrected_sigma0(path, f"sig0_ocean_{rate[:2]}_ku").values == approx(11.885)


@pytest.mark.parametrize(
    ("own", "other"),
    [(slice(5000, 5200), slice(5000, 5200)), (slice(5000, 5200), slice(9000, 9200)), (slice(0, 0), slice(5000, 5200))],
    ids=["same latitudes", "further north", "the other pass alone"],
)
def test_a_header_does_not_speak_for_another_track(real, tmp_path, own, other):
    path = timeless(tmp_path, cut(real, "005.01", own), cut(real, "005.02", other))
    with pytest.raises(UsageError, match="have no time, nor positions that show") as refusal:
        corrected_sigma0(path, OCEAN)
    assert "use corrected_sigma0" not in str(refusal.value)


def test_nor_for_other_cycles_of_its_track_or_for_values_with_no_position(real, tmp_path):
    own = cut(real, "005.02", slice(5000, 5200))
    site = own.isel(time_20_ku=[0, 7, 12, 19])
    for parts, without in (((own, own), ()), ((site,), ()), ((own,), ("lat_20_ku", "lon_20_ku"))):
        with pytest.raises(UsageError, match="have no time"):
            corrected_sigma0(timeless(tmp_path, *parts, without=without), OCEAN)


@pytest.mark.parametrize(
    "stated",
    [{"header": {"processing_baseline": "SR__L1M.006.02.00"}, "tail": "MR1_R_NT_006"}, {"tail": "MR1_R_NT_G62"}],
)
def test_waveforms_without_their_factor_give_no_sigma0_whatever_their_attributes(archive, stated):
    folder = with_waveforms(product(archive, bias=0.46, **stated), factor=True)
    assert open_product(folder, waveforms=True)["sigma0_db"].notnull().all()
    with netCDF4.Dataset(netcdf_of(folder), "a") as dataset:
        dataset["i2q2_meas_ku_l1b_echo_sar_ku"].scale_factor = 1.0
        dataset.renameVariable("scale_i2q2_meas_ku_l1b_echo_sar_ku", "unused")
    with pytest.raises(UnreadableProduct, match="scale_i2q2_meas_ku_l1b_echo_sar_ku is missing"):
        open_product(folder, waveforms=True)


def renamed(folder, path, **header):
    next(folder.glob("*.nc")).rename(path)
    shutil.rmtree(folder)
    with netCDF4.Dataset(path, "a") as dataset:
        dataset.delncattr("product_name")
        dataset.setncatts(PERIOD | header)
    return path


def test_a_pass_of_rads_is_identified_and_supersedes_no_original(archive, tmp_path):
    original = level2.product(archive, files=["standard"])
    remains = {"product_name": "S3A_SR_2_WAT___080_201______MAR_O_NT_005.nc", "creation_time": "2023-03-05T12:00:01Z"}
    path = renamed(level2.product(tmp_path, files=["reduced"]), archive / "p201.nc", cycle_number=80, **remains)
    assert corrected_sigma0(path, "sig0_ocean_01_ku").attrs["offset_db"] == 0.885
    run = audit(archive, level="L2")
    rows = run["products"].drop_duplicates("product").set_index("product")
    derived = "S3A_SR_2_WAT____20230304T120000_20230304T120010_20230305T120001______080__________MAR_O_NT_005"
    assert rows["superseded"].to_dict() == {original.stem: False, derived: True} and run["findings"].empty


def test_what_a_header_does_not_tell_stays_unknown(archive, tmp_path):
    product(archive), product(archive, 100)
    header = {"processing_baseline": "SR__L1M.005.02.00"}
    renamed(product(tmp_path, header=header), archive / "subset.nc", product_name="subset of a pass")
    run = audit(archive)
    for table in (run["products"], run["inventory"]):
        row = table[table["path"].str.endswith("subset.nc")].iloc[0]
        assert (row["satellite"], row["level"], row["collection"], row["start"]) == ("S3A", "L1B", "005", T0)
        assert row[["created", "cycle", "relative_orbit", "centre", "platform", "timeliness"]].isna().all()
    assert set(run["products"]["offset_db"]) == {0.46} and run["acceptance"].empty and run["findings"].empty


def test_a_header_with_no_period_identifies_nothing(archive, tmp_path):
    product(archive)
    renamed(product(tmp_path, 100), archive / "subset.nc", first_meas_time="yesterday")
    assert audit(archive)["problems"]["reason"].tolist() == ["unidentified"]


@pytest.mark.parametrize(
    ("bias", "rounding", "stated", "cause"),
    [
        (
            0.0,
            {"significant_digits": 3, "quantize_mode": "GranularBitRound"},
            "SignificantDigits = 3",
            "lossy_compression",
        ),
        (0.0, {"significant_digits": 7, "quantize_mode": "BitRound"}, "SignificantBits = 7", "lossy_compression"),
        (0.0, {"least_significant_digit": 0}, "least_significant_digit = 0", "lossy_compression"),
        (3.0, {"least_significant_digit": 3}, "least_significant_digit = 3", "constant_bias"),
        (0.0, {"least_significant_digit": 4}, "least_significant_digit = 4", None),
    ],
)
def test_lossy_compression_is_named(archive, bias, rounding, stated, cause):
    path = netcdf_of(folder := product(archive, bias=bias, fields={"agc_ku": 30.37 + np.arange(200) / 50}))
    data = xr.load_dataset(path).drop_encoding()
    data.to_netcdf(
        path, encoding={name: {"zlib": True, **rounding} for name in data if name.startswith(("scale", "agc"))}
    )
    (folder / "xfdumanifest.xml").unlink()
    row = audit(archive).row(folder)
    assert row["cause"] == cause and "lossy compression" in row["message"] and stated in row["message"]


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (f"version https://git-lfs.github.com/spec/v1\noid sha256:{'0' * 64}\nsize 79482\n", "Git LFS pointer"),
        ("/annex/objects/MD5E-s79482--00.nc\n", "git-annex pointer"),
        (None, "git-annex pointer"),
    ],
)
def test_a_pointer_whose_content_was_never_fetched_is_named(archive, content, advice):
    product(archive, 100)
    for path in (netcdf_of(product(archive)), archive / f"{making.name(200)}.zip", archive / "pass.nc"):
        path.unlink(missing_ok=True)
        path.write_text(content) if content else path.symlink_to("../.git/annex/objects/Xy/Zw/MD5E-s79482--00.nc")
    run = audit(archive)
    messages = pd.concat([run["products"].query("verdict == 'unreadable'")["message"], run["problems"]["message"]])
    assert len(messages) == 3 and messages.str.contains(f"{advice}, whose content was never fetched").all()
