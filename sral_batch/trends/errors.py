"""The standard error of a mean whose values are correlated in time, from the scatter between whole intervals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sral_batch.physics.arrays import Floats

DAY_S, ORBIT_S = 86_400, 6_060
BLOCKS_S = (27 * DAY_S, DAY_S, ORBIT_S)
"""A cycle, a day and an orbit. An error comes from the longest of which there are enough: weather lasts for days."""
FEWEST_BLOCKS = 6


class Scatter(NamedTuple):
    """A standard error, and the number of intervals that it was measured on."""

    error_db: float
    n_blocks: int

    @property
    def widened_db(self) -> float:
        """The error widened so that two of it hold the truth 19 times in 20, though it was itself only measured.

        That is half of Student's t, by the first terms of its expansion (Abramowitz and Stegun, 26.7.5).
        """
        freedom = self.n_blocks - 1
        return self.error_db * (1 + 1.25 / freedom + 1.53 / freedom**2)


def error_from_scatter(
    share: Floats, values_db: Floats, time_s: Floats, blocks_s: Sequence[float] = BLOCKS_S
) -> Scatter | None:
    """The error of the mean with these shares, from the first length of interval of which the times fill enough."""
    deviations_db = share * (values_db - share @ values_db)
    for block_s in blocks_s:
        sums_db = np.bincount(np.unique((time_s - time_s.min()) // block_s, return_inverse=True)[1], deviations_db)
        if (count := len(sums_db)) >= FEWEST_BLOCKS:
            return Scatter(float(np.linalg.norm(sums_db) * np.sqrt(count / (count - 1))), count)
    return None
