import errno
import fcntl
import json
import os
import socket

import pytest

from sral_batch.errors import RunError
from sral_batch.pipeline.lock import locked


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


def test_a_run_on_another_host_counts_while_its_heart_beats(folder):
    (folder / ".sral-batch/lock").write_text(json.dumps({"host": "elsewhere", "pid": 1, "started": 0}))
    assert not is_free(folder)
    os.utime(folder / ".sral-batch/lock", (0, 0))
    assert is_free(folder)
