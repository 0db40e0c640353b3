"""Audit the products of one shard, and write its tables."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from sral_batch.archive.names import known_name
from sral_batch.archive.sources import Source, first_readable
from sral_batch.audit.pooling import Pool
from sral_batch.audit.product import ModeAudit, audit_source, unreadable
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import UnreadableProduct
from sral_batch.execution.isolation import isolated
from sral_batch.execution.outcome import Outcome
from sral_batch.execution.spread import Workers
from sral_batch.tables.storage import writing
from sral_batch.tables.verdicts import Verdict


class Entry(NamedTuple):
    product: str
    copies: list[Source]
    superseded: bool


def audit_entry(settings: AuditSettings, entry: Entry) -> list[ModeAudit]:
    """The audit of the first copy that can be read."""
    name = known_name(entry.product)
    try:
        return first_readable(
            entry.copies, lambda source: isolated(audit_source, (name, source, settings), settings.limits.max_seconds)
        )
    except UnreadableProduct as error:
        return unreadable(name, entry.copies[0], str(error))


def run(manifest: dict[str, Any], settings: AuditSettings, folder: Path, workers: Workers) -> Outcome:
    entries = [Entry(name, [Source(*copy) for copy in copies], old) for name, copies, old in manifest["products"]]
    pool, outcome = Pool(), Outcome()
    with writing(folder, "products") as products, writing(folder, "outliers") as outliers:
        for entry, audits in zip(entries, workers.map(partial(audit_entry, settings), entries), strict=True):
            for audit in audits:
                audit.row["superseded"] = entry.superseded
                products.add_row(audit.row)
                if audit.outliers:
                    outliers.add_columns({"product": entry.product, "mode": audit.row["mode"]} | audit.outliers)
            pool.add(audits)
            first = audits[0].row
            outcome.failures += first["verdict"] == Verdict.UNREADABLE
            outcome.stale |= any(source.has_changed() for source in entry.copies)
            if (stated := first.get("header_satellite")) not in (None, first["satellite"]):
                outcome.constants[stated] = settings.calibrations.digest(stated)

    with writing(folder, "cycles") as cycles:
        for row in pool.cycles():
            cycles.add_row(row)
    parts = {
        "histograms": pool.histograms(),
        "profiles": pool.profiles(),
        "cells": pool.cells(),
        "passes": pool.passes(),
    }
    for name, blocks in parts.items():
        with writing(folder, name) as table:
            for columns in blocks:
                table.add_columns(columns)
    return outcome
