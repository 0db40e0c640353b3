"""The radar cross section of an L1A product's bursts, from their raw I/Q samples (the note's Appendix A)."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np
from dask.base import compute
from dask.delayed import delayed
from numpy.typing import NDArray

from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import Source
from sral_batch.config.settings import AuditSettings
from sral_batch.config.sites import Box, Site
from sral_batch.errors import UsageError
from sral_batch.physics import budget, channels, cross_section
from sral_batch.physics.arrays import Floats
from sral_batch.physics.calibration import DEFAULT_TARGET, SIDES
from sral_batch.physics.channels import PLRM, SAR
from sral_batch.reading import cf
from sral_batch.reading.level1 import Level1File, open_level1

IQ_STEMS = ("i_meas_ku", "q_meas_ku")
IQ_SHAPE = (channels.N_PULSES, channels.N_BINS)
SATURATED = 127
"""The value of a saturated sample, which is also the fill value. Masking it would blank the brightest echoes."""
BURSTS_A_TASK = 400
BURSTS_AN_FFT = 4
"""So few that their half megabyte of samples stays in the processor's cache."""


@dataclass(frozen=True)
class RcsRequest:
    """Which bursts to take, by time and place, and the calibration and two-way attenuation to apply."""

    calibration: str = DEFAULT_TARGET
    atmosphere_db: float = 0.0
    start: datetime | None = None
    end: datetime | None = None
    box: Box | None = None
    site: Site | None = None


def read_cross_sections(
    name: ProductName, source: Source, settings: AuditSettings, request: RcsRequest, threads: int
) -> dict[str, Any]:
    """Open an L1A product and return its `cross_sections`, with `simulated` and the calibration's `label`."""
    if name.level != "L1A":
        raise UsageError(f"{name.product} is an {name.level} product; only L1A has the raw I/Q samples")
    with open_level1(name, source, settings.limits) as product:
        if product.satellite not in settings.calibrations.get(request.calibration).satellites:
            raise UsageError(f"calibration {request.calibration} has no constants for {product.satellite}")
        about = {"simulated": product.header.simulated, "label": settings.calibrations.label(request.calibration)}
        return cross_sections(product, settings, request, threads) | about


def cross_sections(
    product: Level1File, settings: AuditSettings, request: RcsRequest, threads: int = 1
) -> dict[str, Any]:
    """The columns of the rcs table for an open product. NaN for a burst with fill, or of a side with no constants."""
    calibration = settings.calibrations.get(request.calibration)
    bursts = _select_bursts(product, request)
    altitude, agc, sig0_cal = (product.field(stem, SAR.mode, bursts) for stem in ("alt", "agc_ku", "sig0_cal_ku"))
    scale, flags = np.full(len(bursts), np.nan), product.side(SAR.mode, bursts)
    for flag, side in enumerate(SIDES):
        if constants := calibration.constants(product.satellite, side, PLRM.mode):
            np.copyto(scale, cross_section.scale_rcs_dbsqm(constants, altitude, agc, sig0_cal), where=flags == flag)
    power = _burst_powers_db(product, bursts, threads)
    return {
        "site": request.site.name if request.site else None,
        "product": product.name.product,
        "satellite": product.satellite,
        "record": bursts,
        "time": cf.to_datetime64(product.field("time", SAR.mode, bursts)),
        "lat": product.field("lat", SAR.mode, bursts),
        "lon": product.field("lon", SAR.mode, bursts),
        "pu_db": power,
        "scale_rcs_dbsqm": scale,
        "rcs_dbsqm": budget.sigma0_db(power, scale, request.atmosphere_db),
        "max_rcs_dbsqm": cross_section.max_rcs_dbsqm(altitude),
        "atmosphere_db": request.atmosphere_db,
        "rcs_calibration": request.calibration,
    }


def pass_means(columns: dict[str, Any]) -> dict[str, Any]:
    """A row of the rcs_passes table, from a pass's columns: means of the dB values, as in equation 21."""
    valid = np.isfinite(columns["rcs_dbsqm"])
    row = {key: value for key, value in columns.items() if not isinstance(value, np.ndarray)}
    row |= {"time": columns["time"][0].item(), "n_bursts": int(valid.sum())}
    if valid.any():
        row |= {
            key: float(columns[key][valid].mean()) for key in ("pu_db", "scale_rcs_dbsqm", "rcs_dbsqm", "max_rcs_dbsqm")
        }
        row["rcs_std_db"] = float(columns["rcs_dbsqm"][valid].std())
    return row


def _select_bursts(product: Level1File, request: RcsRequest) -> NDArray[np.intp]:
    """The indices of the bursts within the request's interval, box and site."""
    chosen = np.ones(product.length(SAR.mode), bool)
    if request.start or request.end:
        product.require("time", SAR.mode)
        time = product.field("time", SAR.mode)
        if request.start:
            chosen &= time >= (request.start - cf.EPOCH).total_seconds()
        if request.end:
            chosen &= time <= (request.end - cf.EPOCH).total_seconds()
    for region in (each for each in (request.box, request.site) if each):
        product.require("lat", SAR.mode)
        product.require("lon", SAR.mode)
        chosen &= region.contains(product.field("lat", SAR.mode), product.field("lon", SAR.mode))
    return np.flatnonzero(chosen)


def _burst_powers_db(product: Level1File, bursts: NDArray[np.intp], threads: int) -> Floats:
    """10 log10 Pu of these bursts, computed block by block with dask. Inflating and the FFT both release the GIL."""
    if not len(bursts):
        return np.empty(0)
    for stem in IQ_STEMS:
        product.require(stem, SAR.mode, IQ_SHAPE)
    chunked = product.file.variable(product.variable(IQ_STEMS[0], SAR.mode)).chunked
    chunk = chunked.chunk_length if chunked else 1
    # A task takes whole chunks, so that none is inflated twice.
    task = bursts // (max(BURSTS_A_TASK // chunk, 1) * chunk)
    blocks = np.split(bursts, np.flatnonzero(np.diff(task)) + 1)
    # Each task reads its own samples and returns only their powers, so at most `threads` blocks are in memory.
    power_of = delayed(partial(_power_db, product))
    with ThreadPoolExecutor(threads) as pool:
        return np.concatenate(compute(*map(power_of, blocks), scheduler=pool))


def _power_db(product: Level1File, bursts: NDArray[np.intp]) -> Floats:
    """Read one block of bursts, and return 10 log10 Pu of each. NaN for a burst with no echo."""
    i, q = (product.file.read(product.variable(stem, SAR.mode), bursts) for stem in IQ_STEMS)
    if i.dtype.kind == "f":  # A rewrite that decoded the samples made gaps of the saturated ones.
        i, q = np.nan_to_num(i, nan=SATURATED), np.nan_to_num(q, nan=SATURATED)
    parts = [slice(at, at + BURSTS_AN_FFT) for at in range(0, len(bursts), BURSTS_AN_FFT)]
    power = np.concatenate([cross_section.burst_power_db(i[part], q[part]) for part in parts])
    # Only a burst with nothing but the fill value was never written.
    unwritten = (i.min(axis=(1, 2)) == SATURATED) & (q.min(axis=(1, 2)) == SATURATED)
    power[unwritten | ~np.isfinite(power)] = np.nan
    return power
