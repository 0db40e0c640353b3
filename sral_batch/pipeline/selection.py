"""What a run audits: the selected products of the archives, and with keep_removed those of the store."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from sral_batch.archive.discovery import Problem
from sral_batch.archive.names import ProductName, known_name
from sral_batch.archive.sources import Source, printable
from sral_batch.config.limits import Limits
from sral_batch.config.model import Config
from sral_batch.errors import UsageError
from sral_batch.extracts.entries import LOST, Copy, md5_problem
from sral_batch.extracts.loose import TO_FETCH
from sral_batch.extracts.store import Store
from sral_batch.migration.spans import later_issues
from sral_batch.pipeline import layout
from sral_batch.pipeline.catalogue import Catalogue
from sral_batch.pipeline.manifests import Item, Listed
from sral_batch.tables.storage import read_table, table_path


@dataclass(frozen=True)
class Selection:
    items: list[Item]
    inventory: list[Listed]
    store_problems: list[Problem]
    warnings: list[str]


def select(found: Catalogue, store: Store, config: Config, limits: Limits, reread: bool) -> Selection:
    inventory = [Listed(name, _status(name, config), sources) for name, sources in found.copies.items()]
    items = [
        _item(name, sources, store, config, limits, reread)
        for name, status, sources in inventory
        if status == "selected"
    ]
    known, problems = list(found.copies), []
    if config.keep_removed:
        removed = _removed(found, store, Path(config.out))
        known += removed
        items += [Item(name, copies, present=False) for name, copies in removed.items() if config.selects(name)]
        cause = "this pack is damaged, and removed products whose extracts were in it are lost"
        problems = [Problem(str(path), cause) for path in store.set_aside()]
    if not items:
        if found.idle and not known:
            raise UsageError(f"no product matches the selection in {', '.join(found.idle)}")
        raise UsageError(_nothing_selected(known, config))
    later = later_issues([item.name for item in items])
    items = [item._replace(later=later[item.name.product]) if item.name.product in later else item for item in items]
    warnings = [f"The archive {archive} lists no selected product." for archive in found.idle]
    warnings += _rival_extracts(items)
    return Selection(items, inventory, problems, [*warnings, *_idle_values(config, known, [it.name for it in items])])


def _status(name: ProductName, config: Config) -> str:
    return "selected" if config.selects(name) else "filtered" if config.supports(name) else "unsupported"


def _item(name: ProductName, sources: list[Source], store: Store, config: Config, limits: Limits, reread: bool) -> Item:
    def will_do(copy: Copy) -> bool:
        if copy.entry is None or reread or copy.entry.failure == TO_FETCH:
            return False
        failed = copy.entry.failure or (config.verify_md5 and md5_problem(copy.entry.md5))
        unverified = config.verify_md5 and copy.entry.md5 is None and not copy.entry.failure
        return not unverified and not (failed and config.retry_unreadable)

    copies = [copy if will_do(copy) else Copy(copy.source) for copy in store.copies(name.product, sources, limits)]
    item = Item(name, copies)
    return item._replace(known=tuple(store.places(name.product))) if item.unread else item


def _removed(found: Catalogue, store: Store, out: Path) -> dict[ProductName, list[Copy]]:
    listed = {name.product for name in found.copies}
    last: dict[str, Source] = {}
    if table_path(out / layout.TABLES, "products").is_file():
        columns = ["product", "mode", "message", "file", "file_size", "file_mtime_ns"]
        for batch in read_table(out / layout.TABLES, "products", columns).to_batches(10_000):
            for row in batch.to_pylist():
                if row["product"] not in listed and (row["mode"] or LOST in row["message"]):
                    last[row["product"]] = Source.from_row(row)
    # The last tables know the products whose extracts have been lost since, which must not vanish in silence.
    kept = {product: [Copy(source)] for product, source in last.items()}
    for product in store.entries.keys() - listed:
        if copies := store.kept_copies(product, last.get(product)):
            kept[product] = copies
    return {known_name(product): kept[product] for product in sorted(kept)}


def _rival_extracts(items: Sequence[Item], shown: int = 5) -> Iterator[str]:
    """Removed products are in no inventory, from which the warnings about other copies come."""
    rivals = [
        item
        for item in items
        if not item.present and len({entry.place.checksum for _, entry in item.copies if entry and entry.place}) > 1
    ]
    for item in rivals[:shown]:
        files = " and ".join(printable(source.path) for source, _ in item.copies)
        yield (
            f"Copies of the removed {item.name.product} differ: {files}. Verdict and offset hold for the fullest"
            " uncorrected one, which the table products names."
        )
    if len(rivals) > shown:
        yield f"Copies of {len(rivals) - shown:,} more removed products differ."


def _idle_values(config: Config, known: Sequence[ProductName], selected: Sequence[ProductName]) -> Iterator[str]:
    """A slip in one of several values would otherwise leave part of the audit undone, in silence."""
    for key, alone in config.each_value_alone():
        if not any(map(alone.selects, selected)):
            (value,) = getattr(alone, key)
            elsewhere = any(map(alone.selects, known))
            among = "no product that the rest of the selection admits" if elsewhere else "no product"
            yield f"The selection {key} {_shown(key, value)} matches {among}."
    for side in ("reference", "candidate"):
        if (wanted := getattr(config, side)) and not any(map(wanted.admits, selected)):
            yield f"The {side} {wanted.label} matches no selected product."


def _shown(key: str, value: str) -> str:
    return "-".join(dict.fromkeys(value.split("-"))) if key == "cycles" else value


def _nothing_selected(known: Sequence[ProductName], config: Config) -> str:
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
    idle = "".join(f" {each}" for each in _idle_values(config, known, []) if each.endswith("no product."))
    return (
        f"no product matches the selection. The archive holds {held}, from {first:%Y-%m-%d} to {last:%Y-%m-%d}.{idle}"
    )
