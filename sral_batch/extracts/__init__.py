"""Extracts hold what the radar budget needs of a product: how one is made, stored and loaded. Nothing here judges."""
