"""What the equation needs of a product, and the store that keeps it. Nothing here judges."""
