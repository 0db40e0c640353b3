import errno
import fcntl
import json
import os
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from sral_batch.errors import RunError
from sral_batch.pipeline import lock
from sral_batch.pipeline.lock import locked

from running import wait_for


@pytest.fixture(params=["with locks", "without"])
def folder(request, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    if request.param == "without":
        monkeypatch.setattr(fcntl, "flock", unsupported)
    (tmp_path / ".sral-batch").mkdir()
    return tmp_path


def is_free(folder):
    try:
        with locked(folder):
            return True
    except RunError:
        return False


def test_one_run_at_a_time(folder):
    with locked(folder):
        assert not is_free(folder)
        assert not is_free(folder)
    assert is_free(folder)


def test_a_dead_run_needs_no_unlocking_even_if_its_number_is_reused(folder):
    (folder / ".sral-batch/lock").write_text(
        json.dumps({"host": socket.gethostname(), "pid": os.getpid(), "started": 0})
    )
    assert is_free(folder)


def test_the_first_releases_run_on_another_host_counts_while_it_touches_the_file(folder):
    (folder / ".sral-batch/lock").write_text(json.dumps({"host": "elsewhere", "pid": 1, "started": 0}))
    assert not is_free(folder)
    os.utime(folder / ".sral-batch/lock", (0, 0))
    assert is_free(folder)


@pytest.fixture
def hosts(tmp_path, monkeypatch):
    """Each thread is a host of its own, whose flock no other sees."""
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(socket, "gethostname", lambda: threading.current_thread().name)
    with ThreadPoolExecutor(2) as pool:
        yield pool


def test_of_two_hosts_that_start_together_one_gets_the_lock(hosts, tmp_path, monkeypatch):
    both_have_read, both_have_tried, pread = threading.Barrier(2), threading.Barrier(2), os.pread

    def slow_read(*arguments):
        content = pread(*arguments)
        with suppress(threading.BrokenBarrierError):
            both_have_read.wait(0.2)
        return content

    def wins(_):
        try:
            with locked(tmp_path):
                both_have_tried.wait(60)
            return True
        except RunError:
            both_have_tried.wait(60)
            return False

    monkeypatch.setattr(os, "pread", slow_read)
    assert sorted(hosts.map(wins, range(2))) == [False, True]


def test_the_heartbeat_reaches_a_host_that_sees_an_old_file_time(hosts, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_S", 0.01)
    path, later = tmp_path / ".sral-batch/lock", int(time.time()) + 3600
    with locked(tmp_path):
        monkeypatch.setattr(time, "time", lambda: later)  # The file's time is now an hour behind.
        wait_for(lambda: str(later) in path.read_text(), 30)
        assert not hosts.submit(is_free, tmp_path).result()
        last_note = path.read_text()
    path.write_text(last_note)  # As if it had been killed.
    monkeypatch.setattr(time, "time", lambda: later + 121)
    assert hosts.submit(is_free, tmp_path).result()


def test_a_run_that_was_taken_for_dead_says_so_and_leaves_the_new_note(folder):
    note = json.dumps({"host": "elsewhere", "pid": 7, "started": 0, "beat": int(time.time())})
    with pytest.raises(RunError, match=r"process 7 on elsewhere.* took over"), locked(folder):
        (folder / ".sral-batch/lock").write_text(note)
    assert not is_free(folder)


def test_a_run_killed_while_taking_the_lock_needs_no_unlocking(folder, monkeypatch):
    monkeypatch.setattr(lock, "GATE_S", 0.05)
    monkeypatch.setattr(lock, "SETTLE_S", 0.01)
    (folder / ".sral-batch/lock.gate").touch()
    (folder / ".sral-batch/lock").write_text('{"host": "elsewh')
    assert is_free(folder)
    assert os.listdir(folder / ".sral-batch") == ["lock"]
