"""Simulated products and archives with known faults.

The simulator takes its scale factors from `physics`, so it is no evidence that the physics is right.
"""
