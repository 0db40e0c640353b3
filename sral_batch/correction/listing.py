"""Which products can be corrected, and the list of what became of each."""

from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path

from sral_batch.errors import Reason
from sral_batch.tables.codes import Verdict
from sral_batch.tables.rows.products import CorrectionRow, ProductRow
from sral_batch.tables.storage import read_table, schema, write_csv


class Status(StrEnum):
    """What lies in the destination for a product: the column `status` of corrections.csv."""

    CORRECTED = "corrected"
    SKIPPED = "skipped"
    OUTDATED = "outdated"
    REFUSED = "refused"


def why_not_correctable(rows: list[ProductRow]) -> str | None:
    """Why a product cannot be corrected, from its rows of the products table. None if it can.

    A copy states one calibration, so every mode with data needs offsets.
    """
    if not rows[0]["present"]:
        return "it has left the archive"
    if rows[0]["level"] == "L2":
        return "Level 2 is not rewritten: use the table level2_offsets, or sral_batch.corrected_sigma0"
    lacking = [row for row in rows if not _may_have_offsets(row)]
    blocking = [row for row in lacking if row["reason"] != Reason.NO_VALID_RECORD]
    if not blocking and len(lacking) < len(rows):
        return None
    row = (blocking or lacking)[0]
    return no_offset(row["mode"], row["verdict"], row["message"])


def no_offset(mode: str | None, verdict: str, message: str) -> str:
    """The message for a product that is skipped because this mode has no offset."""
    return f"no offset ({' '.join(filter(None, (mode, verdict)))}): {message}"


def write_corrections(path: Path, folders: list[Path], skipped: dict[str, str]) -> list[CorrectionRow]:
    """Write corrections.csv from the jobs' folders and the skipped products with their messages. Return its rows."""
    rows: list[CorrectionRow] = [row for folder in folders for row in read_table(folder, "corrections").to_pylist()]
    rows += [CorrectionRow(product=each, status=Status.SKIPPED.value, message=why) for each, why in skipped.items()]
    rows.sort(key=lambda row: row["product"])
    write_csv(path, schema("corrections").names, rows)
    return rows


def outdated_warning(statuses: Iterable[str], dest: Path) -> str | None:
    """The warning that the destination holds outdated copies. None if it holds none."""
    if not (count := sum(status == Status.OUTDATED for status in statuses)):
        return None
    copies = "1 outdated copy" if count == 1 else f"{count:,} outdated copies"
    return f"Warning: {dest} holds {copies}, which this run could not make again. Nothing was deleted: see the list."


def _may_have_offsets(row: ProductRow) -> bool:
    if row["offset_db"] is not None or row["offsets_by_record"]:
        return True
    # Results from before there were segments call a product that switches calibration unexplained.
    return row["offsets_by_record"] is None and row["verdict"] == Verdict.UNEXPLAINED
