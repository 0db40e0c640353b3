"""Write the inventory table. It has a row for every file of a mission, so it is made by columns."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from sral_batch.archive.names import TIME_POSITIONS, ProductName
from sral_batch.archive.sources import Source, printable
from sral_batch.pipeline.manifests import Listed
from sral_batch.tables.storage import ROW_BATCH, empty_table, read_table, schema, writing

_File = tuple[ProductName, Source, str, str]
"""A listed file: its product, itself, its status and its message."""


def write_inventory(inventory: Sequence[Listed], audit_jobs: Sequence[Path], folder: Path) -> None:
    """Write a row for each file of each listed product, with what the audit jobs found of its copies."""
    columns = ["product", "file", "counts", "message"]
    parts = (read_table(job, "copies", columns) for job in audit_jobs)
    files = _files(inventory, pa.concat_tables([empty_table("copies").select(columns), *parts]))
    with writing(folder, "inventory") as table:
        while batch := list(islice(files, ROW_BATCH)):
            table.add_table(_table(batch))


def _files(inventory: Sequence[Listed], copies: pa.Table) -> Iterator[_File]:
    """The listed files, with the copies that do not count as duplicates. Of stand-ins, only those that were read."""
    not_counting = copies.filter(pc.invert(copies["counts"])).to_pylist()
    duplicates = {(row["product"], row["file"]): row["message"] for row in not_counting}
    read: set[tuple[str, str]] = set()
    if any(listed.stand_ins for listed in inventory):
        read.update(zip(copies["product"].to_pylist(), copies["file"].to_pylist(), strict=True))
    for name, status, sources, stand_ins in inventory:
        for source in sources + [each for each in stand_ins if (name.product, printable(each.file)) in read]:
            message = duplicates.get((name.product, printable(source.file)))
            yield name, source, status if message is None else "duplicate", message or ""


def _table(files: list[_File]) -> pa.Table:
    names, sources, statuses, messages = zip(*files, strict=True)
    fields = dict(zip(ProductName._fields, zip(*names, strict=True), strict=True))
    products = pa.array(fields["product"], pa.string())
    # Arrow parses a time several times sooner than it converts a datetime.
    times = {key: pc.utf8_slice_codeunits(products, at, at + 15) for key, at in TIME_POSITIONS.items()}
    columns = (
        fields
        | {key: pc.strptime(text, "%Y%m%dT%H%M%S", "us") for key, text in times.items()}
        | {
            "product": products,
            "level": [name.level for name in names],
            "line": [name.line for name in names],
            "path": list(map(printable, map(_path, names, sources))),
            "file": [printable(source.file) for source in sources],
            "file_size": [source.size for source in sources],
            "file_mtime_ns": [source.mtime_ns for source in sources],
            "status": statuses,
            "message": messages,
        }
    )
    return pa.table(columns, schema("inventory"))


def _path(name: ProductName, source: Source) -> str:
    """`Source.path`, without parsing the folder's name where that is the product's own."""
    folder = source.file.rpartition("/")[0]
    return folder if source.file.endswith(".nc") and folder.endswith(f"/{name.product}.SEN3") else source.path
