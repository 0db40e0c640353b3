"""What file servers, desktops and sync tools do to an archive: their own folders, odd times and shared inodes."""

import os
import shutil
import tarfile
from pathlib import Path

import psutil
import pytest

from sral_batch.archive import discovery
from sral_batch.archive.discovery import list_archive
from sral_batch.archive.passed_over import is_passed_over
from sral_batch.archive.paths import RealPaths

import making
from making import netcdf_of, product
from running import audit, here, summary

THEIRS = [
    "#recycle", "#snapshot", "@eaDir", "@Recycle", "@Recently-Snapshot", ".@__thumb", ".snapshot", "~snapshot", ".zfs",
    ".snapshots", ".snap", ".recycle", "@GMT-2024.03.06-12.00.00", "$RECYCLE.BIN", "System Volume Information",
    ".Trashes", ".Trash-1000", ".TemporaryItems", ".stversions", ".dropbox.cache", "files_trashbin", "files_versions",
    ".sync", ".~tmp~", ".rsync-partial", "_temporary", "lost+found", "FOUND.000",
]  # fmt: skip
USERS = [
    "old", "backup", "2021", "snapshots_paper", "snapshots", "recycle", "trash", "tmp", "staging", "versions", "sync",
    "archive", ".data", "#1", "@home", "_old", "found", "recycled", "my.snapshot",
]  # fmt: skip


def stub(folder, start=0):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{making.name(start)}.zip").touch()


def folders_listed(archive, **options):
    listing = list_archive(str(archive), **options)
    assert not listing.problems and not listing.unnamed
    return sorted(str(Path(source.file).parent.relative_to(archive)) for _, source in listing.found)


def test_only_the_folders_of_servers_and_tools_are_passed_over(archive):
    assert all(is_passed_over(spelt) for name in THEIRS for spelt in (name, name.upper(), name.lower()))
    for name in (*THEIRS, *USERS, ".local/share/Trash/files"):
        stub(archive / name)
    (archive / "old" / "#snapshot").symlink_to("nowhere")
    assert folders_listed(archive) == sorted(USERS)


@pytest.mark.parametrize("named", ["#recycle", "#recycle/2023"])
def test_a_bin_that_is_named_as_the_archive_is_audited(archive, named):
    product(archive / "#recycle" / "2023", 0, 2)
    product(archive, 100, 2)
    assert audit([archive, archive / named], archive.with_name("out")).summary["verdicts"]["consistent"] == 2


def test_a_twin_in_the_bin_is_missing(archive):
    for at in range(3):
        product(archive, 100 * at, 30)
        product(archive / "#recycle" if at == 1 else archive, 100 * at, 30, tail="MR1_R_NT_G62", bias=0.46)
    run = audit(archive)
    assert run["acceptance"]["passed"].tolist() == [False] and run["problems"].empty


def test_a_bin_in_a_tar_is_passed_over(archive, tmp_path):
    kept = product(tmp_path / "share", 0, 2)
    product(tmp_path / "share" / "@Recycle", 100, 2, bias=0.2)
    with tarfile.open(archive / "share.tar", "w") as tar:
        tar.add(tmp_path / "share", "share")
    assert set(audit(archive)["products"]["product"]) == {kept.stem}


@pytest.mark.parametrize("seconds", [-(2**31), 0, 15_032_385_535, -(2**40), 2**60])
def test_any_modification_time_is_taken_and_a_change_of_it_shows(archive, tmp_path, seconds):
    folder = product(archive, 0, 2)
    unnamed = making.packed(product(archive, 100, 2), archive / "order.zip")
    for path in (netcdf_of(folder), folder, unnamed, archive):
        os.utime(path, (seconds, seconds))
    if (taken := int(unnamed.stat().st_mtime)) == 2**31 - 1:
        pytest.skip("this file system has a narrow range of times")
    out = tmp_path / "results"

    def n_read(*options):
        here("run", archive, "--out", out, "--cores", 1, *options)
        assert summary(out)["verdicts"]["consistent"] == 2
        return summary(out)["n_products_read"]

    assert (n_read(), n_read("--tolerance-db", 0.02)) == (2, 0)
    here("correct", out, "--to", tmp_path / "corrected")
    assert len(list((tmp_path / "corrected").glob("**/*.nc"))) == 2
    os.utime(unnamed, (0, taken - 1024 if taken > 0 else taken + 1024))
    assert n_read() == 1
    shutil.rmtree(folder)
    assert n_read("--keep-removed") == 0


@pytest.fixture
def one_inode(monkeypatch):
    """Every file and folder has the same inode number and times."""
    stat = os.stat

    def alike(path, **options):
        status = stat(path, **options)
        times = dict.fromkeys(("st_mtime_ns", "st_ctime_ns"), 0)
        return os.stat_result((status.st_mode, 7, *status[2:]), times)

    monkeypatch.setattr(os, "stat", alike)


def test_folders_with_one_inode_are_each_listed_and_links_add_nothing(archive, tmp_path, one_inode):
    for at, folder in enumerate((archive / "a" / "01", archive / "b" / "01", tmp_path / "far", archive / "results")):
        stub(folder, 100 * at)
    for link, target in {"a/up": "..", "a/self": ".", "again": "b", "far1": "../far", "far2": "far1"}.items():
        (archive / link).symlink_to(target)
    assert folders_listed(archive, excluded=[str(archive / "results")]) == ["a/01", "b/01", "far1"]


def test_a_loop_that_a_server_shows_as_plain_folders_ends(archive, one_inode):
    for depth in range(5):
        stub(archive.joinpath(*["loop"] * depth))
    assert folders_listed(archive) == ["."]


def test_real_paths_are_those_of_the_standard_library(archive):
    (archive / "a" / "b").mkdir(parents=True)
    links = {"x": "a/b", "y": "x/..", "z": "y/b/", "gone": "no/where", "a/up": "../x", "whole": archive / "z"}
    for link, target in links.items():
        (archive / link).symlink_to(target)
    paths = [f"{archive}/{link}{rest}" for link in links for rest in ("", "/file", "/..", "/up/file")]
    assert list(map(RealPaths().of, paths)) == list(map(os.path.realpath, paths))


def test_a_listing_is_the_same_on_any_number_of_cores_and_leaves_no_process(archive, monkeypatch):
    monkeypatch.setattr(discovery, "FOLDERS_A_BATCH", 2)
    monkeypatch.setattr(discovery, "FOLDERS_WORTH_READERS", 2)
    folders = [archive / str(at % 3) / f"{making.name(20 * at)}.SEN3" for at in range(30)]
    for folder in folders:
        folder.mkdir(parents=True)
        (folder / ("measurement.nc" if folder != folders[4] else "notes.txt")).touch()
    (archive / "again").symlink_to(archive / "1")
    (archive / folders[0].name).symlink_to(folders[0])
    before = set(psutil.Process().children())
    alone, shared = (sorted(discovery.list_archive(str(archive), cores=cores).found) for cores in (1, 3))
    assert alone == shared and [source.path for _, source in shared] == list(map(str, folders))
    assert set(psutil.Process().children()) <= before
