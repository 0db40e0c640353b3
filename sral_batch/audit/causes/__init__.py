"""Hypotheses of what the processor did, each tried on the records. A cause never gives an offset."""
