"""Build the lazy Dataset. Each variable is a dask array of its own, and loads no more of the extracts than it needs."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from sral_batch import datasets
from sral_batch.audit.verdict import Judgement, judge, with_other_bands
from sral_batch.config.model import Config
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts import packs
from sral_batch.physics import budget
from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import Mode, channel_of
from sral_batch.pipeline.finished import FinishedRun
from sral_batch.reading import cf
from sral_batch.records.pieces import Piece, Product, selected_pieces

RECORDS_A_CHUNK = 500_000
"""A chunk holds whole pieces, and ends once it has so many records."""
STORED = (
    "lat", "lon", "scale_factor_db", "altitude_m", "speed_m_s", "agc_db", "sig0_cal_db", "side", "surface", "pu_db",
)  # fmt: skip


@dataclass(frozen=True)
class _Chunk:
    """The pieces of one dask chunk, and all that a worker needs to load them."""

    pieces: list[Piece]
    numbers: list[int]
    """The `product_number` of each piece."""
    folder: Path
    mode: Mode
    settings: AuditSettings

    @property
    def n_records(self) -> int:
        return sum(piece.n_records for piece in self.pieces)

    def stored(self, key: str) -> Floats:
        """A field of the records."""

        def of_product(product: Product) -> Floats | None:
            extract = product.extract(self.folder, packs.fields_of([self.mode], [key]))
            values: Floats | None = getattr(extract.records(self.mode), key)
            return values

        return self._joined(of_product)

    def residual_db(self) -> Floats:
        return self._joined(lambda product: self._judged(product).residual_db)

    def offset_db(self) -> Floats:
        def of_product(product: Product) -> Floats:
            if product.offset_db is not None:
                return np.broadcast_to(product.offset_db, product.n_records)
            return self._judged(product).record_offsets_db(self.settings)

        return self._joined(of_product)

    def product_number(self) -> NDArray[np.int32]:
        return np.repeat(np.array(self.numbers, np.int32), [piece.n_records for piece in self.pieces])

    def times(self) -> NDArray[np.datetime64]:
        return cf.to_datetime64(self.stored("time_s"))

    def _judged(self, product: Product) -> Judgement:
        """Judge a product's records as the run did."""
        extract = product.extract(self.folder)
        judgements = with_other_bands(judge(extract, self.settings), extract, self.settings)
        return next(each for each in judgements if each.residuals.mode == self.mode)

    def _joined(self, of_product: Callable[[Product], Floats | None]) -> Floats:
        """The pieces' values end to end, from a function that gives all of a product's, or None if it has none."""
        every = {product: of_product(product) for product in {piece.product for piece in self.pieces}}
        parts = (
            np.full(piece.n_records, np.nan) if (values := every[piece.product]) is None else values[piece.at]
            for piece in self.pieces
        )
        return np.concatenate(list(parts))


class _Times(BackendArray):
    """The time coordinate, which xarray loads when it is used. It would refuse to group by a dask array.

    It keeps the times once all are loaded. xarray's own cache would have arithmetic load them, to compare them.
    """

    def __init__(self, chunks: Sequence[_Chunk]) -> None:
        self._chunks = chunks
        self._loaded: NDArray[np.datetime64] | None = None
        self._edges = np.cumsum([0, *(chunk.n_records for chunk in chunks)])
        self.shape, self.dtype = (int(self._edges[-1]),), cf.to_datetime64(np.zeros(1)).dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._load)

    def _load(self, key: tuple[int | slice]) -> Any:
        """The times at one position or at a rising slice, from the chunks that hold them."""
        (wanted,) = key
        if self._loaded is not None:
            return self._loaded[wanted, ...]
        if not isinstance(wanted, slice):
            at = range(self.shape[0])[wanted]
            return self._load((slice(at, at + 1),)).reshape(())
        positions = range(self.shape[0])[wanted]
        times, n_done = np.empty(len(positions), self.dtype), 0
        for chunk, first, end in zip(self._chunks, self._edges[:-1], self._edges[1:], strict=True):
            if n_done < len(positions) and positions[n_done] < end:
                part = chunk.times()[positions[n_done] - first : positions.stop - first : positions.step]
                times[n_done : n_done + len(part)] = part
                n_done += len(part)
        if times.shape == self.shape:
            times.flags.writeable, self._loaded = False, times
        return times


def lazy_records(out: Path, selection: Config, mode: Mode, every_version: bool) -> xr.Dataset:
    """The records of the selected products of the run in `out`: each piece of track once, or `every_version` of it."""
    run = FinishedRun.at(out)
    pieces = selected_pieces(run, selection, mode, every_version)
    numbers = {product: at for at, product in enumerate(dict.fromkeys(piece.product for piece in pieces))}
    chunks = [
        _Chunk(own, [numbers[piece.product] for piece in own], run.extracts, mode, run.settings)
        for own in _in_chunks(pieces)
    ]
    stored = (key for key in STORED if key != "speed_m_s" or channel_of(mode).needs_speed)
    arrays = {key: _lazy(chunks, partial(_Chunk.stored, key=key)) for key in stored}
    arrays["residual_db"], arrays["offset_db"] = _lazy(chunks, _Chunk.residual_db), _lazy(chunks, _Chunk.offset_db)
    arrays["sigma0_db"] = budget.sigma0_db(arrays["pu_db"], arrays["scale_factor_db"], 0.0)
    arrays["corrected_db"] = arrays["sigma0_db"] + arrays["offset_db"]
    arrays["product_number"] = _lazy(chunks, _Chunk.product_number, np.int32)
    variables = {key: datasets.record_variable(key, values) for key, values in arrays.items()}
    times = indexing.LazilyIndexedArray(_Times(chunks))
    coordinates = {"time": xr.Variable("time", times, datasets.TIME_ATTRIBUTES)}
    coordinates |= {key: xr.Variable(*variables.pop(key)) for key in ("lat", "lon")}
    about = {
        "Conventions": "CF-1.8",
        "satellite": selection.satellite[0],
        "mode": mode,
        "target_calibration": run.settings.calibrations.label(run.config.target_calibration),
        "products": "\n".join(product.name for product in numbers),
    }
    if any(product.simulated for product in numbers):
        about["comment"] = "simulated data"
    return xr.Dataset(variables, xr.Coordinates(coordinates, indexes={}), about)


def _in_chunks(pieces: Sequence[Piece]) -> Iterator[list[Piece]]:
    first = n_records = 0
    for end, piece in enumerate(pieces, 1):
        n_records += piece.n_records
        if n_records >= RECORDS_A_CHUNK or end == len(pieces):
            yield list(pieces[first:end])
            first, n_records = end, 0


def _lazy(chunks: Sequence[_Chunk], load: Callable[[_Chunk], NDArray[Any]], dtype: type = np.float64) -> Any:
    """A dask array of what a function loads of each chunk."""
    name = f"records-{uuid.uuid4().hex}"
    tasks = {(name, at): (load, chunk) for at, chunk in enumerate(chunks)}
    return da.Array(tasks, name, (tuple(chunk.n_records for chunk in chunks),), meta=np.empty(0, dtype))
