"""The listing as a table, and the inventory that is made of it. They have a row for every file of a mission."""

from collections.abc import Iterator, Sequence
from itertools import islice, starmap

import pyarrow as pa
import pyarrow.compute as pc

from sral_batch.archive.names import field_slices, known_name
from sral_batch.archive.sources import Source, printable
from sral_batch.catalogue.identities import Identity
from sral_batch.catalogue.listing import Listed
from sral_batch.catalogue.model import FILE, IDENTITY, key_of, values, with_column
from sral_batch.tables.storage import schema

LISTING = pa.schema([*FILE, ("identity", IDENTITY), ("status", pa.string())])
STAND_IN = "stand-in"
"""The status of a selected Level-2 product's later files, until the audit has shown whether they were needed."""
ROWS_AT_A_TIME = 10_000


def listing_table(listed: Sequence[Listed], identities: Sequence[Identity]) -> pa.Table:
    """Lay out the files that a plan has found, in the schema LISTING.

    A file that the inventory will not show has no status: one that holds no product, or an idle stand-in.
    """
    identity_of = {identity.file: identity.column() for identity in identities}

    def rows() -> Iterator[tuple[object, ...]]:
        for name, status, sources, stand_ins in listed:
            for file, size, mtime_ns, *_ in sources:
                yield name.product, printable(file), size, mtime_ns, identity_of.get(file), status
            for file, size, mtime_ns, *_ in stand_ins:
                own_status = STAND_IN if status == "selected" else None
                yield name.product, printable(file), size, mtime_ns, identity_of.get(file), own_status
        for identity in identities:
            if not identity.products and (column := identity.column()):
                yield "", printable(identity.file), identity.size, identity.mtime_ns, column, None

    batches, remaining = [], rows()
    while batch := list(islice(remaining, ROWS_AT_A_TIME)):
        batches.append(pa.record_batch(list(zip(*batch, strict=True)), schema=LISTING))
    return pa.Table.from_batches(batches, LISTING)


def inventory_of(listing: pa.Table) -> pa.Table:
    """Make the inventory of a listing, as it stands before the audit."""
    rows = listing.filter(pc.is_valid(listing["status"])) if listing["status"].null_count else listing
    columns = _name_columns(rows["product"].combine_chunks()) | {
        "path": _paths(rows),
        "file": rows["file"],
        "file_size": rows["size"],
        "file_mtime_ns": rows["mtime_ns"],
        "status": rows["status"],
        "message": pa.repeat("", len(rows)),
    }
    return pa.table(columns, schema("inventory"))


def _name_columns(products: pa.Array) -> dict[str, pa.Array]:
    """The columns that products' names give. Few values occur in most, so only one name is parsed for each value."""
    kinds, places = schema("inventory"), field_slices()
    places |= {"level": places["product_type"], "line": places["centre"]}
    columns = {"product": products}
    for column, place in places.items():
        texts, kind = pc.utf8_slice_codeunits(products, place.start, place.stop), kinds.field(column).type
        if pa.types.is_timestamp(kind):
            columns[column] = pc.strptime(texts, "%Y%m%dT%H%M%S", "us", error_is_null=True)
            continue
        encoded = texts.dictionary_encode()
        examples = products.take(pc.index_in(encoded.dictionary, texts)).to_pylist()
        columns[column] = pa.array([getattr(known_name(each), column) for each in examples], kind).take(encoded.indices)
    return columns


def _paths(rows: pa.Table) -> pa.Array:
    """The `Source.path` of each file, without parsing a folder's name where that is the product's own."""

    def path(product: str, file: str) -> str:
        folder = file.rpartition("/")[0]
        return folder if file.endswith(".nc") and folder.endswith(f"/{product}.SEN3") else Source(file).path

    return pa.array(starmap(path, values(rows, "product", "file")), pa.string())


def after_audit(inventory: pa.Table, copies: pa.Table) -> pa.Table:
    """Mark the files that do not count as duplicates, by the audit's table `copies`, and drop unread stand-ins."""
    is_stand_in = pc.equal(inventory["status"], STAND_IN)
    if pc.all(copies["counts"]).as_py() and not pc.any(is_stand_in).as_py():
        return inventory
    copy = copies.select(["counts", "message"]).take(pc.index_in(key_of(inventory), key_of(copies)))
    was_read, is_duplicate = pc.is_valid(copy["counts"]), pc.invert(copy["counts"].fill_null(True))
    status = pc.if_else(is_duplicate, "duplicate", pc.if_else(is_stand_in, "selected", inventory["status"]))
    inventory = with_column(inventory, "status", status)
    inventory = with_column(inventory, "message", pc.if_else(is_duplicate, copy["message"], ""))
    return inventory.filter(pc.or_(was_read, pc.invert(is_stand_in)))
