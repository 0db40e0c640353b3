"""Name the surface that some records lie over."""

import numpy as np

from sral_batch.audit.statistics import SURFACES
from sral_batch.physics.arrays import Floats, Indices
from sral_batch.tables.rows.compare import MIXED_SURFACES

ONE_SURFACE = 0.98
"""The share of some records that must lie over one surface for it to be named."""


def surface_numbers(surface: Floats) -> Indices:
    """The position in SURFACES of each surface type. Fill, and any type that is not known, takes the last."""
    unknown = len(SURFACES) - 1
    return np.where((surface >= 0) & (surface < unknown), surface, unknown).astype(np.intp)


def surface_name(numbers: Indices) -> str:
    """The name of the surface that nearly all of some `surface_numbers` have, or else MIXED_SURFACES."""
    counts = np.bincount(numbers)
    return SURFACES[counts.argmax()] if counts.max() >= ONE_SURFACE * len(numbers) else MIXED_SURFACES
