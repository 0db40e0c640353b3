"""Compare two processings of the same track: matching records, their differences, coverage and acceptance."""
