"""From one baseline to another: pairs, coverage, steps, records and corrected copies."""
