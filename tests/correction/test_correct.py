import csv
import os
import shutil
from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest

from sral_batch.config.model import Config
from sral_batch.errors import RunError
from sral_batch.pipeline.correct import plan_correction

import making
from making import FILL, edit, netcdf_of, product, snapshot, stored
from running import ROOT, SNAKEMAKE, audit, call, here, start, trapped, wait_for

SCALE = "scale_factor_ku_l1b_echo_"


def listed(dest):
    with (dest / "corrections.csv").open() as file:
        return {row["product"]: row for row in csv.DictReader(file)}


def copies(dest):
    return {name: stamp for name, stamp in snapshot(dest).items() if not name.startswith(".")}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("correct")
    archive = root / "archive"
    kinds = {
        "plain": product(archive),
        "old": product(archive, 100, header={"source": "IPF-SR-1 06.14"}, bias={"sar": 18.0618}),
        "misnamed": product(archive, 200, bias=0.46),
        "side_b": product(archive, 300),
        "unexplained": product(archive, 400, bias={"plrm": 0.2}),
        "zipped": product(archive, 500),
    }
    edit(kinds["plain"], f"{SCALE}sar_ku", 7, to=FILL)
    edit(kinds["side_b"], "oper_instr_l1b_echo_sar_ku", slice(10), to=1)
    for edited in ("plain", "side_b"):
        (kinds[edited] / "xfdumanifest.xml").unlink()
    (kinds["zipped"] / "acquisition.nc").write_text("kept as it is")
    before = {kind: stored(folder) for kind, folder in kinds.items()}
    making.packed(kinds["zipped"], kinds["zipped"].with_suffix(".tar.gz"))
    (archive / f"{making.name(600)}.zip").touch()
    untouched = snapshot(archive)
    here("run", archive, "--out", root / "results")
    output = here("correct", root / "results", "--to", root / "copies")
    assert snapshot(archive) == untouched
    names = {kind: folder.stem for kind, folder in kinds.items()}
    return SimpleNamespace(root=root, dest=root / "copies", names=names, before=before, output=output)


@pytest.mark.parametrize(
    ("kind", "sar", "plrm"),
    [
        ("plain", np.where(np.arange(200) == 7, 0, 46), 46),
        ("old", -1760, 46),
        ("misnamed", 0, 0),
        ("side_b", np.where(np.arange(200) < 10, 0, 46), 46),
        ("zipped", 46, 46),
    ],
)
def test_the_ku_scale_factors_change_by_the_offset_and_nothing_else_does(study, kind, sar, plrm):
    folder = study.dest / f"{study.names[kind]}.SEN3"
    after, added = stored(folder), {f"{SCALE}sar_ku": sar, f"{SCALE}plrm": plrm}
    assert after.keys() == study.before[kind].keys()
    for name, values in study.before[kind].items():
        np.testing.assert_array_equal(after[name], values + added.get(name, 0), name)
    with netCDF4.Dataset(netcdf_of(folder)) as dataset:
        assert dataset.sral_batch_calibration == "bc006.2"
        assert "Ku scale factors brought to bc006.2" in dataset.history
    assert f'size="{netcdf_of(folder).stat().st_size}"' in (folder / "xfdumanifest.xml").read_text()


def test_products_with_no_offset_are_listed_with_the_reason_and_not_copied(study):
    rows = listed(study.dest)
    for name, reason in ((study.names["unexplained"], "constant bias"), (making.name(600), "the file is empty")):
        assert rows[name]["status"] == "skipped"
        assert reason in rows[name]["message"] and reason in study.output
        assert not (study.dest / f"{name}.SEN3").exists()
    assert "10 SAR records from a side with no constants" in rows[study.names["side_b"]]["message"]
    assert (study.dest / f"{study.names['zipped']}.SEN3" / "acquisition.nc").read_text() == "kept as it is"


def test_a_second_correction_changes_nothing(study, tmp_path):
    before = copies(study.dest)
    config = ("--config", f"out={study.root / 'results'}", f"correct_to={study.dest}")
    assert "localrule correct:" in call(SNAKEMAKE, "--cores", 2, *config, cwd=ROOT)
    assert copies(study.dest) == before

    here("run", study.dest, "--out", tmp_path / "results", "--verify-md5", "--strict")
    assert set(audit(study.dest, tmp_path / "results")["offsets"]["offset_db"]) == {0}
    here("correct", tmp_path / "results", "--to", tmp_path / "again")
    for folder in study.dest.glob("*.SEN3"):
        np.testing.assert_equal(stored(tmp_path / "again" / folder.name), stored(folder))


def test_a_destination_inside_the_archive_is_refused_by_any_name(study, tmp_path):
    (tmp_path / "link").symlink_to(study.root / "archive")
    for dest in (study.root / "archive", study.root / "archive" / "new", tmp_path / "link" / "new"):
        assert "inside the archive" in here("correct", study.root / "results", "--to", dest, status=2)
    assert not (study.root / "archive" / "new").exists()
    assert "holds no results" in here("correct", tmp_path, "--to", tmp_path / "x", status=2)


def test_free_space_is_checked_first(study, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100_000))
    with pytest.raises(RunError, match="not enough free space"):
        plan_correction(Config(out=str(study.root / "results")), tmp_path / "copies", 1)


def test_changed_sources_and_foreign_folders_are_refused_and_the_rest_is_done(archive, tmp_path):
    touched, disguised, taken, sound = (product(archive, 100 * at) for at in range(4))
    with netcdf_of(disguised).open("ab") as file:
        file.write(bytes(20_000))
    here("run", archive, "--out", tmp_path / "results")
    os.utime(netcdf_of(touched), (0, 0))
    status = netcdf_of(disguised).stat()
    for tag in ("sar_ku", "plrm"):
        edit(disguised, SCALE + tag, slice(None), add=46)
    os.truncate(netcdf_of(disguised), status.st_size)
    os.utime(netcdf_of(disguised), ns=(status.st_atime_ns, status.st_mtime_ns))
    theirs = snapshot(shutil.copytree(taken, tmp_path / "copies" / taken.name))

    assert "3 of 4 products refused" in here("correct", tmp_path / "results", "--to", tmp_path / "copies", status=1)
    rows = listed(tmp_path / "copies")
    assert all("changed since its audit" in rows[folder.stem]["message"] for folder in (touched, disguised))
    assert sorted(path.name for path in (tmp_path / "copies").glob("*.SEN3")) == [taken.name, sound.name]
    assert snapshot(tmp_path / "copies" / taken.name) == theirs


def test_a_killed_correction_leaves_whole_copies_and_resumes(archive, tmp_path):
    first, second = product(archive), product(archive, 100, cycle=81)
    here("run", archive, "--out", tmp_path / "results")
    (second / "hang.txt").touch()
    command = ("correct", tmp_path / "results", "--to", tmp_path / "copies", "--cores", 2)
    with start(*command, env=trapped(tmp_path)) as process:
        try:
            wait_for((second / "hang.txt").read_text)
            wait_for((tmp_path / "copies" / first.name).exists)
        finally:
            os.killpg(process.pid, 9)
    assert [path.name for path in (tmp_path / "copies").glob("*.SEN3")] == [first.name]
    done = snapshot(tmp_path / "copies" / first.name)
    (second / "hang.txt").unlink()
    assert "2 corrected" in here(*command)
    assert snapshot(tmp_path / "copies" / first.name) == done
    assert os.listdir(tmp_path / "copies" / ".sral-batch") == ["lock"]
