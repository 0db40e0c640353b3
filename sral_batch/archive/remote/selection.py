"""The part of a run's selection that a service can apply to its listing."""

from dataclasses import dataclass
from datetime import datetime, timedelta

LONGEST_PRODUCT = timedelta(hours=3)
"""More than an orbit. Stores file a product under the day on which it begins."""


@dataclass(frozen=True)
class Selection:
    """Empty admits all. A listing may hold more than this, but never less."""

    satellites: tuple[str, ...] = ()
    levels: tuple[str, ...] = ()
    timeliness: tuple[str, ...] = ()
    cycles: tuple[int, ...] = ()
    start: datetime | None = None
    end: datetime | None = None

    def touches(self, first: datetime, after: datetime) -> bool:
        """Whether a selected product can begin in a period, whose end is excluded."""
        return (self.start is None or after + LONGEST_PRODUCT > self.start) and (self.end is None or first <= self.end)

    def covers(self, first: datetime, after: datetime) -> bool:
        return (self.start is None or self.start <= first) and (self.end is None or after <= self.end)


EVERYTHING = Selection()
