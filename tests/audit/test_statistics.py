import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from sral_batch.audit.statistics import Histogram, Moments
from sral_batch.tables.frames import pool


def parts(values):
    return st.lists(st.lists(values, max_size=30).map(np.array), min_size=1, max_size=6).filter(
        lambda arrays: sum(map(len, arrays))
    )


MIXED = parts(st.floats(-0.02, 0.02) | st.floats(18.05, 18.07) | st.floats(-2e7, 2e7))


@given(MIXED)
def test_merged_moments_are_those_of_all_records(arrays):
    merged, whole = sum(map(Moments.of, arrays), Moments()), np.concatenate(arrays)
    assert (merged.count, merged.minimum, merged.maximum) == (len(whole), whole.min(), whole.max())
    assert (merged.mean, merged.std) == approx((whole.mean(), whole.std()), abs=1e-13 * max(1, abs(whole).max()))


@given(MIXED)
def test_merged_histograms_do_not_depend_on_the_cuts(arrays):
    merged, whole = sum(map(Histogram.of, arrays[::-1]), Histogram()), Histogram.of(np.concatenate(arrays))
    assert merged.bins.tolist() == whole.bins.tolist()
    assert merged.counts.tolist() == whole.counts.tolist()


@given(parts(st.floats(-1, 1)), st.sampled_from([0.05, 0.5, 0.95]))
def test_quantiles_are_right_to_half_a_bin(arrays, share):
    expected = np.quantile(np.concatenate(arrays), share, method="inverted_cdf")
    assert sum(map(Histogram.of, arrays), Histogram()).quantile_db(share) == approx(expected, abs=5.001e-5)


@given(parts(st.floats(-20, 20)))
def test_pooled_rows_are_not_means_of_means(arrays):
    rows = pd.DataFrame({"key": 0, "n": len(a), "mean": a.mean(), "std": a.std()} for a in arrays if len(a))
    whole = np.concatenate(arrays)
    (pooled,) = pool(rows, ["key"], "n", "mean", "std").to_dict("records")
    assert pooled == approx({"key": 0, "n": len(whole), "mean": whole.mean(), "std": whole.std()}, abs=1e-10)
