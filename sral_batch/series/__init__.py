"""The one series, which has each piece of track once, and what only such a series can show.

The audit jobs import `placing` and `ocean`, so those must not import pandas.
"""
