"""bc004 names a collection and a calibration. As a baseline it is the collection, with a warning where they differ."""

import re

import pytest

from making import product
from running import here, pasted, summary, unwrapped

DAY = 86400
WARNING = "baseline bc004 means the collection 004, not the calibration bc004"


def products(archive, *collections, header=None):
    for day, collection in enumerate(collections):
        product(archive, day * DAY, 1, tail=f"MAR_O_NT_{collection}", header=None if collection == "004" else header)


def test_the_collection_is_selected_and_the_suggested_option_selects_the_calibration(archive, tmp_path):
    products(archive, "004", "005", "005", "G62")
    run = ["run", archive, "--out", out := tmp_path / "out"]
    output = here(*run, "--baseline", "BC004")
    assert WARNING in output and "1 of the 3 products" in unwrapped(output)
    assert summary(out)["n_products"] == 1 and any(WARNING in each for each in summary(out)["warnings"])
    assert WARNING not in here(*run, "--baseline", "004")

    option = re.search(r"use\s+(--baseline \S+)", output)[1]
    assert WARNING not in pasted(option, *run, "--baseline", "BC004")
    assert summary(out)["n_products"] == 3
    fit = ["fit", out, "--name", "x", "--to", tmp_path / "x.yaml", "--baseline"]
    assert WARNING in here(*fit, "bc004") and WARNING not in here(*fit, "4")
    assert WARNING in here(*fit, "bc004", "--start", "2023-03-05", status=2)
    assert WARNING in here(*run, "--baseline", "bc004", "--start", "2023-03-05", status=2)


@pytest.mark.parametrize(
    ("other", "header", "options", "warned"),
    [
        ("G62", None, "--baseline bc004", False),
        ("005", None, "--baseline bc005", False),
        ("005", None, "--baseline bc004,bc005", False),
        ("005", None, "--baseline bc004 --end 2023-03-04", False),
        ("003", {"source": "IPF-SR-1 06.14"}, "--baseline bc004", False),
        ("003", {"source": "IPF-SR-1 06.17"}, "--baseline bc004", True),
        ("006", {"processing_baseline": "SR__L1M.006.02.00"}, "--baseline bc004", False),
        ("006", {"processing_baseline": "SR__L1M.006.01.00"}, "--baseline bc004", True),
    ],
)
def test_it_warns_only_where_the_two_differ(archive, tmp_path, other, header, options, warned):
    products(archive, "004", other, header=header)
    assert ("not the calibration" in here("run", archive, "-n", *options.split(), cwd=tmp_path)) == warned


@pytest.mark.parametrize(
    ("reference", "candidate", "role"), [("bc004", "G62", "reference"), ("G62", "bc004", "candidate"), ("bc004", 5, "")]
)
def test_reference_and_candidate_are_warned_of_unless_the_other_has_the_rest(
    archive, tmp_path, reference, candidate, role
):
    products(archive, "004", "005", "G62")
    (tmp_path / "a.yaml").write_text(f"reference: {{baseline: {reference}}}\ncandidate: {{baseline: {candidate}}}")
    output = here("run", archive, "-n", "--config", "a.yaml", cwd=tmp_path)
    assert re.findall(rf"In the (\w+), {WARNING}.*baseline: \[004, 005\]", output) == [role] * bool(role)


def test_the_collections_suggested_for_a_full_baseline_select_it_under_either_name(archive, tmp_path):
    products(archive, "004", "006", "G62")
    run = ["run", archive, "-n", "--out", tmp_path / "out", "--baseline"]
    suggested = re.search(r"so write (\S+)", here(*run, "bc006.2", status=2))[1]
    assert "Selected 2 products" in here(*run, suggested)
