"""The one state and the own offset that the page shows of each product, wherever it is listed, counted or drawn."""

import pandas as pd

from sral_batch.reading.sigma0_variables import sigma0_variable
from sral_batch.tables.codes import MISFITS, ProductState, Verdict
from sral_batch.tables.frames import index_in, is_in, is_level2

FAILED_CHECK = "failed_check"
"""The state of a faulty product whose records fit the budget."""
SHOWN_STATES = [verdict.value for verdict in Verdict]
SHOWN_STATES[2:2] = [ProductState.REPLACED.value, FAILED_CHECK]
"""The gravest last."""


def shown_states(states: pd.DataFrame) -> "pd.Series[str]":
    """For each row of the table states, one of SHOWN_STATES: the state, or the verdict that it comes from."""
    is_told = is_in(states["verdict"], [*MISFITS, Verdict.UNREADABLE])
    shown = states["verdict"].mask((states["state"] == ProductState.FAULTY) & ~is_told, FAILED_CHECK)
    return shown.mask(states["state"] == ProductState.REPLACED, ProductState.REPLACED.value)


def with_states(products: pd.DataFrame, states: pd.DataFrame) -> pd.DataFrame:
    """Add to each row of the products table its product's `shown_state`, its `state_rank` and its `failed_checks`."""
    states = states.assign(state_rank=index_in(states["shown_state"], SHOWN_STATES))
    own = states[["shown_state", "state_rank", "failed_checks"]].take(index_in(products["product"], states["product"]))
    return products.assign(**own.set_axis(products.index))


def with_ocean_offsets(products: pd.DataFrame, level2_offsets: pd.DataFrame) -> pd.DataFrame:
    """Give Level 2 the `offset_db` of its ocean sigma0, since that of its scale factor would mislead."""
    if not (level2 := is_level2(products)).any():
        return products
    variables = map(sigma0_variable, level2_offsets["variable"].unique())
    modes = {each.name: each.mode for each in variables if each and each.is_ocean}
    ocean = level2_offsets.assign(mode=level2_offsets["variable"].map(modes)).dropna(subset="mode")
    ranges = ocean.groupby(["product", "mode"])["offset_db"].agg(["min", "max"])
    offsets_db = ranges["min"].where(ranges["min"] == ranges["max"])
    own_db = offsets_db.reindex(pd.MultiIndex.from_frame(products[["product", "mode"]])).to_numpy(float)
    return products.assign(offset_db=products["offset_db"].mask(level2, own_db))
