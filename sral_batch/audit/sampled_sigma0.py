"""The sigma0 of one mode of a product, from its sample of waveforms: equation 9 with no atmosphere."""

import numpy as np

from sral_batch.audit.verdict import Judgement
from sral_batch.config.settings import AuditSettings
from sral_batch.physics import budget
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
    at = np.flatnonzero(np.isfinite(records.pu_db))
    at = at[np.isfinite(records.scale_factor_db[at])]
    sigma0_db = budget.sigma0_db(records.pu_db[at], records.scale_factor_db[at], 0.0)
    row = SampledSigma0(n_sampled=len(at), n_ocean_sampled=0)
    if len(at):
        row["sigma0_mean_db"] = float(sigma0_db.mean())
    if judgement.verdict == Verdict.CONSISTENT and judgement.offset_db is not None:
        offsets_db = np.where(np.isfinite(judgement.residual_db[at]), judgement.offset_db, np.nan)
    else:
        offsets_db = judgement.matching_offsets_db(settings)[at]
    chosen = over_open_ocean(records.surface[at], records.lat[at])
    # Both means are over the same records, so that they differ by the offset alone.
    if (corrected := chosen & np.isfinite(offsets_db)).any():
        chosen = corrected
        row["ocean_corrected_db"] = float((sigma0_db + offsets_db)[chosen].mean())
    if chosen.any():
        row["n_ocean_sampled"] = int(np.count_nonzero(chosen))
        row["ocean_sigma0_db"] = float(sigma0_db[chosen].mean())
        n_independent = len(np.unique(records.time_s[at[chosen]] // SAME_WEATHER_S))
        row["ocean_error_db"] = OCEAN_SCATTER_DB / n_independent**0.5
    return row
