"""The closing text of a run, and the command findings."""

import re
import shutil
import sys

import sral_batch

import making_level2
from making import name, product
from running import call, here

IDS = r"(?m)^((?:[a-z_]+-[0-9a-f]{6} ?)+) "
N_EXPECTED = 3
"""The demo's changes of baseline, which are listed and need no attention."""


def table(text, heading):
    """The lines of the table with this first heading, and the number of rows that it says it has left out."""
    block = next(each for each in text.split("\n\n") if each.startswith(heading))
    more = re.search(r"\.\.\. and (\d+) more", block)
    return block.splitlines(), int(more[1]) if more else 0


def test_the_demo_s_whole_output_fits_a_screen_and_its_counts_match_its_rows(demo):
    output = (demo.parent / "output.txt").read_text()
    lines = output.replace(str(demo), "/home/someone/sral-batch/demo").splitlines()
    assert len(lines) <= 36 and max(map(len, lines)) <= 120
    assert len(set(filter(None, lines))) == len(list(filter(None, lines)))
    findings, n_more = table(output, "Findings")
    n_undecided = len(re.findall(IDS, output)) + n_more - N_EXPECTED
    assert lines[2].startswith(f"{n_undecided} findings need attention, all of them new.")
    assert findings[1].startswith("difference-") and findings[1].endswith("agc by +1.000 dB")
    assert {line.index(" new ") + 1 for line in findings if re.match(IDS, line)} == {findings[0].index("Status")}
    offsets, n_more = table(output, "Offsets")
    n_all = len(re.findall(r"(?m)^S3", here("offsets", demo)))
    assert sum(line.startswith("S3") for line in offsets) + n_more == n_all
    verdicts = re.findall(r"FAILED|incomplete|not judged|passed", "".join(table(output, "Reprocessing")[0]))
    assert verdicts == ["FAILED", "incomplete", "not judged"]  # a twin of Level 2 has no enhanced file


def test_findings_lists_every_id_once_with_the_expected_changes_last(demo):
    listed = here("findings", demo)
    rows = re.findall(IDS, listed)
    assert sorted(" ".join(rows).split()) == sorted(sral_batch.load_tables(demo, "findings")["findings"]["id"])
    assert listed.startswith(f"{len(rows) - N_EXPECTED} findings need attention")
    assert all(line.endswith("expected change of baseline") for line in listed.splitlines()[-N_EXPECTED:])


def test_one_finding_is_shown_with_its_products_and_next_step(archive, tmp_path):
    paths = [product(archive, 3029 * at, 2, bias=0.2 * bool(at)) for at in range(3)]
    out = tmp_path / "out"
    (ids,) = re.findall(IDS, here("run", archive, "--out", out))
    shown = here("findings", out, ids.split()[1].upper())
    assert shown.startswith(f"{ids.strip()}: new") and "SAR and PLRM: constant_bias in 2 products" in shown
    assert f"2 products:\n  {name(3029, 2)}\n  {name(6058, 2)}\n\nNext step: Apply no offset." in shown
    assert "has no finding 'verdict-0'" in here("findings", out, "verdict-0", status=2)
    here("accept", out, ids.split()[0], "--why", "Known \x1b[2J")
    assert "Accepted: Known \\x1b[2J" in here("findings", out, ids.split()[0])
    for path in paths[1:]:
        shutil.rmtree(path)
    here("run", archive, "--out", out)
    assert re.search(f"{ids.strip()} +resolved", here("findings", out))


def test_very_many_findings_periods_and_warnings_still_fit_a_screen(archive, tmp_path):
    for at in range(40):
        (archive / f"{name(3029 * at, tail=f'MAR_O_NT_{at + 10:03}')}.zip").touch()
    output = here("run", archive, "--out", tmp_path / "out", "--satellite", "S3A,S3B,S3C,S3D")
    closing = output[output.index("Nothing could be audited. 40 findings") :].replace(str(tmp_path), "/tmp")
    assert len(closing.splitlines()) <= 34 and max(map(len, closing.splitlines())) <= 120
    assert len(re.findall(IDS, closing)) + table(closing, "Findings")[1] == 40


def test_explain_writes_a_difference_as_one(archive):
    path = making_level2.product(archive, files=["standard"], biases=(-0.461, -1.631))
    assert re.search(r"sig0_ocean_20_ku .* \+0\.460 - \(-0\.461\) = \+0\.921\n", here("explain", path))


def test_the_closing_text_does_not_wait_for_pandas(demo):
    script = """
import json, pathlib, sys
from sral_batch.report.terminal import closing_lines
out = pathlib.Path(sys.argv[1])
assert any(line.startswith("S3A L1B") for line in closing_lines(json.loads((out / "summary.json").read_text()), out))
assert "pandas" not in sys.modules
"""
    call([sys.executable, "-c", script], demo)
