"""The line from eumdac to the Data Store: one token, timeouts, and retries that end.

eumdac's own requests wait for ever on a silent server, repeat a throttled request without limit, never renew a
token that was refused, and log the token. So the requests that carry a Gateway as their `auth` are made here.
Any other use of eumdac in the process is left as it is.
"""

import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import eumdac.common
import eumdac.request
import requests
import urllib3
from eumdac.config import get_credentials_path
from eumdac.token import URLs

from sral_batch.archive.remote import retries
from sral_batch.archive.remote.retries import Patience, Refused, Transient
from sral_batch.config.addresses import checked_endpoint
from sral_batch.config.limits import Access
from sral_batch.errors import Unfetched, UsageError

TOKEN_VALIDITY_S = 86400
TOKEN_REFUSED = "the service refused a fresh token (HTTP 401)"
NOT_UNDERSTOOD = "the service's answer is not the Data Store's"
SET_CREDENTIALS = "run `eumdac set-credentials KEY SECRET`"


class Absent(Refused):
    """Also a request that the service does not know."""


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

    def __init__(self, access: Access, patience: Patience) -> None:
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
            if str(error).startswith(TOKEN_REFUSED):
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
            raise Transient(TOKEN_REFUSED)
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
    failure = retries.failure_of(response.status_code, wait_s)
    raise Absent(str(failure)) if response.status_code in (400, 404, 405, 410) else failure


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except requests.exceptions.InvalidSchema:
        raise Refused("the service redirects to plain HTTP, which the endpoint does not allow") from None
    except (requests.exceptions.SSLError, urllib3.exceptions.SSLError):
        raise Transient(retries.UNTRUSTED) from None
    except (OSError, urllib3.exceptions.HTTPError) as error:
        text = repr(error)
        if re.search("NewConnectionError|NameResolutionError|ConnectTimeout|ProxyError", text):
            raise Transient(retries.UNREACHABLE) from None
        raise Transient(retries.STALLED if "Timeout" in text else retries.CUT) from None


_eumdac_request = eumdac.request._request


def _request(method: str, url: str, **options: Any) -> Any:
    if isinstance(gateway := options.get("auth"), Gateway):
        return gateway.request(method, url, **options)
    return _eumdac_request(method, url, **options)


eumdac.request._request = _request
