"""The audit of one product's extract against the radar budget. Nothing here opens a file.

`verdict.judge` is the way in. For each mode it takes the calibration that the product declares (`declared`), computes
the `residuals`, finds the calibrations that they fit (`identify`, `segments`), and gives a `Judgement`. `causes` names
what went wrong, and `rows` turns it all into rows of the tables.
"""
