"""What stands between sral-batch, Snakemake and SLURM."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from snakemake.cli import parse_args

from sral_batch.config.model import Config
from sral_batch.errors import UsageError
from sral_batch.execution.machine import divert_caches
from sral_batch.pipeline import invocation, slurm
from sral_batch.pipeline.launch import Launch

from running import ROOT, SNAKEMAKE, call


@pytest.fixture
def environment(monkeypatch):
    """The code under test sets variables, and this puts them back."""
    for name in ("XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR"):
        monkeypatch.setenv(name, "")
    monkeypatch.setenv("PATH", os.environ["PATH"])
    return monkeypatch


@pytest.fixture
def commands(tmp_path, environment):
    """A SLURM without accounting, whose queue is a file."""
    scripts = {"sbatch": 'echo "$1"', "squeue": f"/bin/cat {tmp_path}/queue", "sacct": "exit 1"}
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    environment.setenv("PATH", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize(
    ("extra", "partition"),
    [
        (["--default-resources", "disk_mb=7"], "'short'"),
        (["--default-res=disk_mb=7", "--keep-going"], "'short'"),
        (["--default-resources", "disk_mb=7", "slurm_partition=long"], "long"),
    ],
)
def test_the_users_default_resources_are_laid_over_the_account_and_partition(commands, extra, partition):
    launch = Launch(1, "slurm", False, "0042", "short", extra)
    ours = launch.options()
    site = ours[ours.index("--default-resources") : ours.index("--slurm-status-command")]
    resources = parse_args(["--workflow-profile", "none", *site, *launch.passed_on()])[1].default_resources
    assert {"slurm_account='0042'", f"slurm_partition={partition}", "disk_mb=7"} <= set(resources.args)


@pytest.mark.parametrize(
    ("words", "dry_run", "forces_all"),
    [
        *((words, False, True) for words in ("-F", "-Fp", "-kpF", "--forcea", "-Fc1")),
        *((words, True, False) for words in ("-n", "-kn", "-npk", "--dry-r", "--dryrun")),
        ("-nF", True, True),
        *((words, False, False) for words in ("-fp", "-Rn", "-UF", "--nolock", "-- -F")),
    ],
)
def test_combined_and_shortened_flags_mean_what_their_parts_mean(words, dry_run, forces_all):
    launch = Launch.of(Config(), 1, "local", False, words.split())
    assert (launch.dry_run, launch.forces_all) == (dry_run, forces_all)


@pytest.mark.parametrize("words", ["-pC x=1", "-C", "-dfolder", "-ks x", "--snakef=x", "--direc x", "--configfiles x"])
def test_our_own_options_are_refused_in_any_spelling(words):
    with pytest.raises(UsageError, match="cannot be passed on"):
        Launch.of(Config(), 1, "local", False, words.split())


def test_a_run_with_no_options_for_snakemake_does_not_import_it():
    script = "import sys, sral_batch.pipeline.launch as it; it.Launch.of(it.Config(), 1, 'local', False, [])"
    assert call([sys.executable, "-c", f"{script}; print('snakemake' in sys.modules)"]) == "False\n"


@pytest.mark.parametrize("command", ["squeue", "sacct"])
def test_a_job_that_slurm_has_forgotten_is_listed_as_unknown(commands, command, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(commands))
    slurm.remember_jobs()
    for job in ("11", "12", "13", "14;other-cluster"):
        assert call(["sbatch", job]) == f"{job}\n"
    for note in commands.glob("*/submitted/*"):
        os.utime(note, (0, 0))
    call(["sbatch", "15"])  # Too new to be missed.
    assert subprocess.run([command, "--name", "run"], stdout=subprocess.PIPE).stdout == b""  # The controller is down.
    (commands / "queue").write_text("11|RUNNING\n13_[1-4]|PENDING\n")
    assert call([command, "--name", "run"]).split() == ["11|RUNNING", "13_[1-4]|PENDING", "12|UNKNOWN"]


@pytest.mark.parametrize(("home", "diverted"), [(".", False), ("missing", True), ("file", True), ("file/x", True)])
def test_caches_go_to_the_results_only_without_a_home(environment, tmp_path, home, diverted):
    (tmp_path / "file").touch()
    environment.setenv("HOME", str(tmp_path / home))
    divert_caches(Path("/spare"))
    expected = ("/spare", "/spare/matplotlib") if diverted else ("", "")
    assert (os.environ["XDG_CACHE_HOME"], os.environ["MPLCONFIGDIR"]) == expected


def test_snakemakes_inner_attributes_are_used_in_one_place():
    files = [
        ROOT / "Snakefile",
        ROOT / "workflow/Snakefile",
        *ROOT.glob("workflow/rules/*.smk"),
        *ROOT.glob("sral_batch/**/*.py"),
    ]
    used = {(file.name, name) for file in files for name in re.findall(r"\bworkflow\.(?!rst)(\w+)", file.read_text())}
    assert used == {("invocation.py", name) for name in ("cores", *invocation.INNER_ATTRIBUTES)}


PROBE = """
from sral_batch.pipeline.invocation import Invocation

it = Invocation(workflow)
DEPTH = it.depth

def tell(_):
    print("called", it.options, it.config_files[0].name, it.cores, DEPTH)
    print("mode", it.is_main, it.runs_jobs, it.submits_jobs, it.forces_all, it.forces_any)
    return []

onstart:
    print("at the start", it.has_finished)

onsuccess:
    print("at the end", it.has_finished)

rule all:
    input: tell
    output: touch("made")
"""


def test_snakemakes_inner_attributes_mean_what_we_take_them_to(tmp_path):
    (tmp_path / "Snakefile").write_text(PROBE)
    (tmp_path / "a.yaml").write_text("out: x")
    words = ("--cores", 3, "--configfile", "a.yaml", "--config", "cycles=80", "--scheduler", "greedy")
    output = call(SNAKEMAKE, *words, "--forcerun", "all", cwd=tmp_path)
    assert "called {'cycles': 80} a.yaml 3 0" in output and "mode True True False False True" in output
    assert "at the start False" in output and "at the end True" in output
    assert "mode True False False True True" in call(SNAKEMAKE, *words, "--dry-run", "--forceall", cwd=tmp_path)
