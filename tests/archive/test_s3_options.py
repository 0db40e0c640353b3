"""The endpoint that an S3 client is built for. Nothing here makes a client or a connection."""

import os
import tomllib
from pathlib import Path

import pytest

from sral_batch.archive.remote.s3_options import client_options
from sral_batch.config.files import load_config
from sral_batch.config.settings import Access
from sral_batch.errors import UsageError

ANONYMOUS = Access(s3_anonymous=True)


@pytest.fixture(autouse=True)
def environment(monkeypatch, tmp_path):
    kept = {name: value for name, value in os.environ.items() if "AWS_" not in name and "S3_" not in name}
    monkeypatch.setattr(os, "environ", kept | {"AWS_CONFIG_FILE": str(tmp_path / "aws")})
    return os.environ


@pytest.mark.parametrize(
    ("variables", "endpoint"),
    [
        ({}, None),
        ({"AWS_ENDPOINT_URL_STS": "https://sts.test"}, None),
        ({"AWS_S3_ENDPOINT": "store.test"}, "https://store.test"),
        ({"AWS_S3_ENDPOINT": " store.test:9000/\r", "AWS_HTTPS": "YES"}, "https://store.test:9000"),
        ({"AWS_S3_ENDPOINT": "store.test", "AWS_HTTPS": "no"}, "http://store.test"),
        ({"AWS_S3_ENDPOINT": "http://store.test"}, "http://store.test"),
        ({"AWS_S3_ENDPOINT": "https://store.test", "AWS_HTTPS": "NO"}, "https://store.test"),
        ({"AWS_S3_ENDPOINT": "store.test", "AWS_VIRTUAL_HOSTING": "FALSE"}, "https://store.test"),
        ({"AWS_S3_ENDPOINT": "store.test", "AWS_VIRTUAL_HOSTING": "TRUE"}, "https://eodata.store.test"),
        ({"AWS_S3_ENDPOINT": "127.0.0.1:9000", "AWS_VIRTUAL_HOSTING": "TRUE"}, "https://127.0.0.1:9000"),
        ({"AWS_S3_ENDPOINT": "store.test", "AWS_ENDPOINT_URL_S3": ""}, "https://store.test"),
        ({"AWS_S3_ENDPOINT": "a b", "AWS_ENDPOINT_URL": "https://a.test", "AWS_HTTPS": "NO"}, "https://a.test"),
        ({"AWS_ENDPOINT_URL": "https://a.test", "AWS_VIRTUAL_HOSTING": "TRUE"}, "https://a.test"),
        ({"AWS_ENDPOINT_URL": "https://a.test", "AWS_ENDPOINT_URL_S3": "https://b.test"}, "https://b.test"),
    ],
)
def test_the_named_endpoint_is_used(environment, variables, endpoint):
    environment.update(variables)
    options = client_options(ANONYMOUS, "eodata")
    assert options.get("endpoint") == options.get("aws_endpoint_url_s3") == endpoint
    assert options["client_options"]["allow_http"] == str(endpoint).startswith("http:")
    assert options.get("virtual_hosted_style_request", False) == ("eodata" in str(endpoint))


@pytest.mark.parametrize("variable", ["AWS_S3_ENDPOINT", "AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"])
@pytest.mark.parametrize("value", ["", " ", "/", "a b", "a:port", "ftp://a", "https:/a", "https//a", "key:secret@a"])
def test_an_unusable_endpoint_does_not_lead_to_amazon(environment, variable, value):
    environment[variable] = value
    with pytest.raises(UsageError, match=variable) as caught:
        client_options(ANONYMOUS)
    assert "secret" not in str(caught.value)


def test_an_endpoint_that_is_not_read_does_not_lead_to_amazon(environment, tmp_path):
    (tmp_path / "aws").write_text(
        "[default]\nregion = x\n[profile a]\nendpoint_url = https://a.test\n[profile b]\nservices = own\n"
        "[services own]\ns3 =\n  endpoint_url = https://b.test\n"
    )
    assert "endpoint" not in client_options(ANONYMOUS)
    for variable, value in (("AWS_PROFILE", "a"), ("AWS_PROFILE", "b"), ("S3_ENDPOINT_URL", "https://c.test")):
        environment[variable] = value
        with pytest.raises(UsageError, match="names an S3 endpoint, but is not read"):
            client_options(ANONYMOUS)


def test_a_job_without_the_variables_has_the_endpoint_of_its_run(environment):
    environment["AWS_S3_ENDPOINT"] = "store.test"
    assert load_config(options={"archives": ["/data"]}).s3_endpoint is None
    options = {"archives": ["s3://eodata"], "s3_anonymous": True}
    assert load_config(options=options | {"s3_endpoint": "https://own.test/"}).s3_endpoint == "https://own.test"
    access = load_config(options=options).access
    del environment["AWS_S3_ENDPOINT"]
    assert client_options(access)["endpoint"] == "https://store.test"


def test_the_extra_demands_the_urllib3_that_downloads_need():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert "urllib3>=2.2" in project["optional-dependencies"]["remote"]
