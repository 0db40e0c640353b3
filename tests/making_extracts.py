"""Extracts made in memory, for tests of the audit alone. Their budget is that of making.py."""

from datetime import UTC, datetime

import numpy as np

from sral_batch.archive.names import known_name
from sral_batch.config.calibrations import load_calibrations
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.model import Extract, Records
from sral_batch.reading.header import Header

import making

SETTINGS = AuditSettings(load_calibrations())
N = 200
AT = np.arange(N)
TIME_S = (making.T0 - datetime(2000, 1, 1, tzinfo=UTC)).total_seconds() + 15.0 * AT
ALTITUDE_M = 815e3 - 12e3 * np.cos(AT / 32)
AGC_DB = 1.0137 * np.round(31 + 4 * np.sin(AT / 3))


def extract(added=0.0, *, plrm=None, collection="005", satellite="S3A", sig0_cal=1.234, agc=AGC_DB, **fields):
    """`added` goes on the bc004 scale factor, in PLRM too unless that has its own. Then the fields are rounded."""
    modes = {}
    for mode, more in (("sar", added), ("plrm", added if plrm is None else plrm)):
        values = {
            "time_s": TIME_S,
            "scale_factor_db": np.round(making.bc004_db(satellite, mode, ALTITUDE_M, 7530, agc, sig0_cal) + more, 2),
            "altitude_m": ALTITUDE_M,
            "agc_db": np.round(agc + np.zeros(N), 2),
            "sig0_cal_db": np.round(sig0_cal + np.zeros(N), 2),
            "speed_m_s": np.full(N, 7530.0) if mode == "sar" else None,
        }
        modes[mode] = Records(**dict.fromkeys(("lat", "lon", "surface", "side"), np.zeros(N)) | values | fields)
    name = known_name(making.name(satellite=satellite, tail=f"MAR_O_NT_{collection}"))
    return Extract(name, Header(name, None, satellite, None, None, None, None, True), modes)


def within(*spans):
    """1 in the records from first to last, and 0 elsewhere."""
    return sum(1.0 * ((first <= AT) & (last >= AT)) for first, last in spans)
