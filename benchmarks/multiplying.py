"""The finished jobs of a whole mission, made by copying those of its first cycle.

Auditing 200,000 products takes an hour on two cores. What grows with their number is the plan, the tables and
the report, and with these copies in place `sral-batch run` does just those.
"""

import os
import re
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.inputs import FIRST_CYCLE
from sral_batch import layout
from sral_batch.config.files import load_config
from sral_batch.extracts.packs import PackWriter
from sral_batch.extracts.store import Store, draft_path
from sral_batch.pipeline.index import Index
from sral_batch.pipeline.json_files import read_record
from sral_batch.pipeline.outcomes import Outcome, write_outcome
from sral_batch.pipeline.plan import make_plan
from sral_batch.simulate import orbit

STAMP = "%Y%m%dT%H%M%S"
A_PACK = 32
ENDS = ("start_s", "stop_s")


def multiply(archive: Path, out: Path) -> None:
    """`out` holds a run of the archive's first cycle. The later cycles' extracts get their entries, but no records."""
    first, store = read_record(Index, out / layout.INDEX), Store.scan(out / layout.EXTRACTS)
    models = {(stage, _shard(key)[0]): key for stage, jobs in first.jobs.items() for key in jobs}
    plan = make_plan(load_config(options={"archives": archive, "out": out}), 1)
    for stage, jobs in plan.index.jobs.items():
        for key in (key for key, job in jobs.items() if job.pending):
            processing, cycle = _shard(key)
            model, folder = (out / layout.job_folder(stage, each) for each in (models[stage, processing], key))
            if stage == "audit":
                _copy_entries(store, pq.read_table(model / "copies.parquet")["product"].to_pylist(), cycle)
            _copy_job(model, folder, cycle)
            (folder / layout.MANIFEST).write_text(plan.manifests[layout.manifest_file(stage, key)])


def delay_intervals(out: Path) -> None:
    """Move the copied jobs' intervals of valid records to their cycles.

    Their times are plain seconds, which `multiply` leaves as they are, so every cycle would overlap every other.
    """
    for folder in (out / layout.WORK / "audit").iterdir():
        delay_s = ((_shard(folder.name)[1] - FIRST_CYCLE) * orbit.CYCLE).total_seconds()
        written = min(path.stat().st_mtime_ns for path in folder.glob("*.parquet"))
        for path in (each for each in folder.glob("*.parquet") if "start_s" in pq.read_schema(each).names):
            table = pq.read_table(path)
            columns = [pc.add(table[key], delay_s) if key in ENDS else table[key] for key in table.column_names]
            pq.write_table(pa.table(columns, table.schema), path, compression="zstd")
        write_outcome(folder, Outcome(), "")
        for path in folder.iterdir():  # Or Snakemake would repeat the jobs that follow it.
            os.utime(path, ns=(written, written))


def _shard(key: str) -> tuple[str, int]:
    processing, cycle, _, _ = key.rsplit("-", 3)
    return processing, int(cycle)


@lru_cache(8192)  # A job's tables repeat its names.
def _later(text: str, cycle: int) -> str:
    """A product's name or path, for the same pass of another cycle."""
    text = re.sub(r"\d{8}T\d{6}(?=_)", lambda stamp: _delayed(stamp[0], cycle), text)
    return re.sub(rf"(_\d{{4}}_|/){FIRST_CYCLE:03}(?=[_/])", rf"\g<1>{cycle:03}", text)


@lru_cache(8192)
def _delayed(stamp: str, cycle: int) -> str:
    return f"{datetime.fromisoformat(stamp).replace(tzinfo=UTC) + (cycle - FIRST_CYCLE) * orbit.CYCLE:{STAMP}}"


def _copy_job(model: Path, folder: Path, cycle: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for path in model.glob("*.parquet"):
        table = pq.read_table(path)
        columns = [_column(field, table[field.name], cycle) for field in table.schema]
        pq.write_table(pa.table(columns, table.schema), folder / path.name, compression="zstd")
    write_outcome(folder, Outcome(), "")


def _column(field: pa.Field, values: pa.ChunkedArray, cycle: int) -> pa.ChunkedArray | pa.Array:
    if field.name == "cycle":
        return pa.array([cycle] * len(values), field.type)
    if pa.types.is_timestamp(field.type):
        return pc.add(values, (cycle - FIRST_CYCLE) * orbit.CYCLE).cast(field.type)
    if pa.types.is_string(field.type):
        distinct = pc.unique(values)
        moved = [_later(text, cycle) if text and "_SR_" in text else text for text in distinct.to_pylist()]
        return pa.array(moved, field.type).take(pc.index_in(values, distinct))
    return values


def _copy_entries(store: Store, products: list[str], cycle: int) -> None:
    for first in range(0, len(products), A_PACK):
        pack = PackWriter(draft_path(store.folder, "benchmark"))
        for entry in (store.entries[product][0] for product in products[first : first + A_PACK]):
            names = {"product": _later(entry.product, cycle), "file": _later(entry.file, cycle)}
            pack.add_entry(entry._replace(**names, location=entry.location._replace(pack=pack.name)))
        pack.commit()
