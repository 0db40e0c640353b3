"""The baseline for `rcs`: Appendix A in a loop over bursts. `plain_numpy.py MEASUREMENT.nc PU.npy`"""

import sys

import netCDF4
import numpy as np

GAIN = 84 * 2 * (190 / 256) ** 2 * (128 / 127) ** 2

if __name__ == "__main__":
    powers = []
    with netCDF4.Dataset(sys.argv[1]) as dataset:
        dataset.set_auto_mask(False)
        i, q = (dataset[f"{part}_meas_ku_l1a_echo_sar_ku"] for part in "iq")
        for first in range(0, len(i), 200):
            for real, imaginary in zip(i[first : first + 200], q[first : first + 200], strict=True):
                echoes = np.abs(np.fft.fftshift(np.fft.fft(real + 1j * imaginary), axes=-1)) ** 2 / 128 / 128 * GAIN
                powers.append(echoes.max(axis=-1).mean())
    np.save(sys.argv[2], 10 * np.log10(powers))
