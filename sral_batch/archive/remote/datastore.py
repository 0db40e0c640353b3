"""eumetsat:COLLECTION: the EUMETSAT Data Store, through eumdac. A product is eumetsat:COLLECTION/NAME.SEN3."""

import re
import zipfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, timedelta
from functools import partial
from itertools import product as combinations
from pathlib import Path, PurePosixPath
from typing import Any
from xml.etree.ElementTree import ParseError

import eumdac
from eumdac.errors import EumdacError

from sral_batch.archive import formats, manifest
from sral_batch.archive.discovery import Found, Listing, Problem
from sral_batch.archive.names import folder_name
from sral_batch.archive.remote.download import Differs, Downloader, Received, Span, Stream
from sral_batch.archive.remote.gateway import NOT_UNDERSTOOD, Absent, Gateway, translated
from sral_batch.archive.remote.retries import Result, Transient
from sral_batch.archive.remote.selection import Selection
from sral_batch.archive.remote.store import Parts, Store, against_manifest, is_md5, place
from sral_batch.archive.sources import Source
from sral_batch.archive.suffixes import could_be_measurement, named_product, product_files
from sral_batch.errors import UsageError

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

    def listing(self, address: str, selection: Selection) -> Listing:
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
                listing.problems.append(Problem(source.file, "not identified: its name is no product's"))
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
    def _open(self, product: Any, entry: str | None, span: Span | None) -> Iterator[Stream]:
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


def _queries(selection: Selection, offered: dict[str, Any]) -> list[dict[str, Any]]:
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
