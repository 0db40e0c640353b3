"""Paging through a search whose results change between requests."""

import random
from datetime import UTC, datetime, timedelta

import pytest

from sral_batch.archive.remote.paging import Hit, Page, every_product
from sral_batch.archive.sources import Source
from sral_batch.errors import Unfetched

T0 = datetime(2023, 3, 4, tzinfo=UTC)


class Search:
    """Gives the latest products first, 10,000 at most. After each answer some expire and some arrive."""

    def __init__(self, seed, n, tie=1, n_out=0, n_in=0, where="anywhere", shuffled=False, page_size=100):
        self.chance, self.n_made, self.n_requests = random.Random(seed), 0, 0
        self.n_out, self.n_in, self.where, self.shuffled, self.page_size = n_out, n_in, where, shuffled, page_size
        self.held = [self.make(T0 - timedelta(seconds=2.5 * (index // tie))) for index in range(n)]
        self.throughout = {hit.source for hit in self.held}

    def make(self, start):
        self.n_made += 1
        return Hit(Source(str(self.n_made)), start)

    def place(self):
        return {"first": 0, "last": len(self.held) - 1}.get(self.where, self.chance.randrange(len(self.held)))

    def load(self, offset, until):
        assert 0 <= offset <= 10_000 - self.page_size
        if self.n_requests:
            for _ in range(min(self.n_out, len(self.held) - 1)):
                self.throughout.discard(self.held.pop(self.place()).source)
            for _ in range(self.n_in):
                at = 0 if self.where == "first" else self.chance.choice([0, self.place(), len(self.held) - 1])
                self.held.insert(at, self.make(self.held[at].start + timedelta(seconds=at == 0)))
        self.n_requests += 1
        found = [hit for hit in self.held if until is None or hit.start <= until]
        if self.shuffled:
            found.sort(key=lambda hit: (hit.start, self.chance.random()), reverse=True)
        return Page(found[offset : offset + self.page_size], len(found))

    def is_listed_whole(self, can_narrow=True):
        listed = every_product(self.load, can_narrow)
        return len(listed) == len(set(listed)) and set(listed) >= self.throughout


@pytest.mark.parametrize("can_narrow", [True, False])
def test_a_listing_holds_every_product_that_was_there_throughout(can_narrow):
    for seed in range(400):
        pick = random.Random(seed).choice
        n = pick([1, 99, 100, 101, 189, 190, 450, 1500])
        changes = {"n_out": pick([0, 1, 5, 30]), "n_in": pick([0, 1, 5, 30])}
        search = Search(seed, n, pick([1, 2, 40, 95, 350]), **changes, where=pick(["first", "last", "anywhere"]))
        assert search.is_listed_whole(can_narrow), seed
        assert search.n_requests <= 5 + (4 if can_narrow else 12) * n / 100, seed


@pytest.mark.parametrize(("n_out", "n_in"), [(250, 0), (0, 400), (300, 300)])
def test_changes_of_more_than_a_page_lose_nothing(n_out, n_in):
    assert Search(0, 3000, 1, n_out, n_in, "first").is_listed_whole()


@pytest.mark.parametrize(("n", "tie", "changes"), [(10_000, 1, 0), (10_001, 1, 0), (21_000, 350, 0), (21_000, 3, 4)])
def test_a_search_goes_on_past_the_most_results(n, tie, changes):
    search = Search(0, n, tie, changes, changes)
    assert search.is_listed_whole() and search.n_requests <= 1.3 * n / 100


def test_a_quiet_search_repeats_a_tenth():
    for n, n_requests in ((0, 1), (100, 1), (1000, 12)):
        search = Search(0, n)
        assert search.is_listed_whole() and search.n_requests == n_requests


@pytest.mark.parametrize("page_size", [2, 10, 50])
def test_a_service_may_give_smaller_pages(page_size):
    assert Search(0, 300, page_size=page_size).is_listed_whole()


def test_a_search_in_another_order_is_never_narrowed_by_time():
    search = Search(0, 1000, n_out=30, where="first")
    search.chance.shuffle(search.held)
    assert search.is_listed_whole()


def test_products_of_one_time_may_come_in_any_order():
    for seed in range(30):
        assert Search(seed, 700, 2 + 2 * seed, seed % 3, seed % 2, shuffled=True).is_listed_whole(), seed


@pytest.mark.parametrize(
    ("options", "can_narrow", "cause"),
    [
        ({"n": 300, "tie": 300, "shuffled": True}, True, "changing order"),
        ({"n": 10_100, "tie": 10_100}, True, "only 10,000 results"),
        ({"n": 10_100}, False, "only 10,000 results"),
    ],
)
def test_a_list_that_cannot_be_had_whole_is_an_error(options, can_narrow, cause):
    with pytest.raises(Unfetched, match=cause):
        Search(0, **options).is_listed_whole(can_narrow)


def test_a_service_that_ignores_the_offset_is_given_up():
    search = Search(0, 300)
    with pytest.raises(Unfetched, match="did not join up"):
        every_product(lambda *_: search.load(0, None), True)
    assert search.n_requests <= 35
