"""The rows of the file catalogue, and the queries on them.

A file is seen in two ways: a listing finds it in an archive, and a reading of it is stored in a pack. A mission has
200,000 of each, so both are kept as Arrow tables.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from sral_batch.archive.sources import Source, path_from_text
from sral_batch.extracts.store import Store

TIME = pa.timestamp("us", tz="UTC")


class State(StrEnum):
    """Where a file was at the last listing."""

    LISTED = "listed"
    UNSEEN = "unseen"
    """Where that listing did not look, or could not."""
    UNMOUNTED = "unmounted"
    GONE = "gone"


class Role(StrEnum):
    """What the last audit made of a file. One that it did not take has no role."""

    COUNTED = "counted"
    """The products table has this copy, and its numbers came from an extract."""
    UNREADABLE = "unreadable"
    """The products table has this copy, as one that cannot be read."""
    DUPLICATE = "duplicate"


FILE = pa.schema([
    ("product", pa.string()),  # Empty for a file that was opened, and holds no product.
    ("file", pa.string()),
    ("size", pa.int64()),
    ("mtime_ns", pa.int64()),
])  # fmt: skip

VERSION = ("product", "size", "mtime_ns")
"""What tells one reading of a product from another. The path does not, since an archive may move."""

IDENTITY = pa.struct([
    ("relative", pa.string()),
    ("reader_version", pa.int64()),
    ("max_unpacked_gb", pa.float64()),
    ("reason", pa.string()),
    ("message", pa.string()),
    ("level2", pa.bool_()),
])  # fmt: skip
"""How a file was identified whose name is no product's: see `identities.Identity`."""

FILES = pa.schema([
    *FILE,
    ("identity", IDENTITY),
    ("state", pa.string()),
    ("role", pa.string()),
    ("volume", pa.string()),  # The mount point, while the file is UNMOUNTED.
    ("awaited", pa.bool_()),  # Whether findings wait for such a file. They do not once its absence is accepted.
    ("first_seen", TIME),
    ("last_seen", TIME),
    ("left_at", TIME),  # The listing at which its product left the archives, until a run has told of that.
])  # fmt: skip
"""A row for each product of each file that a listing has found."""

READINGS = pa.schema([
    *(FILE.field(name) for name in VERSION),
    ("pack", pa.string()),
    ("extract", pa.string()),  # Its checksum. Null if the file gave none,
    ("reason", pa.string()),  # and then why.
])  # fmt: skip
"""A row for each entry of each pack. The packs are the truth: these rows only spare a run opening all of them."""


class PackStamp(NamedTuple):
    """The status of a pack when its entries were read. The last time tells even of a change that kept the other two."""

    size: int
    mtime_ns: int
    ctime_ns: int


@dataclass(frozen=True)
class Volume:
    """A file system that some archives reach."""

    mount_point: str
    file_system: str
    """A hash of its type, its source (which may name a user and a host) and the folder of it that is mounted.
    Empty where the system does not tell."""
    archives: list[str]
    unmounted: bool = False
    """The last run that looked for it did not find it."""


@dataclass(frozen=True)
class Notes:
    """What the catalogue holds besides its rows."""

    listed_at: datetime | None = None
    """The time of the last listing."""
    revision: str = ""
    """That of the history of findings which the same run made."""
    hidden: list[str] = field(default_factory=list)
    """The folders and files that the last listing could not look into, and that may hide products."""
    volumes: list[Volume] = field(default_factory=list)
    packs: dict[str, PackStamp] = field(default_factory=dict)
    """The packs that `readings` has the entries of."""
    streams: list[Any] = field(default_factory=list)
    """What the nightly watch has concluded of each stream: its `StreamMemory`, as JSON."""


@dataclass(frozen=True)
class Catalogue:
    """The files that runs have seen."""

    files: pa.Table = field(default_factory=FILES.empty_table)
    readings: pa.Table = field(default_factory=READINGS.empty_table)
    notes: Notes = field(default_factory=Notes)

    # What to read

    def store(self, folder: Path, products: Collection[str] | None = None, damaged: Iterable[str] = ()) -> Store:
        """The store in this folder, for looking up all products or only these. `damaged` are its damaged packs."""
        rows = self.readings.select(["product", "pack"])
        if products is not None:
            rows = rows.filter(is_in(rows["product"], products))
        return Store(folder, lambda: values(rows, "product", "pack"), damaged)

    def never_read(self, listed: pa.Table) -> set[str]:
        """The products among some listed files of which no pack has a reading, at any of their sizes and times."""
        was_read = pc.is_in(key_of(listed, VERSION), key_of(self.readings, VERSION))
        read = listed["product"].filter(was_read)
        return set(listed["product"].filter(pc.invert(pc.is_in(listed["product"], read))).to_pylist())

    def products_in(self, packs: Collection[str]) -> set[str]:
        """The products that have a reading in one of these packs."""
        return set(self.readings["product"].filter(is_in(self.readings["pack"], packs)).to_pylist())

    # What has left

    def removed_with_extract(self, listed: Collection[str]) -> set[str]:
        """The products that have an extract, other than these."""
        with_extract = self.readings["product"].filter(pc.is_valid(self.readings["extract"]))
        return {product for product in with_extract.to_pylist() if product not in listed}

    def copies(self, *roles: Role, listed: bool | None = None) -> dict[str, Source]:
        """The file that had one of these roles at the last audit, by product. `listed` asks whether it was there."""
        chosen = is_in(self.files["role"], roles)
        if listed is not None:
            chosen = pc.and_(chosen, pc.equal(pc.equal(self.files["state"], State.LISTED.value), listed))
        return dict(sources(self.files.filter(chosen)))

    def just_left(self) -> set[str]:
        """The products that the listing before the last had, and the last lacks."""
        left_now = pc.equal(self.files["left_at"], pa.scalar(self.notes.listed_at, TIME))
        return set(self.files["product"].filter(left_now).to_pylist())

    def n_products_left(self) -> int:
        """Count the products that have left since the last run that told the user."""
        return len(pc.unique(self.files["product"].filter(pc.is_valid(self.files["left_at"]))))

    # What is not mounted

    def out_of_reach(self) -> pa.Table:
        """The files of products that lie in the run's archives, on a volume that is not mounted."""
        rows = self.in_state(State.UNMOUNTED).select(["product", "file", "volume", "awaited"])
        return rows.sort_by([(key, "ascending") for key in ("volume", "product", "file")])

    # What has come of the streams

    def delivered(self, kept: Iterable[str]) -> dict[str, float]:
        """The products that the archives hold, and those that a run has `kept`, each with its file's time in seconds.

        The time is 0 where the file could not be looked at.
        """
        listed = self.in_state(State.LISTED)
        mtimes_s = {product: mtime_ns / 1e9 for product, mtime_ns in values(listed, "product", "mtime_ns")}
        for product in (*kept, *self.out_of_reach()["product"].to_pylist()):
            mtimes_s.setdefault(product, 0.0)
        return mtimes_s

    def in_state(self, *states: State) -> pa.Table:
        """The rows of the products' files that are in one of these states."""
        return self.files.filter(pc.and_(is_in(self.files["state"], states), pc.not_equal(self.files["product"], "")))


def is_in(column: pa.ChunkedArray, texts: Collection[str]) -> pa.ChunkedArray:
    """Which values of a column are among these texts."""
    return pc.is_in(column, pa.array(list(texts), pa.string()))


def key_of(rows: pa.Table, columns: Collection[str] = ("product", "file")) -> pa.ChunkedArray:
    """One text for each row, which is equal where these columns are."""
    return pc.binary_join_element_wise(*(rows[column].cast(pa.string()) for column in columns), " ")


def values(rows: pa.Table, *columns: str) -> Iterator[tuple[Any, ...]]:
    """Yield each row's values in these columns."""
    for batch in rows.select(columns).to_batches(10_000):
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)


def sources(rows: pa.Table) -> Iterator[tuple[str, Source]]:
    """Yield the product and the file of each row."""
    for product, file, size, mtime_ns in values(rows, *FILE.names):
        yield product, Source(path_from_text(file), size, mtime_ns)


def with_schema(schema: pa.Schema, rows: pa.Table, **constants: Any) -> pa.Table:
    """Lay rows out in a schema. A column in `constants` has that value throughout; any other missing one is null."""

    def column(name: str, kind: pa.DataType) -> Any:
        if name in rows.column_names and name not in constants:
            return rows[name]
        return pa.repeat(pa.scalar(constants.get(name), kind), len(rows))

    return pa.table([column(each.name, each.type) for each in schema], schema)


def with_column(rows: pa.Table, name: str, column: Any) -> pa.Table:
    """Replace one column of a table."""
    return rows.set_column(rows.schema.get_field_index(name), rows.field(name), column)
