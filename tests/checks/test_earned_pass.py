"""The rule itself: a twin that is spoilt in any variable does not pass, and one that varies as the mission's may does.

Each campaign is one pass of two minutes, over ocean, land and ice. One run holds all of a test's campaigns, each with a
processing centre of its own.
"""

from datetime import UTC, datetime
from itertools import product as every
from unittest import mock

import netCDF4
import numpy as np
import pytest

import making
from running import audit

START_S = (making.T0 - datetime(2000, 1, 1, tzinfo=UTC)).total_seconds()
SECONDS, CLOCK_S, SAR_S, GATES = 120, 0.050935, 0.0497, 16
SURFACES = {"ocean": 0, "land": 3, "ice": 2}
TAGS = {"sar": "_l1b_echo_sar_ku", "plrm": "_l1b_echo_plrm"}
PACKED = {"lat": 1e-6, "lon": 1e-6, "alt": 1e-3, "agc_ku": 0.01, "sig0_cal_ku": 0.01, "scale_factor_ku": 0.01}


def scene(mode, since_s, draw, orbit_m=0.0, sig0_cal_db=2.0):
    """The fields at these seconds of the pass. Surface and AGC are those of the on-board cycle nearest in time."""
    cycle = np.round(since_s / CLOCK_S)
    surface = np.select([cycle * CLOCK_S < 35, cycle * CLOCK_S < 75, cycle * CLOCK_S < 90], [0, 3, 0], 2)
    fields = {
        "time": START_S + since_s,
        "lat": 0.06 * since_s,
        "lon": 10 + 0.015 * since_s,
        "alt": 810e3 + 20 * since_s + orbit_m,
        "x_vel": np.full(len(cycle), 3000.0),
        "y_vel": np.full(len(cycle), 4000.0),
        "z_vel": np.full(len(cycle), 5600.0),
        "agc_ku": 30 + np.where(surface > 0, cycle // 2 * 7919 % 11 - 5, cycle // 90 % 2),
        "sig0_cal_ku": np.full(len(cycle), sig0_cal_db),
        "surf_type": surface.astype(float),
        "oper_instr": np.zeros(len(cycle)),
    }
    fields["i2q2_meas_ku"] = 10 ** ((60 - fields["agc_ku"] + draw.normal(0, 0.2, len(cycle))) / 10)
    return with_budget(mode, fields)


def with_budget(mode, fields):
    speed = np.sqrt(sum(fields[f"{axis}_vel"] ** 2 for axis in "xyz"))
    scale_db = making.bc004_db("S3A", mode, fields["alt"], speed, fields["agc_ku"], fields["sig0_cal_ku"])
    return fields | {"scale_factor_ku": scale_db}


def write(archive, tail, modes, first_s=0, last_s=SECONDS, made=1):
    folder = archive / f"{making.name(first_s, int(last_s - first_s), tail=tail, made=made)}.SEN3"
    folder.mkdir()
    with netCDF4.Dataset(folder / "measurement.nc", "w") as file:
        file.product_name, defined = folder.name, []
        file.createDimension("gate", GATES)
        for mode, fields in modes.items():
            axis = file.createDimension("time" + TAGS[mode], len(next(iter(fields.values())))).name
            for stem, values in fields.items():
                if stem == "i2q2_meas_ku":
                    values = np.outer(values, np.ones(GATES))
                kind = "i4" if stem in PACKED else "f8"
                variable = file.createVariable(stem + TAGS[mode], kind, (axis, "gate")[: values.ndim])
                if stem in PACKED:
                    variable.scale_factor = PACKED[stem]
                defined.append((variable, np.ma.array(np.nan_to_num(values), mask=np.isnan(values))))
        for variable, values in defined:
            variable[:] = values


def campaign(archive, centre, draw, spoil=lambda mode, fields: fields, masked=False):
    """A reference, and a twin with its own cuts, SAR phase, orbit, sig0_cal, speckle and a little fill."""

    def times_s(mode, first_s, last_s):
        step_s, phase = (SAR_S, draw.random()) if mode == "sar" else (CLOCK_S, 0)
        return (np.arange(np.ceil(first_s / step_s), last_s / step_s - 1) + phase) * step_s

    write(archive, f"{centre}_O_NT_004", {mode: scene(mode, times_s(mode, 0, SECONDS), draw) for mode in TAGS})
    first_s, last_s = -int(draw.integers(9)), SECONDS + int(draw.integers(-8, 9))
    own = {"orbit_m": draw.uniform(-0.3, 0.3), "sig0_cal_db": 2 + draw.uniform(-0.05, 0.05)}
    modes = {}
    for mode in TAGS:
        fields = scene(mode, since_s := times_s(mode, first_s, last_s), draw, **own)
        fields["scale_factor_ku"][draw.integers(len(since_s), size=3)] = np.nan
        if masked:  # It reaches 25 km inland.
            fields = only(fields, (since_s < 39) | ((since_s > 71) & (since_s < 94)))
        modes[mode] = spoil(mode, fields)
    write(archive, f"{centre}_R_NT_005", modes, first_s, 94 if masked else last_s, made=300)


def only(fields, kept):
    return {stem: values[kept] for stem, values in fields.items()}


def verdicts(archive):
    # The steps of sigma0 between so many lines take long to find, and no verdict rests on them.
    with mock.patch("sral_batch.trends.sigma0._steps", return_value=[]):
        run = audit(archive)
    rows = run["acceptance"]
    return run, dict(zip(rows["reference_processing"].str[:3], rows["status"], strict=True))


def test_a_twin_that_varies_as_the_missions_may_passes(archive):
    for seed in range(12):
        campaign(archive, f"C{seed:02}", np.random.default_rng(seed), masked=seed % 2)
    run, found = verdicts(archive)
    assert list(found.values()) == ["passed"] * 12, run["acceptance"]["reasons"].tolist()
    assert run["findings"].empty and run.summary["all_clear"]


WRONG = {
    "time": [0.3, 30, -1e6],
    "lat": [0.02, -5],
    "lon": [0.02, 180],
    "alt": [15e3],
    "x_vel": [900],
    "agc_ku": [0.3, -13],
    "sig0_cal_ku": [0.2],
    "scale_factor_ku": [0.05, -1],
    "surf_type": [1],
    "oper_instr": [1],
    "i2q2_meas_ku": [],
}
"""Amounts that put each variable beyond the limits."""
INPUTS = ("alt", "x_vel", "agc_ku", "sig0_cal_ku")


def ways_to_spoil(stem):
    """By name, each a function of a variable's values."""
    ways = {f"{amount:+}": lambda values, amount=amount: values + amount for amount in WRONG[stem]}
    ways["fill"] = lambda values: np.nan * values
    if stem == "i2q2_meas_ku":
        ways |= {"louder": lambda values: 1.6 * values}
    if stem not in ("surf_type", "oper_instr"):
        ways["zero"] = np.zeros_like
    return ways


@pytest.mark.parametrize("stem", WRONG)
def test_a_twin_that_is_spoilt_in_any_variable_over_any_surface_does_not_pass(archive, stem):
    cases = {}
    for seed, ((way, change), surface) in enumerate(every(ways_to_spoil(stem).items(), SURFACES)):
        draw = np.random.default_rng([seed, len(stem)])
        modes = [["sar"], ["plrm"], list(TAGS)][0 if stem == "x_vel" else draw.integers(3)]
        follows = stem in INPUTS and way not in ("fill", "zero") and draw.random() < 0.7

        def spoil(mode, fields, change=change, surface=surface, modes=modes, follows=follows):
            chosen = (fields["surf_type"] == SURFACES[surface]) & (mode in modes)
            fields = fields | {stem: np.where(chosen, change(fields[stem]), fields[stem])}
            return with_budget(mode, fields) if follows else fields

        campaign(archive, centre := f"C{seed:02}", draw, spoil)
        cases[centre] = way, surface, modes, follows
    for centre, spoil in {
        "D01": lambda mode, fields: {key: values for key, values in fields.items() if key != stem},
        "D02": lambda mode, fields: only(fields, (fields["surf_type"] > 0) | (fields["time"] % 10 < 9)),
        "D03": lambda mode, fields: only(fields, (fields["surf_type"] == 0) | (mode == "sar")),
    }.items():
        if (centre == "D01" and stem != "oper_instr") or stem == "time":  # With no flag, side A is taken.
            campaign(archive, centre, np.random.default_rng(0), spoil)
            cases[centre] = centre
    run, found = verdicts(archive)
    assert [(cases[centre], found[centre]) for centre in cases if found[centre] != "failed"] == []
    failed = run["checks"].query("outcome == 'failed'")["product"]
    assert set(failed.str[82:87]) == {f"{centre}_R" for centre in cases}
    assert (
        set(failed)
        == set(run["acceptance_faults"]["product"])
        == set(run["states"].query("state == 'faulty'")["product"])
    )


def test_terms_that_are_each_within_the_limit_fail_by_their_sum(archive):
    def louder(power_db):
        def spoil(mode, fields):
            changed = {"agc_ku": fields["agc_ku"] + 0.09, "sig0_cal_ku": np.full(len(fields["lat"]), 2.0)}
            return with_budget(
                mode, fields | changed | {"i2q2_meas_ku": fields["i2q2_meas_ku"] * 10 ** (power_db / 10)}
            )

        return spoil

    class WithoutSpeckle:
        def __init__(self):
            generator = np.random.default_rng(0)
            self.random, self.integers, self.uniform = generator.random, generator.integers, generator.uniform
            self.normal = lambda mean, _, size: generator.normal(mean, 0.02, size)

    campaign(archive, "SUM", WithoutSpeckle(), louder(0.085))
    campaign(archive, "NIL", WithoutSpeckle(), louder(-0.085))
    run, found = verdicts(archive)
    assert found == {"SUM": "failed", "NIL": "passed"}
    failed = run["checks"].query("outcome == 'failed'")
    assert set(failed["reason"]) == {"sigma0"} and failed["size_db"].tolist() == pytest.approx([0.175] * 2, abs=0.015)
