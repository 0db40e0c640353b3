"""Find the records that a selection from a finished run consists of. Only a product that is cut has to be loaded."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from sral_batch import layout
from sral_batch.archive.names import known_name
from sral_batch.audit.verdict import judge
from sral_batch.compare.valid_records import valid_tracks
from sral_batch.config.model import Config
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import RunError, UsageError
from sral_batch.extracts import packs
from sral_batch.extracts.model import Extract, Location
from sral_batch.extracts.ordered import OrderedTrack
from sral_batch.physics.arrays import Indices, as_slice
from sral_batch.physics.channels import Mode, channel_of
from sral_batch.pipeline.finished import FILE_COLUMNS, FinishedRun
from sral_batch.series import choice
from sral_batch.series.choice import Choice
from sral_batch.series.placing import placed, placed_modes, record_interval_rows
from sral_batch.tables.codes import Verdict
from sral_batch.tables.frames import index_in, is_in, records_of
from sral_batch.tables.rows.series import RecordIntervalRow
from sral_batch.tables.storage import frame_of_rows, read_frame, table_path
from sral_batch.wording import counted

COUNTS = ("n_records", "n_compared", "n_repeated")
COLUMNS = list(dict.fromkeys([*choice.COLUMNS, *FILE_COLUMNS, *COUNTS, "simulated"]))


class Product(NamedTuple):
    """A product with records of the mode, and where its extract lies."""

    name: str
    n_records: int
    offset_db: float | None
    """The offset of all its records. None unless they are known to have one and the same."""
    simulated: bool
    location: Location

    def extract(self, folder: Path, only: Collection[str] | None = None) -> Extract:
        """Load it as `packs.load` does. Raises RunError, with what to do, if it is missing or damaged."""
        try:
            return packs.load(folder, self.name, self.location, only)
        except packs.DamagedExtract as error:
            raise RunError(f"{error}: run the audit again, and then open the records again") from None


class Piece(NamedTuple):
    """Some records of one product."""

    product: Product
    at: slice | Indices
    """Their positions in it."""

    @property
    def n_records(self) -> int:
        return len(range(self.product.n_records)[self.at] if isinstance(self.at, slice) else self.at)


def selected_pieces(run: FinishedRun, selection: Config, mode: Mode, every_version: bool) -> list[Piece]:
    """The records of the selected products in order of time: each piece of track once, or all products whole."""
    modes = read_frame(run.out / layout.TABLES, "products", COLUMNS)
    rows = _selected(modes[(modes["mode"] == mode) & (modes["n_records"] > 0)], run, selection, mode)
    if every_version:
        return [Piece(product, slice(None)) for product in _products(run, rows.sort_values(["start", "product"]))]
    states = read_frame(run.out / layout.TABLES, "states", ["product", "state", "verdict"])
    best_first = choice.ranked(modes[is_in(modes["product"], rows["product"])], states)["product"]
    if best_first.empty:
        raise UsageError('the headers of all selected products name another satellite: versions="all" gives them')
    return _chosen(run, rows.take(index_in(best_first, rows["product"])).reset_index(drop=True), mode)


def _selected(rows: pd.DataFrame, run: FinishedRun, selection: Config, mode: Mode) -> pd.DataFrame:
    """Those of the products with records of the mode that are selected. Raises UsageError if there is none."""
    if rows.empty:
        advice = ": run the audit with --band ku,c" if channel_of(mode).band not in run.config.band else ""
        raise UsageError(f"the run in {run.out} has no {mode.upper()} records{advice}")
    names = list(map(known_name, rows["product"]))
    if not selection.level and (rows["level"] == "L2").all():
        selection = selection.model_copy(update={"level": ["L2"]})
    chosen = rows[list(map(selection.selects, names))]
    if chosen.empty:
        kinds = sorted({f"{name.satellite} {name.level} {name.collection} {name.platform}" for name in names})
        raise UsageError(
            f"no product with {mode.upper()} records matches the selection. The run has {', '.join(kinds[:12])}"
        )
    if (chosen["level"] == "L2").nunique() > 1:
        raise UsageError("level: Level 2 is never pooled with Level 1; select one of them")
    return chosen


def _products(run: FinishedRun, rows: pd.DataFrame) -> list[Product]:
    """The products of these rows. Raises UsageError if any has no extract, since its records would be missing."""
    store, products, lost = run.store(), [], []
    for row in records_of(rows[[*FILE_COLUMNS, *COUNTS, "verdict", "offset_db", "simulated"]]):
        if (entry := run.entry(store, row)) and entry.location:
            is_uniform = row["verdict"] == Verdict.CONSISTENT and row["n_compared"] == row["n_records"]
            offset_db = row["offset_db"] if is_uniform else None
            products.append(Product(row["product"], row["n_records"], offset_db, row["simulated"], entry.location))
        else:
            lost.append(row["product"])
    if lost:
        raise UsageError(
            f"{run.extracts} holds no extract of {counted(len(lost))}, such as {lost[0]}: run the audit again"
        )
    return products


def _chosen(run: FinishedRun, rows: pd.DataFrame, mode: Mode) -> list[Piece]:
    """Cut the products of these rows, which are in order of rank, to the pieces of track that each is the best of."""
    intervals = _record_intervals(run, rows, channel_of(mode).track_mode(rows["level"][0]))
    chosen = Choice.of(intervals)
    extents = intervals.groupby("rank").agg(start_s=("start_s", "min"), stop_s=("stop_s", "max"))
    ranks, start_s = extents.index.to_numpy(), extents["start_s"].to_numpy()
    is_whole, has_any = chosen.owns(ranks, start_s, extents["stop_s"].to_numpy())
    is_whole &= ~(rows["n_repeated"].to_numpy(int, na_value=1)[ranks] > 0)
    products, first_pieces = _products(run, rows.take(ranks[has_any])), chosen.piece_at(start_s)
    pieces: dict[int, Piece] = {}
    for at, product in zip(np.flatnonzero(has_any), products, strict=True):
        if is_whole[at]:
            pieces[first_pieces[at]] = Piece(product, slice(None))
        else:
            pieces |= _cut(product, ranks[at], chosen, mode, run.extracts)
    return [pieces[number] for number in sorted(pieces)]


def _cut(product: Product, rank: int, chosen: Choice, mode: Mode, folder: Path) -> dict[int, Piece]:
    """The records of a product in each piece that it has, by the piece's number. A repeated record comes once."""
    extract = product.extract(folder)
    records = extract.records(mode)
    assert records is not None
    ordered = placed(extract, OrderedTrack(records, np.ones(product.n_records, bool)))
    numbers, firsts = np.unique(chosen.piece_at(ordered.time_s), return_index=True)
    parts = zip(numbers.tolist(), np.split(ordered.records, firsts[1:]), strict=True)
    return {number: Piece(product, as_slice(at)) for number, at in parts if chosen.owners[number] == rank}


def _record_intervals(run: FinishedRun, rows: pd.DataFrame, mode: Mode) -> pd.DataFrame:
    """The products' rows of record_intervals in a mode, with their `rank`. Results that lack it have the extracts."""
    if table_path(run.out / layout.TABLES, "record_intervals").exists():
        intervals = read_frame(run.out / layout.TABLES, "record_intervals")
    else:
        extracts = (product.extract(run.extracts) for product in _products(run, rows))
        found = [row for extract in extracts for row in _intervals_of(extract, run.settings)]
        intervals = frame_of_rows("record_intervals", found)
    intervals = intervals[intervals["mode"] == mode]
    intervals = intervals.assign(rank=index_in(intervals["product"], rows["product"]))
    return intervals[intervals["rank"] >= 0]


def _intervals_of(extract: Extract, settings: AuditSettings) -> Iterator[RecordIntervalRow]:
    return record_interval_rows(extract, placed_modes(extract, valid_tracks(extract, judge(extract, settings))))
