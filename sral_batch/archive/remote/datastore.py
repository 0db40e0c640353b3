"""The line from eumdac to the Data Store: one token, timeouts, and retries that end.

eumdac's own requests wait for ever on a silent server, repeat a throttled request without limit, never renew a
token that was refused, and log the token. So the requests that carry a Gateway as their `auth` are made here.
Any other use of eumdac in the process is left as it is.
"""

import re
import threading
import time
import zipfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import UTC, timedelta
from functools import partial
from itertools import product as combinations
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
from sral_batch.archive.remote import download
from sral_batch.archive.remote.download import (
    ByteRange,
    Differs,
    Downloader,
    Received,
    Refused,
    Result,
    RetryPolicy,
    Stream,
    Transient,
)
from sral_batch.archive.remote.store import ListingFilter, Parts, Store, against_manifest, is_md5, place
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Access
from sral_batch.config.spelling import checked_endpoint
from sral_batch.errors import Failure, Reason, Unfetched, UsageError

TOKEN_VALIDITY_S = 86400
NOT_UNDERSTOOD = "the service's answer is not the Data Store's"
SET_CREDENTIALS = "run `eumdac set-credentials KEY SECRET`"


class Absent(Refused):
    """Also a request that the service does not know."""


class TokenRefused(Transient):
    """The service refuses a token that it has just given out."""


def load_credentials() -> tuple[str, str]:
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


class Gateway:
    """What eumdac's DataStore takes as its token."""

    def __init__(self, access: Access, patience: RetryPolicy) -> None:
        self._credentials = load_credentials()
        self._silence_s, self._retried = access.stall_seconds, patience.retried
        self.urls = URLs()
        if access.eumetsat_url:
            self.urls["DEFAULT"]["api"] = checked_endpoint(access.eumetsat_url, "eumetsat_url").replace("%", "%%")
        self._session = requests.Session()
        self._session.adapters.clear()  # Without one for http://, no redirect can lead there.
        for scheme in {"https", self.urls.get("token", "token").partition(":")[0].lower()}:
            self._session.mount(f"{scheme}://", requests.adapters.HTTPAdapter(pool_maxsize=access.max_connections))
        self._renewing = threading.Lock()
        self._token, self._expires = "", 0.0

    @property
    def auth(self) -> "Gateway":
        return self

    def close(self) -> None:
        self._session.close()

    def request(self, method: str, url: str, **options: Any) -> requests.Response:
        """A stream is tried once: its reader tries again, from where it was cut."""
        if options.get("stream"):
            response = self._authorised(method, url, options)
            # eumdac fails without a file name, which we never use.
            response.headers["Content-Disposition"] = 'filename=""'
            return response
        with self.judging_tokens():
            return self._retried(lambda: self._authorised(method, url, options))

    @contextmanager
    def judging_tokens(self) -> Iterator[None]:
        try:
            yield
        except Unfetched as error:
            if isinstance(error.__cause__, TokenRefused):
                raise UsageError(f"the credentials in {get_credentials_path()} give no access: {error}") from None
            raise

    def _authorised(self, method: str, url: str, options: dict[str, Any]) -> requests.Response:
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
        with translated():
            return self._session.request(method, url, timeout=self._silence_s, **options)


def _bearer(token: str) -> Callable[[requests.PreparedRequest], requests.PreparedRequest]:
    def sign(request: requests.PreparedRequest) -> requests.PreparedRequest:
        request.headers["Authorization"] = f"Bearer {token}"
        return request

    return sign


def _require_success(response: requests.Response) -> None:
    if response.status_code in (200, 206):
        return
    wait_s = 0.0
    with response:
        with suppress(ValueError, KeyError):
            wait_s = float(response.headers["Retry-After"])
        if response.status_code == 429:
            with suppress(ValueError, LookupError, TypeError, OSError):
                wait_s = float(response.json()["message"]["retryAfter"]) / 1000 - time.time()
    failure = download.failure_of(response.status_code, wait_s)
    raise Absent(str(failure)) if response.status_code in (400, 404, 405, 410) else failure


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except requests.exceptions.InvalidSchema:
        raise Refused("the service redirects to plain HTTP, which the endpoint does not allow") from None
    except (requests.exceptions.SSLError, urllib3.exceptions.SSLError):
        raise Transient(download.UNTRUSTED) from None
    except (OSError, urllib3.exceptions.HTTPError) as error:
        text = repr(error)
        if re.search("NewConnectionError|NameResolutionError|ConnectTimeout|ProxyError", text):
            raise Transient(download.UNREACHABLE) from None
        raise Transient(download.STALLED if "Timeout" in text else download.CUT) from None


_eumdac_request = eumdac.request._request


def _request(method: str, url: str, **options: Any) -> Any:
    if isinstance(gateway := options.get("auth"), Gateway):
        return gateway.request(method, url, **options)
    return _eumdac_request(method, url, **options)


eumdac.request._request = _request

BLOCK = 1 << 18
KB = 1024
MOST_CYCLES = 100
"""Each is a search of its own."""
MARGIN = timedelta(minutes=1)
"""A name gives its times to the second, and the service may know them better."""


class DataStore(Store):
    def __init__(self, downloader: Downloader) -> None:
        super().__init__(downloader)
        self._gateway = Gateway(self.access, downloader.patience)
        self._client = eumdac.DataStore(self._gateway)

    def close(self) -> None:
        self._gateway.close()

    def listing(self, address: str, selection: ListingFilter) -> Listing:
        collection_id, product_id = _split(address)
        collection = self._client.get_collection(collection_id)
        try:
            if product_id:
                product = self._client.get_product(collection_id, product_id + ".SEN3" * ("." not in product_id))
                sources, queries = {self._ask(partial(_source, product))}, []
            else:
                sources, queries = set(), _queries(selection, self._ask(lambda: collection.search_options))
        except Absent as error:
            raise UsageError(f"the archive {address} does not exist: {error}") from None
        with ThreadPoolExecutor(self.access.max_connections) as pool:
            try:
                sources.update(*pool.map(lambda query: self._ask(partial(_search, collection, query)), queries))
            except BaseException:
                self.downloader.patience.stop()
                raise
        listing = Listing()
        for source in sorted(sources):
            if name := named_product(_split(source.file)[1]):
                listing.found.append(Found(name, source))
            else:
                failure = Failure(Reason.UNIDENTIFIED, "not identified: its name is no product's")
                listing.problems.append(Problem(source.file, failure))
        return listing

    def _ask(self, request: Callable[[], Result]) -> Result:
        return self.downloader.patience.retried(_understood()(request))

    def fetch(self, source: Source, folder: Path, parts: Parts) -> Path:
        product = self._client.get_product(*_split(source.file))
        entries = self._ask(lambda: _own_entries(product))
        zip_md5 = str(product.md5 or "").lower()
        name = named_product(str(product))
        files = [file for file in product_files(name, sorted(entries)) if could_be_measurement(file)] if name else []
        with self._gateway.judging_tokens():
            if files and parts != Parts.ALL:
                try:
                    return self._alone(product, entries, files[0], folder)
                except Absent:
                    pass
                except Differs:  # The manifest may be what is wrong. The zip's MD5 can tell.
                    if not is_md5(zip_md5):
                        raise
                place(folder, files[0]).unlink(missing_ok=True)
            objection = partial(_against_zip, zip_md5, source.size)
            return self.downloader.download(partial(self._open, product, None), folder / "product.zip", objection).path

    def _alone(self, product: Any, entries: dict[str, str], file: str, folder: Path) -> Path:
        stated = None
        if manifest.NAME in entries:
            opener = partial(self._open, product, entries[manifest.NAME])
            stated = self.downloader.download(opener, folder / manifest.NAME).path

        def objection(received: Received) -> str:
            verdict = against_manifest(received, stated, file) if stated else None
            return _against_web_page(received) if verdict is None else verdict

        return self.downloader.download(
            partial(self._open, product, entries[file]), place(folder, file), objection
        ).path

    @contextmanager
    def _open(self, product: Any, entry: str | None, span: ByteRange | None) -> Iterator[Stream]:
        # Compressed on the way, a file would have another length, and ranges of other bytes.
        headers = {"Accept-Encoding": "identity"}
        with _understood(), product.open(entry=entry, chunk=span, custom_headers=headers) as raw:
            length = raw.headers.get("Content-Length", "")
            start, size = 0, int(length) if length.isdigit() and not raw.headers.get("Content-Encoding") else None
            if raw.status == 206:
                if not (sent := re.fullmatch(r"bytes (\d+)-\d+/(\d+)", raw.headers.get("Content-Range", ""))):
                    raise Transient(NOT_UNDERSTOOD)
                start, size = int(sent[1]), int(sent[2])
            yield Stream(_blocks(raw), start, size)


def _blocks(raw: Any) -> Iterator[bytes]:
    with translated():
        while block := raw.read1(BLOCK):
            yield block


@contextmanager
def _understood() -> Iterator[None]:
    """eumdac takes the shape of an answer for granted."""
    try:
        yield
    except UsageError:
        raise
    except (EumdacError, ParseError, ValueError, LookupError, TypeError, AttributeError):
        raise Transient(NOT_UNDERSTOOD) from None


def _split(address: str) -> tuple[str, str]:
    collection, _, product = address.removeprefix("eumetsat:").partition("/")
    return collection, product


def _queries(selection: ListingFilter, offered: dict[str, Any]) -> list[dict[str, Any]]:
    """A search takes one value for each keyword, and only the keywords that its collection offers."""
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
    return [dict(zip(usable, values, strict=True)) for values in combinations(*usable.values())]


def _search(collection: Any, query: dict[str, Any]) -> list[Source]:
    results = collection.search(**query)
    # eumdac takes a short page for the end. It also forgets the total of a search that it has to split.
    total = results.total_results
    sources = [_source(product) for product in results]
    if len(sources) < total:
        raise Transient(f"the service gave {len(sources)} of the {total} products that it counts")
    return sources


def _source(product: Any) -> Source:
    """The size is the whole zip's, to the kilobyte."""
    published_ns = round(product.ingested.replace(tzinfo=UTC).timestamp() * 1000) * 10**6
    return Source(f"eumetsat:{product.collection}/{product}", int(float(product.size) * KB), published_ns)


def _own_entries(product: Any) -> dict[str, str]:
    """The service's title of each file in the product's folder, by the file's name."""
    paths = {str(entry): PurePosixPath(entry) for entry in product.entries}
    return {path.name: entry for entry, path in paths.items() if folder_name(path.parent.name) or len(path.parts) == 1}


def _against_zip(md5: str, listed_size: int, received: Received) -> str:
    if is_md5(md5):
        return "" if md5 == received.md5 else "its MD5 is not the one that the Data Store gives"
    # Whether a kilobyte is 1000 or 1024 bytes is not stated.
    if received.size < (listed_size // KB - 1) * 1000 and not zipfile.is_zipfile(received.path):
        return f"it has {received.size} bytes, not the {listed_size // KB} KB that were listed"
    return _against_web_page(received)


def _against_web_page(received: Received) -> str:
    """With no MD5 to go by, an error page sent as a success must not pass for a damaged product."""
    with received.path.open("rb") as file:
        return "" if formats.format_of(file.read(formats.HEAD)) else "what the service sent is neither netCDF nor a zip"
