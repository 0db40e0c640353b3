"""The table in which the benchmarks end."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import median

from tabulate import tabulate

from benchmarks.measuring import Cost

HEADINGS = ("what a user does", "input", "baseline", "baseline, s", "sral-batch, s", "times as fast")


@dataclass(frozen=True)
class Row:
    """A command's cost beside that of its baseline."""

    action: str
    input: str
    baseline: str
    theirs: Cost
    ours: Cost


def markdown(rows: Iterable[Row]) -> str:
    """The rows as a Markdown table of wall times. A row that was timed in several rounds gets their medians."""
    rounds = defaultdict(list)
    for row in rows:
        rounds[row.action, row.input, row.baseline].append((row.theirs.wall_s, row.ours.wall_s))
    lines = []
    for labels, times in rounds.items():
        theirs_s, ours_s = map(median, zip(*times, strict=True))
        lines.append([*labels, *map(_rounded, (theirs_s, ours_s, theirs_s / ours_s))])
    return tabulate(lines, HEADINGS, "pipe", disable_numparse=True, colalign=["left"] * 3 + ["right"] * 3)


def _rounded(number: float) -> str:
    return f"{number:.{2 if number < 2 else 1 if number < 100 else 0}f}"
