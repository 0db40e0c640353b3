"""Correct the products of one shard, and list what became of every product."""

from functools import partial
from pathlib import Path
from typing import Any

from sral_batch.audit.audited import Audited, Failure, attempt, audited_products
from sral_batch.config.settings import AuditSettings
from sral_batch.correction.corrected_copy import correct_product
from sral_batch.execution.outcome import Outcome
from sral_batch.execution.spread import Workers
from sral_batch.tables.spreadsheet import write_csv
from sral_batch.tables.storage import read_table, schema, writing


def why_not(rows: list[dict[str, Any]]) -> str | None:
    """Why a product cannot be corrected. A copy states one calibration, so every mode with data needs an offset."""
    lacking = [row for row in rows if row["offset_db"] is None]
    blocking = [row for row in lacking if not row["message"].startswith("no valid record")]
    if not blocking and len(lacking) < len(rows):
        return None
    row = (blocking or lacking)[0]
    return f"no offset ({' '.join(filter(None, (row['mode'], row['verdict'])))}): {row['message']}"


def _correct(settings: AuditSettings, dest: Path, drafts: Path, product: Audited) -> dict[str, Any]:
    result = attempt(correct_product, settings, (dest, drafts), product)
    if isinstance(result, Failure):
        return {"product": product.name.product, "status": "refused", "message": result.message}
    return result


def run(manifest: dict[str, Any], settings: AuditSettings, folder: Path, workers: Workers) -> Outcome:
    products = list(audited_products(manifest["rows"]).values())
    with writing(folder, "corrections") as table:
        for row in workers.map(partial(_correct, settings, Path(manifest["dest"]), Path(manifest["drafts"])), products):
            table.add_row(row)
    return Outcome()


def write_list(path: Path, folders: list[Path], skipped: dict[str, str]) -> list[dict[str, Any]]:
    rows = [row for folder in folders for row in read_table(folder, "corrections").to_pylist()]
    rows += [{"product": product, "status": "skipped", "message": reason} for product, reason in skipped.items()]
    rows.sort(key=lambda row: row["product"])
    write_csv(path, schema("corrections").names, rows)
    return rows
