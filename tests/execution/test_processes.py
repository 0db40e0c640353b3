"""Calls in reader processes, which may crash or hang, and in a pool of processes."""

import multiprocessing
import os
import signal
import subprocess
import sys

import psutil
import pytest

from sral_batch.errors import Reason
from sral_batch.execution.readers import ReaderLost, isolated, stop_readers
from sral_batch.execution.workers import parallel_map

from running import is_gone, wait_for

STEPS = """
import os, pathlib, re, signal, time
from sral_batch.execution.readers import begin

def steps(seconds):
    for at, each in enumerate(seconds):
        begin(f"step {at}", 1)
        time.sleep(each)

def crash():
    begin("the fatal step", 60)
    signal.raise_signal(signal.SIGSEGV)

def loop_in_c(note):
    pathlib.Path(note).write_text(str(os.getpid()))
    re.match("(a+)+b", "a" * 100)
"""


@pytest.fixture
def steps(tmp_path, monkeypatch):
    (tmp_path / "steps.py").write_text(STEPS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    stop_readers()
    yield __import__("steps")
    stop_readers()


def test_each_step_has_its_own_time_limit_and_the_one_that_hangs_is_named(steps):
    with pytest.raises(ReaderLost, match="max_seconds = 1") as lost:
        isolated(steps.steps, ([0.1] * 12 + [600],), 60)
    assert (lost.value.reason, lost.value.step) == (Reason.TIMED_OUT, "step 12")


def test_a_crash_is_named_with_its_step_and_the_next_call_succeeds(steps):
    with pytest.raises(ReaderLost, match=r"twice \(Segmentation fault\)") as lost:
        isolated(steps.crash, (), 60)
    assert (lost.value.reason, lost.value.step) == (Reason.CRASHED, "the fatal step")
    assert isolated(abs, (-3,), 60) == 3


def test_a_reader_that_was_killed_while_it_waited_costs_no_product():
    reader = psutil.Process(isolated(os.getpid, (), 60))
    reader.kill()
    wait_for(lambda: is_gone(reader))
    assert [isolated(abs, (-at,), 60) for at in range(3)] == [0, 1, 2]


def test_a_daemonic_process_as_dasks_workers_are_has_readers():
    with multiprocessing.get_context("spawn").Pool(1) as daemons:
        assert daemons.apply(isolated, (abs, (-3,), 60)) == 3


def test_a_users_script_runs_once_though_it_has_no_guard(tmp_path):
    script = "from sral_batch.execution.readers import isolated\nprint('begun')\nprint(isolated(abs, (-3,), 60))"
    (tmp_path / "script.py").write_text(script)
    assert subprocess.check_output([sys.executable, tmp_path / "script.py"], timeout=60).split() == [b"begun", b"3"]


@pytest.mark.parametrize(("forks", "ending"), [(0, signal.SIGKILL), (2, signal.SIGKILL), (0, signal.SIGINT)])
def test_no_reader_outlives_a_job_that_is_killed_or_a_call_that_is_interrupted(steps, tmp_path, forks, ending):
    (note := tmp_path / "note").touch()
    script = f"""
import signal, steps, sys
from sral_batch.execution.readers import fork_readers, isolated
signal.signal(signal.SIGINT, signal.default_int_handler)
fork_readers({forks})
try:
    isolated(steps.loop_in_c, ({str(note)!r},), 200)
except KeyboardInterrupt:
    sys.stdin.read()
"""
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE) as job:
        wait_for(note.read_text)
        readers = psutil.Process(job.pid).children()
        job.send_signal(ending)
        try:
            wait_for(lambda: all(map(is_gone, readers)), 30)
        finally:
            for reader in readers:
                if not is_gone(reader):
                    reader.kill()
    assert len(readers) == max(forks, 1)


@pytest.mark.parametrize("n_processes", [1, 2])
def test_a_parallel_map_keeps_the_order_and_raises_a_calls_error(n_processes):
    with parallel_map(n_processes) as map_:
        assert list(map_(pow, range(5), [2] * 5)) == [0, 1, 4, 9, 16]
        assert (os.getpid() in map_(int, map_(os.readlink, ["/proc/self"]))) == (n_processes == 1)
        with pytest.raises(FileNotFoundError):
            list(map_(os.stat, ["/no/such/file"]))


def test_the_processes_of_a_parallel_map_end_with_a_killed_job():
    script = """
import time
from sral_batch.execution.workers import parallel_map
with parallel_map(3) as map_:
    results = map_(time.sleep, [60])
    print(flush=True)
    list(results)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        forks = psutil.Process(job.pid).children()
        job.kill()
    wait_for(lambda: all(map(is_gone, forks)), 30)
    assert len(forks) == 3
