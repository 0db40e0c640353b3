"""Write and read the file catalogue. It is one Parquet file, so that it is replaced whole."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pydantic import TypeAdapter

from sral_batch import layout, migrate
from sral_batch.catalogue.identities import Identity, identity_rows
from sral_batch.catalogue.model import FILES, READINGS, Catalogue, Notes, State, is_in, key_of, with_schema
from sral_batch.catalogue.updates import with_audit, without_roles
from sral_batch.errors import UsageError
from sral_batch.tables.storage import read_table
from sral_batch.versioned_parquet import VersionedParquet

FORMAT = VersionedParquet(
    version=1,
    version_key=b"sral_batch_catalogue_version",
    content_key=b"notes",
    subject="the file catalogue",
    remedy="restore it, or delete it while every volume is mounted, and the next run makes it again",
)
_NOTES = TypeAdapter(Notes)


def write_catalogue(path: Path, catalogue: Catalogue) -> None:
    """Write a catalogue atomically: the listed files, then the readings, and the notes as JSON in the metadata."""
    notes = _NOTES.dump_python(catalogue.notes)  # Its JSON mode would refuse a path with undecodable bytes.
    notes["listed_at"] = notes["listed_at"] and notes["listed_at"].isoformat()
    FORMAT.write(path, notes, pa.concat_tables([catalogue.files, catalogue.readings], promote_options="default"))


def read_catalogue(path: Path) -> Catalogue | None:
    """Read the catalogue in this file. None if there is no file; UsageError if it is damaged or of another format."""
    return FORMAT.read(path, _restored)


def read_pack_index(path: Path) -> Catalogue:
    """Read only which packs hold each product, which is all that `Catalogue.store` needs."""
    return FORMAT.read(path, _restored, ["product", "pack"]) or Catalogue()


def open_catalogue(out: Path, extracts: Path) -> Catalogue:
    """Open the catalogue of a results folder with this store of extracts, or rebuild it if there is none.

    A rebuilt one has no readings yet: `with_packs` takes those from the packs.
    """
    return read_catalogue(out / layout.CATALOGUE) or _rebuilt(out, extracts)


def _rebuilt(out: Path, extracts: Path) -> Catalogue:
    """Make a catalogue of what else a results folder says of its last run, which may be nothing."""
    notes, remembered = migrate.last_listing(out) or ({}, FILES.empty_table())
    catalogue = Catalogue(with_schema(FILES, remembered), notes=_NOTES.validate_python(notes))
    with suppress(UsageError, OSError):  # Tables that are missing or damaged say nothing.
        catalogue = without_roles(_with_tables(catalogue, out / layout.TABLES), migrate.freed_products(out))
    identified = identity_rows(Identity(**fields) for fields in migrate.identities(extracts))
    return replace(catalogue, files=pa.concat_tables([catalogue.files, identified]))


def _with_tables(catalogue: Catalogue, tables: Path) -> Catalogue:
    """Enter the files of a run's inventory, with the roles that they had in it."""
    inventory = read_table(tables, "inventory", ["product", "file", "file_size", "file_mtime_ns", "status"])
    inventory = inventory.rename_columns({"file_size": "size", "file_mtime_ns": "mtime_ns"})
    others = catalogue.files.filter(pc.invert(pc.is_in(key_of(catalogue.files), key_of(inventory))))
    files = pa.concat_tables([with_schema(FILES, inventory, state=State.LISTED.value), others])
    audited = inventory.filter(is_in(inventory["status"], ["selected", "duplicate"]))
    copies = audited.select(["product", "file"]).append_column("counts", pc.equal(audited["status"], "selected"))
    return with_audit(replace(catalogue, files=files), tables, copies)


def _restored(notes: Any, rows: pa.Table) -> Catalogue:
    """Part the stored rows into files and readings. The files come first."""
    n_files = len(rows) - pc.count(rows["pack"]).as_py()
    files, readings = with_schema(FILES, rows[:n_files]), with_schema(READINGS, rows[n_files:])
    return Catalogue(files, readings, _NOTES.validate_python(notes))
