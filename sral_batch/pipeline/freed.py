"""The removed products whose extracts `prune` has freed, which the next run must not report as lost."""

from collections.abc import Collection
from pathlib import Path

from sral_batch import atomic, layout
from sral_batch.tables.storage import table_path

FILE = Path(layout.WORK, "freed.json")


def read_freed(out: Path) -> set[str]:
    """Read the products that were freed since the last run into a results folder."""
    content = atomic.read_json(out / FILE, {})
    return set(content["products"]) if content and content.get("tables") == _tables_stamp(out) else set()


def add_freed(out: Path, products: Collection[str]) -> None:
    """Note that these products were freed. The note lapses with the tables that name them."""
    if products:
        freed = sorted({*read_freed(out), *products})
        atomic.write_json(out / FILE, {"format_version": 1, "tables": _tables_stamp(out), "products": freed})


def _tables_stamp(out: Path) -> list[int] | None:
    return atomic.stamp(table_path(out / layout.TABLES, "products"))
