"""Corrected copies of products."""
