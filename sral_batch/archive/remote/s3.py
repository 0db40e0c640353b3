"""List and download products in S3 buckets through obstore, with failures put in our own words."""

import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from obstore.exceptions import BaseError
from obstore.store import S3Store

from sral_batch.archive import manifest
from sral_batch.archive.containers import open_measurement
from sral_batch.archive.discovery import NO_MEASUREMENT_FILE, Found, Listing, Problem
from sral_batch.archive.names import (
    LEVELS,
    could_be_measurement,
    folder_name,
    has_product_suffix,
    is_ignored,
    is_measurement,
    named_product,
    product_files,
)
from sral_batch.archive.remote import download
from sral_batch.archive.remote.download import (
    Absent,
    ByteRange,
    Downloader,
    Received,
    Refused,
    Result,
    RetryPolicy,
    Stream,
    Transient,
)
from sral_batch.archive.remote.store import (
    ListingFilter,
    Parts,
    RemoteStore,
    check_against_manifest,
    is_companion,
    is_md5,
    scratch_path,
)
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Access
from sral_batch.config.spelling import checked_endpoint
from sral_batch.errors import Failure, Reason, UnreadableProduct, UsageError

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

# Only below a product type is a date known to be the sensing date. Elsewhere it may be that of a download.
_DATED = re.compile(r"(?:^|/)(SR_\d_[A-Z0-9_]{3,6})/(\d{4})(?:/(\d\d)(?:/(\d\d))?)?$")
SEARCH_DEPTH = 4
"""The folders from a bucket's top to Sentinel-3/SRAL/TYPE/YYYY."""
MOST_FOLDERS = 40
"""Entering more folders than this one by one would cost more requests than listing all that is in them."""
NOT_IDENTIFIED = Failure(
    Reason.UNIDENTIFIED, "not identified: its name is no product's, and nothing is downloaded only to see what it is"
)


class Denied(Refused):
    """Access is denied (HTTP 403)."""


class Bucket:
    """Read-only requests to one bucket, with retries."""

    def __init__(self, name: str, options: dict[str, Any], retries: RetryPolicy) -> None:
        self._name, self._retried = name, retries.retried
        try:
            self._store = S3Store(name, **options)
        except (BaseError, ValueError):
            raise UsageError("obstore does not accept the AWS_* variables: check their values") from None

    def has(self, key: str) -> bool:
        """Whether an object with this key exists, and may be read."""
        try:
            self._retry(lambda: self._store.head(key))
        except Refused:  # The answer to a HEAD gives no reason. A listing will.
            return False
        return True

    def children(self, prefix: str) -> tuple[list[str], list[Source]]:
        """List the folders and the files directly below a prefix."""
        found = self._retry(lambda: self._store.list_with_delimiter(prefix or None))
        return list(found["common_prefixes"]), [self._source(meta) for meta in found["objects"]]

    def below(self, prefix: str) -> list[Source]:
        """List the files at any depth below a prefix. A listing that breaks is resumed after its last key."""
        found: dict[str, Source] = {}

        def more() -> bool:
            count = len(found)
            try:
                with _obstore_errors():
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
    def open(self, key: str, etags: list[str], byte_range: ByteRange | None) -> Iterator[Stream]:
        """Open an object as a stream, and add its ETag to `etags`. A range is used only if the ETag is the same."""
        result: GetResult | None = None
        with _obstore_errors():
            if byte_range:
                try:
                    result = self._store.get(key, options={"range": byte_range})
                except BaseError as error:
                    if "non-partial response" not in str(error):
                        raise
            if result is not None and _etag(result) != etags[-1]:
                result = None
            result = result or self._store.get(key)
        etags.append(_etag(result))
        blocks = _object_blocks(result)
        try:
            yield Stream(blocks, result.range[0], result.meta["size"])
        finally:
            blocks.close()

    def _retry(self, request: Callable[[], Result]) -> Result:
        return self._retried(_obstore_errors()(request))

    def _source(self, meta: "ObjectMeta") -> Source:
        mtime_ns = round(meta["last_modified"].timestamp() * 1000) * 10**6
        return Source(f"s3://{self._name}/{meta['path']}", meta["size"], mtime_ns)


class S3(RemoteStore):
    """The client for s3:// addresses."""

    def __init__(self, downloader: Downloader) -> None:
        super().__init__(downloader)
        self._options = client_options(self.access)
        self._buckets: dict[str, Bucket] = {}

    def close(self) -> None:
        self._buckets.clear()

    def _split(self, address: str) -> tuple[Bucket, str]:
        """Split an address into its bucket and its key."""
        name, _, key = address.removeprefix("s3://").partition("/")
        if name not in self._buckets:
            self._buckets[name] = Bucket(name, self._options, self.downloader.retries)
        return self._buckets[name], key

    def listing(self, address: str, selection: ListingFilter) -> Listing:
        bucket, prefix = self._split(address)
        try:
            if could_be_file(prefix) and bucket.has(prefix):
                # From its folder's listing: a HEAD gives the time in other digits, and so another extract.
                for source in (beside := bucket.children(posixpath.dirname(prefix))[1]):
                    if source.file == address and (source.size or not bucket.children(prefix)[1]):
                        return one_product(_with_manifest(source, beside))
            return listing_of(address, walk(prefix, selection, bucket.children, bucket.below))
        except Denied as error:
            raise self._access_error(address, error) from None
        except Absent:
            raise UsageError(f"the archive {address} does not exist: the store has no such bucket") from None

    def _access_error(self, address: str, error: Denied) -> UsageError:
        if self.access.s3_anonymous:
            return UsageError(f"{address} cannot be listed without credentials: {error}")
        return UsageError(f"the credentials in {KEYS} are wrong, or may not list {address}: {error}")

    def fetch(self, source: Source, folder: Path, parts: Parts) -> Path:
        bucket, key = self._split(source.file)
        parent, file = posixpath.split(key)
        try:
            path = self._download_checked(source, scratch_path(folder, file))
            if parts >= Parts.WITH_MANIFEST and has_folder(source):
                self._download_manifest(source, folder)
            if parts == Parts.ALL and source.path != source.file:
                for other in bucket.children(parent)[1]:
                    if other.file != source.file and is_companion(name := posixpath.basename(other.file)):
                        self._download_checked(other, folder / name)
        except Denied:
            try:  # One object may be closed to us. If its folder is too, the keys have stopped working.
                bucket.children(parent)
            except Denied as error:
                raise self._access_error(posixpath.dirname(source.file), error) from None
            raise
        return path

    def _download_checked(self, source: Source, path: Path) -> Path:
        """Download an object, and check its listed size and its MD5: by the ETag, or else by a manifest."""
        (bucket, key), etags = self._split(source.file), list[str]()

        def check(received: Received) -> str:
            if received.size != source.size:
                return f"it has {received.size} bytes, not the {source.size} that were listed"
            # The ETag is the MD5, unless the object was uploaded in parts or is encrypted at rest.
            if etags[-1] == received.md5:
                return ""
            stated = self._download_manifest(source, path.parent) if has_folder(source) else None
            if stated and (fault := check_against_manifest(received, stated, posixpath.basename(key))) is not None:
                return fault
            if is_md5(etags[-1]) and not self._agrees_with_own_manifest(path):
                return "its MD5 is not the one that the store gives"
            return ""

        return self.downloader.download(partial(bucket.open, key, etags), path, check).path

    def _agrees_with_own_manifest(self, packed: Path) -> bool:
        try:
            with open_measurement(Source.of(str(packed)), None, self.downloader.limits, with_manifest=True) as inner:
                md5 = inner.manifest and manifest.stated_md5(inner.manifest, inner.file)
                return bool(md5) and md5 == manifest.md5(inner.content.blocks())
        except UnreadableProduct:
            return False

    def _download_manifest(self, beside: Source, folder: Path) -> Path | None:
        """Download the manifest beside a file, once. None if it is absent or closed to us."""
        bucket, key = self._split(f"{posixpath.dirname(beside.file)}/{manifest.NAME}")
        path = folder / manifest.NAME
        try:
            if not path.exists():
                self.downloader.download(partial(bucket.open, key, []), path)
        except (Absent, Denied):
            return None
        return path


def client_options(access: Access) -> dict[str, Any]:
    """Build obstore's options from the AWS_* variables and the config. Raises UsageError if keys are missing."""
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


def _etag(result: "GetResult") -> str:
    return (result.meta["e_tag"] or "").strip('"').lower()


def _object_blocks(result: "GetResult") -> Generator[bytes, None, None]:
    with _obstore_errors():
        yield from result.stream(min_chunk_size=1)


@contextmanager
def _obstore_errors() -> Iterator[None]:
    """Turn the errors of obstore into ours."""
    try:
        yield
    except (BaseError, OSError, ValueError) as error:
        raise _classify_error(error) from None


def _classify_error(error: Exception) -> Exception:
    """Classify an error of obstore by its text, which is never passed on: it quotes the store, access key and all."""
    text = str(error)
    answer = re.search(r"status code: (\d{3})(?:.*?<Code>(\w+)</Code>)?", text, re.DOTALL)
    status, code = (int(answer[1]), answer[2]) if answer else (404 * isinstance(error, FileNotFoundError), None)
    if code in WRONG_KEYS or status == 401:
        cause = code if code in WRONG_KEYS else "HTTP 401"
        return UsageError(f"the S3 store refused the credentials ({cause}): check {KEYS}, and any AWS_SESSION_TOKEN")
    if code in WRONG_SETTINGS:
        return UsageError(f"the S3 store refused the request ({code}): {WRONG_SETTINGS[code]}")
    if code in ("SlowDown", "RequestLimitExceeded"):
        return Transient(f"the service throttles requests ({code})", throttled=True)
    if code == "RequestTimeout":
        return Transient(download.STALLED)
    if status == 403:
        return Denied("access is denied (HTTP 403)")
    if status:
        return download.http_error(status, absent=(404,))
    if "redirect without LOCATION" in text:
        return UsageError("the S3 store has the bucket in another region: set AWS_REGION")
    if re.search(r"illegal character sequence|empty path segment", text):
        return Refused("a key has an empty part, a part of dots or a control character, which obstore cannot read")
    if "kind: Connect" in text:
        return Transient(download.UNTRUSTED if re.search("Certificate|InvalidMessage", text) else download.UNREACHABLE)
    return Transient(download.STALLED if "kind: Timeout" in text else download.CUT)


def walk(
    prefix: str,
    selection: ListingFilter,
    children: Callable[[str], tuple[list[str], list[Source]]],
    below: Callable[[str], list[Source]],
    depth: int = 0,
) -> list[Source]:
    """List the files below a prefix, skipping the folders TYPE/YYYY/MM/DD that can hold nothing selected."""
    if dated := _dated(prefix):
        kind, first, after = dated
        if not selection.touches(first, after) or (selection.levels and kind and kind not in selection.levels):
            return []
        descend = after - first > timedelta(days=1) and not selection.covers(first, after)
    else:
        descend = depth < SEARCH_DEPTH and bool(selection.levels or selection.start or selection.end)
    if not descend or folder_name(posixpath.basename(prefix)):
        return below(prefix)
    folders, files = children(prefix)
    if not folders or len(folders) > MOST_FOLDERS or any(folder_name(posixpath.basename(each)) for each in folders):
        return below(prefix)
    return files + [file for folder in folders for file in walk(folder, selection, children, below, depth + 1)]


def _dated(prefix: str) -> tuple[str | None, datetime, datetime] | None:
    """Parse a folder TYPE/YYYY[/MM[/DD]] into its level, its start and its end. None for any other folder."""
    if not (match := _DATED.search(prefix)):
        return None
    kind, year, month, day = match.groups()
    try:
        first = datetime(int(year), int(month or 1), int(day or 1), tzinfo=UTC)
        later = first + timedelta(days=1 if day else 31 if month else 366)
    except (ValueError, OverflowError):
        return None
    return LEVELS.get(kind.ljust(11, "_")), first, later if day else later.replace(day=1)


def listing_of(address: str, files: list[Source]) -> Listing:
    """Find the products among the objects below an address, as `discovery` does on a disk."""
    top = _Folder()
    for source in files:
        *parents, file = steps = source.file.removeprefix(f"{address}/").split("/")
        if source.file.startswith(f"{address}/") and not any(map(is_ignored, steps)):
            folder = top
            for parent in parents:
                folder = folder.folders[parent]
            folder.files[file] = source
    listing = Listing()
    _enter(listing, address, top)
    return listing


class _Folder:
    """The objects that share a prefix, as a tree."""

    def __init__(self) -> None:
        self.files: dict[str, Source] = {}
        self.folders: dict[str, _Folder] = defaultdict(_Folder)


def _enter(listing: Listing, address: str, folder: _Folder) -> None:
    """Add the products in a folder, and in those below it, to the listing."""
    name = folder_name(posixpath.basename(address))
    if name and not name.level:
        listing.found.append(Found(name, Source(address)))
        return
    # Some tools mark a folder with an empty object of its name.
    files = {file: source for file, source in sorted(folder.files.items()) if source.size or file not in folder.folders}
    inner = [each for each in sorted(folder.folders) if not name or folder_name(each)]
    for file, source in files.items():
        if (own := named_product(file)) and own != name:
            listing.found.append(Found(own, source if own.level else Source(source.file)))
        elif not name and has_product_suffix(file):
            listing.problems.append(Problem(source.file, NOT_IDENTIFIED))
    if name:
        copies = [_with_manifest(files[file], files.values()) for file in product_files(name, list(files))]
        if not copies and not inner and files:
            copies = [Source(address, problem=NO_MEASUREMENT_FILE)]
        listing.found += [Found(name, source) for source in copies]
    for each in inner:
        _enter(listing, f"{address}/{each}", folder.folders[each])


def could_be_file(key: str) -> bool:
    """Whether a key is named like a product's file, and so may be an object and not a prefix."""
    file = posixpath.basename(key)
    return has_product_suffix(file) or bool(named_product(file))


def one_product(source: Source) -> Listing:
    """List a single object that the user named. If no name identifies it, its content will have to."""
    folder, file = posixpath.split(source.file)
    name = (could_be_measurement(file) and folder_name(posixpath.basename(folder))) or named_product(file)
    return Listing(found=[Found(name, source)]) if name else Listing(unnamed=[source])


def _with_manifest(source: Source, beside: Iterable[Source]) -> Source:
    """Add to a file the size and time of its product's manifest, if that is among the files beside it."""
    stated = next((each for each in beside if posixpath.basename(each.file) == manifest.NAME), None)
    return source._replace(manifest=(stated.size, stated.mtime_ns)) if stated and has_folder(source) else source


def has_folder(source: Source) -> bool:
    """Whether a manifest beside a file would be its product's."""
    return source.path != source.file or is_measurement(posixpath.basename(source.file))
