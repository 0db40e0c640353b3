"""The base of the report's maps: a grid of cells under the coastlines."""

import json
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from sral_batch.physics.arrays import Floats

CREDIT = "Coastlines: Natural Earth."


def draw_cells(
    axes: Axes, cells: pd.DataFrame, column: str, cell_deg: int, thinning: int = 1, **colours: Any
) -> AxesImage:
    """Draw a column of cells with centres `lat` and `lon` on the whole Earth, coloured by these options of imshow.

    A small map may take only one point in `thinning` of the coastlines, which are most of its file.
    """
    grid = np.full((180 // cell_deg, 360 // cell_deg), np.nan)
    grid[((cells["lat"] + 90) // cell_deg).astype(int), ((cells["lon"] + 180) // cell_deg).astype(int)] = cells[column]
    image = axes.imshow(grid, origin="lower", extent=(-180, 180, -90, 90), interpolation="none", **colours)
    axes.plot(*_coastlines(thinning).T, color="#444444", linewidth=0.5)
    axes.set(xlim=(-180, 180), ylim=(-90, 90), xticks=range(-180, 181, 60), yticks=range(-90, 91, 30))
    axes.spines[:].set_visible(True)
    return image


@cache
def _coastlines(thinning: int) -> Floats:
    """Rows of longitude and latitude, with NaN between the lines. Islands that thinning leaves no shape are dropped."""
    lines = json.loads(Path(__file__).with_name("coastlines.json").read_text())["lines"]
    kept = (line for line in lines if len(line) > 3 * (thinning - 1))
    return np.array([point for line in kept for point in (*line[:-1:thinning], line[-1], (np.nan, np.nan))])
