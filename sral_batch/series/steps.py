"""Find the steps in the difference of two satellites and in Ku minus C, with the fit that sig0_cal has.

Each is fitted as daily means, and each baseline by itself, so that a change of baseline makes no step.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sral_batch.compare.power import as_normal
from sral_batch.physics.arrays import Floats, run_starts
from sral_batch.reading import cf
from sral_batch.tables.frames import PROCESSING, changed_fields, records_of
from sral_batch.tables.rows.trends import ChangeRow, SeriesKeys
from sral_batch.trends.changepoints import MIN_PRODUCTS, SeriesFit, fit_series
from sral_batch.trends.errors import DAY_S
from sral_batch.trends.screening import ROUNDING_DB, Step
from sral_batch.trends.tables import DOUBT_SIGMAS

MIXED = -1
"""The version of a mean over several baselines."""
LEAST_WEIGHT = 0.25
"""The fit takes all days to be equally noisy. So one with less than this share of the usual weight is left out."""
SIGMAS = 4.0
"""A step must be as unlikely in the days' own scatter as this many standard deviations are."""
MOST_DAYS = 30
"""A step's size is that between the means of so many days of data before and after it."""
_TOTALS = {"start_s": np.minimum, "stop_s": np.maximum, "weight": np.add, "n_records": np.add, "n_independent": np.add}


def daily_means(points: pd.DataFrame, by_cycle: bool = False) -> pd.DataFrame:
    """Pool points, which are in order of time, into a row for each `day`, or for its part in each `cycle`.

    Columns in dB are averaged by the `weight`, and are NaN if any value is. A version that varies becomes MIXED. `rank`
    and `last_rank` are those of the day's first and last product.
    """
    day = (points["time_s"].to_numpy() // DAY_S).astype(np.int64)
    firsts = run_starts(day, points["cycle"].to_numpy()) if by_cycle else run_starts(day)
    lasts, weight = np.r_[firsts[1:], len(day)] - 1, points["weight"].to_numpy(float)
    rows = {"day": day[firsts], "cycle": points["cycle"].to_numpy()[firsts], "rank": points["rank"].to_numpy()[firsts]}
    rows["last_rank"] = points.get("last_rank", points["rank"]).to_numpy()[lasts]
    for key in points.columns:
        if key in _TOTALS:
            rows[key] = _TOTALS[key].reduceat(points[key].to_numpy(), firsts)
        elif key.endswith("_db"):
            rows[key] = np.add.reduceat(weight * points[key].to_numpy(), firsts) / np.add.reduceat(weight, firsts)
        elif key.endswith("version"):
            least, greatest = (each.reduceat(points[key].to_numpy(), firsts) for each in (np.minimum, np.maximum))
            rows[key] = np.where(least == greatest, least, MIXED)
    return pd.DataFrame(rows)


def step_rows(
    keys: SeriesKeys, quantity: str, days: pd.DataFrame, products: pd.DataFrame, min_step_db: float
) -> Iterator[ChangeRow]:
    """A row of the changes table for each step in the `value_db` of some `daily_means` of one baseline."""
    days = days[days["weight"] >= LEAST_WEIGHT * days["weight"].median()]
    if len(days) < MIN_PRODUCTS:
        return
    time_s = (days["start_s"] + days["stop_s"]).to_numpy() / 2
    values_db = days["value_db"].to_numpy()
    for step in _sure(fit_series(time_s, values_db, min_step_db), values_db, min_step_db):
        old, new = records_of(products.take([days["last_rank"].iloc[step.before], days["rank"].iloc[step.after]]))
        # Nothing here is a mean of ten days, as sig0_cal is. A ramp is a step whose day is not sure.
        yield ChangeRow(
            **keys,
            quantity=quantity,
            time=cf.to_datetime(days["start_s"].iloc[step.after]),
            step_db=step.size_db,
            drift_doubt_db=DOUBT_SIGMAS * step.error_db,
            product_before=old["product"],
            product_after=new["product"],
            header_changes=changed_fields(old, new, PROCESSING),
            duration_days=0.0,
            time_doubt_days=None,
            share_seen=1.0,
        )


def _sure(fit: SeriesFit, values_db: Floats, min_step_db: float) -> Iterator[Step]:
    """Measure a fit's steps on the days around each, and keep those that stand out from the scatter by Student's t.

    The fit takes its noise for known, and the size of a large step from its nearest neighbours. That is right for
    sig0_cal, whose noise is small, but not for days of weather.
    """
    changes_db = np.sort(np.abs(np.delete(np.diff(values_db), [step.after - 1 for step in fit.steps])))
    changes_db = changes_db[: len(changes_db) - len(changes_db) // 20]  # A long series may have a few bad days.
    freedom = 2 * len(changes_db) / 3  # Each day is in two differences.
    if freedom < 1:
        return
    scatter_db = max(float(np.sqrt(np.mean(changes_db**2) / 2)), ROUNDING_DB)
    firsts, lasts = [0, *(step.after for step in fit.steps)], [*(step.before for step in fit.steps), len(values_db)]
    for step, first, last in zip(fit.steps, firsts, lasts[1:], strict=False):
        before = fit.kept[(fit.kept >= first) & (fit.kept <= step.before)][-MOST_DAYS:]
        after = fit.kept[(fit.kept >= step.after) & (fit.kept <= last)][:MOST_DAYS]
        if len(before) and len(after):
            size_db = float(values_db[after].mean() - values_db[before].mean())
            error_db = scatter_db * float(np.sqrt(1 / len(before) + 1 / len(after)))
            if abs(size_db) >= min_step_db and as_normal(size_db / error_db, freedom) > SIGMAS:
                yield Step(step.before, step.after, size_db, error_db)
