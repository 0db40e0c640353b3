"""Work is spread in order, within the cores, and never far ahead of the one who takes the results."""

import threading
import time

from sral_batch.execution.workers import Workers


def test_two_maps_share_the_cores_keep_their_order_and_stay_near():
    workers, lock = Workers(2), threading.Lock()
    running, most, begun = 0, 0, []

    def task(batch):
        nonlocal running, most
        with lock:
            running += 1
            most = max(most, running)
            begun.append(batch[0])
        time.sleep(0.001 * (batch[0] % 3))
        with lock:
            running -= 1
        return batch[0]

    both = (workers.map_batches(task, [[at] for at in range(50)]) for _ in range(2))
    for expected, (one, other) in enumerate(zip(*both, strict=True)):
        assert one == other == expected
        assert max(begun) < expected + 8
    assert most <= 2 and len(begun) == 100
