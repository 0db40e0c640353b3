"""Compare the pairs of one shard, and write its part of the pairs table."""

from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from sral_batch.audit.audited import Audited, Failure, attempt
from sral_batch.config.settings import AuditSettings
from sral_batch.execution.outcome import Outcome
from sral_batch.execution.spread import Workers
from sral_batch.migration.difference import differences
from sral_batch.tables.shards import audited_in, write_problems
from sral_batch.tables.storage import writing


class Pair(NamedTuple):
    reference: Audited
    candidate: Audited
    reference_processing: str
    candidate_processing: str

    @property
    def anchor(self) -> Audited:
        """The longer of the two. It is read once for all the granules that face it."""
        return max(self.candidate, self.reference, key=lambda each: each.name.stop - each.name.start)

    def columns(self) -> dict[str, Any]:
        reference, candidate = self.reference.name, self.candidate.name
        return {
            "reference": reference.product,
            "candidate": candidate.product,
            "start": max(reference.start, candidate.start),
            "stop": min(reference.stop, candidate.stop),
            "satellite": candidate.satellite,
            "product_type": candidate.product_type,
            "cycle": candidate.cycle,
            "reference_processing": self.reference_processing,
            "candidate_processing": self.candidate_processing,
            "reference_timeliness": reference.timeliness,
            "candidate_timeliness": candidate.timeliness,
        }


def _is_comparable(product: Audited) -> bool:
    """It was read, and it is of the satellite that its name says."""
    return any(row["header_satellite"] in (None, product.name.satellite) for row in product.rows.values())


def _compare(settings: AuditSettings, pairs: list[Pair]) -> list[dict[str, dict[str, Any]]] | Failure:
    anchor = pairs[0].anchor
    partners = [(pair.candidate, True) if pair.reference is anchor else (pair.reference, False) for pair in pairs]
    return attempt(differences, settings, (partners,), anchor)


def run(manifest: dict[str, Any], settings: AuditSettings, folder: Path, workers: Workers) -> Outcome:
    products = audited_in(manifest["audits"])
    by_anchor = defaultdict(list)
    for reference, candidate, *labels in manifest["pairs"]:
        pair = Pair(products[reference], products[candidate], *labels)
        if _is_comparable(pair.reference) and _is_comparable(pair.candidate):
            by_anchor[pair.anchor.name.product].append(pair)
    groups, failures = list(by_anchor.values()), []
    with writing(folder, "pairs") as table:
        for pairs, results in zip(groups, workers.map(partial(_compare, settings), groups), strict=True):
            if isinstance(results, Failure):
                failures.append(results)
                continue
            for pair, by_mode in zip(pairs, results, strict=True):
                for mode, row in by_mode.items():
                    table.add_row(pair.columns() | {"mode": mode} | row)
    return write_problems(folder, "compare", failures)
