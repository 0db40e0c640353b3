"""Products as their audit left them, for the stages that open them again."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from sral_batch.archive.names import ProductName, known_name
from sral_batch.archive.sources import Source, printable
from sral_batch.config.limits import Limits
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import UnreadableProduct
from sral_batch.execution.isolation import isolated
from sral_batch.reading.product import Product, open_product

Result = TypeVar("Result")
CHANGED = "it has changed since its audit: run the audit again"


class Audited(NamedTuple):
    name: ProductName
    source: Source
    rows: dict[str, Mapping[str, Any]]
    """Its rows of the products table, by mode. Empty if it is unreadable."""

    @contextmanager
    def open(self, limits: Limits, with_manifest: bool = False) -> Iterator[Product]:
        if self.source.has_changed():
            raise UnreadableProduct(CHANGED)
        with open_product(self.name, self.source, limits, with_manifest=with_manifest) as product:
            yield product


class Failure(NamedTuple):
    """A row of the problems table, but for the stage."""

    path: str
    message: str


def audited_products(rows: Iterable[Mapping[str, Any]]) -> dict[str, Audited]:
    products: dict[str, Audited] = {}
    for row in rows:
        if row["product"] not in products:
            products[row["product"]] = Audited(known_name(row["product"]), Source.from_row(row), {})
        if row["mode"] is not None:
            products[row["product"]].rows[row["mode"]] = row
    return products


def attempt(
    function: Callable[..., Result], settings: AuditSettings, extra: tuple[Any, ...], product: Audited
) -> Result | Failure:
    """`function(product, settings, *extra)` in a reader. A bad product is a Failure, and the shard goes on."""
    try:
        return isolated(function, (product, settings, *extra), settings.limits.max_seconds)
    except UnreadableProduct as error:
        return Failure(printable(product.source.path), printable(str(error)))
