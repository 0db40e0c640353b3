"""Radar cross section from the raw I/Q samples of L1A products."""
