"""The gaps: stretches in which one processing has valid records and the other has none."""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from sral_batch.audit.ordering import Indices, Mask
from sral_batch.migration.spans import NAME_PRECISION_S
from sral_batch.migration.stretches import MODES, Stretches
from sral_batch.physics.budget import Floats

LEAST_S = 0.5
"""Gaps are given to the second."""
WHOLE_SHARE = 0.9
"""A product that lacks this much is missing: two processings do not cut their products alike."""
GRANULE_SHARE = 2 / 3
"""A product that is shorter than this of the other side's is only a part of what is missing there."""


@dataclass(frozen=True)
class Gap:
    start_s: float
    stop_s: float
    lacking_s: float
    """Its length without the holes that both sides have."""
    n_valid: float
    n_ocean: float
    n_land: float
    product: int
    """The one that has most of its records."""
    n_of_product: float
    whole: bool
    """It holds all of a product."""
    void: int
    """Two of one mode that share this have no record of the lacking side between them."""
    modes: frozenset[int]

    def joined(self, later: "Gap") -> "Gap":
        main = later if later.n_of_product > self.n_of_product else self
        stop_s = max(self.stop_s, later.stop_s)
        return replace(
            main,
            start_s=self.start_s,
            stop_s=stop_s,
            lacking_s=min(self.lacking_s + later.lacking_s, stop_s - self.start_s),
            n_valid=self.n_valid + later.n_valid,
            n_ocean=self.n_ocean + later.n_ocean,
            n_land=self.n_land + later.n_land,
            whole=self.whole or later.whole,
            modes=self.modes | later.modes,
        )

    def is_much_the_same_as(self, later: "Gap") -> bool:
        shorter_s = min(self.stop_s - self.start_s, later.stop_s - later.start_s)
        return 2 * (min(self.stop_s, later.stop_s) - later.start_s) > shorter_s


@dataclass(frozen=True)
class Rules:
    min_gap_s: float
    duration_s: Floats
    """Of every product, by its name."""
    usual_s: float
    """That of the lacking side's products. 0 if it has none."""

    def counts(self, gap: Gap) -> bool:
        """Slivers are ignored, but a whole product counts, however short."""
        return gap.whole or round(gap.lacking_s) >= max(self.min_gap_s, 1)

    def continues(self, gap: Gap, later: Gap) -> bool:
        """Whether two are one gap. A missing product is one, and the next missing product another."""
        if gap.is_much_the_same_as(later):
            return True
        if gap.void != later.void:
            return False
        touching = later.start_s - gap.stop_s <= NAME_PRECISION_S
        if max(self.duration_s[gap.product], self.duration_s[later.product]) < GRANULE_SHARE * self.usual_s:
            in_one_product = later.stop_s - gap.start_s <= self.usual_s + NAME_PRECISION_S
            return touching or (gap.whole and later.whole and in_one_product)
        return touching and not ((gap.whole or later.whole) and self.counts(gap) and self.counts(later))


def gaps(has: Stretches, lacks: Stretches, rules: Rules) -> Iterator[Gap]:
    """In order of time. What both modes lack is one gap."""
    by_mode = [_of_mode(has[has.mode == mode], lacks[lacks.mode == mode], mode, rules) for mode in range(len(MODES))]
    open_ = None
    for gap in heapq.merge(*by_mode, key=lambda gap: gap.start_s):
        if open_ and open_.is_much_the_same_as(gap):
            open_ = open_.joined(gap)
        else:
            yield from [open_] if open_ else []
            open_ = gap
    yield from [open_] if open_ else []


def _of_mode(has: Stretches, lacks: Stretches, mode: int, rules: Rules) -> Iterator[Gap]:
    return filter(rules.counts, _chained(_parts(has, lacks, mode, rules), rules))


def _chained(parts: Iterable[Gap], rules: Rules) -> Iterator[Gap]:
    open_ = None
    for part in parts:
        if open_ and rules.continues(open_, part):
            open_ = open_.joined(part)
        else:
            yield from [open_] if open_ else []
            open_ = part
    yield from [open_] if open_ else []


def _parts(has: Stretches, lacks: Stretches, mode: int, rules: Rules) -> Iterator[Gap]:
    """Each product's share of each gap, in order of start."""
    pieces, void = has.meeting(*lacks.voids())
    order = np.lexsort((pieces.start_s, pieces.product))
    pieces, void = pieces[order], void[order]
    if not len(pieces):
        return
    another = np.r_[True, (np.diff(pieces.product) != 0) | (np.diff(void) != 0)]
    whole = _is_whole(pieces, another, np.bincount(has.product, has.duration_s).astype(np.float64))
    # The holes in a product part its gaps, unless all of it is missing.
    after_hole = np.r_[False, pieces.start_s[1:] - pieces.stop_s[:-1] > NAME_PRECISION_S]
    firsts = np.flatnonzero(another | (after_hole & ~whole))
    lacking_s, n_valid, n_ocean, n_land = (
        np.add.reduceat(each, firsts) for each in (pieces.duration_s, pieces.n_valid, pieces.n_ocean, pieces.n_land)
    )
    start_s, stop_s = pieces.start_s[firsts], np.maximum.reduceat(pieces.stop_s, firsts)
    product, whole, void = pieces.product[firsts], whole[firsts], void[firsts]
    # Nearly every product has a sliver at its ends, and those need not be looked at one by one.
    promising = np.bincount(void, np.where(whole, np.inf, lacking_s))[void] >= max(rules.min_gap_s, 1) - LEAST_S
    kept = np.flatnonzero(promising & (whole | (n_valid >= 0.5)))
    modes = frozenset([mode])
    for at in kept[np.argsort(start_s[kept], kind="stable")]:
        yield Gap(
            start_s=float(start_s[at]),
            stop_s=float(stop_s[at]),
            lacking_s=float(lacking_s[at]),
            n_valid=float(n_valid[at]),
            n_ocean=float(n_ocean[at]),
            n_land=float(n_land[at]),
            product=int(product[at]),
            n_of_product=float(n_valid[at]),
            whole=bool(whole[at]),
            void=int(void[at]),
            modes=modes,
        )


def _is_whole(pieces: Stretches, another: Mask, valid_s: Floats) -> Mask:
    """For each piece, whether it and those of its product in the same void are all of that product."""
    group: Indices = np.cumsum(another) - 1
    lacking_s, total_s = np.bincount(group, pieces.duration_s)[group], valid_s[pieces.product]
    left_s = np.maximum(NAME_PRECISION_S, (1 - WHOLE_SHARE) * total_s)
    whole: Mask = (total_s - lacking_s <= left_s) & (2 * lacking_s > total_s)
    return whole
