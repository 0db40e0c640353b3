"""Hold a source to all that vouches for it, and leave nothing in its copy that the edit would make untrue."""

import hashlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from sral_batch.archive import manifest
from sral_batch.archive.containers import file_blocks
from sral_batch.archive.manifest import Statement
from sral_batch.archive.names import CHECKSUM_SUFFIXES, uncompressed
from sral_batch.errors import UnreadableProduct

DELIVERY_NOTE = "eopmetadata.xml"
"""EUMETSAT packs it with a product, and a manifest.xml. Both state sizes."""
_BY_LENGTH = {32: "md5", 40: "sha1", 56: "sha224", 64: "sha256", 96: "sha384", 128: "sha512"}
_ALGORITHMS = {*_BY_LENGTH.values(), "sha3_256", "sha3_512"}
_OF_OTHER_ALGORITHMS = re.compile(r"sha3(?!84)|blake|\.b[23]$|\.etag$|\.hash$|\.sig$|\.asc$")
_LINES = (  # As md5sum writes them, with and without --tag.
    re.compile(r"(?P<digest>[0-9a-fA-F]{32,})(?:\s+\*?(?P<file>.+))?"),
    re.compile(r"(?:MD5|SHA\d+) ?\((?P<file>.+)\) ?= (?P<digest>[0-9a-fA-F]{32,})"),
)


@dataclass
class Draft:
    """The folder of a copy, and the size and MD5 that each file had in the source."""

    folder: Path
    files: dict[str, tuple[int, str]] = field(default_factory=dict)

    def take(self, file: str, blocks: Iterable[bytes]) -> None:
        digest = hashlib.md5(usedforsecurity=False)
        with (self.folder / file).open("wb") as stream:
            for block in blocks:
                digest.update(block)
                stream.write(block)
            self.files[file] = stream.tell(), digest.hexdigest()

    def verify(self, stated: bytes | None, measurement: str, known_as: str) -> list[str]:
        """Before any edit. Refuses a damaged source, and says what could not be checked.

        `known_as` is the name that the measurement file had in the source.
        """
        statements = [("the manifest", each) for each in (manifest.statements(stated) if stated else ())]
        absent = sorted({each.file for _, each in statements} - {*self.files, known_as})
        for file in self.files:
            statements += [(file, each) for each in self._checksums_in(file)]
        signed = set()
        for voucher, statement in statements:
            file = measurement if statement.file == known_as else statement.file
            if file in self.files and self._holds(file, statement, voucher):
                signed.add(file)
        notes = [] if measurement in signed else ["the source had no checksum to be held to"]
        return notes + [f"the source lacked {file}, which its manifest lists" for file in absent]

    def drop_outdated(self, measurement: str) -> list[str]:
        """Remove the further manifests and checksum files, and say which."""
        size, digest = self.files[measurement]
        telling = re.compile(rf"{digest}|\b{size}\b".encode(), re.IGNORECASE)
        dropped = [
            file
            for file in self.files
            if file != measurement and (_vouches(file) or telling.search(self._text_of(file)))
        ]
        for file in dropped:
            (self.folder / file).unlink()
            del self.files[file]
        return [f"left out, as they describe the source: {', '.join(sorted(dropped))}"] if dropped else []

    def sign(self, stated: bytes | None, measurement: str) -> None:
        """After the edit of the measurement file."""
        path = self.folder / measurement
        files = self.files | {measurement: (path.stat().st_size, manifest.md5(file_blocks(path)))}
        (self.folder / manifest.NAME).write_bytes(manifest.restated(stated, dict(sorted(files.items()))))

    def _holds(self, file: str, statement: Statement, voucher: str) -> bool:
        """Whether a checksum was compared."""
        size, digest = self.files[file]
        damaged = "the source is damaged, or was changed: "
        if statement.size not in (None, size):
            raise UnreadableProduct(f"{damaged}{file} has {size} bytes, but {voucher} says {statement.size}")
        if not statement.digest or statement.algorithm not in _ALGORITHMS:
            return False
        if statement.algorithm != "md5":
            with (self.folder / file).open("rb") as stream:
                digest = hashlib.file_digest(stream, statement.algorithm).hexdigest()
        if digest != statement.digest:
            kind = statement.algorithm.upper()
            raise UnreadableProduct(
                f"{damaged}the {kind} of {file} is {digest}, but {voucher} says {statement.digest[:128]}"
            )
        return True

    def _checksums_in(self, file: str) -> Iterator[Statement]:
        if not _is_checksum_file(file) or _OF_OTHER_ALGORITHMS.search(file.lower()):
            return
        for line in self._text_of(file).decode("utf-8-sig", "replace").splitlines():
            found = next(filter(None, (pattern.fullmatch(line.strip()) for pattern in _LINES)), None)
            if found and (algorithm := _BY_LENGTH.get(len(found["digest"]))):
                named = found["file"] if found["file"] not in (None, "-") else file.rpartition(".")[0]
                name = PurePosixPath(named.replace("\\", "/")).name
                if name == uncompressed(name):  # The copy holds it unpacked.
                    yield Statement(name, None, algorithm, found["digest"].lower())

    def _text_of(self, file: str) -> bytes:
        """Nothing for a large or binary file."""
        content = (self.folder / file).read_bytes() if self.files[file][0] <= manifest.MAX_SIZE else b""
        return b"" if b"\0" in content else content


def _is_checksum_file(file: str) -> bool:
    return file.lower().removesuffix(".txt").endswith(CHECKSUM_SUFFIXES)


def _vouches(file: str) -> bool:
    return _is_checksum_file(file) or "manifest" in file.lower() or file.lower() == DELIVERY_NOTE
