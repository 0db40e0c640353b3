"""Read-only requests to S3 buckets through obstore, with failures put in our own words."""

import os
import re
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from obstore.exceptions import BaseError
from obstore.store import S3Store

from sral_batch.archive.remote import retries
from sral_batch.archive.remote.download import Span, Stream
from sral_batch.archive.remote.retries import Patience, Refused, Result, Transient
from sral_batch.archive.sources import Source
from sral_batch.config.addresses import checked_endpoint
from sral_batch.config.limits import Access
from sral_batch.errors import UsageError

if TYPE_CHECKING:
    from obstore import GetResult, ObjectMeta

ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
KEY_VARIABLES = {"access_key_id": "AWS_ACCESS_KEY_ID", "secret_access_key": "AWS_SECRET_ACCESS_KEY"}
KEYS = " and ".join(KEY_VARIABLES.values())
WRONG_KEYS = ("InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken", "TokenRefreshRequired")
WRONG_SETTINGS = {
    "AuthorizationHeaderMalformed": "check AWS_REGION",
    "RequestTimeTooSkewed": "this machine's clock is wrong",
}


class Absent(Refused):
    pass


class Denied(Refused):
    pass


def client_options(access: Access) -> dict[str, Any]:
    options = _credentials(access)
    endpoints = [checked_endpoint(os.environ[name], name) for name in ENDPOINT_VARIABLES if os.environ.get(name)]
    if endpoints:
        options |= {"endpoint": endpoints[0], "aws_endpoint_url_s3": endpoints[0]}
    silence = timedelta(seconds=access.stall_seconds)
    options["retry_config"] = {"max_retries": 0}  # Ours also cover a body that is wrong, and outlast a quota.
    options["client_options"] = {
        "allow_http": bool(endpoints) and endpoints[0].lower().startswith("http:"),
        "connect_timeout": silence,
        "read_timeout": silence,
        "timeout": timedelta(hours=24),  # The default of 30 s includes the body.
        "pool_max_idle_per_host": str(access.max_connections),
    }
    return options


def _credentials(access: Access) -> dict[str, Any]:
    """Given neither keys nor leave to go unsigned, obstore would ask a cloud's metadata address."""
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


class Bucket:
    def __init__(self, name: str, options: dict[str, Any], patience: Patience) -> None:
        self._name, self._retried = name, patience.retried
        try:
            self._store = S3Store(name, **options)
        except (BaseError, ValueError):
            raise UsageError("obstore does not accept the AWS_* variables: check their values") from None

    def has(self, key: str) -> bool:
        try:
            self._ask(lambda: self._store.head(key))
        except Refused:  # The answer to a HEAD gives no reason. A listing will.
            return False
        return True

    def level(self, prefix: str) -> tuple[list[str], list[Source]]:
        """The folders and the files directly below a prefix."""
        level = self._ask(lambda: self._store.list_with_delimiter(prefix or None))
        return list(level["common_prefixes"]), [self._source(meta) for meta in level["objects"]]

    def below(self, prefix: str) -> list[Source]:
        """The files at any depth. A listing that breaks is taken up after its last key."""
        found: dict[str, Source] = {}

        def more() -> bool:
            count = len(found)
            try:
                with _translated():
                    for batch in self._store.list(prefix or None, offset=next(reversed(found), None)):
                        found.update((meta["path"], self._source(meta)) for meta in batch)
            except Transient:
                if len(found) == count:  # Only failures in a row count against the limit.
                    raise
            return len(found) > count

        # obstore takes a proxy's web page for an empty last page. So the end is believed when nothing follows it.
        while self._retried(more) or (not found and self._retried(more)):
            pass
        return list(found.values())

    @contextmanager
    def open(self, key: str, tags: list[str], span: Span | None) -> Iterator[Stream]:
        """Adds the object's ETag to `tags`. Only an object with the same ETag is taken up where it was cut."""
        result: GetResult | None = None
        with _translated():
            if span:
                try:
                    result = self._store.get(key, options={"range": span})
                except BaseError as error:
                    if "non-partial response" not in str(error):
                        raise
            if result is not None and _tag(result) != tags[-1]:
                result = None
            result = result or self._store.get(key)
        tags.append(_tag(result))
        blocks = _blocks(result)
        try:
            yield Stream(blocks, result.range[0], result.meta["size"])
        finally:
            blocks.close()

    def _ask(self, request: Callable[[], Result]) -> Result:
        return self._retried(_translated()(request))

    def _source(self, meta: "ObjectMeta") -> Source:
        mtime_ns = round(meta["last_modified"].timestamp() * 1000) * 10**6
        return Source(f"s3://{self._name}/{meta['path']}", meta["size"], mtime_ns)


def _tag(result: "GetResult") -> str:
    return (result.meta["e_tag"] or "").strip('"').lower()


def _blocks(result: "GetResult") -> Generator[bytes, None, None]:
    with _translated():
        yield from result.stream(min_chunk_size=1)


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except (BaseError, OSError, ValueError) as error:
        raise _failure(error) from None


def _failure(error: Exception) -> Exception:
    """obstore gives its causes only as text, in which it quotes the store's answer, access key and all."""
    text = str(error)
    answer = re.search(r"status code: (\d{3})(?:.*?<Code>(\w+)</Code>)?", text, re.DOTALL)
    status, code = (int(answer[1]), answer[2]) if answer else (404 * isinstance(error, FileNotFoundError), None)
    if code in WRONG_KEYS or status == 401:
        reason = code if code in WRONG_KEYS else "HTTP 401"
        return UsageError(f"the S3 store refused the credentials ({reason}): check {KEYS}, and any AWS_SESSION_TOKEN")
    if code in WRONG_SETTINGS:
        return UsageError(f"the S3 store refused the request ({code}): {WRONG_SETTINGS[code]}")
    if code in ("SlowDown", "RequestLimitExceeded"):
        return Transient(f"the service throttles requests ({code})", throttled=True)
    if code == "RequestTimeout":
        return Transient(retries.STALLED)
    if status == 403:
        return Denied("access is denied (HTTP 403)")
    if status:
        return Absent(str(retries.failure_of(status))) if status == 404 else retries.failure_of(status)
    if "redirect without LOCATION" in text:
        return UsageError("the S3 store has the bucket in another region: set AWS_REGION")
    if re.search(r"illegal character sequence|empty path segment", text):
        return Refused("a key has an empty part, a part of dots or a control character, which obstore cannot read")
    if "kind: Connect" in text:
        return Transient(retries.UNTRUSTED if re.search("Certificate|InvalidMessage", text) else retries.UNREACHABLE)
    return Transient(retries.STALLED if "kind: Timeout" in text else retries.CUT)
