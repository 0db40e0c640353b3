"""Archives at a service: list them by name, and fetch one product at a time to scratch."""
