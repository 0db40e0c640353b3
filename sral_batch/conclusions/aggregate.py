"""Join the shards' tables into a run's tables."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from sral_batch.archive.names import known_name
from sral_batch.archive.sources import Source, printable
from sral_batch.conclusions.changes import changes_and_drift
from sral_batch.config.model import Config
from sral_batch.migration.coverage import coverage_rows
from sral_batch.migration.sides import choose_sides
from sral_batch.tables.frames import pool
from sral_batch.tables.schemas import DELTA_PARTS, PAIR_CYCLE_KEYS
from sral_batch.tables.storage import open_table, read_frame, read_table, schema, writing

# Tables whose rows each belong to one shard, by the stage that writes them.
JOINED = {
    "audit": ("products", "outliers", "cycles", "histograms", "profiles"),
    "compare": ("pairs",),
    "rcs": ("rcs", "rcs_passes"),
}


def aggregate(manifest: dict[str, Any], config: Config, shards: dict[str, list[Path]], tables: Path) -> pd.DataFrame:
    """Write every table from exactly these shard folders, by stage. Returns the products table."""
    for stage, names in JOINED.items():
        for name in names:
            with writing(tables, name) as table:
                for part in _parts(shards.get(stage, []), name):
                    table.add_table(part)
    products = read_frame(tables, "products")
    unreadable = set(products["product"][products["mode"].isna()])
    selected = [known_name(name) for name, status, _ in manifest["inventory"] if status == "selected"]
    changes, drift = changes_and_drift(products, config.min_step_db)

    frames = {
        "offsets": products[products["offset_db"].notna()],
        "cells": _cells(shards["audit"]),
        "passes": _passes(shards["audit"]),
        "pair_cycles": _pair_cycles(read_frame(tables, "pairs")),
    }
    rows: dict[str, Iterable[dict[str, Any]]] = {
        "inventory": _inventory(manifest["inventory"], dict(zip(products["product"], products["file"], strict=True))),
        "coverage": (
            row
            for sides in choose_sides(selected, config)
            for row in coverage_rows(sides, unreadable, config.min_gap_s)
        ),
        "changes": changes,
        "drift": drift,
        "problems": _problems(manifest["problems"], shards),
    }
    for name, frame in frames.items():
        with writing(tables, name) as table:
            table.add_frame(frame)
    for name, content in rows.items():
        with writing(tables, name) as table:
            for row in content:
                table.add_row(row)
    return products


def _parts(folders: list[Path], name: str) -> Iterator[pa.Table]:
    """Row group by row group, since the outliers of a faulty mission do not fit in memory."""
    for folder in folders:
        with open_table(folder, name) as file:
            for group in range(file.num_row_groups):
                yield file.read_row_group(group, use_threads=False)


def _frame(folders: list[Path], name: str) -> pd.DataFrame:
    frame: pd.DataFrame = pa.concat_tables([schema(name).empty_table(), *_parts(folders, name)]).to_pandas()
    return frame


def _inventory(entries: list[Any], file_read: dict[str, str]) -> Iterator[dict[str, Any]]:
    for product, status, copies in entries:
        fields = known_name(product).columns()
        sources = [Source(*copy).columns() for copy in copies]
        # The copy that could be read is the one that counts.
        counting = file_read.get(product, sources[0]["file"])
        for source in sources:
            is_duplicate = status == "selected" and source["file"] != counting
            yield fields | source | {"status": "duplicate" if is_duplicate else status}


def _problems(listed: list[Any], shards: dict[str, list[Path]]) -> Iterator[dict[str, Any]]:
    for path, message in listed:
        yield {"stage": "discovery", "path": printable(path), "message": message}
    for stage, folders in shards.items():
        for folder in folders if stage != "audit" else ():
            yield from read_table(folder, "problems").to_pylist()


def _cells(folders: list[Path]) -> pd.DataFrame:
    return _frame(folders, "cells").groupby(["satellite", "lat", "lon"], as_index=False).sum()


def _passes(folders: list[Path]) -> pd.DataFrame:
    """Of each shard's examples, the best for each role."""
    passes = _frame(folders, "passes")
    best = passes.sort_values(["score", "product"], ascending=[False, True]).drop_duplicates("role")
    return passes.merge(best[["role", "product"]])


def _pair_cycles(pairs: pd.DataFrame) -> pd.DataFrame:
    keys = list(PAIR_CYCLE_KEYS)
    matched = pairs[pairs["n_matched"] > 0]
    extent = matched.groupby(keys, dropna=False).agg(
        start=("start", "min"), stop=("stop", "max"), n_pairs=("start", "size")
    )
    return pool(matched, keys, "n_matched", "delta_mean_db", "delta_std_db", DELTA_PARTS).merge(
        extent.reset_index(), on=keys
    )
