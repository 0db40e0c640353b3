"""A broken product becomes a row that names the cause, and the run goes on."""

import io
import os
import resource
import shutil
import tarfile
import zipfile

import h5py
import netCDF4
import pytest

import sral_batch

import making
from making import netcdf_of, packed, product
from running import audit, sral, trapped

NAME = making.name()


def cut(path):
    os.truncate(path, path.stat().st_size // 2)


def replaced(folder, content):
    shutil.rmtree(folder)
    folder.with_name(f"{NAME}.zip").write_bytes(content)


def damage_chunk(folder):
    with h5py.File(netcdf_of(folder)) as file:
        chunk = file["alt_l1b_echo_plrm"].id.get_chunk_info(3)
    with netcdf_of(folder).open("r+b") as file:
        file.seek(chunk.byte_offset + chunk.size // 2)
        file.write(b"\xff\x00\xff")


def misdirect_chunk(folder):
    """Point one entry of the index at another chunk, which inflates without complaint."""
    with h5py.File(netcdf_of(folder)) as file:
        wrong, right = (file["agc_ku_l1b_echo_sar_ku"].id.get_chunk_info(at).byte_offset for at in (0, 5))
    content = netcdf_of(folder).read_bytes()
    netcdf_of(folder).write_bytes(content.replace(right.to_bytes(8, "little"), wrong.to_bytes(8, "little")))


def level2(folder):
    with netCDF4.Dataset(netcdf_of(folder), "w") as dataset:
        dataset.product_name = f"{NAME.replace('SR_1_SRA', 'SR_2_WAT')}.SEN3"


def without_agc(folder):
    shutil.rmtree(folder)
    product(folder.parent, fields={"agc_ku": None})


def l1a_inside(folder):
    shutil.rmtree(folder)
    product(folder.parent, level="l1a").rename(folder)


def huge_chunks(folder):
    with netCDF4.Dataset(netcdf_of(folder), "w") as dataset:
        dataset.createDimension("t", None)
        dataset.createVariable("time_l1b_echo_sar_ku", "f8", ("t",))[:5] = 0
        dataset.createVariable("scale_factor_ku_l1b_echo_sar_ku", "i4", ("t",), zlib=True, chunksizes=(900_000_000,))


def pipe(folder):
    (path := netcdf_of(folder)).unlink()
    os.mkfifo(path)


def dangling(folder):
    shutil.rmtree(folder)
    folder.symlink_to("nowhere")


FAULTS = {
    "the zip is truncated": lambda folder: cut(packed(folder, folder.with_name(f"{NAME}.zip"))),
    "the tar is truncated": lambda folder: cut(packed(folder, folder.with_name(f"{NAME}.tar.gz"))),
    "the netCDF file is truncated": lambda folder: cut(netcdf_of(folder)),
    "a web page": lambda folder: replaced(folder, b"<!DOCTYPE html><title>401 Unauthorized</title>"),
    "the file is empty": lambda folder: replaced(folder, b""),
    "it is not a zip": lambda folder: replaced(folder, b"\0" * 999),
    "the folder holds no netCDF": lambda folder: netcdf_of(folder).unlink(),
    "the zip holds no netCDF": lambda f: (netcdf_of(f).unlink(), packed(f, f.with_name(f"{NAME}.zip"))),
    "Level-2": level2,
    "L1A product": l1a_inside,
    "agc_ku_l1b_echo_sar_ku is missing": without_agc,
    "alt_l1b_echo_plrm has a damaged chunk": damage_chunk,
    "has chunks of 900000000 values": huge_chunks,
    "agc_ku_l1b_echo_sar_ku has a damaged chunk index": misdirect_chunk,
    "not a regular file": pipe,
    "a link to something that does not exist": dangling,
}


@pytest.mark.parametrize("cause", FAULTS)
def test_each_fault_has_its_own_cause(archive, cause):
    FAULTS[cause](product(archive))
    sound = product(archive, 100)
    run = audit(archive)
    row = run.row(NAME)
    assert (row["verdict"], row["mode"], row["offset_db"]) == ("unreadable", None, None)
    assert cause in row["message"]
    assert run.row(sound)["verdict"] == "consistent"


@pytest.mark.parametrize("suffix", [None, ".zip", ".tar.gz"])
def test_the_md5_is_verified_on_request(archive, suffix):
    sound, edited, bare = (product(archive, start) for start in (0, 100, 200))
    making.edit(edited, "surf_type_l1b_echo_plrm", 0, to=3)
    (bare / "xfdumanifest.xml").unlink()
    for folder in (sound, edited, bare) if suffix else ():
        packed(folder, folder.with_suffix(suffix))
    assert audit(archive).row(edited)["verdict"] == "consistent"
    run = audit(archive, verify_md5=True)
    assert [run.row(each)["verdict"] for each in (sound, edited, bare)] == ["consistent", "unreadable", "consistent"]
    assert run.row(sound)["message"] == ""
    assert "MD5 of measurement.nc" in run.row(edited)["message"]
    assert "MD5 not verified" in run.row(bare)["message"]


def test_entities_in_a_manifest_are_not_expanded(archive):
    folder = product(archive)
    (folder / "xfdumanifest.xml").write_text('<!DOCTYPE x [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><x>&b;</x>')
    assert "entities" in audit(archive, verify_md5=True).row(folder)["message"]


def test_no_member_is_written_where_its_name_says(archive, tmp_path):
    folder = product(tmp_path / "staging")
    with tarfile.open(archive / f"{NAME}.tar", "w") as tar:
        for name in ("../../escaped", str(tmp_path / "escaped"), f"{NAME}.SEN3/../../escaped"):
            tar.addfile(tarfile.TarInfo(name), io.BytesIO())
        tar.add(folder, folder.name)
    sral("run", archive, "--out", tmp_path / "results")
    sral("correct", tmp_path / "results", "--to", tmp_path / "copies")
    assert not list(tmp_path.rglob("escaped"))
    assert sorted(os.listdir(tmp_path / "copies" / folder.name)) == ["measurement.nc", "xfdumanifest.xml"]


def test_past_a_limit_a_product_is_refused_under_a_memory_cap(archive, tmp_path):
    sound = product(archive)
    with netCDF4.Dataset(archive / f"{making.name(100)}.nc", "w") as dataset:
        dataset.createDimension("t", 3_000_000_000)
        dataset.createVariable("alt_l1b_echo_sar_ku", "i4", ("t",), zlib=True, chunksizes=(20,))
    with (
        zipfile.ZipFile(archive / f"{making.name(200)}.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as bomb,
        bomb.open("measurement.nc", "w") as member,
    ):
        member.writelines([b"\x89HDF\r\n\x1a\n", *[bytes(1 << 20)] * 300])
    (tmp_path / "config.yaml").write_text("max_unpacked_gb: 0.2")

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))

    sral("run", archive, "--out", tmp_path / "results", "--config", tmp_path / "config.yaml", preexec_fn=cap)
    rows = sral_batch.load_tables(tmp_path / "results")["products"].drop_duplicates("product").set_index("product")
    assert rows.loc[sound.stem, "verdict"] == "consistent"
    assert "max_records = 2000000" in rows.loc[making.name(100), "message"]
    assert "max_unpacked_gb = 0.2" in rows.loc[making.name(200), "message"]


def test_a_reader_that_crashes_or_hangs_costs_one_product(archive, tmp_path):
    folders = [product(archive, 100 * at) for at in range(4)]
    (folders[0] / "crash.txt").touch()
    (folders[2] / "hang.txt").touch()
    (tmp_path / "config.yaml").write_text("max_seconds: 5")
    command = ("run", archive, "--out", tmp_path / "results", "--config", tmp_path / "config.yaml", "--strict")
    sral(*command, env=trapped(tmp_path), status=3)
    rows = sral_batch.load_tables(tmp_path / "results")["products"].drop_duplicates("product")
    assert rows["verdict"].tolist() == ["unreadable", "consistent", "unreadable", "consistent"]
    assert "crashed" in rows["message"].iloc[0]
    assert "max_seconds = 5" in rows["message"].iloc[2]
    # Nothing in the products changed, so only the option reads them again.
    sral(*command, status=3)
    sral(*command, "--retry-unreadable")
