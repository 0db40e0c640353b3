"""The table unchecked: with what was checked, it adds up to the inventory."""

import random
import shutil
from collections import Counter
from unittest import mock

import numpy as np
import pytest

from sral_batch.pipeline.stages import aggregate

import making
import making_level2
from making import FILL, add_lrm, edit, netcdf_of, product
from running import audit, here, summary

SAR, PLRM = "scale_factor_ku_l1b_echo_sar_ku", "scale_factor_ku_l1b_echo_plrm"


def filled(folder, **records):
    for mode, where in records.items():
        edit(folder, {"sar": SAR, "plrm": PLRM}[mode], where, to=FILL)
    return folder


def cut(folder):
    file = netcdf_of(folder)
    file.write_bytes(file.read_bytes()[:4000])
    return folder


def dangling(folder):
    file = netcdf_of(folder)
    file.unlink()
    file.symlink_to("nowhere")
    return folder


ALL = slice(None)
# How to make each kind of product, which has 40 records a mode; the reason it counts under; its unchecked records.
KINDS = [
    (lambda make: make(), None, {}),
    (lambda make: make(bias=0.3), None, {}),
    (lambda make: filled(make(), sar=slice(3), plrm=slice(4)), None, {"fill": 7}),
    (lambda make: filled(make(), plrm=ALL), None, {"no_valid_record": 40}),
    (lambda make: filled(make(), sar=ALL, plrm=ALL), "no_valid_record", {"no_valid_record": 80}),
    (lambda make: make(fields={"oper_instr": np.arange(40) < 5}), None, {"no_constants": 10}),
    (lambda make: make(satellite="S3C"), "no_constants", {"no_constants": 80}),
    (lambda make: filled(make(satellite="S3C"), sar=ALL), "no_constants", {"no_constants": 40, "no_valid_record": 40}),
    (lambda make: make(seconds=0), "no_valid_record", {}),
    (lambda make: add_lrm(make(seconds=0), 33), "lrm", {"lrm": 33}),
    (lambda make: add_lrm(make(), 21), None, {"lrm": 21}),
    (
        lambda make: add_lrm(filled(make(), sar=ALL, plrm=ALL), 25),
        "no_valid_record",
        {"no_valid_record": 80, "lrm": 25},
    ),
    (lambda make: cut(make()), "truncated", {}),
    (lambda make: dangling(make()), "dangling_link", {}),
    (lambda make: make(tail="MAR_O_NR_005"), "filtered", {}),
]


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    """Each kind of product in two processings, and a Level-2 product, with what is expected of each."""
    folder, made = tmp_path_factory.mktemp("pool"), []
    for number, (kind, reason, records) in enumerate(2 * KINDS):
        usual = {"start": 100 * number, "seconds": 2, "tail": ("MAR_O_NT_004", "MAR_O_NT_005")[number >= len(KINDS)]}
        made.append((kind(lambda usual=usual, **own: product(folder, **usual | own)), reason, records))
    return [*made, (making_level2.product(folder, 9000), "unsupported", {})]


@pytest.mark.parametrize("seed", range(5))
def test_checked_and_unchecked_add_up_to_the_inventory_of_an_untidy_archive(pool, archive, seed):
    luck = random.Random(seed)
    chosen = [pool[0], *luck.sample(pool[1:], 22)]
    for folder, *_ in chosen:
        for place in luck.sample(["a", "b/c", "mirror"], luck.choice([1, 1, 2])):
            shutil.copytree(folder, archive / place / folder.name, symlinks=True)
    run = audit(archive, timeliness="NT")
    unchecked, products = run["unchecked"], run["products"]

    n_products = Counter(reason for _, reason, _ in chosen)
    assert run.summary["n_checked_products"] == n_products.pop(None)
    assert run.summary["n_checked_products"] + unchecked["n_products"].sum() == len(chosen)
    assert run["inventory"]["product"].nunique() == len(chosen)
    by_reason = unchecked.groupby("reason")[["n_products", "n_records"]].sum()
    assert +Counter(by_reason["n_products"].to_dict()) == n_products
    assert +Counter(by_reason["n_records"].to_dict()) == sum((Counter(each) for *_, each in chosen), Counter())
    n_lrm = products.drop_duplicates("product")["n_lrm_axis"].sum()
    assert products["n_compared"].sum() + unchecked["n_records"].sum() == products["n_records"].sum() + n_lrm
    assert not unchecked.duplicated(["satellite", "processing", "reason"]).any()


def test_passes_in_lrm_are_listed_as_not_checked_and_are_no_finding(archive, tmp_path):
    product(archive)
    for start in (100, 86400):
        add_lrm(product(archive, start, 0), 600)
    printed = here("run", archive, "--out", tmp_path / "out", "--fail-on", "open", "--strict")
    assert summary(tmp_path / "out")["all_clear"]
    assert (
        "2 products in LRM, which the note does not cover (S3A from 2023-03-04 to 2023-03-05, 1,200 records)" in printed
    )


def test_an_archive_that_is_all_in_lrm_gets_no_all_clear(archive):
    add_lrm(product(archive, 0, 0), 600)
    run = audit(archive)
    assert run["findings"].empty and not run.summary["all_clear"]
    (row,) = run["unchecked"].to_dict("records")
    assert (row["satellite"], row["processing"], row["start"]) == ("S3A", "marine 005 O", making.T0)


def test_level2_without_a_scale_factor_and_what_was_passed_over_are_listed(archive):
    making_level2.product(archive, files=["standard"])
    (archive / "elsewhere").symlink_to("nowhere")
    unchecked = audit(archive, level="L2")["unchecked"].fillna({"processing": ""})
    assert unchecked[["processing", "reason", "n_products", "n_unlisted"]].values.tolist() == [
        ["L2 marine 005 O", "no_enhanced_file", 1, 0],
        ["", "dangling_link", 0, 1],
    ]


def test_a_selected_product_that_has_no_result_withholds_the_all_clear(archive):
    product(archive), product(archive, 100)

    def lose_one(results):
        products = results.frame("products")
        results.add("products", products[products["product"] == making.name()])

    with mock.patch.object(aggregate, "DERIVATIONS", ((lose_one,),)):
        run = audit(archive)
    assert run["unchecked"][["reason", "n_products"]].values.tolist() == [["unaccounted", 1]]
    assert run["findings"].empty and not run.summary["all_clear"]
