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
from typing import TYPE_CHECKING, Any, NamedTuple

from obstore.exceptions import BaseError
from obstore.store import S3Store

from sral_batch.archive import manifest
from sral_batch.archive.containers import open_measurement
from sral_batch.archive.discovery import NO_MEASUREMENT_FILE, Found, Listing, Problem
from sral_batch.archive.names import (
    LEVELS,
    ProductName,
    could_be_measurement,
    folder_name,
    has_product_suffix,
    is_ignored,
    is_measurement,
    is_never_product,
    named_product,
    product_files,
)
from sral_batch.archive.remote import download, network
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
from sral_batch.archive.remote.s3_options import KEY_VARIABLES, client_options
from sral_batch.archive.remote.store import (
    ListingFilter,
    Parts,
    RemoteStore,
    check_against_manifest,
    is_companion,
    is_md5,
    scratch_path,
)
from sral_batch.archive.sources import Source, storable_time
from sral_batch.errors import Failure, Reason, Unfetched, UnreadableProduct, UsageError

if TYPE_CHECKING:
    from obstore import GetResult, ObjectMeta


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
MOST_LEVELS = 100
"""A server in front of a file system may follow a link in a circle."""
MARKER_SUFFIX = "_$folder$"
"""Hadoop's folder markers end so."""
NOT_IDENTIFIED = Failure(
    Reason.UNIDENTIFIED, "not identified: its name is no product's, and nothing is downloaded only to see what it is"
)


class Denied(Refused):
    """Access is denied (HTTP 403)."""


class Children(NamedTuple):
    """What lies directly below a prefix, by key."""

    folders: set[str]
    objects: dict[str, Source]
    is_marked: bool
    """Whether the prefix has a folder marker of its own."""


class Bucket:
    """Read-only requests to one bucket, with retries."""

    def __init__(self, name: str, options: dict[str, Any], retries: RetryPolicy) -> None:
        self._name, self._retried = name, retries.retried
        try:
            self._store = S3Store(name, **options)
        except (BaseError, ValueError) as error:
            if "No CA certificates" in str(error):
                _check_trust_store()
                raise network.empty_trust_store_error() from None
            raise UsageError("obstore does not accept the AWS_* variables: check their values") from None

    def has(self, key: str) -> bool:
        """Whether an object with this key exists, and may be read."""
        try:
            self._retry(lambda: self._store.head(key))
        except Refused:  # The answer to a HEAD gives no reason. A listing will.
            return False
        return True

    def children(self, prefix: str) -> Children:
        """List the folders and the objects directly below a prefix."""
        found = self._retry(lambda: self._store.list_with_delimiter(prefix or None))
        objects: dict[str, Source] = {}
        self._add(objects, found["objects"])
        is_marked = objects.pop(prefix, None) is not None
        return Children(set(found["common_prefixes"]) - {prefix}, objects, is_marked)

    def below(self, prefix: str) -> dict[str, Source]:
        """List by key what the store gives without a delimiter. A listing that breaks is resumed after its last key."""
        found: dict[str, Source] = {}

        def more() -> bool:
            count = len(found)
            try:
                with _obstore_errors():
                    for batch in self._store.list(prefix or None, offset=next(reversed(found), None)):
                        self._add(found, batch)
            except Transient:
                if len(found) == count:  # Only failures in a row count against the limit.
                    raise
            return len(found) > count

        # obstore takes a proxy's web page for an empty last page. So the end is believed when nothing follows it.
        while self._retried(more) or (not found and self._retried(more)):
            pass
        return found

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

    def _add(self, objects: dict[str, Source], listed: "Iterable[ObjectMeta]") -> None:
        """Add listed objects by key. obstore drops a marker's slash, so an object of the same name must be kept."""
        for meta in listed:
            if meta["size"] or meta["path"] not in objects:
                mtime_ns = storable_time(round(meta["last_modified"].timestamp() * 1000) * 10**6)
                objects[meta["path"]] = Source(f"s3://{self._name}/{meta['path']}", meta["size"], mtime_ns)


class S3(RemoteStore):
    """The client for s3:// addresses."""

    def __init__(self, downloader: Downloader) -> None:
        super().__init__(downloader)
        client_options(self.access)  # Unusable settings are refused before any request.
        self._buckets: dict[str, Bucket] = {}

    def close(self) -> None:
        self._buckets.clear()

    def _split(self, address: str) -> tuple[Bucket, str]:
        """Split an address into its bucket and its key."""
        name, _, key = address.removeprefix("s3://").partition("/")
        if name not in self._buckets:
            self._buckets[name] = Bucket(name, client_options(self.access, name), self.downloader.retries)
        return self._buckets[name], key

    def listing(self, address: str, selection: ListingFilter) -> Listing:
        bucket, prefix = self._split(address)
        try:
            if could_be_file(prefix) and bucket.has(prefix):
                # From its folder's listing: a HEAD gives the time in other digits, and so another extract.
                beside = bucket.children(posixpath.dirname(prefix)).objects
                if (source := beside.get(prefix)) and (source.size or not any(bucket.children(prefix))):
                    return one_product(_with_manifest(source, beside.values()))
            return listing_of(address, (walk(bucket, prefix, selection) or {}).values())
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
                beside = bucket.children(parent)
                for other_key, other in beside.objects.items():
                    if other_key not in (key, *beside.folders) and is_companion(name := posixpath.basename(other_key)):
                        self._download_checked(other, folder / name)
        except Denied:
            try:  # One object may be closed to us. If its folder is too, the keys have stopped working.
                bucket.children(parent)
            except Denied as error:
                raise self._access_error(posixpath.dirname(source.file), error) from None
            raise
        return path

    def _download_checked(self, source: Source, path: Path) -> Path:
        """Download an object, and check its listed size and its MD5: by the ETag, a manifest or a second download."""
        (bucket, key), etags, unconfirmed = self._split(source.file), list[str](), list[str]()

        def check(received: Received) -> str:
            if received.size != source.size:
                return f"it has {received.size} bytes, not the {source.size} that were listed"
            # The ETag is the MD5, unless the object was uploaded in parts or is encrypted at rest.
            if etags[-1] == received.md5:
                return ""
            stated = self._download_manifest(source, path.parent) if has_folder(source) else None
            if stated and (fault := check_against_manifest(received, stated, posixpath.basename(key))) is not None:
                return fault
            if is_md5(etags[-1]):
                if (fault := self._check_packed(path)) is not None:
                    return fault
                unconfirmed.append(received.md5)
            return ""

        # Under KMS or a customer's key an ETag only looks like an MD5. Bytes that come twice are those that are stored.
        for _ in range(self.access.max_retries + 2):
            if unconfirmed.count(self.downloader.download(partial(bucket.open, key, etags), path, check).md5) != 1:
                return path
        raise Unfetched("each download gave other bytes")

    def _check_packed(self, packed: Path) -> str | None:
        """Check a zip or tar by what it holds: the fault, "" if its manifest agrees, or None if nothing tells."""
        opened = False
        try:
            with open_measurement(Source.of(str(packed)), None, self.downloader.limits, with_manifest=True) as inner:
                opened = True
                md5 = manifest.md5(inner.content.blocks())
                if not (stated := inner.manifest and manifest.stated_md5(inner.manifest, inner.file)):
                    return None
                return "" if stated == md5 else "its MD5 is neither the store's nor the one in its manifest"
        except UnreadableProduct as error:
            # A reader will name any other failure, but may not read far enough to meet a wrong checksum.
            is_damaged = opened and error.reason == Reason.DAMAGED
            return f"its MD5 is not the store's, and {error}" if is_damaged else None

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
        return _connection_error(text.partition("kind: Connect")[2])
    return Transient(download.STALLED if "kind: Timeout" in text else download.CUT)


def _connection_error(text: str) -> Exception:
    """Classify obstore's failure to connect. Raises UsageError if a faulty trust store explains it."""
    if "ProxyAuthRequired" in text:
        return network.proxy_credentials_error()
    if "unsupported scheme socks" in text:
        return network.socks_error()
    if "TunnelUnsuccessful" in text:  # obstore knows a 407 only in HTTP/1.1, and keeps no other status.
        return Transient(f"{download.PROXY_FAILED}: it may demand authentication (HTTP 407), or forbid this host")
    if "ConnectFailed" in text:
        return Transient(download.PROXY_UNREACHABLE)
    if "UnknownIssuer" in text:
        _check_trust_store()
    return Transient(download.UNTRUSTED if re.search("Certificate|InvalidMessage", text) else download.UNREACHABLE)


def _check_trust_store() -> None:
    """Raise UsageError if a variable takes obstore's authorities from somewhere that is missing or empty."""
    if "SSL_CERT_FILE" in os.environ:
        network.check_trust_store(os.environ["SSL_CERT_FILE"], "SSL_CERT_FILE")
    elif "SSL_CERT_DIR" in os.environ and os.pathsep not in os.environ["SSL_CERT_DIR"]:
        network.check_trust_store(os.environ["SSL_CERT_DIR"], "SSL_CERT_DIR")


def walk(bucket: Bucket, prefix: str, selection: ListingFilter, depth: int = 0) -> dict[str, Source] | None:
    """List by key the objects below a prefix, skipping the folders TYPE/YYYY/MM/DD that can hold nothing selected.

    Some servers answer a listing without a delimiter with one level only. So it is held against the listing with a
    delimiter, and each folder or marker with nothing below it is listed in turn. None if the prefix is no folder.
    """
    if depth > MOST_LEVELS:
        raise Refused(f"its folders are nested more than {MOST_LEVELS} deep")
    if not _may_hold_selected(prefix, selection):
        return {}
    children, objects = _list_folder(bucket, prefix, _is_worth_descending(prefix, selection, depth))
    if not objects and not any(children):
        return None
    markers = {key for key, source in objects.items() if not source.size and _could_be_folder(key)}
    unlisted = (children.folders | markers) - _folders_of(objects)
    for folder in children.folders - children.objects.keys():
        objects.pop(folder, None)
    for folder in sorted(filter(partial(_could_hold_products, prefix), unlisted)):
        try:
            inner = walk(bucket, folder, selection, depth + 1)
        except Absent:
            if folder in children.folders:
                raise Refused(f"the store lists the folder {folder}, and then does not have it") from None
            continue
        is_folder = inner is not None or folder in children.folders
        if is_folder and folder in markers:
            objects.pop(folder, None)
        objects |= inner or {}
    return objects


def _may_hold_selected(prefix: str, selection: ListingFilter) -> bool:
    """Whether a folder may hold a selected product. Only one named TYPE/YYYY[/MM[/DD]] is known not to."""
    if not (dated := _dated(prefix)):
        return True
    level, first, after = dated
    if level and selection.levels and level not in selection.levels:
        return False
    return selection.touches(first, after)


def _is_worth_descending(prefix: str, selection: ListingFilter, depth: int) -> bool:
    """Whether to enter a folder's subfolders one by one, since the selection may rule some of them out."""
    if dated := _dated(prefix):
        _, first, after = dated
        return after - first > timedelta(days=1) and not selection.covers(first, after)
    return depth < SEARCH_DEPTH and bool(selection.levels or selection.start or selection.end)


def _list_folder(bucket: Bucket, prefix: str, descend: bool) -> tuple[Children, dict[str, Source]]:
    """List a folder's children, and its objects: at any depth, unless its folders are to be entered one by one."""
    is_product = folder_name(posixpath.basename(prefix)) is not None
    children = bucket.children(prefix) if descend or is_product else None
    if children is not None:
        few = 0 < len(children.folders) <= MOST_FOLDERS
        by_folder = few and not any(folder_name(posixpath.basename(each)) for each in children.folders)
        if by_folder or (is_product and any(children)):
            return children, dict(children.objects)
    objects = bucket.below(prefix)
    if children is None:
        children = bucket.children(prefix)
    objects.pop(prefix, None)
    return children, objects | children.objects


def _folders_of(keys: Iterable[str]) -> set[str]:
    """Collect the folders that these keys lie in, at any depth."""
    folders: set[str] = set()
    for key in keys:
        while (key := key.rpartition("/")[0]) and key not in folders:
            folders.add(key)
    return folders


def _could_be_folder(key: str) -> bool:
    """Whether an empty object may be a folder's marker, by its name."""
    name = posixpath.basename(key)
    return not (has_product_suffix(name) or is_never_product(name) or name.endswith(MARKER_SUFFIX))


def _could_hold_products(prefix: str, folder: str) -> bool:
    """Whether `listing_of` would look into a folder below a prefix."""
    parent, name = posixpath.split(folder)
    if prefix and not folder.startswith(f"{prefix}/"):
        return False
    in_product = folder_name(posixpath.basename(parent)) and not folder_name(name)
    return not in_product and all(map(_is_entered, folder[len(prefix) :].strip("/").split("/")))


def _is_entered(folder: str) -> bool:
    """Whether products are looked for in a folder of this name, below the one that the user named."""
    return not is_ignored(folder)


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


def listing_of(address: str, files: Iterable[Source]) -> Listing:
    """Find the products among the objects below an address, as `discovery` does on a disk."""
    top = _Folder()
    for source in files:
        *parents, file = source.file.removeprefix(f"{address}/").split("/")
        is_file = not is_ignored(file) and not file.endswith(MARKER_SUFFIX)
        if is_file and source.file.startswith(f"{address}/") and all(map(_is_entered, parents)):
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
    _take_loose_files(listing, files, name)
    if name:
        copies = [_with_manifest(files[file], files.values()) for file in product_files(name, list(files))]
        if files and not copies and not inner:
            copies = [Source(address, problem=NO_MEASUREMENT_FILE)]
        listing.found += [Found(name, source) for source in copies]
    for each in inner:
        _enter(listing, f"{address}/{each}", folder.folders[each])


def _take_loose_files(listing: Listing, files: dict[str, Source], owner: ProductName | None) -> None:
    """Add those of a folder's files that are products by their own names. `owner` is the product whose folder it is.

    Outside a product's folder, a file that may hold products and bears no product's name is a problem.
    """
    for file, source in files.items():
        name = named_product(file)
        if name and name != owner:
            listing.found.append(Found(name, source if name.level else Source(source.file)))
        elif not owner and has_product_suffix(file):
            listing.problems.append(Problem(source.file, NOT_IDENTIFIED))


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
