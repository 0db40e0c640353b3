"""The offsets of a baseline by the constants alone: what its products need if they carry what they should."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import zip_longest
from typing import NamedTuple

from sral_batch import __version__
from sral_batch.audit.declared import LAST_LAND_COLLECTION
from sral_batch.errors import UsageError
from sral_batch.lookup.selection import Selection, collection_of
from sral_batch.physics import budget
from sral_batch.physics.calibration import (
    FIRST_DECIDED_BY_BASELINE,
    LAST_COLLECTION,
    Calibration,
    Calibrations,
    version,
)
from sral_batch.physics.channels import KU_MODES
from sral_batch.report import offsets
from sral_batch.report.text_tables import TextTable

NEEDS_RESULTS = ("platform", "timeliness")
"""The keys of a selection that the constants know nothing of."""


class _Carried(NamedTuple):
    """A calibration that products of a baseline carry."""

    calibration: Calibration
    condition: str
    """Which of those products do. Empty if all."""


def constants_table(selection: Selection, calibrations: Calibrations, target: Calibration) -> TextTable:
    """A row for each satellite, baseline, calibration and side, and for each mode where their offsets differ.

    With no satellite it takes all that the target has. Raises UsageError for what the constants cannot answer.
    """
    _check(selection)
    rows = [
        [satellite, baseline, carried.calibration.label, offset, "; ".join(filter(None, (what, carried.condition)))]
        for satellite in selection.get("satellite") or sorted(target.satellites)
        for baseline in selection["baseline"]
        for carried in _carried(baseline, calibrations)
        for offset, what in _offsets(satellite, carried.calibration, target)
    ]
    return TextTable(["Satellite", "Baseline", "Calibration", offsets.ADD, "For"], rows, {offsets.ADD})


def constants_notes(target: Calibration) -> Iterator[str]:
    """The sentences that go with offsets from the constants alone."""
    yield (
        "Nothing was checked: these offsets are from the constants alone, and hold only if the products carry what"
        " their baseline should. To check that: sral-batch run ARCHIVE"
    )
    yield offsets.source_note(target.label, __version__)
    yield from offsets.LEVEL1_NOTES
    yield offsets.LIMITS_NOTE
    if target.learnt:
        yield offsets.LEARNT_NOTE


def _check(selection: Selection) -> None:
    """Raise UsageError unless the selection names baselines of Level 1 that the note covers."""
    if "baseline" not in selection:
        raise UsageError("name the results of a run, or ask the constants alone: --satellite S3A --baseline 005.02")
    if keys := [key for key in NEEDS_RESULTS if key in selection]:
        raise UsageError(f"--{keys[0]} selects among the results of a run, and no folder is named")
    if "L2" in selection.get("level", ()):
        raise UsageError("the constants give no offset for Level 2, which has a system bias: audit it with --level L2")
    latest = collection_of(max(selection["baseline"]))
    if "land" in selection.get("line", ()) and int(latest) > LAST_LAND_COLLECTION:
        raise UsageError(f"land collection {latest} is not covered by the note: audit its products")


def _carried(baseline: str, calibrations: Calibrations) -> list[_Carried]:
    """The calibrations of a baseline or collection, the earliest first. Raises UsageError if none is known."""
    number, *issue = version(baseline)
    known = calibrations.by_name.values()
    if number > max(LAST_COLLECTION, *(version(each.from_baseline or "0")[0] for each in known)):
        raise UsageError(f"no constants are known for baseline {baseline}: audit its products to see which they fit")
    by_issue = {each: calibrations.for_baseline((number, each)) for each in issue or range(100)}
    first_issues = {name: each for each, name in reversed(by_issue.items()) if name}
    early = [each for each in known if each.before_ipf and number < FIRST_DECIDED_BY_BASELINE]
    early.sort(key=lambda each: version(each.before_ipf or ""))
    carried = [_Carried(each, f"IPF-SR-1 before {each.before_ipf}") for each in early]
    names = sorted(first_issues, key=first_issues.__getitem__)
    for name, following in zip_longest(names, names[1:]):
        conditions = [
            early and f"IPF-SR-1 from {early[-1].before_ipf}",
            name != names[0] and f"from {number:03}.{first_issues[name]:02}",
            following and f"before {number:03}.{first_issues[following]:02}",
        ]
        carried.append(_Carried(calibrations.get(name), ", ".join(each for each in conditions if each)))
    return carried


def _offsets(satellite: str, source: Calibration, target: Calibration) -> Iterator[tuple[str, str]]:
    """Each distinct offset as text, with its modes, and its side where the source has several."""
    for calibration in (source, target):
        if satellite not in calibration.satellites:
            raise UsageError(
                f"{calibration.label} has no constants for {satellite}: give them with --calibrations, or audit the"
                " products and learn them with sral-batch fit"
            )
    sides = sorted(source.satellites[satellite])
    for side in sides:
        modes = defaultdict(list)
        for mode in KU_MODES:
            old, new = (each.constants(satellite, side, mode) for each in (source, target))
            modes[offsets.offset_text(budget.offset_db(mode, old, new) if old and new else None)].append(mode.upper())
        on_side = f"; side {side}" if sides != ["A"] else ""
        yield from ((offset, ", ".join(names) + on_side) for offset, names in modes.items())
