"""List and download products of the EUMETSAT Data Store through eumdac, with one token, timeouts and finite retries.

eumdac's own requests wait for ever on a silent server, repeat a throttled request without limit, never renew a token
that was refused, and log the token. So the requests that carry a Gateway as their `auth` are made here. Any other use
of eumdac in the process is left as it is.
"""

import itertools
import os
import re
import ssl
import threading
import time
import zipfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any
from xml.etree.ElementTree import ParseError

import eumdac
import eumdac.common
import eumdac.request
import requests
import urllib3
from eumdac.config import get_credentials_path
from eumdac.errors import EumdacError
from eumdac.token import URLs

from sral_batch.archive import formats, manifest
from sral_batch.archive.discovery import Found, Listing, Problem
from sral_batch.archive.names import could_be_measurement, folder_name, named_product, product_files
from sral_batch.archive.remote import download, network, paging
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
    WrongBytes,
)
from sral_batch.archive.remote.store import (
    ListingFilter,
    Parts,
    RemoteStore,
    check_against_manifest,
    is_md5,
    scratch_path,
)
from sral_batch.archive.sources import Source, storable_time
from sral_batch.config.settings import Access
from sral_batch.config.spelling import checked_endpoint
from sral_batch.errors import Failure, Reason, Unfetched, UsageError

TOKEN_VALIDITY_S = 86400
NOT_UNDERSTOOD = "the service's answer is not the Data Store's"
SET_CREDENTIALS = "run `eumdac set-credentials KEY SECRET`"

BLOCK = 1 << 18
KB = 1024
MOST_CYCLES = 100
"""With more selected cycles than this, the search ignores cycles: each takes a search of its own."""
MARGIN = timedelta(minutes=1)
"""Widens the selected times: a name gives its times to the second, and the service may know them better."""


class DataStore(RemoteStore):
    """The client for eumetsat: addresses."""

    def __init__(self, downloader: Downloader) -> None:
        super().__init__(downloader)
        self._gateway = Gateway(self.access, downloader.retries)
        self._client = eumdac.DataStore(self._gateway)

    def close(self) -> None:
        self._gateway.close()

    def listing(self, address: str, selection: ListingFilter) -> Listing:
        collection_id, product_id = _split(address)
        collection = self._client.get_collection(collection_id)
        try:
            if product_id:
                product = self._client.get_product(collection_id, product_id + ".SEN3" * ("." not in product_id))
                sources, queries = {self._retry(partial(_source, product))}, []
            else:
                sources, queries = set(), _queries(selection, self._retry(lambda: collection.search_options))
        except Absent as error:
            raise UsageError(f"the archive {address} does not exist: {error}") from None
        with ThreadPoolExecutor(self.access.max_connections) as pool:
            try:
                sources.update(*pool.map(partial(self._search, collection), queries))
            except BaseException:
                self.downloader.retries.stop()
                raise
        listing = Listing()
        for source in sorted(sources):
            if name := named_product(_split(source.file)[1]):
                listing.found.append(Found(name, source))
            else:
                failure = Failure(Reason.UNIDENTIFIED, "not identified: its name is no product's")
                listing.problems.append(Problem(source.file, failure))
        return listing

    def _search(self, collection: Any, query: dict[str, Any]) -> list[Source]:
        """Run one search. eumdac's own paging loses products when others expire, so only its parsing is used."""

        def load(offset: int, until: datetime | None) -> paging.Page:
            params = {"format": "json", "pi": str(collection), "si": offset, "c": paging.PAGE_SIZE, **query}
            if until:
                params["dtend"] = f"{until:%Y-%m-%dT%H:%M:%S}"
            url = self._gateway.urls.get("datastore", "search")
            answer = self._gateway.request("get", url, params=params, headers=eumdac.common.headers).json()
            products = map(partial(self._client.get_product_from_search_feature, str(collection)), answer["features"])
            hits = [paging.Hit(_source(product), product.sensing_start) for product in products]
            total = int(answer["totalResults"])
            if not hits and offset < total:
                raise Transient(f"the service gave an empty page within the {total} products that it counts")
            return paging.Page(hits, total)

        can_narrow = "dtend" in collection.search_options
        return paging.every_product(lambda offset, until: self._retry(partial(load, offset, until)), can_narrow)

    def _retry(self, request: Callable[[], Result]) -> Result:
        return self.downloader.retries.retried(_eumdac_errors()(request))

    def fetch(self, source: Source, folder: Path, parts: Parts) -> Path:
        """Download the measurement file alone where that will do, and else the product's whole zip."""
        product = self._client.get_product(*_split(source.file))
        entries = self._retry(lambda: _own_entries(product))
        zip_md5 = str(product.md5 or "").lower()
        name = named_product(str(product))
        files = [file for file in product_files(name, sorted(entries)) if could_be_measurement(file)] if name else []
        with self._gateway.refused_token_as_usage_error():
            if files and parts != Parts.ALL:
                try:
                    return self._fetch_file(product, entries, files[0], folder)
                except Absent:
                    pass
                except WrongBytes:  # The manifest may be what is wrong. The zip's MD5 decides.
                    if not is_md5(zip_md5):
                        raise
                scratch_path(folder, files[0]).unlink(missing_ok=True)
            check = partial(_check_zip, zip_md5, source.size)
            return self.downloader.download(partial(self._open, product, None), folder / "product.zip", check).path

    def _fetch_file(self, product: Any, entries: dict[str, str], file: str, folder: Path) -> Path:
        """Download one file of a product, and check it against the product's manifest."""
        stated = None
        if manifest.NAME in entries:
            opener = partial(self._open, product, entries[manifest.NAME])
            stated = self.downloader.download(opener, folder / manifest.NAME).path

        def check(received: Received) -> str:
            fault = check_against_manifest(received, stated, file) if stated else None
            return _check_format(received) if fault is None else fault

        return self.downloader.download(
            partial(self._open, product, entries[file]), scratch_path(folder, file), check
        ).path

    @contextmanager
    def _open(self, product: Any, entry: str | None, byte_range: ByteRange | None) -> Iterator[Stream]:
        """Open one entry of a product, or with None its zip, as a stream."""
        # Compressed on the way, a file would have another length, and ranges of other bytes.
        headers = {"Accept-Encoding": "identity"}
        with _eumdac_errors(), product.open(entry=entry, chunk=byte_range, custom_headers=headers) as raw:
            length = raw.headers.get("Content-Length", "")
            start, size = 0, int(length) if length.isdigit() and not raw.headers.get("Content-Encoding") else None
            if raw.status == 206:
                if not (sent := re.fullmatch(r"bytes (\d+)-\d+/(\d+)", raw.headers.get("Content-Range", ""))):
                    raise Transient(NOT_UNDERSTOOD)
                start, size = int(sent[1]), int(sent[2])
            yield Stream(_response_blocks(raw), start, size)


def _split(address: str) -> tuple[str, str]:
    """Split an address into its collection and its product, which may be empty."""
    collection, _, product = address.removeprefix("eumetsat:").partition("/")
    return collection, product


def _queries(selection: ListingFilter, offered: dict[str, Any]) -> list[dict[str, Any]]:
    """Turn a selection into searches. Each takes one value a keyword, and only the keywords that are `offered`."""
    wanted: dict[str, list[Any]] = {
        "sat": [f"Sentinel-{satellite[1:]}" for satellite in selection.satellites],
        "timeliness": list(selection.timeliness),
        "cycle": list(selection.cycles) if len(selection.cycles) <= MOST_CYCLES else [],
        "dtstart": [f"{selection.start.astimezone(UTC) - MARGIN:%Y-%m-%dT%H:%M:%S}"] if selection.start else [],
        "dtend": [f"{selection.end.astimezone(UTC) + MARGIN:%Y-%m-%dT%H:%M:%S}"] if selection.end else [],
    }
    for key in ("sat", "timeliness"):
        # The service may refuse a value that it does not list, or spell it otherwise.
        if key in offered and (known := offered[key]["options"]) and not set(wanted[key]) <= set(known):
            wanted[key] = []
    usable = {key: values for key, values in wanted.items() if values and key in offered}
    return [dict(zip(usable, values, strict=True)) for values in itertools.product(*usable.values())]


def _source(product: Any) -> Source:
    """Describe one of eumdac's products as a source. The size is the whole zip's, to the kilobyte."""
    published_ns = storable_time(round(product.ingested.replace(tzinfo=UTC).timestamp() * 1000) * 10**6)
    return Source(f"eumetsat:{product.collection}/{product}", int(float(product.size) * KB), published_ns)


def _own_entries(product: Any) -> dict[str, str]:
    """List the service's entry for each file in the product's folder, by the file's name."""
    paths = {str(entry): PurePosixPath(entry) for entry in product.entries}
    return {path.name: entry for entry, path in paths.items() if folder_name(path.parent.name) or len(path.parts) == 1}


def _check_zip(md5: str, listed_size: int, received: Received) -> str:
    """Say what is wrong with a downloaded zip, by its MD5 or else by its size and format. Empty if nothing is."""
    if is_md5(md5):
        return "" if md5 == received.md5 else "its MD5 is not the one that the Data Store gives"
    # Whether a kilobyte is 1000 or 1024 bytes is not stated.
    if received.size < (listed_size // KB - 1) * 1000 and not zipfile.is_zipfile(received.path):
        return f"it has {received.size} bytes, not the {listed_size // KB} KB that were listed"
    return _check_format(received)


def _check_format(received: Received) -> str:
    """Reject a download that is in no known format: with no MD5, an error page must not pass for a damaged product."""
    with received.path.open("rb") as file:
        return "" if formats.format_of(file.read(formats.HEAD)) else "what the service sent is neither netCDF nor a zip"


def _response_blocks(raw: Any) -> Iterator[bytes]:
    with _connection_errors():
        while block := raw.read1(BLOCK):
            yield block


@contextmanager
def _eumdac_errors() -> Iterator[None]:
    """Turn what eumdac raises on an answer of an unexpected shape into Transient."""
    try:
        yield
    except UsageError:
        raise
    except (EumdacError, ParseError, ValueError, LookupError, TypeError, AttributeError):
        raise Transient(NOT_UNDERSTOOD) from None


class TokenRefused(Transient):
    """The service refuses a token that it has just given out."""


class _Adapter(requests.adapters.HTTPAdapter):
    """Connections that trust the authorities in `ca_bundle` beside the usual ones."""

    def __init__(self, access: Access) -> None:
        super().__init__(pool_maxsize=access.max_connections)
        self._context = None
        if access.ca_bundle:
            self._context = ssl.create_default_context()
            # Python 3.13 would demand more of a private authority than obstore does.
            self._context.verify_flags &= ~ssl.VERIFY_X509_STRICT
            self._context.load_verify_locations(cadata=network.read_bundle(access.ca_bundle, "ca_bundle"))

    def build_connection_pool_key_attributes(self, request: Any, verify: Any, cert: Any = None) -> tuple[Any, Any]:
        host, pool = super().build_connection_pool_key_attributes(request, verify, cert)
        return host, {**pool, "ssl_context": self._context} if self._context else pool


class Gateway:
    """Makes eumdac's HTTP requests, and holds the access token. eumdac's DataStore takes it as its token."""

    def __init__(self, access: Access, retries: RetryPolicy) -> None:
        self._credentials = load_credentials()
        self._silence_s, self._retried = access.stall_seconds, retries.retried
        self.urls = URLs()
        if access.eumetsat_url:
            self.urls["DEFAULT"]["api"] = checked_endpoint(access.eumetsat_url, "eumetsat_url").replace("%", "%%")
        self._session = requests.Session()
        self._session.adapters.clear()  # Without one for http://, no redirect can lead there.
        for scheme in {"https", self.urls.get("token", "token").partition(":")[0].lower()}:
            self._session.mount(f"{scheme}://", _Adapter(access))
        self._renewing = threading.Lock()
        self._token, self._expires = "", 0.0

    @property
    def auth(self) -> "Gateway":
        """What eumdac passes to each request. `_request` recognises it, and hands the request back."""
        return self

    def close(self) -> None:
        """Close the pooled connections."""
        self._session.close()

    def request(self, method: str, url: str, **options: Any) -> requests.Response:
        """Make an authorised request, with retries. A stream is tried once: its reader resumes it where it was cut."""
        if options.get("stream"):
            response = self._authorised(method, url, options)
            # eumdac fails without a file name, which we never use.
            response.headers["Content-Disposition"] = 'filename=""'
            return response
        with self.refused_token_as_usage_error():
            return self._retried(lambda: self._authorised(method, url, options))

    @contextmanager
    def refused_token_as_usage_error(self) -> Iterator[None]:
        """Raise UsageError in place of Unfetched where the service went on refusing fresh tokens."""
        try:
            yield
        except Unfetched as error:
            if isinstance(error.__cause__, TokenRefused):
                raise UsageError(f"the credentials in {get_credentials_path()} give no access: {error}") from None
            raise

    def _authorised(self, method: str, url: str, options: dict[str, Any]) -> requests.Response:
        """Send a request with the token, and once more with a new token if that one is refused."""
        refused = None
        for _ in range(2):  # A token may expire early. That is worth a new one at once, with no backoff.
            token = self._current_token(refused)
            response = self._send(method, url, options | {"auth": _bearer(token)})
            if response.status_code != 401:
                break
            response.close()
            refused = token
        else:
            raise TokenRefused("the service refused a fresh token (HTTP 401)")
        if response.status_code == 403:
            response.close()
            raise UsageError(
                f"the credentials in {get_credentials_path()} give no access to this collection (HTTP 403):"
                " check the account's licences at EUMETSAT"
            )
        _require_success(response)
        return response

    def _current_token(self, refused: str | None) -> str:
        with self._renewing:
            if self._token == refused or time.monotonic() >= self._expires:
                self._renew()
            return self._token

    def _renew(self) -> None:
        asked = time.monotonic()
        form = {"grant_type": "client_credentials", "validity_period": TOKEN_VALIDITY_S}
        options = {"auth": self._credentials, "data": form, "headers": eumdac.common.headers}
        response = self._send("post", self.urls.get("token", "token"), options)
        if response.status_code in (400, 401, 403):
            raise UsageError(
                f"the Data Store refused the credentials in {get_credentials_path()}"
                f" (HTTP {response.status_code}): {SET_CREDENTIALS}"
            )
        if response.status_code in (404, 405):
            raise UsageError(f"there is no Data Store at {self.urls['DEFAULT']['api']}: check eumetsat_url")
        _require_success(response)
        try:
            answer = response.json()
            token, life_s = str(answer["access_token"]), float(answer["expires_in"])
        except (ValueError, LookupError, TypeError):
            raise Transient(NOT_UNDERSTOOD) from None
        if not re.fullmatch(r"[!-~]+", token):
            raise Transient(NOT_UNDERSTOOD)
        self._token, self._expires = token, asked + life_s

    def _send(self, method: str, url: str, options: dict[str, Any]) -> requests.Response:
        with _connection_errors():
            return self._session.request(method, url, timeout=self._silence_s, **options)


def load_credentials() -> tuple[str, str]:
    """Read the key and secret from eumdac's credentials file. Raises UsageError if they are missing or malformed."""
    path = get_credentials_path()
    try:
        content = path.read_text(errors="replace").strip()
    except OSError as error:
        raise UsageError(
            f"a eumetsat: archive needs credentials, and {path} cannot be read ({error.strerror}): {SET_CREDENTIALS}"
        ) from None
    if not (match := re.fullmatch(r"([!-+\--~]+),([!-+\--~]+)", content)):
        raise UsageError(f"the credentials in {path} are not KEY,SECRET on one line: {SET_CREDENTIALS}")
    return match[1], match[2]


def _bearer(token: str) -> Callable[[requests.PreparedRequest], requests.PreparedRequest]:
    def sign(request: requests.PreparedRequest) -> requests.PreparedRequest:
        request.headers["Authorization"] = f"Bearer {token}"
        return request

    return sign


def _require_success(response: requests.Response) -> None:
    """Raise the error for a response that is no success, with any pause that the service asks for."""
    if response.status_code in (200, 206):
        return
    wait_s = 0.0
    with response:
        with suppress(ValueError, KeyError):
            wait_s = float(response.headers["Retry-After"])
        if response.status_code == 429:
            with suppress(ValueError, LookupError, TypeError, OSError):
                wait_s = float(response.json()["message"]["retryAfter"]) / 1000 - time.time()
    # A request that the service does not know counts as absent too.
    raise download.http_error(response.status_code, absent=(400, 404, 405, 410), wait_s=wait_s)


@contextmanager
def _connection_errors() -> Iterator[None]:
    """Turn the errors of requests and urllib3 into Transient or Refused, with our own messages."""
    try:
        yield
    except (OSError, urllib3.exceptions.HTTPError) as error:
        raise _connection_error(error) from None


def _connection_error(error: Exception) -> Exception:
    """Classify an error of requests or urllib3. Raises UsageError if a faulty trust store explains it."""
    text = repr(error)
    if isinstance(error, requests.exceptions.InvalidSchema):
        if "SOCKS" in text:
            return network.socks_error()
        return Refused("the service redirects to plain HTTP, which the endpoint does not allow")
    if isinstance(error, requests.exceptions.SSLError | urllib3.exceptions.SSLError) or "CA certificate bundle" in text:
        variable = next(filter(os.environ.get, ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")), None)
        if variable:
            network.check_trust_store(os.environ[variable], variable)
        else:
            network.check_trust_store(requests.utils.DEFAULT_CA_BUNDLE_PATH, "from the package certifi")
        return Transient(download.UNTRUSTED)
    if tunnel := re.search(r"Tunnel connection failed: (\d{3})", text):
        if tunnel[1] == "407":
            return network.proxy_credentials_error()
        return Transient(f"{download.PROXY_FAILED} (HTTP {tunnel[1]})")
    if re.search("InvalidProxyURL|ProxyScheme", text):
        return network.malformed_proxy_error()
    if re.search("NewConnectionError|NameResolutionError|ConnectTimeout|ProxyError", text):
        return Transient(download.PROXY_UNREACHABLE if "ProxyError" in text else download.UNREACHABLE)
    return Transient(download.STALLED if "Timeout" in text else download.CUT)


_eumdac_request = eumdac.request._request


def _request(method: str, url: str, **options: Any) -> Any:
    """Stand in for eumdac's request function, and divert the requests that carry a Gateway."""
    if isinstance(gateway := options.get("auth"), Gateway):
        return gateway.request(method, url, **options)
    return _eumdac_request(method, url, **options)


eumdac.request._request = _request
