"""Select the products to audit: among those that the archives list, and those that only the store still has."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from operator import attrgetter

from sral_batch.archive.discovery import Problem
from sral_batch.archive.names import ProductName, known_name
from sral_batch.archive.overlaps import later_issues
from sral_batch.archive.sources import printable
from sral_batch.audit.declared import declare
from sral_batch.catalogue.listing import Listed, Listing
from sral_batch.catalogue.model import Catalogue, Role
from sral_batch.config.model import Config
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import Failure, Reason, UsageError
from sral_batch.execution.readers import ReaderLost, isolated
from sral_batch.extracts import packs
from sral_batch.extracts.md5_validity import md5_stamp
from sral_batch.extracts.model import Copy
from sral_batch.extracts.packs import DamagedExtract
from sral_batch.extracts.store import Store
from sral_batch.pipeline.baseline_warnings import baseline_warnings
from sral_batch.pipeline.items import Item

_SELECTED_BY = attrgetter("satellite", "product_type", "centre", "platform", "timeliness", "collection", "cycle")
"""The fields of a name that a selection looks at, besides its times."""


@dataclass(frozen=True)
class Selection:
    """The products that a run audits, with the status of all that were found."""

    items: list[Item]
    """Those that are present have no entries yet: see `Item.with_stored_entries`."""
    listed: list[Listed]
    store_problems: list[Problem]
    warnings: list[str]


def select(found: Listing, catalogue: Catalogue, store: Store, config: Config, settings: AuditSettings) -> Selection:
    """Apply the config's selection to a listing. With keep_removed, products that only the store has count too.

    Raises UsageError if nothing is selected, unless a volume that is not mounted may be why.
    """
    listed = _with_statuses(found, config)
    if config.keep_removed:
        listed = [each for each in listed if not _is_link_to_removed(each, store)]
    items = [_item(each, config.verify_md5) for each in listed if each.status == "selected"]
    known, problems = [each.name for each in listed], []
    if config.keep_removed:
        removed = _removed({name.product for name in known}, catalogue, store)
        known += removed
        items += [Item(name, copies, present=False) for name, copies in removed.items() if config.selects(name)]
        cause = "this pack is damaged, and removed products whose extracts were in it are lost"
        problems = [Problem(str(path), Failure(Reason.EXTRACT_LOST, cause)) for path in store.set_aside()]
    declared = partial(_declared, found, store, settings)
    on_baselines = list(baseline_warnings(config, known, settings.calibrations, declared))
    if not items and not found.lacks_a_volume:
        if found.empty_remotes and not known:
            raise UsageError(f"no product matches the selection in {', '.join(found.empty_remotes)}")
        raise UsageError(" ".join([_empty_selection_message(known, config), *on_baselines]))
    names = [item.name for item in items]
    warnings = [
        *(f"The archive {archive} lists no selected product." for archive in found.empty_remotes),
        *_differing_extracts(items),
        *on_baselines,
        *_unmatched_values(config, known, names),
        *_unmatched_processings(config, names),
    ]
    return Selection(_with_later_issues(items), listed, problems, warnings)


def _with_statuses(found: Listing, config: Config) -> list[Listed]:
    status, stand_ins = _status_function(config), found.stand_ins
    return [
        Listed(name, status(name), sources, stand_ins.get(name, ()) if stand_ins else ())
        for name, sources in found.copies.items()
    ]


def _with_later_issues(items: list[Item]) -> list[Item]:
    later = later_issues([item.name for item in items])
    return [item._replace(later=later[item.name.product]) if item.name.product in later else item for item in items]


def _declared(found: Listing, store: Store, settings: AuditSettings, name: ProductName) -> str | None:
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

    return status if config.start or config.end or config.as_of else shared_status


def _item(listed: Listed, verify_md5: bool) -> Item:
    """A product to audit, with all that its result depends on."""
    name, _, sources, stand_ins = listed
    stamps = tuple(map(md5_stamp, (*sources, *stand_ins))) if verify_md5 else ()
    return Item(name, [Copy(source) for source in sources], stand_ins=tuple(map(Copy, stand_ins)), md5_stamps=stamps)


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


def _removed(listed: set[str], catalogue: Catalogue, store: Store) -> dict[ProductName, list[Copy]]:
    """The products that have left the archives, with the stored copies that stand for each."""
    counted = catalogue.copies(Role.COUNTED)
    # One that counted in the last run must not vanish in silence if its extract has been lost since.
    kept = {product: [Copy(source)] for product, source in counted.items() if product not in listed}
    for product in catalogue.removed_with_extract(listed):
        if copies := store.kept_copies(product, counted.get(product)):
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
    if config.as_of and not any(map(config.was_made, supported)):
        return f"as_of: no product had been created by then. The first was on {min(each.created for each in supported)}"
    kinds = Counter(
        f"{name.satellite} {name.collection} {name.platform} {name.timeliness} {name.level}" for name in supported
    )
    held = ", ".join(f"{kind} ({count})" for kind, count in sorted(kinds.items())[:12])
    first, last = min(name.start for name in supported), max(name.stop for name in supported)
    unmatched = "".join(f" {each}" for each in _unmatched_values(config, known, known))
    period = f"from {first:%Y-%m-%d} to {last:%Y-%m-%d}"
    return f"no product matches the selection. The archive holds {held}, {period}.{unmatched}"
