"""An MD5 is vouched for only in the file that was read, against the manifest as it is now."""

import re
import shutil
import tempfile
import time

import pytest

from sral_batch.extracts.repack import repack
from sral_batch.extracts.store import Store

import making
from making import product
from running import audit

VERIFIED, UNSTATED, MISMATCH = (True, None), (False, None), (False, "md5_mismatch")


def outcome(run, folder):
    return bool(run.row(folder)["md5_verified"]), run.row(folder)["reason"]


def alter_unseen(file):
    """Change a digit of the header. The file keeps its size and time."""
    with tempfile.TemporaryDirectory() as folder:
        other = making.netcdf_of(product(folder, header={"source": "IPF-SR-1 06.25"})).read_bytes()
    assert len(making.spoil(file, other)) == len(other)


def without_stamps(folder):
    """Rewrite a store as earlier releases wrote it."""
    store = Store.scan(folder)
    entries = [entry._replace(md5_stamp=None) for held in store.entries.values() for entry in held]
    repack(folder, "test", entries, store.packs)


@pytest.mark.parametrize("released", [False, True])
def test_a_manifest_counts_as_it_is_now(archive, tmp_path, released):
    mended, added, removed, changed, untouched = folders = [product(archive, 100 * at) for at in range(5)]
    right = {folder: (folder / "xfdumanifest.xml").read_bytes() for folder in folders}
    wrong = {folder: re.sub(rb"[0-9a-f]{32}", b"0" * 32, text) for folder, text in right.items()}
    making.spoil(mended / "xfdumanifest.xml", wrong[mended])
    (added / "xfdumanifest.xml").rename(tmp_path / "aside.xml")
    first = audit(archive, verify_md5=True)
    assert [outcome(first, each) for each in folders] == [MISMATCH, UNSTATED, VERIFIED, VERIFIED, VERIFIED]
    if released:
        without_stamps(tmp_path / "archive-results/extracts")
        assert audit(archive, verify_md5=True).n_read == 0

    time.sleep(0.02)  # A file's times are coarser than the clock.
    making.spoil(mended / "xfdumanifest.xml", right[mended])
    (tmp_path / "aside.xml").rename(added / "xfdumanifest.xml")
    (removed / "xfdumanifest.xml").unlink()
    making.spoil(changed / "xfdumanifest.xml", wrong[changed])
    second = audit(archive, verify_md5=True)
    assert [outcome(second, each) for each in folders] == [VERIFIED, VERIFIED, UNSTATED, MISMATCH, VERIFIED]
    assert second.n_read == 4 and outcome(second, untouched) == VERIFIED
    assert audit(archive, verify_md5=True).ran == {}


@pytest.mark.parametrize("sound_first", [True, False])
def test_a_mirror_s_copy_inherits_no_verdict(archive, tmp_path, sound_first):
    folder, mirror = product(archive), tmp_path / "mirror"
    shutil.copytree(archive, mirror)
    alter_unseen(making.netcdf_of(mirror / folder.name))
    expected = [(archive, VERIFIED), (mirror, MISMATCH)][:: 1 if sound_first else -1]
    for n_read in (1, 0):
        for root, verdict in expected:
            run = audit(root, extracts=tmp_path / "store", verify_md5=True)
            assert (outcome(run, folder), run.n_read) == (verdict, n_read)


def test_a_copy_written_over_the_file_inherits_no_verdict(archive):
    folder = product(archive)
    assert outcome(audit(archive, verify_md5=True), folder) == VERIFIED
    alter_unseen(making.netcdf_of(folder))
    assert outcome(audit(archive, verify_md5=True), folder) == MISMATCH
