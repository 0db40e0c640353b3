"""The public function `offsets_at`. It is apart from the rest of the API, since it needs no reader and no xarray."""

import os
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sral_batch.archive.names import LEVELS
from sral_batch.errors import UsageError
from sral_batch.lookup import evidence, times
from sral_batch.lookup.selection import Selection, is_selected, selection_of, spelled
from sral_batch.lookup.timeline import Timeline
from sral_batch.physics.arrays import Floats, Indices
from sral_batch.physics.calibration import Calibrations
from sral_batch.physics.channels import channel_of
from sral_batch.pipeline.finished import FinishedRun


def offsets_at(
    results: str | os.PathLike[str],
    time: Any,
    *,
    satellite: Any,
    mode: str,
    baseline: Any = None,
    platform: str | Sequence[str] | None = None,
    timeliness: str | Sequence[str] | None = None,
    line: str | Sequence[str] | None = None,
    level: str | Sequence[str] | None = None,
    product_type: str | Sequence[str] | None = None,
    variable: str | None = None,
) -> Any:
    """The offset in dB that the run in `results` found at each time, or NaN where it has no evidence.

    It is for the Level-1 scale factor and a sigma0 that was derived with it, or else for the Level-2 `variable`.
    `time` is one time or many, in UTC unless it has a zone, and the result has its shape, index or coordinates.
    `satellite` and `baseline` may be arrays that broadcast with it. A collection stands for all its baselines.
    The other keywords select products. Raises UsageError, with the keywords to choose from, where several processings
    cover a time and disagree.
    """
    channel = channel_of(str(mode).strip().lower())
    if not channel.is_published:
        raise UsageError(f"there is no offset for the {channel.band.upper()} band: its constants are not published")
    selection = selection_of(
        platform=platform, timeliness=timeliness, line=line, level=level, product_type=product_type
    )
    _check_level(selection, variable)
    run = FinishedRun.at(Path(results).expanduser().absolute())
    pieces = evidence.read_pieces(run.out, channel.mode, variable)
    calibrations = run.settings.calibrations
    lookup = _Lookup(pieces[is_selected(pieces, selection)], calibrations)
    attrs = {
        "units": "dB",
        "long_name": f"Offset to add to {variable or f'the Level-1 {channel.mode.upper()} scale factor'}",
        "target_calibration": calibrations.label(run.settings.target_calibration),
    }
    if run.summary["n_simulated"]:
        attrs["comment"] = "simulated data"
    arguments = {"time": time, "satellite": satellite, "baseline": baseline}
    given = {key: value for key, value in arguments.items() if key != "baseline" or value is not None}
    return times.applied(lookup.offsets_db, given, "offset_db", attrs)


def _check_level(selection: Selection, variable: str | None) -> None:
    """Raise UsageError if the selection names Level 2 without a variable, or Level 1 with one."""
    levels = {*selection.get("level", ()), *(LEVELS[each] for each in selection.get("product_type", ()))}
    if variable is None and "L2" in levels:
        raise UsageError("each variable of Level 2 has its own offset: name one, as variable='sig0_ocean_01_ku'")
    if variable is not None and levels - {"L2"}:
        raise UsageError(f"variable: {variable!r} is for Level 2, which is never pooled with Level 1")


class _Lookup:
    """Pieces of track, with a timeline for each satellite and baseline that has been asked for."""

    def __init__(self, pieces: pd.DataFrame, calibrations: Calibrations) -> None:
        self._pieces, self._calibrations = pieces, calibrations
        self._timelines: dict[tuple[str, str | None], Timeline] = {}

    def offsets_db(self, time: Any, satellite: Any, *baseline: Any) -> Floats:
        """The offsets for arguments that broadcast. NaN where a satellite or a given baseline is missing."""
        times_s = times.seconds_of(time)
        satellites, satellite_at = _distinct("satellite", satellite)
        baselines, baseline_at = _distinct("baseline", *baseline) if baseline else ([None], np.array(0))
        try:
            times_s, satellite_at, baseline_at = np.broadcast_arrays(times_s, satellite_at, baseline_at)
        except ValueError:
            shapes = ", ".join(str(each.shape) for each in (times_s, satellite_at, baseline_at))
            raise UsageError(f"time, satellite and baseline do not broadcast: their shapes are {shapes}") from None
        offsets_db = np.full(times_s.shape, np.nan)
        for (one, name), (other, wanted) in product(enumerate(satellites), enumerate(baselines)):
            if (chosen := (satellite_at == one) & (baseline_at == other)).any():
                offsets_db[chosen] = self._timeline(name, wanted).offsets_db(times_s[chosen])
        return offsets_db

    def _timeline(self, satellite: str, baseline: str | None) -> Timeline:
        if (satellite, baseline) not in self._timelines:
            pieces = self._pieces[is_selected(self._pieces, {"satellite": [satellite]})]
            if baseline is not None:
                pieces = pieces[evidence.of_baseline(pieces, baseline, self._calibrations)]
            self._timelines[satellite, baseline] = Timeline(pieces)
        return self._timelines[satellite, baseline]


def _distinct(key: str, values: Any) -> tuple[list[str], Indices]:
    """Spell the distinct values of a key, and give each value's position among them, or -1 if it is missing."""
    if values is None:
        raise UsageError(f"{key}: name one")
    array = times.as_array(values)
    positions, distinct = pd.factorize(array.ravel())
    return [spelled(key, each) for each in distinct], positions.reshape(array.shape)
