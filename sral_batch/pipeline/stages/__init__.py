"""What a job does in each stage: fetch the inputs, call the analysis, and write the parts of the tables."""
