"""Whatever audits can be corrected, and its copy audits as its source did. netCDF4 decodes the expected values."""

import h5py
import netCDF4
import numpy as np
import pytest
from pytest import approx

from correcting import PLRM, RECORD, SAR, SETTINGS, audited_rows, correct, unsigned, with_learnt
from making import edit, netcdf_of, product, stored


def decoded(folder, variable=SAR):
    with netCDF4.Dataset(netcdf_of(folder)) as dataset:
        return dataset[variable][:].astype(float).filled(np.nan)


def rewritten(folder, dtype="f8", pack=lambda db: (db, {}), format="NETCDF4", unlimited=False, **options):
    """Write the file again, with SAR scale factors that `pack` turns into stored numbers and attributes."""
    path, values_db = netcdf_of(unsigned(folder)), decoded(folder)
    with netCDF4.Dataset("old", memory=path.read_bytes()) as old, netCDF4.Dataset(path, "w", format=format) as new:
        old.set_auto_maskandscale(False)
        new.setncatts(old.__dict__)
        for name, axis in old.dimensions.items():
            new.createDimension(name, None if unlimited and name.endswith("sar_ku") else len(axis))
        for name, source in old.variables.items():
            if name == SAR:
                values, attributes = pack(values_db)
                variable = new.createVariable(name, dtype, source.dimensions, **options)
            else:
                values, attributes = source[:], source.__dict__
                fill = attributes.pop("_FillValue", None)
                variable = new.createVariable(name, source.dtype, source.dimensions, fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable[:] = values
            variable.setncatts(attributes)
    return folder


def in_steps(step, highest=None, **attributes):
    """Pack in these steps, so that the greatest value is stored as `highest`."""

    def pack(db):
        origin = 0.0 if highest is None else db.max() - highest * step
        return np.rint((db - origin) / step), {"scale_factor": step, "add_offset": origin, **attributes}

    return pack


def over_all_of_int16(db):
    """As ncpdq packs."""
    return in_steps(np.ptp(db) / 65532, 32766)(db)


def with_an_invalid_value_just_above(db):
    values = np.where(RECORD == 3, db.max() + 0.2, db)
    return values, {"valid_max": db.max()}


ENCODINGS = {
    "least_significant_digit": {"dtype": "f4", "least_significant_digit": 2, "zlib": True},
    "BitGroom": {"dtype": "f4", "significant_digits": 5},
    "BitRound": {"dtype": "f8", "significant_digits": 14, "quantize_mode": "BitRound"},
    "big-endian": {"dtype": ">i4", "endian": "big", "pack": in_steps(0.01), "zlib": True},
    "big-endian, zstd": {"dtype": ">f8", "endian": "big", "compression": "zstd", "chunksizes": (64,)},
    "bzip2": {"dtype": "i4", "pack": in_steps(0.01), "compression": "bzip2", "fletcher32": True},
    "szip": {"dtype": "i4", "pack": in_steps(0.01), "compression": "szip"},
    "classic model": {"format": "NETCDF4_CLASSIC", "unlimited": True},
    "netCDF-3": {"format": "NETCDF3_CLASSIC", "dtype": "i2", "pack": in_steps(0.01, 32767), "unlimited": True},
    "netCDF-3, rounded": {"format": "NETCDF3_64BIT_OFFSET", "least_significant_digit": 2},
    "CDF-5": {"format": "NETCDF3_64BIT_DATA", "dtype": "u2", "pack": in_steps(0.01, 65534)},
    "all of int16": {"dtype": "i2", "pack": over_all_of_int16},
    "a byte": {"dtype": "u1", "pack": in_steps(0.01, 254), "fill_value": 255},
    "a negative step": {"dtype": "i2", "pack": in_steps(-0.01, -32760)},
    "steps of 1/64": {"dtype": "i4", "pack": in_steps(1 / 64)},
    "float32 steps": {"dtype": "i2", "pack": lambda db: (np.rint(db * 100), {"scale_factor": np.float32(0.01)})},
    "fill in the way": {"dtype": "i2", "pack": in_steps(0.01, -47), "fill_value": -1},
    "missing_value in the way": {"dtype": "i2", "pack": in_steps(0.01, 0, missing_value=np.int16(46))},
    "valid_max": {"dtype": "i4", "pack": in_steps(0.01, 0, valid_max=np.int32(0))},
    "an invalid value in the way": {"pack": with_an_invalid_value_just_above},
}


def outcome(folder, settings=SETTINGS):
    return [(row["verdict"], row["n_compared"], row["n_outliers"]) for row in audited_rows(folder, settings)]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_encoding_gets_the_whole_offset_and_audits_as_before(archive, encoding):
    folder = rewritten(product(archive), **ENCODINGS[encoding])
    outcomes, dest = correct(archive)
    assert (outcomes[folder.stem]["status"], outcomes[folder.stem].get("sar_offset_db")) == (
        "corrected",
        approx(0.46, abs=1e-4),
    ), outcomes
    assert decoded(dest / folder.name) == approx(decoded(folder) + 0.46, abs=1e-4, nan_ok=True)
    assert outcome(dest) == outcome(archive)
    with netCDF4.Dataset(netcdf_of(folder)) as old, netCDF4.Dataset(netcdf_of(dest / folder.name)) as new:
        assert (new.data_model, new[SAR].dtype) == (old.data_model, old[SAR].dtype)
        assert set(old[SAR].ncattrs()) <= set(new[SAR].ncattrs())
    # With no manifest, it is recognised by comparison with its source.
    unsigned(dest / folder.name)
    assert "it lacked xfdumanifest.xml" in correct(archive)[0][folder.stem]["message"]


def test_records_with_different_offsets_are_packed_afresh_where_the_type_is_full(archive):
    already = RECORD < 100
    folder = product(archive, bias=0.46 * already, fields={"agc_ku": 30.0})
    rewritten(folder, "i2", over_all_of_int16, fill_value=-32768)
    full = rewritten(product(archive, 100, bias=0.46 * (RECORD % 2)), "i2", over_all_of_int16)
    dest = correct(archive)[1]
    assert decoded(dest / folder.name) == approx(decoded(folder) + 0.46 * ~already, abs=1e-4)
    assert decoded(dest / full.name) == approx(decoded(full) + 0.46 * (RECORD % 2 == 0), abs=1e-4)


def test_a_full_type_holds_records_that_stay_beside_those_that_move(archive):
    side = np.where(RECORD < 20, 1, 0)
    folder = rewritten(product(archive, fields={"oper_instr": side}), "i2", over_all_of_int16)
    outcomes, dest = correct(archive)
    assert "has a new add_offset and scale_factor" in outcomes[folder.stem]["message"]
    assert decoded(dest / folder.name) == approx(decoded(folder) + 0.46 * (side == 0), abs=1e-4)


def test_rounding_an_offset_makes_no_outlier(archive):
    # The residuals reach 0.015 dB, and 0.2555 dB in steps of 0.01 would add 0.0045 to them.
    folder = product(archive, bias=0.2045 + 0.01 * (RECORD % 9 == 0), fields={"alt": 810e3 + 20.0 * RECORD})
    settings = with_learnt(0.2045, 0)
    outcomes, dest = correct(archive, settings)
    assert outcomes[folder.stem]["sar_offset_db"] == 0.2555
    assert outcome(dest, settings) == outcome(archive, settings) == [("consistent", 200, 0)] * 2


@pytest.mark.parametrize("target", ["mine", "bc006.2"])
def test_a_copy_keeps_the_tolerance_that_a_learnt_calibration_gave_its_source(archive, target):
    product(archive, bias=0.2 + 0.02 * (RECORD == 5))
    settings = with_learnt(0.2, 0.005, target_calibration=target)
    assert (
        outcome(correct(archive, settings)[1], settings) == outcome(archive, settings) == [("consistent", 200, 0)] * 2
    )


@pytest.mark.parametrize(("kind", "unit"), [("f4", 0.01), ("f8", 0.01), ("i4", 1), ("f8", 1)])
def test_actual_range_follows_the_values_in_its_own_type_and_unit(archive, kind, unit):
    folder = unsigned(product(archive))
    ends = np.array([stored(folder)[SAR].min(), stored(folder)[SAR].max()])
    with netCDF4.Dataset(netcdf_of(folder), "a") as dataset:
        dataset[SAR].actual_range = (ends * unit).astype(kind)
    with netCDF4.Dataset(netcdf_of(correct(archive)[1] / folder.name)) as dataset:
        assert dataset[SAR].actual_range == approx((ends + 46) * unit)
        assert dataset[SAR].actual_range.dtype == kind


def test_the_ranges_of_an_unsigned_variable_stay_unsigned(archive):
    def pack(db):
        values, attributes = in_steps(0.01, 40_000, _Unsigned="true")(db)
        ends = np.array([values.min(), values.max()], "u2").view("i2")
        return values.astype("u2").view("i2"), attributes | {"valid_range": ends, "actual_range": ends}

    folder = rewritten(product(archive), "i2", pack, format="NETCDF3_CLASSIC")
    with netCDF4.Dataset(netcdf_of(correct(archive)[1] / folder.name)) as dataset:
        assert dataset[SAR].valid_range.view("u2")[1] == dataset[SAR].actual_range.view("u2")[1] == 40_046


@pytest.mark.parametrize(
    ("history", "lines"),
    [
        (np.array(["made", "cut é"], h5py.string_dtype()), ["made", "cut é"]),
        (np.array([b"made", b"cut"]), ["made", "cut"]),
        (np.array(["made"], h5py.string_dtype()), ["made"]),
        ("made é", ["made é"]),
        (np.bytes_("made é\n".encode()), ["made é"]),
        (np.bytes_(b"x" * 70_000), ["x" * 70_000]),
        (h5py.Empty("S1"), []),
    ],
    ids=["array", "fixed array", "array of one", "string", "characters", "long", "empty"],
)
def test_a_history_keeps_its_form_and_gains_one_line(archive, history, lines):
    folder = unsigned(product(archive))
    with h5py.File(netcdf_of(folder), "r+") as file:
        file.attrs["history"] = history
    with netCDF4.Dataset(netcdf_of(correct(archive)[1] / folder.name)) as dataset:
        assert isinstance(dataset.history, list) == (len(lines) > 1)
        *earlier, last = dataset.history if len(lines) > 1 else dataset.history.split("\n")
    assert earlier == lines and "Ku scale factors brought to bc006.2" in last


def by_h5py(folder, file_options=None, **options):
    path = netcdf_of(unsigned(folder))
    with netCDF4.Dataset("old", memory=path.read_bytes()) as old, h5py.File(path, "w", **file_options or {}) as new:
        old.set_auto_maskandscale(False)
        new.attrs.update(old.__dict__)
        for name, source in old.variables.items():
            new.create_dataset(name, data=source[:], **options if name == SAR else {}).attrs.update(source.__dict__)
    return folder


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compression": "gzip", "shuffle": True},
        {"scaleoffset": 0},
        {"file_options": {"libver": "latest"}, "scaleoffset": 0, "chunks": (30,)},
        {"file_options": {"userblock_size": 512}},
    ],
    ids=str,
)
def test_a_file_written_by_h5py_is_corrected(archive, options):
    folder = by_h5py(product(archive), **options)
    dest = correct(archive)[1]
    for variable in (SAR, PLRM):
        assert set(stored(dest / folder.name)[variable] - stored(folder)[variable]) == {46}
    assert {(row["corrected_to"], row["offset_db"]) for row in audited_rows(dest)} == {("bc006.2", 0)}


def test_values_that_lie_in_another_file_are_never_written_to(archive, tmp_path):
    folder = by_h5py(product(archive), external=[(str(tmp_path / "values"), 0, 800)])
    before = (tmp_path / "values").read_bytes()
    assert "lie in another file" in correct(archive)[0][folder.stem]["message"]
    assert (tmp_path / "values").read_bytes() == before


def test_a_variable_that_ends_early_along_an_unlimited_dimension_is_corrected(archive):
    folder = rewritten(product(archive), pack=lambda db: (db[:150], {}), unlimited=True, zlib=True)
    edit(folder, "agc_ku_l1b_echo_sar_ku", 7, add=100)
    dest = correct(archive)[1]
    assert decoded(dest / folder.name) == approx(decoded(folder) + 0.46, nan_ok=True)
    assert outcome(dest) == outcome(archive)
