"""A job behaves in a fork of the server as it does in a process of its own."""

import contextlib
import os
import subprocess
import sys

import psutil
import pytest

from sral_batch import layout
from sral_batch.config.files import load_config
from sral_batch.pipeline import job_server
from sral_batch.pipeline.job_client import SERVER_VARIABLE
from sral_batch.pipeline.session import audit_session

from making import product
from running import call, is_gone, trapped, wait_for

CLIENT = [sys.executable, "-m", "sral_batch.pipeline.job_client"]


@pytest.fixture
def planned(archive, tmp_path):
    """The product, the results folder and the key of its audit job."""
    folder, out = product(archive), tmp_path / "results"
    with audit_session(load_config(options={"archives": archive, "out": out}), 1, dry_run=False) as plan:
        yield folder, out, *plan.index.jobs["audit"]


@pytest.mark.parametrize("served", [True, False])
def test_a_job_gives_its_files_its_status_and_its_error_with_a_server_or_with_one_that_has_gone(planned, served):
    _, out, _ = planned
    with contextlib.ExitStack() as stack:
        environment = os.environ | stack.enter_context(job_server.serving(out, correcting=False))
        if not served:
            stack.close()
        assert os.path.exists(environment[SERVER_VARIABLE]) == served
        assert call(CLIENT, out.name, "discover", 1, env=environment, cwd=out.parent) == ""
        assert "belongs to an earlier run" in call(CLIENT, out, "audit", 1, "old", env=environment, status=1)
    assert (out / layout.INVENTORY).exists()


@pytest.mark.parametrize("killed", ["client", "job"])
def test_a_job_and_its_client_end_together(planned, tmp_path, monkeypatch, killed):
    folder, out, key = planned
    (note := folder / "hang.txt").touch()
    monkeypatch.setenv("PYTHONPATH", trapped(tmp_path)["PYTHONPATH"])
    with job_server.serving(out, correcting=False) as found_by:
        call(CLIENT, out, "discover", 1, env=os.environ | found_by)
        command = [*CLIENT, str(out), "audit", "1", key]
        with subprocess.Popen(command, env=os.environ | found_by, stderr=subprocess.PIPE, text=True) as client:
            reader = psutil.Process(int(wait_for(note.read_text)))
            job = reader.parent()
            assert job.pid != client.pid and job.name() == "audit"
            {"client": client, "job": job}[killed].kill()
            wait_for(lambda: is_gone(job) and is_gone(reader))
            assert client.wait() and (killed == "client" or "the job was killed" in client.stderr.read())


def test_a_temporary_folder_with_too_long_a_path_for_a_socket_means_no_server(tmp_path, monkeypatch):
    (deep := tmp_path / ("deep" * 30)).mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(deep))
    with job_server.serving(tmp_path, correcting=False) as found_by:
        assert found_by == {}
