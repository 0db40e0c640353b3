import json

from pytest import approx

import making
from making import product
from running import sral


def test_the_terms_add_up_beside_the_stored_value(archive):
    folder = product(archive, bias=0.46, fields={"alt": 814_500.0, "agc_ku": 30.0}, sig0_cal=4.0)
    explanation = json.loads(sral("explain", folder, "--record", 17, "--json"))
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


def test_the_worst_record_is_shown_unless_one_is_named(archive):
    folder = product(archive)
    making.edit(folder, "scale_factor_ku_l1b_echo_sar_ku", 42, add=300)
    making.edit(folder, "alt_l1b_echo_sar_ku", 3, to=making.FILL)
    output = sral("explain", folder)
    assert "SAR: outliers" in output and "Record 42 under bc004" in output and "+10 log10 L_ext" in output
    assert "Record 3 is not compared" in sral("explain", folder, "--record", 3)
    assert "has 200 records" in sral("explain", folder, "--record", 200, status=2)


def test_what_cannot_be_explained_says_why(archive):
    assert "no constants for S3C" in sral("explain", product(archive, satellite="S3C"))
    (broken := archive / f"{making.name()}.zip").touch()
    assert "unreadable: the file is empty" in sral("explain", broken, status=1)
    assert "holds 2 products" in sral("explain", archive, status=2)
    assert "does not exist" in sral("explain", archive / "nothing", status=2)
