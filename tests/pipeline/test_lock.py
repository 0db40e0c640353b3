import errno
import fcntl
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import psutil
import pytest
from filelock import SoftFileLease

from sral_batch.errors import RunError
from sral_batch.pipeline import lock
from sral_batch.pipeline.lock import locked

from running import wait_for

HOLD = """
import fcntl, pathlib, socket, sys
from sral_batch.pipeline.lock import locked
if host := sys.argv[2]:
    socket.gethostname, fcntl.flock = lambda: host, lambda *_: None
with locked(pathlib.Path(sys.argv[1])):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(lock, "SETTLE_S", 0.01)


@pytest.fixture(params=["with locks", "without"])
def folder(request, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    if request.param == "without":
        monkeypatch.setattr(fcntl, "flock", unsupported)
    (tmp_path / ".sral-batch").mkdir()
    return tmp_path


@contextmanager
def another_run(folder, host=""):
    """A process that holds the lock. On another `host`, its flock is not seen here."""
    with subprocess.Popen([sys.executable, "-c", HOLD, folder, host], stdin=subprocess.PIPE, stdout=-1) as process:
        assert process.stdout.readline()
        yield process


def is_free(folder):
    try:
        with locked(folder):
            return True
    except RunError:
        return False


def silent_for(folder, seconds):
    os.utime(folder / lock.LEASE, (time.time() - seconds,) * 2)


def test_one_run_at_a_time(folder):
    with locked(folder):
        assert not is_free(folder)
        assert not is_free(folder)
    assert is_free(folder)


def test_a_live_run_is_named_and_a_killed_one_needs_no_unlocking(folder):
    with another_run(folder) as process:
        with pytest.raises(RunError, match=rf"\(process {process.pid} on {socket.gethostname()}\)"), locked(folder):
            pass
        process.kill()
    assert is_free(folder)


def test_a_killed_run_that_nobody_has_waited_for_needs_no_unlocking(tmp_path):
    with another_run(tmp_path) as process:
        process.kill()
        wait_for(lambda: psutil.Process(process.pid).status() == psutil.STATUS_ZOMBIE)
        wait_for(lambda: psutil.Process(process.pid).num_threads() == 1)
        assert is_free(tmp_path)


def test_a_dead_run_needs_no_unlocking_even_if_its_number_is_reused(folder):
    with another_run(folder) as process:
        process.kill()
    lease = folder / lock.LEASE
    lease.write_text(lease.read_text().replace(f"pid={process.pid}", f"pid={os.getpid()}"))
    assert SoftFileLease(lease).pid == os.getpid()
    assert is_free(folder)


def test_the_note_that_a_killed_run_of_an_earlier_release_left_does_no_harm(folder):
    (folder / lock.KERNEL_LOCK).write_text(json.dumps({"host": socket.gethostname(), "pid": 1, "started": 0}))
    assert is_free(folder)


def test_the_lock_of_a_run_that_was_killed_on_another_host_lapses_after_two_minutes(folder):
    with another_run(folder, "elsewhere") as process:
        process.kill()
    silent_for(folder, 60)
    assert not is_free(folder)
    silent_for(folder, 121)
    assert is_free(folder)


@pytest.fixture
def hosts(monkeypatch):
    """Each thread is a host of its own, whose flock no other sees."""
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(socket, "gethostname", lambda: threading.current_thread().name)
    with ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.mark.parametrize("after_a_kill", [False, True])
def test_of_two_hosts_that_start_together_one_gets_the_lock(hosts, tmp_path, monkeypatch, after_a_kill):
    both_have_looked, both_have_tried, is_abandoned = threading.Barrier(2), threading.Barrier(2), lock._is_abandoned

    def slow_look(*arguments):
        answer = is_abandoned(*arguments)
        time.sleep(0.05 * both_have_looked.wait(60))
        return answer

    def wins(_):
        won = False
        with suppress(RunError), locked(tmp_path):
            won = True
            both_have_tried.wait(60)
        if not won:
            both_have_tried.wait(60)
        return won

    if after_a_kill:
        with another_run(tmp_path, "elsewhere") as process:
            process.kill()
        silent_for(tmp_path, 121)
    monkeypatch.setattr(lock, "SETTLE_S", 1)
    monkeypatch.setattr(lock, "_is_abandoned", slow_look)
    assert sorted(hosts.map(wins, range(2))) == [False, True]


def test_the_heartbeat_reaches_a_host_whose_clock_is_ahead(hosts, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_S", 0.01)
    with locked(tmp_path):
        silent_for(tmp_path, 3600)
        wait_for(lambda: time.time() - (tmp_path / lock.LEASE).stat().st_mtime < 60)
        later = time.time() + 3600
        monkeypatch.setattr(time, "time", lambda: later)
        assert not hosts.submit(is_free, tmp_path).result()


def test_a_run_that_was_taken_for_dead_says_so_and_leaves_the_other_its_lock(folder):
    (ours := locked(folder)).__enter__()
    silent_for(folder, 121)
    with another_run(folder, "elsewhere") as process:
        with pytest.raises(RunError, match=rf"process {process.pid} on elsewhere.* took over"):
            ours.__exit__(None, None, None)
        assert not is_free(folder)


@pytest.mark.parametrize("written", ["", "filel"])
def test_a_run_killed_while_taking_the_lock_needs_no_unlocking(folder, written):
    (folder / lock.LEASE).write_text(written)
    silent_for(folder, 121)
    assert is_free(folder)
    assert os.listdir(folder / ".sral-batch") == ["lock"]


def test_a_full_disk_does_not_keep_out_the_run_that_would_free_it(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "write", full)
        with locked(tmp_path):
            left, free_meanwhile = os.listdir(tmp_path / ".sral-batch"), is_free(tmp_path)
    assert left == ["lock"] and not free_meanwhile


def test_a_notebook_is_left_as_it_was_and_any_thread_may_release_the_lock(folder):
    def state():
        handlers = [signal.getsignal(number) for number in signal.valid_signals()]
        return set(threading.enumerate()), handlers, psutil.Process().children(), psutil.Process().open_files()

    assert is_free(folder)
    before = state()
    for _ in range(3):
        (held := locked(folder)).__enter__()
        with ThreadPoolExecutor(1) as pool:
            pool.submit(held.__exit__, None, None, None).result()
    assert state() == before
