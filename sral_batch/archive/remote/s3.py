"""Read-only requests to S3 buckets through obstore, with failures put in our own words."""

import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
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
    is_litter,
    is_measurement,
    is_promising,
    named_product,
    product_files,
)
from sral_batch.archive.remote import download
from sral_batch.archive.remote.download import (
    ByteRange,
    Downloader,
    Received,
    Refused,
    Result,
    RetryPolicy,
    Stream,
    Transient,
)
from sral_batch.archive.remote.store import ListingFilter, Parts, Store, against_manifest, is_companion, is_md5, place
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
    def __init__(self, name: str, options: dict[str, Any], patience: RetryPolicy) -> None:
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
    def open(self, key: str, tags: list[str], span: ByteRange | None) -> Iterator[Stream]:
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
        return Transient(download.STALLED)
    if status == 403:
        return Denied("access is denied (HTTP 403)")
    if status:
        return Absent(str(download.failure_of(status))) if status == 404 else download.failure_of(status)
    if "redirect without LOCATION" in text:
        return UsageError("the S3 store has the bucket in another region: set AWS_REGION")
    if re.search(r"illegal character sequence|empty path segment", text):
        return Refused("a key has an empty part, a part of dots or a control character, which obstore cannot read")
    if "kind: Connect" in text:
        return Transient(download.UNTRUSTED if re.search("Certificate|InvalidMessage", text) else download.UNREACHABLE)
    return Transient(download.STALLED if "kind: Timeout" in text else download.CUT)


# Only below a product type is a date known to be the sensing date. Elsewhere it may be that of a download.
_DATED = re.compile(r"(?:^|/)(SR_\d_[A-Z0-9_]{3,6})/(\d{4})(?:/(\d\d)(?:/(\d\d))?)?$")
SEARCH_DEPTH = 4
"""From a bucket's top to Sentinel-3/SRAL/TYPE/YYYY."""
MOST_FOLDERS = 40
"""Entering more folders than this one by one would cost more requests than listing all that is in them."""
NOT_IDENTIFIED = Failure(
    Reason.UNIDENTIFIED, "not identified: its name is no product's, and nothing is downloaded only to see what it is"
)


def walk(
    prefix: str,
    selection: ListingFilter,
    level: Callable[[str], tuple[list[str], list[Source]]],
    below: Callable[[str], list[Source]],
    depth: int = 0,
) -> list[Source]:
    """The files below a prefix, but for the folders TYPE/YYYY/MM/DD that can hold nothing selected."""
    if dated := _dated(prefix):
        kind, first, after = dated
        if not selection.touches(first, after) or (selection.levels and kind and kind not in selection.levels):
            return []
        descend = after - first > timedelta(days=1) and not selection.covers(first, after)
    else:
        descend = depth < SEARCH_DEPTH and bool(selection.levels or selection.start or selection.end)
    if not descend or folder_name(posixpath.basename(prefix)):
        return below(prefix)
    folders, files = level(prefix)
    if not folders or len(folders) > MOST_FOLDERS or any(folder_name(posixpath.basename(each)) for each in folders):
        return below(prefix)
    return files + [file for folder in folders for file in walk(folder, selection, level, below, depth + 1)]


def _dated(prefix: str) -> tuple[str | None, datetime, datetime] | None:
    """A folder's level and period."""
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
    top = _Folder()
    for source in files:
        *parents, file = steps = source.file.removeprefix(f"{address}/").split("/")
        if source.file.startswith(f"{address}/") and not any(map(is_litter, steps)):
            folder = top
            for parent in parents:
                folder = folder.folders[parent]
            folder.files[file] = source
    listing = Listing()
    _enter(listing, address, top)
    return listing


class _Folder:
    def __init__(self) -> None:
        self.files: dict[str, Source] = {}
        self.folders: dict[str, _Folder] = defaultdict(_Folder)


def _enter(listing: Listing, address: str, folder: _Folder) -> None:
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
        elif not name and is_promising(file):
            listing.problems.append(Problem(source.file, NOT_IDENTIFIED))
    if name:
        copies = [files[file] for file in product_files(name, list(files))]
        if not copies and not inner and files:
            copies = [Source(address, problem=NO_MEASUREMENT_FILE)]
        listing.found += [Found(name, source) for source in copies]
    for each in inner:
        _enter(listing, f"{address}/{each}", folder.folders[each])


def could_be_file(key: str) -> bool:
    file = posixpath.basename(key)
    return is_promising(file) or bool(named_product(file))


def one_product(source: Source) -> Listing:
    """A file that the user named. If nothing else tells what it is, its content has to."""
    folder, file = posixpath.split(source.file)
    name = (could_be_measurement(file) and folder_name(posixpath.basename(folder))) or named_product(file)
    return Listing(found=[Found(name, source)]) if name else Listing(unnamed=[source])


def has_folder(source: Source) -> bool:
    """Whether a manifest beside a file would be its product's."""
    return source.path != source.file or is_measurement(posixpath.basename(source.file))


class S3(Store):
    def __init__(self, downloader: Downloader) -> None:
        super().__init__(downloader)
        self._options = client_options(self.access)
        self._buckets: dict[str, Bucket] = {}

    def close(self) -> None:
        self._buckets.clear()

    def _split(self, address: str) -> tuple[Bucket, str]:
        name, _, key = address.removeprefix("s3://").partition("/")
        if name not in self._buckets:
            self._buckets[name] = Bucket(name, self._options, self.downloader.patience)
        return self._buckets[name], key

    def listing(self, address: str, selection: ListingFilter) -> Listing:
        bucket, prefix = self._split(address)
        try:
            if could_be_file(prefix) and bucket.has(prefix):
                # From its folder's listing: a HEAD gives the time in other digits, and so another extract.
                for source in bucket.level(posixpath.dirname(prefix))[1]:
                    if source.file == address and (source.size or not bucket.level(prefix)[1]):
                        return one_product(source)
            return listing_of(address, walk(prefix, selection, bucket.level, bucket.below))
        except Denied as error:
            raise self._no_right(address, error) from None
        except Absent:
            raise UsageError(f"the archive {address} does not exist: the store has no such bucket") from None

    def _no_right(self, address: str, error: Denied) -> UsageError:
        if self.access.s3_anonymous:
            return UsageError(f"{address} cannot be listed without credentials: {error}")
        return UsageError(f"the credentials in {KEYS} are wrong, or may not list {address}: {error}")

    def fetch(self, source: Source, folder: Path, parts: Parts) -> Path:
        bucket, key = self._split(source.file)
        parent, file = posixpath.split(key)
        try:
            path = self._checked(source, place(folder, file))
            if parts >= Parts.WITH_MANIFEST and has_folder(source):
                self._manifest(source, folder)
            if parts == Parts.ALL and source.path != source.file:
                for other in bucket.level(parent)[1]:
                    if other.file != source.file and is_companion(name := posixpath.basename(other.file)):
                        self._checked(other, folder / name)
        except Denied:
            try:  # One object may be closed to us. If its folder is too, the keys have stopped working.
                bucket.level(parent)
            except Denied as error:
                raise self._no_right(posixpath.dirname(source.file), error) from None
            raise
        return path

    def _checked(self, source: Source, path: Path) -> Path:
        (bucket, key), tags = self._split(source.file), list[str]()

        def objection(received: Received) -> str:
            if received.size != source.size:
                return f"it has {received.size} bytes, not the {source.size} that were listed"
            # The ETag is the MD5, unless the object was uploaded in parts or is encrypted at rest.
            if tags[-1] == received.md5:
                return ""
            stated = self._manifest(source, path.parent) if has_folder(source) else None
            if stated and (verdict := against_manifest(received, stated, posixpath.basename(key))) is not None:
                return verdict
            if is_md5(tags[-1]) and not self._agrees_with_own_manifest(path):
                return "its MD5 is not the one that the store gives"
            return ""

        return self.downloader.download(partial(bucket.open, key, tags), path, objection).path

    def _agrees_with_own_manifest(self, packed: Path) -> bool:
        try:
            with open_measurement(Source.of(str(packed)), None, self.downloader.limits, with_manifest=True) as inner:
                md5 = inner.manifest and manifest.stated_md5(inner.manifest, inner.file)
                return bool(md5) and md5 == manifest.md5(inner.content.blocks())
        except UnreadableProduct:
            return False

    def _manifest(self, beside: Source, folder: Path) -> Path | None:
        bucket, key = self._split(f"{posixpath.dirname(beside.file)}/{manifest.NAME}")
        path = folder / manifest.NAME
        try:
            if not path.exists():
                self.downloader.download(partial(bucket.open, key, []), path)
        except (Absent, Denied):
            return None
        return path
