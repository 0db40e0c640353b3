"""A mode's stored scale factors, each with its own offset added."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sral_batch.errors import UnreadableProduct
from sral_batch.physics.budget import Floats, Mode
from sral_batch.reading import decoding
from sral_batch.reading.product import Product


@dataclass(frozen=True)
class Edit:
    mode: Mode
    variable: str
    stored: NDArray[Any]
    added: dict[float, int]
    """How many records got each amount, in dB as the product's steps allow it. The commonest comes first."""
    n_passed_over: int

    @property
    def changes_any(self) -> bool:
        return any(self.added)

    @property
    def amounts(self) -> str:
        each = [
            f"{added_db:+.4f} dB" + (f" on {count} record{'s' if count != 1 else ''}" if len(self.added) > 1 else "")
            for added_db, count in self.added.items()
        ]
        return f"{self.mode.upper()} {' and '.join(each)}"


def edit_of(product: Product, mode: Mode, offsets_db: Floats) -> Edit:
    """A record whose offset is NaN stays as it is, and so does fill."""
    variable = product.variable("scale_factor_ku", mode)
    edited, attributes = product.stored("scale_factor_ku", mode).copy(), product.file.variable(variable).attributes
    values = decoding.as_declared(edited, attributes)
    present = ~decoding.is_fill(edited, attributes)
    changing = present & np.isfinite(offsets_db)
    step_db = float(attributes.get("scale_factor", 1))
    steps = offsets_db[changing] / step_db
    if values.dtype.kind != "f":
        steps = np.rint(steps)
    wanted = values[changing].astype(np.float64) + steps
    with np.errstate(invalid="ignore"):
        values[changing] = wanted
    if (np.abs(values[changing] - wanted) * abs(step_db) > 1e-4).any():
        raise UnreadableProduct(f"the corrected values do not fit the type of {variable}")
    if decoding.is_fill(edited, attributes)[changing].any():
        raise UnreadableProduct(f"corrected values of {variable} would be its fill value, or leave its valid range")
    amounts, counts = np.unique(np.round(steps * step_db, 6) + 0.0, return_counts=True)
    added = {float(amounts[at]): int(counts[at]) for at in np.argsort(-counts, kind="stable")}
    return Edit(mode, variable, edited, added, int(np.count_nonzero(present & ~changing)))
