"""Which products can be corrected, and the list of what became of each."""

from pathlib import Path
from typing import Any

from sral_batch.tables.spreadsheet import write_csv
from sral_batch.tables.storage import read_table, schema


def why_not(rows: list[dict[str, Any]]) -> str | None:
    """Why a product cannot be corrected. A copy states one calibration, so every mode with data needs an offset."""
    if not rows[0]["present"]:
        return "it has left the archive"
    if rows[0]["level"] == "L2":
        return "Level 2 is not rewritten: use the table level2_offsets, or sral_batch.corrected_sigma0"
    lacking = [row for row in rows if row["offset_db"] is None]
    blocking = [row for row in lacking if not row["message"].startswith("no valid record")]
    if not blocking and len(lacking) < len(rows):
        return None
    row = (blocking or lacking)[0]
    return f"no offset ({' '.join(filter(None, (row['mode'], row['verdict'])))}): {row['message']}"


def write_list(path: Path, folders: list[Path], skipped: dict[str, str]) -> list[dict[str, Any]]:
    rows = [row for folder in folders for row in read_table(folder, "corrections").to_pylist()]
    rows += [{"product": product, "status": "skipped", "message": reason} for product, reason in skipped.items()]
    rows.sort(key=lambda row: row["product"])
    write_csv(path, schema("corrections").names, rows)
    return rows
