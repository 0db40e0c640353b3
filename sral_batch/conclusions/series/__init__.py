"""A series of product means as smooth ageing, a yearly cycle, steps and noise. docs/trends.md has the method."""
