"""Answer for the user's own data: the offset at any time from a run, or for a baseline from the constants alone."""
