"""Replay the nights of a watched archive in one process, with the product's own audit, comparison and findings.

No product is written or read: its extract is made from the simulator's values, rounded as a file would have them. The
rows of each product and pair are computed once. Each night's tables are derived from them anew.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.deliveries import Delivery
from sral_batch.archive.names import known_name
from sral_batch.archive.overlaps import later_issues
from sral_batch.archive.sources import Source
from sral_batch.audit.holes import hole_rows
from sral_batch.audit.rows import summarise_product
from sral_batch.audit.verdict import judge
from sral_batch.catalogue.model import FILES, Catalogue, Notes, State, with_schema
from sral_batch.checks.facts import Facts
from sral_batch.checks.table import add_checks
from sral_batch.compare.acceptance import add_acceptance
from sral_batch.compare.difference import Allowed, Pair, PairedProduct, compare_scale_factors
from sral_batch.compare.evidence import gather_evidence
from sral_batch.compare.pooled import reduce_differences
from sral_batch.compare.processings import choose_comparisons
from sral_batch.compare.valid_records import valid_interval_rows, valid_tracks
from sral_batch.config.model import Config
from sral_batch.extracts.make import level1_extract
from sral_batch.extracts.model import Extract, Reading
from sral_batch.findings.decisions import assign_statuses
from sral_batch.findings.model import FindingHistory, LastReport
from sral_batch.findings.overdue import add_overdue
from sral_batch.findings.reconcile import after_report, reconcile
from sral_batch.findings.scope import Scope
from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import KU_MODES, Mode
from sral_batch.reading.header import read_header
from sral_batch.results import Results
from sral_batch.simulate.product import STORAGE, Specification, field_values, global_attributes
from sral_batch.tables.rows.findings import FindingRow
from sral_batch.tables.schemas import TableRow
from sral_batch.tables.storage import empty_table, schema, table_of, table_path
from sral_batch.trends.tables import add_trends

ARCHIVE = "/archive"


def extract_of(spec: Specification) -> Extract:
    """The extract that writing and reading this product would give."""
    values, attributes = {mode: field_values(spec, mode) for mode in KU_MODES}, global_attributes(spec)

    def field(stem: str, mode: Mode) -> Floats:
        packing, exact = STORAGE[stem][1], np.asarray(values[mode][stem], np.float64)
        if "scale_factor" not in packing:
            return exact
        step, offset = packing["scale_factor"], packing["add_offset"]
        return np.asarray(np.round((exact - offset) / step) * step + offset)

    header: Any = SimpleNamespace(attributes=lambda keys: {key: attributes[key] for key in keys if key in attributes})
    file: Any = SimpleNamespace(
        name=known_name(spec.name), header=read_header(header), modes=KU_MODES, n_lrm=0, prepare=lambda: None,
        field=field, measurement=SimpleNamespace(content=None),
        side=lambda mode: field("oper_instr", mode), has_mode=lambda mode: True, has=lambda stem, mode: True,
    )  # fmt: skip
    return level1_extract(file)


def _derive_what_detectors_read(results: Results) -> None:
    """Do that part of the tables stage from which findings follow."""
    add_trends(results, by_cycle=False)
    reduce_differences(results, results.frame("pairs"))
    facts = Facts(results, list(gather_evidence(results)))
    add_checks(facts)
    add_acceptance(results, facts.reprocessings)


class _KeptRows:
    """The rows of some tables, each computed once for as long as its product or pair is in the archive."""

    def __init__(self, *names: str) -> None:
        self.tables = {name: empty_table(name) for name in names}
        self._keys: dict[str, list[Hashable]] = {name: [] for name in names}
        self._held: set[Hashable] = set()

    def update(self, wanted: Iterable[Any], rows_of: Callable[[Any], Iterable[TableRow]]) -> None:
        new, held = defaultdict(list), dict.fromkeys(wanted)
        for key in (key for key in held if key not in self._held):
            for name, row in rows_of(key):
                new[name].append((key, row))
        self._held = set(held)
        for name, table in self.tables.items():
            kept = table.filter(pa.array([key in held for key in self._keys[name]], pa.bool_()))
            self.tables[name] = pa.concat_tables([kept, table_of(name, [row for _, row in new[name]])]).combine_chunks()
            self._keys[name] = [key for key in self._keys[name] if key in held] + [key for key, _ in new[name]]


class Replay:
    """One results folder under `--watch`, with the default config. The night's tables are written to `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.settings = folder, Config().audit_settings()
        self.history: FindingHistory | None = None
        """That of the last night, before it was reported."""
        self._streams: list[Any] = []
        self._held: dict[str, Delivery] = {}
        self._of_products = _KeptRows("inventory", "products", "valid_intervals", "holes")
        self._of_pairs = _KeptRows("pairs", "differences", "twin_losses", "twin_ranges")
        self._audited = lru_cache(4000)(self._audit)

    def night(self, now: datetime, deliveries: list[Delivery]) -> list[FindingRow]:
        """The findings table of a run at this time, on an archive that holds these deliveries."""
        before, self._held = self._held, {each.name: each for each in deliveries}
        results = self._results(Config.model_validate({"archives": [ARCHIVE], "watch": True, "as_of": now}))
        _derive_what_detectors_read(results)
        self._streams = add_overdue(results)
        last = self.history
        earlier = last and after_report(last, LastReport(last.revision, last.time))
        self.history = reconcile(Scope(results, earlier, before.keys() - self._held.keys()), now)
        return assign_statuses(self.history.findings, [], now, reported=False).rows

    def _results(self, config: Config) -> Results:
        """Write the tables that the night's audit and compare jobs would have."""
        names = list(map(known_name, self._held))
        superseded = later_issues(names)
        pairs = [
            Pair(*two, comparison.reference.label, comparison.candidate.label)
            for comparison in choose_comparisons(names, config)
            for two in comparison.pairs()
            if not any(name.product in superseded for name in two)
        ]
        self._of_products.update(self._held, lambda product: self._audited(product)[1])
        self._of_pairs.update(pairs, lambda pair: self._pair_rows(pair, config.max_delta_db))
        tables = self._of_products.tables | self._of_pairs.tables
        flags = pa.array([product in superseded for product in tables["products"]["product"].to_pylist()], pa.bool_())
        at = schema("products").get_field_index("superseded")
        tables["products"] = tables["products"].set_column(at, schema("products").field(at), flags)
        for name, table in tables.items():
            pq.write_table(table, table_path(self.folder, name), compression=None, write_statistics=False)
        inventory = tables["inventory"].rename_columns({"file_size": "size", "file_mtime_ns": "mtime_ns"})
        files = with_schema(FILES, inventory, state=State.LISTED.value)
        return Results(self.folder, config, self.settings, Catalogue(files, notes=Notes(streams=self._streams)))

    def _audit(self, product: str) -> tuple[PairedProduct, list[TableRow]]:
        """A product as a compare job takes it, and the rows that an audit job gives for it."""
        delivery = self._held[product]
        extract = extract_of(delivery.spec)
        source = Source(f"{ARCHIVE}/{product}.zip", 1, int(delivery.arrives.timestamp() * 1e9))
        judgements = judge(extract, self.settings)
        modes = summarise_product(source, Reading(extract), judgements, self.settings).modes
        rows: list[TableRow] = [("products", mode.row) for mode in modes]
        rows.append(("inventory", {**extract.name.columns(), **source.columns(), "status": "selected", "message": ""}))
        paired = PairedProduct(extract, {str(mode.row["mode"]): mode.row for mode in modes})
        rows += valid_interval_rows(extract.name, valid_tracks(extract, judgements))
        return paired, [*rows, *hole_rows(extract)]

    def _pair_rows(self, pair: Pair, max_delta_db: float) -> Iterator[TableRow]:
        """The rows that a compare job gives for a pair."""
        reference, candidate = (self._audited(name.product)[0] for name in (pair.reference, pair.candidate))
        return compare_scale_factors(pair, reference, candidate, self.settings, Allowed(max_delta_db, {}))
