"""Every command and bound that a message suggests works when it is pasted into a shell."""

import html
import re
import shutil

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import sral_batch
from sral_batch import shell

import making
import making_level2
from running import here, pasted, shell_words

ODD = 'it\'s  a "$HOME"\u00a0é!'
COMMAND = re.compile(r"sral-batch [a-z]+ .*")


@given(st.lists(st.text(st.sampled_from("a0é '\"\\$!*~#\t\n\u00a0\u200b\udcff")), min_size=1, max_size=8))
def test_a_shell_gives_back_the_words_of_a_printable_command(words):
    command = shell.command("accept", *words)
    assert command.isprintable() and shell_words(command) == ["sral-batch", "accept", *words]


def test_the_commands_of_the_closing_text_the_next_steps_and_the_report(tmp_path):
    archive, out = tmp_path / f"archive {ODD}", tmp_path / f"out {ODD}"
    making.product(archive, 0, 2)
    faulty = making.product(archive, 100, 2, bias=0.2)
    making.product(archive, 200, 4, bias=0.46 * (np.arange(80) >= 40))
    making.product(archive, 300, 2, satellite="S3C")
    run = ["run", archive, "--out", out, "--tolerance-db", "0.02"]
    output = here(*run, draw=True)

    steps = sral_batch.load_tables(out)["findings"]["next_step"]
    commands = {found[0].split()[1]: found[0] for step in steps if (found := COMMAND.search(step))}
    assert commands.keys() == {"explain", "correct", "fit"}
    page = re.sub("<[^>]*>", "\n", (out / "report.html").read_text())
    shown = {html.unescape(each) for each in COMMAND.findall(page)}
    ids = re.search(r"(?m)^verdict-\w+", pasted(COMMAND.search(output)[0]))[0]
    accept = COMMAND.findall(pasted(f"{COMMAND.search(output)[0]} {ids}"))[-1]
    assert {each.split()[1] for each in shown} == {"accept", *commands} and str(tmp_path) not in page
    assert all("RESULTS" in each or "ARCHIVE" in each for each in shown)

    explained = pasted(commands["explain"])
    assert faulty.stem in explained and "within 0.02 dB" in explained
    pasted(commands["correct"], cwd=tmp_path)
    assert (tmp_path / "corrected" / "corrections.csv").exists()
    assert "Accepted" in pasted(accept)
    option = pasted(commands["fit"]).partition("Use it with: ")[2]
    assert "(no_constants)" in output and "(no_constants)" not in pasted(option, *run)


def test_no_command_is_suggested_for_a_product_that_it_cannot_open(archive, tmp_path):
    for start in (0, 100):
        making.product(tmp_path / "both", start, 2, bias=0.2)
    shutil.make_archive(archive / "both", "zip", tmp_path / "both")
    here("run", archive, "--out", tmp_path / "out")
    steps = sral_batch.load_tables(tmp_path / "out")["findings"]["next_step"]
    assert len(steps) and not any(map(COMMAND.search, steps))


def test_the_commands_that_lead_to_a_first_run(archive, tmp_path):
    making.product(archive, 0, 1)
    command = COMMAND.search(here("init", f"{ODD}.yaml", cwd=tmp_path))[0]
    (tmp_path / f"{ODD}.yaml").write_text("archives: archive")
    assert "1 product" in pasted(command, cwd=tmp_path)
    for words in (["prune", f"-{ODD}"], ["accept", "--why", "x", ODD, "x"]):
        command = COMMAND.search(here(*words[:-1], "--", words[-1], cwd=tmp_path, status=2))[0]
        pasted(command.replace("ARCHIVE", "archive"), cwd=tmp_path)
    assert (tmp_path / f"-{ODD}" / "summary.json").exists() and (tmp_path / ODD / "summary.json").exists()


def test_level_2_is_not_suggested_for_products_of_other_types(archive, tmp_path):
    folder = making.product(archive, 0, 1)
    (archive / f"{folder.stem.replace('SR_1_SRA___', 'SR_1_CAL___')}.zip").touch()
    assert "1 product of other types (S3A on 2023-03-04).\n" in here("run", archive, cwd=tmp_path)
    making_level2.product(archive, 0, 1)
    assert "2023-03-04). Level 2 is audited only with --level L2" in here("run", archive, cwd=tmp_path)


def passes(biases, step=2, **more):
    return [{"start": step * at, "seconds": 2, "bias": bias, **more} for at, bias in enumerate(biases)]


SWITCH = {"start": 2, "seconds": 6, "bias": 0.3 + 0.2 * (np.arange(120) >= 55)}
# The products, whether time alone parts the sums, and the numbers of products that each command learns from.
SEVERAL_SUMS = {
    "abutting": (passes([0.3, 0.3, 0.5, 0.5, 0.5]), True, [2, 3]),
    "overlapping": ([each | {"seconds": 5} for each in passes([0.3, 0.3, 0.5, 0.5], 4)], True, [2, 2]),
    "one between": (passes([0.3, 0.3, 0.5, 0.3]), True, [2, 1]),
    "within a product": ([*passes([0.3]), SWITCH, {"start": 8, "seconds": 2, "bias": 0.5}], True, [2, 2]),
    "twins": (passes([0.3] * 2) + passes([0.5] * 2, tail="MAR_R_NT_005"), False, [2, 2]),
    "a new collection": (passes([0.3] * 2) + passes([0.5] * 4, tail="MAR_O_NT_004")[2:], True, [2, 2]),
    "an unknown centre": (passes([0.3]) + passes([0.5] * 3, tail="XYZ_X_NT_005")[1:], True, [1, 2]),
    "beside another satellite": (passes([0.3, 0.5]) + passes([0.1, 0.7, 0.9], 1, satellite="S3B"), False, [1, 1]),
}


@pytest.mark.parametrize(("products", "by_time", "counts"), SEVERAL_SUMS.values(), ids=SEVERAL_SUMS)
def test_each_selection_that_fit_suggests_gives_its_sum(archive, tmp_path, products, by_time, counts):
    for each in products:
        making.product(archive, **each)
    out, file = tmp_path / ODD, tmp_path / f"{ODD}.yaml"
    here("run", archive, "--out", out)
    fit = ["fit", out, "--name", "x", "--to", file]
    refusal = here(*fit, status=2)
    bounds = re.findall(r"(\S+T\S+) to (\S+),", refusal)
    found = []
    for command, (start, end) in zip(COMMAND.findall(refusal), bounds, strict=True):
        output = pasted(command)
        assert not by_time or here(*fit, "--start", start, "--end", end).splitlines()[:-1] == output.splitlines()[:-1]
        n_products = len(yaml.safe_load(file.read_text())["calibrations"]["x"]["learnt"]["S3A"]["A"]["products"])
        found.append((round(float(re.search(r"(\S+) dB from bc004", output)[1]), 1), n_products))
    assert sorted(found) == list(zip([0.3, 0.5], counts, strict=True))


def test_fit_names_the_command_that_shows_how_records_vary(archive, tmp_path):
    folder = making.product(archive, 0, 2, bias=np.linspace(0, 1, 40))
    here("run", archive, "--out", tmp_path / ODD)
    refusal = here("fit", tmp_path / ODD, "--name", "x", "--to", tmp_path / "x.yaml", status=2)
    assert folder.stem in pasted(COMMAND.search(refusal)[0])
