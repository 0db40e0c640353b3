"""List the products of a run's archives, and identify the files whose names do not tell."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import NamedTuple

from sral_batch.archive import discovery
from sral_batch.archive.containers import detect_file_format
from sral_batch.archive.discovery import Found, Problem, list_archive
from sral_batch.archive.names import PACKED_SUFFIXES, UNRANKED, ProductName, has_product_suffix, known_name, level2_rank
from sral_batch.archive.remote.services import Services
from sral_batch.archive.remote.store import NO_FILTER, ListingFilter
from sral_batch.archive.sources import Source, is_deleted
from sral_batch.catalogue.identities import Identities, Identity
from sral_batch.config.model import Config
from sral_batch.config.settings import Limits
from sral_batch.config.spelling import is_remote
from sral_batch.errors import Failure, Reason, UnreadableProduct, UsageError
from sral_batch.execution.readers import ReaderLost, isolated
from sral_batch.execution.workers import Workers


def listing_filter(config: Config) -> ListingFilter:
    """The part of a config's selection that a remote service can apply to its listing."""
    cycles = sorted(config.cycle_numbers)
    return ListingFilter(
        tuple(config.satellite), tuple(config.level), tuple(config.timeliness), tuple(cycles), config.start, config.end
    )


def list_remote(address: str, selection: ListingFilter, limits: Limits) -> discovery.Listing:
    with Services(limits) as services:
        return services.listing(address, selection)


def remote_catalogue(config: Config, limits: Limits) -> tuple[list[ProductName] | None, list[str]]:
    """List the selected products of the remote archive in `catalogue`, with warnings. None if that key is not set."""
    if not config.catalogue:
        return None, []
    listing = list_remote(config.catalogue, listing_filter(config), limits)
    names = sorted({name for name, source in listing.found if config.selects(name) and not source.problem})
    warnings = [] if names else [f"The catalogue {config.catalogue} lists no selected product, so none can be missing."]
    if unnamed := [source.file for source in listing.unnamed] + [problem.path for problem in listing.problems]:
        warnings.append(
            f"The catalogue holds {len(unnamed):,} files that bear no product's name, such as {unnamed[0]}."
            " Whether you hold them was not checked."
        )
    return names, warnings


@dataclass
class Listing:
    """All that some archives hold."""

    copies: dict[ProductName, list[Source]] = field(default_factory=dict)
    """The files of each product, the cheapest to read first."""
    stand_ins: dict[ProductName, tuple[Source, ...]] = field(default_factory=dict)
    """For Level-2 products that have them, the files that come after the preferred one, the best first."""
    problems: list[Problem] = field(default_factory=list)
    roots: list[str] = field(default_factory=list)
    """The real paths of the archives, and of the folders that they link to."""
    identities: list[Identity] = field(default_factory=list)
    """What was found in the files that their names do not identify."""
    empty_remotes: list[str] = field(default_factory=list)
    """The remote archives whose filtered listing is empty."""
    real_folders: dict[str, set[str]] = field(default_factory=dict)
    """The `discovery.Listing.real_folders` of each archive."""
    refusals: dict[str, UsageError] = field(default_factory=dict)
    """The errors that were put off, by archive."""

    @property
    def lacks_a_volume(self) -> bool:
        return any(failure.reason == Reason.UNMOUNTED for _, failure in self.problems)


class Listed(NamedTuple):
    """A product in the archives, with its status: selected, filtered or unsupported."""

    name: ProductName
    status: str
    sources: list[Source]
    stand_ins: tuple[Source, ...] = ()
    """The later files of a Level-2 product. The inventory lists only those that were needed."""


def list_archives(
    archives: Sequence[str],
    limits: Limits,
    excluded: Iterable[str] = (),
    known: Identities | None = None,
    cores: int = 1,
    may_be_empty: bool = False,
    level2: bool = True,
    listing_filter: ListingFilter = NO_FILTER,
    subject: str = "the archive {}",
    may_be_unmounted: bool = False,
) -> Listing:
    """List archives, on disk or remote, and open the files that their names do not identify.

    `known` spares opening those again. Without `level2`, problems that can only hide Level 2 are dropped. `subject` is
    the pattern by which errors name an archive. With `may_be_unmounted`, the error of a missing or empty archive on
    disk is not raised, but kept in `refusals`.
    """
    result = Listing()
    found: list[Found] = []

    def refuse(archive: str, error: UsageError) -> None:
        if is_remote(archive) or not may_be_unmounted:
            raise error
        result.refusals[archive] = error

    for archive in dict.fromkeys(archives):
        if may_be_empty and not is_remote(archive) and not os.path.lexists(archive):
            # It may be a disk that is not mounted, whose products have not left it.
            advice = "If you deleted it, leave it out or make it an empty folder: its products are then kept as removed"
            refuse(archive, UsageError(f"the archive {archive} does not exist. {advice}"))
            continue
        try:
            listing = (
                list_remote(archive, listing_filter, limits)
                if is_remote(archive)
                else list_archive(archive, excluded, subject.format(archive), cores)
            )
        except UsageError as error:
            refuse(archive, error)
            continue
        result.real_folders[archive] = listing.real_folders
        identities = _identify_unnamed(archive, listing, limits, known or Identities(), cores)
        result.identities += identities
        listing.problems = [each for each in listing.problems if level2 or _level2_rank(each.path) == UNRANKED]
        listing.problems += [
            Problem(it.file, it.problem) for it in identities if it.problem and (level2 or not it.level2)
        ]
        listing.problems = [
            each for each in listing.problems if not (each.failure.is_transient and is_deleted(each.path))
        ]
        if not listing.found and is_remote(archive) and listing_filter != NO_FILTER:
            result.empty_remotes.append(archive)
        elif not listing.found and not may_be_empty:
            causes = "".join(f"\n  {path}: {failure.message}" for path, failure in listing.problems[:10])
            refuse(archive, UsageError(f"{subject.format(archive)} holds no Sentinel-3 SRAL product{causes}"))
        found += listing.found
        result.problems = sorted({*result.problems, *listing.problems})
        result.roots = sorted({*result.roots, *listing.roots})
    found.sort(key=attrgetter("name.product"))
    for name, copies in groupby(found, itemgetter(0)):
        result.copies[name], stand_ins = _copies_and_stand_ins(name, list(map(itemgetter(1), copies)))
        if stand_ins:
            result.stand_ins[name] = stand_ins
    return result


def _level2_rank(path: str) -> int:
    return level2_rank(os.path.basename(path))


def _copies_and_stand_ins(name: ProductName, sources: list[Source]) -> tuple[list[Source], tuple[Source, ...]]:
    """A product's copies, the cheapest first, and the files of a Level-2 product that come after its preferred one."""
    if len(sources) == 1:
        return sources, ()
    ordered = sorted(set(sources), key=_reading_cost)
    if name.level != "L2":
        return ordered, ()
    ranks = {source: _level2_rank(source.file) for source in ordered}
    later = [source for source in ordered if min(ranks.values()) < ranks[source] < UNRANKED]
    return [source for source in ordered if source not in later], tuple(sorted(later, key=ranks.__getitem__))


def _reading_cost(source: Source) -> tuple[bool, bool, bool, str]:
    return bool(source.problem), bool(source.service), source.file.lower().endswith(PACKED_SUFFIXES), source.file


def _identify_unnamed(
    archive: str, listing: discovery.Listing, limits: Limits, known: Identities, cores: int
) -> list[Identity]:
    """Find the products in a listing's unnamed files, and add them to it."""
    unnamed = [
        Identity(each.file, os.path.relpath(each.file, archive), each.size, each.mtime_ns, limits.max_unpacked_gb)
        for each in listing.unnamed
    ]
    identities = {unidentified.file: found for unidentified in unnamed if (found := known.of(unidentified))}
    new = [unidentified for unidentified in unnamed if unidentified.file not in identities]
    Workers(cores).for_each(
        partial(_identified, limits), new, lambda unidentified, found: identities.update({unidentified.file: found})
    )
    for source in listing.unnamed:
        identity = identities[source.file]
        listing.found += [Found(known_name(product), source) for product in identity.products]
    return list(identities.values())


def _identified(limits: Limits, unidentified: Identity) -> Identity:
    """Open one file in a reader process, and fill in the products that it holds."""
    from sral_batch.reading.measurement import contents_of

    source = Source(unidentified.file, unidentified.size, unidentified.mtime_ns)
    if source.service:  # The user named this very file.
        with Services(limits) as services, services.local(source) as local:
            return _identified(limits, unidentified._replace(file=local.file))._replace(file=unidentified.file)
    try:
        if not has_product_suffix(os.path.basename(source.file)):
            detect_file_format(source.file)  # A stray file is not worth a reader.
    except UnreadableProduct as error:
        problem = Failure(error.reason, f"not identified: {error}") if error.failure.is_transient else None
        return unidentified._replace(problem=problem)
    try:
        products, problem, level2_only = isolated(contents_of, (source, limits), limits.max_seconds)
    except ReaderLost as error:
        products, problem, level2_only = [], error.failure, False
    return unidentified._replace(
        products=tuple(sorted(products)),
        problem=problem and Failure(problem.reason, f"not identified: {problem.message}"),
        level2=level2_only,
    )
