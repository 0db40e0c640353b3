"""Which of a reference's records have a twin, as runs: so a record with two twins can be counted once."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sral_batch.audit.ordering import Indices, Ordered
from sral_batch.audit.validity import off_ocean
from sral_batch.tables.rows.migration import TwinRow

MOST_RUNS = 16
"""Scattered fill would make thousands."""


@dataclass(frozen=True)
class Ranks:
    """The valid records of one mode of a reference, numbered in order of time."""

    product: str
    mode: str
    ordered: Ordered

    @cached_property
    def _rank(self) -> Indices | None:
        """Of each record of the track. None if that is its position."""
        records, length = self.ordered.records, len(self.ordered.usable)
        if self.ordered.is_plain and len(records) == length:
            return None
        rank = np.zeros(length, np.intp)
        rank[records] = np.arange(len(records))
        return rank

    @cached_property
    def _land(self) -> Indices:
        """The ranks of those that are off the ocean."""
        return np.flatnonzero(off_ocean(self.ordered.of_records(self.ordered.track.surface)))

    def runs(self, matched: Indices, candidate_processing: str) -> Iterator[TwinRow]:
        """`matched` holds positions in the track, in order of time."""
        if not len(matched):
            return
        ranks = matched if self._rank is None else self._rank[matched]
        edges = np.array([0, len(ranks)])
        if ranks[-1] - ranks[0] >= len(ranks):
            steps = np.diff(ranks)
            breaks = np.flatnonzero(steps > 1)
            edges = np.union1d(edges, breaks[np.argsort(-steps[breaks], kind="stable")[: MOST_RUNS - 1]] + 1)
        for run in np.split(ranks, edges[1:-1]):
            first, end = int(run[0]), int(run[-1]) + 1
            land_before, land_by_end = np.searchsorted(self._land, [first, end]).tolist()
            land = self._land[land_before:land_by_end]
            n_land = len(land) if len(run) == end - first else int(np.isin(land, run, kind="table").sum())
            yield TwinRow(
                reference=self.product,
                candidate_processing=candidate_processing,
                mode=self.mode,
                first=first,
                end=end,
                n_twins=len(run),
                ocean_first=first - land_before,
                ocean_end=end - land_by_end,
                n_ocean_twins=len(run) - n_land,
            )


def n_in_union(keys: Indices, firsts: Indices, ends: Indices, counts: Indices, n_keys: int) -> Indices:
    """For each key, the records in any of its runs. Where joined runs overlap, the fuller one counts."""
    kept = counts > 0
    if not kept.any():
        return np.zeros(n_keys, np.intp)
    stride = int(ends.max()) + 1
    lows, highs = (keys[kept] * stride + each[kept] for each in (firsts, ends))
    edges = np.union1d(lows, highs)
    low, high = np.searchsorted(edges, lows), np.searchsorted(edges, highs)
    run, piece = spread(low, high)
    density = np.zeros(len(edges) - 1)
    np.maximum.at(density, piece, (counts[kept] / (highs - lows))[run])
    return np.rint(np.bincount(edges[:-1] // stride, density * np.diff(edges), n_keys)).astype(np.intp)


def spread(firsts: Indices, ends: Indices) -> tuple[Indices, Indices]:
    """Every number of every range, and before that which range it is from."""
    lengths = np.maximum(ends - firsts, 0)
    owner = np.repeat(np.arange(len(lengths)), lengths)
    return owner, np.arange(len(owner)) + (firsts - np.cumsum(lengths) + lengths)[owner]
