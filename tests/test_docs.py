"""The manual's examples run, and its references match the code."""

import contextlib
import os
import pkgutil
import re
import shutil
import sys

import pytest
import typer.main

import sral_batch
from sral_batch.cli import app

from running import ROOT, call, here

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A `sh` or `py` block needs the reader's own machine or data, or has a test of its own.
# A `bash` block, like every other, runs here.
# Each line of an `output` block must be among those that the `bash` block before it printed.
BLOCK = re.compile(r"^```(bash|python|yaml|snakemake|output)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PLAIN_COMMAND = re.compile(r"sral-batch ((?:(?! -- )[^|&;<>])*)")


def run_in_shell(code, folder, environment):
    """Where a block has only plain commands of ours, bash expands their words and they run in this process."""
    commands = [PLAIN_COMMAND.fullmatch(line) for line in code.replace("\\\n", "").splitlines()]
    if not all(commands):
        return call(["bash", "-euc", code], cwd=folder, env=environment)
    words = (call(["bash", "-euc", f"printf '%s\\n' {each[1]}"], cwd=folder).splitlines() for each in commands)
    return "".join(here(*each, cwd=folder) for each in words)


def examples():
    """The text of each page that has examples. Each walk-through stands alone, as a reader may begin with any."""
    for page in PAGES:
        for text in re.split("(?m)^## ", page.read_text()) if page.name == "README.md" else [page.read_text()]:
            if BLOCK.search(text):
                yield pytest.param(text, id=text.splitlines()[0].removeprefix("# "))


@pytest.mark.parametrize("text", list(examples()))
def test_examples_run_in_a_folder_that_holds_the_demo(text, demo, tmp_path, capsys):
    shutil.copytree(demo, tmp_path / "demo")
    environment = os.environ | {"PATH": os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])}
    names, printed = {}, ""
    for language, code in BLOCK.findall(text):
        if language in ("yaml", "snakemake"):
            (tmp_path / code.splitlines()[0].removeprefix("# ")).write_text(code)
        elif language == "bash":
            printed = run_in_shell(code, tmp_path, environment)
        elif language == "output":
            assert [line for line in code.splitlines() if line not in printed.splitlines()] == [], printed
        else:
            with contextlib.chdir(tmp_path):
                exec(code, names)
            assert capsys.readouterr().out.splitlines() == re.findall(r"# prints: (.*)", code)


def test_generated_files_have_not_drifted():
    assert call([sys.executable, ROOT / "tools/generate.py", "--check"]) == ""


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / (target or page.name)
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
                assert anchor in anchors, f"{page.name}: {anchor}"


def test_every_option_and_public_name_is_documented():
    commands, api = ((ROOT / "docs" / name).read_text() for name in ("commands.md", "api.md"))
    for name, command in typer.main.get_command(app).commands.items():
        assert f"## {name}\n" in commands
        options = [each.opts[0] for each in command.params if each.opts[0].startswith("--")]
        assert [option for option in options if option not in commands] == []
    assert [name for name in sral_batch.__all__ if f"`{name}" not in api] == []


def test_every_equation_leads_to_code_that_exists():
    rows = re.findall(r"^\| ([\d, to]+) \|.*\|(.*)\|$", (ROOT / "docs/method.md").read_text(), re.MULTILINE)
    covered = set()
    for numbers, code in rows:
        ends = list(map(int, re.findall(r"\d+", numbers)))
        covered |= set(range(ends[0], ends[-1] + 1))
        for name in re.findall(r"`(\w+\.\w+)`", code):
            assert pkgutil.resolve_name(f"sral_batch.physics.{name}") is not None
    assert covered == set(range(1, 29))


def test_the_help_lists_each_command_with_a_whole_sentence():
    lines = here("--help").partition("Commands:\n")[2].splitlines()
    assert len(lines) == len(typer.main.get_command(app).commands)
    assert [line for line in lines if line.endswith("...") or not line.endswith(".")] == []
