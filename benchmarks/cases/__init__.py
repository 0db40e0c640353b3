"""The cases by name. Each prints its costs, and returns its rows of the table if it has a baseline.

A case fails if a command did not do the work that it is timed for, or if its numbers are not the baseline's.
"""

from collections.abc import Callable
from typing import NamedTuple

from benchmarks.bench import Bench
from benchmarks.cases import first_runs, missions, on_results, one_product, scaling, untuned
from benchmarks.table import Row

DAY, CYCLE = 28, 770
MISSION = 200_200
"""Thirteen times ten cycles of two satellites, with one cycle in ten a reprocessing."""


class Case(NamedTuple):
    rows: Callable[[Bench, int], list[Row] | None]
    sizes: tuple[int, ...]
    """The small and the large input, or the only one."""


def _named(*cases: Case) -> dict[str, Case]:
    return {case.rows.__name__: case for case in cases}


WAYS_IN = _named(
    Case(first_runs.run, (1, DAY)),
    Case(first_runs.cycle, (DAY, CYCLE)),
    Case(first_runs.python_run, (DAY, CYCLE)),
    Case(first_runs.zips, (10, 100)),
    Case(first_runs.level2, (DAY, 200)),
    Case(first_runs.level2_enhanced, (DAY, 200)),
    Case(first_runs.reprocessing, (DAY, 200)),
    Case(on_results.open_records, (DAY, CYCLE)),
    Case(on_results.fit, (DAY, CYCLE)),
    Case(on_results.offsets_at, (DAY, CYCLE)),
    Case(on_results.correct, (2, DAY)),
    Case(on_results.records, (DAY, CYCLE)),
    Case(on_results.tolerance, (DAY, CYCLE)),
    Case(one_product.explain, (500, 61_000)),
    Case(one_product.rcs, (240, 47_000)),
    Case(missions.report, (2_000, 200_000)),
    Case(untuned.one_chunk, (2 * DAY,)),
    Case(untuned.long_chunks, (2 * DAY,)),
    Case(untuned.gates_256, (2 * DAY,)),
    Case(untuned.marine_mask, (2 * DAY,)),
    Case(untuned.cold_cache, (2 * DAY,)),
)
CASES = WAYS_IN | _named(
    Case(scaling.release, (CYCLE,)),
    Case(scaling.zipped_cycle, (CYCLE,)),
    Case(scaling.nights, (CYCLE,)),
    Case(scaling.spread, (200,)),
    Case(scaling.faulty, (CYCLE,)),
    Case(scaling.length, (40,)),
    Case(missions.browser, (200_000,)),
    Case(missions.mission_night, (MISSION,)),
    Case(missions.memory, (MISSION,)),
    Case(missions.mission, (20_000, 200_000)),
    Case(missions.faulty_mission, (20_000, 200_000)),
)
