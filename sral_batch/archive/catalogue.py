"""Every product in some archives, with its copies in the order in which they are tried."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from sral_batch.archive.containers import detect
from sral_batch.archive.discovery import Found, Listing, Problem, list_archive
from sral_batch.archive.names import ProductName, known_name
from sral_batch.archive.sources import NETCDF_SUFFIXES, PACKED_SUFFIXES, Source, printable
from sral_batch.config.limits import Limits
from sral_batch.errors import UnreadableProduct, UsageError
from sral_batch.execution.isolation import isolated
from sral_batch.execution.spread import Workers

Identities = dict[str, dict[str, Any]]
"""What was learnt by opening files that their names do not identify, kept so that none is opened twice."""


@dataclass
class Catalogue:
    copies: dict[ProductName, list[Source]] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)
    roots: list[str] = field(default_factory=list)
    identities: Identities = field(default_factory=dict)


def catalogue(
    archives: Sequence[str],
    limits: Limits,
    excluded: Iterable[str] = (),
    known: Identities | None = None,
    cores: int = 1,
) -> Catalogue:
    result = Catalogue()
    found: dict[ProductName, set[Source]] = defaultdict(set)
    for archive in dict.fromkeys(archives):
        listing = list_archive(archive, excluded)
        result.identities |= _identify_unnamed(listing, limits, known or {}, cores)
        if not listing.found:
            causes = "".join(f"\n  {path}: {message}" for path, message in listing.problems[:10])
            raise UsageError(f"the archive {archive} holds no Sentinel-3 SRAL product{causes}")
        for name, source in listing.found:
            found[name].add(source)
        result.problems = sorted({*result.problems, *listing.problems})
        result.roots = sorted({*result.roots, *listing.roots})
    result.copies = {name: sorted(found[name], key=_cost) for name in sorted(found, key=lambda name: name.product)}
    return result


def locate(path: str, limits: Limits) -> tuple[ProductName, list[Source]]:
    """The one product at a path."""
    try:
        copies = catalogue([path], limits).copies
    except UsageError as error:
        raise UsageError(str(error).replace("the archive ", "", 1)) from None
    if len(copies) > 1:
        raise UsageError(f"{path} holds {len(copies)} products; name one of them")
    ((name, sources),) = copies.items()
    if name.level is None:
        raise UsageError(f"{path} is of type {name.product_type}; only L1B, L1A and L1B-S can be read")
    return name, sources


def _cost(source: Source) -> tuple[bool, bool, str]:
    return bool(source.problem), source.file.lower().endswith(PACKED_SUFFIXES), source.file


def _identify_unnamed(listing: Listing, limits: Limits, known: Identities, cores: int) -> Identities:
    def key(source: Source) -> str:
        return f"{source.size}:{source.mtime_ns}:{limits.max_unpacked_gb}:{source.file}"

    identities = {key(source): known[key(source)] for source in listing.unnamed if key(source) in known}
    new = [source for source in listing.unnamed if key(source) not in identities]
    identities |= zip(map(key, new), Workers(cores).map(partial(_identity, limits), new), strict=True)
    for source in listing.unnamed:
        identity = identities[key(source)]
        listing.found += [Found(known_name(product), source) for product in identity["products"]]
        if identity["problem"]:
            listing.problems.append(Problem(source.file, identity["problem"]))
    return identities


def _identity(limits: Limits, source: Source) -> dict[str, Any]:
    promising = source.file.lower().endswith(NETCDF_SUFFIXES + PACKED_SUFFIXES)
    try:
        promising |= detect(source.file) != "tar.gz"  # Any gzip file looks like one.
        from sral_batch.reading.identify import identify  # It imports h5py, which a tidy archive's plan does not need.

        return {"products": isolated(identify, (source, limits), limits.max_seconds), "problem": ""}
    except UnreadableProduct as error:
        return {"products": [], "problem": printable(f"not identified: {error}") if promising else ""}
