"""The fast reader against the netCDF library."""

import tempfile
import zipfile
from contextlib import closing
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sral_batch.archive import spool
from sral_batch.archive.names import parse_name
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Limits
from sral_batch.errors import RunError, UnreadableProduct
from sral_batch.extracts.make import level1_extract
from sral_batch.reading.level1 import open_level1
from sral_batch.reading.netcdf import NetcdfFile

import making


@settings(max_examples=150)
@given(
    kind=st.sampled_from(["i1", "i2", "i4", "u4", "f4", "f8"]),
    length=st.integers(1, 50) | st.integers(1000, 6000),
    chunk=st.sampled_from([1, 3, 20, 64, 1000]),
    layout=st.sampled_from([{}] * 4 + [{"shuffle": False}, {"zlib": False}, {"fletcher32": True}, {"endian": "big"}]),
    unlimited=st.booleans(),
    fill=st.sampled_from([None, 99]),
    gap=st.tuples(st.floats(0, 1), st.floats(0, 1)),
    steady=st.booleans(),
    seed=st.integers(0, 99),
)
def test_both_readers_give_what_was_written(kind, length, chunk, layout, unlimited, fill, gap, steady, seed):
    random = np.random.default_rng(seed)
    values = np.full(length, 7, kind) if steady else random.uniform(0, 98, length).astype(kind)
    first, last = sorted(int(share * (length - 1)) for share in gap)
    records = np.flatnonzero(random.random(length) < 0.05)
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "test.nc"))
        with netCDF4.Dataset(path, "w") as dataset:
            dataset.createDimension("t", None if unlimited else length)
            options = {"zlib": True, "chunksizes": (min(chunk, length),), "fill_value": fill} | layout
            variable = dataset.createVariable("v", f">{kind}" if "endian" in layout else kind, ("t",), **options)
            variable[last:] = values[last:]  # Backwards, so that chunks lie out of order.
            variable[:first] = values[:first]
        values[first:last] = fill or netCDF4.default_fillvals[kind]
        for fast in (True, False):
            with closing(spool.FileBytes(path)) as content, closing(NetcdfFile(content, fast)) as file:
                np.testing.assert_array_equal(file.read("v"), values, strict=True)
                np.testing.assert_array_equal(file.read("v", records), values[records], strict=True)
                if layout in ({}, {"shuffle": False}):
                    assert (file.variable("v").chunked is not None) == fast


def test_a_variable_that_was_never_written_is_all_fill(tmp_path):
    with netCDF4.Dataset(tmp_path / "test.nc", "w") as dataset:
        dataset.createDimension("t", 50)
        dataset.createVariable("v", "i4", ("t",), zlib=True, chunksizes=(20,), fill_value=5)
    with closing(spool.FileBytes(str(tmp_path / "test.nc"))) as content, closing(NetcdfFile(content)) as file:
        assert file.read("v").tolist() == [5] * 50


def opened(path, **options):
    return open_level1(parse_name(path.name[:94]), Source.of(str(path)), options.pop("limits", Limits()), **options)


def test_a_variable_shorter_than_its_unlimited_dimension_is_padded_with_fill(tmp_path):
    path = tmp_path / f"{making.name(level='l1a')}.nc"
    with netCDF4.Dataset(path, "w") as dataset:
        dataset.createDimension("t", None)
        for stem, count in (("alt", 50), ("agc_ku", 30)):
            variable = dataset.createVariable(f"{stem}_l1a_echo_sar_ku", "i4", ("t",), zlib=True, fill_value=-1)
            variable[:count] = np.ones(count)
    with opened(path) as product:
        np.testing.assert_array_equal(product.field("agc_ku", "sar"), [1] * 30 + [np.nan] * 20)


@pytest.fixture
def with_waveforms(tmp_path):
    """A zipped product whose last 20 MB the audit has no use for."""
    folder = making.product(tmp_path)
    with netCDF4.Dataset(making.netcdf_of(folder), "r+") as dataset:
        dataset.createDimension("sample", 5_000_000)
        dataset.createVariable("waveforms", "i4", ("sample",))[:] = 1
    return making.packed(folder, tmp_path / f"{folder.name}.zip")


def test_a_zip_is_inflated_no_further_than_needed(with_waveforms):
    with opened(with_waveforms) as product:
        assert level1_extract(product).modes["plrm"].agc_db[0] == 30
        assert product.measurement.content.filled < 5e6 < 20e6 < product.measurement.content.size


def test_a_large_member_goes_to_scratch_and_leaves_nothing(with_waveforms, tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "IN_MEMORY", 1000)
    (tmp_path / "scratch").mkdir()
    with opened(with_waveforms, limits=Limits(scratch=str(tmp_path / "scratch"))) as product:
        assert level1_extract(product).modes["sar"].agc_db[0] == 30
        assert not list((tmp_path / "scratch").iterdir())
    with pytest.raises(RunError, match="scratch"), opened(with_waveforms, limits=Limits(scratch=str(tmp_path / "no"))):
        pass


def test_the_general_reader_holds_a_zip_to_its_crc(tmp_path):
    folder = making.product(tmp_path)
    path = tmp_path / f"{folder.name}.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("measurement.nc", making.netcdf_of(folder).read_bytes() + b"unchecked")
    path.write_bytes(path.read_bytes().replace(b"unchecked", b"UNCHECKED"))
    with pytest.raises(UnreadableProduct, match="CRC"), opened(path, fast=False):
        pass
