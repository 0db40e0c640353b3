"""Certificate authorities and proxies: the checks and messages that S3 and the Data Store share."""

import os
import re
import ssl
from pathlib import Path

from sral_batch.errors import UsageError

MAX_BUNDLE_BYTES = 16_000_000
NAME_AUTHORITY = "name a private certificate authority with `ca_bundle` in the config"
_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----")


def read_bundle(path: str, setting: str) -> str:
    """Read the certificates of a PEM file. Raises UsageError, naming `setting`, if it is missing or holds none."""
    subject = f"the certificate bundle {path} ({setting})"
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            raise UsageError(f"{subject} is not a file")
        with open(path, "rb") as file:
            certificates = b"\n".join(_CERTIFICATE.findall(file.read(MAX_BUNDLE_BYTES))).decode()
    except FileNotFoundError:
        raise UsageError(f"{subject} does not exist") from None
    except OSError as error:
        raise UsageError(f"{subject} cannot be read: {error.strerror}") from None
    if not certificates:
        raise UsageError(f"{subject} is an empty trust store: it holds no certificate in PEM format")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=certificates)
    except ssl.SSLError:
        raise UsageError(f"{subject} holds a damaged certificate") from None
    return certificates + "\n"


def check_trust_store(path: str, setting: str) -> None:
    """Raise UsageError if a client's own file or folder of authorities is missing or empty."""
    if not path:
        raise UsageError(f"{setting} is set but empty, so the trust store holds no certificate: unset it")
    if not os.path.isdir(path):
        read_bundle(path, setting)
    elif not any(Path(path).glob("*")):
        raise UsageError(f"the folder {path} ({setting}) is an empty trust store: it holds no certificate")


def empty_trust_store_error() -> UsageError:
    """Make the error for a machine that trusts no authority at all."""
    return UsageError(
        "this machine's trust store is empty: install its CA certificates (the package ca-certificates),"
        f" or {NAME_AUTHORITY}"
    )


def _proxy_variables(scheme: str = "") -> str:
    """Name the variables that set a proxy of this scheme. Their values may hold a password, and are never shown."""
    names = [
        name
        for name, value in sorted(os.environ.items())
        if name.lower() in ("http_proxy", "https_proxy", "all_proxy") and value and value.lower().startswith(scheme)
    ]
    return " or ".join(names) or "the system's settings"


def socks_error() -> UsageError:
    """Make the error for a SOCKS proxy, which neither client can use."""
    return UsageError(
        f"the proxy in {_proxy_variables('socks')} is a SOCKS proxy, which is not supported:"
        " name an HTTP proxy in HTTPS_PROXY, or the service's host in NO_PROXY"
    )


def proxy_credentials_error() -> UsageError:
    """Make the error for a proxy's HTTP 407."""
    return UsageError(
        f"the proxy in {_proxy_variables()} demands authentication (HTTP 407):"
        " give it the right user and password, as http://USER:PASSWORD@HOST:PORT"
    )


def malformed_proxy_error() -> UsageError:
    """Make the error for a proxy's address that cannot be used."""
    return UsageError(f"the proxy in {_proxy_variables()} is not of the form http://HOST:PORT")
