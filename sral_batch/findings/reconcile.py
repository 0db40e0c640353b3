"""Match a run's detections to the history of findings.

Each detector is taken on its own. (1) A detected member is known if the history holds it under the same topic. (2) A
detection takes the id of the earlier finding of its topic with which it shares the most members, or else of the
nearest one, or else gets a new id. (3) Known members stay reported if they were, and a finding is new while it has a
member that is not. (4) An earlier member that was not detected is dropped if this run would have detected it, and is
kept otherwise. (5) An earlier finding whose id no detection took stays as it was if a kept member still stands, is
unselected if it has kept another, merged if its members went to another finding, and otherwise resolved.

A mission has 400,000 members, so they are handled as columns. Only findings are looped over.
"""

import uuid
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import count

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sral_batch.findings.detection import MEMBERS, TIME, Detection, Detector, News, match_by_key, member_table
from sral_batch.findings.detectors import DETECTORS
from sral_batch.findings.model import MERGED, RESOLVED, SEEN, UNSELECTED, Finding, FindingHistory, LastReport
from sral_batch.findings.scope import Scope
from sral_batch.fingerprint import fingerprint
from sral_batch.physics.arrays import Indices, Mask
from sral_batch.physics.channels import KU_MODES
from sral_batch.tables.frames import is_in, unix_seconds

ID_DIGITS = 6


def reconcile(scope: Scope, now: datetime) -> FindingHistory:
    """Run every detector, match its detections to the earlier history, and return the history after this run."""
    earlier = scope.earlier or FindingHistory("", now - timedelta(seconds=1), [], {}, MEMBERS.empty_table())
    # Decisions go by these times, so they must advance even where the clock does not.
    now = max(now, earlier.time + timedelta(seconds=1)).replace(microsecond=0)
    ids_in_use = {finding.id for finding in earlier.findings}
    findings, tables = [], [MEMBERS.empty_table()]
    for detector in DETECTORS:
        own_findings, own_tables = _reconcile_detector(detector, scope, earlier, now, ids_in_use)
        findings += own_findings
        tables += own_tables
    members = pa.concat_tables(tables)
    selections = earlier.selections | {fingerprint(scope.selection): scope.selection}
    used = {key: selections[key] for key in pc.unique(members["selection"].cast(pa.string())).to_pylist()}
    return FindingHistory(uuid.uuid4().hex, now, findings, used, members)


def after_report(history: FindingHistory, report: LastReport | None) -> FindingHistory:
    """Mark all that the history's run detected as reported, if the last report was of this very revision."""
    if report is None or report.revision != history.revision:
        return history

    def reported(finding: Finding) -> Finding:
        last_seen = max(finding.last_seen, report.time)
        return replace(finding, last_seen=last_seen, n_unreported=0, n_unreported_products=0, unreported_example=None)

    is_reported = pc.or_(history.members["reported"], history.members["seen"])
    return replace(
        history,
        time=max(history.time, report.time),
        findings=[reported(finding) if finding.state == SEEN else finding for finding in history.findings],
        members=history.members.set_column(MEMBERS.get_field_index("reported"), "reported", is_reported),
    )


@dataclass(frozen=True)
class _Earlier:
    """One detector's part of the earlier history."""

    findings: dict[str, Finding]
    """By id."""
    members: pd.DataFrame


def _reconcile_detector(
    detector: Detector, scope: Scope, history: FindingHistory, now: datetime, ids_in_use: set[str]
) -> tuple[list[Finding], list[pa.Table]]:
    """The findings of one detector after this run, and their members."""
    detections = list(detector.detect(scope))
    if detector.rests_on == "series":  # Products that are out of reach would pass for gaps, or leave a step.
        detections = [each for each in detections if not scope.meets_awaited(each.description.satellite, each.members)]
    by_id = {finding.id: finding for finding in history.findings if finding.detector == detector.name}
    stored = history.members.filter(pc.equal(history.members["detector"], detector.name))
    if not detections and not len(stored):
        return list(by_id.values()), []
    earlier = _Earlier(by_id, stored.to_pandas().astype({"detail": "str"}))
    findings: list[Finding] = []
    tables: list[pa.Table] = []
    undetected, matched_ids = earlier.members, set[str]()
    if detections:
        members, ids, matched_ids = _identified_members(detector, detections, earlier, now, ids_in_use)
        members["folder"] = scope.folders(members["product"])
        findings += _detected_findings(detector, detections, ids, members, earlier, now)
        tables.append(member_table(members, detector=detector.name, selection=fingerprint(scope.selection), seen=True))
        undetected = _not_among(earlier.members, members)
    detected_ids = {finding.id for finding in findings}
    kept = _kept_members(detector, scope, undetected, earlier, detected_ids)
    if len(kept):
        tables.append(member_table(kept))
    others = [finding for finding in by_id.values() if finding.id not in detected_ids]
    return [*findings, *_undetected_findings(others, kept, matched_ids, now)], tables


def _identified_members(
    detector: Detector, detections: list[Detection], earlier: _Earlier, now: datetime, ids_in_use: set[str]
) -> tuple[pd.DataFrame, list[str], set[str]]:
    """Steps 1 to 3: give the detected members their finding's id, and what they carry over from the history.

    Returns the members, the id of each detection, and the ids of the earlier findings that had any of the members.
    """
    members = pd.concat([each.members for each in detections], ignore_index=True)
    members["detection"] = np.repeat(np.arange(len(detections)), [len(each.members) for each in detections])
    matches = _match_members(detector, detections, members, earlier)
    taken = _earlier_ids(detector, detections, _count_shared(members, matches, earlier), earlier)
    ids = [taken.get(at) or _new_id(detector, each, ids_in_use) for at, each in enumerate(detections)]
    members["id"] = pd.Categorical(ids).take(members["detection"].to_numpy())
    _carry_over(members, matches, detections, ids, earlier, now)
    return members, ids, set(earlier.members["id"].iloc[matches[matches >= 0]].unique())


def _kept_members(
    detector: Detector, scope: Scope, undetected: pd.DataFrame, earlier: _Earlier, detected_ids: set[str]
) -> pd.DataFrame:
    """Step 4: the undetected members that this run could not have detected. Those that still stand are `seen`."""
    if undetected.empty:
        return undetected
    waiting = _out_of_reach(detector, scope, undetected, earlier)
    waiting |= _waiting_for_a_band(scope, undetected, earlier)
    is_kept = ~detector.rechecked(scope, undetected) | waiting
    stands = ~waiting & detector.stands(scope, undetected) & ~undetected["id"].isin(detected_ids).to_numpy(bool)
    return undetected.assign(seen=stands)[is_kept]


def _undetected_findings(
    findings: list[Finding], kept: pd.DataFrame, matched_ids: set[str], now: datetime
) -> Iterator[Finding]:
    """Step 5: give its new state to each earlier finding whose id no detection took."""
    kept_ids, standing_ids = set(kept["id"].unique()), set(kept["id"][kept["seen"].to_numpy(bool)].unique())
    for finding in findings:
        if finding.id in standing_ids:
            yield replace(finding, state=SEEN, last_seen=now)
        elif finding.id in kept_ids:
            yield replace(finding, state=UNSELECTED)
        elif finding.id in matched_ids or finding.state == MERGED:
            yield replace(finding, state=MERGED)
        else:
            yield replace(finding, state=RESOLVED)


def _carry_over(
    members: pd.DataFrame,
    matches: Indices,
    detections: list[Detection],
    ids: list[str],
    earlier: _Earlier,
    now: datetime,
) -> None:
    """Set each member's `reported` and `joined` from the earlier history, as its detection's `News` has it."""
    befores = [earlier.findings.get(each) for each in ids]
    news = [
        each.news_after(before.description) if before else each.news
        for each, before in zip(detections, befores, strict=True)
    ]
    as_a_whole = np.array([each != News.EACH_MEMBER for each in news])[members["detection"]]
    if as_a_whole.any():
        matches = np.where(as_a_whole, _match_whole_findings(members, matches, ids, earlier), matches)
    members["reported"] |= np.r_[earlier.members["reported"], False][matches]
    members["joined"] = earlier.members["joined"].array.take(matches, allow_fill=True)
    members["joined"] = members["joined"].fillna(now).astype(TIME)
    for at, before in enumerate(befores):
        if news[at] == News.FIRST_TIME and before and not before.n_unreported:
            members.loc[members["detection"] == at, ["reported", "joined"]] = True, before.last_grown


def _out_of_reach(detector: Detector, scope: Scope, members: pd.DataFrame, earlier: _Earlier) -> Mask:
    """Which earlier members cannot be judged until the products that the run cannot reach are back."""
    away = scope.out_of_reach["product"]
    if away.empty or detector.rests_on == "listing":
        return np.zeros(len(members), bool)
    waiting = is_in(members["product"], away) | is_in(members["other"], away)
    if detector.rests_on == "series":
        ids = [each.id for each in earlier.findings.values() if each.description.satellite in scope.awaited]
        waiting |= members["id"].isin(ids).to_numpy(bool)
    return waiting


def _waiting_for_a_band(scope: Scope, members: pd.DataFrame, earlier: _Earlier) -> Mask:
    """Which earlier members may be of the C band, which this run does not audit."""
    of_ku = [each.id for each in earlier.findings.values() if each.description.mode in KU_MODES]
    return scope.lacks_a_band_of(members) & ~members["id"].isin(of_ku).to_numpy(bool)


def _match_members(
    detector: Detector, detections: list[Detection], members: pd.DataFrame, earlier: _Earlier
) -> Indices:
    """For each member, the position of the earlier member that it is, or -1. Under another topic it is another."""
    if earlier.members.empty:
        return np.full(len(members), -1)
    matches = detector.match_members(members, earlier.members)
    ids, own = earlier.members["id"].cat, members["detection"].to_numpy()
    topics = [each.description.topic if (each := earlier.findings.get(key)) else None for key in ids.categories]
    known = matches >= 0
    pairs, positions = np.unique(own[known] * len(topics) + ids.codes.to_numpy()[matches[known]], return_inverse=True)

    def is_of_topic(detection: Detection, code: int) -> bool:
        # A member with no id fits any topic.
        return ids.categories[code] == "" or topics[code] in (detection.description.topic, *detection.former_topics)

    fits = [is_of_topic(detections[pair // len(topics)], pair % len(topics)) for pair in pairs.tolist()]
    known[known] = np.array(fits, bool)[positions]
    return np.where(known, matches, -1)


def _count_shared(members: pd.DataFrame, matches: Indices, earlier: _Earlier) -> dict[tuple[int, str], int]:
    """Count the members that detections share with earlier findings, by the detection's position and the id."""
    known = matches >= 0
    ids = earlier.members["id"].array.take(matches[known])
    pairs = pa.table({"detection": members["detection"].to_numpy()[known], "id": ids.codes})
    counts = pairs.group_by(["detection", "id"], use_threads=False).aggregate([([], "count_all")])
    return {(pair["detection"], ids.categories[pair["id"]]): pair["count_all"] for pair in counts.to_pylist()}


def _earlier_ids(
    detector: Detector, detections: list[Detection], n_shared: dict[tuple[int, str], int], earlier: _Earlier
) -> dict[int, str]:
    """The earlier ids that detections take, by the detection's position. Each id is given once.

    The pair with the most shared members comes first. Ties go to a finding that is not over, then to the nearest,
    then to the oldest.
    """
    by_topic, pairs = defaultdict(list), []
    for finding in earlier.findings.values():
        by_topic[finding.description.topic].append(finding)
    for at, detection in enumerate(detections):
        topic = detection.description.topic
        for finding in (each for other in (topic, *detection.former_topics) for each in by_topic[other]):
            shared = n_shared.get((at, finding.id), 0)
            distance = detector.distance(finding, detection) if finding.description.topic == topic else None
            if shared or distance is not None:
                is_over = finding.state in (RESOLVED, MERGED)
                pairs.append((-shared, is_over, distance or 0, finding.first_seen, finding.id, at))
    taken: dict[int, str] = {}
    free = set(earlier.findings)
    for *_, finding_id, at in sorted(pairs):
        if finding_id in free and at not in taken:
            taken[at] = finding_id
            free.remove(finding_id)
    return taken


def _new_id(detector: Detector, detection: Detection, ids_in_use: set[str]) -> str:
    """Make an unused id and add it to `ids_in_use`. It is a hash, so a run into another folder makes the same one."""
    digests = (fingerprint(detector.name, detection.description.topic, detection.id_seed, turn) for turn in count())
    candidates = (f"{detector.kind}-{digest[:ID_DIGITS]}" for digest in digests)
    new_id = next(each for each in candidates if each not in ids_in_use)
    ids_in_use.add(new_id)
    return new_id


def _match_whole_findings(members: pd.DataFrame, matches: Indices, ids: list[str], earlier: _Earlier) -> Indices:
    """Match all members of a detection to one earlier member of its finding, a reported one if there is any.

    So a finding whose members are estimates, such as the products around a step, is not new when they change.
    """
    reported_last = np.argsort(earlier.members["reported"].to_numpy(bool), kind="stable")
    by_id = dict(zip(earlier.members["id"].iloc[reported_last], reported_last, strict=True))
    any_match = pd.Series(matches).groupby(members["detection"]).max()
    return np.array([by_id.get(finding_id, any_match[at]) for at, finding_id in enumerate(ids)])[members["detection"]]


def _detected_findings(
    detector: Detector,
    detections: list[Detection],
    ids: list[str],
    members: pd.DataFrame,
    earlier: _Earlier,
    now: datetime,
) -> list[Finding]:
    """Make a finding of each detection, with the period, counts and examples of its members."""
    product = members["product"].where(members["product"] != "")
    columns = {key: members[key] for key in ("detection", "start", "stop", "joined")}
    columns |= {"product": product, "unreported": ~members["reported"], "new": product.mask(members["reported"])}
    totals = pa.table(columns).group_by("detection", use_threads=False).aggregate([
        ("start", "min"), ("stop", "max"), ("joined", "min"), ("joined", "max"), ("unreported", "sum"),
        ("product", "count_distinct"), ("product", "first"), ("new", "count_distinct"), ("new", "first"),
    ])  # fmt: skip
    findings = []
    for row in totals.sort_by("detection").to_pylist():
        at, start, stop = row["detection"], row["start_min"], row["stop_max"]
        before = earlier.findings.get(ids[at])
        findings.append(
            Finding(
                id=ids[at],
                kind=detector.kind,
                detector=detector.name,
                description=detections[at].description,
                first_seen=before.first_seen if before else row["joined_min"],
                last_seen=now,
                last_grown=row["joined_max"],
                start=start and start.replace(microsecond=0),
                stop=stop and stop + timedelta(microseconds=-stop.microsecond % 1_000_000),
                has_extent=not detector.open_ended,
                n_products=row["product_count_distinct"],
                example=row["product_first"],
                n_unreported=row["unreported_sum"],
                n_unreported_products=row["new_count_distinct"],
                unreported_example=row["new_first"],
            )
        )
    return findings


def _not_among(earlier: pd.DataFrame, members: pd.DataFrame) -> pd.DataFrame:
    """The earlier members whose product, detail and start no detected member has, whatever its topic or size."""
    if earlier.empty:
        return earlier
    # The start takes the place of the size in the key, since one product may have several gaps.
    old, new = (each.assign(size_db=unix_seconds(each["start"])) for each in (earlier, members))
    undetected = match_by_key(old, new) < 0
    return earlier[undetected]
