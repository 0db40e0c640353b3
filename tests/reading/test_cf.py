"""Stored numbers to values and times, against netCDF4, cftime and xarray."""

import subprocess
import sys
import zlib
from contextlib import closing, contextmanager
from datetime import UTC, datetime

import cftime
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

from sral_batch.archive.names import known_name
from sral_batch.archive.sources import Source
from sral_batch.archive.spool import FileBytes
from sral_batch.config.settings import Limits
from sral_batch.errors import UnreadableProduct
from sral_batch.reading import fast_hdf5
from sral_batch.reading.cf import UndecodableTime, seconds_since_epoch
from sral_batch.reading.level1 import open_level1
from sral_batch.reading.netcdf import NetcdfFile

import making


@contextmanager
def opened(path, fast=True):
    with closing(FileBytes(str(path))) as content, closing(NetcdfFile(content, fast)) as file:
        yield file


@pytest.mark.filterwarnings("ignore:WARNING. valid", "ignore:invalid value")
def test_values_are_masked_and_scaled_as_netcdf4_does(tmp_path):
    cases = [
        ("i2", {"valid_range": np.array([-5, 100], "i2"), "scale_factor": 0.01, "add_offset": 3.0}),
        ("i4", {"valid_min": 0}),
        ("i4", {"valid_max": 100.0, "missing_value": np.array([-5, 1], "i4")}),
        ("i4", {"valid_range": [-5, 100], "valid_min": 0}),
        ("i2", {"valid_range": [0.5, 99.5]}),
        ("i2", {"valid_max": 10**6}),
        ("f4", {"valid_range": np.array([-0.1, 100], "f4")}),
        ("i1", {"_Unsigned": "true"}),
        ("i2", {"_Unsigned": "True", "scale_factor": 0.01, "missing_value": np.int16(-6)}),
        ("i2", {"_Unsigned": "true", "valid_range": np.array([1, -6], "i2")}),
        ("i4", {"_Unsigned": "true", "valid_min": np.int32(101)}),
    ]
    with netCDF4.Dataset(tmp_path / "test.nc", "w") as dataset:
        dataset.createDimension("t", 9)
        for at, (kind, attributes) in enumerate(cases):
            variable = dataset.createVariable(f"v{at}", kind, ("t",), zlib=True, fill_value=-2)
            variable[:] = [-100, -6, -5, -2, 0, 1, 100, 101, 127]
            variable.setncatts(attributes)
    with netCDF4.Dataset(tmp_path / "test.nc") as dataset:
        expected = {name: variable[:].astype(float).filled(np.nan) for name, variable in dataset.variables.items()}
    for fast in (True, False):
        with opened(tmp_path / "test.nc", fast) as file:
            for name, values in expected.items():
                np.testing.assert_allclose(file.values(name), values, rtol=1e-15, err_msg=name)


WHEN = datetime(2024, 3, 5, 10, tzinfo=UTC)
SECONDS = (WHEN - datetime(2000, 1, 1, tzinfo=UTC)).total_seconds()


@pytest.mark.parametrize("calendar", ["Gregorian", "proleptic_gregorian", "noleap", "all_leap", "360_day", "julian"])
def test_times_are_those_that_cftime_encoded(calendar):
    when = cftime.datetime(*WHEN.timetuple()[:6], calendar=calendar.lower())
    for units in (
        "seconds since 2000-01-01 00:00:00.0",
        "seconds since 2000-1-1",
        "Secs since 1970-01-01T00:00:00Z",
        "days since 1-1-1",
        "hours since 1-1-1 1:2:3.5",
        "hr since 2024-03-06 01:30:00 +05:30",
        "milliseconds since 1992-10-8 15:15:42.5 -06:00",
        "min since 1985-01-01 00:00:00 UTC",
    ):
        values = np.array([cftime.date2num(when, units, calendar.lower()), np.nan], float)
        np.testing.assert_allclose(seconds_since_epoch(values, units, calendar), [SECONDS, np.nan], rtol=0, atol=2e-5)


@pytest.mark.parametrize("calendar", [None, "noleap"])
@pytest.mark.parametrize(
    ("value", "units"),
    [
        (1, "hours since 2024-03-05 09"),
        (1, " hour  since 2024-03-05  09:00"),
        (4, "h since 2024-03-05 -06:00"),
        (5e5, "microseconds since 2024-03-05 03:59:59.5 -6"),
    ],
)
def test_origins_that_cftime_alone_would_misread(value, units, calendar):
    assert seconds_since_epoch(np.array([float(value)]), units, calendar) == [SECONDS]


@pytest.mark.parametrize("unit", ["ns", "us"])
def test_times_as_xarray_writes_them(tmp_path, unit):
    times = np.array(["2024-03-05T10:00:00.000000007", "NaT", "2024-03-05T10:00:00.049701"], f"datetime64[{unit}]")
    xr.Dataset({"time": ("t", times)}).to_netcdf(tmp_path / "test.nc")
    with opened(tmp_path / "test.nc") as file:
        np.testing.assert_allclose(file.times("time") - SECONDS, [0, np.nan, 0.049701], rtol=0, atol=3e-7)


def test_a_date_that_never_was_is_no_time():
    seconds = seconds_since_epoch(np.array([58.5, 59.5, 60.5]), "days since 2000-01-01", "360_day")
    np.testing.assert_array_equal(seconds / 86400, [59.5, np.nan, 60.5])


@pytest.mark.parametrize(
    "attributes",
    [
        {"units": "s"},
        {"units": "months since 2000-01-01"},
        {"units": "seconds since 2000-01-01 00:00 EST"},
        {"units": "seconds since 2000-13-01"},
        {"units": "s since 20240305T095900Z"},
        {"calendar": "none"},
    ],
)
def test_a_time_that_cannot_be_decoded_costs_only_the_time(tmp_path, attributes):
    path = making.netcdf_of(making.product(tmp_path, seconds=1))
    with netCDF4.Dataset(path, "r+") as dataset:
        dataset["time_l1b_echo_sar_ku"].setncatts(attributes)
    with open_level1(known_name(path.parent.stem), Source.of(str(path)), Limits()) as product:
        with pytest.raises(UndecodableTime, match=next(iter(attributes.values()))):
            product.field("time", "sar")
        assert product.field("agc_ku", "sar")[0] == 30


def test_the_usual_time_unit_needs_neither_cftime_nor_xarray():
    code = "from sral_batch.reading.cf import *; import sys; assert not {'cftime', 'xarray'} & set(sys.modules)"
    use = "seconds_since_epoch(np.zeros(1), 'seconds since 2000-01-01 00:00:00.0', 'gregorian'); assert"
    subprocess.run([sys.executable, "-c", code.replace("assert", use)], check=True)


def flipped(chunk):
    return chunk[:9] + bytes([chunk[9] ^ 4]) + chunk[10:]


VALUES = np.random.default_rng(0).integers(0, 10**6, 20 * fast_hdf5.MANY_CHUNKS, "i4")
RAW = VALUES.tobytes()
DAMAGE = {
    "a flipped bit": {7: flipped(zlib.compress(RAW[560:640]))},
    "cut off": {7: zlib.compress(RAW[:80])[:-3]},
    "too long": {7: zlib.compress(RAW[560:644])},
    "the last too short": {fast_hdf5.MANY_CHUNKS - 1: zlib.compress(RAW[-80:-4])},
    "one short and the next long": {7: zlib.compress(RAW[560:636]), 8: zlib.compress(RAW[636:720])},
}


@pytest.mark.parametrize("damage", [None, *DAMAGE])
def test_chunks_inflated_together_are_each_checked(tmp_path, monkeypatch, damage):
    with netCDF4.Dataset(tmp_path / "test.nc", "w") as dataset:
        dataset.createDimension("t", len(VALUES))
        dataset.createVariable("v", "i4", ("t",), zlib=True, shuffle=False, chunksizes=(20,))[:] = VALUES
    with h5py.File(tmp_path / "test.nc", "r+") as file:
        for at, chunk in DAMAGE.get(damage, {}).items():
            file["v"].id.write_direct_chunk((20 * at,), chunk)
    with opened(tmp_path / "test.nc") as file:
        if damage:
            with pytest.raises(UnreadableProduct, match="v has a damaged chunk"):
                file.read("v")
        else:
            monkeypatch.delattr(fast_hdf5, "_inflate_one_by_one")
            np.testing.assert_array_equal(file.read("v"), VALUES)
