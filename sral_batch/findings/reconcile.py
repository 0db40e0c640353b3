"""Hold what a run sees against the history: which finding is which, what is new, and what is resolved."""

import uuid
from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sral_batch.findings.detection import TIME, Detection, by_key
from sral_batch.findings.detectors import DETECTORS
from sral_batch.findings.history import MEMBERS
from sral_batch.findings.model import MERGED, RESOLVED, SEEN, UNSELECTED, Finding, FindingHistory, LastReport
from sral_batch.findings.scope import Scope, view_of
from sral_batch.fingerprint import fingerprint
from sral_batch.physics.arrays import Indices

ID_DIGITS = 6
ANY_TOPIC = -2
"""That of what an earlier release reported."""


@dataclass(frozen=True)
class History:
    ledger: FindingHistory
    members: pa.Table

    def after(self, telling: LastReport | None) -> "History":
        """With all that it sees as told, if that is the run's revision."""
        if telling is None or telling.revision != self.ledger.revision:
            return self
        findings = [each.told(telling.time) if each.state == SEEN else each for each in self.ledger.findings]
        told = pc.or_(self.members["told"], self.members["seen"])
        return History(
            replace(self.ledger, findings=findings, time=max(self.ledger.time, telling.time)),
            self.members.set_column(MEMBERS.get_field_index("told"), "told", told),
        )


def member_table(members: pd.DataFrame, **constants: Any) -> pa.Table:
    columns = [
        pa.repeat(pa.scalar(constants[field.name]), len(members))
        if field.name in constants
        else pa.array(members[field.name], from_pandas=True)
        for field in MEMBERS
    ]
    # Only plain text becomes a dictionary.
    columns = [
        column.cast(pa.string()).dictionary_encode() if pa.types.is_dictionary(field.type) else column.cast(field.type)
        for column, field in zip(columns, MEMBERS, strict=True)
    ]
    return pa.Table.from_arrays(columns, schema=MEMBERS)


def reconcile(scope: Scope, earlier: History | None, now: datetime) -> History:
    """The history after this run."""
    earlier = earlier or History(FindingHistory("", now - timedelta(seconds=1)), MEMBERS.empty_table())
    # Decisions go by these times, so they must advance even where the clock does not.
    now = max(now, earlier.ledger.time + timedelta(seconds=1)).replace(microsecond=0)
    view = view_of(scope.config.for_results())
    scope.views = earlier.ledger.views
    run = _Run(scope, now, fingerprint(view), {finding.id for finding in earlier.ledger.findings})
    findings, tables = [], [MEMBERS.empty_table()]
    for unit in DETECTORS:
        known = {finding.id: finding for finding in earlier.ledger.findings if finding.unit == unit}
        old = earlier.members.filter(pc.equal(earlier.members["unit"], unit))
        findings += run.recall(unit, known, old, tables)
    members = pa.concat_tables(tables)
    views = earlier.ledger.views | {run.view: view}
    used = {key: views[key] for key in pc.unique(members["view"].cast(pa.string())).to_pylist()}
    return History(FindingHistory(uuid.uuid4().hex, now, findings, used), members)


@dataclass(frozen=True)
class _Run:
    scope: Scope
    now: datetime
    view: str
    taken: set[str]
    """The ids in use."""

    def recall(self, unit: str, known: dict[str, Finding], table: pa.Table, tables: list[pa.Table]) -> list[Finding]:
        """The findings of one kind. Their members are added to `tables`."""
        kind = DETECTORS[unit]
        sightings = list(kind.sight(self.scope))
        if not sightings and not len(table):
            return list(known.values())
        old = table.to_pandas().astype({"detail": "str"})
        findings: list[Finding] = []
        left = np.ones(len(old), bool)
        absorbed: set[str] = set()
        if sightings:
            members = pd.concat([each.members for each in sightings], ignore_index=True)
            members["number"] = np.repeat(np.arange(len(sightings)), [len(each.members) for each in sightings])
            origins = _origins(unit, members, sightings, old, known)
            absorbed = set(old["id"].iloc[origins[origins >= 0]].unique())
            ids = self._identify(unit, sightings, known, _shared(members, origins, old))
            if kind.moves:
                origins = _any_origin(members, origins, ids, old)
            members["id"] = pd.Categorical(ids).take(members["number"].to_numpy())
            members["told"] = np.r_[old["told"], False][origins]
            members["joined"] = old["joined"].array.take(origins, allow_fill=True)
            members["joined"] = members["joined"].fillna(self.now).astype(TIME)
            members["folder"] = self.scope.folders(members["product"])
            findings = self._findings(unit, sightings, ids, members, known)
            tables.append(member_table(members, unit=unit, view=self.view, seen=True))
            left = by_key(_places(old), _places(members)) < 0
        if left.any():
            left[left] = ~kind.rechecked(self.scope, old[left])
            tables.append(member_table(old[left], seen=False))
        unselected, seen = set(old["id"][left].unique()), {finding.id for finding in findings}
        for name, finding in known.items():
            if name not in seen:
                ended = MERGED if name in absorbed or finding.state == MERGED else RESOLVED
                findings.append(replace(finding, state=UNSELECTED if name in unselected else ended))
        return findings

    def _identify(
        self, unit: str, sightings: list[Detection], known: dict[str, Finding], shared: dict[tuple[int, str], int]
    ) -> list[str]:
        """Each earlier id goes to the sighting that has most of its members, or else to the nearest."""
        kind, by_topic, bids = DETECTORS[unit], defaultdict(list), []
        for finding in known.values():
            by_topic[finding.account.topic].append(finding)
        for number, sighting in enumerate(sightings):
            for finding in by_topic[sighting.account.topic]:
                common, distance = shared.get((number, finding.id), 0), kind.distance(finding, sighting)
                if common or distance is not None:
                    over = finding.state in (RESOLVED, MERGED)
                    bids.append((-common, over, distance or 0, finding.first_seen, finding.id, number))
        ids: dict[int, str] = {}
        free = set(known)
        for *_, name, number in sorted(bids):
            if name in free and number not in ids:
                ids[number] = name
                free.remove(name)
        return [ids.get(number) or self._new_id(unit, sighting) for number, sighting in enumerate(sightings)]

    def _new_id(self, unit: str, sighting: Detection) -> str:
        """From what it is, so that a run into another folder arrives at the same one."""
        digests = (fingerprint(unit, sighting.account.topic, sighting.mark, turn) for turn in count())
        names = (f"{DETECTORS[unit].name}-{digest[:ID_DIGITS]}" for digest in digests)
        self.taken.add(name := next(name for name in names if name not in self.taken))
        return name

    def _findings(
        self, unit: str, sightings: list[Detection], ids: list[str], members: pd.DataFrame, known: dict[str, Finding]
    ) -> list[Finding]:
        named = members.assign(product=members["product"].where(members["product"] != ""))
        every = named.groupby("number").agg(
            start=("start", "min"), stop=("stop", "max"), first=("joined", "min"), last=("joined", "max"),
            n_products=("product", "nunique"), example=("product", "first"),
        )  # fmt: skip
        untold = named[~named["told"]].groupby("number")["product"].agg(["size", "nunique", "first"])
        news = {number: values for number, *values in untold.itertuples()}
        findings = []
        for number, start, stop, first, last, n_products, example in every.itertuples():
            name, (n_untold, n_untold_products, untold_example) = ids[number], news.get(number, (0, 0, None))
            findings.append(
                Finding(
                    id=name,
                    kind=DETECTORS[unit].name,
                    unit=unit,
                    account=sightings[number].account,
                    first_seen=known[name].first_seen if name in known else first.to_pydatetime(),
                    last_seen=self.now,
                    last_grown=last.to_pydatetime(),
                    start=None if pd.isna(start) else start.floor("s").to_pydatetime(),
                    stop=None if pd.isna(stop) else stop.ceil("s").to_pydatetime(),
                    has_extent=not DETECTORS[unit].moves,
                    n_products=int(n_products),
                    example=None if pd.isna(example) else example,
                    n_untold=int(n_untold),
                    n_untold_products=int(n_untold_products),
                    untold_example=None if pd.isna(untold_example) else untold_example,
                )
            )
        return findings


def _origins(
    unit: str, members: pd.DataFrame, sightings: list[Detection], old: pd.DataFrame, known: dict[str, Finding]
) -> Indices:
    """The earlier member that each one is, or -1. One that comes from another topic has another fault."""
    origins = DETECTORS[unit].recognise(members, old)
    numbers = {topic: at for at, topic in enumerate({each.account.topic for each in sightings})}
    ours = np.array([numbers[each.account.topic] for each in sightings])[members["number"]]
    topics = {name: numbers.get(finding.account.topic, -1) for name, finding in known.items()} | {"": ANY_TOPIC}
    by_id = np.array([topics.get(name, -1) for name in old["id"].cat.categories], np.int64)
    theirs = np.r_[by_id[old["id"].cat.codes], -1][origins]
    return np.where((theirs == ours) | (theirs == ANY_TOPIC), origins, -1)


def _shared(members: pd.DataFrame, origins: Indices, old: pd.DataFrame) -> dict[tuple[int, str], int]:
    """How many members each sighting has of each earlier finding."""
    found = origins >= 0
    both = pd.DataFrame({"number": members["number"].to_numpy()[found], "id": old["id"].array.take(origins[found])})
    return both.groupby(["number", "id"], observed=True).size().to_dict()  # type: ignore[return-value]


def _any_origin(members: pd.DataFrame, origins: Indices, ids: list[str], old: pd.DataFrame) -> Indices:
    """One earlier member stands for all of a finding that moves: a told one, if there is any."""
    order = np.argsort(old["told"].to_numpy(bool), kind="stable")
    by_id = dict(zip(old["id"].iloc[order], order, strict=True))
    recognised = pd.Series(origins).groupby(members["number"]).max()
    return np.array([by_id.get(name, recognised[number]) for number, name in enumerate(ids)])[members["number"]]


def _places(members: pd.DataFrame) -> pd.DataFrame:
    """As `by_key` takes them, with the start for a size: one product may have several gaps."""
    start_s = (members["start"] - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    return members[["product", "detail"]].assign(size_db=start_s)
