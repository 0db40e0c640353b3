"""Read a product's waveforms, and reduce each to its power, Pu."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from sral_batch.baselines import collection_baselines
from sral_batch.errors import Reason, UnreadableProduct
from sral_batch.physics.arrays import Floats, Indices, decibels
from sral_batch.physics.calibration import version
from sral_batch.physics.waveforms import ocog_amplitude_db
from sral_batch.reading import cf
from sral_batch.reading.measurement import ProductFile
from sral_batch.reading.netcdf import as_unreadable, shape_along, values_by_record

MOST_GATES = 4096
"""Real waveforms have 128 or 256."""
FIRST_WITH_FACTOR = (6, 2)
"""From this baseline on, a waveform is its stored gates times a factor for each record."""
GATES_A_READ, GATES_A_BLOCK = 1 << 21, 1 << 15
"""The first bounds the memory. The second lets the arithmetic stay in the processor's cache."""


def read_pu_db(product: ProductFile, name: str, n_records: int, records: Indices) -> Floats:
    """Read the OCOG amplitude in dB of a variable's waveforms, at sorted positions. Only their chunks are inflated.

    It is NaN for a waveform that has a fill value or no power. Raises UnreadableProduct if the variable is broken.
    """
    file, factor = product.file, f"scale_{name}"
    with as_unreadable(product.measurement.content):
        shape = shape_along(file, name, n_records) or ()
        if len(shape) != 2 or shape[0] != n_records or not 0 < shape[1] <= MOST_GATES:
            raise UnreadableProduct(
                f"the variable {name} has shape {shape}, not a waveform for each of {n_records} records",
                reason=Reason.BAD_VARIABLE,
            )
        attributes, parts = file.variable(name).attributes, [np.empty(0)]
        a_read, a_block = GATES_A_READ // shape[1], GATES_A_BLOCK // shape[1]
        for first in range(0, len(records), a_read):
            stored = file.read(name, records[first : first + a_read])
            blocks = (stored[at : at + a_block] for at in range(0, len(stored), a_block))
            parts.append(np.concatenate([ocog_amplitude_db(cf.scaled(block, attributes)) for block in blocks]))
            parts[-1][cf.is_fill(stored, attributes).any(axis=1)] = np.nan
        pu_db = np.concatenate(parts)
        if factor in file:
            factors = values_by_record(file, factor, n_records, records)
            pu_db += decibels(np.where(factors > 0, factors, np.nan))
        elif _needs_factor(product, attributes):
            raise UnreadableProduct(f"the variable {factor} is missing", reason=Reason.MISSING_VARIABLE)
    return pu_db


def _needs_factor(product: ProductFile, attributes: Mapping[str, Any]) -> bool:
    """Whether the header's baseline has factors. With none stated, the name's collection and the packing must agree."""
    if baseline := re.search(r"\.(\d{3}\.\d\d)", product.header.processing_baseline or "", re.ASCII):
        return version(baseline[1]) >= FIRST_WITH_FACTOR
    least, _ = collection_baselines(product.name.collection) or ((0, 0), None)
    return least >= FIRST_WITH_FACTOR and attributes.get("scale_factor", 1) == 1
