"""From one baseline to another: pairs, coverage and records."""
