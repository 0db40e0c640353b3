"""Read and update xfdumanifest.xml, which gives the size and MD5 of each file of a product."""

import hashlib
from collections.abc import Iterable, Iterator
from pathlib import PurePosixPath
from typing import NamedTuple
from xml.dom.minidom import Document, Element
from xml.parsers.expat import ExpatError

from defusedxml import DefusedXmlException, minidom

from sral_batch.archive.formats import why_pointer
from sral_batch.errors import Reason, UnreadableProduct

NAME = "xfdumanifest.xml"
MAX_SIZE = 16_000_000
_EMPTY = b'<xfdu:XFDU xmlns:xfdu="urn:ccsds:schema:xfdu:1"><dataObjectSection/></xfdu:XFDU>'


class StatedFile(NamedTuple):
    """The size or checksum that a manifest or a checksum file states for one file."""

    file: str
    size: int | None
    algorithm: str
    """The checksum's algorithm, as hashlib names it."""
    digest: str
    """The checksum in lower-case hexadecimal. Empty if none is given."""


def md5(blocks: Iterable[bytes]) -> str:
    """Compute the hexadecimal MD5 of a file from its blocks."""
    digest = hashlib.md5(usedforsecurity=False)
    for block in blocks:
        digest.update(block)
    return digest.hexdigest()


def check_size(size: int) -> None:
    """Raise UnreadableProduct for a manifest that is too large to parse."""
    if size > MAX_SIZE:
        raise UnreadableProduct(f"the manifest has {size} bytes, past the limit of {MAX_SIZE}", reason=Reason.TOO_LARGE)


def stated_md5(manifest: bytes, file: str) -> str | None:
    """Look up the MD5 that a manifest gives for a file. None if it gives none."""
    stated = (each.digest for each in stated_files(manifest) if (each.file, each.algorithm) == (file, "md5"))
    return next(filter(None, stated), None)


def stated_files(manifest: bytes) -> Iterator[StatedFile]:
    """Yield each size and each checksum that a manifest states."""
    for file, stream in _streams(_parse(manifest)).items():
        size = stream.getAttribute("size").strip()
        yield StatedFile(file, int(size) if size.isdecimal() and len(size) < 20 else None, "md5", "")
        for checksum in stream.getElementsByTagName("checksum"):
            name = (checksum.getAttribute("checksumName") or "MD5").lower().replace("sha3-", "sha3_").replace("-", "")
            digest = "".join(node.nodeValue or "" for node in checksum.childNodes)
            yield StatedFile(file, None, name, digest.strip().lower())


def updated(manifest: bytes | None, files: dict[str, tuple[int, str]]) -> bytes:
    """Rewrite a manifest, or make a bare new one, to list exactly these files with these sizes and MD5s."""
    document = _parse(manifest or _EMPTY)
    streams = _streams(document)
    for file, stream in streams.items():
        entry = stream.parentNode
        if file not in files and entry and entry.parentNode:
            entry.parentNode.removeChild(entry)
    for file, (size, digest) in files.items():
        stream = streams.get(file) or _add_stream(document, file)
        stream.setAttribute("size", str(size))
        checksum, *others = stream.getElementsByTagName("checksum") or [_add(document, stream, "checksum")]
        for other in others:
            (other.parentNode or stream).removeChild(other)
        checksum.setAttribute("checksumName", "MD5")
        _set_text(document, checksum, digest)
    for total in document.getElementsByTagNameNS("*", "productSize"):
        _set_text(document, total, str(sum(size for size, _ in files.values())))
    return document.toxml(encoding="UTF-8")


def _parse(manifest: bytes) -> Document:
    if why := why_pointer(manifest):
        raise UnreadableProduct(f"the manifest is {why}", reason=Reason.BAD_MANIFEST)
    try:
        return minidom.parseString(manifest)  # type: ignore[arg-type]
    except DefusedXmlException:
        raise UnreadableProduct(
            "the manifest declares XML entities, which are never expanded", reason=Reason.BAD_MANIFEST
        ) from None
    except (ExpatError, LookupError, ValueError) as error:
        raise UnreadableProduct(f"the manifest is not valid XML ({error})", reason=Reason.BAD_MANIFEST) from None


def _streams(document: Document) -> dict[str, Element]:
    """Find the byteStream elements, by the name of the file that each describes."""
    return {
        PurePosixPath(location.getAttribute("href")).name: stream
        for stream in document.getElementsByTagName("byteStream")
        for location in stream.getElementsByTagName("fileLocation")
    }


def _add(document: Document, parent: Element, tag: str, **attributes: str) -> Element:
    element = parent.appendChild(document.createElement(tag))
    for name, value in attributes.items():
        element.setAttribute(name, value)
    return element


def _add_stream(document: Document, file: str) -> Element:
    sections = document.getElementsByTagName("dataObjectSection")
    section = sections[0] if sections else _add(document, document.getElementsByTagName("*")[0], "dataObjectSection")
    entry = _add(document, section, "dataObject", ID=f"{PurePosixPath(file).stem.capitalize()}Data")
    stream = _add(document, entry, "byteStream", mimeType="application/x-netcdf")
    _add(document, stream, "fileLocation", locatorType="URL", href=file)
    return stream


def _set_text(document: Document, element: Element, text: str) -> None:
    for child in list(element.childNodes):
        element.removeChild(child)
    element.appendChild(document.createTextNode(text))
