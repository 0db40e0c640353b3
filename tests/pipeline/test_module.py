"""The workflow as part of a user's own, and Snakemake's other ways to call it. All of it goes through Snakemake."""

import itertools
import json
import os
import re
import shutil
import signal
import subprocess

import pytest

from sral_batch.pipeline.lock import locked
from sral_batch.tables.schemas import TABLES

from making import product, snapshot
from running import ROOT, SNAKEMAKE, call, here, sral, summary, trapped, wait_for

AS_MODULE = f"""
module sral:
    snakefile: "{ROOT}/workflow/Snakefile"
    config: config

use rule * from sral as sral_*

use rule aggregate from sral as sral_aggregate with:
    threads: 1
"""
BY_INCLUDE = f'include: "{ROOT}/Snakefile"'
OWN_RULES = """
rule names:
    input: "results/tables/products.parquet"
    output: "names.txt"
    run:
        import pyarrow.parquet as pq
        names = sorted(set(pq.ParquetFile(input[0]).read(["product"])["product"].to_pylist()))
        open(output[0], "w").write(" ".join(names))

rule news:
    input: "results/summary.json"
    output: "news.json"
    shell: "test ! -e mailer-is-down && cp {input} {output}"
"""


class Project:
    """A user's folder with a Snakefile that takes in ours, and a key of its own among ours."""

    def __init__(self, folder, importing=AS_MODULE):
        self.folder, self.environment = folder, trapped(folder, draw=False)
        (folder / "config.yaml").write_text("archives: archive\nout: results\nsamples: [a, b]\n")
        (folder / "Snakefile").write_text(f'configfile: "config.yaml"\n{importing}\n{OWN_RULES}')

    def words(self, *words):
        return ["--cores", "2", "--scheduler", "greedy", "--force-use-threads", *words]

    def snakemake(self, *words, status=0):
        return call(SNAKEMAKE, *self.words(*words), cwd=self.folder, env=self.environment, status=status)

    def names(self, *words):
        """Make the user's own output, and give the products that it names."""
        self.output = self.snakemake("names.txt", *words)
        return (self.folder / "names.txt").read_text().split()

    def audit(self):
        """Make the results with the command, which is quicker."""
        here("run", "archive", cwd=self.folder)


@pytest.fixture
def project(archive, tmp_path):
    return Project(tmp_path)


def test_a_users_rule_follows_a_new_product_a_deleted_one_and_a_lost_snakemake_folder(project, archive):
    first = product(archive)
    assert project.names() == [first.stem]
    assert project.names() == [first.stem] and "Nothing to be done" in project.output

    second = product(archive, 100)
    assert project.names() == [first.stem, second.stem]
    assert summary(project.folder / "results")["n_products_read"] == 1

    shutil.rmtree(project.folder / ".snakemake")
    shutil.rmtree(first)
    assert project.names() == [second.stem]


def test_a_users_rule_follows_a_selection_that_is_changed_and_changed_back(project, archive):
    one, other = product(archive), product(archive, satellite="S3B")
    project.audit()
    assert project.names() == [one.stem, other.stem] and "sral_publish" not in project.output
    assert project.names("--config", "satellite=S3B") == [other.stem]
    assert project.names("--rerun-triggers", "mtime") == [one.stem, other.stem]


def test_a_users_rule_is_fresh_after_a_killed_run(project, archive):
    first = product(archive)
    project.audit()
    assert project.names() == [first.stem]
    second = product(archive, 100)
    (held := second / "hang.txt").touch()
    command = [*SNAKEMAKE, *project.words("names.txt")]
    with subprocess.Popen(command, cwd=project.folder, env=project.environment, start_new_session=True) as process:
        try:
            wait_for(held.read_text)
        finally:
            os.killpg(process.pid, signal.SIGKILL)
            held.unlink()
    assert summary(project.folder / "results")["n_products"] == 1
    assert project.names("--nolock") == [first.stem, second.stem]


def test_a_users_rule_is_fresh_under_include_and_on_results_from_the_future(archive, tmp_path):
    project, first = Project(tmp_path, BY_INCLUDE), product(archive)
    project.audit()
    for path in (tmp_path / "results").rglob("*"):
        if "extracts" not in path.parts and "audit" not in path.parts:
            os.utime(path, (2**32, 2**32))
    second = product(archive, 100)
    assert project.names() == [first.stem, second.stem]


def test_a_run_that_cannot_be_planned_fails_and_does_not_pass_the_last_tables_on(project, archive):
    product(archive)
    project.audit()
    for setting, cause in (
        ("archives=nowhere", "does not exist"),
        ("tolerence_db=0.02", "Did you mean tolerance_db?"),
        ("fail_on=new", "have a rule of your own fail"),
    ):
        output = project.snakemake("names.txt", "--config", setting, status=2)
        assert cause in output and "Traceback" not in output
    assert not (project.folder / "names.txt").exists()


def test_findings_stay_new_until_the_users_rules_have_succeeded_and_then_follow_the_decisions(project, archive):
    def counts(status=0):
        project.output = project.snakemake("news.json", status=status)
        return status or json.loads((project.folder / "news.json").read_text())["finding_counts"]

    product(archive, bias={"sar": 0.2})
    (down := project.folder / "mailer-is-down").touch()
    counts(status=1)
    down.unlink()
    project.snakemake("news.json", "no-rule-makes.this", status=1)
    assert counts()["new"] == 1
    assert counts()["open"] == 1 and "sral_publish" not in project.output
    (name,) = {finding["id"] for finding in summary(project.folder / "results")["findings"]}
    (project.folder / "results" / "accepted.txt").write_text(f"{name} why: known\n")
    assert counts()["accepted"] == 1


def test_modules_may_have_a_prefix_and_settings_of_their_own(archive, tmp_path):
    product(archive)
    modules = "".join(
        f'module {name}:\n    snakefile: "{ROOT}/workflow/Snakefile"\n    config: {{"archives": "archive"}}\n'
        f'    prefix: "{name}"\n\nuse rule * from {name} as {name}_*\n\n'
        for name in ("one", "other")
    )
    project = Project(tmp_path, modules)
    here("run", archive, "--out", tmp_path / "one" / "results")
    targets = [f"{name}/results/cycles.csv" for name in ("one", "other")]
    output = project.snakemake("--dry-run", "--", *targets)
    assert "rule other_audit:" in output and "rule one_" not in output
    assert "other/results/tables/products.parquet" in output


def test_looking_at_the_workflow_writes_nothing_and_needs_no_lock(archive, tmp_path):
    product(archive)
    product(archive, tail="MR1_R_NT_005")
    words = ("--snakefile", ROOT / "Snakefile", "--directory", tmp_path, "--config", "archives=archive")
    graph = call(SNAKEMAKE, *words, "--rulegraph")
    rules = dict(re.findall(r'(\d+)\[label = "(\w+)"', graph))
    edges = {(rules[one], rules[other]) for one, other in re.findall(r"(\d+) -> (\d+)", graph)}
    stages = ["discover", "audit", "compare", "aggregate", "findings", "report", "publish", "all"]
    assert set(rules.values()) == set(stages) and set(itertools.pairwise(stages)) <= edges
    assert not (tmp_path / "results").exists()

    here("run", "archive", cwd=tmp_path)
    product(archive, 100)
    with locked(tmp_path / "results"):
        before = snapshot(tmp_path / "results")
        listed = call(SNAKEMAKE, *words, "--summary")
        assert snapshot(tmp_path / "results").keys() == before.keys()
    pending = {line.split("\t")[0] for line in listed.splitlines() if line.endswith("\tupdate pending")}
    published = ["summary.json", "report.html", "offsets.csv", "cycles.csv", *(f"tables/{it}.parquet" for it in TABLES)]
    assert {f"results/{name}" for name in published} <= pending


def test_a_checkout_is_the_way_in_though_the_package_is_installed_elsewhere(archive, tmp_path):
    product(archive, tail="MAR_O_NT_010")
    checkout = tmp_path / "checkout"
    for folder in ("workflow", "config"):
        shutil.copytree(ROOT / folder, checkout / folder)
    shutil.copy(ROOT / "Snakefile", checkout)
    (checkout / "config" / "config.yaml").write_text("archives: ../../archive\nbaseline: 010\nfail_on: new\n")
    assert "results/tables/products.parquet" in call(SNAKEMAKE, "--dry-run", cwd=checkout)


def test_a_bare_report_leaves_ours_alone(archive, tmp_path):
    product(archive)
    here("run", "archive", cwd=tmp_path)
    ours = tmp_path / "results" / "report.html"
    before = ours.read_bytes()
    call(SNAKEMAKE, "-s", ROOT / "workflow/Snakefile", "-d", tmp_path, "--config", "archives=archive", "--report")
    sral("run", "archive", "--", "--report", cwd=tmp_path)
    assert ours.read_bytes() == before
    for theirs in (tmp_path / "report.html", ours.with_name("snakemake-report.html")):
        assert "cycles.csv" in theirs.read_text()


def test_lint_asks_only_for_an_environment_for_each_rule(tmp_path):
    """The rules have none on purpose: a job must run the code that planned it."""
    lints = call(SNAKEMAKE, "--snakefile", ROOT / "Snakefile", "--lint", cwd=tmp_path, status=1)
    assert set(re.findall(r"^    \* (.*):$", lints, re.MULTILINE)) == {
        "Specify a conda environment or container for each rule."
    }
