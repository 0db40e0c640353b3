"""Tell the address of a remote archive from a path, and keep credentials out of addresses."""

import re
from urllib.parse import urlsplit

from sral_batch.errors import UsageError

# pathlib makes s3:/bucket of s3://bucket.
_REMOTE = re.compile(r"s3:/|eumetsat:|[a-z][a-z0-9+]+://", re.IGNORECASE)


def is_remote(archive: object) -> bool:
    return bool(_REMOTE.match(str(archive)))


def checked_address(text: str) -> str:
    """An address in its one spelling. A message never repeats one that may hold a key."""
    scheme, _, rest = text.partition(":")
    scheme = scheme.lower()
    if scheme == "s3":
        bucket, _, key = rest.lstrip("/").partition("/")
        # A secret key may hold a slash, which hides the @ from the bucket.
        if "@" in bucket or ":" in bucket or re.search(r"[?&](x-amz-|awsaccesskeyid)", rest, re.IGNORECASE):
            raise UsageError("an s3:// address must hold no credentials or host: the AWS_* variables give them")
        if not re.fullmatch(r"[\w.-]+", bucket, re.ASCII):
            raise UsageError("an s3:// address begins with a bucket's name, as in s3://eodata/Sentinel-3/SRAL")
        key = key.strip("/")
        if key and {"", ".", ".."} & set(key.split("/")):
            raise UsageError(f"the address {text} has an empty part, or one of dots")
        return f"s3://{bucket}/{key}".rstrip("/")
    if scheme == "eumetsat":
        if not re.fullmatch(r"[\w:-]+(/[\w.]+)?", rest := rest.strip("/"), re.ASCII):
            raise UsageError("a Data Store address is eumetsat:COLLECTION, as in eumetsat:EO:EUM:DAT:0406")
        return f"eumetsat:{rest}"
    raise UsageError(f"{scheme}:// is no kind of archive: name a folder, s3://BUCKET/PREFIX or eumetsat:COLLECTION")


def checked_endpoint(url: str, setting: str) -> str:
    """A service's URL, which results and messages may then show."""
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if "@" in url or "?" in url:
        raise UsageError(f"{setting} must hold no credentials and no query")
    if not usable or not re.fullmatch(r"[!-~]+", url):
        raise UsageError(f"{setting} must be a URL that begins with https://, or with http:// for plain HTTP")
    return url.rstrip("/")
