"""What a job does in each stage: load its inputs, call the analysis, and write its part of the tables."""
