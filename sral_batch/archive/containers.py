"""Find a product's measurement file in a folder, a zip or a tar, and read it in place."""

import errno
import os
import stat
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, tee
from operator import attrgetter
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from sral_batch.archive import formats, kept_open, manifest
from sral_batch.archive.kept_open import KeptContainer
from sral_batch.archive.names import (
    PACKED_SUFFIXES,
    UNRANKED,
    could_be_measurement,
    folder_name,
    is_ignored,
    known_name,
    level2_rank,
    named_product,
    parse_name,
    rank,
    uncompressed,
)
from sral_batch.archive.sources import Source, access_problem
from sral_batch.archive.spool import BLOCK, Bytes, FileBytes
from sral_batch.archive.unpacking import (
    MAX_NESTING,
    TOO_DEEP,
    Container,
    DamagedStream,
    Member,
    decompressed,
    detect_format,
    spooled,
    unpack,
)
from sral_batch.config.settings import Limits
from sral_batch.errors import Failure, Reason, UnreadableProduct
from sral_batch.execution.readers import in_reader

HoldsProduct = Callable[[Member], bool]
"""Tests whether a member that bears no product's name holds the wanted product.

The caller gives it: it reads netCDF.
"""


class Place(NamedTuple):
    """Where a member lies in a file: within how many containers, and as which member of the innermost."""

    depth: int
    number: int


@dataclass
class Surroundings:
    """What the containers around a measurement file hold besides."""

    other_products: set[str] = field(default_factory=set)
    """The other products in a container that bears this one's name."""
    other_copies: list[Place] = field(default_factory=list)
    damage: Failure | None = None
    """A failed checksum that covers more than the product."""


@dataclass(frozen=True)
class Measurement:
    """The bytes of a product's netCDF measurement file, and what was found with it."""

    file: str
    """The file's name within the product."""
    content: Bytes
    manifest: bytes | None
    """The product's xfdumanifest.xml, if it has one and it was asked for."""
    surroundings: Callable[[], Surroundings] = Surroundings
    """Looks through the rest of the containers. Call it once the file has been read: it reads a tar to its end."""
    zip_members: Sequence[Bytes] = ()
    """The members of zips that it is, or lies in, the innermost first. A CRC is verified at the end of each."""


class _Opened(NamedTuple):
    """One of the containers on the way to a measurement file."""

    kind: str
    members: Iterator[Member]
    is_named: bool
    """Whether it bears a product's name. Discovery has then taken it for one product, and has not looked inside."""
    chosen: Member
    content: Bytes
    """That of the chosen member."""


@dataclass(frozen=True)
class _Located:
    """A measurement file that has been found, with the files around it."""

    file: str
    content: Bytes
    beside: Iterator[Member]
    """The product's other files. A tar is read on only when they are asked for."""
    containers: list[_Opened]
    """The outermost first."""


class _Ambiguous(UnreadableProduct):
    """Several files could be the product's, and their names do not say which."""


@contextmanager
def open_measurement(
    source: Source,
    product: str | None,
    limits: Limits,
    with_manifest: bool = False,
    holds: HoldsProduct | None = None,
    tried: list[str] | None = None,
    place: Place | None = None,
) -> Iterator[Measurement]:
    """Open the measurement file of `product` in a source, through any zips, tars and compression around it.

    Raises UnreadableProduct if there is none, or it cannot be unpacked. `tried` serves to open the files of a packed
    Level-2 product in turn: only a file of a later rank than those in it is chosen, and its name is appended before it
    is opened. `place` is that of another copy, which is opened instead of the first.
    """
    with ExitStack() as stack:
        found = _locate(source, product, limits, holds, stack, tried, place)
        stated = None
        if with_manifest:
            found.content.read_at(found.content.size - 1, 1)  # A tar.gz is one stream: finish this member first.
            stated = _manifest_among(found.beside)
        surroundings = partial(_surroundings, found.containers, product, holds)
        zip_members = [each.content for each in reversed(found.containers) if each.kind == "zip"]
        yield Measurement(found.file, found.content, stated, surroundings, zip_members)


def companions(source: Source, product: str, measurement: str, limits: Limits) -> Iterator[Member]:
    """Yield a product's files other than its measurement file and manifest, such as acquisition.nc."""
    with ExitStack() as stack:
        try:
            beside = _locate(source, product, limits, None, stack).beside
        except _Ambiguous:  # No file in such a container is known to be this product's.
            return
        for member in beside:
            name = uncompressed(member.path.name)
            if name not in (measurement, manifest.NAME, "", ".", "..") and not name.lower().endswith(PACKED_SUFFIXES):
                limits.check_size(name, member.size)
                blocks = member.blocks if name == member.path.name else partial(decompressed, member, limits)
                yield Member(member.path.with_name(name), member.size, blocks)


@contextmanager
def open_file(file: str) -> Iterator[FileBytes]:
    """Open a regular file on disk. Raises UnreadableProduct if that fails, or if any read within the block has.

    What the block made of a failed read, be it damage or a result without the unread part, does not count.
    """
    with closing(_file_bytes(file)) as content, _raising_failure(content):
        yield content


@contextmanager
def _raising_failure(content: Bytes) -> Iterator[None]:
    try:
        yield
    except Exception:
        if content.failure is None:
            raise
    if content.failure:
        raise content.failure


def _unpack_file(file: str, is_named: bool, limits: Limits, stack: ExitStack) -> Bytes | Container:
    """Open and `unpack` a file on disk. A reader process keeps one that may hold many products for its next call."""
    if (kept := kept_open.find(file, limits)) is None:
        resources = stack.enter_context(ExitStack())
        content = resources.enter_context(closing(_file_bytes(file)))
        stack.enter_context(_raising_failure(content))
        inner = unpack(content, os.path.basename(file), limits, resources)
        if is_named or not in_reader() or not isinstance(inner, Container):
            return inner
        kept = kept_open.keep(KeptContainer(file, limits, content, inner, resources.pop_all()))
    stack.enter_context(_raising_failure(kept.content))
    return kept.from_start()


def manifest_beside(file: str) -> str | None:
    """Give the path at which a netCDF file on disk has its manifest, if any. None if none there would be its own."""
    folder, name = os.path.split(file)
    has_own = folder_name(os.path.basename(folder)) or rank(name, None) < UNRANKED
    return os.path.join(folder, manifest.NAME) if has_own else None


def _file_bytes(file: str) -> FileBytes:
    try:
        if not stat.S_ISREG(os.stat(file).st_mode):
            raise UnreadableProduct("it is not a regular file", reason=Reason.UNKNOWN_FORMAT)
        return FileBytes(file)
    except OSError as error:
        raise UnreadableProduct.of(access_problem(file, error)) from None


def detect_file_format(file: str) -> formats.Format:
    """Detect the outermost format of a file. Raises UnreadableProduct if it is none that could hold a product."""
    with open_file(file) as content:
        if kind := detect_format(content, file):
            return kind
        raise formats.refusal(content.read_at(0, formats.HEAD), os.path.basename(file))


def file_blocks(path: Path) -> Iterator[bytes]:
    """Read a file on disk in blocks."""
    with path.open("rb") as stream:
        while block := stream.read(BLOCK):
            yield block


def _locate(
    source: Source,
    product: str | None,
    limits: Limits,
    holds: HoldsProduct | None,
    stack: ExitStack,
    tried: list[str] | None = None,
    place: Place | None = None,
) -> _Located:
    """Descend through nested containers to a product's netCDF file. What is opened closes with `stack`."""
    if source.problem:
        raise UnreadableProduct.of(source.problem)
    file, beside = os.path.basename(source.file), _folder_members(Path(source.file))
    containers: list[_Opened] = []
    named = bool(named_product(file) or folder_name(Path(source.file).parent.name))
    for depth in range(MAX_NESTING):
        if containers:
            inner = unpack(containers[-1].content, file, limits, stack)
        else:
            inner = _unpack_file(source.file, named, limits, stack)
        if not isinstance(inner, Container):
            return _Located(uncompressed(file), inner, beside, containers)
        if tried:
            inner = Container(inner.kind, filter(partial(_may_stand_in, tried[-1], product), inner.members))
        if place and place.depth == depth:
            member, passed = _member_numbered(inner, place.number)
        else:
            member, passed = _choose(inner, product, holds)
        if tried is not None and could_be_measurement(member.path.name):
            tried.append(uncompressed(member.path.name))
        members, again = tee(chain(passed, inner.members))
        file, content = member.path.name, spooled(member, limits, stack)
        containers.append(_Opened(inner.kind, again, named, member, content))
        beside, named = _neighbours(member, members), member.owner is not None
    raise UnreadableProduct(TOO_DEEP, reason=Reason.UNSUPPORTED_FORMAT)


def _choose(container: Container, product: str | None, holds: HoldsProduct | None) -> tuple[Member, list[Member]]:
    """Choose the member that is, or contains, a product's measurement file. Also returns the members seen so far.

    It stops at the first member that no later one could beat, since reading on through a tar is slow.
    """
    name = parse_name(product or "")

    def order(member: Member) -> int:
        file = member.path.name
        return rank(file, name.level if name else None) if could_be_measurement(file) else UNRANKED + 1

    seen: list[Member] = []
    for member in container.members:
        seen.append(member)
        if _is_of(member, product) and (order(member) == 0 or _is_named_container(member)):
            return member, seen
    return _best_of(_candidates(seen, product), product, order, holds, container.kind), seen


def _member_numbered(container: Container, number: int) -> tuple[Member, list[Member]]:
    """The member of a container that has this number, and the members up to it."""
    seen = []
    for member in container.members:
        seen.append(member)
        if member.number == number:
            break
    return seen[-1], seen


def _candidates(members: list[Member], product: str | None) -> list[Member]:
    """The members that may hold a product: those under its name, or else those under none, or else any."""
    files = [member for member in members if member.may_hold_product]
    if own := [member for member in files if _is_of(member, product)]:
        return own
    nameless = [member for member in files if member.owner is None]
    if nameless or any(_is_of(member, product) for member in members):
        return nameless
    return files  # A misnamed zip, which the audit will remark on.


def _best_of(
    candidates: list[Member], product: str | None, order: Callable[[Member], int], holds: HoldsProduct | None, kind: str
) -> Member:
    """The first in `order` of a product's `_candidates` in a container of this kind.

    Where their names do not tie them to the product, their content may. Raises UnreadableProduct if there is no
    candidate, or nothing tells the best two apart.
    """
    if not candidates:
        raise UnreadableProduct(f"the {kind} holds no netCDF measurement file", reason=Reason.NO_MEASUREMENT_FILE)
    best, *others = sorted(candidates, key=order)
    is_own = _is_of(best, product)
    if not others or (is_own and (order(best) != UNRANKED or named_product(best.path.name))):
        return best
    if not is_own and holds and (proven := list(filter(holds, candidates))):
        return min(proven, key=order)
    if order(others[0]) == order(best):
        raise _Ambiguous(
            f"the {kind} holds {len(candidates)} netCDF files, and none is known as this product's",
            reason=Reason.AMBIGUOUS,
        )
    return best


def _is_of(member: Member, product: str | None) -> bool:
    """Whether a member, or a folder above it, bears this product's name. False if no product is named."""
    return bool(product) and member.owner == product


def _may_stand_in(file: str, product: str | None, member: Member) -> bool:
    """Whether to keep a member in the search for the file that follows `file`."""
    name = member.path.name
    follows = level2_rank(file) < level2_rank(name) < UNRANKED
    return member.owner in (product, None) and (follows or not could_be_measurement(name))


def _is_named_container(member: Member) -> bool:
    """Whether a member is a zip or tar that bears a product's name."""
    file = uncompressed(member.path.name)
    return named_product(file) is not None and (file.lower().endswith(".zip") or formats.named_as_tar(file))


def _neighbours(chosen: Member, members: Iterable[Member]) -> Iterator[Member]:
    """Yield a member's companions: the files in its folder, and those that EUMETSAT puts at the top of a zip."""
    named_itself = chosen.owner is not None and named_product(chosen.path.name) is not None
    for member in members:
        if member.path.parent == chosen.path.parent:
            own = member.owner == chosen.owner or (
                named_itself and member.owner is None and not member.may_hold_product
            )
        else:
            at_top = len(member.path.parts) == 1 and member.owner is None
            own = at_top and not member.may_hold_product and member.path.name != manifest.NAME
        if own and member is not chosen:
            yield member


def _surroundings(containers: list[_Opened], product: str | None, holds: HoldsProduct | None) -> Surroundings:
    """Look through the containers around a measurement file, from the innermost outwards."""
    found = Surroundings()
    for depth, container in reversed(list(enumerate(containers))):
        try:
            for member in filter(attrgetter("may_hold_product"), container.members):
                if _is_other_copy(member, container.chosen, product, holds):
                    found.other_copies.append(Place(depth, member.number))
                elif container.is_named and (other := _other_product(member, {product, container.chosen.owner})):
                    found.other_products.add(other)
        except DamagedStream as error:
            found.damage = error.failure
        except UnreadableProduct as error:
            if error.failure.is_transient:  # Damage beyond a product's own files does not cost its verdict.
                raise
    return found


def _is_other_copy(member: Member, chosen: Member, product: str | None, holds: HoldsProduct | None) -> bool:
    """Whether a member holds the same product as the chosen one, and at Level 2 no other of its three files."""
    if member is chosen or member.owner not in (product, None):
        return False
    if len({level2_rank(each.path.name) for each in (member, chosen)} - {UNRANKED}) > 1:
        return False
    return _is_of(member, product) or bool(member.owner is None and holds and holds(member))


def _other_product(member: Member, own: set[str | None]) -> str | None:
    """The product that a member is named for, unless it is among `own` or of a type that is not audited."""
    owner = member.owner
    return owner if owner and owner not in own and known_name(owner).level else None


def _manifest_among(found: Iterable[Member]) -> bytes | None:
    """Read the manifest among these members. None if there is none."""
    for member in found:
        if member.path.name == manifest.NAME:
            manifest.check_size(member.size)
            return b"".join(member.blocks())
    return None


def _folder_members(file: Path) -> Iterator[Member]:
    """Yield the files beside a netCDF file on disk that belong to its product."""
    if stated := manifest_beside(str(file)):
        for path in sorted(file.parent.iterdir()) if folder_name(file.parent.name) else [Path(stated)]:
            if not is_ignored(path.name) and (size := _size_if_file(path)) is not None:
                yield Member(PurePosixPath(path.name), size, partial(file_blocks, path))


def _size_if_file(path: Path) -> int | None:
    """Give the size of a regular file, or None if there is none. Path.is_file may take a failing disk for that too."""
    try:
        status = path.stat()
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
            return None
        raise
    return status.st_size if stat.S_ISREG(status.st_mode) else None
