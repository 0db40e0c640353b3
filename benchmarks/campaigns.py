"""How often the verdict on a reprocessing is right, on seeded simulated campaigns: python -m benchmarks.campaigns

Each campaign is written as files, and goes through the workflow's own plan, jobs and tables, in this process. Its
passes are short, and have the full rate. The truth comes from the simulator's unrounded values.
"""

import argparse
import contextlib
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from sral_batch import layout
from sral_batch.config.files import load_config
from sral_batch.physics import budget
from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import KU_MODES, PLRM, Mode
from sral_batch.pipeline import jobs
from sral_batch.pipeline.session import audit_session
from sral_batch.reading.cf import EPOCH
from sral_batch.simulate import orbit
from sral_batch.simulate.cal1 import Cal1
from sral_batch.simulate.mission import Mission, Processing, granules
from sral_batch.simulate.product import SPACING_S, Specification, field_values, in_lrm, record_times_s, write_product
from sral_batch.simulate.term_errors import STEMS, TermError, geometry_db

LIMIT_DB, LIMIT_S = 0.1, 2.0
"""The limits that the manual states."""
SHARES = {
    "marine mask": 0.3, "LRM": 0.15, "fill": 0.5, "mended": 0.25, "several collections": 0.3, "continued": 0.3,
    "NR and ST": 0.2, "made again": 0.2, "pieces": 0.25,
}  # fmt: skip
"""The share of campaigns with each irregularity. All have their own cuts, SAR phases, orbits and sig0_cal."""
KINDS = (*STEMS, "late agc")
Tables = dict[str, pd.DataFrame]


@dataclass(frozen=True)
class Campaign:
    """The products of one simulated reprocessing, and what was put into them."""

    irregularities: tuple[str, ...]
    operational: list[Specification]
    pieces: list[list[Specification]]
    """The reprocessed products, by delivery."""
    reference_s: tuple[float, float]
    """The interval that the reference covers."""
    mended: set[str]
    """The names of the references that are at fault."""
    sig0_cal_shift_db: float
    error: TermError | None = None

    @property
    def candidates(self) -> list[Specification]:
        return [spec for piece in self.pieces for spec in piece]


# ---- The campaigns


def sound_campaign(draw: np.random.Generator) -> Campaign:
    """Three to six successive passes of 40 to 100 s, anywhere on the orbit, with their reprocessing."""
    has = tuple(name for name, share in SHARES.items() if draw.random() < share)
    satellite, count = str(draw.choice(["S3A", "S3B"])), int(draw.integers(3, 7))
    begin = datetime(2019, 1, 1, tzinfo=UTC) + timedelta(days=draw.uniform(0, 2500))
    cuts = [begin + timedelta(seconds=each) for each in np.cumsum(draw.uniform(40, 100, count + 3)).tolist()]
    passes = list(pairwise(cuts))
    mission = Mission(
        Cal1(satellite, int(draw.integers(2**31))),
        fill_share=draw.uniform(0, 0.003) * ("fill" in has),
        lrm=(passes[draw.integers(count)],) * ("LRM" in has),
    )
    new = Processing("006.02", "R", str(draw.choice(["006", "G62"])), "marine mask" in has, draw.uniform(-0.05, 0.05))
    baselines = ["003.01", "004.01", "005.02", "006.01"]
    older, newer = sorted(draw.choice(baselines, 2, replace=False).tolist())
    switch = int(draw.integers(1, count)) if "several collections" in has else 0
    old = [Processing(older if at < switch else newer) for at in range(len(passes))]

    references = [mission.product(*passes[at], old[at]) for at in range(count)]
    mended = set()
    if "mended" in has:
        at = draw.integers(count)
        references[at] = replace(references[at], bias_db=float(draw.choice([0.476, -0.476, 18.06, 0.05])))
        mended.add(references[at].name)
    if "continued" in has:  # NT has switched to the new baseline, where ST and NR were made on the old one.
        references += [mission.product(*each, replace(new, platform="O", collection=None)) for each in passes[count:]]
    if "NR and ST" in has:
        for at in range(count - 1, len(passes) if "continued" in has else count):
            references.append(mission.product(*passes[at], old[at], "ST"))
            short = granules(*passes[at], timedelta(seconds=50))
            references += [mission.product(*each, old[at], "NR") for each in short]
    own_cuts = [mission.cut(each, new) for each in cuts[: count + 1]]
    candidates = list(filter(None, (mission.product(*each, new) for each in pairwise(own_cuts))))
    if sum(len(_audited_times_s(spec)) > 400 for spec in candidates) < 2:
        return sound_campaign(draw)  # The mask has left too little to call it a campaign.
    if "made again" in has:
        for specs in (references, candidates):
            if (spec := specs[draw.integers(min(count, len(specs)))]).name not in mended:
                specs.append(mission.made_again(spec, spec.created + timedelta(days=3)))
    candidates = [candidates[at] for at in draw.permutation(len(candidates))]
    first = int(draw.integers(1, len(candidates))) if "pieces" in has else 0
    pieces = [piece for piece in (candidates[:first], candidates[first:]) if piece]
    reference_s = _seconds(cuts[0]), _seconds(cuts[count])
    return Campaign(has, list(filter(None, references)), pieces, reference_s, mended, new.sig0_cal_shift_db)


def with_fault(campaign: Campaign, draw: np.random.Generator) -> Campaign:
    """Add one fault around a random record: 0.03 to 3 dB or 1 to 20 records late, for 0.5 to 200 s.

    Sizes and lengths are even in their logarithm. A quarter of the faults lie in one mode, a quarter over one surface.
    """

    def between(least: float, greatest: float) -> float:
        return float(np.exp(draw.uniform(np.log(least), np.log(greatest))))

    specs = campaign.candidates
    time_s = draw.choice(np.concatenate([_audited_times_s(spec) for spec in specs]))
    kind, length = KINDS[draw.integers(len(KINDS))], timedelta(seconds=between(0.5, 200))
    start = EPOCH + timedelta(seconds=float(time_s)) - draw.random() * length
    if kind == "late agc":
        error = TermError("agc", start, start + length, late_records=int(between(1, 21)))
    else:  # Products cannot store an altitude that is wrong by much more than 1 dB.
        size_db = float(draw.choice([-1, 1])) * between(0.03, 1 if kind == "geometry" else 3)
        error = TermError(kind, start, start + length, size_db)
    if (extent := draw.random()) < 0.25:
        error = replace(error, modes=(KU_MODES[draw.integers(len(KU_MODES))],))
    elif extent < 0.5:
        error = replace(error, surface=int(orbit.scene(specs[0].satellite, np.array([time_s]))["surf_type"][0]))
    pieces = [[replace(spec, errors=(error,)) for spec in piece] for piece in campaign.pieces]
    return replace(campaign, pieces=pieces, error=error)


def campaign_of(seed: int, is_faulty: bool) -> Campaign:
    draw = np.random.default_rng([seed, is_faulty])
    return with_fault(sound_campaign(draw), draw) if is_faulty else sound_campaign(draw)


def _audited_times_s(spec: Specification) -> Floats:
    time_s = record_times_s(spec, PLRM.mode)
    return time_s[~in_lrm(spec, time_s)]


def _seconds(time: datetime) -> float:
    return (time - EPOCH).total_seconds()


# ---- The truth


def seconds_off(campaign: Campaign) -> float:
    """The time that the records fill whose term is off by more than LIMIT_DB, in the mode that has most of them.

    Only the last issue of a product counts, and only where the reference has records to compare with.
    """
    latest = {spec.start: spec for spec in sorted(campaign.candidates, key=lambda spec: spec.created)}
    totals = dict.fromkeys(KU_MODES, 0.0)
    for spec in latest.values():
        for mode in KU_MODES:
            time_s = record_times_s(spec, mode)
            compared = (time_s >= campaign.reference_s[0]) & (time_s < campaign.reference_s[1])
            compared &= ~in_lrm(spec, time_s)
            error_db = _term_db(spec, mode, campaign.error) - _term_db(replace(spec, errors=()), mode, campaign.error)
            error_db += campaign.sig0_cal_shift_db * (campaign.error.term == "sig0_cal")
            totals[mode] += np.count_nonzero(compared & (np.abs(error_db) > LIMIT_DB)) * SPACING_S[mode]
    return max(totals.values())


def _term_db(spec: Specification, mode: Mode, error: TermError) -> Floats:
    values = field_values(spec, mode)
    return geometry_db(mode, values) if error.term == "geometry" else values[STEMS[error.term]]


# ---- The runs


def audited(campaign: Campaign, folder: Path) -> Iterator[Tables]:
    """Write the campaign, and give the tables of a run after each delivery."""
    archive, out = folder / "archive", folder / "results"
    for spec in campaign.operational:
        write_product(spec, archive)
    for piece in campaign.pieces:
        for spec in piece:
            write_product(spec, archive)
        config = load_config(options={"archives": archive, "out": out})
        with audit_session(config, 1, dry_run=False) as plan, contextlib.chdir(out):
            jobs.run_job("discover", None, 1)
            for stage in layout.SHARD_STAGES:
                for key in (key for key, job in plan.index.jobs.get(stage, {}).items() if job.pending):
                    jobs.run_job(stage, key, 1)
            for rule in ("aggregate", "findings"):
                jobs.run_job(rule, None, 1)
        tables = out / layout.job_folder("tables", plan.index.key)
        yield {name: pd.read_parquet(tables / f"{name}.parquet") for name in ("acceptance", "differences", "findings")}


def judge_sound(campaign: Campaign, runs: list[Tables]) -> tuple[str, list[str]]:
    """The outcome of a sound campaign, and what the runs said against it.

    A faulty reference has its own verdict. Until the last piece has come, one finding may say that some are due.
    The steps where the operational stream changes its baseline are true, and are counted apart.
    """
    verdicts = pd.concat([run["acceptance"] for run in runs])
    if len(failed := verdicts.query("status == 'failed'")):
        return "false failure", failed["reasons"].tolist()
    has_step = False
    for run in runs:
        found = run["findings"].query("status != 'resolved'")
        found = found[~((found["kind"] == "verdict") & found["example"].isin(campaign.mended))]
        if run is not runs[-1]:
            found = found.drop(found.index[found["kind"] == "gap"][:1])
        sizes_db = found["size_db"].to_numpy(float)[:, None]
        is_true = (found["kind"] == "step") & (np.abs(sizes_db - _baseline_steps_db(campaign)) < 0.02).any(axis=1)
        has_step |= is_true.any()
        if len(found := found[~is_true]):
            return "false finding", found["message"].tolist()
    last = runs[-1]["acceptance"]
    # Of a collection that is all in LRM there is no evidence either way.
    references = [spec for spec in campaign.operational if _seconds(spec.start) < campaign.reference_s[1] - 1]
    with_records = {spec.baseline[:3] for spec in references if len(_audited_times_s(spec)) > 1}
    has_records = [not with_records.isdisjoint(label.split()) for label in last["reference_processing"]]
    if last.empty or (last["status"] != np.where(has_records, "passed", "unjudged")).any():
        said = [f"{row.reference_processing} {row.status}: {row.reasons}" for row in last.itertuples()]
        return "not passed", said or ["no verdict"]
    return "passed, with the baseline's step" if has_step else "passed", []


def _baseline_steps_db(campaign: Campaign) -> list[float]:
    """The changes among the operational products: of the constants in either mode, and of sig0_cal."""
    ordered = sorted((spec for spec in campaign.operational if spec.timeliness == "NT"), key=lambda spec: spec.start)
    changes = [
        (old.constants, new.constants) for old, new in combinations(ordered, 2) if old.constants != new.constants
    ]
    shifts_db = [campaign.sig0_cal_shift_db] * ("continued" in campaign.irregularities)
    return shifts_db + [budget.offset_db(mode, *change) for change in changes for mode in KU_MODES]


def judge_faulty(campaign: Campaign, runs: list[Tables]) -> tuple[str, list[str]]:
    """The outcome of a faulty campaign. It is found if the verdict fails, with rows of its term and time only."""
    error, rows, verdicts = campaign.error, runs[-1]["differences"], runs[-1]["acceptance"]
    if not (verdicts["status"] == "failed").any():
        return "missed", []
    if rows.empty:
        return "failed, no term", verdicts["reasons"].tolist()
    right = (rows["term"] == error.term) & (rows["start"] <= error.stop) & (rows["stop"] >= error.start)
    return ("found", []) if right.all() else ("wrong term or time", verdicts["reasons"].tolist())


def outcome(seed: int, is_faulty: bool) -> tuple[str, str, str]:
    """Run one campaign. Returns its row and column in the table of rates, and a description."""
    campaign = campaign_of(seed, is_faulty)
    with tempfile.TemporaryDirectory() as folder:
        runs = list(audited(campaign, Path(folder)))
    about = ", ".join(campaign.irregularities)
    if not (error := campaign.error):
        result, said = judge_sound(campaign, runs)
        return "sound", result, "; ".join([about, *said])
    (result, said), off_s = judge_faulty(campaign, runs), seconds_off(campaign)
    kind = f"{'above' if off_s >= LIMIT_S else 'below'}: {'late ' * bool(error.late_records)}{error.term}"
    length_s = (error.stop - error.start).total_seconds()
    fault = (
        f"{error.size_db:+.3f} dB, {error.late_records} records late, for {length_s:.1f} s"
        f" of which {off_s:.1f} s are off, in {' and '.join(error.modes)}, surface {error.surface}"
    )
    return kind, result, "; ".join([fault, about, *said])


def print_rates(counts: Counter[tuple[str, str]]) -> None:
    sound = ("passed", "passed, with the baseline's step", "not passed", "false finding", "false failure")
    print("\nSound:", "; ".join(f"{counts['sound', each]} {each}" for each in sound), end="\n\n")
    results = ("found", "wrong term or time", "failed, no term", "missed")
    print(f"| fault, against {LIMIT_DB} dB for {LIMIT_S:g} s | {' | '.join(results)} |\n|---|{'--:|' * len(results)}")
    for side in ("above", "below"):
        kinds = [f"{side}: {kind}" for kind in KINDS]
        for kind in kinds:
            print(f"| {kind} | {' | '.join(str(counts[kind, each]) for each in results)} |")
        totals = [sum(counts[kind, each] for kind in kinds) for each in results]
        print(f"| all {side} | {' | '.join(f'{each} ({each / max(sum(totals), 1):.1%})' for each in totals)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--campaigns", type=int, default=200, help="sound ones, and as many faulty ones")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    counts = Counter[tuple[str, str]]()
    for seed in range(options.first, options.first + options.campaigns):
        for is_faulty in (False, True):
            kind, result, description = outcome(seed, is_faulty)
            counts[kind, result] += 1
            print(f"seed {seed} | {kind} | {result} | {description}", flush=True)
    print_rates(counts)


if __name__ == "__main__":
    main()
