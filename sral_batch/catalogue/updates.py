"""Bring the file catalogue up to date: with the store's packs, with a listing of the archives, and with an audit."""

import math
import os
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from sral_batch.archive.names import known_name
from sral_batch.archive.paths import lies_in_any
from sral_batch.archive.sources import path_from_text, printable
from sral_batch.catalogue.model import (
    FILE,
    FILES,
    READINGS,
    Catalogue,
    PackStamp,
    Role,
    State,
    is_in,
    key_of,
    values,
    with_column,
    with_schema,
)
from sral_batch.catalogue.volumes import ListedFile, Volumes
from sral_batch.config.model import Config
from sral_batch.config.spelling import is_remote
from sral_batch.errors import Reason
from sral_batch.extracts.model import Entry
from sral_batch.extracts.store import pack_names, read_packs
from sral_batch.tables.storage import read_table


class PackChanges(NamedTuple):
    """How the store differs from what a catalogue knew of it."""

    damaged: list[str]
    """The packs that cannot be opened."""
    changed_at_ns: dict[str, float]
    """For each product with a reading in a new pack, the time of that. Infinite if its pack has gone or changed."""


def with_packs(catalogue: Catalogue, folder: Path) -> tuple[Catalogue, PackChanges]:
    """Make the readings those of the packs in this folder. Only a pack that is new, or was touched, is opened."""
    known, stamps = catalogue.notes.packs, _pack_stamps(folder)
    to_read = [pack for pack, stamp in stamps.items() if known.get(pack) != stamp]
    outdated = [pack for pack, stamp in known.items() if stamps.get(pack) != stamp]
    if not to_read and not outdated:
        return catalogue, PackChanges([], {})
    parts = [catalogue.readings.filter(pc.invert(is_in(catalogue.readings["pack"], outdated)))]
    damaged: list[str] = []
    changed_at_ns: dict[str, float] = {}
    opened = set(stamps) - set(to_read)
    for pack, entries in read_packs(folder, to_read, damaged):
        parts.append(_readings(pack, entries))
        opened.add(pack)
        for entry in entries if pack not in known else ():
            changed_at_ns[entry.product] = max(changed_at_ns.get(entry.product, 0), stamps[pack].mtime_ns)
    # A new owner or a copy of the folder changes only the time of a pack's status.
    changed = [pack for pack in outdated if pack not in opened or stamps[pack][:2] != known[pack][:2]]
    changed_at_ns |= dict.fromkeys(catalogue.products_in(changed), math.inf)
    notes = replace(catalogue.notes, packs={pack: stamps[pack] for pack in sorted(opened)})
    updated = replace(catalogue, readings=pa.concat_tables(parts).combine_chunks(), notes=notes)
    return updated, PackChanges(damaged, changed_at_ns)


def _pack_stamps(folder: Path) -> dict[str, PackStamp]:
    stamps = {}
    for pack in pack_names(folder):
        try:
            status = os.stat(f"{folder}/{pack}")
        except FileNotFoundError:  # Another run has just joined it to others.
            continue
        stamps[pack] = PackStamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return stamps


def _readings(pack: str, entries: Iterable[Entry]) -> pa.Table:
    rows = [
        {
            "product": entry.product,
            "size": entry.size,
            "mtime_ns": entry.mtime_ns,
            "pack": pack,
            "extract": entry.location.checksum if entry.location else None,
            "reason": entry.failure.reason.value if entry.failure else None,
        }
        for entry in entries
    ]
    return pa.Table.from_pylist(rows, READINGS)


@dataclass(frozen=True)
class Look:
    """Where a run looked when it listed the archives."""

    config: Config
    time: datetime
    passed_over: Sequence[str]
    """The folders and files that it could not look into."""
    volumes: Volumes


def with_listing(catalogue: Catalogue, listing: pa.Table, look: Look, last_run_reported: bool) -> Catalogue:
    """Enter the files that a run has listed, and work out what has become of the others.

    `listing` has the columns of FILE and `identity`. The departures that the last run counted are carried on, unless
    it reached its end and reported them.
    """
    earlier = catalogue.files
    listed = with_schema(FILES, listing, state=State.LISTED.value, first_seen=look.time, last_seen=look.time)
    listed_keys, earlier_keys = key_of(listed), key_of(earlier)
    first_seen = earlier["first_seen"].take(pc.index_in(listed_keys, earlier_keys))
    listed = with_column(listed, "first_seen", pc.coalesce(first_seen, listed["first_seen"]))

    absent = earlier.filter(pc.invert(pc.is_in(earlier_keys, listed_keys)))
    absent = with_schema(FILES, absent, role=None, volume=None, awaited=None)
    if last_run_reported:
        absent = with_schema(FILES, absent, left_at=None)
    was_gone = pc.equal(absent["state"], State.GONE.value)
    hidden = sorted({printable(path) for path in (*look.passed_over, *look.volumes.hidden)})
    judged = _with_fates(absent.filter(pc.invert(was_gone)), listed["product"], look, set(hidden))

    files = pa.concat_tables([listed, judged, absent.filter(was_gone)])
    notes = replace(catalogue.notes, listed_at=look.time, hidden=hidden, volumes=look.volumes.known)
    return replace(catalogue, files=files, notes=notes)


def _with_fates(absent: pa.Table, listed_products: pa.ChunkedArray, look: Look, hidden: Collection[str]) -> pa.Table:
    """Give each file that the listing lacks its state, and note the products that have left with this listing."""
    archives = set(map(printable, look.config.archives))
    unmounted = {each: volume for volume in look.volumes.unmounted for each in volume.files}
    folder_exists = cache(lambda folder: os.path.lexists(path_from_text(folder)))

    def was_looked_for(product: str, file: str) -> bool:
        if is_remote(file) and product and not look.config.selects(known_name(product)):
            return False  # A service lists only what is selected.
        return lies_in_any(file, archives)

    def state_of(product: str, file: str, is_elsewhere: bool) -> State:
        if (product, file) in unmounted:
            return State.UNMOUNTED
        is_hidden = bool(hidden) and lies_in_any(file, hidden)
        return State.GONE if is_elsewhere or (was_looked_for(product, file) and not is_hidden) else State.UNSEEN

    def has_left(product: str, file: str) -> bool:
        return was_looked_for(product, file) or not (is_remote(file) or folder_exists(os.path.dirname(file)))

    elsewhere = pc.and_(pc.is_in(absent["product"], listed_products), pc.not_equal(absent["product"], ""))
    rows = values(absent.append_column("elsewhere", elsewhere), "product", "file", "state", "left_at", "elsewhere")
    fates = []
    for product, file, state, left_at, is_elsewhere in rows:
        if product and state == State.LISTED and not is_elsewhere and has_left(product, file):
            left_at = look.time
        volume = unmounted.get(ListedFile(product, file))
        fates.append({
            "state": state_of(product, file, is_elsewhere).value,
            "left_at": left_at,
            "volume": volume and printable(volume.mount_point),
            "awaited": volume and not volume.accepted,
        })  # fmt: skip
    for name in ("state", "left_at", "volume", "awaited"):
        absent = with_column(absent, name, pa.array([fate[name] for fate in fates], FILES.field(name).type))
    return absent


def with_audit(catalogue: Catalogue, tables: Path, copies: pa.Table) -> Catalogue:
    """Give the files their roles in the audit whose tables are in this folder.

    `copies` has the columns `product`, `file` and `counts`, for each listed file that the audit took.
    """
    products = read_table(tables, "products", ["product", "mode", "reason", "present"])
    files = catalogue.files
    if not pc.all(products["present"], min_count=0).as_py():
        removed = _removed_files(tables)
        files = _with_removed(files, removed)
        copies = pa.concat_tables([with_schema(copies.schema, removed, counts=True), copies])
    # A removed product whose extract is lost has counted, and must go on being missed.
    has_no_numbers = pc.and_(pc.is_null(products["mode"]), pc.invert(is_in(products["reason"], [Reason.EXTRACT_LOST])))
    is_unreadable = pc.is_in(files["product"], products["product"].filter(has_no_numbers))
    counts = copies["counts"].take(pc.index_in(key_of(files), key_of(copies)))  # Null for a file that was not taken.
    if_it_counts = pc.if_else(is_unreadable, Role.UNREADABLE.value, Role.COUNTED.value)
    return replace(catalogue, files=with_column(files, "role", pc.if_else(counts, if_it_counts, Role.DUPLICATE.value)))


def _removed_files(tables: Path) -> pa.Table:
    """The files whose extracts stood for removed products in an audit, as they were when they were read."""
    products = read_table(tables, "products", ["product", "file", "file_size", "file_mtime_ns", "present"])
    removed = products.filter(pc.invert(products["present"])).drop_columns("present").rename_columns(FILE.names)
    return removed.group_by(FILE.names, use_threads=False).aggregate([])


def _with_removed(files: pa.Table, removed: pa.Table) -> pa.Table:
    """Enter removed products' files. Another results folder may have read them, so that this one never listed them."""
    keys, removed_keys = key_of(files), key_of(removed)
    position = pc.index_in(keys, removed_keys)
    for name in ("size", "mtime_ns"):
        files = with_column(files, name, pc.coalesce(removed[name].take(position), files[name]))
    unknown = removed.filter(pc.invert(pc.is_in(removed_keys, keys)))
    return pa.concat_tables([files, with_schema(FILES, unknown, state=State.GONE.value)])


def without_roles(catalogue: Catalogue, products: Collection[str]) -> Catalogue:
    """Take the roles from these products' files, whose extracts `prune` frees, so that no run will miss them."""
    files = catalogue.files
    roles = pc.if_else(is_in(files["product"], products), pa.scalar(None, pa.string()), files["role"])
    return replace(catalogue, files=with_column(files, "role", roles))
