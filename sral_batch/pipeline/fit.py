"""Learn a calibration from a finished run's extracts, and write its file. No product is opened."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from sral_batch import __version__, atomic, layout, shell
from sral_batch.archive.names import ProductName, known_name
from sral_batch.archive.sources import lies_in_product
from sral_batch.audit.estimate_constants import (
    FIELDS_USED,
    FittedConstants,
    ImpliedSum,
    SeveralSums,
    VaryingRecords,
    estimate_constants,
    implied_sums,
    selected_sums,
)
from sral_batch.audit.separate_sums import Choice, RefusedFit
from sral_batch.config.calibrations import UNDECLARED, check_new_name, load_calibrations, read_calibration_file
from sral_batch.config.model import SELECTION_LISTS, Config
from sral_batch.config.yaml_input import MAX_BYTES
from sral_batch.errors import UsageError
from sral_batch.execution.machine import available_cores
from sral_batch.execution.workers import parallel_map
from sral_batch.extracts import packs
from sral_batch.extracts.model import Entry, Extract
from sral_batch.extracts.packs import DamagedExtract
from sral_batch.findings import commands
from sral_batch.physics.calibration import Calibrations
from sral_batch.physics.channels import KU_MODES, MODES, channel_of
from sral_batch.pipeline.baseline_warnings import baseline_warnings
from sral_batch.pipeline.finished import FILE_COLUMNS, FinishedRun
from sral_batch.tables.storage import read_frame

MAX_PRODUCTS = 1000
"""The most products of one satellite to fit. More would not improve the sum, only slow the command."""
PRODUCTS_A_PROCESS = 10
"""Fewer do not pay for the start of a process."""
MARK = "# Learnt by sral-batch fit, not published."
PREAMBLE = f"""{MARK}
#
# Products show only the sum of the constants of equation 10, for each mode. L_ext, the antenna gain, the CAL1
# attenuation and the reference powers cannot be told apart, so none of them is given here.
#
#   sum_db          the scale factor less its range, cell area, AGC and sig0_cal terms
#   uncertainty_db  one standard deviation, from the rounding of stored values and the scatter between products
#   declared        the published calibrations that the products declare; this one stands in for those
#   products        those that were used
#
# Use it with --calibrations FILE. Fitting to this file again keeps its other calibrations.
"""

SumsOf = Callable[[Extract], Iterator[ImpliedSum]]


@dataclass
class Fitted:
    """What `fit` learnt, and from how many products."""

    name: str
    lessons: list[FittedConstants] = field(default_factory=list)
    n_selected: int = 0
    n_tried: int = 0
    lost: list[str] = field(default_factory=list)
    """The products whose extracts are missing or damaged."""
    replaced: bool = False
    warnings: list[str] = field(default_factory=list)
    """On the selection."""


def fit_calibration(
    out: Path, name: str, to: Path, selection: Config, side: str | None, tolerance_db: float | None
) -> Fitted:
    """Learn constants from the selected products of the run in `out`, and write them to `to` under this name.

    They are those of the selection's bands, if it names any, and else of the run's.
    """
    run = FinishedRun.at(out)
    published = Calibrations({key: each for key, each in run.settings.calibrations.by_name.items() if not each.learnt})
    fitted = Fitted(check_new_name(name, published))
    entries = _earlier_entries(to, run)
    usable = _usable_rows(run)
    if not selection.level and usable and all(row["level"] == "L2" for row in usable.values()):
        selection = selection.model_copy(update={"level": ["L2"]})
    fitted.warnings = list(
        baseline_warnings(
            selection, list(usable), run.settings.calibrations, lambda name: usable[name]["declared_calibration"]
        )
    )
    rows = _selected(run, usable, selection, fitted.warnings)
    tried = _thinned(rows)
    fitted.n_selected, fitted.n_tried = len(rows), len(tried)
    # The file takes the place of the run's own, so products will declare what the shipped calibrations say.
    shipped, tolerance = load_calibrations(), tolerance_db or run.settings.tolerance_db
    named_bands = selection.band if "band" in selection.model_fields_set else []
    bands = named_bands or run.config.band
    sums_of = partial(implied_sums, calibrations=shipped, tolerance_db=tolerance, bands=bands)
    found, fitted.lost = _stored_sums(run, tried, sums_of, bands)
    if not (sums := selected_sums(found, selection, side)):
        raise UsageError(
            f"the selected products have no valid record{f' from side {side}' if side else ''}."
            " Those in LRM, or too isolated to give a speed, do not count"
        )

    for band in sorted(set(bands) - {channel_of(each.mode).band for each in sums}):
        fitted.warnings.append(
            f"No constants were learnt for the {band.upper()} band: the products lack it, or their extracts are old"
            " and need a run with --upgrade-extracts"
        )

    def command(choice: Choice) -> str:
        keys = {key: getattr(choice.selection, key) for key in (*SELECTION_LISTS, "start", "end")} | {
            "band": named_bands
        }
        return shell.command("fit", out, name=fitted.name, to=to, **keys, side=choice.side, tolerance_db=tolerance_db)

    try:
        fitted.lessons = estimate_constants(sums, shipped, tolerance)
    except SeveralSums as refusal:
        untried = list(map(known_name, {row["product"] for row in rows} - {row["product"] for row in tried}))
        refused = RefusedFit(sums, untried, selection, side, shipped, tolerance)
        raise UsageError(refused.message(refusal, command)) from None
    except VaryingRecords as refusal:
        raise UsageError(f"{refusal}{_how_to_look(run, refusal.products)}") from None
    fitted.replaced = fitted.name in entries
    entries[fitted.name] = _entry(fitted.lessons, simulated=any(row["simulated"] for row in tried))
    content = yaml.safe_dump({"format_version": 1, "calibrations": entries}, sort_keys=False, width=120)
    if len((PREAMBLE + content).encode()) > MAX_BYTES:
        raise UsageError(
            f"{to} would pass the limit of {MAX_BYTES / 1e6:g} MB: delete the calibrations that you do not use"
        )
    atomic.write_text(to, PREAMBLE + content)
    return fitted


def _earlier_entries(to: Path, run: FinishedRun) -> dict[str, Any]:
    """The calibrations already in the file. Refuses one that lies in an archive, or that `fit` did not write."""
    real = to.resolve()
    in_archive = any(map(real.is_relative_to, run.summary["archive_roots"]))
    if lies_in_product(to) or (in_archive and not real.is_relative_to(run.out.resolve())):
        raise UsageError(f"{to} lies in an archive, which is never written to")
    if not to.exists():
        return {}
    if not to.is_file():
        raise UsageError(f"{to} is not a file")
    with to.open("rb") as file:
        first = file.read(len(MARK))
    if not first:
        return {}
    if first != MARK.encode():
        raise UsageError(f"{to} exists, and was not written by sral-batch fit; name another file")
    return dict(read_calibration_file(to).model_dump(mode="json", exclude_defaults=True)["calibrations"])


def _how_to_look(run: FinishedRun, products: list[str]) -> str:
    """A sentence with the command that explains one of these products. Empty if it can open none of them."""
    tables = run.out / layout.TABLES
    paths = commands.openable_paths(
        read_frame(tables, "products", commands.FILE_COLUMNS),
        read_frame(tables, "inventory", ["product", "path"]),
        run.config,
    )
    explain = commands.explain_command(products, paths, run.config)
    return f". To see how they vary: {explain}" if explain else ""


def _usable_rows(run: FinishedRun) -> dict[ProductName, dict[str, Any]]:
    """One row of the products table for each product that has records, and is not superseded."""
    columns = ("satellite", "level", "start", "superseded", "simulated", "n_records", "declared_calibration")
    rows = run.rows("products", *FILE_COLUMNS, *columns)
    return {known_name(row["product"]): row for row in rows if row["n_records"] and not row["superseded"]}


def _selected(
    run: FinishedRun, usable: dict[ProductName, dict[str, Any]], selection: Config, warnings: list[str]
) -> list[dict[str, Any]]:
    """The rows of the selected products, in order of time. Level 2 is never pooled with Level 1."""
    chosen = [row for name, row in usable.items() if selection.selects(name)]
    if not chosen:
        satellites = ", ".join(sorted({row["satellite"] for row in usable.values()}))
        held = f"; it has {len(usable)} readable ones, of {satellites}" if usable else ""
        cause = f"no product of the run in {run.out} matches the selection and has records{held}"
        raise UsageError(". ".join([cause, *warnings]))
    if len({row["level"] == "L2" for row in chosen}) > 1:
        raise UsageError("level: Level 2 is never pooled with Level 1; select one of them")
    return sorted(chosen, key=lambda row: (row["start"], row["product"]))


def _thinned(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Keep up to MAX_PRODUCTS, spread evenly over each processing with its first and last, so that none is missed."""
    by_satellite: dict[str, dict[tuple[str | None, ...], list[dict[str, Any]]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        name = known_name(row["product"])
        by_satellite[name.satellite][name.line, name.collection, name.platform].append(row)
    kept = []
    for processings in by_satellite.values():
        total = sum(map(len, processings.values()))
        for of_one in processings.values():
            count = min(len(of_one), max(3, len(of_one) * MAX_PRODUCTS // total))
            kept += [of_one[at * (len(of_one) - 1) // max(count - 1, 1)] for at in range(count)]
    return kept


def _stored_sums(
    run: FinishedRun, rows: list[dict[str, Any]], sums_of: SumsOf, bands: Collection[str]
) -> tuple[list[ImpliedSum], list[str]]:
    """The sums in the extracts of these products, in their order, and the products that have no sound extract."""
    store, products = run.store(), [row["product"] for row in rows]
    entries = [run.entry(store, row) for row in rows]
    fields = packs.fields_of(
        [mode for mode in MODES if mode in KU_MODES or channel_of(mode).band in bands], FIELDS_USED
    )
    wanted = len(rows) // PRODUCTS_A_PROCESS
    with parallel_map(min(wanted, available_cores()) if wanted > 1 else 1) as map_:
        found = list(map_(partial(_sums_in_extract, store.folder, fields, sums_of), products, entries))
    lost = [product for product, sums in zip(products, found, strict=True) if sums is None]
    if len(lost) == len(rows):
        raise UsageError(f"{run.extracts} holds no sound extract of these products: run the audit again to make them")
    return [each for sums in found for each in sums or ()], lost


def _sums_in_extract(
    folder: Path, fields: Collection[str], sums_of: SumsOf, product: str, entry: Entry | None
) -> list[ImpliedSum] | None:
    """The sums of one product. None if its extract is missing or damaged."""
    try:
        return list(sums_of(packs.load(folder, product, entry.location, fields))) if entry and entry.location else None
    except DamagedExtract:
        return None


def _entry(lessons: list[FittedConstants], simulated: bool) -> dict[str, Any]:
    """A learnt calibration as its file holds it."""
    learnt: dict[str, dict[str, Any]] = defaultdict(dict)
    for lesson in lessons:
        sums = {
            mode: {"sum_db": each.sum_db, "uncertainty_db": each.uncertainty_db, "n_records": lesson.n_records[mode]}
            for mode, each in lesson.learnt.sums.items()
        }
        learnt[lesson.satellite][lesson.side] = {
            **sums,
            "declared": [each or UNDECLARED for each in lesson.learnt.declared],
            "start": f"{lesson.learnt.start:%Y-%m-%dT%H:%M:%SZ}",
            "stop": f"{lesson.learnt.stop:%Y-%m-%dT%H:%M:%SZ}",
            "products": list(lesson.products),
        }
    count = len({product for lesson in lessons for product in lesson.products})
    source = f"{count} {'simulated ' * simulated}product{'s' * (count != 1)}"
    citation = f"learnt by sral-batch {__version__} from {source}; only the sum of the constants is known"
    return {"citation": citation, "learnt": dict(learnt)}
