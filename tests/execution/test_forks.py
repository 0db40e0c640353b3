"""Calls that are shared among forks."""

import os
import signal

import pytest

from sral_batch.errors import UsageError
from sral_batch.execution.forks import call_all, map_all

from running import wait_for


def with_a_fork(tmp_path, call):
    """Make a call in a fork: this process is busy until that has begun it."""

    def begin():
        (tmp_path / "begun").touch()
        return call()

    return call_all([lambda: wait_for((tmp_path / "begun").exists) and os.getpid(), begin], 2)


def test_the_first_call_is_made_here_and_another_in_a_fork(tmp_path):
    own, other = with_a_fork(tmp_path, os.getpid)
    assert own == os.getpid() != other


def test_a_call_whose_fork_dies_is_made_again_here(tmp_path):
    own = os.getpid()
    assert with_a_fork(tmp_path, lambda: os.getpid() == own or os.kill(os.getpid(), signal.SIGKILL)) == [own, True]


def test_an_error_in_a_fork_is_raised_here(tmp_path):
    def refuse():
        raise UsageError("no")

    with pytest.raises(UsageError, match="no"):
        with_a_fork(tmp_path, refuse)


@pytest.mark.parametrize("count", [0, 1, 257, 3000])
def test_results_keep_the_order_of_their_items(count):
    assert map_all(str, range(count), 3, least=1) == list(map(str, range(count)))
