"""The sigma0 of one mode of a product, from its sample of waveforms: equation 9 with no atmosphere."""

import numpy as np

from sral_batch.audit.verdict import Judgement
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.model import Records
from sral_batch.physics import budget
from sral_batch.physics.arrays import Floats, Indices
from sral_batch.physics.waveforms import over_open_ocean
from sral_batch.tables.codes import Verdict
from sral_batch.tables.rows.products import SampledSigma0

SAME_WEATHER_S = 100
"""Records within about 700 km of track count as one measurement of the ocean."""
OCEAN_SCATTER_DB = 1.5
"""The standard deviation of such measurements, as the wind varies."""


def sampled_sigma0(judgement: Judgement, settings: AuditSettings) -> SampledSigma0:
    """The columns of the products table that rest on the waveforms. There are none for a mode without any."""
    records = judgement.residuals.records
    if records.pu_db is None:
        return {}
    _, sampled_db = _sample(records)
    at, sigma0_db, offsets_db = ocean_sample(judgement, settings)
    row = SampledSigma0(n_sampled=len(sampled_db), n_ocean_sampled=len(at))
    if len(sampled_db):
        row["sigma0_mean_db"] = float(sampled_db.mean())
    if len(at):
        row["ocean_sigma0_db"] = float(sigma0_db.mean())
        row["ocean_error_db"] = OCEAN_SCATTER_DB / len(np.unique(records.time_s[at] // SAME_WEATHER_S)) ** 0.5
    if np.isfinite(offsets_db).any():
        row["ocean_corrected_db"] = float((sigma0_db + offsets_db).mean())
    return row


def ocean_sample(judgement: Judgement, settings: AuditSettings) -> tuple[Indices, Floats, Floats]:
    """The positions, sigma0 and offsets of the sampled records over the open ocean. The mode must have waveforms.

    If some have an offset, the others are left out. The delivered and the corrected mean then differ by that alone.
    """
    records = judgement.residuals.records
    at, sigma0_db = _sample(records)
    if judgement.verdict == Verdict.CONSISTENT and judgement.offset_db is not None:
        offsets_db = np.where(np.isfinite(judgement.residual_db[at]), judgement.offset_db, np.nan)
    else:
        offsets_db = judgement.matching_offsets_db(settings)[at]
    chosen = over_open_ocean(records.surface[at], records.lat[at])
    if (corrected := chosen & np.isfinite(offsets_db)).any():
        chosen = corrected
    return at[chosen], sigma0_db[chosen], offsets_db[chosen]


def _sample(records: Records) -> tuple[Indices, Floats]:
    """The positions and the sigma0 of the records that have Pu and a scale factor."""
    assert records.pu_db is not None
    at = np.flatnonzero(np.isfinite(records.pu_db))
    at = at[np.isfinite(records.scale_factor_db[at])]
    return at, budget.sigma0_db(records.pu_db[at], records.scale_factor_db[at], 0.0)
