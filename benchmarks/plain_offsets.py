"""The baseline for `offsets_at`: a join on the offsets table. `plain_offsets.py RESULTS TIMES.npy OFFSETS.npy`

It takes the products of S3B for one processing with no overlaps, and the times for sorted.
"""

import sys

import numpy as np
import pandas as pd

if __name__ == "__main__":
    offsets = pd.read_parquet(f"{sys.argv[1]}/tables/offsets.parquet").query("satellite == 'S3B' and mode == 'sar'")
    products = offsets[["start", "stop", "offset_db"]].sort_values("start")
    times = pd.DataFrame({"time": pd.to_datetime(np.load(sys.argv[2]), utc=True).as_unit(products["start"].dt.unit)})
    joined = pd.merge_asof(times, products, left_on="time", right_on="start")
    np.save(sys.argv[3], joined["offset_db"].where(joined["time"] <= joined["stop"]).to_numpy())
