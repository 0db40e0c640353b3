"""One product's copy: what is added to which record, and what its manifest states. No workflow runs here."""

import errno
import lzma
import re
import shutil
import zipfile
from unittest import mock

import netCDF4
import numpy as np
import pytest

import making
from correcting import PLRM, RECORD, SAR, assert_consistent, correct, md5, unsigned, with_companion, with_learnt
from making import FILL, edit, netcdf_of, product, stored


def test_a_source_that_fails_its_checksums_is_refused(archive):
    flipped, grown, companion, listed, zipped = (product(archive, 100 * at) for at in range(5))
    for folder in (flipped, zipped):
        edit(folder, "surf_type_l1b_echo_plrm", 5, to=3)
        manifest = folder / "xfdumanifest.xml"
        manifest.write_text(re.sub(r' size="\d+"', "", manifest.read_text()))
    making.packed(zipped, zipped.with_suffix(".zip"))
    manifest = grown / "xfdumanifest.xml"
    manifest.write_text(re.sub(r'size="\d+"', 'size="7"', manifest.read_text()))
    (with_companion(companion) / "acquisition.nc").write_bytes(b"\0wholE")
    (unsigned(listed) / "SHA256SUMS").write_text(f"{'0' * 64}  ./measurement.nc\n")
    outcomes, dest = correct(archive)
    causes = {
        flipped: "the MD5 of measurement.nc",
        zipped: "the MD5 of measurement.nc",
        grown: "bytes, but the manifest says 7",
        companion: "the MD5 of acquisition.nc",
        listed: "but SHA256SUMS says 000",
    }
    for folder, cause in causes.items():
        assert outcomes[folder.stem]["status"] == "refused" and cause in outcomes[folder.stem]["message"]
    assert [path.name for path in dest.rglob("*")] == [".sral-batch"]


def test_nothing_in_a_copy_states_the_sizes_or_checksums_of_its_source(archive):
    folder = with_companion(product(archive))
    old_size, old_md5 = netcdf_of(folder).stat().st_size, md5(netcdf_of(folder))
    (folder / "measurement.nc.md5").write_text(old_md5)
    (folder / "download.json").write_text(f'{{"bytes": {old_size}}}')
    (folder / "notes.txt").write_text("mine")
    with zipfile.ZipFile(making.packed(folder, folder.with_suffix(".zip")), "a") as packed:
        packed.writestr("manifest.xml", "<size>1</size>")
        packed.writestr("EOPMetadata.xml", "<size>1</size>")
    copy = correct(archive)[1] / folder.name
    files = {"acquisition.nc", "measurement.nc", "notes.txt"}
    assert {path.name for path in copy.iterdir()} == {*files, "xfdumanifest.xml"}
    stated = re.findall(r'size="(\d+)".*?href="(.*?)".*?"MD5">(\w+)<', (copy / "xfdumanifest.xml").read_text())
    assert {file.removeprefix("./"): (int(size), digest) for size, file, digest in stated} == {
        file: ((copy / file).stat().st_size, md5(copy / file)) for file in files
    }
    with netCDF4.Dataset(netcdf_of(copy)) as dataset:
        assert "EOPMetadata.xml, download.json, manifest.xml, measurement.nc.md5" in dataset.history


def test_text_that_gives_the_md5_of_a_source_with_no_checksum_is_left_out(archive):
    folder = unsigned(product(archive))
    (folder / "download.log").write_text(f"done: {md5(netcdf_of(folder)).upper()}")
    copy = correct(archive)[1] / folder.name
    assert {path.name for path in copy.iterdir()} == {"measurement.nc", "xfdumanifest.xml"}


def test_a_copy_that_the_disk_does_not_take_is_not_put_in_place(archive, monkeypatch):
    folder = product(archive)
    # Linux reports a failed write to one fsync alone.
    monkeypatch.setattr("os.fsync", mock.Mock(side_effect=[OSError(errno.ENOSPC, "No space left"), None, None]))
    with pytest.raises(OSError, match="No space left"):
        correct(archive)
    assert not list(archive.parent.glob(f"*-copies/**/{folder.name}"))


@pytest.mark.parametrize("released", [False, True])
def test_each_record_gets_its_own_offset_once(archive, released):
    done = {
        product(archive, 100 * at, bias=0.46 * already): already
        for at, already in enumerate([RECORD >= 185, RECORD >= 100, RECORD % 50 == 7, RECORD != 3])
    }
    before = {folder: stored(folder) for folder in done}
    # Such results have no word of segments, and may have one offset for the whole product.
    outcomes, dest = correct(archive, **{"offsets_by_record": None, "offset_db": 0.46} if released else {})
    for folder, already in done.items():
        for variable in (SAR, PLRM):
            assert (stored(dest / folder.name)[variable] - before[folder][variable]).tolist() == list(46 * ~already)
    first, _, other_products, _ = (outcomes[folder.stem] for folder in done)
    assert (first["sar_offset_db"], other_products["sar_offset_db"]) == (None, 0.46)
    assert "SAR +0.4600 dB on 185 records and +0.0000 dB on 15 records" in first["message"]
    assert_consistent(dest)
    twice = correct(dest)[1]
    for folder in done:
        np.testing.assert_equal(stored(twice / folder.name), stored(dest / folder.name))


def test_what_older_results_call_unexplained_is_judged_afresh(archive):
    switching, biased = product(archive, bias=0.46 * (RECORD < 100)), product(archive, 100, bias=0.2)
    outcomes, dest = correct(archive, offsets_by_record=None)
    assert [outcomes[folder.stem]["status"] for folder in (switching, biased)] == ["corrected", "skipped"]
    assert "constant bias" in outcomes[biased.stem]["message"] and not (dest / biased.name).exists()


def test_corrected_values_stay_valid(archive):
    tight, wide = unsigned(product(archive)), unsigned(product(archive, 100))
    for folder, room in ((tight, 45), (wide, 46)):
        highest = stored(folder)[SAR].max()
        edit(folder, SAR, 0, to=highest + 1000)
        edit(folder, SAR, 1, to=FILL)
        with netCDF4.Dataset(netcdf_of(folder), "a") as dataset:
            dataset[SAR].valid_range = np.array([-9999, highest + room], "i4")
    outcomes, dest = correct(archive)
    assert [outcomes[folder.stem]["message"] for folder in (tight, wide)] == [f"{SAR} has a new valid_range", ""]
    for folder in (tight, wide):
        assert (stored(dest / folder.name)[SAR] - stored(folder)[SAR]).tolist() == [0, 0] + [46] * 198
        with netCDF4.Dataset(netcdf_of(dest / folder.name)) as dataset:
            assert dataset[SAR][:].mask.tolist() == [True, True] + [False] * 198


def test_unsigned_values_are_corrected_across_the_sign_bit(archive):
    folder = unsigned(product(archive))
    values = stored(folder)[SAR]
    shift = 32760 - int(values.max())
    with netCDF4.Dataset(netcdf_of(folder), "a") as dataset:
        dataset.renameVariable(SAR, "unused")
        variable = dataset.createVariable(SAR, "i2", dataset["unused"].dimensions, fill_value=-1)
        variable[:] = values + shift
        variable.setncatts({"_Unsigned": "true", "scale_factor": 0.01, "add_offset": -0.01 * shift})
    dest = correct(archive)[1]
    assert stored(dest / folder.name)[SAR].view("u2").tolist() == (values + shift + 46).tolist()
    assert_consistent(dest)


def test_any_container_can_be_corrected(archive):
    blocked, bare, tarred = (product(archive, 100 * at) for at in range(3))
    netcdf_of(blocked).write_bytes(b"mine".ljust(512, b"\0") + netcdf_of(unsigned(blocked)).read_bytes())
    (archive / f"{bare.stem}.nc.xz").write_bytes(lzma.compress(netcdf_of(bare).read_bytes(), preset=0))
    shutil.rmtree(bare)
    making.packed(with_companion(tarred), tarred.with_suffix(".tar.gz"))
    outcomes, dest = correct(archive)
    assert [row["sar_offset_db"] for row in outcomes.values()] == [0.46] * 3
    assert_consistent(dest)


def test_a_copy_says_that_its_offset_is_from_a_learnt_calibration(archive):
    folder = product(archive, bias=0.2)
    outcomes, dest = correct(archive, with_learnt(0.2))
    row = outcomes[folder.stem]
    assert (row["sar_offset_db"], row["message"]) == (0.26, "from mine (learnt) to bc006.2")
    with netCDF4.Dataset(netcdf_of(dest / folder.name)) as dataset:
        assert "from mine (learnt)" in dataset.history
