"""Addresses of remote archives, and what is refused before any client is made."""

import sys

import pytest

from sral_batch.archive.remote.services import Services
from sral_batch.archive.remote.store import ListingFilter
from sral_batch.config.settings import Limits
from sral_batch.config.spelling import checked_address, checked_endpoint, is_remote
from sral_batch.errors import UsageError


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("s3://eodata/Sentinel-3/SRAL/", "s3://eodata/Sentinel-3/SRAL"),
        ("S3://eodata", "s3://eodata"),
        ("s3:/eodata/a b/c@d", "s3://eodata/a b/c@d"),
        ("eumetsat:EO:EUM:DAT:0406", "eumetsat:EO:EUM:DAT:0406"),
        ("eumetsat://EO:EUM:DAT:0406/", "eumetsat:EO:EUM:DAT:0406"),
    ],
)
def test_an_address_has_one_spelling(text, address):
    assert is_remote(text)
    assert checked_address(text) == address


@pytest.mark.parametrize("path", ["s3", "/data/s3://x", "./eumetsat:0406", "cycle:80", "s3:80"])
def test_a_path_is_not_an_address(path):
    assert not is_remote(path)


@pytest.mark.parametrize(
    "text",
    ["s3://key:se/cret@bucket/x", "s3://b/x?X-Amz-Signature=cret", "eumetsat:key:cret@EO", "https://key:cret@host/x"],
)
def test_credentials_in_an_address_are_refused_and_not_repeated(text):
    with pytest.raises(UsageError) as caught:
        checked_address(text)
    assert "cret" not in str(caught.value)


@pytest.mark.parametrize(
    "url", ["https://key:cret@host", "https://host?token=cret", "host", "ftp://host", "http://h:x"]
)
def test_an_endpoint_states_its_scheme_and_holds_no_credentials(url):
    with pytest.raises(UsageError, match="eumetsat_url must") as caught:
        checked_endpoint(url, "eumetsat_url")
    assert "cret" not in str(caught.value)


@pytest.mark.parametrize(("client", "address"), [("obstore", "s3://bucket"), ("eumdac", "eumetsat:EO:EUM:DAT:0406")])
def test_a_missing_client_is_named_with_the_extra_that_brings_it(monkeypatch, client, address):
    monkeypatch.setitem(sys.modules, client, None)
    with pytest.raises(UsageError, match=rf"need {client}.*pip install 'sral-batch\[remote\]'"):
        Services(Limits()).listing(address, ListingFilter())
