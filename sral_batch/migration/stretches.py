"""The stretches of valid records of a whole processing, as arrays: a mission has millions."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from sral_batch.audit.ordering import Indices, Mask
from sral_batch.migration.twins import spread
from sral_batch.physics.budget import Floats

MODES = ("sar", "plrm")


@dataclass(frozen=True)
class Stretches:
    """As in the stretches table, but in Unix seconds, as names are."""

    product: Indices
    """A position in a list of names."""
    mode: Indices
    """A position in MODES."""
    start_s: Floats
    stop_s: Floats
    n_valid: Floats
    n_ocean: Floats
    n_land: Floats

    def __len__(self) -> int:
        return len(self.product)

    def __getitem__(self, which: Indices | Mask) -> Self:
        return type(self)(*(getattr(self, each.name)[which] for each in fields(self)))

    @property
    def key(self) -> Indices:
        """A number for each product and mode."""
        return key_of(self.product, self.mode)

    @property
    def duration_s(self) -> Floats:
        return self.stop_s - self.start_s

    def cut(self, start_s: Floats | float, stop_s: Floats | float) -> "Stretches":
        """What lies between these times, which may be nothing. Within a stretch, records are evenly spread."""
        start, stop = (np.clip(each, self.start_s, self.stop_s) for each in (start_s, stop_s))
        stop = np.maximum(start, stop)
        share = np.divide(stop - start, self.duration_s, np.zeros(len(self)), where=self.duration_s > 0)
        counts = (share * each for each in (self.n_valid, self.n_ocean, self.n_land))
        return Stretches(self.product, self.mode, start, stop, *counts)

    def meeting(self, starts_s: Floats, stops_s: Floats) -> tuple["Stretches", Indices]:
        """Every overlap of a stretch with one of these spans, which are in order of start; and with which."""
        first = np.searchsorted(np.maximum.accumulate(stops_s), self.start_s, "right")
        own, other = spread(first, np.searchsorted(starts_s, self.stop_s))
        pieces = self[own].cut(starts_s[other], stops_s[other])
        met = pieces.duration_s > 0
        return pieces[met], other[met]

    def voids(self) -> tuple[Floats, Floats]:
        """Start and stop of the times at which there is no stretch, in order, out to infinity."""
        order = np.argsort(self.start_s)
        starts = np.r_[-np.inf, np.maximum.accumulate(self.stop_s[order])]
        stops = np.r_[self.start_s[order], np.inf]
        return starts[stops > starts], stops[stops > starts]


def key_of(product: Indices, mode: Indices) -> Indices:
    return len(MODES) * product + mode
