"""Page through a search of the Data Store, without losing a product while others expire and arrive.

The service pages by offset, so every change shifts the pages behind it. Here a page counts only if it is *joined*: it
begins the list, or holds a product up to which the list is already known. Each page is a gapless part of the list as it
was at some moment, so joined pages hold every product that was there throughout.
"""

from collections.abc import Callable
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from sral_batch.archive.sources import Source
from sral_batch.errors import Unfetched

PAGE_SIZE = 100
MOST_RESULTS = 10_000
"""No page reaches further into one search."""
SPARE_REQUESTS = 20
MOST_REQUESTS_PER_PAGE = 5


class Hit(NamedTuple):
    """A product in a search's results."""

    source: Source
    start: datetime


class Page(NamedTuple):
    """One answer to a search."""

    hits: list[Hit]
    total: int
    """The number of results of the whole search, at the time of this answer."""


LoadPage = Callable[[int, datetime | None], Page]
"""Loads the page at an offset. Given a time, it searches only the products that begin no later."""


def every_product(load: LoadPage, can_narrow: bool) -> list[Source]:
    """List all products of a search, in a bounded number of requests. Raises Unfetched if some may be lacking.

    `can_narrow` says whether `load` takes a time. The search is narrowed to the times that are still to come where its
    results are too many, and where the list has shifted by more than the pages overlap.
    """
    known, offset, misses, n_requests = _KnownPart(), 0, 0, 1
    until: datetime | None = None
    first = page = load(0, None)
    most_results = first.total
    while True:
        n_anchors, at_limit = len(known.anchors), False
        if offset == 0 or known.joins(page):
            n_settled = known.extend(page.hits)
            if offset + len(page.hits) >= page.total:
                return list(known.sources.values())
            at_limit = offset + len(page.hits) >= MOST_RESULTS
            step = _step(page.hits, n_settled, n_new=len(known.anchors) - n_anchors)
            offset, misses = min(offset + step, MOST_RESULTS - len(page.hits)), 0
        else:
            step_back = (len(first.hits) // 2 + 1) * 2**misses
            offset, misses = max(min(offset, page.total) - step_back, 0), misses + 1
        if at_limit or len(known.anchors) == n_anchors:
            rest = known.rest_begins_by() if can_narrow else None
            if rest and (until is None or rest < until):
                offset, until = 0, rest
            elif at_limit:
                raise Unfetched(
                    f"the service gives only {MOST_RESULTS:,} results of a search, and this one cannot be split by"
                    " time: select fewer products"
                )
        most_results = max(most_results, min(page.total, first.total + MOST_RESULTS))
        if n_requests >= SPARE_REQUESTS + MOST_REQUESTS_PER_PAGE * most_results / max(len(first.hits), 1):
            raise Unfetched(
                f"the service's pages did not join up in {n_requests} requests: it gave {len(known.sources)} products,"
                f" and counted {first.total}"
            )
        page, n_requests = load(offset, until), n_requests + 1


def _step(hits: list[Hit], n_settled: int, n_new: int) -> int:
    """How far beyond a joined page's offset the next begins. `n_new` of its `n_settled` anchors were none before."""
    # Where arrivals have pushed known products into this page, a short step would never get past them.
    n_passed = n_settled if n_new > n_settled / 2 else len(hits)
    return n_passed - _overlap(hits)


def _overlap(hits: list[Hit]) -> int:
    """The number of a page's products that the next page repeats."""
    return max(len(hits) // 10, 1)


class _KnownPart:
    """The part of a search's results, from the first on, that joined pages have shown."""

    def __init__(self) -> None:
        self.sources: dict[str, Source] = {}
        self.anchors: set[str] = set()
        """The products up to which nothing is lacking."""
        self._earliest: datetime | None = None
        self._directions: set[bool] = set()
        """For the neighbours of different times, whether the later one came first."""
        self._last_page: list[Hit] = []
        self._long_tie: list[str] = []
        """The products of one time that filled most of the last page, in its order."""

    def joins(self, page: Page) -> bool:
        """Whether no product can lie between the known part and this page."""
        # The last page once more says nothing of the offset that was asked for.
        return page.hits != self._last_page and any(hit.source.file in self.anchors for hit in page.hits)

    def extend(self, hits: list[Hit]) -> int:
        """Add a joined page, and return how many of its products, from the first on, are now anchors."""
        if not hits:
            return 0
        files = [hit.source.file for hit in hits]
        self._check_order_of_tie(files)
        self.sources.update((hit.source.file, hit.source) for hit in hits)
        self._last_page = hits
        self._directions.update(one.start > other.start for one, other in pairwise(hits) if one.start != other.start)
        self._earliest = min(self._earliest or hits[-1].start, hits[-1].start)
        # Products of one time may come in any order, so the next page takes the last of these groups whole, if it can.
        n_settled = max((at + 1 for at, hit in enumerate(hits) if hit.start != hits[-1].start), default=0)
        self._long_tie = []
        if n_settled <= 3 * _overlap(hits):
            self._long_tie, n_settled = files[n_settled:], len(hits)
        self.anchors.update(files[:n_settled])
        return n_settled

    def _check_order_of_tie(self, files: list[str]) -> None:
        """Raise Unfetched if a page has the products of the last page's long tie in another order."""
        shared = set(files) & set(self._long_tie)
        if [file for file in files if file in shared] != [file for file in self._long_tie if file in shared]:
            raise Unfetched(
                "more products begin at one time than a page holds, and the service gives them in changing order:"
                " select fewer products"
            )

    def rest_begins_by(self) -> datetime | None:
        """The whole second before which all unknown products begin. None unless the latest products come first."""
        if self._directions != {True} or self._earliest is None:
            return None
        return self._earliest.replace(microsecond=0) + timedelta(seconds=1)
