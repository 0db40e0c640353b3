"""The replay and the scoring of the benchmark of seeded years."""

import os
import shutil
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import sral_batch
from benchmarks.deliveries import NEVER, THINNING, Delivery, Fault
from benchmarks.replay import Replay
from benchmarks.years import Outcome, rates
from sral_batch.simulate.cal1 import DAY, Cal1
from sral_batch.simulate.mission import Mission, Processing
from sral_batch.simulate.product import write_product
from sral_batch.simulate.term_errors import TermError

from running import here

BEGIN, LENGTH = datetime(2023, 6, 1, tzinfo=UTC), timedelta(minutes=50)
COLUMNS = ["id", "status", "message", "n_products", "n_new_products"]


def small_archive():
    """Ten NR products and four of ST, with a fault of each kind, a change of baseline and a second issue."""
    mission = Mission(Cal1("S3A"), thinning=THINNING)

    def made(number, stream):
        processing = Processing("006.02", marine_mask=True) if number > 6 else Processing()
        return mission.product(BEGIN + number * LENGTH, BEGIN + (number + 1) * LENGTH, processing, stream)

    sooner, later = [made(at, "NR") for at in range(10)], [made(at, "ST") for at in (0, 1, 3, 4)]
    sooner[2] = replace(sooner[2], sig0_cal_db=0.5)
    sooner[4] = replace(sooner[4], fill_share=0.8)
    later[1] = replace(later[1], errors=(TermError("agc", BEGIN, BEGIN + DAY, 0.5),))
    later[2] = replace(later[2], bias_db=0.2)
    specs = [*sooner, *later, mission.made_again(sooner[2], BEGIN + 1.5 * DAY)]
    return [Delivery(each, each.created, BEGIN + 5 * DAY if each.timeliness == "NR" else NEVER) for each in specs]


def test_the_replay_gives_the_findings_that_the_command_gives_on_files(archive, tmp_path):
    deliveries, out, kinds = small_archive(), tmp_path / "out", set()
    replay = Replay(tmp_path)
    for night in (BEGIN + days * DAY for days in (1, 2, 6)):
        held = [each for each in deliveries if each.arrives <= night < each.leaves]
        for each in deliveries:
            if each not in held:
                shutil.rmtree(archive / f"{each.name}.SEN3", ignore_errors=True)
            elif not (archive / f"{each.name}.SEN3").exists():
                os.utime(write_product(each.spec, archive), (each.arrives.timestamp(),) * 2)
        here("run", archive, "--out", out, "--watch", "--as-of", night.isoformat())
        findings = sral_batch.load_tables(out, "findings")["findings"]
        assert [[row[key] for key in COLUMNS] for row in replay.night(night, held)] == findings[COLUMNS].values.tolist()
        kinds |= set(findings["kind"])
    assert kinds == {"stray", "no_data", "step", "difference", "verdict", "gap"}


def test_the_rates_count_misses_delays_and_repeats():
    def outcome(*alarms):
        result = Outcome(Fault("wrong AGC", ("difference",), "", BEGIN))
        for days, products in alarms:
            result.add(BEGIN + days * DAY, set(products))
        return result

    outcomes = [outcome(), outcome((2, "a")), outcome((0, "a"), (1, "ab")), outcome((0, "a"), (1, "a"))]
    assert "| wrong AGC | 4 | 3 | 2 | 2 | 1 | 1 |" in rates(outcomes)
