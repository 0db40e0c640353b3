"""Radar cross section: Appendix A of EUM/RSP/TEN/23/1376566, equations 18 to 28."""

import numpy as np
from numpy.typing import NDArray

from sral_batch.physics.arrays import Values, decibels, float64
from sral_batch.physics.budget import PLRM_GAIN, Constants, constants_db, range_term_db
from sral_batch.physics.channels import EARTH_RADIUS_M, N_BINS, PLRM, WAVELENGTH_M


def burst_power_db(i: NDArray[np.number], q: NDArray[np.number]) -> NDArray[np.float64]:
    """10 log10 Pu of each burst, from raw I/Q samples of shape (..., pulse, sample).

    The note's steps: range FFT, power, the FFT's normalisation and the range compression gain (N_bins
    each), equation 16, each echo's peak, and the mean over the burst. Its FFT shift only reorders the
    bins and its factors are the same for each, so the peak is taken first.
    """
    samples = np.empty(i.shape, np.complex128)
    samples.real, samples.imag = i, q
    spectrum = np.fft.fft(samples, axis=-1, out=samples)
    peak = (spectrum.real**2 + spectrum.imag**2).max(axis=-1)
    with np.errstate(divide="ignore"):
        power_db: NDArray[np.float64] = decibels(peak.mean(axis=-1) / N_BINS / N_BINS * PLRM_GAIN)
    return power_db


def scale_rcs_dbsqm(constants: Constants, altitude_m: Values, agc_db: Values, sig0_cal_db: Values) -> Values:
    """Equations 19 and 20: the PLRM scale factor without its cell area."""
    return range_term_db(altitude_m) + float64(agc_db) + float64(sig0_cal_db) + constants_db(PLRM.mode, constants)


def fresnel_coefficient(permittivity: Values) -> Values:
    """Equation 23: R0 at nadir, from the complex relative permittivity eps' - j eps''."""
    root = np.sqrt(np.multiply(permittivity, np.complex128(1)))
    return (1 - root) / (1 + root)


def roughness_factor(roughness_m: Values) -> Values:
    """The last factor of equation 22, for a standard deviation of height well below the wavelength."""
    return np.exp(-((4 * np.pi * float64(roughness_m) / WAVELENGTH_M) ** 2))


def flat_plate_rcs_m2(area_m2: Values) -> Values:
    """Equation 24: a smooth perfect conductor."""
    return 4 * np.pi * float64(area_m2) ** 2 / WAVELENGTH_M**2


def earth_curvature_factor(range_m: Values) -> Values:
    """Equation 27: k_Earth."""
    return (EARTH_RADIUS_M + float64(range_m)) / EARTH_RADIUS_M


def fresnel_radius_m(range_m: Values) -> Values:
    """Equation 26: the first Fresnel disk's radius on a round Earth."""
    return np.sqrt(float64(range_m) * WAVELENGTH_M / (2 * earth_curvature_factor(range_m)))


def fresnel_area_m2(range_m: Values) -> Values:
    """Equation 25."""
    return np.pi * fresnel_radius_m(range_m) ** 2


def specular_rcs_dbsqm(range_m: Values, permittivity: Values, roughness_m: Values) -> Values:
    """Equation 22, over the first Fresnel disk."""
    reflectivity = np.abs(fresnel_coefficient(permittivity)) ** 2
    return decibels(reflectivity * flat_plate_rcs_m2(fresnel_area_m2(range_m)) * roughness_factor(roughness_m))


def max_rcs_dbsqm(range_m: Values) -> Values:
    """Equation 28: the limit of a perfect mirror."""
    return decibels(np.pi**3 * (float64(range_m) / earth_curvature_factor(range_m)) ** 2)
