import os
import shutil
import sys

import dask
import dask.array
import h5py
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
from pytest import approx

import sral_batch

import making
from running import audit, call

S3A_SAR = {"satellite": "S3A", "mode": "sar", "calibration": "bc004"}


def test_a_product_opens_as_a_cf_dataset_that_can_be_saved(archive, tmp_path):
    folder = making.product(archive)
    making.edit(folder, "agc_ku_l1b_echo_sar_ku", 1, to=making.FILL)
    dataset = sral_batch.open_product(making.packed(folder, folder.with_suffix(".zip")))
    assert dataset["time"][20] == np.datetime64("2023-03-04T12:00:01")
    np.testing.assert_array_equal(dataset["agc_db"][:2], [30, np.nan])
    assert (dataset["lat"].standard_name, dataset["altitude_m"].units, dataset.declared_calibration) == (
        "latitude",
        "m",
        "bc004",
    )
    dataset.to_netcdf(tmp_path / "saved.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "saved.nc"), dataset)


def test_array_functions_keep_dask_lazy_and_label_xarray(archive):
    data = sral_batch.open_product(making.product(archive), chunks=50)

    def refuse(*_, **__):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=refuse):
        scale = sral_batch.scale_factor_db(data.altitude_m, data.agc_db, data.sig0_cal_db, data.speed_m_s, **S3A_SAR)
        sigma0 = sral_batch.sigma0_db(10, scale, 0.2)
        rcs = sral_batch.rcs_dbsqm(dask.array.full(3, 36.85), 808e3, 50, 3.98, 0.14, satellite="s3a")
        limit = sral_batch.specular_rcs_dbsqm(dask.array.full(3, 808e3), 9)
    assert (scale.units, sigma0.name, sigma0.chunks) == ("dB", "sigma0_db", ((50,) * 4,))
    assert (sigma0 - data.scale_factor_db).values == approx(10.2, abs=0.0051)
    assert rcs.compute() == approx(119.65, abs=0.005)
    assert limit.compute() == approx(sral_batch.max_rcs_dbsqm(808e3) - 6.0206, abs=1e-4)


def test_numbers_and_lists_will_do():
    assert sral_batch.scale_factor_db([814_500], 30, 4, 7_530, **S3A_SAR) == approx([6.6456], abs=5e-5)
    assert sral_batch.offset_db(satellite="S3B", mode="plrm", source="bc004") == 0.42


@pytest.mark.parametrize(
    ("spelt", "offset_db"),
    [
        ({"mode": "SAR", "source": "bc005"}, 0.46),
        ({"mode": " PLRM ", "source": "BC004", "target": "BC006.2"}, 0.46),
        ({"satellite": "s3b", "source": "005", "target": "G62", "side": "a"}, 0.42),
        ({"source": "006.02", "target": "bc006.01"}, -0.46),
    ],
)
def test_the_spellings_of_the_config_will_do(spelt, offset_db):
    assert sral_batch.offset_db(**{"satellite": "S3A", "mode": "sar"} | spelt) == offset_db


def test_every_function_takes_those_spellings(archive):
    spelt = {"satellite": "s3a", "mode": "SAR", "calibration": "BC005"}
    assert sral_batch.scale_factor_db(814_500, 30, 4, 7_530, **spelt) == approx(6.6456, abs=5e-5)
    assert sral_batch.rcs_dbsqm(36.85, 808e3, 50, 3.98, 0.14, satellite="s3a", calibration="G62") == approx(
        119.65, abs=0.005
    )
    folder = making.product(archive)
    assert sral_batch.open_product(folder, "PLRM").attrs["mode"] == "plrm"
    rows = sral_batch.audit_product(folder, target_calibration="BC005")
    assert rows[["target_calibration", "offset_db"]].values.tolist() == [["bc004", 0]] * 2
    with pytest.raises(sral_batch.UsageError, match="ambiguous"):
        sral_batch.offset_db(satellite="S3A", mode="sar", source="bc006")


@pytest.mark.parametrize("access", ["r", "r+"])
def test_a_file_that_the_caller_has_open_in_h5py_is_read_and_stays_open(archive, access):
    path = making.netcdf_of(making.product(archive))
    with h5py.File(path, access) as own:
        assert sral_batch.open_product(path)["agc_db"][0] == 30
        assert own["agc_ku_l1b_echo_sar_ku"][0] == 3000


def test_a_config_file_gives_the_limits(archive, tmp_path):
    folder, config = making.product(archive), tmp_path / "config.yaml"
    config.write_text("max_records: 100\ntarget_calibration: bc004\n")
    with pytest.raises(sral_batch.UnreadableProduct, match="max_records"):
        sral_batch.open_product(folder, config=config)
    assert sral_batch.audit_product(folder, config=config)["verdict"].tolist() == ["unreadable"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [({}, "needs speed_m_s"), ({"mode": "lrm"}, "mode must be"), ({"mode": "plrm", "side": "B"}, "no constants")],
)
def test_nothing_is_guessed(change, cause):
    with pytest.raises(sral_batch.UsageError, match=cause):
        sral_batch.scale_factor_db(814_500, 30, 4, **S3A_SAR | change)


def test_one_product_is_audited_as_in_a_run(archive):
    folder = making.product(archive, bias={"sar": 0.3})
    pd.testing.assert_frame_equal(sral_batch.audit_product(folder), audit(archive)["products"], check_dtype=False)
    making.netcdf_of(folder).write_text("")
    assert sral_batch.audit_product(folder)["verdict"].tolist() == ["unreadable"]
    with pytest.raises(sral_batch.UnreadableProduct, match="empty"):
        sral_batch.open_product(folder)


def test_tables_of_a_later_format_are_refused(demo, tmp_path):
    shutil.copytree(demo / "tables", tmp_path / "tables")
    table = pq.read_table(tmp_path / "tables/cycles.parquet")
    pq.write_table(
        table.replace_schema_metadata({"sral_batch_format_version": "3"}), tmp_path / "tables/cycles.parquet"
    )
    assert list(sral_batch.load_tables(tmp_path, "offsets")) == ["offsets"]
    with pytest.raises(sral_batch.UsageError, match="format version 3"):
        sral_batch.load_tables(tmp_path)


def test_the_library_imports_without_snakemake():
    script = "import sys, sral_batch.api, sral_batch.pipeline.jobs; print('snakemake' in sys.modules)"
    assert call([sys.executable, "-c", script]).strip() == "False"


NOTEBOOK = """
import asyncio, sys
import psutil
import sral_batch

async def cell():  # A notebook's cells run within an event loop.
    tables = sral_batch.run(sys.argv[1], out="out {1}", satellite="3b", tolerance_db=0.02, cores=1)
    print(sorted(tables["products"]["verdict"]), tables.keys() == sral_batch.load_tables("out {1}").keys())
    try:
        sral_batch.run([sys.argv[1]], out="out {1}", satellite="S3B", tolerance_db=0.02, fail_on="open")
    except sral_batch.NeedsAttention as error:
        print(error.exit_status, psutil.Process().children())

asyncio.run(cell())
"""


def test_run_takes_the_configs_keys_and_returns_the_tables_in_a_notebook_too(archive, tmp_path):
    making.product(archive)
    making.product(archive, satellite="S3B", bias={"sar": 0.2, "plrm": 0})
    making.netcdf_of(making.product(tmp_path / "staging", 100)).rename(
        archive / "pass.nc"
    )  # A reader has to identify it.
    jupyter = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    output = call([sys.executable, "-c", NOTEBOOK], archive, cwd=tmp_path, env=jupyter)
    assert output == "['consistent', 'unexplained'] True\n3 []\n"
    assert "S3B" in (tmp_path / "out {1}" / "report.html").read_text()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"tolerence_db": 1}, "unknown key 'tolerence_db'"), ({"satellite": "S3B"}, "no product matches")],
)
def test_run_refuses_what_the_command_would(archive, tmp_path, keys, cause):
    making.product(archive)
    with pytest.raises(sral_batch.UsageError, match=cause):
        sral_batch.run(archive, out=tmp_path / "out", **keys)
    assert not (tmp_path / "out").exists()
