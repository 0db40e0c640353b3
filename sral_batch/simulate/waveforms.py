"""Simulated waveforms: the echo of the ocean, at the power that a made-up sigma0 gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import N_BINS, Mode
from sral_batch.physics.waveforms import OCEAN, ocog_amplitude_db
from sral_batch.simulate import noise, orbit

OCEAN_SIGMA0_DB = {"sar": 27.3, "plrm": 11.0}
SPECKLE_DB = {"sar": 0.3, "plrm": 0.1}
ROUGH_DB = 2.0
"""The scatter from record to record over land and ice. All three are near those of real products."""
LEADING_EDGE, DECAY_GATES = 44, 60


def sigma0_db(mode: Mode, values: Mapping[str, Any], satellite: str) -> Floats:
    """A mode's sigma0 on the reference constants: weather that a tandem shares, and noise that twins do."""
    time_s = values["time"]
    along_s = orbit.on_track_of(satellite, time_s)[1]
    weather_db = 1.2 * np.sin(along_s / 61) + 0.5 * np.sin(along_s / 7)
    scatter_db = np.where(values["surf_type"] == OCEAN, SPECKLE_DB[mode], ROUGH_DB)
    return np.asarray(OCEAN_SIGMA0_DB[mode] + weather_db + scatter_db * noise.centred(time_s * 1e3, satellite, mode))


def waveforms(pu_db: Floats) -> Floats:
    """A waveform with this OCOG amplitude for each record: a noise floor, a leading edge and a decay."""
    gate = np.arange(N_BINS) - LEADING_EDGE
    shape = 0.01 + np.exp(-gate.clip(0) / DECAY_GATES) / (1 + np.exp(-gate))
    return np.asarray(10 ** ((pu_db - ocog_amplitude_db(shape[None])) / 10)[:, None] * shape)
