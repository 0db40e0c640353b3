"""Audit one product of a job, from whichever of its copies counts."""

import heapq
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from sral_batch import atomic, layout, typed
from sral_batch.archive.sources import printable
from sral_batch.audit import copies
from sral_batch.audit.rows import Pool, ProductAudit, summarise, unreadable
from sral_batch.compare.valid_records import valid_interval_rows
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import Failure, Reason, Unfetched
from sral_batch.extracts.loader import ExtractLoader, Loaded, ReadLog, StoreConfig, with_loader
from sral_batch.extracts.model import Copy
from sral_batch.extracts.repack import MAX_PER_PACK
from sral_batch.intervals import IntervalSet
from sral_batch.level2.offsets import offset_rows
from sral_batch.pipeline.manifests import FETCHED, AuditManifest, Fetched, Item, Outcome
from sral_batch.pipeline.stages.context import Context, JobOutput, in_batches, problem_row
from sral_batch.tables.rows.products import CopyRow, ProblemRow, ProductRow
from sral_batch.tables.storage import TableWriter


@dataclass
class ItemResult:
    audit: ProductAudit
    copies: list[CopyRow]
    n_valid: int
    n_unreadable: int
    """Of its copies."""
    problems: list[ProblemRow]


def audit_item(loader: ExtractLoader, item: Item, settings: AuditSettings, unfetched: Mapping[str, str]) -> ItemResult:
    """`unfetched` has the cause for each remote file that could not be had."""
    obtained, lacking = list[Loaded](), {}
    for tier in item.tiers:
        for copy in tier:
            try:
                obtained.append(loader.obtain(item.name, copy, item.present, item.known))
            except Unfetched as error:
                lacking[copy.source] = unfetched.get(copy.source.file, str(error))
        if any(each.reading.extract for each in obtained):
            break
    candidates = [
        copies.CopyReading(
            reading.extract, location.checksum if location else source.file, reading.refusal(settings.verify_md5)
        )
        for source, reading, location in obtained
    ]
    choice = copies.choose(candidates, settings)
    n_unreadable = sum(bool(candidate.refusal) for candidate in candidates)
    if lacking and choice.judgements is None:  # What could not be fetched may be sound.
        counting, cause = next(iter(lacking.items()))
        message = copies.ANOTHER_COPY.join([cause, *(failure.message for failure in choice.failures)])
        audit = unreadable(item.name, counting, Failure(Reason.UNFETCHED, message))
        n_valid, lacking = 0, {}
    else:
        counting, reading, _ = obtained[choice.position]
        if choice.judgements is None or reading.extract is None:
            audit, n_valid = unreadable(item.name, counting, choice.failure), 0
        else:
            audit = summarise(counting, reading, choice.judgements, settings)
            audit.further += valid_interval_rows(reading.extract, choice.judgements)
            audit.further += offset_rows(reading.extract, choice.judgements, settings)
            n_valid = copies.n_valid(reading.extract, choice.judgements)

    locations = {each.source: each.location for each in obtained}
    messages = dict(zip(locations, choice.messages, strict=True)) if choice.judgements else {}
    rows = [
        CopyRow(
            product=item.name.product,
            file=printable(source.file),
            counts=source == counting,
            message=printable(messages.get(source, "")),
            pack=(location := locations.get(source)) and location.pack,
            number=location.number if location else None,
            checksum=location and location.checksum,
        )
        for source, _ in item.copies
    ]
    problems = [
        problem_row("fetch", source.path, Failure(Reason.UNFETCHED, f"this copy could not be fetched: {cause}"))
        for source, cause in lacking.items()
    ]
    problems += [_strays(each) for each in obtained if each.reading.strays and item.present]
    return ItemResult(audit, rows, n_valid, n_unreadable, problems)


def _strays(obtained: Loaded) -> ProblemRow:
    first, *others = obtained.reading.strays
    more = f" and {len(others):,} more" if others else ""
    message = f"it bears one product's name, but also holds {first}{more}: unpack it, or give it a name of no product"
    return problem_row("discovery", obtained.source.file, Failure(Reason.HIDES_PRODUCTS, message))


# A batch of products to read becomes one pack. It is all that a kill can cost, and clusters limit file counts.
FEWEST_A_PACK = 10
MANY_A_THREAD, FEWEST_OF_MANY = 100, 3
"""Where the packs are nearly all full, a few small ones at the end do no harm."""
MOST_BYTES_A_PACK = 4e9
FEW_PACKS = 3
"""So many threads are kept busy even if their packs are small."""


def _audit_batch(
    loader: ExtractLoader, items: Sequence[Item], settings: AuditSettings, unfetched: Mapping[str, str]
) -> list[ItemResult]:
    return [audit_item(loader, item, settings, unfetched) for item in items]


def _in_reader(
    store_config: StoreConfig, settings: AuditSettings, unfetched: Mapping[str, str], items: Sequence[Item]
) -> tuple[list[ItemResult], ReadLog]:
    return with_loader(store_config, _audit_batch, items, settings, unfetched)


def pack_batches(items: Sequence[Item], threads: int) -> list[Sequence[Item]]:
    """Few batches, since each leaves a file; smaller ones at the end, so that the threads finish together."""
    fewest = min(FEWEST_A_PACK, -(-len(items) // min(threads, FEW_PACKS)))
    if len(items) >= MANY_A_THREAD * threads:
        fewest = FEWEST_OF_MANY
    batches, first = list[Sequence[Item]](), 0
    while first < len(items):
        left = len(items) - first
        size = min(max(left // (2 * threads), fewest), MAX_PER_PACK)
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


def _audits(part: JobOutput, items: list[Item], unfetched: Mapping[str, str]) -> Iterator[tuple[Item, ItemResult]]:
    """In the order of the items, whichever of them are read, so that every run gives the same sums."""
    task, workers = partial(_in_reader, part.store_config, part.settings, unfetched), part.context.workers
    position = {item.name: at for at, item in enumerate(items)}

    def stream(batches: list[Sequence[Item]]) -> Iterator[tuple[Item, ItemResult]]:
        for batch, (results, log) in zip(batches, workers.map_batches(task, batches), strict=True):
            part.log.add(log)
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

    part, pool = JobOutput(context, settings), Pool()
    rows, hollow = list[ProductRow](), set[str]()
    failures, constants = 0, {}
    with part.writing() as tables:
        for item, done in _audits(part, items, fetched.unfetched):
            if not done.n_valid:
                hollow.add(item.name.product)
            later = IntervalSet(span for product, span in item.later if product not in hollow)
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


def _write(done: ItemResult, tables: dict[str, TableWriter]) -> None:
    for mode in done.audit.modes:
        if mode.outliers:
            tables["outliers"].add_columns({"product": mode.row["product"], "mode": mode.row["mode"]} | mode.outliers)
    for copy in done.copies:
        tables["copies"].add_row(copy)
    for name, row in done.audit.further:
        tables[name].add_row(row)
