"""Level 2: the audit of enhanced files, what to add to each sigma0, and how two processings differ."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

import sral_batch
from sral_batch.migrate import product_reason
from sral_batch.reading.sigma0_variables import includes

import making
import making_level2 as level2
from making_level2 import G62
from running import audit, here

OCEAN, PLRM, OCOG = "sig0_ocean_20_ku", "sig0_ocean_20_plrm_ku", "sig0_ocog_20_ku"
STANDARD = {"files": ["standard"]}
NUMBERS = ("calibration", "calibration_by", "constants_db", "system_bias_db", "offset_db")
PARTS = ["delta_mean_db", "delta_constants_db", "delta_system_bias_db", "delta_unexplained_db"]


def one(table, **keys):
    (row,) = table[(table[list(keys)] == pd.Series(keys)).all(axis=1)].to_dict("records")
    return {key: None if pd.isna(value) else value for key, value in row.items()}


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    """One run over many products, each on its own interval of track."""
    archive, made = tmp_path_factory.mktemp("level2") / "archive", {}

    def add(label, level1=(), **options):
        start = 100 * len(made)
        sources = [
            making.name(start + each, 5)
            if isinstance(each, int)
            else making.product(archive, start + 5 * at, 5, **each)
            for at, each in enumerate(level1)
        ]
        made[label] = level2.product(archive, start, sources=sources, **options)

    new = {"bias": 0.46}
    add("enhanced", files=["reduced", "standard", "enhanced"])
    add("standard", **STANDARD)
    add("reduced", files=["reduced"], satellite="S3B", biases=(-0.53, -1.74))
    add("misdeclared", shift=0.46)
    add("unexplained", shift=0.2)
    add("segments", shift=lambda since: 0.46 * (since >= 9.3))
    add("gaps", keep=lambda since: (since < 3) | (since == 5) | (since >= 7))
    add("mixed", lrm=lambda since: since < 2)
    add("lrm", lrm=True)
    add("side B", side=1)
    add("004", **STANDARD, tail="MAR_O_NT_004", baseline=None, biases=None)
    add("003", **STANDARD, tail="MAR_O_NT_003", baseline=None, biases=None)
    add("006", **STANDARD, tail="MAR_O_NT_006", baseline=None)
    add("renamed", **STANDARD, baseline="006.02")
    add("S3C", **STANDARD, satellite="S3C")
    comments = {"sig0_water_20_ku": level2.WITH, "sig0_ice_sheet_20_ku": "", "sig0_tfmra_20_ku": ""}
    add("land", **STANDARD, kind="SR_2_LAN_HY", tail="LN3_O_NT_005", baseline=None, extra=comments)
    add("level1", [{}, {}], **STANDARD)
    add("level1 overrules", [new, new], **STANDARD)
    add("level1 decides", [new, new], **STANDARD, tail="MAR_O_NT_006", baseline=None)
    add("level1 splits", [{}, new], **STANDARD)
    add("level1 unexplained", [{}, {"bias": 0.2}], **STANDARD)
    add("level1 in part", [{}, 5], **STANDARD)
    add("level1 in part differs", [new, 5], **STANDARD)
    add("level1 absent", [0, 5], **STANDARD)
    add("level1 corrected", [new | {"header": {"sral_batch_calibration": "bc006.2"}}] * 2, **STANDARD)
    add("level1 agrees", [{}, {}])
    add("level1 contradicts", [new, new])
    add("isolated", keep=lambda since: since % 2 == 0)
    run = audit(archive, level="L1B,L2", compare=False, verify_md5=True)
    run.made = made
    return run


def offset(run, label, variable=OCEAN):
    return one(run["level2_offsets"], product=run.made[label].stem, variable=variable)


@pytest.mark.parametrize(
    ("label", "variable", "numbers", "words"),
    [
        ("enhanced", OCEAN, ("bc004", "fitted", 0.46, -0.425, 0.885), ""),
        ("enhanced", PLRM, ("bc004", "fitted", 0.46, -1.58, 2.04), ""),
        ("enhanced", OCOG, ("bc004", "fitted", 0.46, 0, 0.46), ""),
        ("standard", OCEAN, ("bc004", "declared", 0.46, -0.425, 0.885), ""),
        ("reduced", "sig0_ocean_01_plrm_ku", ("bc004", "declared", 0.42, -1.74, 2.16), ""),
        ("misdeclared", OCEAN, ("bc006.2", "fitted", 0, -0.425, 0.425), "declares bc004"),
        ("unexplained", OCOG, (None, None, None, 0, None), "no single offset"),
        ("segments", OCOG, (None, None, None, 0, None), "no single offset"),
        ("gaps", OCEAN, ("bc004", "fitted", 0.46, -0.425, 0.885), ""),
        ("mixed", OCEAN, ("bc004", "fitted", 0.46, None, None), "40 of its 200 values are in LRM"),
        ("mixed", OCOG, ("bc004", "fitted", 0.46, 0, None), "in LRM"),
        ("lrm", OCEAN, ("bc004", "declared", None, -1.58, None), "in LRM"),
        ("side B", OCOG, (None, None, None, 0, None), "side B"),
        ("004", OCEAN, ("bc004", "declared", 0.46, None, None), "states no system_bias_sig0_sar_added"),
        ("004", OCOG, ("bc004", "declared", 0.46, 0, 0.46), ""),
        ("003", OCOG, (None, None, None, 0, None), "two SAR gains"),
        ("006", OCOG, (None, None, None, 0, None), "holds both"),
        ("renamed", OCOG, (None, None, None, 0, None), "conflicts"),
        ("S3C", OCOG, ("bc004", "declared", None, 0, None), "no constants for S3C"),
        ("land", "sig0_water_20_ku", ("bc004", "declared", 0.46, -0.425, 0.885), ""),
        ("land", "sig0_ice_sheet_20_ku", ("bc004", "declared", 0.46, 0, 0.46), ""),
        ("land", "sig0_tfmra_20_ku", ("bc004", "declared", 0.46, None, None), "does not say"),
        ("level1", PLRM, ("bc004", "level1", 0.46, -1.58, 2.04), ""),
        ("level1 overrules", OCEAN, ("bc006.2", "level1", 0, -0.425, 0.425), "declares bc004"),
        ("level1 decides", OCOG, ("bc006.2", "level1", 0, 0, 0), ""),
        ("level1 splits", OCOG, (None, None, None, 0, None), "different calibrations"),
        ("level1 unexplained", OCOG, (None, None, None, 0, None), "has no single offset"),
        ("level1 in part", OCOG, ("bc004", "level1", 0.46, 0, 0.46), ""),
        ("level1 in part differs", OCOG, (None, None, None, 0, None), "audit the rest"),
        ("level1 absent", OCOG, ("bc004", "declared", 0.46, 0, 0.46), ""),
        ("level1 corrected", OCOG, ("bc004", "declared", 0.46, 0, 0.46), ""),
        ("level1 agrees", OCOG, ("bc004", "fitted", 0.46, 0, 0.46), ""),
        ("level1 contradicts", OCOG, (None, None, None, 0, None), "its Level 1 fits bc006.2"),
    ],
)
def test_each_variable_gets_its_offset_or_the_reason_for_none(cases, label, variable, numbers, words):
    row = offset(cases, label, variable)
    assert tuple(row[key] for key in NUMBERS) == approx(numbers, abs=1e-9)
    assert words in row["message"] and bool(words) == bool(row["message"])


def test_only_ku_band_sigma0_has_rows(cases):
    rows = cases["level2_offsets"]
    assert set(rows.loc[rows["product"] == cases.made["enhanced"].stem, "variable"]) == {
        *(OCEAN, PLRM, OCOG, "sig0_ocean_01_ku", "sig0_ocean_01_plrm_ku")
    }


@pytest.mark.parametrize(
    ("label", "mode", "verdict", "counts", "words", "reason"),
    [
        ("enhanced", "sar", "consistent", (200, 200, 0, 0), "", None),
        ("enhanced", "plrm", "consistent", (190, 190, 0, 0), "", None),
        ("gaps", "sar", "consistent", (121, 121, 0, 1), "nominal speed", None),
        ("gaps", "plrm", "consistent", (115, 115, 0, 0), "", None),
        ("mixed", "sar", "consistent", (200, 160, 40, 0), "LRM", None),
        ("lrm", "plrm", "not_auditable", (190, 0, 190, 0), "LRM", "lrm"),
        ("standard", "sar", "not_auditable", (0, 0, 0, 0), "no enhanced file", "no_enhanced_file"),
        ("isolated", "sar", "consistent", (5, 5, 0, 5), "nominal speed", None),
        ("side B", "sar", "not_auditable", (200, 0, 0, 0), "side B", "no_constants"),
    ],
)
def test_an_enhanced_file_is_audited_and_what_is_left_out_is_counted(
    cases, label, mode, verdict, counts, words, reason
):
    row = cases.row(cases.made[label], mode)
    assert (row["verdict"], row["n_fill"]) == (verdict, 0)
    assert tuple(row[key] for key in ("n_records", "n_compared", "n_lrm", "n_nominal_speed")) == counts
    assert (row["reason"], product_reason(row)) == (reason, reason)
    assert words in row["message"] and bool(words) == bool(row["message"])


def test_the_levels_are_pooled_apart(cases):
    products, cycles = cases["products"], cases["cycles"]
    pooled, own = (table.groupby("product_type")["n_compared"].sum() for table in (cycles, products))
    assert pooled[pooled > 0].to_dict() == own[own > 0].to_dict() and (own > 0).sum() == 2


def test_corrected_sigma0_has_its_track_and_its_evidence(cases, tmp_path):
    sigma0 = sral_batch.corrected_sigma0(cases.made["enhanced"], PLRM)
    assert sigma0.values == approx(np.full(190, 11.46))
    assert sigma0["time"][19] == np.datetime64("2023-03-04T12:00:01")
    assert sigma0["lat"][19] == approx(level2.positions(1.0)[0], abs=1e-6)
    assert tuple(sigma0.attrs[key] for key in NUMBERS) == ("bc004", "fitted", 0.46, -1.58, 2.04)
    sigma0.to_netcdf(tmp_path / "saved.nc")
    xr.testing.assert_equal(xr.load_dataarray(tmp_path / "saved.nc"), sigma0)
    assert sral_batch.corrected_sigma0(cases.made["standard"], OCOG, target="bc005").values == approx(11)


@pytest.mark.parametrize(
    ("label", "variable", "cause"),
    [("004", OCEAN, "states no"), ("mixed", OCEAN, "LRM"), ("standard", "sig0_ocog_20_c", f"it has .*{OCOG}")],
)
def test_corrected_sigma0_guesses_nothing(cases, label, variable, cause):
    with pytest.raises(sral_batch.UsageError, match=cause):
        sral_batch.corrected_sigma0(cases.made[label], variable)


def test_each_function_says_what_the_other_level_lacks(cases, archive):
    with pytest.raises(sral_batch.UsageError, match="holds no sigma0"):
        sral_batch.corrected_sigma0(making.product(archive), OCEAN)
    with pytest.raises(sral_batch.UsageError, match="no enhanced file"):
        sral_batch.open_product(cases.made["standard"])
    assert sral_batch.open_product(cases.made["enhanced"])["speed_m_s"].values == approx(level2.SPEED, abs=0.3)


def test_explain_gives_the_offsets(cases):
    words = ["explain", str(cases.made["004"])]
    text = " ".join(here(*words).split())
    assert f"{OCOG} bc004, declared +0.460 - (+0.000) = +0.460" in text and "states no system_bias" in text
    rows = json.loads(here(*words, "--json"))["sigma0"]
    assert {row["variable"]: row["offset_db"] for row in rows if "ocean" not in row["variable"]} == {OCOG: 0.46}


def test_any_container_and_the_g62_names_give_the_best_file(archive, tmp_path):
    three = {"files": ["reduced", "standard", "enhanced"]}
    making.packed(folder := level2.product(archive, 0, **three), folder.with_suffix(".zip"))
    making.packed(level2.product(archive, 100, **three), archive / "download.tar.gz")
    for file in level2.product(tmp_path, 200, **three, **G62).glob("*.nc"):
        shutil.copy(file, archive / f"S3A_SR_2_WAT_{file.name[:3].upper().replace('STA', 'STD')}__NT_080_200_G62.nc")
    damaged = level2.product(archive, 300) / "enhanced_measurement.nc"
    damaged.write_bytes(damaged.read_bytes() + b"\0")
    run = audit(archive, level="L2", verify_md5=True)
    sar = run["products"].query("mode != 'plrm'").sort_values("start")
    assert sar["verdict"].tolist() == ["consistent"] * 3 + ["unreadable"]
    assert "MD5 of enhanced_measurement.nc" in sar["message"].iloc[3]


def test_level_2_is_left_alone_unless_selected_and_is_never_corrected(archive, tmp_path):
    making.product(archive)
    name, out = level2.product(archive).stem, tmp_path / "results"
    assert one(audit(archive, out)["inventory"], product=name)["status"] == "unsupported"
    here("run", archive, "--out", out, "--level", "L1B,L2")
    here("correct", out, "--to", tmp_path / "copies")
    row = one(pd.read_csv(tmp_path / "copies/corrections.csv"), product=name)
    assert row["status"] == "skipped" and "corrected_sigma0" in row["message"]
    assert not list((tmp_path / "copies").rglob("*SR_2*"))


def test_a_level_1_file_under_a_level_2_name_is_unreadable(archive):
    folder = making.product(archive).rename(archive / f"{level2.name()}.SEN3")
    (row,) = sral_batch.audit_product(folder).to_dict("records")
    assert row["verdict"] == "unreadable" and "of type SR_1_SRA___" in row["message"]


def test_a_difference_is_split_into_constants_system_bias_and_the_rest(archive):
    coast = {"land": lambda since: since >= 6}
    level2.product(archive, 0, **STANDARD, **coast)
    level2.product(archive, 0, **G62, **coast, rest=0.1, keep=lambda since: since >= 1)
    level2.product(archive, 100, 5)
    level2.product(archive, 100, 5, **G62, rest=0.3)
    level2.product(archive, 200, **STANDARD, biases=None)
    level2.product(archive, 200, **G62, files=["reduced"])
    run = audit(archive, level="L2")
    pairs, first, unknown = run["level2_pairs"], level2.name(0), level2.name(200)

    # Sigma0 is stored in steps of 0.01 dB, so the rest is known to that.
    ocean, ocog = (one(pairs, reference=first, variable=variable) for variable in (OCEAN, OCOG))
    assert (ocean["n_matched"], ocog["n_matched"]) == (100, 180)
    assert [ocean[key] for key in PARTS] == approx([-1.097, 0.46, -1.657, 0.1], abs=0.008)
    assert [ocog[key] for key in PARTS] == approx([0.96, 0.46, 0, 0.5])
    row = one(pairs, reference=unknown, variable="sig0_ocean_01_plrm_ku")
    assert [row[key] for key in PARTS] == approx([-1.6, 0.46, None, None])
    assert row["message"] == "the reference's system bias is not known"
    assert one(pairs, reference=unknown, variable=OCOG)["message"] == "the candidate has no such variable"

    cycles = run["level2_pair_cycles"]
    pooled, deltas = one(cycles, variable=OCOG), np.repeat([0.56, 1.46, 0.76], [100, 80, 100])
    assert (pooled["n_pairs"], pooled["n_matched"]) == (2, 280)
    assert [pooled[key] for key in (*PARTS, "delta_std_db")] == approx(
        [deltas.mean(), 0.46, 0, deltas.mean() - 0.46, deltas.std()]
    )
    assert cycles.loc[cycles["variable"] == "sig0_ocean_01_ku", "n_pairs"].sort_values().tolist() == [1, 2]
    assert "system_bias" not in set(run["changes"]["quantity"])


def test_a_change_of_system_bias_is_a_change(archive):
    biases = [(-0.461, -1.631), (-0.461, -1.631), None, (-0.425, -1.631)]
    made = [level2.product(archive, 100 * at, 2, files=["reduced"], biases=each) for at, each in enumerate(biases)]
    made.append(level2.product(archive, 400, 2, files=["reduced"], **G62 | {"tail": "MAR_O_NT_G62"}))
    changes = audit(archive, level="L2")["changes"]
    assert set(changes["quantity"]) == {"system_bias"}
    assert sorted(changes[["mode", "product_before", "product_after", "step_db"]].values.tolist()) == [
        ["plrm", made[3].stem, made[4].stem, -0.431],
        ["sar", made[1].stem, made[3].stem, 0.036],
        ["sar", made[3].stem, made[4].stem, -1.657],
    ]


@pytest.mark.parametrize(
    ("comment", "says"),
    [
        (level2.WITH, True),
        (level2.WITHOUT, False),
        ("OCOG retracking, with no system bias", False),
        ("AGC correction included; system bias not applied", False),
        ("Atmosphere not included. Includes the System  Bias.", True),
        ("SAR mode: ocean retracking", None),
    ],
)
def test_a_comment_says_whether_there_is_a_bias(comment, says):
    assert includes(comment, "system bias") is says


@pytest.mark.parametrize(
    ("file", "offsets"),
    [
        ("level2_marine_005.01.nc", (0.921, 2.091, 0.46)),
        ("level2_marine_005.02.nc", (0.885, 2.04, 0.46)),
        ("level2_standard_measurement.nc", (0.95, 2.16, 0.42)),
    ],
)
def test_real_standard_files(real, file, offsets):
    with xr.open_dataset(real / file, decode_timedelta=False) as plain:
        for variable, offset_db in zip((OCEAN, PLRM, OCOG), offsets, strict=True):
            sigma0 = sral_batch.corrected_sigma0(real / file, variable)
            np.testing.assert_allclose(sigma0, plain[variable] + offset_db, rtol=0, atol=1e-9)
            np.testing.assert_allclose(sigma0["lat"], plain[f"lat_{plain[variable].dims[0][5:]}"], atol=1e-9)
