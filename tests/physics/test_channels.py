"""All that differs between the modes is in one record, which the rest of the code asks."""

import ast
from pathlib import Path

import pytest

import sral_batch
from sral_batch.config.calibrations import load_calibrations
from sral_batch.errors import UsageError
from sral_batch.physics import budget, channels

PACKAGE = Path(sral_batch.__file__).parent


def names_a_mode(node):
    """Whether an expression is the literal "sar" or "plrm", or a tuple, list or set with one."""
    if isinstance(node, ast.Tuple | ast.List | ast.Set):
        return any(map(names_a_mode, node.elts))
    return isinstance(node, ast.Constant) and node.value in ("sar", "plrm")


def comparisons_with_a_mode(source):
    """The numbers of the lines that compare or match something with a mode's name."""
    return [
        node.lineno
        for node in ast.walk(ast.parse(source))
        if (isinstance(node, ast.Compare) and any(map(names_a_mode, [node.left, *node.comparators])))
        or (isinstance(node, ast.MatchValue) and names_a_mode(node.value))
    ]


def test_each_mode_has_its_channel():
    assert [channels.channel_of(mode) for mode in ("sar", "plrm")] == [channels.SAR, channels.PLRM]


@pytest.mark.parametrize("mode", ["lrm", "SAR", ""])
def test_an_unknown_mode_is_an_error(mode):
    with pytest.raises(UsageError, match=f"mode must be 'sar', 'plrm' or 'c', not '{mode}'"):
        channels.channel_of(mode)
    with pytest.raises(UsageError, match="mode must be"):
        budget.scale_factor_db(mode, load_calibrations().require("bc004", "S3A"), 814_500, 7_530, 30, 4)


@pytest.mark.parametrize(
    ("source", "lines"),
    [
        ("mode == 'sar'", [1]),
        ("'plrm' in modes", [1]),
        ("modes != {'sar', 'plrm'}", [1]),
        ("match mode:\n case 'sar': pass", [2]),
        ("def read(mode='sar'): return mode == other", []),
    ],
)
def test_the_search_finds_comparisons_and_nothing_else(source, lines):
    assert comparisons_with_a_mode(source) == lines


def test_no_other_module_compares_with_the_name_of_a_mode():
    paths = sorted(set(PACKAGE.rglob("*.py")) - {Path(channels.__file__)})
    assert PACKAGE / "api.py" in paths
    found = [
        f"{path.relative_to(PACKAGE)}:{line}" for path in paths for line in comparisons_with_a_mode(path.read_text())
    ]
    assert found == []
