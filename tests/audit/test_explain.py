import json
import re

import numpy as np
from pytest import approx

import making
from making import product
from running import here, sral


def test_the_terms_add_up_beside_the_stored_value(archive):
    folder = product(archive, bias=0.46, fields={"alt": 814_500.0, "agc_ku": 30.0}, sig0_cal=4.0)
    explanation = json.loads(here("explain", folder, "--record", 17, "--json"))
    assert explanation["declared_calibration"] == "bc004" and "collection 005" in explanation["declared_by"]
    plrm = explanation["modes"]["plrm"]
    assert (plrm["verdict"], plrm["fitted_calibration"], plrm["offset_db"]) == ("other_calibration", "bc006.2", 0)
    assert {name: fit["share_matching"] for name, fit in plrm["fits"].items()} == {
        "bc004": 0,
        "pre-bc004": 0,
        "bc006.2": 1,
    }
    budget = plrm["budget"]
    assert [sum(budget["terms_db"].values()), budget["recomputed_db"]] == approx([-0.9173] * 2, abs=5e-5)
    assert (budget["stored_db"], budget["time"]) == (approx(-0.46), "2023-03-04T12:00:00.850000Z")


def test_the_command_with_its_forked_reader_prints_the_same_and_nothing_more(archive):
    folder = product(archive)
    assert sral("explain", folder) == here("explain", folder)


def test_the_worst_record_is_shown_unless_one_is_named(archive):
    folder = product(archive)
    making.edit(folder, "scale_factor_ku_l1b_echo_sar_ku", 42, add=300)
    making.edit(folder, "alt_l1b_echo_sar_ku", 3, to=making.FILL)
    output = here("explain", folder)
    assert "SAR: outliers" in output and "Record 42 under bc004" in output and "+10 log10 L_ext" in output
    assert "Record 3 is not compared" in here("explain", folder, "--record", 3)
    assert "has 200 records" in here("explain", folder, "--record", 200, status=2)


def test_what_cannot_be_explained_says_why(archive):
    assert "no constants for S3C" in here("explain", product(archive, satellite="S3C"))
    (broken := archive / f"{making.name()}.zip").touch()
    assert "unreadable: the file is empty" in here("explain", broken, status=1)
    assert "holds 2 products" in here("explain", archive, status=2)
    assert "does not exist" in here("explain", archive / "nothing", status=2)


def test_each_hypothesis_is_shown_with_its_fit(archive):
    folder = product(archive, tail="MAR_O_NT_G62", sig0_cal=0.46)
    sar = json.loads(here("explain", folder, "--json"))["modes"]["sar"]
    assert (sar["cause"], sar["other_causes"]) == ("other_calibration", ["sig0_cal_omitted"])
    assert sar["cause_size_db"] == approx(-0.46, abs=0.005)
    shares = {each["cause"]: each["share_matching"] for each in sar["hypotheses"]}
    assert (len(shares), shares["sig0_cal_omitted"], shares["sig0_cal_reversed"]) == (19, 1, 0)


def test_segments_are_shown_and_an_offset_comes_with_its_warning(archive):
    output = here("explain", product(archive, bias=0.46 * (np.arange(200) >= 120)))
    assert re.search(r"0 to 119 +2023-03-04T12:00:00 +bc004 +\+0.4600 dB\n +120 to 199 .* bc006.2 +\+0.0000", output)
    assert re.search(r"calibration_switch +100.0% +named", output) and re.search(r"l_ext_only +0.0% +no", output)
    assert "Do not add it to Level-2 ocean sigma0" in " ".join(output.split())
