"""Find the S3 endpoint that the user has named. A client without one goes to Amazon, and takes the keys there."""

import configparser
import os
from contextlib import suppress

from sral_batch.config.spelling import checked_endpoint
from sral_batch.errors import UsageError

GDAL_VARIABLE = "AWS_S3_ENDPOINT"
VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT", GDAL_VARIABLE)
"""The first that has a value counts."""
UNREAD_VARIABLES = ("AWS_S3_ENDPOINT_URL", "S3_ENDPOINT_URL", "S3_ENDPOINT", "FSSPEC_S3_ENDPOINT_URL")
"""Those of other tools. They may belong to another store and other keys, so they are not used."""
GDAL_FALSE = ("NO", "FALSE", "OFF", "0")


def _value(variable: str) -> str:
    return os.environ.get(variable, "").strip()


def _variable_in_use() -> str | None:
    return next(filter(_value, VARIABLES), None)


def endpoint_in_environment() -> str | None:
    """Give the URL that the variables name, if any. Raises UsageError if it is malformed."""
    if not (variable := _variable_in_use()):
        return None
    url = _value(variable)
    if variable == GDAL_VARIABLE and "://" not in url:
        if url.lower().startswith(("http:", "https:", "http/", "https/")):
            raise UsageError(f"{variable} must be a host, or a URL that begins with https:// or http://")
        url = f"{'http' if _value('AWS_HTTPS').upper() in GDAL_FALSE else 'https'}://{url}"
    return checked_endpoint(url, variable)


def is_named_by_environment(endpoint: str) -> bool:
    """Whether the variables alone lead to this endpoint."""
    with suppress(UsageError):
        return endpoint == endpoint_in_environment()
    return False


def is_gdal_endpoint(endpoint: str) -> bool:
    """Whether this endpoint comes from GDAL's variable, so that GDAL's other variables apply to it."""
    return _variable_in_use() == GDAL_VARIABLE and is_named_by_environment(endpoint)


def gdal_virtual_hosting() -> bool:
    """Whether AWS_VIRTUAL_HOSTING asks for the bucket in the host's name. GDAL's default, yes, fails at Copernicus."""
    return _value("AWS_VIRTUAL_HOSTING").upper() not in ("", *GDAL_FALSE)


def chosen_endpoint(configured: str | None) -> str | None:
    """Give the endpoint to use, or None for Amazon. Raises UsageError where another store may have been meant."""
    if configured is not None:
        return checked_endpoint(configured, "s3_endpoint")
    if endpoint := endpoint_in_environment():
        return endpoint
    if empty := [variable for variable in VARIABLES if variable in os.environ]:
        raise UsageError(f"{empty[0]} is set but empty: give it the store's address, or unset it to use Amazon")
    if unread := next(filter(_value, UNREAD_VARIABLES), None) or _profile_with_endpoint():
        raise UsageError(
            f"{unread} names an S3 endpoint, but is not read:"
            " set AWS_ENDPOINT_URL to it, or to https://s3.REGION.amazonaws.com to use Amazon"
        )
    return None


def _profile_with_endpoint() -> str | None:
    """Describe the active profile of the AWS command line, if it names an endpoint for S3."""
    path = os.path.expanduser(_value("AWS_CONFIG_FILE") or "~/.aws/config")
    profile = _value("AWS_PROFILE") or _value("AWS_DEFAULT_PROFILE") or "default"
    parser = configparser.RawConfigParser(strict=False)
    with suppress(configparser.Error, UnicodeError):
        parser.read(path)
        for section in (profile, f"profile {profile}"):
            services = f"services {parser.get(section, 'services', fallback='')}"
            nested = parser.get(section, "s3", fallback="") + parser.get(services, "s3", fallback="")
            if parser.has_option(section, "endpoint_url") or "endpoint_url" in nested:
                return f"the profile {profile} in {path}"
    return None
