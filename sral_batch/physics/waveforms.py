"""The power of a waveform, Pu of equation 9, and the sample of records for which a run keeps it."""

import numpy as np

from sral_batch.physics.arrays import Floats, Mask

SAMPLE_EVERY_S = 20
OCEAN = 0
"""The surface type of open ocean, and of sea ice."""
ICE_FREE_LAT = 50
"""Within this many degrees of the equator the ocean is taken to have no sea ice."""


def ocog_amplitude_db(waveforms: Floats) -> Floats:
    """10 log10 of each row's OCOG amplitude, sqrt(sum w^4 / sum w^2). NaN where a gate is NaN, or all are 0."""
    with np.errstate(all="ignore"):
        squares = waveforms * waveforms
        amplitude_db: Floats = 5 * np.log10(np.einsum("ij,ij->i", squares, squares) / np.einsum("ij->i", squares))
    amplitude_db[np.isinf(amplitude_db)] = np.nan
    return amplitude_db


def in_sample(time_s: Floats) -> Mask:
    """Which times since 2000 lie in the first second of every twenty. Twins share that, however products are cut."""
    with np.errstate(invalid="ignore"):
        sampled: Mask = time_s - SAMPLE_EVERY_S * np.floor(time_s / SAMPLE_EVERY_S) < 1
    return sampled


def over_open_ocean(surface: Floats, lat: Floats) -> Mask:
    """Which records lie over the ocean, away from sea ice. There sigma0 scatters least."""
    chosen: Mask = (surface == OCEAN) & (np.abs(lat) < ICE_FREE_LAT)
    return chosen
