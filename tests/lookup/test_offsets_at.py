"""The offset at any time, from runs on made-up products. The note gives 0.46 dB for S3A and 0.42 dB for S3B."""

import ast
import re
import shutil
import sys
from datetime import date, timedelta, timezone

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
from numpy import nan
from numpy.testing import assert_allclose

from sral_batch import UsageError, load_tables, offsets_at

import making_level2
from making import T0, name, product
from running import call, here

NEW = {"bias": 0.46, "header": {"processing_baseline": "SR__L1M.006.02.00"}}
"""The keywords of a product of baseline 006.02, whose offset is 0."""
O6, R6 = "MAR_O_NT_006", "MR1_R_NT_G62"
NAIVE = T0.replace(tzinfo=None)


def stating(baseline):
    return {"processing_baseline": f"SR__L1M.{baseline}.00"}


def timed(start, n_records):
    """The fields of a product whose first record is at `start`, which its name cannot give to a fraction."""
    return {"time": (T0 - T0.replace(2000, 1, 1, 0)).total_seconds() + start + np.arange(n_records) / 20}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """One case every 100 s."""
    archive = tmp_path_factory.mktemp("lookup") / "archive"
    product(archive, 0, header=stating("005.02")), product(archive, 0, satellite="S3B")
    # Three processings of one pass.
    product(archive, 100, tail="MAR_O_NT_003", bias={"sar": 18.062}, header={"source": "IPF-SR-1 06.14"})
    product(archive, 100, tail="MR1_R_NT_005"), product(archive, 100, tail=R6, **NEW)
    # Faults: a bias, a broken file, a name of the wrong satellite, and two calibrations record by record.
    product(archive, 200, bias=0.2)
    (archive / f"{name(300)}.zip").touch()
    product(archive, 400, satellite="S3B").rename(archive / f"{name(400)}.SEN3")
    product(archive, 500, bias=0.46 * (np.arange(200) % 2))
    product(archive, 600, bias=0.46 * (np.arange(200) >= 90))
    # A pass that was made again, but for its end.
    product(archive, 700), product(archive, 700, 7, made=2, bias=0.46)
    # A faulty twin.
    product(archive, 800), product(archive, 800, tail=R6, bias=0.2)
    # Collection 006 holds two calibrations, and the last product states none.
    product(archive, 900, tail=O6, header=stating("006.01")), product(archive, 900, tail="MR1_R_NT_006", **NEW)
    product(archive, 1000, tail=O6)
    # Neighbours of two collections. Their names say that they meet at 1110 s, and their records at 1110.6 s.
    product(archive, 1100, fields=timed(1100.6, 200))
    product(archive, 1110, tail=O6, fields=timed(1110.6, 200), **NEW)
    # A later issue that cannot be read supersedes nothing, and one of another baseline does.
    product(archive, 1200), (archive / f"{name(1200, made=2)}.zip").touch()
    product(archive, 1300, tail=O6, header=stating("006.01")), product(archive, 1300, tail=O6, made=2, **NEW)
    # A later issue of less than half, which disagrees.
    product(archive, 1400, 20), product(archive, 1406, 8, made=2, bias=0.46)
    # Segments, in the last of which every other record is on the first's calibration.
    product(archive, 1500, bias=0.46 * np.r_[np.zeros(60), np.ones(30), np.arange(100) % 2, np.ones(10)])
    product(archive, 1600, fields={"oper_instr": np.arange(200) >= 100})
    making_level2.product(archive, 0, files=["standard"])
    making_level2.product(archive, 100, files=["standard"], baseline=None, biases=(-0.461, -1.631))
    here("run", archive, "--out", archive.with_name("results"), "--level", "L1B,L2")
    return archive.with_name("results")


def at(results, seconds, **keywords):
    times = np.datetime64(NAIVE, "us") + np.rint(np.multiply(seconds, 1e6)).astype("m8[us]")
    return offsets_at(results, times, **{"satellite": "S3A", "mode": "sar"} | keywords)


@pytest.mark.parametrize(
    ("seconds", "keywords", "expected"),
    [
        ([-5, 0, 9.95, 50], {}, [nan, 0.46, 0.46, nan]),
        ([5, 105], {"satellite": "b"}, [0.42, nan]),
        ([5], {"satellite": "S3C"}, [nan]),
        ([5, 105], {"baseline": 3}, [nan, -17.602]),
        ([105], {"baseline": 3, "mode": "PLRM"}, [0.46]),
        ([5], {"timeliness": "NR"}, [nan]),
        ([5], {"timeliness": ["nr", "NTC"], "line": "marine", "level": "L1B", "platform": "operational"}, [0.46]),
        ([205, 305, 405, 505, 1605], {}, [nan] * 5),
        ([600, 604.45, 604.5, 609.95], {}, [0.46, 0.46, 0, 0]),
        ([700, 706.95, 707, 709.95], {}, [0, 0, 0.46, 0.46]),
        ([1205], {}, [0.46]),
        ([1305], {}, [0]),
        ([1305], {"baseline": "006.01"}, [0.46]),
        ([1402, 1410, 1418], {}, [0.46, nan, 0.46]),
        ([1500 + each / 20 for each in range(100, 110)], {}, [nan] * 10),
    ],
    ids=str,
)
def test_a_time_has_the_offset_of_its_product_or_none(results, seconds, keywords, expected):
    assert_allclose(at(results, seconds, **keywords), expected, atol=5e-4)


@pytest.mark.parametrize(
    ("baselines", "expected"),
    [
        ([5, "005", "5", "BC005", 5.0, "005.02", 5.02, "SR__L1M.005.02.00", b"005"], [0.46, 0.46, nan, nan]),
        (["005.01"], [nan, 0.46, nan, nan]),
        (["G62", "g62", "006.02", "6.2", "bc006.2"], [nan, 0, 0, nan]),
        (["006.01"], [nan, nan, 0.46, 0.46]),
    ],
)
def test_a_baseline_takes_products_that_state_it_or_that_may_be_of_it(results, baselines, expected):
    for baseline in baselines:
        assert_allclose(at(results, [5, 105, 905, 1005], baseline=baseline), expected, err_msg=str(baseline))


@pytest.mark.parametrize(
    ("seconds", "keywords", "expected"),
    [
        (105, {}, {"baseline='003'": -17.602, "baseline='005'": 0.46, "baseline='006.02'": 0}),
        (105, {"platform": "R"}, {"baseline='005'": 0.46, "baseline='006.02'": 0}),
        (805, {}, {"baseline='005'": 0.46, "baseline='006.02'": nan}),
        (905, {"baseline": "006"}, {"baseline='006.01'": 0.46, "baseline='006.02'": 0}),
    ],
)
def test_processings_that_disagree_are_refused_with_keywords_to_paste(results, seconds, keywords, expected):
    with pytest.raises(UsageError, match=f"{NAIVE + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S}") as refusal:
        at(results, [5, seconds], **keywords)
    choices = re.findall(r"[:;] (\w+='[^(]*) \(", str(refusal.value))
    assert choices == list(expected)
    for choice, offset_db in expected.items():
        pasted = {each.arg: each.value.value for each in ast.parse(f"f({choice})").body[0].value.keywords}
        assert_allclose(at(results, seconds, **keywords | pasted), offset_db, atol=5e-4)


def test_every_record_at_the_edge_of_two_collections_has_its_own_offset(results):
    assert at(results, 1100.6 + np.arange(400) / 20).tolist() == [0.46] * 200 + [0] * 200


@pytest.mark.parametrize(("seconds", "start"), [(11, 10), (10, 10), (10, 11), (12, 10)])
def test_with_names_alone_no_record_at_an_edge_is_refused_or_lost(archive, tmp_path, seconds, start):
    product(archive, 0, seconds), product(archive, start, tail=O6, **NEW)
    here("run", archive, "--out", out := tmp_path / "out")
    path = out / "tables/products.parquet"
    pq.write_table(pq.read_table(path).drop_columns(["first_time", "last_time", "n_isolated", "baseline"]), path)
    times = np.arange(-0.9, start + 10.9, 0.05)
    offsets_db = at(out, times)
    assert set(offsets_db[times < min(seconds, start)]) == {0.46} and set(offsets_db[times > max(seconds, start)]) == {
        0
    }
    assert np.isfinite(offsets_db).all()


def test_level_2_has_the_offset_of_its_variable(results):
    # Each is 0.46 dB less the system bias. The second product states no baseline, so its bias is no one baseline's.
    assert_allclose(at(results, [5, 50, 105], variable="sig0_ocean_01_ku"), [0.885, nan, 0.921])
    assert_allclose(at(results, [5, 105], variable="sig0_ocean_01_ku", baseline="005.02"), [0.885, nan])
    assert_allclose(at(results, [5, 105], variable="sig0_ocog_20_ku", baseline="005.02"), [0.46, 0.46])
    assert_allclose(at(results, [5], variable="sig0_ocean_20_plrm_ku", mode="plrm"), [2.04])


def test_a_run_of_level_2_alone_gives_no_offset_of_the_scale_factor(archive, tmp_path):
    making_level2.product(archive), (archive / f"{making_level2.name(0, tail=R6)}.zip").touch()
    here("run", archive, "--out", out := tmp_path / "out", "--level", "L2")
    with pytest.raises(UsageError, match=r"only Level 2.*variable='sig0_ocean_01_ku'"):
        at(out, 5)
    with pytest.raises(UsageError, match=r"baseline='005.02' \(\+0.885 dB\); baseline='006.02' \(no offset\)"):
        at(out, 5, variable="sig0_ocean_01_ku")


@pytest.mark.parametrize(
    "time",
    [
        "2023-03-04T12:00:05", "2023-03-04 13:00:05+01:00", "20230304T120005Z", "4 March 2023 12:00:05", T0, NAIVE,
        T0.astimezone(timezone(timedelta(hours=-9))), pd.Timestamp(T0), np.datetime64(NAIVE, "ns"),
        np.datetime64(NAIVE, "h"), np.array(NAIVE, "M8[s]"), cftime.DatetimeGregorian(2023, 3, 4, 12),
    ],
    ids=repr,
)  # fmt: skip
def test_one_time_gives_a_number(results, time):
    offset_db = offsets_at(results, time, satellite="S3A", mode="sar")
    assert type(offset_db) is float and offset_db == 0.46


THREE = pd.DatetimeIndex([NAIVE, NAIVE + timedelta(seconds=50), None])
"""In a product, between two, and missing."""


@pytest.mark.parametrize(
    "times",
    [
        list(THREE), THREE.to_numpy("M8[ms]"), ("2023-03-04T12:00", "2023-03-04", None), [T0, date(2023, 3, 4), nan],
        np.array(["2023-03-04T12", "2023", "NaT"]), THREE.tz_localize("UTC").tz_convert("Asia/Tokyo").array,
        [NAIVE, "Mar 4 2023", pd.NaT], np.ma.array([NAIVE] * 3, mask=[0, 1, 1]),
        netCDF4.num2date(np.ma.array([0, 50, 0], mask=[0, 0, 1]), "seconds since 2023-03-04 12:00:00"),
    ],
    ids=range(9),
)  # fmt: skip
def test_many_times_give_an_array(results, times):
    offsets_db = offsets_at(results, times, satellite="S3A", mode="sar")
    assert type(offsets_db) is np.ndarray
    assert_allclose(offsets_db, [0.46, nan, nan])


def test_no_time_gives_no_offset(results):
    assert offsets_at(results, [], satellite="S3A", mode="sar").shape == (0,)
    assert np.isnan([offsets_at(results, each, satellite="S3A", mode="sar") for each in (None, pd.NaT)]).all()


@pytest.mark.parametrize("dtype", ["M8[ns]", "str", "object", "category", "timestamp[us][pyarrow]"])
def test_a_series_keeps_its_index(results, dtype):
    frame = pd.DataFrame({"time": THREE, "satellite": "S3B", "baseline": 5}, [7, 7, 3]).astype({"time": dtype})
    offsets_db = offsets_at(
        results, frame["time"], satellite=frame["satellite"], mode="sar", baseline=frame["baseline"]
    )
    pd.testing.assert_series_equal(offsets_db, pd.Series([0.42, nan, nan], [7, 7, 3], name="offset_db"))


def test_an_index_of_times_becomes_that_of_a_series(results):
    index = THREE.tz_localize("UTC").tz_convert("Europe/Paris")
    offsets_db = offsets_at(results, index, satellite="S3A", mode="sar")
    pd.testing.assert_series_equal(offsets_db, pd.Series([0.46, nan, nan], index, name="offset_db"))


def test_satellites_and_baselines_broadcast(results):
    offsets_db = at(
        results, [[5], [105]], satellite=["S3A", "S3A", "S3B", None, "S3A"], baseline=[5, "G62", 5, 5, None]
    )
    assert_allclose(offsets_db, [[0.46, nan, 0.42, nan, nan], [0.46, 0, nan, nan, nan]])


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_data_array_keeps_its_coordinates_and_stays_lazy(results, is_lazy):
    lat = xr.Variable("record", [1.0, 2.0, 3.0], {"units": "degrees_north"})
    time = xr.DataArray(THREE.to_numpy(), {"lat": lat}, "record", attrs={"standard_name": "time"})
    satellite = xr.DataArray(["S3A", "S3B"], {"mission": ["a", "b"]})
    offsets_db = offsets_at(results, time.chunk(2) if is_lazy else time, satellite=satellite, mode="sar", baseline=5)
    assert bool(offsets_db.chunks) == is_lazy and offsets_db.dims == ("record", "mission")
    assert_allclose(offsets_db, [[0.46, 0.42], [nan, nan], [nan, nan]])
    assert offsets_db["lat"].variable.identical(lat) and offsets_db["mission"].values.tolist() == ["a", "b"]
    assert (offsets_db.name, offsets_db.units, offsets_db.target_calibration) == ("offset_db", "dB", "bc006.2")
    assert "standard_name" not in offsets_db.attrs and time.attrs == {"standard_name": "time"}


@pytest.mark.parametrize("how", [{"use_cftime": True}, {"tz": "UTC"}, {}], ids=str)
def test_a_dataset_s_time_axis_serves_in_any_form(results, how):
    data = xr.Dataset(coords={"time": xr.date_range("2023-03-04T12:00:05", periods=2, freq="50s", **how)})
    offsets_db = offsets_at(results, data["time"], satellite=["S3B", "S3A"], mode="sar")
    assert_allclose(offsets_db, [0.42, nan])
    assert offsets_db.indexes["time"].equals(data.indexes["time"])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"time": 731246405}, "no epoch"),
        ({"time": np.array([731246405.0, nan])}, "no epoch"),
        ({"time": ["2023-03-04", 2023]}, "no epoch"),
        ({"time": pd.Series([1, None], dtype="Int64")}, "no epoch"),
        ({"time": xr.DataArray([0.0], attrs={"units": "seconds since 2000-01-01"})}, "no epoch"),
        ({"time": np.timedelta64(1, "s")}, "holds no times"),
        ({"time": "04/03/2023 12:00"}, "its day or its month"),
        ({"time": "soon"}, "'soon' is no time"),
        ({"time": pd.Period("2023-03")}, "is no time"),
        ({"time": cftime.Datetime360Day(2023, 3, 4)}, "360_day is not the real one"),
        ({"time": xr.Dataset({"time": THREE})}, "one variable"),
        ({"time": list(THREE), "satellite": ["S3A", "S3B"]}, "do not broadcast"),
        ({"time": pd.Series(THREE), "satellite": pd.Series("S3A", [2, 1, 0])}, "satellite has another index"),
        ({"time": pd.Series(THREE), "satellite": [["S3A"], ["S3B"]]}, "does not fit an index"),
        ({"time": xr.DataArray(THREE), "satellite": ["S3A", "S3B"]}, "do not fit one another"),
        ({"satellite": "Jason-3"}, "no satellite"),
        ({"satellite": None}, "satellite: name one"),
        ({"baseline": "latest"}, "write it as 005, 005.02 or G62"),
        ({"platform": "X"}, "platform: 'X' is none of"),
        ({"mode": "lrm"}, "mode must be"),
        ({"mode": "c"}, "no offset for the C band"),
        ({"level": "L2"}, "name one, as variable="),
        ({"product_type": "SR_2_WAT"}, "name one, as variable="),
        ({"level": "L1B", "variable": "sig0_ocean_01_ku"}, "never pooled"),
        ({"variable": "sigma0"}, "it has sig0_ocean_01_ku, "),
        ({"variable": "sig0_ocean_01_plrm_ku"}, "is of mode 'plrm'"),
    ],
)
def test_what_names_no_time_or_no_data_is_refused(results, keywords, message):
    with pytest.raises(UsageError, match=message):
        offsets_at(results, **{"time": T0, "satellite": "S3A", "mode": "sar"} | keywords)


def test_it_needs_only_the_tables_and_no_reader(results, tmp_path):
    shutil.copytree(results / "tables", tmp_path / "tables"), shutil.copy(results / "summary.json", tmp_path)
    script = (
        "import sys, sral_batch;"
        "print(sral_batch.offsets_at(sys.argv[1], '2023-03-04T12', satellite='S3A', mode='sar'),"
        " *{'xarray', 'dask', 'h5py', 'netCDF4', 'matplotlib'} & set(sys.modules))"
    )
    assert call([sys.executable], "-c", script, tmp_path).split() == ["0.46"]
    with pytest.raises(UsageError, match="holds no results"):
        at(tmp_path / "tables", 5)


def test_tables_from_before_the_column_open_with_their_baselines(results, tmp_path):
    shutil.copytree(results / "tables", tmp_path / "tables")
    names = ["products", "offsets", "offset_periods", "level2_offsets"]
    for path in (tmp_path / "tables" / f"{each}.parquet" for each in names):
        pq.write_table(pq.read_table(path).drop_columns("baseline"), path)
    today, then = (load_tables(each, *names) for each in (results, tmp_path))
    for table in ("offsets", "level2_offsets"):
        assert then[table]["baseline"].equals(today[table]["baseline"]) and "005.02" in set(then[table]["baseline"])
    periods = then["offset_periods"].query("mode == 'sar' and platform == 'R'")
    assert set(periods["baseline"]) == {"005", "006.02"}
