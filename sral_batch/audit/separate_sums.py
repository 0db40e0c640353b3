"""Where products hold several sums, find for each a selection that `fit` accepts, and word the refusal."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import groupby
from typing import Any

from sral_batch.archive.names import ProductName
from sral_batch.audit.estimate_constants import ImpliedSum, SeveralSums, estimate_constants, mean_db, selected_sums
from sral_batch.config.model import SELECTED_FIELDS, Config, is_selectable
from sral_batch.errors import UsageError
from sral_batch.physics.calibration import Calibrations
from sral_batch.wording import counted

MOST_NAMED = 6
"""The most groups of products that the refusal lists."""
SECOND = timedelta(seconds=1)


@dataclass(frozen=True)
class Choice:
    """A selection of one sum, with the members of its group that it takes."""

    selection: Config
    side: str | None
    members: list[ImpliedSum]


@dataclass(frozen=True)
class RefusedFit:
    """All that a refused fit was given."""

    sums: list[ImpliedSum]
    untried: list[ProductName]
    """The selected products that were passed over, since there were enough. Their sums are not known."""
    selection: Config
    side: str | None
    calibrations: Calibrations
    tolerance_db: float

    def message(self, refusal: SeveralSums, command: Callable[[Choice], str]) -> str:
        """The refusal with a line on each sum, and then the commands that fit them."""
        largest = sorted(refusal.groups, key=len)[-MOST_NAMED:]
        named = sorted(largest, key=lambda group: min(implied.start for implied in group))
        choices = [self._choice(group) for group in named]
        lines = [str(refusal)]
        lines += [_line(group, choice, refusal.published_db) for group, choice in zip(named, choices, strict=True)]
        if len(refusal.groups) > len(named):
            lines.append(f"  and {len(refusal.groups) - len(named)} more, with fewer products")
        commands = [f"  {command(choice)}" for choice in choices if choice]
        return "\n".join([*lines, "Nothing was written." + " Select one of them:" * bool(commands), *commands])

    def _choice(self, group: list[ImpliedSum]) -> Choice | None:
        """A selection that gives this group's sum, as a trial fit has shown. None if none is found."""
        first, selection = group[0], self._narrowed_to(group)
        side = first.side if any(implied.side != first.side for implied in self.sums) else self.side
        rivals = [implied for implied in selected_sums(self.sums, selection, side) if implied.mode == first.mode]
        for members in _runs(group, rivals):
            # Where they can, the bounds keep the other processings out by themselves, so that they work alone.
            start, end = self._bounds(members, self.selection)
            if not _selects_all(start, end, members):
                start, end = self._bounds(members, selection)
            bounded = selection.model_copy(update={"start": start, "end": end})
            if start <= end and self._gives(mean_db(group), first, selected_sums(self.sums, bounded, side)):
                return Choice(bounded, side, members)
        return None

    def _narrowed_to(self, group: list[ImpliedSum]) -> Config:
        """The selection, with only the group's own values under each key where that leaves other products out."""
        names, narrowed = {implied.name for implied in self.sums} | set(self.untried), dict[str, Any]()
        for key, field in SELECTED_FIELDS.items():
            own = {getattr(implied.name, field) for implied in group}
            if own < {getattr(name, field) for name in names} and all(is_selectable(key, each) for each in own):
                narrowed[key] = sorted(own)
        return self.selection.model_copy(update=narrowed)

    def _bounds(self, members: list[ImpliedSum], among: Config) -> tuple[datetime, datetime]:
        """The bounds that part these members from the rest of their satellite, side and mode within a selection."""
        first, taken = members[0], set(map(id, members))
        others = [
            (implied.start, implied.stop)
            for implied in selected_sums(self.sums, among, first.side)
            if (implied.satellite, implied.mode) == (first.satellite, first.mode) and id(implied) not in taken
        ]
        untried = [name for name in self.untried if name.satellite == first.name.satellite and among.selects(name)]
        return _parting_bounds(members, others + [(name.start, name.stop) for name in untried])

    def _gives(self, sum_db: float, like: ImpliedSum, chosen: list[ImpliedSum]) -> bool:
        """Whether a fit to the `chosen` is accepted, and finds this sum for the satellite, side and mode of `like`."""
        try:
            fitted = estimate_constants(chosen, self.calibrations, self.tolerance_db)
        except UsageError:
            return False
        sums = {(each.satellite, each.side): each.learnt.sums for each in fitted}
        found = sums.get((like.satellite, like.side), {}).get(like.mode)
        return found is not None and abs(found.sum_db - sum_db) <= self.tolerance_db


def _selects_all(start: datetime, end: datetime, members: list[ImpliedSum]) -> bool:
    """Whether these bounds of a selection are in order, and take in some of each member."""
    return start <= end and all(start <= implied.stop and implied.start <= end for implied in members)


def _runs(group: list[ImpliedSum], rivals: list[ImpliedSum]) -> Iterator[list[ImpliedSum]]:
    """The parts of a group to try, in order of time: all of it, its longest unbroken runs, and ever less of these."""
    yield sorted(group, key=lambda implied: implied.start)
    members, in_order = set(map(id, group)), sorted(rivals, key=lambda implied: implied.start)
    runs = [list(run) for is_member, run in groupby(in_order, lambda implied: id(implied) in members) if is_member]
    for run in sorted(runs, key=len, reverse=True)[:3]:
        length = len(run)
        while length:
            yield run[:length]
            yield run[-length:]
            length //= 2


def _parting_bounds(
    members: list[ImpliedSum], others: Sequence[tuple[datetime, datetime]]
) -> tuple[datetime, datetime]:
    """Whole seconds that select the members, and none of the other intervals before or after them.

    A bound also selects what only touches it. So where passes abut or overlap, it lies just within the members' own.
    """
    start, end = _floor(members[0].start), _floor(max(implied.stop for implied in members))
    first_stop, last_start = min(implied.stop for implied in members), members[-1].start
    for other_start, other_stop in others:
        if other_start > last_start:
            end = min(end, _floor(other_start) - SECOND)
        elif other_stop < first_stop:
            start = max(start, _floor(other_stop - timedelta.resolution) + 2 * SECOND)
    return start, end


def _floor(time: datetime) -> datetime:
    return time.replace(microsecond=0)


def _line(group: list[ImpliedSum], choice: Choice | None, published_db: dict[str, float]) -> str:
    """A group's sum, with the bounds and the size of its selection."""
    sum_db, members = mean_db(group), choice.members if choice else group
    against = ", ".join(f"{sum_db - value:+.3f} from {name}" for name, value in published_db.items())
    head = f"  {sum_db:.3f} dB{f' ({against})' if against else ''}"
    n_products, n_all = (len({implied.name for implied in each}) for each in (members, group))
    collections = "/".join(sorted({implied.name.collection or "none" for implied in members}))
    products = f"{counted(n_products)} of collection {collections}"
    days = f"from {min(each.start for each in group):%Y-%m-%d} to {max(each.stop for each in group):%Y-%m-%d}"
    if choice is None:
        return f"{head}: {products}, {days}, which no selection parts from the others"
    more = f", of {n_all:,} that lie among the others {days}" if n_all > n_products else ""
    start, end = choice.selection.start, choice.selection.end
    return f"{head}: {start:%Y-%m-%dT%H:%M:%S} to {end:%Y-%m-%dT%H:%M:%S}, {products}{more}"
