"""The files of a corrected copy: verify them against the source's checksums, and list them in a sealed manifest."""

import hashlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from sral_batch.archive import manifest
from sral_batch.archive.containers import file_blocks
from sral_batch.archive.manifest import StatedFile
from sral_batch.archive.names import CHECKSUM_SUFFIXES, uncompressed
from sral_batch.errors import Reason, UnreadableProduct

DELIVERY_NOTE = "eopmetadata.xml"
"""A file that EUMETSAT packs with a product, beside a manifest.xml. Both state sizes."""
_BY_LENGTH = {32: "md5", 40: "sha1", 56: "sha224", 64: "sha256", 96: "sha384", 128: "sha512"}
_ALGORITHMS = {*_BY_LENGTH.values(), "sha3_256", "sha3_512"}
_OF_OTHER_ALGORITHMS = re.compile(r"sha3(?!84)|blake|\.b[23]$|\.etag$|\.hash$|\.sig$|\.asc$")
_LINES = (  # As md5sum writes them, with and without --tag.
    re.compile(r"(?P<digest>[0-9a-fA-F]{32,})(?:\s+\*?(?P<file>.+))?"),
    re.compile(r"(?:MD5|SHA\d+) ?\((?P<file>.+)\) ?= (?P<digest>[0-9a-fA-F]{32,})"),
)
_SEAL = b"\n<!-- sral-batch correct: MD5 of all that precedes this line = %s -->\n"
"""The end of a copy's manifest. A tool that edits a file and restates its checksum does not renew this."""
_ANY_SEAL = re.compile(rb"\n?%s\n?" % (_SEAL.strip() % rb"[0-9a-f]{32}"))


@dataclass
class DraftFiles:
    """The folder of a copy in the making, with the size that each of its files had in the source."""

    folder: Path
    files: dict[str, int] = field(default_factory=dict)
    _digests: dict[tuple[str, str], str] = field(default_factory=dict)

    def write_file(self, file: str, blocks: Iterable[bytes]) -> None:
        """Write one file of the source into the folder, and note its size."""
        with (self.folder / file).open("wb") as stream:
            stream.writelines(blocks)
            self.files[file] = stream.tell()

    def source_digest(self, file: str, algorithm: str = "md5") -> str:
        """The checksum that a file had in the source. Ask before the file is edited.

        It is computed only when it is first needed, since it takes longer than the copy and its edits together.
        """
        if (file, algorithm) not in self._digests:
            digest = hashlib.new(algorithm, usedforsecurity=False)
            with (self.folder / file).open("rb") as stream:
                self._digests[file, algorithm] = hashlib.file_digest(stream, lambda: digest).hexdigest()
        return self._digests[file, algorithm]

    def verify(self, source_manifest: bytes | None, measurement: str, known_as: str) -> list[str]:
        """Check the unedited files against the manifest and any checksum files, and return notes on what was not
        checked.

        `known_as` is the name that the measurement file had in the source. Raises UnreadableProduct for a mismatch.
        """
        statements = [
            ("the manifest", each) for each in (manifest.stated_files(source_manifest) if source_manifest else ())
        ]
        absent = sorted({each.file for _, each in statements} - {*self.files, known_as})
        for file in self.files:
            statements += [(file, each) for each in self._checksums_in(file)]
        verified = set()
        for stated_by, statement in statements:
            file = measurement if statement.file == known_as else statement.file
            if file in self.files and self._check(file, statement, stated_by):
                verified.add(file)
        notes = [] if measurement in verified else ["the source had no checksum to be held to"]
        return notes + [f"the source lacked {file}, which its manifest lists" for file in absent]

    def drop_outdated(self, measurement: str) -> list[str]:
        """Remove further manifests, checksum files and text that gives the measurement's size or MD5. Return a note."""
        dropped = [
            file
            for file in self.files
            if file != measurement and (_is_checksum_or_manifest(file) or self._describes(file, measurement))
        ]
        for file in dropped:
            (self.folder / file).unlink()
            del self.files[file]
        return [f"left out, as they describe the source: {', '.join(sorted(dropped))}"] if dropped else []

    def write_manifest(self, source_manifest: bytes | None, measurement: str) -> None:
        """Write the copy's manifest, once the measurement file has been edited."""
        path = self.folder / measurement
        files = {file: (size, self.source_digest(file)) for file, size in self.files.items() if file != measurement}
        files[measurement] = path.stat().st_size, manifest.md5(file_blocks(path))
        content = manifest.updated(source_manifest and unsealed(source_manifest), dict(sorted(files.items())))
        (self.folder / manifest.NAME).write_bytes(_sealed(content))

    def _check(self, file: str, statement: StatedFile, stated_by: str) -> bool:
        """Raise UnreadableProduct if a file contradicts a stated size or checksum. True if a checksum was compared."""
        size = self.files[file]
        damaged = "the source is damaged, or was changed: "
        if statement.size not in (None, size):
            message = f"{damaged}{file} has {size} bytes, but {stated_by} says {statement.size}"
            raise UnreadableProduct(message, reason=Reason.MD5_MISMATCH)
        if not statement.digest or statement.algorithm not in _ALGORITHMS:
            return False
        if (digest := self.source_digest(file, statement.algorithm)) != statement.digest:
            kind = statement.algorithm.upper()
            raise UnreadableProduct(
                f"{damaged}the {kind} of {file} is {digest}, but {stated_by} says {statement.digest[:128]}",
                reason=Reason.MD5_MISMATCH,
            )
        return True

    def _checksums_in(self, file: str) -> Iterator[StatedFile]:
        """Parse a file in the format of md5sum or sha256sum. Any other file gives nothing."""
        if not _is_checksum_file(file) or _OF_OTHER_ALGORITHMS.search(file.lower()):
            return
        for line in self._text_of(file).decode("utf-8-sig", "replace").splitlines():
            found = next(filter(None, (pattern.fullmatch(line.strip()) for pattern in _LINES)), None)
            if found and (algorithm := _BY_LENGTH.get(len(found["digest"]))):
                named = found["file"] if found["file"] not in (None, "-") else file.rpartition(".")[0]
                name = PurePosixPath(named.replace("\\", "/")).name
                if name == uncompressed(name):  # The copy holds it unpacked.
                    yield StatedFile(name, None, algorithm, found["digest"].lower())

    def _describes(self, file: str, measurement: str) -> bool:
        """Whether a file is text that gives the size or the MD5 of the unedited measurement file."""
        if not (text := self._text_of(file)):
            return False
        size_or_md5 = rf"{self.source_digest(measurement)}|\b{self.files[measurement]}\b"
        return re.search(size_or_md5.encode(), text, re.IGNORECASE) is not None

    def _text_of(self, file: str) -> bytes:
        """The content of a text file. Empty for a large or binary file."""
        content = (self.folder / file).read_bytes() if self.files[file] <= manifest.MAX_SIZE else b""
        return b"" if b"\0" in content else content


def is_sealed(content: bytes) -> bool:
    """Whether a manifest is, to the byte, one that was written for a copy."""
    return content == _sealed(unsealed(content))


def unsealed(content: bytes) -> bytes:
    """A manifest without its seal, if it has one."""
    return _ANY_SEAL.sub(b"", content)


def _sealed(content: bytes) -> bytes:
    return content + _SEAL % manifest.md5([content]).encode()


def _is_checksum_file(file: str) -> bool:
    return file.lower().removesuffix(".txt").endswith(CHECKSUM_SUFFIXES)


def _is_checksum_or_manifest(file: str) -> bool:
    return _is_checksum_file(file) or "manifest" in file.lower() or file.lower() == DELIVERY_NOTE
