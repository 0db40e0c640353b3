"""Write an L1B again in another layout: other chunks, twice the gates, or without its records far inland."""

from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np

from benchmarks.inputs import RANDOM, WAVEFORMS, add_factors
from sral_batch.simulate import orbit
from sral_batch.simulate.product import CHUNK

GATES = "doubled_sample_ind"


@dataclass(frozen=True)
class Variant:
    chunk: int = CHUNK
    """The most records in a chunk."""
    doubled_gates: bool = False
    """Whether the Ku waveforms get 256 gates, and a factor for each record."""
    marine_mask: bool = False


def rewrite(file: Path, path: Path, variant: Variant) -> None:
    """Copy an S3B half orbit to `path`, with every variable, attribute and filter."""
    with netCDF4.Dataset(file) as source, netCDF4.Dataset(path, "w") as target:
        source.set_auto_maskandscale(False)
        target.setncatts(source.__dict__)
        kept = {axis: _kept(source, axis, variant) for axis in source.dimensions}
        for axis, positions in kept.items():
            target.createDimension(axis, len(positions))
        target.createDimension(GATES, 256)
        for name, old in source.variables.items():
            values, axes = old[:][kept[old.dimensions[0]]], old.dimensions
            if variant.doubled_gates and name in WAVEFORMS:
                values, axes = np.hstack([values, RANDOM.permuted(values, axis=1)]), (axes[0], GATES)
            attributes, filters = dict(old.__dict__), old.filters()
            new = target.createVariable(
                name, old.dtype, axes, fill_value=attributes.pop("_FillValue", None),
                chunksizes=(max(1, min(variant.chunk, len(values))), *values.shape[1:]),
                **{key: filters[key] for key in ("zlib", "complevel", "shuffle")},
            )  # fmt: skip
            new.setncatts(attributes)
            new.set_auto_maskandscale(False)
            if len(values):
                new[:] = values
        if variant.doubled_gates:
            add_factors(target, lambda count: RANDOM.uniform(0.5, 2, count))


def _kept(source: netCDF4.Dataset, axis: str, variant: Variant) -> np.ndarray:
    """The positions along an axis that the variant has."""
    count = len(source.dimensions[axis])
    if variant.marine_mask and count and axis.startswith("time"):
        return np.flatnonzero(orbit.in_marine_mask("S3B", source[axis][:]))
    return np.arange(count)
