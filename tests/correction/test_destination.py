"""What corrections.csv says is true of the destination, and nothing of the user's is lost there."""

import csv
import json
import os
import shutil

import netCDF4
import pytest

from correcting import (
    SAR,
    SETTINGS,
    audited_rows,
    correct,
    restate_checksum,
    unsigned,
    with_companion,
    with_learnt,
)
from making import edit, netcdf_of, product, snapshot, stored
from running import here


def zero_a_part(copy):
    with netcdf_of(copy).open("r+b") as file:
        file.seek(os.path.getsize(file.name) // 2)
        file.write(bytes(2000))


def set_attribute(key, value, variable=None):
    def change(copy):
        with netCDF4.Dataset(netcdf_of(copy), "a") as dataset:
            (dataset[variable] if variable else dataset).setncattr(key, value(dataset) if callable(value) else value)

    return change


def add_a_variable(copy):
    with netCDF4.Dataset(netcdf_of(copy), "a") as dataset:
        dataset.createVariable("my_sigma0", "f4")[...] = 11


def annotate_the_manifest(copy):
    manifest = copy / "xfdumanifest.xml"
    manifest.write_text(manifest.read_text().replace("<dataObjectSection>", "<mine/><dataObjectSection>"))


EDITS = {
    SAR: lambda copy: edit(copy, SAR, slice(None), add=46),
    "lat_l1b_echo_plrm": lambda copy: edit(copy, "lat_l1b_echo_plrm", 199, add=1),
    "agc_ku_l1b_echo_plrm": set_attribute("comment", "mine", "agc_ku_l1b_echo_plrm"),
    "the attribute comment": set_attribute("comment", "mine"),
    "the attribute history": set_attribute("history", lambda dataset: f"{dataset.history}\nchecked"),
    "my_sigma0": add_a_variable,
}


def as_released(copy):
    """Make a copy as format version 2 was: with no constants among its marks, and no seal."""
    with netCDF4.Dataset(netcdf_of(copy), "a") as dataset:
        mark = json.loads(dataset.sral_batch_correction)
        mark["origin"]["format_version"] = 2
        dataset.sral_batch_correction = json.dumps({key: mark[key] for key in ("origin", "row")})
        dataset.delncattr("sral_batch_constants")
    manifest = copy / "xfdumanifest.xml"
    manifest.write_text(manifest.read_text().partition("\n<!--")[0])
    restate_checksum(copy)


@pytest.fixture
def copy(archive):
    folder = with_companion(product(archive))
    return correct(archive)[1] / folder.name


def again(archive, settings=SETTINGS):
    (row,) = correct(archive, settings)[0].values()
    return row


def added(archive, copy):
    return set(stored(copy)[SAR] - stored(archive / copy.name)[SAR])


def assert_stays(archive, copy, status, cause, settings=SETTINGS):
    before, row = snapshot(copy), again(archive, settings)
    assert (row["status"], row.get("sar_offset_db")) == (status, None) and cause in row["message"]
    assert snapshot(copy) == before


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (EDITS[SAR], "the MD5 of measurement.nc"),
        (zero_a_part, "the MD5 of measurement.nc"),
        (lambda copy: os.truncate(netcdf_of(copy), 100), "it has 100 bytes"),
        (lambda copy: (copy / "acquisition.nc").write_bytes(b"\0wholE"), "the MD5 of acquisition.nc"),
        (lambda copy: (unsigned(copy) / "acquisition.nc").write_bytes(b"\0wholE"), "acquisition.nc differs"),
        (lambda copy: zero_a_part(unsigned(copy)), "has changed since it was written"),
        (lambda copy: (copy / "xfdumanifest.xml").write_text("mine"), "not valid XML"),
        (annotate_the_manifest, "xfdumanifest.xml differs"),
    ],
)
def test_a_changed_copy_is_refused_and_left_as_it_is(archive, copy, change, cause):
    change(copy)
    assert_stays(archive, copy, "refused", cause)


@pytest.mark.parametrize("part", EDITS)
@pytest.mark.parametrize("released", [False, True])
def test_an_edit_is_found_though_its_checksum_was_restated(archive, copy, part, released):
    if released:
        as_released(copy)
    EDITS[part](copy)
    restate_checksum(copy)
    assert_stays(archive, copy, "refused", f"{part} in measurement.nc")
    assert_stays(archive, copy, "outdated", "may have been edited", with_learnt(0.2, target_calibration="mine"))


@pytest.mark.parametrize("file", ["measurement.nc", "acquisition.nc", "xfdumanifest.xml"])
@pytest.mark.parametrize("released", [False, True])
def test_a_copy_that_lacks_a_file_is_made_again_beside_the_users_files(archive, copy, file, released):
    if released:
        as_released(copy)
    (copy / file).unlink()
    (copy / "notes.txt").write_text("mine")
    row = again(archive)
    assert (row["status"], row["message"]) == ("corrected", f"the earlier copy was replaced: it lacked {file}")
    assert (copy / file).exists() and (copy / "notes.txt").read_text() == "mine" and added(archive, copy) == {46}
    before = snapshot(copy)
    assert again(archive)["message"] == "" and snapshot(copy) == before


def test_a_copy_that_was_only_moved_or_touched_is_left_alone(archive, copy, tmp_path):
    os.utime(netcdf_of(copy), (0, 0))
    copy.symlink_to(copy.rename(tmp_path / "elsewhere"))
    before = snapshot(copy)
    assert again(archive)["status"] == "corrected" and snapshot(copy) == before
    assert_stays(archive, copy, "outdated", "is a link", with_learnt(0.2, target_calibration="mine"))


@pytest.mark.parametrize("released", [False, True])
def test_a_copy_follows_a_second_fit_of_its_target(archive, released):
    first, second = (with_learnt(bias_db, target_calibration="mine") for bias_db in (0.2, 0.3))
    folder = product(archive)
    copy = correct(archive, first)[1] / folder.name
    rows = list(audited_rows(copy.parent, second))
    assert {(row["declared_calibration"], row["offset_db"]) for row in rows} == {(None, None)}
    assert "named mine that had other constants" in rows[0]["message"]
    if released:
        as_released(copy)
    assert "other constants" in again(archive, second)["message"] and added(archive, copy) == {30}
    assert {row["declared_calibration"] for row in audited_rows(copy.parent, second)} == {"mine"}


def test_a_second_fit_is_noticed_where_the_offset_stays_0(archive):
    product(archive, bias=0.2)
    correct(archive, with_learnt(0.2, target_calibration="mine"))
    assert "other constants for mine" in again(archive, with_learnt(0.201, target_calibration="mine"))["message"]


def test_a_copy_with_other_constants_whose_source_is_damaged_is_outdated(archive, copy):
    (archive / copy.name / "acquisition.nc").write_bytes(b"\0wholE")
    assert_stays(archive, copy, "outdated", "the source is damaged", with_learnt(0.2, target_calibration="mine"))
    (copy / "acquisition.nc").unlink()
    assert_stays(archive, copy, "refused", "its copy lacks acquisition.nc; it cannot be made again")


def test_every_folder_in_the_destination_is_listed_and_none_is_deleted(archive, tmp_path):
    kept, biased, removed, spoilt = (product(archive, 100 * at) for at in range(4))
    unselected, foreign = product(archive, 400, satellite="S3B"), product(tmp_path / "theirs", 500)
    out, dest = tmp_path / "results", tmp_path / "copies"

    def listed():
        with (dest / "corrections.csv").open() as file:
            return {row["product"]: (row["status"], row["sar_offset_db"]) for row in csv.DictReader(file)}

    here("run", archive, "--out", out)
    assert "Warning" not in here("correct", out, "--to", dest)
    edit(unsigned(biased), SAR, slice(None), add=20)
    for folder in (removed, spoilt):
        shutil.rmtree(folder)
    shutil.copytree(foreign, dest / foreign.name)
    before = {folder: snapshot(folder) for folder in dest.glob("*.SEN3")}
    here("run", archive, "--out", out, "--satellite", "S3A")
    told = here("correct", out, "--to", dest)
    assert "2 corrected" in told and f"Warning: {dest} holds 3 outdated copies" in told and "constant bias" in told
    expected = {kept: ("corrected", "0.4600"), unselected: ("corrected", "0.4200"), foreign: ("skipped", "")}
    expected |= dict.fromkeys((biased, removed, spoilt), ("outdated", ""))
    assert listed() == {folder.stem: row for folder, row in expected.items()}
    assert {folder: snapshot(folder) for folder in dest.glob("*.SEN3")} == before

    zero_a_part(dest / spoilt.name)
    here("run", archive, "--out", out, "--satellite", "S3A", "--target-calibration", "bc004")
    told = here("correct", out, "--to", dest, status=1)
    assert "1 of 6 products refused" in told and "holds 3 outdated copies" in told
    expected |= {kept: ("corrected", "0.0000"), unselected: ("outdated", ""), spoilt: ("refused", "")}
    assert listed() == {folder.stem: row for folder, row in expected.items()}
