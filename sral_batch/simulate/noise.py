"""Noise that is a function of an index, so that any product can be written alone and still agree with its twins."""

import zlib

import numpy as np
from numpy.typing import ArrayLike

from sral_batch.physics.arrays import Floats


def uniform(index: ArrayLike, *key: object) -> Floats:
    """A number in [0, 1) for each whole `index`, by SplitMix64. Another `key` gives an independent sequence."""
    bits = np.atleast_1d(index).astype(np.int64).view(np.uint64) + np.uint64(zlib.crc32(repr(key).encode()) << 32)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / 2.0**53)


def centred(index: ArrayLike, *key: object) -> Floats:
    """Uniform noise with a mean of 0 and a standard deviation of 1, one number for each `index` and `key`."""
    return (uniform(index, *key) - 0.5) * float(np.sqrt(12))
