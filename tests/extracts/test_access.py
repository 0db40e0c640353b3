"""A failure of access is reported, and the next run tries again by itself."""

import builtins
import errno
import gzip
import io
import json
import mmap
import os
import signal
import tarfile
from contextlib import contextmanager
from itertools import count, cycle
from pathlib import Path

import netCDF4
import pytest

from sral_batch.archive.names import known_name
from sral_batch.archive.sources import Source
from sral_batch.catalogue import listing
from sral_batch.config.settings import Limits
from sral_batch.errors import Failure, Reason
from sral_batch.execution.readers import ReaderLost, isolated
from sral_batch.extracts import loader, packs
from sral_batch.extracts.make import read_product
from sral_batch.extracts.repack import repack
from sral_batch.extracts.store import Store
from sral_batch.migrate import hides_access_failure
from sral_batch.reading.measurement import contents_of

import making
import making_level2
from making import product
from running import audit

ERRORS = (errno.EIO, errno.ESTALE, errno.EACCES, errno.EPERM, errno.ETIMEDOUT, errno.ENOTCONN, errno.ENOMEM)


@pytest.fixture
def in_process(monkeypatch):
    """Readers run in this process, where its patches reach them."""
    for module in (loader, listing):
        monkeypatch.setattr(module, "isolated", lambda function, arguments, _: function(*arguments))


@contextmanager
def failing(owner, name, code, when):
    """Make the calls of a function fail whose arguments pass `when`. Yields the list of those calls."""
    real, failed = getattr(owner, name), []

    def patched(*arguments, **options):
        if when(*arguments):
            failed.append(arguments)
            raise OSError(code, os.strerror(code))
        return real(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, patched)
        yield failed


def failing_read(at, code):
    calls = count()
    return failing(os, "pread", code, lambda *_: next(calls) == at)


def packed_as(kind, archive):
    folder = (
        making_level2.product(archive, seconds=2, files=("enhanced", "standard"))
        if kind.startswith("l2")
        else product(archive, seconds=2)
    )
    if kind == "nc":
        return folder.stem, making.netcdf_of(folder)
    if kind == "nc.gz":
        (path := archive / f"{folder.stem}.nc.gz").write_bytes(gzip.compress(making.netcdf_of(folder).read_bytes()))
        return folder.stem, path
    return folder.stem, making.packed(folder, archive / f"{folder.stem}.{kind}")


@pytest.mark.parametrize("kind", ["nc", "nc.gz", "zip", "tar", "tar.gz", "l2.zip"])
def test_whichever_read_fails_once_it_is_no_damage_and_no_success(archive, kind):
    name, path = packed_as(kind, archive)
    source = Source.of(str(path))
    actions = (
        lambda: read_product(known_name(name), source, Limits(), verify_md5=True).failure,
        lambda: contents_of(source, Limits()).problem,
    )
    for action in actions:
        for at, code in enumerate(cycle(ERRORS)):
            with failing_read(at, code) as failed:
                failure = action()
            if not failed:
                assert at and failure is None
                break
            assert failure.reason == "no_access" and os.strerror(code) in failure.message, at


def test_a_map_that_is_refused_is_no_damage(archive):
    name, path = packed_as("nc", archive)
    with netCDF4.Dataset(path, "a") as dataset:  # A contiguous variable needs the general reader.
        dataset.renameVariable("lat_l1b_echo_plrm", "old")
        dataset.createVariable("lat_l1b_echo_plrm", "f8", dataset["old"].dimensions, contiguous=True)[:] = 0
    with failing(mmap, "mmap", errno.ENOMEM, lambda *_: True):
        assert read_product(known_name(name), Source.of(str(path)), Limits()).failure.reason == "no_access"


def test_a_bus_error_is_a_failure_of_access():
    with pytest.raises(ReaderLost) as lost:
        isolated(signal.raise_signal, (signal.SIGBUS,), 60)
    assert lost.value.reason == "no_access"


@pytest.mark.parametrize("file", ["measurement.nc", "xfdumanifest.xml"])
def test_the_next_run_tries_again_with_nothing_changed(archive, in_process, file):
    folder = product(archive)
    owner = builtins if file.endswith(".nc") else io
    for _ in range(2):
        with failing(owner, "open", errno.EACCES, lambda path, *_: str(path) == str(folder / file)):
            row = audit(archive, verify_md5=True).row(folder)
        assert row["reason"] == "no_access" and "Permission denied" in row["message"]
    assert audit(archive, verify_md5=True).row(folder)["md5_verified"]
    assert audit(archive, verify_md5=True).ran == {}


@pytest.mark.parametrize("name", ["$value", "download.zip"])
def test_a_nameless_download_that_was_out_of_reach_is_found_later(archive, in_process, name):
    product(archive)
    path = making.packed(product(archive, 100), archive / "made.zip").rename(archive / name)
    (archive / "notes").write_text("no product")
    with failing(builtins, "open", errno.EMFILE, lambda file, *_: str(file) == str(path)):
        assert audit(archive)["problems"][["path", "reason"]].values.tolist() == [[str(path), "no_access"]]
    again = audit(archive)
    assert again["problems"].empty and again.row(making.name(100))["verdict"] == "consistent"


def test_what_an_earlier_release_remembered_of_access_is_tried_again(archive, tmp_path):
    store, failed, damaged = tmp_path / "store", product(archive), product(archive, 100)
    making.packed(product(archive, 200), archive / "made.zip").rename(archive / "$value")
    making.packed(product(archive, 300), archive / "order.zip")
    audit(archive, extracts=store)
    messages = {
        failed.stem: "the file is damaged, or cannot be read (OSError: [Errno 5] Input/output error)",
        damaged.stem: "the file is damaged, or cannot be read (OSError: [Errno 22] Invalid argument)",
    }
    scanned = Store.scan(store)
    entries = [
        scanned.entries[name][0]._replace(failure=Failure(Reason.DAMAGED, message), location=None)
        for name, message in messages.items()
    ]
    repack(store, "test", entries, scanned.packs)
    nameless, order = (
        [str(file), file.name, file.stat().st_size, file.stat().st_mtime_ns, 16.0]
        for file in (archive / "$value", archive / "order.zip")
    )
    rows = [[*nameless, [], "", False], [*order, [], "not identified: it cannot be opened: Stale file", False]]
    (store / "_identities.json").write_text(json.dumps({"reader_version": 1, "files": rows}))
    run = audit(archive, tmp_path / "upgraded", extracts=store)
    assert [run.row(making.name(start))["reason"] for start in (0, 100, 200, 300)] == [None, "damaged", None, None]


def test_times_that_an_earlier_release_lost_to_an_io_error_are_read_again(archive, in_process, monkeypatch):
    folder, header_of = product(archive), packs.header_of

    def with_problem(extract):
        header = header_of(extract)
        header["modes"]["sar"]["time_problem"] = "the file is damaged, or cannot be read (OSError: [Errno 5] I/O)"
        return header

    with monkeypatch.context() as patch:
        patch.setattr(packs, "header_of", with_problem)
        audit(archive)
    for tolerance_db, n_read in ((0.021, 1), (0.022, 0)):
        run = audit(archive, tolerance_db=tolerance_db)
        assert run.n_read == n_read and "Errno" not in run.row(folder)["message"]


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("the file is damaged, or cannot be read (PermissionError: [Errno 13] Permission denied: '/a/b.xml')", True),
        ("not identified: a.nc: the netCDF file is truncated or damaged ([Errno 116] Stale file handle)", True),
        ("the tar is truncated or damaged ([Errno 5] Input/output error)", True),
        ("the netCDF file is truncated or damaged (Cannot allocate memory)", True),
        ("the file is damaged, or cannot be read (MemoryError: )", True),
        ("it crashed its reader twice (Bus error)", True),
        ("it crashed its reader twice (Segmentation fault)", False),
        ("the netCDF file is truncated or damaged (Operation not permitted)", False),
        ("it is no L1B measurement file: x is missing (its title is '[Errno 5] ')", False),
    ],
)
def test_a_released_message_tells_whether_it_was_access(message, expected):
    assert hides_access_failure(message) == expected


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_a_tar_that_is_cut_anywhere_is_truncated(tmp_path, compress):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", format=tarfile.PAX_FORMAT) as tar:
        for start in (0, 100):
            entry = tarfile.TarInfo(f"{making.name(start)}.SEN3/measurement.nc")  # Too long for a plain header.
            entry.size = 512
            tar.addfile(entry, io.BytesIO(b"x" * 512))
    end, path = 2 * 4 * 512, Path(tmp_path, "order.tar")
    for size in range(300, end + 1024, 97):
        path.write_bytes(compress(buffer.getvalue()[:size]))
        problem = contents_of(Source.of(str(path)), Limits()).problem
        assert (problem and problem.reason) == (None if size >= end + 512 else "truncated"), size
