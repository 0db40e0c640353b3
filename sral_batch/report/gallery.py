"""Write figures as files, and keep what the page needs of them."""

import base64
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from sral_batch import atomic
from sral_batch.report.canvas import Chart

MOST_CHARTS = 12
"""Of one kind, on the page. The tables hold the rest."""


@dataclass(frozen=True)
class Picture:
    data: str
    """The SVG, in base 64."""
    description: str
    caption: str
    wide: bool


@dataclass(frozen=True)
class Pictures:
    charts: list[Picture]
    capped: bool


@dataclass(frozen=True)
class Gallery:
    folder: Path
    formats: list[str]
    simulated: bool
    level: int

    def __call__(self, charts: Iterable[Chart]) -> Pictures:
        charts = iter(charts)
        return Pictures([self._take(chart) for chart in islice(charts, MOST_CHARTS)], any(charts))

    def _take(self, chart: Chart) -> Picture:
        # A figure travels without the page's banner and headings.
        if marks := ["Level 2"] * (self.level == 2) + ["simulated data"] * self.simulated:
            chart.figure.text(0.995, 0.99, ", ".join(marks), ha="right", va="top", fontsize=7, color="#666666")
        svg = chart.render("svg")
        for suffix in self.formats:
            with atomic.replacing(self.folder / f"{'level2-' * (self.level == 2)}{chart.name}.{suffix}") as draft:
                draft.write_bytes(svg if suffix == "svg" else chart.render(suffix))
        return Picture(base64.b64encode(svg).decode(), chart.description, chart.caption, chart.wide)
