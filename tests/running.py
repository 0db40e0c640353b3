"""Ways to run the workflow in a test."""

import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

import sral_batch
from sral_batch.config.files import load_config
from sral_batch.pipeline import jobs, layout
from sral_batch.pipeline.session import audit_session
from sral_batch.tables.schemas import TABLES

ROOT = Path(__file__).parents[1]
SRAL = [sys.executable, "-m", "sral_batch"]
SNAKEMAKE = [sys.executable, "-m", "snakemake"]


def call(command, *words, status=0, **options):
    done = subprocess.run(list(map(str, (*command, *words))), capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def sral(*words, **options):
    return call(SRAL, *words, **options)


def start(*words, **options):
    """In a process group of its own, so that a test can end exactly what it started."""
    command = [*SRAL, *map(str, words)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command, text=True, start_new_session=True, **pipes, **options)


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


class Run(dict):
    """A run's tables by name, with the shards that it had to read, by stage."""

    def row(self, product, mode="sar"):
        rows = self["products"]
        name = Path(product).name[:94]
        (row,) = rows[(rows["product"] == name) & (rows["mode"].isna() | (rows["mode"] == mode))].to_dict("records")
        return {key: None if pd.isna(value) else value for key, value in row.items()}


def audit(archive, out=None, **options):
    """The workflow's plan and jobs up to the tables, in this process: seconds less than with Snakemake."""
    out = Path(out or Path(archive).with_name(f"{Path(archive).name}-results"))
    config = load_config(options={"archives": archive, "out": out} | options)
    with audit_session(config, 1, dry_run=False) as plan, contextlib.chdir(out):
        ran = {}
        for stage in layout.SHARD_STAGES:
            for key, job in plan.index.jobs.get(stage, {}).items():
                if job.pending:
                    jobs.run_job(stage, key, 1)
                    ran.setdefault(stage, []).append(key.rsplit("-", 2)[0])
        jobs.run_job("tables", plan.index.key, 1)
    folder = out / layout.job_folder("tables", plan.index.key)
    run = Run({path.stem: pd.read_parquet(path) for path in folder.glob("*.parquet") if path.stem in TABLES})
    run.ran, run.summary = ran, summary(folder)
    run.n_read = plan.index.n_products_read(out)
    return run


def summary(out):
    return json.loads(Path(out, "summary.json").read_text())


def assert_same_tables(one, other):
    one, other = (each if isinstance(each, dict) else sral_batch.load_tables(each) for each in (one, other))
    assert one.keys() == other.keys()
    for name in one:
        pd.testing.assert_frame_equal(one[name], other[name], check_exact=True, obj=name)


TRAP = """
import os, signal, sys, time
def trap(event, arguments):
    path = str(arguments[0]) if event == "open" else ""
    if path.endswith(".nc"):
        folder = os.path.dirname(path)
        if os.path.exists(folder + "/crash.txt"):
            os.kill(os.getpid(), signal.SIGSEGV)
        if os.path.exists(folder + "/hang.txt"):
            with open(folder + "/hang.txt", "w") as note:
                note.write(str(os.getpid()))
            while os.path.exists(folder + "/hang.txt"):
                time.sleep(0.05)
sys.addaudithook(trap)
"""


def trapped(folder):
    """An environment in which opening a product crashes beside a crash.txt, and hangs while a hang.txt is there."""
    (folder / "trap").mkdir(exist_ok=True)
    (folder / "trap" / "sitecustomize.py").write_text(TRAP)
    return os.environ | {"PYTHONPATH": str(folder / "trap")}
