"""Every record of a run as one lazy Dataset. The products table gives its length, and the extracts give its values."""

import uuid
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from sral_batch import datasets
from sral_batch.archive.names import ProductName, known_name
from sral_batch.archive.overlaps import overlapping
from sral_batch.audit.verdict import judge, with_other_bands
from sral_batch.config.model import Config
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import RunError, UsageError
from sral_batch.extracts import packs
from sral_batch.extracts.model import Extract, Location
from sral_batch.intervals import share_more_than_seam
from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import Mode, channel_of
from sral_batch.pipeline.finished import FILE_COLUMNS, FinishedRun
from sral_batch.reading import cf
from sral_batch.wording import counted

RECORDS_A_CHUNK = 250_000
"""A chunk holds whole products, and ends once it has so many records."""
STORED = ("lat", "lon", "scale_factor_db", "altitude_m", "speed_m_s", "agc_db", "sig0_cal_db", "side", "surface")
VARIABLES = (*STORED, "residual_db", "offset_db", "product_number")
"""The rows of a chunk, in their order."""


class _Product(NamedTuple):
    """A product of the Dataset, and where its extract lies."""

    number: int
    name: ProductName
    n_records: int
    location: Location


@dataclass(frozen=True)
class _Chunk:
    """The products of one dask chunk, and all that a worker needs to load them."""

    products: list[_Product]
    folder: Path
    mode: Mode
    settings: AuditSettings

    @property
    def n_records(self) -> int:
        return sum(product.n_records for product in self.products)

    def values(self) -> Floats:
        """A row for each of VARIABLES, with the residual and the offset as the run judged them."""
        values, first = np.full((len(VARIABLES), self.n_records), np.nan), 0
        for product in self.products:
            extract = self._extract(product)
            judgements = with_other_bands(judge(extract, self.settings), extract, self.settings)
            (judgement,) = (each for each in judgements if each.residuals.mode == self.mode)
            stored = (getattr(judgement.residuals.records, key) for key in STORED)
            derived = judgement.residual_db, judgement.record_offsets_db(self.settings), product.number
            for row, column in zip(values, (*stored, *derived), strict=True):
                row[first : first + product.n_records] = np.nan if column is None else column
            first += product.n_records
        return values

    def times(self) -> NDArray[np.datetime64]:
        every = (self._extract(product).records(self.mode) for product in self.products)
        return np.concatenate([cf.to_datetime64(records.time_s) for records in every if records])

    def _extract(self, product: _Product) -> Extract:
        try:
            return packs.load(self.folder, product.name.product, product.location)
        except packs.DamagedExtract as error:
            raise RunError(f"{error}: run the audit again, and then open the records again") from None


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


def lazy_records(out: Path, selection: Config, mode: Mode, superseded: bool) -> xr.Dataset:
    """The records of the selected products of the run in `out`, with the products in order of time."""
    run = FinishedRun.at(out)
    rows = _selected_rows(run, selection, mode, superseded)
    _warn_of_overlaps(list(rows))
    chunks = list(_chunks(run, rows, mode))
    tasks = np.empty(len(chunks), object)
    tasks[:] = chunks
    values = da.from_array(tasks, chunks=1, name=f"extracts-{uuid.uuid4().hex}").map_blocks(
        _load, new_axis=0, chunks=((len(VARIABLES),), tuple(chunk.n_records for chunk in chunks)), meta=np.empty((0, 0))
    )
    variables = {key: datasets.record_variable(key, values[at]) for at, key in enumerate(VARIABLES)}
    variables["product_number"] = datasets.record_variable("product_number", values[-1].astype(np.int32))
    if not channel_of(mode).needs_speed:
        del variables["speed_m_s"]
    times = indexing.LazilyIndexedArray(_Times(chunks))
    coordinates = {"time": xr.Variable("time", times, datasets.TIME_ATTRIBUTES)}
    coordinates |= {key: xr.Variable(*variables.pop(key)) for key in ("lat", "lon")}
    about = {
        "Conventions": "CF-1.8",
        "satellite": selection.satellite[0],
        "mode": mode,
        "target_calibration": run.settings.calibrations.label(run.config.target_calibration),
        "products": "\n".join(name.product for name in rows),
    }
    if any(row["simulated"] for row in rows.values()):
        about["comment"] = "simulated data"
    return xr.Dataset(variables, xr.Coordinates(coordinates, indexes={}), about)


def _load(chunks: NDArray[np.object_]) -> Floats:
    chunk: _Chunk = chunks[0]
    return chunk.values()


def _selected_rows(run: FinishedRun, selection: Config, mode: Mode, superseded: bool) -> dict[ProductName, Any]:
    """The rows of the products table that have records of this mode and are selected, in order of time."""
    held = _rows_with_records(run, mode)
    if not selection.level and all(name.level == "L2" for name in held):
        selection = selection.model_copy(update={"level": ["L2"]})
    chosen = [name for name, row in held.items() if selection.selects(name) and (superseded or not row["superseded"])]
    if not chosen:
        kinds = sorted({f"{name.satellite} {name.level} {name.collection} {name.platform}" for name in held})
        raise UsageError(
            f"no product with {mode.upper()} records matches the selection. The run has {', '.join(kinds[:12])}"
        )
    if len({name.level == "L2" for name in chosen}) > 1:
        raise UsageError("level: Level 2 is never pooled with Level 1; select one of them")
    return {name: held[name] for name in sorted(chosen, key=lambda name: (name.start, name.product))}


def _rows_with_records(run: FinishedRun, mode: Mode) -> dict[ProductName, Any]:
    """The rows of the products table that have records of this mode. Raises UsageError if there is none."""
    every = run.rows("products", *FILE_COLUMNS, "mode", "n_records", "superseded", "simulated")
    held = {known_name(row["product"]): row for row in every if row["mode"] == mode and row["n_records"]}
    if not held:
        advice = ": run the audit with --band ku,c" if channel_of(mode).band not in run.config.band else ""
        raise UsageError(f"the run in {run.out} has no {mode.upper()} records{advice}")
    return held


def _warn_of_overlaps(names: Sequence[ProductName]) -> None:
    """Warn if some track is in the selection twice, since it would weigh twice in a mean."""
    twins = overlapping(names, names, share_more_than_seam)
    if found := next((pair for pair in twins if pair[0] is not pair[1]), None):
        warnings.warn(
            f"some track is selected more than once, as in {found[0].product} and {found[1].product}."
            " To have each record once, select one level, baseline, platform and timeliness",
            stacklevel=4,
        )


def _chunks(run: FinishedRun, rows: dict[ProductName, Any], mode: Mode) -> Iterator[_Chunk]:
    """Group the products into chunks. Raises UsageError if any has no extract, since its records would be missing."""
    store = run.store()
    entries = {name: run.entry(store, row) for name, row in rows.items()}
    locations = {name: entry.location for name, entry in entries.items() if entry and entry.location}
    if lost := [name for name in rows if name not in locations]:
        raise UsageError(
            f"{run.extracts} holds no extract of {counted(len(lost))}, such as {lost[0].product}: run the audit again"
        )
    products: list[_Product] = []
    for number, (name, row) in enumerate(rows.items()):
        products.append(_Product(number, name, row["n_records"], locations[name]))
        if number == len(rows) - 1 or sum(product.n_records for product in products) >= RECORDS_A_CHUNK:
            yield _Chunk(products, store.folder, mode, run.settings)
            products = []
