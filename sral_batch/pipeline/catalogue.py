"""Every product in some archives, with its copies, the cheapest to read first."""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial

from sral_batch.archive.containers import detect
from sral_batch.archive.discovery import Found, Listing, Problem, list_archive
from sral_batch.archive.names import ProductName, known_name
from sral_batch.archive.remote.selection import EVERYTHING, Selection
from sral_batch.archive.remote.services import Services
from sral_batch.archive.sources import Source
from sral_batch.archive.suffixes import PACKED_SUFFIXES, UNRANKED, is_promising, level2_rank
from sral_batch.config.addresses import is_remote
from sral_batch.config.limits import Limits
from sral_batch.errors import UnreadableProduct, UsageError
from sral_batch.execution.isolation import ReaderLost, isolated
from sral_batch.execution.spread import Workers
from sral_batch.extracts.identities import Identities, Identity
from sral_batch.pipeline.remote import list_remote


@dataclass
class Catalogue:
    copies: dict[ProductName, list[Source]] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)
    roots: list[str] = field(default_factory=list)
    identities: list[Identity] = field(default_factory=list)
    idle: list[str] = field(default_factory=list)
    """The remote archives whose narrowed listing is empty."""


def catalogue(
    archives: Sequence[str],
    limits: Limits,
    excluded: Iterable[str] = (),
    known: Identities | None = None,
    cores: int = 1,
    may_be_empty: bool = False,
    level2: bool = True,
    narrowing: Selection = EVERYTHING,
) -> Catalogue:
    result = Catalogue()
    found: dict[ProductName, list[Source]] = defaultdict(list)
    for archive in dict.fromkeys(archives):
        if may_be_empty and not is_remote(archive) and not os.path.lexists(archive):
            # It may be a disk that is not mounted, whose products have not left it.
            raise UsageError(
                f"the archive {archive} does not exist. If you deleted it, leave it out or make it an empty folder:"
                " its products are then kept as removed"
            )
        listing = list_remote(archive, narrowing, limits) if is_remote(archive) else list_archive(archive, excluded)
        identities = _identify_unnamed(archive, listing, limits, known or Identities([]), cores)
        result.identities += identities
        listing.problems = [each for each in listing.problems if level2 or _rank(each.path) == UNRANKED]
        listing.problems += [
            Problem(it.file, it.problem) for it in identities if it.problem and (level2 or not it.level2)
        ]
        if not listing.found and is_remote(archive) and narrowing != EVERYTHING:
            result.idle.append(archive)
        elif not listing.found and not may_be_empty:
            causes = "".join(f"\n  {path}: {message}" for path, message in listing.problems[:10])
            raise UsageError(f"the archive {archive} holds no Sentinel-3 SRAL product{causes}")
        for name, source in listing.found:
            found[name].append(source)
        result.problems = sorted({*result.problems, *listing.problems})
        result.roots = sorted({*result.roots, *listing.roots})
    result.copies = {name: _best(name, set(found.pop(name))) for name in sorted(found, key=lambda name: name.product)}
    return result


def _rank(path: str) -> int:
    return level2_rank(os.path.basename(path))


def _best(name: ProductName, sources: set[Source]) -> list[Source]:
    """The three files of a Level-2 product are no copies of one another: the fullest stands for all."""
    if name.level == "L2":
        fullest = min(_rank(source.file) for source in sources)
        sources = {source for source in sources if _rank(source.file) in (fullest, UNRANKED)}
    return sorted(sources, key=_cost)


def _cost(source: Source) -> tuple[bool, bool, bool, str]:
    return bool(source.problem), bool(source.service), source.file.lower().endswith(PACKED_SUFFIXES), source.file


def _identify_unnamed(archive: str, listing: Listing, limits: Limits, known: Identities, cores: int) -> list[Identity]:
    blanks = [
        Identity(each.file, os.path.relpath(each.file, archive), each.size, each.mtime_ns, limits.max_unpacked_gb)
        for each in listing.unnamed
    ]
    identities = {blank.file: found for blank in blanks if (found := known.of(blank))}
    new = [blank for blank in blanks if blank.file not in identities]
    identities |= {each.file: each for each in Workers(cores).map(partial(_identified, limits), new)}
    for source in listing.unnamed:
        identity = identities[source.file]
        listing.found += [Found(known_name(product), source) for product in identity.products]
    return list(identities.values())


def _identified(limits: Limits, blank: Identity) -> Identity:
    from sral_batch.reading.identify import identity  # It imports h5py, which a tidy archive's plan does not need.

    source = Source(blank.file, blank.size, blank.mtime_ns)
    if source.service:  # The user named this very file.
        with Services(limits) as services, services.local(source) as local:
            return _identified(limits, blank._replace(file=local.file))._replace(file=blank.file)
    try:
        if not is_promising(os.path.basename(source.file)):
            detect(source.file)  # A stray file is not worth a reader.
    except UnreadableProduct:
        return blank
    try:
        products, problem, level2_only = isolated(identity, (source, limits), limits.max_seconds)
    except ReaderLost as error:
        products, problem, level2_only = [], str(error), False
    return blank._replace(
        products=tuple(products), problem=problem and f"not identified: {problem}", level2=level2_only
    )
