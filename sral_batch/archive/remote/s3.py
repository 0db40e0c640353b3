"""s3://BUCKET/PREFIX: Copernicus Data Space, CREODIAS or an institute's own store."""

import posixpath
from functools import partial
from pathlib import Path

from sral_batch.archive import manifest
from sral_batch.archive.containers import open_measurement
from sral_batch.archive.discovery import Listing
from sral_batch.archive.remote import keys
from sral_batch.archive.remote.bucket import KEYS, Absent, Bucket, Denied, client_options
from sral_batch.archive.remote.download import Downloader, Received
from sral_batch.archive.remote.selection import Selection
from sral_batch.archive.remote.store import Parts, Store, against_manifest, is_companion, is_md5, place
from sral_batch.archive.sources import Source
from sral_batch.errors import UnreadableProduct, UsageError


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

    def listing(self, address: str, selection: Selection) -> Listing:
        bucket, prefix = self._split(address)
        try:
            if keys.could_be_file(prefix) and bucket.has(prefix):
                # From its folder's listing: a HEAD gives the time in other digits, and so another extract.
                for source in bucket.level(posixpath.dirname(prefix))[1]:
                    if source.file == address and (source.size or not bucket.level(prefix)[1]):
                        return keys.one_product(source)
            return keys.products(address, keys.walk(prefix, selection, bucket.level, bucket.below))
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
            if parts >= Parts.WITH_MANIFEST and keys.has_folder(source):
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
            stated = self._manifest(source, path.parent) if keys.has_folder(source) else None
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
