"""Join the jobs' parts into a run's tables, and draw the conclusions."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import pandas as pd
import pyarrow as pa

from sral_batch.conclusions import acceptance, causes, changes, level2, missing
from sral_batch.conclusions.results import Results
from sral_batch.tables.schemas import EVERY_TABLE, TABLES
from sral_batch.tables.storage import open_table, schema, writing


def _offsets(results: Results) -> None:
    products = results.frame("products", schema("offsets").names)
    results.add("offsets", products[products["offset_db"].notna()])


def _cells(results: Results) -> None:
    keys = ["processing_level", "satellite", "lat", "lon"]
    results.add("cells", results.frame("cells").groupby(keys, as_index=False).sum())


def _passes(results: Results) -> None:
    """Of each job's examples, the best for each role."""
    passes = results.frame("passes")
    ranked = passes.sort_values(["score", "product"], ascending=[False, True])
    best: pd.DataFrame = ranked.drop_duplicates(["processing_level", "role"])
    results.add("passes", passes.merge(best[["role", "product"]]))


CONCLUSIONS: tuple[Callable[[Results], None], ...] = (
    _offsets,
    _cells,
    _passes,
    causes.conclude,
    changes.conclude,
    acceptance.conclude,
    level2.conclude,
    missing.conclude,
)
"""Each may use what those before it added."""


def join(jobs: Mapping[str, list[Path]], folder: Path) -> None:
    """Write the tables that jobs write in parts, from exactly these job folders, by stage."""
    for name, table in EVERY_TABLE.items():
        if table.stage:
            with writing(folder, name) as joined:
                for part in _parts(jobs.get(table.stage, []), name):
                    joined.add_table(part)


def conclude(results: Results) -> None:
    for conclusion in CONCLUSIONS:
        conclusion(results)
    results.write(TABLES)


def _parts(folders: list[Path], name: str) -> Iterator[pa.Table]:
    """Row group by row group, since the outliers of a faulty mission do not fit in memory."""
    for folder in folders:
        with open_table(folder, name) as file:
            for group in range(file.num_row_groups):
                yield file.read_row_group(group, use_threads=False)
