"""Every record of a run as one lazy Dataset."""

import shutil
from unittest import mock

import dask.array
import numpy as np
import pytest
import xarray as xr

from sral_batch import RunError, UsageError, open_records
from sral_batch.extracts import packs
from sral_batch.records import dataset as records

import making
from making import product
from running import here

DAY = 86400


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Three passes of March and April, one biased, with a superseded issue and a twin. All are then deleted."""
    archive = tmp_path_factory.mktemp("records") / "archive"
    making.edit(product(archive, 0, 2), "agc_ku_l1b_echo_sar_ku", 7, to=making.FILL)
    product(archive, DAY, 3, bias=0.2)
    product(archive, 30 * DAY, 4, cycle=81, made=2)
    product(archive, 30 * DAY, 4, cycle=81, bias=5)
    product(archive, 0, 2, tail="MR1_R_NT_006", bias=0.46)
    here("run", archive, "--out", archive.with_name("results"))
    shutil.rmtree(archive)
    return archive.with_name("results")


@pytest.fixture
def data(results, monkeypatch):
    monkeypatch.setattr(records, "RECORDS_A_CHUNK", 50)
    return open_records(results, satellite="s3a", mode="SAR", platform="O")


def test_it_holds_each_record_with_its_residual_and_offset(data):
    assert dict(data.sizes) == {"time": 180} and data.chunks["time"] == (100, 80)
    assert data.product_number.values.tolist() == [0] * 40 + [1] * 60 + [2] * 80
    assert data.attrs["products"].split()[1] == making.name(DAY, 3)
    seconds = np.r_[np.arange(40) / 20, DAY + np.arange(60) / 20, 30 * DAY + np.arange(80) / 20]
    assert (data.time.values - np.datetime64("2023-03-04T12")) / np.timedelta64(1, "s") == pytest.approx(
        seconds, abs=1e-5
    )
    data = data.compute()
    inputs = (data[key].values for key in ("altitude_m", "speed_m_s", "agc_db", "sig0_cal_db"))
    expected_db = data.scale_factor_db.values - making.bc004_db("S3A", "sar", *inputs)
    np.testing.assert_allclose(data.residual_db, expected_db, atol=1e-6)
    assert np.isnan(data.residual_db[7]) and np.isnan(data.offset_db[40:100]).all()
    np.testing.assert_allclose(data.offset_db[100:], 0.46)
    assert {data[key].units for key in ("residual_db", "offset_db", "agc_db")} == {
        "dB"
    } and data.altitude_m.units == "m"


def test_nothing_is_loaded_until_it_is_asked_for_and_then_only_its_chunk(results, monkeypatch):
    monkeypatch.setattr(records, "RECORDS_A_CHUNK", 50)
    with mock.patch.object(packs, "load", wraps=packs.load) as load:
        data = open_records(results, satellite="S3A", mode="plrm", baseline=5)
        mean = (data.scale_factor_db + data.offset_db).where(data.lat > 0).mean()
        assert repr(data) and isinstance(mean.data, dask.array.Array) and "speed_m_s" not in data
        assert load.call_count == 0
        data.agc_db.data[100:].mean().compute()
        assert [call.args[-1] for call in load.call_args_list] == [{"agc_db"}]
        data.residual_db.data[100:].mean().compute()
        assert load.call_count == 2


@pytest.mark.parametrize("where", [5, -1, slice(95, 105), slice(3, None, 49), slice(None, None, -7), [170, 2, 99]])
def test_any_part_of_the_time_is_that_of_the_whole(data, where):
    part = data.isel(time=where).time.values
    np.testing.assert_array_equal(part, data.time.values[where])


def test_it_is_grouped_by_month_and_written_to_netcdf(data, tmp_path):
    assert data.groupby("time.month").count().residual_db.to_series().to_dict() == {3: 99, 4: 80}
    assert data.sel(time=slice("2023-03-05", "2023-03-06")).sizes["time"] == 60
    data.to_netcdf(tmp_path / "records.nc")
    written = xr.load_dataset(tmp_path / "records.nc")
    np.testing.assert_array_equal(written.time, data.time)
    np.testing.assert_array_equal(written.offset_db, data.offset_db)


def test_the_selection_is_that_of_a_run(results):
    def length(**selection):
        return open_records(results, satellite="S3A", mode="sar", **selection).sizes["time"]

    assert (length(cycles=81), length(platform="reprocessed"), length(start="2023-03-05", end="2023-03-05")) == (
        80,
        40,
        60,
    )
    assert (length(), length(versions="all"), length(cycles=81, superseded=True)) == (180, 300, 160)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"satellite": "S3B"}, "The run has S3A L1B 005 O"),
        ({"satellite": "S3A,S3B"}, "name one"),
        ({"mode": "c"}, "--band ku,c"),
        ({"mode": "lrm"}, "lrm"),
    ],
)
def test_a_selection_with_no_records_says_why(results, keys, cause):
    with pytest.raises(UsageError, match=cause):
        open_records(results, **{"satellite": "S3A", "mode": "sar"} | keys)


def test_a_lost_extract_is_an_error_and_never_fewer_records(results, tmp_path):
    out = shutil.copytree(results, tmp_path / "moved")
    data = open_records(out, satellite="S3A", mode="sar", platform="O")
    shutil.rmtree(out / "extracts")
    with pytest.raises(RunError, match="run the audit again"):
        data.residual_db.mean().compute()
    with pytest.raises(UsageError, match="no extract of 3 products"):
        open_records(out, satellite="S3A", mode="sar", platform="O")
