"""The array types of the package, and the conversions that the equations share."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# A number, or a numpy, xarray or dask array. No static type covers all four under ufuncs.
Values: TypeAlias = Any
Floats: TypeAlias = NDArray[np.float64]

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]


def as_slice(records: Indices) -> Indices | slice:
    """Indices as a slice if they are consecutive, since a slice copies nothing. Otherwise the indices."""
    in_a_row = len(records) and records[-1] - records[0] == len(records) - 1 and (records[1:] > records[:-1]).all()
    return slice(records[0], records[-1] + 1) if in_a_row else records


def run_starts(*columns: NDArray[Any]) -> Indices:
    """The first position of each run of neighbours that are equal in all these columns."""
    begins = np.zeros(len(columns[0]), bool)
    begins[:1] = True
    for values in columns:
        begins[1:] |= values[1:] != values[:-1]
    return np.flatnonzero(begins)


def middle_values(values: Floats) -> tuple[float, float]:
    """The lower and the upper median of some values, none of which is NaN. Their mean is the median.

    np.median and np.quantile take eight times as long: they ask for several places at once, and so lose numpy's
    vectorised partition.
    """
    upper = len(values) // 2
    parted = np.partition(values, upper)
    return float(parted[upper] if len(values) % 2 else parted[:upper].max()), float(parted[upper])


def float64(values: Values) -> Values:
    """Widen to float64 and keep the kind of array."""
    return values if getattr(values, "dtype", None) == np.float64 else np.multiply(values, np.float64(1))


def decibels(ratio: Values) -> Values:
    """10 log10 of a ratio, in float64."""
    return 10 * np.log10(float64(ratio))
