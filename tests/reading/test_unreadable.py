"""A broken product becomes a row that names the cause, and the run goes on."""

import io
import json
import os
import resource
import shutil
import tarfile
import zipfile

import h5py
import netCDF4

import sral_batch
from sral_batch.migrate import failure_reason

import making
from making import netcdf_of, packed, product
from running import Run, audit, here, sral, summary, trapped


def assert_reason(row, code):
    """The row has this code, and its message alone, as an earlier release stored it, gives the same."""
    assert (row["reason"], failure_reason(row["message"])) == (code, code), row["message"]


def cut(path):
    os.truncate(path, path.stat().st_size // 2)


def replaced(folder, content):
    shutil.rmtree(folder)
    folder.with_suffix(".zip").write_bytes(content)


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
        dataset.product_name = f"{folder.stem.replace('SR_1_SRA', 'SR_2_WAT')}.SEN3"


def without_agc(folder):
    shutil.rmtree(folder)
    product(folder.parent, -100, fields={"agc_ku": None}).rename(folder)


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
    "the zip is truncated": ("truncated", lambda folder: cut(packed(folder, folder.with_suffix(".zip")))),
    "the tar is truncated": ("truncated", lambda folder: cut(packed(folder, folder.with_suffix(".tar.gz")))),
    "the netCDF file is truncated": ("truncated", lambda folder: cut(netcdf_of(folder))),
    "a web page": (
        "unknown_format",
        lambda folder: replaced(folder, b"<!DOCTYPE html><title>401 Unauthorized</title>"),
    ),
    "the file is empty": ("empty_file", lambda folder: replaced(folder, b"")),
    "it is not a zip": ("unknown_format", lambda folder: replaced(folder, b"\0" * 999)),
    "the folder holds no netCDF": ("no_measurement_file", lambda folder: netcdf_of(folder).unlink()),
    "the zip holds no netCDF": (
        "no_measurement_file",
        lambda f: (netcdf_of(f).unlink(), packed(f, f.with_suffix(".zip"))),
    ),
    "Level-2": ("wrong_type", level2),
    "L1A product": ("wrong_type", l1a_inside),
    "agc_ku_l1b_echo_sar_ku is missing": ("missing_variable", without_agc),
    "alt_l1b_echo_plrm has a damaged chunk": ("damaged", damage_chunk),
    "has chunks of 900000000 values": ("bad_variable", huge_chunks),
    "agc_ku_l1b_echo_sar_ku has a damaged chunk index": ("damaged", misdirect_chunk),
    "not a regular file": ("unknown_format", pipe),
    "a link to something that does not exist": ("dangling_link", dangling),
}


def test_each_fault_has_its_own_cause(archive):
    folders = {cause: product(archive, 100 * at, 6) for at, cause in enumerate(FAULTS)}
    for cause, folder in folders.items():
        _, damage = FAULTS[cause]
        damage(folder)
    sound = product(archive, 9000)
    run = audit(archive)
    for cause, folder in folders.items():
        row = run.row(folder)
        assert (row["verdict"], row["mode"], row["offset_db"]) == ("unreadable", None, None), cause
        assert cause in row["message"]
        assert_reason(row, FAULTS[cause][0])
    assert (run.row(sound)["verdict"], run.row(sound)["reason"]) == ("consistent", None)


def test_words_in_a_title_or_a_file_name_change_no_code_and_cause_no_second_reading(archive):
    titled, named = product(archive, 0, 1), archive / f"{making.name(100).replace('SR_1_SRA', 'SR_2_WAT')}.SEN3"
    with netCDF4.Dataset(netcdf_of(titled), "w") as dataset:
        dataset.title = "alt has 9 records, past the limit max_records = 5"
    named.mkdir()
    content = netcdf_of(product(archive.with_name("staging"), 0, 1)).read_bytes()
    (named / "past the limit, it cannot be opened, enhanced_measurement.nc").write_bytes(content[:9000])
    for limits, n_read in (({}, 2), ({"max_records": 1000, "max_seconds": 100, "max_unpacked_gb": 1}, 0)):
        run = audit(archive, level="L1B,L2", **limits)
        assert run.n_read == n_read
        for folder, code in ((titled, "wrong_type"), (named, "truncated")):
            assert "past the limit" in run.row(folder)["message"]
            assert_reason(run.row(folder), code)


def test_a_product_past_a_limit_is_read_again_when_the_limit_changes(archive):
    folder = product(archive, 0, 1)
    assert_reason(audit(archive, max_records=5).row(folder), "too_large")
    assert audit(archive, max_records=5, tolerance_db=0.02).n_read == 0
    run = audit(archive)
    assert (run.n_read, run.row(folder)["verdict"]) == (1, "consistent")


def test_the_md5_is_verified_on_request(archive):
    trios = []
    for at, suffix in enumerate([None, ".zip", ".tar.gz"]):
        sound, edited, bare = (product(archive, 1000 * at + start, 1) for start in (0, 100, 200))
        making.edit(edited, "surf_type_l1b_echo_plrm", 0, to=3)
        (bare / "xfdumanifest.xml").unlink()
        for folder in (sound, edited, bare) if suffix else ():
            packed(folder, folder.with_suffix(suffix))
        trios.append((sound, edited, bare))
    hostile = product(archive, 9000, 1)
    (hostile / "xfdumanifest.xml").write_text('<!DOCTYPE x [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><x>&b;</x>')
    assert set(audit(archive)["products"]["verdict"]) == {"consistent"}
    run = audit(archive, verify_md5=True)
    for sound, edited, bare in trios:
        verdicts = [run.row(each)["verdict"] for each in (sound, edited, bare)]
        assert verdicts == ["consistent", "unreadable", "consistent"]
        assert run.row(sound)["message"] == ""
        assert "MD5 of measurement.nc" in run.row(edited)["message"]
        assert_reason(run.row(edited), "md5_mismatch")
        assert "MD5 not verified" in run.row(bare)["message"]
    assert "entities" in run.row(hostile)["message"]
    assert_reason(run.row(hostile), "bad_manifest")


def too_long(archive, name):
    with netCDF4.Dataset(archive / f"{name}.nc", "w") as dataset:
        dataset.createDimension("t", 3_000_000_000)
        dataset.createVariable("alt_l1b_echo_sar_ku", "i4", ("t",), zlib=True, chunksizes=(20,))


def bomb(archive, name):
    with (
        zipfile.ZipFile(archive / f"{name}.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file,
        file.open("measurement.nc", "w") as member,
    ):
        member.writelines([b"\x89HDF\r\n\x1a\n", *[bytes(1 << 20)] * 30])


def escaping(folder, archive, tmp_path):
    with tarfile.open(archive / f"{folder.stem}.tar", "w") as tar:
        for name in ("../../escaped", str(tmp_path / "escaped"), f"{folder.name}/../../escaped"):
            tar.addfile(tarfile.TarInfo(name), io.BytesIO())
        tar.add(folder, folder.name)


def test_a_hostile_product_costs_only_itself(archive, tmp_path):
    """One that crashes its reader, hangs it or is past a limit, under a memory cap. A real run takes seconds."""
    crashing, sound, hanging = (product(archive, 100 * at, 1) for at in range(3))
    (crashing / "crash.txt").touch()
    (hanging / "hang.txt").touch()
    too_long(archive, making.name(300))
    bomb(archive, making.name(400))
    escaping(tarred := product(tmp_path / "staging", 500, 1), archive, tmp_path)
    out, limits = tmp_path / "results", {"max_seconds": 5, "max_unpacked_gb": 0.02}
    (tmp_path / "config.yaml").write_text(json.dumps(limits))

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))

    command = ("run", archive, "--out", out, "--config", tmp_path / "config.yaml", "--strict")
    sral(*command, env=trapped(tmp_path, draw=False), status=3, preexec_fn=cap)
    run = Run(sral_batch.load_tables(out))
    assert [run.row(each)["verdict"] for each in (sound, tarred)] == ["consistent"] * 2
    assert "crashed" in run.row(crashing)["message"]
    assert "max_seconds = 5" in run.row(hanging)["message"]
    assert "max_records = 2000000" in run.row(making.name(300))["message"]
    assert "max_unpacked_gb = 0.02" in run.row(making.name(400))["message"]
    codes = {crashing: "crashed", hanging: "timed_out", making.name(300): "too_large", making.name(400): "too_large"}
    for each, code in codes.items():
        assert_reason(run.row(each), code)

    here("correct", out, "--to", tmp_path / "copies")
    assert not list(tmp_path.rglob("escaped"))
    assert sorted(os.listdir(tmp_path / "copies" / tarred.name)) == ["measurement.nc", "xfdumanifest.xml"]

    # The crash and the time-out were that night's. The next run tries again, and so does another on these extracts.
    shutil.copytree(out / "extracts", shared := tmp_path / "shared")
    for words in ((out,), (tmp_path / "other", "--extracts", shared)):
        here("run", archive, "--config", tmp_path / "config.yaml", "--out", *words)
        run = Run(sral_batch.load_tables(words[0]))
        assert [run.row(each)["verdict"] for each in (crashing, hanging)] == ["consistent"] * 2
        assert summary(words[0])["n_products_read"] == 2
