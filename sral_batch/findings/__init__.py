"""What a person should look at: the detectors, the history of findings, and the decisions on them."""
