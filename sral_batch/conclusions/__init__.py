"""What follows from whole tables: aggregation, trends, acceptance, findings and the summary."""
