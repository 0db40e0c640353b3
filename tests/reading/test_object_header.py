"""The fast reader's own parsing of HDF5 metadata, against h5py."""

from contextlib import closing, contextmanager

import h5py
import netCDF4
import numpy as np
import pytest

from sral_batch.archive.spool import FileBytes
from sral_batch.errors import UnreadableProduct
from sral_batch.reading.fast_hdf5 import Hdf5File
from sral_batch.reading.netcdf import NetcdfFile, as_unreadable

ATTRIBUTES = {
    "scale_factor": np.float32(0.01),
    "add_offset": np.array(7e5, ">f8"),
    "_FillValue": np.array([-3], "i2"),
    "valid_range": np.array([0, 2**63 + 1], "u8"),
    "half": np.float16(0.5),
    "units": np.bytes_("dB"),
    "none": np.empty(0, "i4"),
}


@contextmanager
def opened(path, kind=Hdf5File):
    with closing(FileBytes(str(path))) as content, as_unreadable(), closing(kind(content)) as file:
        yield file


@pytest.mark.parametrize("n_further", [0, 20], ids=["attributes in the header", "attributes in a heap"])
@pytest.mark.parametrize(
    ("options", "is_fast"),
    [
        ({"libver": "earliest", "track_order": True}, True),
        ({"libver": "v108", "track_order": False}, True),
        ({"libver": "earliest", "track_order": False}, False),
        ({"libver": "latest", "track_order": True}, False),
    ],
)
def test_every_version_of_a_header_gives_what_was_written(tmp_path, options, is_fast, n_further):
    values = np.arange(210, dtype="i2").reshape(70, 3)
    with h5py.File(tmp_path / "test.h5", "w", libver=options["libver"]) as file:
        layout = {"chunks": (20, 3), "compression": "gzip", "shuffle": True, "track_order": options["track_order"]}
        dataset = file.create_dataset("v", data=values, maxshape=(None, 3), **layout)
        dataset.attrs.update(ATTRIBUTES | {f"note {at}": at for at in range(n_further)})
        file["linked"] = h5py.SoftLink("/v")
    with opened(tmp_path / "test.h5") as file:
        for name in ("v", "linked"):
            assert file.shape(name) == (70, 3)
            found = file.attributes(name, [*ATTRIBUTES, "absent", "scale"])
            assert {key: each.ravel().tolist() for key, each in found.items()} == {
                key: np.ravel(each).tolist() for key, each in ATTRIBUTES.items()
            }
        assert file.shape("absent") is None and file.chunked("linked") is None
        chunked = file.chunked("v")
        assert bool(chunked) == is_fast
        if chunked:
            np.testing.assert_array_equal(chunked.unpack(chunked.fetch(None), None), values, strict=True)


def test_no_damaged_byte_of_a_header_is_believed(tmp_path):
    path = tmp_path / "test.nc"
    with netCDF4.Dataset(path, "w") as dataset:
        dataset.createDimension("t", 50)
        variable = dataset.createVariable("v", "i4", ("t",), zlib=True, chunksizes=(20,), fill_value=-1)
        variable[:] = 4 * np.arange(50)
        variable.setncatts({"comment": "x" * 300, "scale_factor": 0.25, "add_offset": 1234.5})  # In a further block.
    whole = path.read_bytes()
    with h5py.File(path) as file:
        header = file.id.links.get_info(b"v").u
        assert h5py.h5o.get_info(file["v"].id).hdr.nchunks > 1
    offset = whole.index(np.float64(1234.5).tobytes())
    for at in [*range(header, header + 200), *range(offset - 40, offset + 8)]:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        with pytest.raises(UnreadableProduct), opened(path, NetcdfFile) as file:
            file.values("v")
    path.write_bytes(whole)
    with opened(path, NetcdfFile) as file:
        assert file.variable("v").chunked and file.values("v").tolist() == (1234.5 + np.arange(50)).tolist()
