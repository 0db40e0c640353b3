"""Choose one version of each piece of track: which product's records count, at any time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sral_batch.extracts.model import SAME_TIME_S
from sral_batch.intervals import IntervalSet, expand_ranges
from sral_batch.physics.arrays import Floats, Indices, Mask, run_starts
from sral_batch.tables.codes import MISFITS, ProductState, Verdict
from sral_batch.tables.frames import PROCESSING, in_ku_band, index_in, intervals_of, is_in

COLUMNS = [
    "product", "mode", "satellite", "header_satellite", "product_type", "level", *PROCESSING, "baseline", "timeliness",
    "start", "stop", "created", "duration_s", "superseded", "verdict", "offset_db",
]  # fmt: skip
"""The columns of the products table that `ranked` needs."""
BEST_FIRST = {
    "level": ["L1B", "L1B-S", "L1A"],
    "platform": ["R", "O"],
    "line": ["marine", "land"],
    "timeliness": ["NT", "ST", "NR"],
}
"""Any other value comes after these."""
SOUND, UNCONFIRMED, FAULTY, WITHOUT_OFFSET = range(4)
"""The standings of a product, the best first."""
NOBODY = -1
SLIVER_S = 0.11
"""Two products in a row leave up to two records' time between them. That is no piece of track for a third to fill."""


def ranked(modes: pd.DataFrame, states: pd.DataFrame) -> pd.DataFrame:
    """A row for each product that may be chosen, the best first, with its `standing`. The index is its rank.

    `modes` are rows of the products table, and `states` that table. A product whose header names another satellite
    than its name does is left out.
    """
    modes = modes[modes["mode"].notna() & in_ku_band(modes)]
    modes = modes[modes["header_satellite"].fillna(modes["satellite"]) == modes["satellite"]]
    products = modes.drop_duplicates("product").drop(columns=["mode", "verdict", "offset_db"])
    products = products.assign(standing=_standings(products, modes, states))

    def place(column: str) -> Indices:
        return index_in(products[column], BEST_FIRST[column]) % (len(BEST_FIRST[column]) + 1)

    # A collection is as late as its latest baseline, since G62 and 006 have no order by their names.
    baseline = pd.Series(pd.factorize(products["baseline"], sort=True)[0], products.index)
    collection = baseline.groupby(products["collection"], dropna=False).transform("max")
    created = products["created"].fillna(products["stop"]).to_numpy("datetime64[s]").astype(np.int64)
    keys = [
        products["standing"],
        place("level"),
        place("platform"),
        place("line"),
        -collection,
        place("timeliness"),
        products["duration_s"].isna(),  # It has lost its name, and is no later issue of anything.
        -created,
        pd.factorize(products["product"], sort=True)[0],
    ]
    return products.take(np.lexsort([np.asarray(key) for key in reversed(keys)])).reset_index(drop=True)


def _standings(products: pd.DataFrame, modes: pd.DataFrame, states: pd.DataFrame) -> Indices:
    """The standing of each product, from its rows of the products table and its state."""

    def is_among(rows: pd.DataFrame) -> Mask:
        return is_in(products["product"], rows["product"])

    misfits = modes[is_in(modes["verdict"], MISFITS)]
    faulty = states[is_in(states["state"], [ProductState.FAULTY, ProductState.REPLACED])]
    is_unconfirmed = _superseded_by(products, is_among(faulty[faulty["verdict"] == Verdict.CONSISTENT]))
    tests = [is_among(misfits[misfits["offset_db"].isna()]), is_among(misfits) | is_among(faulty), is_unconfirmed]
    return np.select(tests, [WITHOUT_OFFSET, FAULTY, UNCONFIRMED], SOUND)


def _superseded_by(products: pd.DataFrame, is_chosen: Mask) -> Mask:
    """Which products are superseded, and mostly covered by chosen ones of their own processing.

    A superseded product is held neither to twins nor to its series. It may well have a fault that only those have shown
    in its later issue.
    """
    found, is_superseded = np.zeros(len(products), bool), products["superseded"].to_numpy(bool)
    if is_chosen.any() and is_superseded.any():
        keys, intervals_s = ["satellite", "product_type", *PROCESSING, "timeliness"], intervals_of(products)
        for at in products.groupby(keys, dropna=False).indices.values():
            found[at] = IntervalSet(intervals_s[at][is_chosen[at]]).covers_most_of(intervals_s[at])
    return np.asarray(found & is_superseded)


@dataclass(frozen=True)
class Choice:
    """The pieces of one satellite's track in one mode, and the product that each is taken from.

    Piece i lasts from `edges_s[i]` to `edges_s[i + 1]`, in seconds since 2000. The first and the last are endless.
    """

    edges_s: Floats
    owners: Indices
    """The rank of each piece's product, or NOBODY. No two in a row are equal."""

    @classmethod
    def of(cls, intervals: pd.DataFrame) -> "Choice":
        """Choose from rows of record_intervals, each with the `rank` of its product.

        The best product with valid records takes a piece. Where none has any, it is the best one that has records.
        """
        ranks = intervals["rank"].to_numpy(np.intp)
        ends_s = intervals[["start_s", "stop_s"]].to_numpy(float) + np.array([-SAME_TIME_S, SAME_TIME_S])
        edges_s = np.r_[-np.inf, np.unique(ends_s), np.inf]
        n_ranks = int(ranks.max(initial=0)) + 1
        priority = ranks + n_ranks * ~intervals["is_valid"].to_numpy(bool)
        interval, piece = expand_ranges(*np.searchsorted(edges_s, ends_s.T))
        best = np.full(len(edges_s) - 1, 2 * n_ranks)
        np.minimum.at(best, piece, priority[interval])
        choice = cls._joined(edges_s, np.where(best < 2 * n_ranks, best % n_ranks, NOBODY))
        return choice._without_slivers(np.unique(ranks[np.diff(ends_s).ravel() > SLIVER_S]))

    @classmethod
    def _joined(cls, edges_s: Floats, owners: Indices) -> "Choice":
        firsts = run_starts(owners)
        return cls(np.r_[edges_s[firsts], np.inf], owners[firsts])

    def _without_slivers(self, long_ranks: Indices) -> "Choice":
        """Take all pieces from those of these products that have won nothing but slivers."""
        idle = np.setdiff1d(long_ranks, self.owners[np.diff(self.edges_s) > SLIVER_S])
        return self._joined(self.edges_s, np.where(np.isin(self.owners, idle), NOBODY, self.owners))

    def piece_at(self, times_s: Floats) -> Indices:
        """The number of the piece that each time lies in."""
        return np.searchsorted(self.edges_s, times_s, "right") - 1

    def owns(self, ranks: Indices, start_s: Floats, stop_s: Floats) -> tuple[Mask, Mask]:
        """For each interval, whether the product of that rank has all of it, and whether it has any."""
        first, last = self.piece_at(start_s), self.piece_at(stop_s)
        interval, piece = expand_ranges(first, last + 1)
        has_any = np.bincount(interval, self.owners[piece] == ranks[interval], len(ranks)) > 0
        return has_any & (first == last), has_any
