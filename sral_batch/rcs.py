"""Appendix A for the chosen bursts of one L1A product."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np
from dask.threaded import get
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
"""Also the fill value. Masking it would blank the brightest echoes."""
BURSTS_A_TASK = 400
BURSTS_AN_FFT = 4
"""Their half megabyte of samples stays in the processor's cache."""


@dataclass(frozen=True)
class Request:
    calibration: str = DEFAULT_TARGET
    atmosphere_db: float = 0.0
    start: datetime | None = None
    end: datetime | None = None
    box: Box | None = None
    site: Site | None = None


def select(product: Level1File, request: Request) -> NDArray[np.intp]:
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


def _power_db(product: Level1File, bursts: NDArray[np.intp]) -> Floats:
    i, q = (product.file.read(product.variable(stem, SAR.mode), bursts) for stem in IQ_STEMS)
    if i.dtype.kind == "f":  # A rewrite that decoded the samples made gaps of the saturated ones.
        i, q = np.nan_to_num(i, nan=SATURATED), np.nan_to_num(q, nan=SATURATED)
    parts = [slice(at, at + BURSTS_AN_FFT) for at in range(0, len(bursts), BURSTS_AN_FFT)]
    power = np.concatenate([cross_section.burst_power_db(i[part], q[part]) for part in parts])
    # Only a burst with nothing but the fill value was never written.
    unwritten = (i.min(axis=(1, 2)) == SATURATED) & (q.min(axis=(1, 2)) == SATURATED)
    power[unwritten | ~np.isfinite(power)] = np.nan
    return power


def burst_powers_db(product: Level1File, bursts: NDArray[np.intp], threads: int) -> Floats:
    """Stream the I/Q of these bursts alone through dask. Inflating and the FFT both release the GIL."""
    if not len(bursts):
        return np.empty(0)
    for stem in IQ_STEMS:
        product.require(stem, SAR.mode, IQ_SHAPE)
    chunked = product.file.variable(product.variable(IQ_STEMS[0], SAR.mode)).chunked
    chunk = chunked.chunk_length if chunked else 1
    # A task takes whole chunks, so that none is inflated twice.
    task = bursts // (max(BURSTS_A_TASK // chunk, 1) * chunk)
    blocks = np.split(bursts, np.flatnonzero(np.diff(task)) + 1)
    graph = {("burst-power", at): (partial(_power_db, product, block),) for at, block in enumerate(blocks)}
    with ThreadPoolExecutor(threads) as pool:
        return np.concatenate(get(graph, list(graph), pool=pool))


def cross_sections(product: Level1File, settings: AuditSettings, request: Request, threads: int = 1) -> dict[str, Any]:
    """The columns of the rcs table. A burst with a fill value, or from a side with no constants, has NaN."""
    calibration = settings.calibrations.get(request.calibration)
    bursts = select(product, request)
    altitude, agc, sig0_cal = (product.field(stem, SAR.mode, bursts) for stem in ("alt", "agc_ku", "sig0_cal_ku"))
    scale, flags = np.full(len(bursts), np.nan), product.side(SAR.mode, bursts)
    for flag, side in enumerate(SIDES):
        if constants := calibration.constants(product.satellite, side, PLRM.mode):
            np.copyto(scale, cross_section.scale_rcs_dbsqm(constants, altitude, agc, sig0_cal), where=flags == flag)
    power = burst_powers_db(product, bursts, threads)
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


def of_source(
    name: ProductName, source: Source, settings: AuditSettings, request: Request, threads: int
) -> dict[str, Any]:
    if name.level != "L1A":
        raise UsageError(f"{name.product} is an {name.level} product; only L1A has the raw I/Q samples")
    with open_level1(name, source, settings.limits) as product:
        if product.satellite not in settings.calibrations.get(request.calibration).satellites:
            raise UsageError(f"calibration {request.calibration} has no constants for {product.satellite}")
        about = {"simulated": product.header.simulated, "label": settings.calibrations.label(request.calibration)}
        return cross_sections(product, settings, request, threads) | about


def pass_means(columns: dict[str, Any]) -> dict[str, Any]:
    """A row of the rcs_passes table: means of the dB values, as in equation 21."""
    valid = np.isfinite(columns["rcs_dbsqm"])
    row = {key: value for key, value in columns.items() if not isinstance(value, np.ndarray)}
    row |= {"time": columns["time"][0].item(), "n_bursts": int(valid.sum())}
    if valid.any():
        row |= {
            key: float(columns[key][valid].mean()) for key in ("pu_db", "scale_rcs_dbsqm", "rcs_dbsqm", "max_rcs_dbsqm")
        }
        row["rcs_std_db"] = float(columns["rcs_dbsqm"][valid].std())
    return row
