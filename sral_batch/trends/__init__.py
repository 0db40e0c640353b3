"""Fit time series of product means as ageing, a yearly cycle, steps and noise. docs/trends.md has the method."""
