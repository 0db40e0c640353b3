"""Archives as people have them. Each gives the result of a tidy one."""

import os
import shutil
import tarfile
import zipfile

import netCDF4
import pandas as pd
import pytest
import xarray as xr

from sral_batch.errors import UsageError
from sral_batch.migrate import failure_reason

import making
from making import netcdf_of, packed, product
from running import audit

NAME = making.name()
NEEDED = ("scale_factor", "alt", "agc", "sig0_cal", "x_vel", "y_vel", "z_vel")


def moved(source, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.move(source, target)
    return target


def rewritten(folder, archive, change=lambda dataset: dataset, **options):
    with xr.open_dataset(netcdf_of(folder)) as dataset:
        change(dataset.load()).to_netcdf(archive / f"{folder.stem}.nc", **options)


def copied_as(folder, archive, file_format, **storage):
    """What nccopy does."""
    with netCDF4.Dataset(netcdf_of(folder)) as old, netCDF4.Dataset(archive / "x.nc", "w", format=file_format) as new:
        new.setncatts(old.__dict__)
        for name, dimension in old.dimensions.items():
            new.createDimension(name, len(dimension))
        for name, variable in old.variables.items():
            attributes = dict(variable.__dict__)
            fill = attributes.pop("_FillValue", None)
            new.createVariable(name, variable.dtype, variable.dimensions, fill_value=fill, **storage)
            new[name].setncatts(attributes)
            new[name][:] = variable[:]


def with_acquisition(folder):
    with netCDF4.Dataset(folder / "acquisition.nc", "w") as dataset:
        dataset.setncatts({"product_name": f"{folder.stem}.SEN3", "title": "IPF SRAL Level 1 Measurement"})
    return folder


def with_system_files(folder, archive):
    (folder / "._measurement.nc").write_bytes(b"\0\5\26\7")
    path = packed(folder, archive / f"{folder.stem}.zip")
    with zipfile.ZipFile(path, "a") as file:
        file.writestr(f"__MACOSX/{folder.stem}.SEN3/measurement.nc", "ignored")
    for ignored in (
        f"._{folder.stem}.zip",
        f"__MACOSX/{folder.stem}.zip",
        f"x.tmp/{making.name(-99)}.zip",
        f"{making.name(-50)}.zip.part",
    ):
        (archive / ignored).parent.mkdir(exist_ok=True)
        (archive / ignored).write_text("ignored")
    (archive / "README").write_text("Our products")


def flat_zip(folder, archive):
    with zipfile.ZipFile(archive / f"{folder.stem}.zip", "w") as file:
        file.write(netcdf_of(folder), "measurement.nc")


def looped(folder, archive):
    moved(folder, archive / "a" / folder.name)
    (archive / "a" / "up").symlink_to(archive)
    (archive / "again").symlink_to(archive / "a")


FORMS = {
    "deep folder": lambda f, a: moved(f, a / "SR_1_SRA___/2023/03/04" / f.name),
    "zip": lambda f, a: packed(f, a / f"{f.stem}.zip"),
    "SEN3.ZIP": lambda f, a: packed(f, a / f"{f.stem}.SEN3.ZIP"),
    "zip in its folder": lambda f, a: packed(f, a / f.name / f"{f.name}.zip"),
    "folder in its folder": lambda f, a: moved(f, a / f.stem / f.name),
    "renamed zip": lambda f, a: packed(f, a / "download (1).zip"),
    "zip with no suffix": lambda f, a: packed(f, a / "$value"),
    "flat zip": flat_zip,
    "tar": lambda f, a: packed(f, a / f"{f.stem}.tar"),
    "tar.gz": lambda f, a: packed(with_acquisition(f), a / f"{f.stem}.SEN3.tar.gz"),
    "renamed tgz": lambda f, a: packed(f, a / "order-17.tgz"),
    "named netCDF": lambda f, a: moved(netcdf_of(f), a / f"{f.stem}.nc"),
    "bare netCDF": lambda f, a: moved(with_acquisition(f), a / "download"),
    "renamed netCDF": lambda f, a: moved(netcdf_of(f), a / "pass 7.dat"),
    "renamed in its folder": lambda f, a: moved(netcdf_of(f), a / f.name / "data.nc"),
    "no manifest": lambda f, a: moved(netcdf_of(f), a / f.name / "measurement.nc"),
    "acquisition first": lambda f, a: moved(with_acquisition(f), a / f.name),
    "acquisition first in a zip": lambda f, a: packed(with_acquisition(f), a / f"{f.stem}.zip"),
    "xarray": rewritten,
    "xarray, decoded": lambda f, a: rewritten(f, a, xr.Dataset.drop_encoding),
    "cut down": lambda f, a: rewritten(
        f, a, lambda d: d.drop_vars([v for v in d.variables if not v.startswith(NEEDED)])
    ),
    "contiguous": lambda f, a: copied_as(f, a, "NETCDF4"),
    "rechunked": lambda f, a: copied_as(f, a, "NETCDF4_CLASSIC", zlib=True, shuffle=False),
    "netCDF-3": lambda f, a: copied_as(f, a, "NETCDF3_64BIT_OFFSET"),
    "linked": lambda f, a: (a / f.name).symlink_to(f),
    "link loop": looped,
    "system files": with_system_files,
    "awkward path": lambda f, a: moved(f, a / "données {x} 'a' \"b\" 100%s $HOME" / f.name),
    "Latin-1 path": lambda f, a: moved(f, a / os.fsdecode(b"donn\xe9es") / f.name),
}


def numbers(run):
    return run["products"].drop(columns=["path", "file", "file_size", "file_mtime_ns", "unpacked_size"])


@pytest.fixture(scope="module")
def tidy(tmp_path_factory):
    return numbers(audit(product(tmp_path_factory.mktemp("tidy") / "archive").parent))


@pytest.mark.filterwarnings("ignore:saving variable")
def test_each_form_gives_the_clean_result(archive, tmp_path):
    forms = {}
    for at, (form, make) in enumerate(FORMS.items()):
        folder = product(tmp_path / "staging", 100 * at, 2)
        shutil.copytree(folder, tmp_path / "tidy" / folder.name)
        (archive / str(at)).mkdir()
        make(folder, archive / str(at))
        forms[folder.stem] = form
    before = making.snapshot(archive)
    run = audit(archive)
    found, clean = (numbers(each).set_index("product").rename(forms) for each in (run, audit(tmp_path / "tidy")))
    clean.loc["cut down", ["n_no_time", "n_no_position"]] = 40
    clean.loc["cut down", ["first_time", "last_time"]] = pd.NaT
    pd.testing.assert_frame_equal(found, clean, atol=1e-9)
    assert set(clean["verdict"]) == {"consistent"}
    assert run["inventory"]["status"].tolist() == ["selected"] * len(FORMS)
    assert run["problems"].empty
    assert making.snapshot(archive) == before


@pytest.mark.parametrize("broken", [None, "zip", "folder"])
def test_of_a_zip_beside_its_folder_a_readable_one_counts(archive, tidy, broken):
    folder = product(archive)
    copies = {"folder": folder, "zip": packed(folder, archive / f"{NAME}.zip", keep=True)}
    if broken:
        os.truncate(netcdf_of(folder) if broken == "folder" else copies["zip"], 3000)
    run = audit(archive)
    pd.testing.assert_frame_equal(numbers(run), tidy)
    good, other = ("zip", "folder") if broken == "folder" else ("folder", "zip")
    status = dict(zip(run["inventory"]["path"], run["inventory"]["status"], strict=True))
    assert status == {str(copies[good]): "selected", str(copies[other]): "duplicate"}


def test_copies_that_differ_are_not_taken_for_the_same_in_silence(archive):
    shutil.copytree(product(archive / "a"), archive / "b" / f"{NAME}.SEN3")
    assert audit(archive).summary["warnings"] == []
    product(archive / "corrected", bias=0.46, header={"sral_batch_calibration": "bc006.2", "history": "x" * 5000})
    (warning,) = audit(archive).summary["warnings"]
    assert "differ" in warning and NAME in warning


@pytest.mark.parametrize(
    "header",
    [
        {"mission_name": "Sentinel 3B"},
        {"processing_baseline": "SR__L1M.004.01.00"},
        {"product_name": f"{making.name(5000)}.SEN3"},
    ],
)
def test_a_consistent_product_under_a_wrong_name_is_warned_of(archive, header):
    product(archive, 100)
    product(archive, header=header, bias={"sar": -0.25, "plrm": -0.249} if "mission_name" in header else 0)
    run = audit(archive)
    assert run.summary["verdicts"]["consistent"] == 2
    (warning,) = run.summary["warnings"]
    assert "disagree for 1 of" in warning and NAME in warning


def test_a_tar_may_hold_several_products(archive, tmp_path):
    folders = [product(tmp_path / "staging"), product(tmp_path / "staging", 100, bias=0.3)]
    with tarfile.open(archive / "order.tar", "w") as tar:
        tar.add(tmp_path / "staging", "order")
    run = audit(archive)
    assert [run.row(folder)["verdict"] for folder in folders] == ["consistent", "unexplained"]


def test_an_archive_may_be_one_product_and_archives_may_overlap(archive, tmp_path, tidy):
    folder = product(archive)
    for given in (folder, netcdf_of(folder), [archive, folder]):
        run = audit(given, tmp_path / "results")
        pd.testing.assert_frame_equal(numbers(run), tidy)
        assert len(run["inventory"]) == 1


@pytest.mark.parametrize(
    ("selection", "expected"),
    [
        ({}, [0, 1, 2, 3]),
        ({"satellite": "3b"}, [1]),
        ({"baseline": 4}, [2]),
        ({"platform": "_R_"}, [1, 3]),
        ({"timeliness": "nr"}, [2]),
        ({"line": "land"}, [2]),
        ({"level": "l1a"}, [3]),
        ({"cycles": "81-82,90"}, [1, 2, 3]),
        ({"start": "2023-03-05", "end": "2023-03-06"}, [1, 2]),
        ({"platform": "R", "satellite": "S3A"}, [3]),
    ],
)
def test_everything_found_is_in_the_inventory_with_its_status(archive, selection, expected):
    names = [
        making.name(),
        making.name(86400, satellite="S3B", cycle=81, tail="MR1_R_NT_005"),
        making.name(2 * 86400, cycle=82, tail="LN3_O_NR_004"),
        making.name(3 * 86400, cycle=90, level="l1a", tail="MR1_R_NT_005"),
    ]
    level2 = NAME.replace("SR_1_SRA", "SR_2_WAT")
    for name in (*names, level2):
        (archive / f"{name}.zip").touch()
    run = audit(archive, **selection)
    status = {name: "selected" if at in expected else "filtered" for at, name in enumerate(names)}
    assert dict(run["inventory"][["product", "status"]].values) == status | {level2: "unsupported"}
    assert set(run["products"]["product"]) == {names[at] for at in expected}


def test_what_may_hide_products_is_reported(archive, monkeypatch):
    product(archive)
    product(archive / "locked", 100)
    (archive / "unmounted").symlink_to(archive / "nowhere")
    (archive / "pass.nc").write_text("<html>503</html>")
    scandir = os.scandir

    def guarded(path):  # Permissions do not stop root, who may be running this.
        if str(path).endswith("locked"):
            raise PermissionError(13, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", guarded)
    run = audit(archive)
    assert [os.path.basename(path) for path in run["problems"]["path"]] == ["locked", "pass.nc", "unmounted"]
    codes = ["no_access", "unknown_format", "dangling_link"]
    assert run["problems"]["reason"].tolist() == list(map(failure_reason, run["problems"]["message"])) == codes
    assert any("locked" in warning and "cannot be listed" in warning for warning in run.summary["warnings"])
    with pytest.raises(UsageError, match="cannot be listed"):
        audit(archive / "locked")


def test_results_are_never_written_among_the_products(archive):
    product(archive)
    with pytest.raises(UsageError, match="into the archive"):
        audit(archive, archive)
    with pytest.raises(UsageError, match="into the archive"):
        audit(archive, archive / f"{NAME}.SEN3" / "results")
