"""Volumes that come and go between runs, and products that leave the archive.

The mounts are imitated by moving folders and writing a mount table. The last test repeats some with real ones.
"""

import os
import shutil
import subprocess
import sys

import pandas as pd
import pytest

from sral_batch.archive import mounts
from sral_batch.pipeline import publication

import making
from making import product
from running import call, here, summary, unwrapped

REAL = "SRAL_BATCH_TEST_MOUNTS"
TWIN = {"tail": "MR1_R_NT_G62", "bias": 0.46}


class Machine:
    """Disks that can be mounted, and one results folder."""

    def __init__(self, folder):
        self.folder, self.out, self.lines = folder, folder / "results", {}
        self.write_table()

    def write_table(self):
        lines = ["1 0 8:1 / / rw - ext4 /dev/sda1 rw", *self.lines.values()]
        (self.folder / "mountinfo").write_text("".join(f"{line}\n" for line in lines))

    def disk(self, point):
        return self.folder / "disks" / point.name

    def note(self, point, kind):
        self.lines[point] = f"2 1 8:1 / {str(point).replace(' ', chr(92) + '040')} rw shared:1 - {kind} rw"
        self.write_table()

    def mount(self, point):
        point.mkdir(parents=True, exist_ok=True)
        self.disk(point).mkdir(parents=True, exist_ok=True)
        if REAL in os.environ:
            call(["mount", "--bind", self.disk(point), point])
        else:
            point.rename(f"{self.disk(point)}-beneath")
            self.disk(point).rename(point)
            self.note(point, "nfs server:/export")
        return point

    def unmount(self, point):
        if REAL in os.environ:
            call(["umount", point])
        else:
            point.rename(self.disk(point))
            os.rename(f"{self.disk(point)}-beneath", point)
            del self.lines[point]
            self.write_table()

    def run(self, *words, status=0, draw=False):
        """The kind and status of each finding."""
        self.printed = here("run", *words, "--out", self.out, "--cores", 1, status=status, draw=draw)
        self.summary, self.findings = summary(self.out), self.table("findings")
        return sorted(zip(self.findings["kind"], self.findings["status"], strict=True))

    def table(self, name):
        return pd.read_parquet(self.out / "tables" / f"{name}.parquet")

    def accept(self, *kinds):
        here("accept", self.out, *self.findings["id"][self.findings["kind"].isin(kinds)], "--why", "known")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    if REAL not in os.environ:
        monkeypatch.setattr(mounts, "MOUNT_TABLE", tmp_path / "mountinfo")
    return Machine(tmp_path)


def faulty(folder, start=0):
    return product(folder, start, 2, bias={"sar": 0.2, "plrm": 0})


@pytest.mark.parametrize("where", ["below", "vanishing", "root", "above", "one of two", "link", "product links"])
def test_an_unmounted_volume_is_a_finding_until_it_is_back(machine, archive, tmp_path, where):
    inside = where in ("below", "vanishing")
    point = machine.mount(archive / "disk 2" if inside else tmp_path / "disk 2")
    folders = [faulty(point / "data", start) for start in (0, 100)]
    product(archive, 200, 2)
    if where == "link":
        (archive / "2023").symlink_to(point / "data")
    elif where == "product links":
        for folder in folders:
            (archive / folder.name).symlink_to(folder)
    archives = {"root": [point], "above": [point / "data"], "one of two": [archive, point]}.get(where, [archive])
    assert machine.run(*archives) == [("verdict", "new")]
    machine.accept("verdict")
    decisions = (machine.out / "accepted.txt").read_bytes()

    machine.unmount(point)
    if where == "vanishing":
        point.rmdir()
    assert machine.run(*archives, "--fail-on", "new", status=3, draw=where == "root") == [("unmounted", "new")]
    assert (machine.summary["all_clear"], machine.summary["n_products_left"]) == (False, 2)
    assert machine.findings["n_products"].item() == 2 and str(point) in unwrapped(machine.printed)
    assert machine.table("problems")["reason"].tolist() == ["unmounted"]
    assert machine.table("unchecked")[["reason", "n_products", "n_unlisted"]].values.tolist() == [["unmounted", 0, 2]]
    for options in ([], ["--tolerance-db", 0.011]):
        assert machine.run(*archives, *options) == [("unmounted", "open")]
        assert (machine.summary["all_clear"], machine.summary["n_products_left"]) == (False, 0)

    machine.mount(point)
    assert machine.run(*archives) == [("unmounted", "resolved"), ("verdict", "accepted")]
    assert machine.summary["all_clear"] and (machine.out / "accepted.txt").read_bytes() == decisions


def test_the_products_of_an_unmounted_volume_leave_no_gap_and_resolve_none(machine, archive):
    point = machine.mount(archive / "disk")
    (point / "broken.nc").write_text("<html>")
    for at in range(5):
        product(archive, 100 * at, 30)
        if at != 1:
            product(point if at == 2 else archive, 100 * at, 30, **TWIN, fields={"agc_ku": 40} if at == 4 else None)
    mended = faulty(archive, 900)
    assert {kind for kind, _ in machine.run(archive)} == {"difference", "gap", "verdict"}
    machine.accept("difference", "gap")
    machine.unmount(point)
    shutil.rmtree(mended)
    assert machine.run(archive) == [("difference", "accepted"), ("unmounted", "new"), ("verdict", "resolved")]
    machine.mount(point)
    back = [("difference", "accepted"), ("gap", "accepted"), ("gap", "accepted")]
    assert machine.run(archive) == [*back, ("unmounted", "resolved"), ("verdict", "resolved")]


@pytest.mark.parametrize("on_volume", [range(9, 15), range(14, 24)], ids=["around it", "after it"])
def test_a_step_outlasts_the_absence_of_its_products(machine, archive, on_volume):
    point = machine.mount(archive / "disk")
    for at in range(24):
        product(point if at in on_volume else archive, 100 * at, 2, sig0_cal=2.0 if at < 12 else 2.3)
    assert machine.run(archive) == [("step", "new")]
    machine.accept("step")
    machine.unmount(point)
    assert {*machine.run(archive)} - {("step", "accepted")} == {("unmounted", "new")}
    machine.mount(point)
    assert machine.run(archive) == [("step", "accepted"), ("unmounted", "resolved")]


def test_a_volume_that_has_gone_for_good_is_accepted_and_then_forgotten(machine, archive):
    faulty(point := machine.mount(archive / "disk"))
    product(archive, 100, 2)
    machine.run(archive)
    machine.unmount(point)
    machine.run(archive)
    machine.accept("unmounted")
    assert machine.run(archive) == [("unmounted", "accepted")] and machine.summary["all_clear"]
    machine.mount(point)
    assert machine.run(archive) == [("unmounted", "resolved"), ("verdict", "open")]
    machine.unmount(point)
    point.rmdir()
    assert machine.run(archive) == [("unmounted", "new")]  # The decision was on the first absence.
    machine.accept("unmounted")
    assert machine.run(archive) == [("unmounted", "resolved"), ("verdict", "resolved")]
    assert machine.table("problems").empty


@pytest.mark.parametrize(
    ("copied", "to", "expected"),
    [
        ([0, 1, 2], "disk", []),
        ([0, 1, 2], "elsewhere", []),
        ([1, 2], "disk", []),  # The oldest has aged out since.
        ([0, 1], "disk", [("unmounted", "new")]),  # An old copy beneath the mount.
        ([2], "disk", [("unmounted", "new")]),  # A download has begun to fill the bare mount point.
    ],
)
def test_data_that_were_moved_to_the_parent_disk_are_no_finding(machine, archive, copied, to, expected):
    point = machine.mount(archive / "disk")
    names = [product(point, 100 * at, 2).name for at in range(3)]
    machine.run(archive)
    machine.unmount(point)
    for at in copied:
        shutil.copytree(machine.disk(point) / names[at], archive / to / names[at])
    assert machine.run(archive) == expected
    if not expected:
        shutil.rmtree(archive / to / names[2])
        assert machine.run(archive) == [] and machine.summary["n_products_left"] == 1


def test_a_link_that_lies_on_an_unmounted_volume_and_a_mirror_count_too(machine, archive, tmp_path):
    point, mirror = machine.mount(archive / "disk"), machine.mount(archive / "mirror")
    (point / "more").symlink_to(faulty(tmp_path / "far").parent)
    sound = product(archive, 100, 2)
    shutil.copytree(sound, mirror / sound.name)
    machine.run(archive)
    machine.unmount(point)
    machine.unmount(mirror)
    assert machine.run(archive) == [("unmounted", "new")] * 2 and machine.summary["n_products_left"] == 1
    machine.mount(mirror)
    assert machine.run(archive) == [("unmounted", "open"), ("unmounted", "resolved")]


def test_a_volume_is_remembered_through_other_runs_and_beside_kept_extracts(machine, archive, tmp_path):
    faulty(point := machine.mount(tmp_path / "disk"))
    product(archive, 100, 2)
    machine.run(archive, point)
    machine.unmount(point)
    assert machine.run(archive) == []
    for name in ("tables", ".sral-batch"):
        shutil.rmtree(machine.out / name)
    assert machine.run(archive, point, "--keep-removed") == [("unmounted", "new"), ("verdict", "open")]
    assert machine.run(archive) == []
    assert machine.run(archive, point) == [("unmounted", "open")]


@pytest.mark.parametrize("in_its_place", ["autofs systemd-1", "ext4 /dev/sda1"])
def test_an_automounter_or_a_containers_bind_of_the_bare_folder_is_not_the_volume(machine, archive, in_its_place):
    faulty(point := machine.mount(archive / "disk"))
    product(archive, 100, 2)
    machine.run(archive)
    machine.note(point, "nfs renamed:/export")
    assert machine.run(archive) == [("verdict", "open")]
    machine.unmount(point)
    machine.note(point, in_its_place)
    assert machine.run(archive) == [("unmounted", "new")]


def test_deleted_products_are_counted_once_and_are_no_finding(machine, archive, tmp_path, monkeypatch):
    point = machine.mount(archive / "disk")
    folders = [faulty(point), product(archive, 100, 2, satellite="S3B"), product(archive, 200, 2)]
    product(archive, 300, 2)
    product(other := tmp_path / "other", 400, 2)
    machine.run(archive, other)
    assert machine.summary["n_products_left"] == 0
    making.packed(folders[2], archive / "moved" / f"{folders[2].stem}.zip")
    machine.run(archive, "--satellite", "S3B")
    assert machine.summary["n_products_left"] == 0
    shutil.rmtree(folders[0])
    with monkeypatch.context() as killed:
        killed.setattr(publication, "note_reported", lambda out, key: None)
        machine.run(archive)
    shutil.rmtree(folders[1])
    for n_left in (2, 0):
        assert machine.run(archive) == [("verdict", "resolved")]
        assert (machine.summary["n_products_left"], machine.summary["all_clear"]) == (n_left, True)


def test_results_without_a_catalogue_count_by_their_inventory_and_a_damaged_one_is_named(machine, archive):
    folders = [product(archive, start, 2) for start in (0, 100)]
    machine.run(archive)
    (catalogue := machine.out / ".history" / "catalogue.parquet").unlink()
    shutil.rmtree(folders[0])
    assert machine.run(archive) == [] and machine.summary["n_products_left"] == 1
    catalogue.write_bytes(b"PAR1")
    machine.run(archive, status=2)
    assert "catalogue.parquet is damaged" in machine.printed


def test_real_bind_mounts_behave_as_the_imitated_ones(tmp_path):
    unshare = ["unshare", "--map-root-user", "--mount"]
    probe = [*unshare, "mount", "--bind", tmp_path, tmp_path]
    if not shutil.which("unshare") or subprocess.run(probe, capture_output=True, check=False).returncode:
        pytest.skip("this user may not mount in a namespace")
    test = f"{__file__}::test_an_unmounted_volume_is_a_finding_until_it_is_back[below]"
    words = ["-m", "pytest", "-p", "no:cacheprovider", "--basetemp", tmp_path / "inner", test]
    call([*unshare, sys.executable], *words, env=os.environ | {REAL: "1"})
