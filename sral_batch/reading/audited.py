"""Products as their audit left them, for the two stages that open them again: `correct` and `rcs`."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from sral_batch.archive.names import ProductName, known_name
from sral_batch.archive.sources import Source
from sral_batch.config.limits import Limits
from sral_batch.errors import SralBatchError, UnreadableProduct
from sral_batch.reading.product import Product, open_product
from sral_batch.tables.rows.products import ProductRow

CHANGED = "it has changed since its audit: run the audit again"


class NotOnDisk(SralBatchError):
    """A remote product has to be fetched before this can be done."""


class Audited(NamedTuple):
    name: ProductName
    source: Source
    rows: dict[str, ProductRow]
    """Its rows of the products table, by mode. Empty if it is unreadable."""
    fetched: Source | None = None

    @property
    def on_disk(self) -> Source:
        if self.source.service and self.fetched is None:
            raise NotOnDisk(f"{self.source.path} has not been fetched")
        return self.fetched or self.source

    @contextmanager
    def open(self, limits: Limits, with_manifest: bool = False) -> Iterator[Product]:
        if self.source.has_changed():
            raise UnreadableProduct(CHANGED)
        with open_product(self.name, self.on_disk, limits, with_manifest=with_manifest) as product:
            yield product


def audited_products(rows: Iterable[ProductRow]) -> dict[str, Audited]:
    products: dict[str, Audited] = {}
    for row in rows:
        if row["product"] not in products:
            products[row["product"]] = Audited(known_name(row["product"]), Source.from_row(row), {})
        if row["mode"] is not None:
            products[row["product"]].rows[row["mode"]] = row
    return products
