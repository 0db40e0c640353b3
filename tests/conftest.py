import compileall
import fcntl
import gc
import os
from pathlib import Path
from unittest import mock

import hypothesis
import pytest

from sral_batch.bundle import PACKAGE

# As in a job, and before numpy is imported: idle threads would spin on the other workers' cores.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
hypothesis.settings.load_profile("seeded")


def pytest_sessionstart(session):
    """As an installation would. Where Python may write no bytecode, each process would compile the package anew."""
    if not hasattr(session.config, "workerinput"):
        compileall.compile_dir(PACKAGE, quiet=2)


def pytest_collection_finish():
    gc.freeze()  # The collector need not walk the libraries again and again.


@pytest.fixture(scope="session", autouse=True)
def _without_waiting_for_the_disk():
    """No test cuts the power, so this process need not wait for its files to reach the disk. Its children still do."""
    with mock.patch("os.fsync", os.fstat):
        yield


@pytest.fixture(scope="session", autouse=True)
def _with_readers_kept():
    """A plan ends its readers to free their memory. Here the jobs follow in this process, and need them."""
    with mock.patch("sral_batch.pipeline.plan.stop_readers"):
        yield


@pytest.fixture
def archive(tmp_path):
    (tmp_path / "archive").mkdir()
    return tmp_path / "archive"


@pytest.fixture(scope="session")
def real():
    if not os.environ.get("SRAL_BATCH_REAL"):
        pytest.skip("SRAL_BATCH_REAL does not name the folder of real products")
    return Path(os.environ["SRAL_BATCH_REAL"]).absolute()


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The results of `sral-batch demo`, made once for all of xdist's workers. Tests only read them."""
    from running import sral

    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "home"
    folder.mkdir(exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "output.txt").exists():
            (folder / "output.txt").write_text(sral("demo", cwd=folder))
    return folder / "demo"
