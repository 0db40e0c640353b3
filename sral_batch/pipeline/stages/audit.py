"""The audit stage: extract a job's new products, judge all of them, and write its part of the tables."""

import heapq
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from sral_batch import layout
from sral_batch.archive.mounts import Mounts
from sral_batch.archive.sources import is_deleted, printable
from sral_batch.audit import copies
from sral_batch.audit.defects import defect_rows
from sral_batch.audit.holes import hole_rows
from sral_batch.audit.rows import PooledStatistics, ProductAudit, summarise_product, unreadable_product
from sral_batch.compare.valid_records import valid_interval_rows, valid_tracks
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import Failure, Reason, Unfetched
from sral_batch.execution.workers import in_batches
from sral_batch.extracts.loader import ExtractLoader, Loaded
from sral_batch.extracts.model import Copy
from sral_batch.extracts.repack import MAX_PER_PACK
from sral_batch.intervals import IntervalSet
from sral_batch.level2.offsets import offset_rows
from sral_batch.pipeline.index import Index
from sral_batch.pipeline.items import Item
from sral_batch.pipeline.json_files import read_record
from sral_batch.pipeline.manifests import AuditManifest, Fetched
from sral_batch.pipeline.outcomes import Outcome
from sral_batch.pipeline.stages.context import Context, problem_row
from sral_batch.pipeline.stages.extract_job import ExtractJob
from sral_batch.pipeline.stages.stored_order import in_stored_order
from sral_batch.series.ocean import ocean_tables
from sral_batch.series.placing import placed_modes, record_interval_rows
from sral_batch.tables.rows.products import CopyRow, ProblemRow, ProductRow
from sral_batch.tables.storage import TableWriter

# A batch of products to read becomes one pack. It is all that a kill can cost, and clusters limit file counts.
MIN_PER_PACK = 10
MANY_PER_THREAD, MIN_PER_PACK_OF_MANY = 100, 3
"""With so many products a thread the packs are nearly all full, and a few small ones at the end do no harm."""
MAX_BYTES_PER_PACK = 4e9
"""Of the products that are read for one pack."""
FEW_PACKS = 3
"""So many threads are kept busy even if their packs are small."""
AGED_OUT = Failure(Reason.REMOVED, "it left the archive between the listing and its reading")


@dataclass
class ItemResult:
    """What a reader process returns for one product."""

    audit: ProductAudit
    copies: list[CopyRow]
    n_valid: int
    """Its valid values within its period. A product without any supersedes no other."""
    n_unreadable: int
    """The number of its copies that cannot be read."""
    problems: list[ProblemRow]


def run(context: Context) -> Outcome:
    """Audit the products of a job."""
    manifest = context.manifest(AuditManifest)
    job = ExtractJob(context, manifest.settings)
    items = job.with_entries(manifest.items)
    # What an earlier run's fetch job stored is in the catalogue already.
    if (fetched := _fetched(context)).run == context.index.run:
        items = _with_fetched_entries(items, fetched)
    # Whether a product is superseded depends on the audits of its later issues, so those go first.
    reissued = sorted((item for item in items if item.later), key=lambda item: item.name.issue, reverse=True)
    items = [item for item in items if not item.later] + reissued

    pool, rows, without_data, n_unreadable = PooledStatistics(), list[ProductRow](), set[str](), 0
    with job.writing() as tables:

        def add(item: Item, result: ItemResult) -> None:
            nonlocal n_unreadable
            if _has_aged_out(item, result, context.index):
                result.audit = unreadable_product(item.name, item.copies[0].source, AGED_OUT)
            if not result.n_valid:
                without_data.add(item.name.product)
            later = IntervalSet(interval for product, interval in item.later if product not in without_data)
            for mode in result.audit.modes:
                mode.row["superseded"], mode.row["present"] = later.covers_most_of(item.name.interval_s), item.present
                rows.append(mode.row)
            _write_product(result, tables)
            pool.add(result.audit.modes)
            job.problems += result.problems
            n_unreadable += result.n_unreadable

        _audit_in_order(job, items, fetched.unfetched, add)
        order = {item.name.product: at for at, item in enumerate(manifest.items)}
        for row in sorted(rows, key=lambda row: order[row["product"]]):
            tables["products"].add_row(row)
        _write_pool(pool, tables)
    outcome = job.finish()
    outcome.failures = n_unreadable
    outcome.n_renewable = len({row["product"] for row in rows if row["old_extract"] and row["present"]})
    return outcome


def _has_aged_out(item: Item, result: ItemResult, index: Index) -> bool:
    """Whether a product could not be read because it was deleted after the listing.

    The files are missing too where this host lacks the archive, or a volume of it.
    """
    if result.audit.modes[0].row["reason"] != Reason.NO_ACCESS:
        return False
    mounts = Mounts()
    is_mounted = all(mounts.file_system(point) is not None for point in index.mount_points)
    return (
        is_mounted and all(map(os.path.exists, index.roots)) and all(is_deleted(it.source.file) for it in item.copies)
    )


def _fetched(context: Context) -> Fetched:
    """What this job's fetch job downloaded. Nothing if it has none."""
    if context.key not in context.index.jobs.get("fetch", {}):
        return Fetched()
    return read_record(Fetched, layout.job_folder("fetch", context.key) / layout.FETCHED)


def _with_fetched_entries(items: list[Item], fetched: Fetched) -> list[Item]:
    new = {(entry.product, entry.file): entry for entry in fetched.entries}

    def with_new(item: Item) -> Item:
        return item.with_entries(lambda copy: new.get((item.name.product, copy.source.file), copy.entry))

    return [with_new(item) for item in items]


def _audit_in_order(
    job: ExtractJob, items: list[Item], unfetched: Mapping[str, str], add: Callable[[Item, ItemResult], None]
) -> None:
    """Audit the items in parallel, and call `add` on each in their order, so that every run gives the same sums.

    Products to read and products to load are batched apart, so a result may have to wait for those before it.
    """
    threads, position = job.context.workers.width(), {item.name: at for at, item in enumerate(items)}
    unread = [item for item in items if item.unread]
    unread = in_stored_order(unread, lambda item: (item.name, item.unread[0]), job.settings.limits, job.context.workers)
    to_read, to_load = pack_batches(unread, threads), in_batches([item for item in items if not item.unread], threads)
    batches = list(heapq.merge(to_read, to_load, key=lambda batch: position[batch[0].name]))
    waiting: dict[int, ItemResult] = {}
    n_added = 0

    def consume(batch: Sequence[Item], results: list[ItemResult]) -> None:
        nonlocal n_added
        waiting.update(zip((position[item.name] for item in batch), results, strict=True))
        while n_added in waiting:
            add(items[n_added], waiting.pop(n_added))
            n_added += 1

    job.for_each_batch(partial(_audit_batch, job.settings, unfetched), batches, consume)


def pack_batches(items: Sequence[Item], threads: int) -> list[Sequence[Item]]:
    """Cut products to read into batches: few, as each leaves a pack, and smaller at the end, to finish together."""
    fewest = min(MIN_PER_PACK, -(-len(items) // min(threads, FEW_PACKS)))
    if len(items) >= MANY_PER_THREAD * threads:
        fewest = MIN_PER_PACK_OF_MANY
    batches, first = list[Sequence[Item]](), 0
    while first < len(items):
        left = len(items) - first
        size = min(max(left // (2 * threads), fewest), MAX_PER_PACK)
        if left < (threads + 1) * fewest:  # The last round, in equal shares.
            size = -(-left // max(min(left // fewest, threads), min(threads, FEW_PACKS) - len(batches), 1))
        size = min(size, left)
        while (
            size > 1 and sum(each.size for it in items[first : first + size] for each in it.unread) > MAX_BYTES_PER_PACK
        ):
            size -= 1
        batches.append(items[first : first + size])
        first += size
    return batches


def _audit_batch(
    settings: AuditSettings, unfetched: Mapping[str, str], loader: ExtractLoader, items: Sequence[Item]
) -> list[ItemResult]:
    return [audit_item(loader, item, settings, unfetched) for item in items]


def audit_item(loader: ExtractLoader, item: Item, settings: AuditSettings, unfetched: Mapping[str, str]) -> ItemResult:
    """Audit one product from the best of its copies. `unfetched` says, by remote file, why its download failed."""
    loaded, not_fetched = list[Loaded](), {}

    def attempt(copy: Copy) -> bool | None:
        try:
            loaded.append(loader.obtain(item.name, copy, item.present, item.known))
        except Unfetched as error:
            not_fetched[copy.source] = unfetched.get(copy.source.file, str(error))
            return None
        return loaded[-1].reading.complete if loaded[-1].reading.extract else None

    item.try_copies(attempt)
    listed = [source for source, _ in item.copies]
    readings = [
        copies.CopyReading(source.file, reading, location.checksum if location else source.file, source not in listed)
        for source, reading, location in loaded
    ]
    choice, n_valid = copies.choose(readings, settings), 0
    if not_fetched and choice.judgements is None:  # The copy that could not be fetched may be sound.
        chosen, cause = next(iter(not_fetched.items()))
        message = copies.ANOTHER_COPY.join([cause, *(failure.message for failure in choice.failures)])
        audit, not_fetched = unreadable_product(item.name, chosen, Failure(Reason.UNFETCHED, message)), {}
    else:
        chosen, reading = loaded[choice.position].source, choice.reading
        if choice.judgements is None or reading.extract is None:
            audit = unreadable_product(item.name, chosen, choice.failure)
        else:
            audit = summarise_product(chosen, reading, choice.judgements, settings)
            audit.other_rows += defect_rows(choice, [each.source for each in loaded])
            valid = valid_tracks(reading.extract, choice.judgements)
            audit.other_rows += valid_interval_rows(item.name, valid)
            in_time = placed_modes(reading.extract, valid)
            audit.other_rows += (("record_intervals", row) for row in record_interval_rows(reading.extract, in_time))
            audit.other_columns += ocean_tables(reading.extract, choice.judgements, in_time, settings)
            audit.other_rows += hole_rows(reading.extract)
            audit.other_rows += offset_rows(reading.extract, choice.judgements, settings)
            n_valid = copies.count_values(reading.extract, choice.judgements).own

    locations = {each.source: each.location for each in loaded}
    messages = dict(zip(locations, choice.messages, strict=True)) if choice.judgements else {}
    rows = [
        CopyRow(
            product=item.name.product,
            file=printable(source.file),
            counts=source == chosen,
            message=printable(messages.get(source, "")),
            pack=(location := locations.get(source)) and location.pack,
            number=location.number if location else None,
            checksum=location and location.checksum,
        )
        for source in dict.fromkeys([*listed, *locations])
    ]
    problems = [
        problem_row("fetch", source.path, Failure(Reason.UNFETCHED, f"this copy could not be fetched: {cause}"))
        for source, cause in not_fetched.items()
    ]
    problems += [_hidden_products(each) for each in loaded if each.reading.other_products and item.present]
    if item.present:
        problems += [problem_row("audit", loaded[0].source.file, each) for each in choice.reading.passed_over]
        if extract := choice.reading.extract:
            problems += [problem_row("audit", chosen.file, each) for each in extract.defects[:1]]
    return ItemResult(
        audit, rows, n_valid, sum(bool(each.reading.refusal(settings.verify_md5)) for each in loaded), problems
    )


def _hidden_products(loaded: Loaded) -> ProblemRow:
    """The problem of a zip or tar that bears one product's name and also holds others."""
    first, *others = loaded.reading.other_products
    more = f" and {len(others):,} more" if others else ""
    message = f"it bears one product's name, but also holds {first}{more}: unpack it, or give it a name of no product"
    return problem_row("discovery", loaded.source.file, Failure(Reason.HIDES_PRODUCTS, message))


def _write_pool(pool: PooledStatistics, tables: dict[str, TableWriter]) -> None:
    for row in pool.cycles():
        tables["cycles"].add_row(row)
    parts = {"histograms": pool.histograms, "profiles": pool.profiles, "cells": pool.cells, "passes": pool.passes}
    for name, blocks in parts.items():
        for columns in blocks():
            tables[name].add_columns(columns)


def _write_product(result: ItemResult, tables: dict[str, TableWriter]) -> None:
    for mode in result.audit.modes:
        if mode.outliers:
            tables["outliers"].add_columns({"product": mode.row["product"], "mode": mode.row["mode"]} | mode.outliers)
    for copy in result.copies:
        tables["copies"].add_row(copy)
    for name, row in result.audit.other_rows:
        tables[name].add_row(row)
    for name, columns in result.audit.other_columns:
        tables[name].add_columns(columns)
