"""Put a job's products in the order in which compressed tars hold them. Each step back would inflate a tar anew."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Limits
from sral_batch.execution.readers import ReaderLost, isolated
from sral_batch.execution.workers import Workers
from sral_batch.reading.measurement import streamed_products

Each = TypeVar("Each")

FEW = 3
"""So few products of a file are read in any order sooner than their order is found."""


def in_stored_order(
    items: Sequence[Each], locate: Callable[[Each], tuple[ProductName, Source]], limits: Limits, workers: Workers
) -> list[Each]:
    """Sort items, of which `locate` gives the product and its file. Those in no compressed tar stay as they are."""
    counts = Counter(locate(item)[1] for item in items)
    shared = [source for source, count in counts.items() if count > FEW and not source.service]
    places: dict[tuple[str, Source], int] = {}

    def note(source: Source, products: list[str]) -> None:
        for product in products:
            places[product, source] = len(places)

    def place(item: Each) -> int:
        name, source = locate(item)
        return places.get((name.product, source), -1)

    workers.for_each(partial(_products_in, limits), shared, note)
    return sorted(items, key=place)


def _products_in(limits: Limits, source: Source) -> list[str]:
    with suppress(ReaderLost):  # Reading the products will say what is wrong.
        return isolated(streamed_products, (source, limits), limits.max_seconds)
    return []
