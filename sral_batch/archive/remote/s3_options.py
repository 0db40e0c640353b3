"""Build obstore's options for a bucket: keys, endpoint, certificate authority and timeouts."""

import os
import re
from datetime import timedelta
from typing import Any
from urllib.parse import urlsplit

from sral_batch.archive.remote import network
from sral_batch.config import s3_endpoint
from sral_batch.config.settings import Access
from sral_batch.errors import UsageError

KEY_VARIABLES = {"access_key_id": "AWS_ACCESS_KEY_ID", "secret_access_key": "AWS_SECRET_ACCESS_KEY"}


def client_options(access: Access, bucket: str = "") -> dict[str, Any]:
    """Build obstore's options from the AWS_* variables and the config. Raises UsageError if they cannot be used."""
    options = _credentials(access)
    if endpoint := s3_endpoint.chosen_endpoint(access.s3_endpoint):
        options |= _endpoint_options(endpoint, bucket)
    silence = timedelta(seconds=access.stall_seconds)
    options["retry_config"] = {"max_retries": 0}  # Ours also cover a body that is wrong, and outlast a quota.
    options["client_options"] = {
        "allow_http": (endpoint or "").lower().startswith("http:"),
        "connect_timeout": silence,
        "read_timeout": silence,
        "timeout": timedelta(hours=24),  # The default of 30 s includes the body.
        "pool_max_idle_per_host": str(access.max_connections),
    }
    if access.ca_bundle:
        options["client_options"]["root_certificate"] = network.read_bundle(access.ca_bundle, "ca_bundle")
    return options


def _endpoint_options(endpoint: str, bucket: str) -> dict[str, Any]:
    """Hold obstore to an endpoint, whatever it reads from the environment itself."""
    options: dict[str, Any] = {"s3_express": False}  # It would ask Amazon for a session.
    if s3_endpoint.is_gdal_endpoint(endpoint):
        host = urlsplit(endpoint).hostname or ""
        has_subdomains = not re.fullmatch(r"[\d.]+|.*:.*|localhost", host)
        virtual = bool(bucket) and has_subdomains and s3_endpoint.gdal_virtual_hosting()
        options["virtual_hosted_style_request"] = virtual
        if virtual:
            endpoint = endpoint.replace("://", f"://{bucket}.", 1)
    return options | {"endpoint": endpoint, "aws_endpoint_url_s3": endpoint}


def _credentials(access: Access) -> dict[str, Any]:
    """Give obstore keys, or leave to go unsigned. With neither it would ask a cloud's metadata address."""
    if access.s3_anonymous:
        return {"skip_signature": True}
    given = {option: os.environ.get(name, "").strip() for option, name in KEY_VARIABLES.items()}
    if lacking := [name for option, name in KEY_VARIABLES.items() if not given[option]]:
        raise UsageError(
            f"an s3:// archive needs credentials: set {' and '.join(lacking)},"
            " or `s3_anonymous: true` in the config for a public bucket"
        )
    if not re.fullmatch(r"[ -~]*", given["access_key_id"] + os.environ.get("AWS_SESSION_TOKEN", "")):
        raise UsageError("the credentials in AWS_ACCESS_KEY_ID or AWS_SESSION_TOKEN hold an unprintable character")
    return {**given, "skip_signature": False}
