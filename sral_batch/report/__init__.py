"""report.html and its figures, built from the tables alone."""
