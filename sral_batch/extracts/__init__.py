"""What the equation needs of a product: the `Extract`, how one is made, and the store. Nothing here judges."""
