"""A job's graph runs within its cores, gives its results in order, and holds few of them at a time."""

import threading
import time
import weakref

import pytest

from sral_batch.execution.workers import Workers, in_batches


class Result:
    def __init__(self, item):
        self.item = item


@pytest.mark.parametrize("n_items", [1, 3, 401])
def test_results_are_consumed_in_order_within_the_cores_and_then_dropped(n_items):
    lock, alive, consumed = threading.Lock(), weakref.WeakSet(), []
    running = most_running = most_alive = 0

    def work(item):
        nonlocal running, most_running, most_alive
        with lock:
            running += 1
            most_running = max(most_running, running)
        time.sleep(0.002 + 0.001 * (item[1] % 3))
        with lock:
            running -= 1
            alive.add(result := Result(item))
            most_alive = max(most_alive, len(alive))
        return result

    items = [(abs, at) for at in range(n_items)]  # To dask such a tuple would look like a task.
    Workers(2).for_each(work, items, lambda item, result: consumed.append((item, result.item)))
    assert consumed == list(zip(items, items, strict=True))
    assert most_running <= 2 and most_alive < 50


def test_an_error_is_raised_and_ends_the_work():
    begun = []

    def work(at):
        begun.append(at)
        return 1 / (at - 3)

    with pytest.raises(ZeroDivisionError):
        Workers(1).for_each(work, range(100), lambda *_: None)
    assert len(begun) < 10


def test_batches_hold_every_item_once_and_shrink_towards_the_end():
    batches = in_batches(range(200), 2)
    assert [item for batch in batches for item in batch] == list(range(200))
    assert (len(batches[0]), len(batches[-1])) == (16, 1)
