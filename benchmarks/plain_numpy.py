"""The baseline for `rcs`: Appendix A on blocks of bursts. `plain_numpy.py MEASUREMENT.nc PU.npy PROCESSES`"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import netCDF4
import numpy as np

GAIN = 84 * 2 * (190 / 256) ** 2 * (128 / 127) ** 2
BLOCK = 20


def powers(path: str, n_shares: int, share: int) -> np.ndarray:
    """The mean peak power of each burst in one share of the file."""
    found = [np.empty(0)]
    with netCDF4.Dataset(path) as dataset:
        dataset.set_auto_mask(False)
        i, q = (dataset[f"{part}_meas_ku_l1a_echo_sar_ku"] for part in "iq")
        for first in np.array_split(np.arange(0, len(i), BLOCK), n_shares)[share]:
            echoes = np.abs(np.fft.fft(i[first : first + BLOCK] + 1j * q[first : first + BLOCK])) ** 2
            found.append(echoes.max(axis=-1).mean(axis=-1) / 128 / 128 * GAIN)
    return np.concatenate(found)


if __name__ == "__main__":
    with ProcessPoolExecutor(count := int(sys.argv[3])) as pool:
        shares = list(pool.map(partial(powers, sys.argv[1], count), range(count)))
    np.save(sys.argv[2], 10 * np.log10(np.concatenate(shares)))
