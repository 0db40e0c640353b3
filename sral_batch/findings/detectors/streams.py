"""Detect faults of an archive that is watched: track that is overdue, and streams that differ from one another."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sral_batch.archive.names import ProductName, known_name
from sral_batch.compare.sentences import difference_groups
from sral_batch.compare.streams import stream_differences, stream_pairs
from sral_batch.findings.detection import SAME_FAULT_DB, DetailFormat, Detection, members_of, needs_rows_in
from sral_batch.findings.detectors.steps import same_size, told_steps_of_sig0_cal
from sral_batch.findings.detectors.strays import stream_of
from sral_batch.findings.model import Description
from sral_batch.findings.scope import Scope
from sral_batch.physics.arrays import Indices, Mask
from sral_batch.schedule import Stream, is_selected
from sral_batch.tables.frames import is_in, records_of, unix_seconds
from sral_batch.trends.strays import SAME_SWITCH
from sral_batch.wording import counted, listed, period, stream_label, time_text

STREAM = DetailFormat(Stream._fields, " | ")
TERM = DetailFormat(("satellite", "product_type", "line", "term"), " | ")


@needs_rows_in("overdue")
def detect_overdue(scope: Scope) -> Iterator[Detection]:
    """Detect the overdue track of each stream. An outage of several streams belongs to the one that showed it first."""
    overdue = scope.results.frame("overdue").sort_values("start")
    for key, holes in overdue[overdue["first_missed_in"].isna()].groupby(list(STREAM.parts)):
        stream = Stream(*map(str, key))
        related = overdue[(overdue[list(STREAM.parts[:3])] == list(stream[:3])).all(axis=1)]
        others = sorted(set(related["timeliness"][related["first_missed_in"] == stream.timeliness]))
        also = f" The same shows in {listed(others)}." if others else ""
        description = Description(
            topic=STREAM.build(stream._asdict()),
            message=f"{stream_label(*stream[:2])} {stream.line} {stream.timeliness} {_overdue_phrase(holes)}.{also}",
            title=f"{stream.timeliness} {'has stopped' if holes['stopped_after'].notna().any() else 'is overdue'}",
            next_step="Check what feeds the archive, and the provider's notices. The table overdue lists each gap.",
            satellite=stream.satellite,
        )
        yield Detection(description, members_of(_with_silence_apart(holes), product="", detail=description.topic))


def _with_silence_apart(holes: pd.DataFrame) -> pd.DataFrame:
    """Add a row for the silence of a stream that has stopped, so that it is news after a gap that it has taken in."""
    silence = holes[(holes["stopped_after"] > holes["start"]) & holes["stopped_after"].notna()]
    start = silence["stopped_after"] + pd.Timedelta(seconds=1)
    apart = silence.assign(start=start, stop=silence["stop"].clip(lower=start))
    return pd.concat([holes, apart], ignore_index=True)


def _overdue_phrase(holes: pd.DataFrame) -> str:
    """What one stream lacks, the latest first."""
    *earlier, last = records_of(holes)
    if last["stopped_after"]:
        phrase = f"has stopped: nothing has come of the track after {last['stopped_after']:%Y-%m-%d %H:%M}"
    else:
        length = time_text((last["stop"] - last["start"]).total_seconds())
        phrase = f"has a gap of {length} from {last['start']:%Y-%m-%d %H:%M}, which was due on {last['due']:%Y-%m-%d}"
    return phrase + (f"; and {counted(len(earlier), 'earlier gap')} {period(holes.iloc[:-1])}" if earlier else "")


def match_overlapping(members: pd.DataFrame, earlier: pd.DataFrame) -> Indices:
    """Match each member to an earlier one with its detail and one of its products, and with its time or its size.

    So a silence stays the same as it grows, and a product's fault stays the same against each twin that comes, also
    against a late granule that shows another part of it.
    """
    by_product = defaultdict(list)
    for at, (detail, products, start, stop, size_db) in enumerate(_faults(earlier)):
        for product in products:
            by_product[detail, product].append((at, start, stop, size_db))
    found, is_reported = np.full(len(members), -1), earlier["reported"].tolist()
    for own, (detail, products, start, stop, size_db) in enumerate(_faults(members)):
        matches = [
            at
            for each in products
            for at, first, last, earlier_db in by_product[detail, each]
            if (first <= stop and start <= last) or abs(size_db - earlier_db) <= SAME_FAULT_DB
        ]
        found[own] = max(matches, key=lambda at: is_reported[at], default=-1)
    return found


def _faults(members: pd.DataFrame) -> Iterator[tuple[str, tuple[str, str], float, float, float]]:
    """Each member's detail, products, start, stop and size. The sign depends on which product comes first."""
    products = zip(members["product"], members["other"], strict=True)
    starts, stops = unix_seconds(members["start"]), unix_seconds(members["stop"])
    return zip(members["detail"], products, starts, stops, members["size_db"].abs(), strict=True)


def watched_again(scope: Scope, members: pd.DataFrame) -> Mask:
    """Which earlier gaps the run has held to the schedule again."""
    config = scope.config
    looked = np.array([is_selected(Stream(*each.split(STREAM.separator)), config) for each in members["detail"]], bool)
    looked &= (members["start"] >= config.start).to_numpy(bool) if config.start else True
    looked &= (members["stop"] <= config.end).to_numpy(bool) if config.end else True
    return np.asarray(looked & config.watch, bool)


def detect_stream_differences(scope: Scope) -> Iterator[Detection]:
    """Detect the products that fail the check streams, by the term in which they differ."""
    if (failed := scope.failed("streams")).empty:
        return
    differences = stream_differences(scope.results, scope.failed("sig0_cal")["product"])
    differences = differences[is_in(differences["candidate"], failed["product"])]
    differences["line"] = [known_name(product).line or "" for product in differences["candidate"]]
    for _, rows in differences.groupby(list(TERM.parts)):
        first = records_of(rows.head(1))[0]
        description = Description(
            topic=TERM.build(first),
            message=f"{stream_label(first['satellite'], first['product_type'])} {first['line']}:"
            f" {' '.join(_difference_sentences(rows))}",
            title=f"the streams differ in {first['term']}",
            next_step="Leave those products out, and tell the provider. The table differences lists each interval.",
            satellite=first["satellite"],
            size_db=max(rows["size_db"], key=abs),
        )
        members = _pair_members(rows, description.topic)
        if first["term"] == "sig0_cal":
            members["reported"] = _told_as_step(members, scope)
        yield Detection(description, members)


def _pair_members(differences: pd.DataFrame, detail: str) -> pd.DataFrame:
    """Make a member of each pair that differs, with the size of the interval that has most records."""
    ordered = differences.sort_values("n_records", ascending=False, kind="stable")
    pairs = ordered.groupby(["candidate", "reference"], as_index=False).agg(
        {"start": "min", "stop": "max", "size_db": "first"}
    )
    products = {"product": pairs["candidate"], "other": pairs["reference"]}
    return members_of(pairs, **products, detail=detail, size_db=pairs["size_db"]).sort_values("start")


def _told_as_step(members: pd.DataFrame, scope: Scope) -> list[bool]:
    """Which pairs differ in sig0_cal by a step that has been reported, and that only one of the two has taken.

    After a switch of processor, each night's NT differs for weeks from the ST that was made before it.
    """
    steps = told_steps_of_sig0_cal(scope)

    def has_stepped(own: ProductName, twin: ProductName, size_db: float) -> bool:
        return any(
            (stream_of(after) == stream_of(own) and after.start <= own.start)
            or (
                stream_of(after) == stream_of(twin)
                and twin.created - SAME_SWITCH <= after.created <= own.created + SAME_SWITCH
            )
            for after, step_db in steps
            if same_size(step_db, size_db)
        )

    pairs = zip(map(known_name, members["product"]), map(known_name, members["other"]), members["size_db"], strict=True)
    return [has_stepped(one, other, size_db) or has_stepped(other, one, -size_db) for one, other, size_db in pairs]


def _difference_sentences(rows: pd.DataFrame) -> Iterator[str]:
    """A sentence for each stream at fault, and for each two that differ where no third can tell; the latest first."""
    streams: dict[str, Any] = {
        f"{role}_stream": [known_name(product).timeliness for product in rows[role]]
        for role in ("reference", "candidate")
    }
    rows = rows.assign(**streams)
    rows["against"] = rows["reference_stream"].mask(rows["is_known"], "")
    groups = sorted(rows.groupby(["candidate_stream", "against"]), key=lambda group: group[1]["stop"].max())
    for (own, other), group in reversed(groups):
        amount = f"in {counted(group['candidate'].nunique())} {period(group)}: {difference_groups(group)}"
        if other:
            yield f"{own} differs from {other} {amount}. No third stream tells which is right."
        else:
            yield f"{own} is at fault, where the other two streams agree, {amount}."


def compares_streams(scope: Scope, members: pd.DataFrame) -> Mask:
    """For which earlier differences the run compares all the streams that the run did which found them."""
    return np.asarray(scope.selects_as_much(members) & scope.config.watch & scope.config.compare, bool)


def streams_compared_again(scope: Scope, members: pd.DataFrame) -> Mask:
    """Which earlier differences are over: each of the two products is gone, replaced, or compared again there.

    One whose twin has aged out is kept, so that it is no news when the next stream's twin comes.
    """
    over = compares_streams(scope, members)
    current = scope.products["product"][~scope.products["superseded"].astype(bool)]
    pairs, middles = stream_pairs(scope.results), members["start"] + (members["stop"] - members["start"]) / 2
    roles = ("reference", "candidate")
    intervals = pd.concat(pairs[[role, "start", "stop"]].rename(columns={role: "product"}) for role in roles)
    for end in ("product", "other"):
        own = (
            pd.DataFrame({"product": members[end], "middle": middles})
            .assign(at=np.arange(len(members)))
            .merge(intervals)
        )
        compared = own["at"][(own["start"] <= own["middle"]) & (own["middle"] <= own["stop"])]
        over &= np.isin(np.arange(len(members)), compared) | ~is_in(members[end], current)
    return over
