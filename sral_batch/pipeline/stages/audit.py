"""Extract what is new, and audit every product of a job."""

import heapq
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

from sral_batch import atomic, typed
from sral_batch.audit.pooling import Pool
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.entries import Copy
from sral_batch.extracts.loose import MOST_A_PACK
from sral_batch.extracts.supply import Receipt, Shelf, Supply, supplied
from sral_batch.migration.spans import Timeline
from sral_batch.pipeline import layout
from sral_batch.pipeline.manifests import FETCHED, AuditManifest, Fetched, Item, Outcome
from sral_batch.pipeline.stages.context import Context
from sral_batch.pipeline.stages.copies import Done, audit_item
from sral_batch.pipeline.stages.parts import Part, in_batches
from sral_batch.tables.rows.products import ProductRow
from sral_batch.tables.storage import TableWriter

# A batch of products to read becomes one pack. It is all that a kill can cost, and clusters limit file counts.
FEWEST_A_PACK = 10
MANY_A_THREAD, FEWEST_OF_MANY = 100, 3
"""Where the packs are nearly all full, a few small ones at the end do no harm."""
MOST_BYTES_A_PACK = 4e9
FEW_PACKS = 3
"""So many threads are kept busy even if their packs are small."""


def _audit_batch(
    supply: Supply, items: Sequence[Item], settings: AuditSettings, unfetched: Mapping[str, str]
) -> list[Done]:
    return [audit_item(supply, item, settings, unfetched) for item in items]


def _in_reader(
    shelf: Shelf, settings: AuditSettings, unfetched: Mapping[str, str], items: Sequence[Item]
) -> tuple[list[Done], Receipt]:
    return supplied(shelf, _audit_batch, items, settings, unfetched)


def pack_batches(items: Sequence[Item], threads: int) -> list[Sequence[Item]]:
    """Few batches, since each leaves a file; smaller ones at the end, so that the threads finish together."""
    fewest = min(FEWEST_A_PACK, -(-len(items) // min(threads, FEW_PACKS)))
    if len(items) >= MANY_A_THREAD * threads:
        fewest = FEWEST_OF_MANY
    batches, first = list[Sequence[Item]](), 0
    while first < len(items):
        left = len(items) - first
        size = min(max(left // (2 * threads), fewest), MOST_A_PACK)
        if left < (threads + 1) * fewest:  # The last round, in equal shares.
            size = -(-left // max(min(left // fewest, threads), min(threads, FEW_PACKS) - len(batches), 1))
        size = min(size, left)
        while (
            size > 1 and sum(each.size for it in items[first : first + size] for each in it.unread) > MOST_BYTES_A_PACK
        ):
            size -= 1
        batches.append(items[first : first + size])
        first += size
    return batches


def _audits(part: Part, items: list[Item], unfetched: Mapping[str, str]) -> Iterator[tuple[Item, Done]]:
    """In the order of the items, whichever of them are read, so that every run gives the same sums."""
    task, workers = partial(_in_reader, part.shelf, part.settings, unfetched), part.context.workers
    position = {item.name: at for at, item in enumerate(items)}

    def stream(batches: list[Sequence[Item]]) -> Iterator[tuple[Item, Done]]:
        for batch, (results, receipt) in zip(batches, workers.map_batches(task, batches), strict=True):
            part.receipt.add(receipt)
            yield from zip(batch, results, strict=True)

    threads = workers.width()
    to_read = pack_batches([item for item in items if item.unread], threads)
    to_load = in_batches([item for item in items if not item.unread], threads)
    return heapq.merge(stream(to_read), stream(to_load), key=lambda each: position[each[0].name])


def _fetched(context: Context) -> Fetched:
    path = layout.job_folder("fetch", context.key) / FETCHED
    return typed.restore(Fetched, atomic.read_json(path)) if context.index.inputs("audit", context.key) else Fetched()


def _with_entries(items: list[Item], fetched: Fetched) -> list[Item]:
    new = {(entry.product, entry.file): entry for entry in fetched.entries}
    return [
        item._replace(copies=[Copy(it, new.get((item.name.product, it.file), old)) for it, old in item.copies])
        for item in items
    ]


def run(context: Context) -> Outcome:
    manifest = context.manifest(AuditManifest)
    settings, items = context.running(manifest.settings), manifest.items
    if not context.job.pending:  # Only force makes Snakemake repeat a finished job.
        items = [item.afresh(remote=False) if item.present else item for item in items]
    # The plan knew the entries of an earlier run's fetch job, and knew them better.
    if (fetched := _fetched(context)).run == context.index.run:
        items = _with_entries(items, fetched)
    # Whether a product is superseded depends on the audits of its later issues, so those go first.
    contested = sorted((item for item in items if item.later), key=lambda item: item.name.created, reverse=True)
    items = [item for item in items if not item.later] + contested

    part, pool = Part(context, settings), Pool()
    rows, hollow = list[ProductRow](), set[str]()
    failures, constants = 0, {}
    with part.writing() as tables:
        for item, done in _audits(part, items, fetched.unfetched):
            if not done.n_valid:
                hollow.add(item.name.product)
            later = Timeline(span for product, span in item.later if product not in hollow)
            for mode in done.audit.modes:
                mode.row["superseded"], mode.row["present"] = later.covers_most_of(item.name.span_s), item.present
                rows.append(mode.row)
            _write(done, tables)
            pool.add(done.audit.modes)
            part.problems += done.problems
            failures += done.n_unreadable
            if (stated := rows[-1].get("header_satellite")) and stated != item.name.satellite:
                constants[stated] = settings.calibrations.digest(stated)
        order = {item.name.product: at for at, item in enumerate(manifest.items)}
        for row in sorted(rows, key=lambda row: order[row["product"]]):
            tables["products"].add_row(row)
        _write_pool(pool, tables)
    outcome = part.outcome()
    outcome.failures, outcome.constants = failures, constants
    return outcome


def _write_pool(pool: Pool, tables: dict[str, TableWriter]) -> None:
    for row in pool.cycles():
        tables["cycles"].add_row(row)
    parts = {"histograms": pool.histograms, "profiles": pool.profiles, "cells": pool.cells, "passes": pool.passes}
    for name, blocks in parts.items():
        for columns in blocks():
            tables[name].add_columns(columns)


def _write(done: Done, tables: dict[str, TableWriter]) -> None:
    for mode in done.audit.modes:
        if mode.outliers:
            tables["outliers"].add_columns({"product": mode.row["product"], "mode": mode.row["mode"]} | mode.outliers)
    for copy in done.copies:
        tables["copies"].add_row(copy)
    for name, row in done.audit.further:
        tables[name].add_row(row)
