"""The list of checks. To add one, write its function and list it here.

It is then in the table checks under the function's name. A product that fails it is faulty, is in a finding, and fails
its reprocessing. The first line of the docstring says what a product must do to pass, and goes into the manual.
"""

from sral_batch.checks import products, series, twins
from sral_batch.checks.facts import Check

CHECKS: list[Check] = [
    products.readable,
    products.budget,
    products.valid_records,
    products.repeats,
    products.intact,
    products.copies,
    series.sig0_cal,
    series.streams,
    twins.calibration,
    twins.twin_records,
    twins.twin_waveforms,
    twins.twin_scale_factor,
    twins.twin_power,
    twins.has_twin,
]
"""Of several that a product fails, the first is named."""
