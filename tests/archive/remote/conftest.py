"""Fixtures for the tests of remote archives. No client in them knows any endpoint but a server of the test's."""

import os

import pytest

import servers


@pytest.fixture(autouse=True)
def no_outside(monkeypatch, tmp_path):
    servers.require_loopback_alone()
    for name in list(os.environ):
        if name.startswith(("AWS_", "S3_", "SSL_CERT_")) or name.lower().endswith(("_proxy", "_ca_bundle")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("EUMDAC_CONFIG_DIR", str(tmp_path / "eumdac"))
    monkeypatch.setattr("sral_batch.archive.remote.download.FIRST_WAIT_S", 0.002)


@pytest.fixture(scope="session")
def seaweed(tmp_path_factory):
    with servers.Seaweed(tmp_path_factory.mktemp("seaweed")) as server:
        yield server


@pytest.fixture
def s3(seaweed, no_outside, monkeypatch):
    with servers.Proxy(seaweed.port) as proxy:
        for name, value in servers.s3_environment(proxy).items():
            monkeypatch.setenv(name, value)
        yield proxy
        assert {request.split()[0] for request in proxy.log} <= {"GET", "HEAD"}


@pytest.fixture
def bucket(no_outside, monkeypatch):
    with servers.Bucket() as server:
        for name, value in servers.s3_environment(server).items():
            monkeypatch.setenv(name, value)
        yield server


@pytest.fixture
def upload(seaweed, tmp_path):
    return lambda folder, **options: seaweed.upload(folder, f"{tmp_path.name}/{folder.name}", **options)


@pytest.fixture
def store(no_outside, tmp_path):
    servers.eumdac_environment(tmp_path / "eumdac")
    with servers.DataStore() as server:
        yield server


@pytest.fixture
def scratch(tmp_path):
    (tmp_path / "scratch").mkdir()
    return tmp_path / "scratch"
