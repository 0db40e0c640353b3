"""The files that people write are refused, quickly and briefly, past their limits of size and nesting."""

import os
import threading
import time
from pathlib import Path

import pytest

from sral_batch.config import limited_input
from sral_batch.config.calibrations import load_calibrations
from sral_batch.config.files import load_config
from sral_batch.errors import UsageError
from sral_batch.findings import decisions
from sral_batch.findings.decisions import read_decisions

from making import product
from running import here

READERS = {
    "config": lambda path: load_config([path]),
    "calibrations": load_calibrations,
    "decisions": lambda path: read_decisions(path.parent),
}
DOUBLING = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 9}]\n" for n in range(1, 12))
PAST_A_LIMIT = {
    "aliases that multiply": (DOUBLING, "100,000 values"),
    "aliases of a long text": (f"a: &a {'x' * 100_000}\nb: [{'*a, ' * 200}]", "10 MB"),
    "aliases that deepen": ("a0: &a0 []\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(40)), "32 levels"),
    "an alias in its anchor": ("archives: &a [*a]", "own anchor"),
    "aliases as keys": (DOUBLING.replace("\na5:", "\n? *a4\n: 1\n? [*a4, *a4, *a4, *a4, *a4]\n:"), "100,000 values"),
    "brackets": ("archives: " + "[" * 1_000_000, "32 levels"),
    "dashes": ("archives:\n" + "- " * 1_000_000, "32 levels"),
    "values": ("archives:\n" + "- a\n" * 1_000_000, "100,000 values"),
    "unknown keys": ("".join(f"k{n}: 1\n" for n in range(2000)), "1,990 more"),
    "a long key": ("? " + "k" * 50_000, "unknown key"),
}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "accepted.txt"


def refusal(reader, file):
    began = time.process_time()
    with pytest.raises(UsageError) as refused:
        READERS[reader](file)
    assert time.process_time() - began < 10
    assert str(file) in str(refused.value) and len(str(refused.value)) < 2000
    return str(refused.value)


@pytest.mark.parametrize("reader", READERS)
def test_a_huge_file_an_endless_device_and_a_silent_pipe_are_refused(reader, file, monkeypatch):
    file.touch()
    os.truncate(file, 80_000_000)
    assert "too large" in refusal(reader, file)
    file.unlink()
    file.symlink_to("/dev/zero")
    assert "too large" in refusal(reader, file)
    file.unlink()
    os.mkfifo(file)
    monkeypatch.setattr(limited_input, "MAX_WAIT_S", 0.05)
    assert "pipe" in refusal(reader, file)


@pytest.mark.parametrize("case", PAST_A_LIMIT)
@pytest.mark.parametrize("reader", ["config", "calibrations"])
def test_yaml_past_a_limit_is_refused_by_its_name(reader, file, case):
    text, expected = PAST_A_LIMIT[case]
    file.write_text(text)
    assert expected in refusal(reader, file)


def test_a_config_may_come_through_a_pipe_and_hold_many_archives(file):
    os.mkfifo(file)
    text = "archives:\n" + "".join(f"- /data/sentinel-3/sral/day-{n}\n" for n in range(3000))
    threading.Timer(0.1, file.write_text, [text]).start()
    assert len(load_config([file]).archives) == 3000


def test_aliases_work(file):
    file.write_text(
        "calibrations:\n  mine:\n    citation: x\n    based_on: bc004\n"
        "    satellites: {S3A: &same {A: {antenna_gain_db: 84.25}}, S3B: *same}\n"
    )
    satellites = load_calibrations(file).get("mine").satellites
    assert [satellites[each]["A"].antenna_gain_db for each in ("S3A", "S3B")] == [84.25, 84.25]


def test_a_chain_of_calibrations_has_a_limit(file):
    entry = "  c{}: {{citation: x, based_on: {}, satellites: {{S3A: {{A: {{}}}}}}}}\n"
    file.write_text("calibrations:\n" + "".join(entry.format(n, f"c{n - 1}" if n else "bc004") for n in range(101)))
    with pytest.raises(UsageError, match=r"c100.based_on.*limit is 100"):
        load_calibrations(file)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("gap-1 why: x\n" * 50_001, "50,000 decisions"),
        ("\r\n# a\r\n\r" + "x" * 1_000_000, "line 4: it is too long"),
        ("gap-1" + " " * 1_000_000 + "x", "the reason is lacking"),
    ],
    ids=["decisions", "long line", "spaces"],
)
def test_decisions_past_a_limit_are_refused(file, text, expected):
    file.write_bytes(text.encode())
    assert expected in refusal("decisions", file)


def test_accept_never_takes_the_file_past_its_limit(archive, tmp_path, monkeypatch):
    product(archive, 0, 2, bias=0.2)
    out = tmp_path / "results"
    finding = here("run", archive, "--out", out).split("  new   ")[1].split()[0]
    monkeypatch.setattr(decisions, "MAX_BYTES", 100)
    assert "nothing was accepted" in here("accept", out, finding, "--why", "x", status=2)
    assert not Path(out, "accepted.txt").exists()
