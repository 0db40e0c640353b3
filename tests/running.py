"""Ways to run the workflow in a test."""

import contextlib
import inspect
import io
import json
import os
import signal
import subprocess
import sys
import time
from collections import UserDict
from collections.abc import Mapping
from pathlib import Path
from unittest import mock

import pandas as pd
import psutil
import pytest

import sral_batch
from sral_batch import cli, layout
from sral_batch.config.files import load_config
from sral_batch.errors import RunError, SralBatchError, describe
from sral_batch.pipeline import audit_run, jobs, launch
from sral_batch.pipeline.outcomes import n_products_read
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
    """The command as a user runs it. With Snakemake that takes seconds, so most tests want `here`."""
    return call(SRAL, *words, **options)


def here(*words, status=0, cwd=".", draw=False):
    """The command in this process, with its jobs run in turn in place of Snakemake. Returns what it printed.

    The report and cycles.csv are left empty unless `draw`. Readers are kept from run to run, with their environment.
    """
    printed, on_sigterm = io.TextIOWrapper(io.BytesIO(), "utf-8"), signal.getsignal(signal.SIGTERM)
    with contextlib.ExitStack() as stack:
        stack.callback(signal.signal, signal.SIGTERM, on_sigterm)
        stack.enter_context(contextlib.chdir(cwd))
        stack.enter_context(mock.patch.dict(os.environ))
        stack.enter_context(
            mock.patch.multiple(sys, argv=["sral-batch", *map(str, words)], stdout=printed, stderr=printed)
        )
        for module in (launch, audit_run):
            stack.enter_context(mock.patch.object(module, "run_snakemake", _in_place_of_snakemake))
        if not draw:
            stack.enter_context(mock.patch("sral_batch.pipeline.stages.report.write_report", _blank_report))
        with pytest.raises(SystemExit) as ended:
            cli.main()
    printed.seek(0)
    output = printed.read()
    assert (ended.value.code or 0) == status, output
    return output


def unwrapped(printed):
    """What a command printed as one line, so that a sentence is found wherever it was wrapped."""
    return " ".join(printed.split())


def shell_words(text):
    """The words that bash makes of a line."""
    done = subprocess.run(["bash", "-uc", f"printf '%s\\0' {text}"], capture_output=True, check=True)
    return os.fsdecode(done.stdout).split("\0")[:-1]


def pasted(text, *before, **options):
    """Run a suggested command as bash reads it, or suggested options after the words `before`."""
    words = shell_words(text)
    return here(*(*before, *words) if before else words[1:], **options)


def _in_place_of_snakemake(plan, options, tick):
    assert options.profile == "local" and not options.extra, "this needs Snakemake: use sral()"
    if options.dry_run:
        return
    index = plan.index
    with contextlib.chdir(plan.out):
        try:
            _run_shards(index)
            for rule in ["corrections"] if index.correcting else ["aggregate", "findings", "report", "publish"]:
                jobs.run_job(rule, None, 1)
        except (SralBatchError, OSError) as error:
            raise RunError(describe(error)) from None
    tick()


def _run_shards(index):
    """The labels of the jobs that were pending, by stage."""
    ran = {}
    if not index.correcting and not index.is_done:
        jobs.run_job("discover", None, 1)
    for stage in layout.SHARD_STAGES:
        for key, job in index.jobs.get(stage, {}).items():
            if job.pending:
                jobs.run_job(stage, key, 1)
                ran.setdefault(stage, []).append(key.rsplit("-", 2)[0])
    return ran


def _blank_report(tables, summary, page, figures, cycles_csv, n_processes):
    figures.mkdir(parents=True, exist_ok=True)
    page.touch()
    cycles_csv.touch()


def start(*words, **options):
    """In a process group of its own, so that a test can end exactly what it started."""
    command = [*SRAL, *map(str, words)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command, text=True, start_new_session=True, **pipes, **options)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


class Run(UserDict):
    """A run's tables by name, with the shards that it had to read, by stage. A file's bytes are parsed on demand."""

    def __getitem__(self, name):
        if isinstance(self.data[name], bytes):
            self.data[name] = pd.read_parquet(io.BytesIO(self.data[name]))
        return self.data[name]

    def row(self, product, mode="sar"):
        rows = self["products"]
        name = Path(product).name[:94]
        (row,) = rows[(rows["product"] == name) & (rows["mode"].isna() | (rows["mode"] == mode))].to_dict("records")
        return {key: None if pd.isna(value) else value for key, value in row.items()}


def audit(archive, out=None, publish=False, **options):
    """The workflow's plan and jobs up to the tables, in this process: seconds less than with Snakemake.

    With `publish` they are also put in place, with an empty report.
    """
    out = Path(out or Path(archive).with_name(f"{Path(archive).name}-results"))
    config = load_config(options={"archives": archive, "out": out} | options)
    with audit_session(config, 1, dry_run=False) as plan, contextlib.chdir(out):
        ran = _run_shards(plan.index)
        rules = ["aggregate", "findings", *(["report", "publish"] if publish else [])]
        with mock.patch("sral_batch.pipeline.stages.report.write_report", _blank_report):
            for rule in [] if plan.index.is_done else rules:
                jobs.run_job(rule, None, 1)
    folder = out / layout.job_folder("tables", plan.index.key)
    run = Run({path.stem: path.read_bytes() for path in folder.glob("*.parquet") if path.stem in TABLES})
    run.ran, run.summary = ran, summary(folder)
    run.n_read = n_products_read(out, plan.index)
    return run


def summary(out):
    return json.loads(Path(out, "summary.json").read_text())


def assert_same_tables(one, other):
    one, other = (each if isinstance(each, Mapping) else sral_batch.load_tables(each) for each in (one, other))
    assert one.keys() == other.keys()
    for name in one:
        frames = (_without_history(each[name]) if name == "findings" else each[name] for each in (one, other))
        pd.testing.assert_frame_equal(*frames, check_exact=True, obj=name)


def _without_history(findings):
    present = findings[findings["status"] != "resolved"]
    return present[["kind", "message", "n_products"]].sort_values("message", ignore_index=True)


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


UNDRAWN = f"""
import types
{inspect.getsource(_blank_report)}
sys.modules["sral_batch.report.page"] = page = types.ModuleType("sral_batch.report.page")
page.write_report = _blank_report
"""


def trapped(folder, draw=True):
    """An environment in which opening a product crashes beside a crash.txt, and hangs while a hang.txt is there.

    Without `draw` the report is left empty, which saves a third of a small run.
    """
    (folder / "trap").mkdir(exist_ok=True)
    (folder / "trap" / "sitecustomize.py").write_text(TRAP if draw else TRAP + UNDRAWN)
    return os.environ | {"PYTHONPATH": str(folder / "trap")}
