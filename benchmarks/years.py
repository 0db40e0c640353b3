"""False alarms, and the delay by kind of fault, of the nightly watch over seeded years: python -m benchmarks.years

`deliveries` simulates the years and knows the truth. `replay` lives through their nights.
"""

import argparse
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import pyarrow.compute as pc

from benchmarks.deliveries import BASELINE, INJECTIONS, JUMP, STEP, Fault, Year
from benchmarks.replay import Replay
from sral_batch.tables.rows.findings import FindingRow


@dataclass
class Outcome:
    """How one fault was told."""

    fault: Fault
    nights: list[datetime] = field(default_factory=list)
    """Those on which a new finding told of it."""
    products: set[str] = field(default_factory=set)
    """Its faulty products that have been told of."""
    repeats: set[datetime] = field(default_factory=set)
    """The later nights on which it was new with no further faulty product."""

    def add(self, night: datetime, products: set[str]) -> None:
        """Note all that one night's new findings say of it."""
        if self.nights and products <= self.products:
            self.repeats.add(night)
        self.nights.append(night)
        self.products |= products

    @property
    def delay(self) -> int | None:
        """The nights from the first on which it could be known to the first on which it was told."""
        return (self.nights[0] - self.fault.known).days if self.nights and self.fault.known else None


def is_about(fault: Fault, finding: FindingRow, member: dict[str, Any], night: datetime) -> bool:
    """Whether a new member of a finding tells of this fault."""
    if fault.products:
        return not fault.products.isdisjoint((member["product"], member["other"]))
    if finding["kind"] not in fault.findings or not fault.track:
        return False
    if fault.kind == BASELINE and (fault.known is None or night < fault.known):
        return False
    track, words = fault.track, member["detail"].split()
    if finding["kind"] == "difference":  # Streams differ between the places at which each has stepped.
        track = [(min(track)[0], max(track)[1])] * ("sig0_cal" in words)
    fits = words[-1] in fault.streams if finding["kind"] == "gap" else ("residual" in words) == (fault.kind == BASELINE)
    return fits and any(start < member["stop"] and member["start"] < stop for start, stop in track)


def _precedence(fault: Fault, finding: FindingRow) -> tuple[bool, bool]:
    """Sort key among the faults that a member is about: that of the finding's kind first, then that of products."""
    return finding["kind"] not in fault.findings, not fault.products


def live_through(year: Year, replay: Replay) -> tuple[list[Outcome], list[datetime]]:
    """Run a year's nights, and print each new finding. Returns the faults' outcomes, and the nights of false alarms.

    A fault counts as told only by a finding of its own kind. Any other finding on its products counts as a repeat.
    """
    outcomes, false_alarms = [Outcome(fault) for fault in year.faults], set()
    for number, night in enumerate(year.nights):
        told = defaultdict[int, set[str]](set)
        for finding in replay.night(night, year.held(night)):
            if finding["status"] != "new":
                continue
            causes = set()
            for member in _new_members(replay, finding):
                about = [at for at, fault in enumerate(year.faults) if is_about(fault, finding, member, night)]
                about.sort(key=lambda at: _precedence(year.faults[at], finding))
                for at in about[:1]:
                    if outcomes[at].nights or finding["kind"] in year.faults[at].findings:
                        told[at] |= year.faults[at].products & {member["product"], member["other"]}
                causes.add(year.faults[about[0]].kind if about else "FALSE ALARM")
                false_alarms |= set() if about else {night}
            print(f"night {number} | {', '.join(sorted(causes))} | {finding['id']} | {finding['message']}", flush=True)
        for at, products in told.items():
            outcomes[at].add(night, products)
    return outcomes, sorted(false_alarms)


def _new_members(replay: Replay, finding: FindingRow) -> list[dict[str, Any]]:
    assert replay.history
    members = replay.history.members
    is_new = pc.and_not(members["seen"], members["reported"])
    return list(members.filter(pc.and_(is_new, pc.equal(members["id"], finding["id"]))).to_pylist())


def described(year: Year, outcomes: list[Outcome]) -> Iterator[str]:
    """A line for each fault."""
    for each in sorted(outcomes, key=lambda each: each.fault.known or year.nights[-1]):
        known = year.nights.index(each.fault.known) if each.fault.known else "none"
        told = [f"{year.nights.index(night)}{' (repeat)' * (night in each.repeats)}" for night in each.nights]
        yield f"{each.fault.kind}, {each.fault.about}: shows on night {known}, told on {', '.join(told) or 'none'}"


def rates(outcomes: list[Outcome]) -> Iterator[str]:
    """The table of outcomes by kind, of the faults that the archive ever showed."""
    yield "| fault | seeded | told | on the first night | nights late, at most | again for more products | repeated |"
    yield "|---|--:|--:|--:|--:|--:|--:|"
    for kind in (*INJECTIONS, JUMP, STEP, BASELINE, "all"):
        own = [each for each in outcomes if each.fault.known and kind in (each.fault.kind, "all")]
        delays = [each.delay for each in own if each.delay is not None]
        n_grown = sum(len(each.nights) - len(each.repeats) > 1 for each in own)
        counts = len(own), len(delays), delays.count(0), max(delays, default=0), n_grown
        yield f"| {kind} | {' | '.join(map(str, counts))} | {sum(bool(each.repeats) for each in own)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sound", type=int, nargs="*", default=[9], help="the seeds of the sound years")
    parser.add_argument("--faulty", type=int, nargs="*", default=[10], help="the seeds of the faulty years")
    parser.add_argument("--nights", type=int, default=365)
    options = parser.parse_args()
    outcomes, summary = list[Outcome](), []
    for label, seeds in (("sound", options.sound), ("faulty", options.faulty)):
        n_false = 0
        for seed in seeds:
            print(f"\nThe {label} year of seed {seed}")
            year = Year(seed, label == "faulty", options.nights)
            with tempfile.TemporaryDirectory() as folder:
                own, false_alarms = live_through(year, Replay(Path(folder)))
            print(*described(year, own), sep="\n")
            outcomes += own
            n_false += len(false_alarms)
        if seeds:
            summary.append(f"False alarms on {n_false} of {len(seeds) * options.nights} nights of {label} years.")
    print("", *summary, "", *rates(outcomes), sep="\n")


if __name__ == "__main__":
    main()
