"""List the products of a run's archives, and select those to audit, and look up the store's entry for each copy."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from operator import attrgetter, itemgetter
from pathlib import Path

from sral_batch import layout
from sral_batch.archive.containers import detect_file_format
from sral_batch.archive.discovery import Found, Listing, Problem, list_archive
from sral_batch.archive.names import PACKED_SUFFIXES, UNRANKED, ProductName, has_product_suffix, known_name, level2_rank
from sral_batch.archive.overlaps import later_issues
from sral_batch.archive.remote.services import Services
from sral_batch.archive.remote.store import NO_FILTER, ListingFilter
from sral_batch.archive.sources import Source, printable
from sral_batch.audit.declared import declare
from sral_batch.config.model import Config
from sral_batch.config.settings import AuditSettings, Limits
from sral_batch.config.spelling import is_remote
from sral_batch.errors import Failure, Reason, UnreadableProduct, UsageError
from sral_batch.execution.readers import ReaderLost, isolated
from sral_batch.execution.workers import Workers
from sral_batch.extracts import packs
from sral_batch.extracts.md5_validity import md5_holds, md5_stamp
from sral_batch.extracts.model import TO_FETCH, Copy
from sral_batch.extracts.packs import DamagedExtract
from sral_batch.extracts.store import Identities, Identity, Store
from sral_batch.pipeline.baseline_warnings import baseline_warnings
from sral_batch.pipeline.freed import read_freed
from sral_batch.pipeline.manifests import Item, Listed
from sral_batch.tables.storage import read_table, table_path

_SELECTED_BY = attrgetter("satellite", "product_type", "centre", "platform", "timeliness", "collection", "cycle")
"""The fields of a name that a selection looks at, besides its times."""


def listing_filter(config: Config) -> ListingFilter:
    """The part of a config's selection that a remote service can apply to its listing."""
    bounds = [[int(end) for end in text.split("-")] for text in config.cycles]
    cycles = sorted({cycle for first, last in bounds for cycle in range(first, last + 1)})
    return ListingFilter(
        tuple(config.satellite), tuple(config.level), tuple(config.timeliness), tuple(cycles), config.start, config.end
    )


def list_remote(address: str, selection: ListingFilter, limits: Limits) -> Listing:
    with Services(limits) as services:
        return services.listing(address, selection)


def catalogued(config: Config, limits: Limits) -> tuple[list[ProductName] | None, list[str]]:
    """List the selected products of the config's catalogue, with warnings on that list. None if it names none."""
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
class Inventory:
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
    """The `Listing.real_folders` of each archive."""
    refusals: dict[str, UsageError] = field(default_factory=dict)
    """The errors that were put off, by archive."""


def take_inventory(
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
) -> Inventory:
    """List archives, on disk or remote, and open the files that their names do not identify.

    `known` spares opening those again. Without `level2`, problems that can only hide Level 2 are dropped. `subject` is
    the pattern by which errors name an archive. With `may_be_unmounted`, the error of a missing or empty archive on
    disk is not raised, but kept in `refusals`.
    """
    result = Inventory()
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
        identities = _identify_unnamed(archive, listing, limits, known or Identities([]), cores)
        result.identities += identities
        listing.problems = [each for each in listing.problems if level2 or _level2_rank(each.path) == UNRANKED]
        listing.problems += [
            Problem(it.file, it.problem) for it in identities if it.problem and (level2 or not it.level2)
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


def _identify_unnamed(archive: str, listing: Listing, limits: Limits, known: Identities, cores: int) -> list[Identity]:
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
        problem = Failure(error.reason, f"not identified: {error}") if error.failure.is_access else None
        return unidentified._replace(problem=problem)
    try:
        products, problem, level2_only = isolated(contents_of, (source, limits), limits.max_seconds)
    except ReaderLost as error:
        products, problem, level2_only = [], error.failure, False
    return unidentified._replace(
        products=tuple(products),
        problem=problem and Failure(problem.reason, f"not identified: {problem.message}"),
        level2=level2_only,
    )


@dataclass(frozen=True)
class Selection:
    """The products that a run audits, with the status of all that were found."""

    items: list[Item]
    """Those that are present have no entries yet: see `with_stored_entries`."""
    inventory: list[Listed]
    store_problems: list[Problem]
    warnings: list[str]


def select(found: Inventory, store: Store, config: Config, settings: AuditSettings) -> Selection:
    """Apply the config's selection to an inventory. With keep_removed, products that only the store has count too."""
    status, stand_ins = _status_function(config), found.stand_ins
    inventory = [
        Listed(name, status(name), sources, stand_ins.get(name, ()) if stand_ins else ())
        for name, sources in found.copies.items()
    ]
    if config.keep_removed:
        inventory = [listed for listed in inventory if not _is_link_to_removed(listed, store)]
    verify_md5 = config.verify_md5
    items = [_item(listed, verify_md5) for listed in inventory if listed.status == "selected"]
    known, problems = [listed.name for listed in inventory], []
    if config.keep_removed:
        removed = _removed({name.product for name in known}, store, Path(config.out))
        known += removed
        items += [Item(name, copies, present=False) for name, copies in removed.items() if config.selects(name)]
        cause = "this pack is damaged, and removed products whose extracts were in it are lost"
        problems = [Problem(str(path), Failure(Reason.EXTRACT_LOST, cause)) for path in store.set_aside()]
    declared = partial(_declared, found, store, settings)
    on_baselines = list(baseline_warnings(config, known, settings.calibrations, declared))
    if not items and not any(failure.reason == Reason.UNMOUNTED for _, failure in found.problems):
        if found.empty_remotes and not known:
            raise UsageError(f"no product matches the selection in {', '.join(found.empty_remotes)}")
        raise UsageError(" ".join([_empty_selection_message(known, config), *on_baselines]))
    later = later_issues([item.name for item in items])
    items = [item._replace(later=later[item.name.product]) if item.name.product in later else item for item in items]
    warnings = [f"The archive {archive} lists no selected product." for archive in found.empty_remotes]
    warnings += _differing_extracts(items)
    names = [item.name for item in items]
    warnings += [*on_baselines, *_unmatched_values(config, known, names), *_unmatched_processings(config, names)]
    return Selection(items, inventory, problems, warnings)


def _declared(found: Inventory, store: Store, settings: AuditSettings, name: ProductName) -> str | None:
    """The calibration that a product declares: from its extract, or else from a copy on disk. None if neither tells."""
    from sral_batch.extracts.make import read_product

    limits, extract = settings.limits, None
    with suppress(DamagedExtract, ReaderLost):
        for source, entry in store.copies(name.product, found.copies.get(name, []), limits)[:1]:
            if entry and entry.location:
                extract = packs.load(store.folder, name.product, entry.location)
            elif not (entry or source.service or source.problem):
                extract = isolated(read_product, (name, source, limits), limits.max_seconds).extract
    return declare(name, extract.header, settings.calibrations).calibration if extract else None


def _status_function(config: Config) -> Callable[[ProductName], str]:
    """The function that gives a product's status. Unless dates select, it asks the config once for each processing."""
    known: dict[tuple[object, ...], str] = {}

    def status(name: ProductName) -> str:
        return "selected" if config.selects(name) else "filtered" if config.supports(name) else "unsupported"

    def shared_status(name: ProductName) -> str:
        key = _SELECTED_BY(name)
        return known.get(key) or known.setdefault(key, status(name))

    return status if config.start or config.end else shared_status


def _item(listed: Listed, verify_md5: bool) -> Item:
    """A product to audit, with all that its result depends on."""
    name, _, sources, stand_ins = listed
    stamps = tuple(map(md5_stamp, (*sources, *stand_ins))) if verify_md5 else ()
    return Item(name, [Copy(source) for source in sources], True, (), (), tuple(map(Copy, stand_ins)), stamps)


def with_stored_entries(item: Item, store: Store, config: Config, limits: Limits, reread: bool) -> Item:
    """Give a product's copies their entries. A copy that must be read again, for its MD5 or on request, gets none."""
    if not item.present:
        return item

    def has_usable_entry(copy: Copy) -> bool:
        if copy.entry is None or reread or (copy.entry.failure and copy.entry.failure.reason == TO_FETCH.reason):
            return False
        if any(each and each.is_access for each in (copy.entry.failure, *copy.entry.passed_over)):
            return False  # An earlier release stored it.
        if (copy.entry.may_be_lrm and not copy.source.service) or (copy.entry.may_be_old and config.upgrade_extracts):
            return False
        md5_failure = config.verify_md5 and copy.entry.md5 and copy.entry.md5.failure
        failed = copy.entry.failure or copy.entry.passed_over or md5_failure
        unverified = config.verify_md5 and not md5_holds(copy.entry, copy.source, stamps[copy.source])
        return not unverified and not (failed and config.retry_unreadable)

    product, sources = item.name.product, [source for source, _ in (*item.copies, *item.stand_ins)]
    stamps = dict(zip(sources, item.md5_stamps, strict=config.verify_md5))
    copies = [copy if has_usable_entry(copy) else Copy(copy.source) for copy in store.copies(product, sources, limits)]
    item = item._replace(copies=copies[: len(item.copies)], stand_ins=tuple(copies[len(item.copies) :]))
    return item._replace(known=tuple(store.locations(product))) if item.unread else item


def _is_link_to_removed(listed: Listed, store: Store) -> bool:
    """Whether only dangling links are left of a selected product's preferred files, and an extract can serve it."""
    if listed.status != "selected":
        return False
    if not all(source.problem and source.problem.reason == Reason.DANGLING_LINK for source in listed.sources):
        return False
    extracted = {entry.file for entry in store.entries.get(listed.name.product, ()) if entry.location}
    if any(not source.problem for source in listed.stand_ins):
        return any(source.file in extracted for source in listed.sources)
    return bool(extracted)


def _removed(listed: set[str], store: Store, out: Path) -> dict[ProductName, list[Copy]]:
    """The products that have left the archives, with the stored copies that stand for each."""
    last: dict[str, Source] = {}
    if table_path(out / layout.TABLES, "products").is_file():
        columns = ["product", "mode", "reason", "file", "file_size", "file_mtime_ns"]
        for batch in read_table(out / layout.TABLES, "products", columns).to_batches(10_000):
            for row in batch.to_pylist():
                if row["product"] not in listed and (row["mode"] or row["reason"] == Reason.EXTRACT_LOST):
                    last[row["product"]] = Source.from_row(row)
    # The last tables know the products whose extracts have been lost since, which must not vanish in silence.
    freed = read_freed(out)
    kept = {product: [Copy(source)] for product, source in last.items() if product not in freed}
    for product in store.entries.keys() - listed:
        if copies := store.kept_copies(product, last.get(product)):
            kept[product] = copies
    return {known_name(product): kept[product] for product in sorted(kept)}


def _differing_extracts(items: Sequence[Item], shown: int = 5) -> Iterator[str]:
    """Warn of removed products whose copies differ. The inventory, which warns of the others, lacks them."""
    differing = [
        item
        for item in items
        if not item.present
        and len({entry.location.checksum for _, entry in item.copies if entry and entry.location}) > 1
    ]
    for item in differing[:shown]:
        files = " and ".join(printable(source.path) for source, _ in item.copies)
        yield (
            f"Copies of the removed {item.name.product} differ: {files}. Verdict and offset hold for the fullest"
            " uncorrected one, which the table products names."
        )
    if len(differing) > shown:
        yield f"Copies of {len(differing) - shown:,} more removed products differ."


def _unmatched_values(config: Config, known: Sequence[ProductName], selected: Sequence[ProductName]) -> Iterator[str]:
    """Warn of each selected value that matches nothing: a slip would leave part of the audit undone, in silence."""
    for key, alone in config.each_value_alone():
        if not any(map(alone.selects, selected)):
            (value,) = getattr(alone, key)
            elsewhere = any(map(alone.selects, known))
            among = "no product that the rest of the selection admits" if elsewhere else "no product"
            yield f"The selection {key} {_as_typed(key, value)} matches {among}."


def _unmatched_processings(config: Config, selected: Sequence[ProductName]) -> Iterator[str]:
    """Warn of a named reference or candidate that matches no selected product."""
    for role in ("reference", "candidate"):
        if (wanted := getattr(config, role)) and not any(map(wanted.admits, selected)):
            yield f"The {role} {wanted.label} matches no selected product."


def _as_typed(key: str, value: str) -> str:
    return "-".join(dict.fromkeys(value.split("-"))) if key == "cycles" else value


def _empty_selection_message(known: Sequence[ProductName], config: Config) -> str:
    if not known:
        return "the archives hold no Sentinel-3 SRAL product, and there is no extract of one"
    supported = [name for name in known if config.supports(name)]
    if not supported:
        types = ", ".join(sorted({name.product_type for name in known})[:10])
        advice = ". Level 2 is audited with --level L2" if any(name.level == "L2" for name in known) else ""
        return f"no L1B, L1A or L1B-S product was found, only {types}{advice}"
    kinds = Counter(
        f"{name.satellite} {name.collection} {name.platform} {name.timeliness} {name.level}" for name in supported
    )
    held = ", ".join(f"{kind} ({count})" for kind, count in sorted(kinds.items())[:12])
    first, last = min(name.start for name in supported), max(name.stop for name in supported)
    unmatched = "".join(f" {each}" for each in _unmatched_values(config, known, known))
    period = f"from {first:%Y-%m-%d} to {last:%Y-%m-%d}"
    return f"no product matches the selection. The archive holds {held}, {period}.{unmatched}"
