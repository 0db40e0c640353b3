"""Combine the files of a Level-2 product where the preferred one is broken, or lacks a sigma0 variable.

The enhanced, standard and reduced file are tried in that order, for as long as `is_complete` is false of those read.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sral_batch.errors import Failure, Reason
from sral_batch.extracts.model import Extract, Reading
from sral_batch.extracts.period import outside_period
from sral_batch.physics.arrays import Floats, Mask
from sral_batch.physics.channels import KU_MODES
from sral_batch.reading.header import Header

USUAL_SIGMA0 = (
    "sig0_ocean_01_ku", "sig0_ocean_20_ku", "sig0_ocean_01_plrm_ku", "sig0_ocean_20_plrm_ku", "sig0_ocog_20_ku",
)  # fmt: skip
"""The variables that every whole marine enhanced and standard file has. A run looks no further if it has them."""
LEAST_SHARE = 0.5
"""A variable is incomplete if its track spans less of the period than this, or has less of the next file's values."""


def is_complete(extract: Extract, needed: Sequence[str] = USUAL_SIGMA0) -> bool:
    """Whether a file has values of all the `needed` sigma0 variables, over most of its period. Level 1 always is."""
    if extract.name.level != "L2":
        return True
    start, stop = extract.name.interval_s

    def has(variable: str) -> bool:
        if not _n_values(extract, variable):
            return False
        time_s = extract.track_of(variable).time_s
        time_s = time_s[np.isfinite(time_s)]
        return not len(time_s) or bool(np.ptp(time_s) + 1 >= LEAST_SHARE * (stop - start))

    return all(map(has, needed))


def combine(files: Sequence[tuple[str, Reading]]) -> tuple[int, Reading]:
    """Combine the readings of one product's files, each with the file's name, the preferred one first.

    The first file with any valid value counts. Returns its position and its reading, with the variables that it lacks
    taken from later files, and with a failure in `passed_over` for each file before it.
    """
    readable = {at: reading.extract for at, (_, reading) in enumerate(files) if reading.extract}
    if not readable:
        return 0, files[0][1]
    position = next((at for at, extract in readable.items() if _has_values(extract)), min(readable))
    extract, (name, reading) = readable[position], files[position]
    for at, other in readable.items():
        if at > position and _headers_agree(extract.header, other.header):
            extract, md5 = _with_variables_of(extract, other, files[at][0]), files[at][1].md5
            if md5 and md5.failure:
                reading = replace(reading, md5=md5)
    passed_over = tuple(_passed_over(file, earlier.failure, name) for file, earlier in files[:position])
    return position, replace(reading, extract=extract, passed_over=passed_over + reading.passed_over)


def _passed_over(file: str, failure: Failure | None, stand_in: str) -> Failure:
    """Say why a file does not count, and which one does."""
    reason, message = failure or Failure(Reason.NO_VALID_RECORD, "it has no valid value")
    return Failure(reason, f"{message}, so {stand_in} stands in for {file}")


def _headers_agree(one: Header, other: Header) -> bool:
    """Whether two files state no different product, baseline or system bias, so that one header serves both."""
    stated = [(each.name, each.processing_baseline, *map(each.system_bias_db, KU_MODES)) for each in (one, other)]
    return all(None in pair or pair[0] == pair[1] for pair in zip(*stated, strict=True))


def _with_variables_of(extract: Extract, other: Extract, file: str) -> Extract:
    """Add the sigma0 variables of another file of the product, where the extract has few or none of their values."""
    sigma0, tracks = dict(extract.sigma0), dict(extract.tracks)
    for variable, theirs in other.sigma0.items():
        if _n_values(extract, variable) < LEAST_SHARE * _n_values(other, variable):
            label = f"{theirs.track} of {file}"
            tracks[label] = other.track_of(variable).alone()
            sigma0[variable] = replace(theirs, track=label, taken_from=theirs.taken_from or file)
    return replace(extract, sigma0=dict(sorted(sigma0.items())), tracks=tracks)


def _has_values(extract: Extract) -> bool:
    """Whether a file has any sigma0 or scale factor within its product's period."""
    return any(_n_values(extract, variable) for variable in extract.sigma0) or any(
        _own_values(extract, records.time_s, records.scale_factor_db).any() for records in extract.modes.values()
    )


def _n_values(extract: Extract, variable: str) -> int:
    """Count the values of a sigma0 variable within the product's period. 0 if there is no such variable."""
    if variable not in extract.sigma0:
        return 0
    own = _own_values(extract, extract.track_of(variable).time_s, extract.sigma0[variable].sigma0_db)
    return int(np.count_nonzero(own))


def _own_values(extract: Extract, time_s: Floats, values: Floats) -> Mask:
    own: Mask = np.isfinite(values) & ~outside_period(time_s, extract.name)
    return own
